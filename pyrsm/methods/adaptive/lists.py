"""Ranking and selection among all the decisions, where they are few enough to list."""

import contextlib

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import InfeasibleError
from pyrsm.methods.adaptive.enumeration import MOST_LISTED
from pyrsm.methods.adaptive.experiments import Experiments
from pyrsm.methods.adaptive.local_model import Locality, LocalModel
from pyrsm.methods.adaptive.selection import Selection, SelectionState
from pyrsm.methods.adaptive.space import SearchSpace
from pyrsm.methods.adaptive.standing import Candidate
from pyrsm.methods.tuning import Tuning
from pyrsm.run.protocol import Asking
from pyrsm.subproblems.algebraic import best_algebraic
from pyrsm.subproblems.start import with_feasible_start
from pyrsm.surfaces.missing import column_means

LEAST_RUNS = 2  # of each decision, since one shows no noise
MOST_WITH_ALGEBRA = 60  # decisions, if each takes solves of its own


def affordable_list(space: SearchSpace, runs: int, tuning: Tuning) -> Floats | None:
    """All the allowed decisions, if the runs are enough for that. No surrogate could relate one Choice's options."""
    each = LEAST_RUNS + 1 if len(space.counts) == 1 and not space.size else tuning.runs_per_listed
    most = min(int(runs / each), MOST_WITH_ALGEBRA if space.problem.algebraic.size else MOST_LISTED)
    return space.listed(most) if most > 1 else None


def new_listing(experiments: Experiments, points: Floats) -> Asking[SelectionState]:
    """Give each decision its first runs: a quarter of all, at most. Runs that it has already count as such."""
    problem, session, tuning = experiments.problem, experiments.session, experiments.tuning
    first = int(np.clip(session.remaining // (4 * len(points)), LEAST_RUNS, tuning.first_runs))
    history, streams = session.history(), session.fresh_streams(first)
    counts = np.array([history.is_at(x).sum() for x in points])
    wanted = np.nonzero(np.arange(first)[:, None] < np.maximum(first - counts, LEAST_RUNS))
    # Designs often differ most in how often they go badly wrong, so those runs count in full.
    yield from experiments.run(points[wanted[1]], streams[wanted[0]], None, seeks_outliers=False)
    history, candidates = session.history(), list[Candidate]()
    for x in points:
        if not problem.algebraic.size:
            candidates.append(Candidate(x, problem.is_input))
            continue
        with contextlib.suppress(InfeasibleError):
            held = with_feasible_start(problem.holding(problem.is_input, x))
            means = np.nan_to_num(column_means(history.outputs[history.is_at(x)]), nan=1)
            candidates.append(Candidate(best_algebraic(held, held.start, means), problem.is_input, len(candidates)))
    closing = int(tuning.leader_share * session.remaining) * (problem.stochastic is not None)
    return SelectionState(
        candidates, first, closing_runs=closing * (not session.abs_tolerance), streams=streams, is_list=True
    )


def selection_among(experiments: Experiments, state: SelectionState) -> Selection:
    """If other variables follow the inputs, each candidate has a model of its own, with its inputs held."""
    problem, has_algebra = experiments.problem, bool(experiments.problem.algebraic.size)
    starts = [own.x for own in state.candidates] if has_algebra else [problem.start]
    localities = (Locality.at(problem, x, problem.is_input & has_algebra, 1, experiments.tuning) for x in starts)
    return Selection(experiments, state, [LocalModel(experiments, own) for own in localities])

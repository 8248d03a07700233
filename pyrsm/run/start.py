"""The first runs of a solve, which make sure that it starts where the simulator works."""

import contextlib

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.errors import UsageError
from pyrsm.problem.problem import Problem
from pyrsm.run.crashes import looks_like_a_marker
from pyrsm.run.history import History
from pyrsm.run.protocol import Asking, Batch, Session, SparePoints
from pyrsm.run.runner import Runner
from pyrsm.run.streams import Purpose
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.scatter import scattered
from pyrsm.subproblems.start import with_feasible_start

TRIES = 20
RUNS_AT_ONCE, FIRST_REACH, GROWTH, MOST_REACH = 4, 0.25, 1.5, 1e4


def first_finished_run(problem: Problem, session: Session, runner: Runner, spare: SparePoints | None) -> Asking[Floats]:
    """The outputs of a run at the start, if they and the objective are finite."""
    tries = failures = 0
    while tries < TRIES and session.remaining:
        batch = Batch(problem.start[None], np.array([tries]), spare=None if tries else spare, purpose=Purpose.START)
        (outputs,) = (yield from batch.ask()).outputs
        if np.isfinite(outputs).all() and np.isfinite(problem.value(problem.start, outputs)):
            return outputs
        tries += 1
        failures += not np.isfinite(outputs).all()
    what = f"{'The simulation returned' if failures == tries else 'The objective was'} NaN or infinity"
    raise UsageError(
        f"{f'The simulation failed ({runner.skipped[-1]})' if runner.skipped else what} in all {tries} runs at the "
        f"start {problem.describe(problem.start)}. Give the variables initial values at which it is finite."
    )


def working_start(
    problem: Problem, session: Session, history: History, first: Floats, runs: int
) -> Asking[tuple[Floats | None, Indices]]:
    """If the `first` outputs, at the start, prove to mark a crash: a point that works. It spends at most so many runs.

    Only a run that works can show that a huge constant marks a crash. So the start is run again, in case it crashed by
    chance, and then points ever further off, until one differs. If none does, the outputs with that constant are
    returned. Were it found to be a marker later on, the search would be left standing among failures.
    """
    modelled = problem.modelled_outputs
    marker = first[modelled]
    is_marked = np.array([looks_like_a_marker(abs(value)) for value in marker.tolist()], bool)
    if not is_marked.any() or not problem.inputs.size:
        return None, modelled[:0]
    region, points, reach = Region(problem, problem.magnitude[problem.inputs]), problem.start[None], FIRST_REACH
    stream = TRIES
    while (runs := runs - len(points)) >= 0:
        streams = np.arange(stream, stream := stream + len(points))
        outputs = (yield from Batch(points, streams, purpose=Purpose.START).ask()).outputs[:, modelled]
        works = np.isfinite(outputs).all(axis=1) & np.all((outputs != marker)[:, is_marked], axis=1)
        if works.any():
            return points[np.argmax(works)] if history.crashes.are_known(first[None])[0] else None, modelled[:0]
        points = scattered(region, problem.start, reach, RUNS_AT_ONCE, session.rng)
        if not problem.constraints.names:
            points[-1] = _across_decades(problem, points[-1], session.rng)
        reach = min(GROWTH * reach, MOST_REACH)
        if not problem.constraints.linear.all():
            points = np.array([_feasible_near(problem, x) for x in points])
    return None, modelled[is_marked]


def _across_decades(problem: Problem, x: Floats, rng: np.random.Generator) -> Floats:
    """With a log-uniform value for each input between positive bounds: even spacing would miss its small values."""
    x, chosen = x.copy(), problem.is_input & ~problem.integer & (problem.lower > 0) & np.isfinite(problem.upper)
    x[chosen] = np.exp(rng.uniform(np.log(problem.lower[chosen]), np.log(problem.upper[chosen])))
    return np.clip(x, problem.lower, problem.upper)


def _feasible_near(problem: Problem, x: Floats) -> Floats:
    with contextlib.suppress(UsageError):
        return with_feasible_start(problem.started_at(x)).start
    return problem.start

"""The first runs of a solve, which make sure that it starts where the simulator works.

If the start gives a huge constant that marks a crash, up to half of the budget goes to looking for a point that works.
"""

import contextlib
from itertools import chain, zip_longest

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.errors import InfeasibleError, UsageError, listing
from pyrsm.problem.problem import Problem
from pyrsm.run.crashes import looks_like_a_marker
from pyrsm.run.history import History
from pyrsm.run.protocol import Asking, Batch, Session, SparePoints
from pyrsm.run.runner import Runner
from pyrsm.run.streams import Purpose
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.scatter import scattered
from pyrsm.subproblems.start import with_feasible_start

TRIES, TRIES_ALONE = 20, 3  # at the start; after the second number, other options are tried too
RUNS_AT_ONCE, FIRST_REACH, GROWTH, MOST_REACH = 4, 0.25, 1.5, 1e4


def first_finished_run(
    problem: Problem, session: Session, runner: Runner, spare: SparePoints | None
) -> Asking[tuple[Floats, Floats]]:
    """A decision at which the objective is finite, and a value of each output there.

    That is the start, unless its options keep failing. The other options then take turns with it.
    """
    starts, known = [problem.start], dict[int, Floats]()
    tries = 0
    while tries < TRIES * (1 + bool(problem.choices)) and session.remaining:
        starts += _with_other_options(problem) if tries == TRIES_ALONE else []
        x = starts[at := (tries - TRIES_ALONE + 1) % len(starts)]
        batch = Batch(x[None], np.array([tries]), spare=None if tries else spare, purpose=Purpose.START)
        (outputs,) = (yield from batch.ask()).outputs
        outputs = known[at] = np.where(np.isnan(outputs), known.get(at, np.nan), outputs)
        is_whole = np.isfinite(outputs[problem.modelled_outputs]).all() and not problem.has_failed(outputs[None])[0]
        if is_whole and np.isfinite(problem.value(x, outputs)) and not problem.equations.unsolved(x, outputs):
            return x, np.nan_to_num(outputs)
        tries += 1
    seen = known.get(0, np.full(len(problem.reads), np.nan))
    what, cure = "The simulation returned NaN or infinity", "it is finite"
    if runner.skipped:
        what = f"The simulation failed ({runner.skipped[-1]})"
    elif lacking := [at for at in problem.modelled_outputs.tolist() if np.isnan(seen[at])]:
        what += f" for {listing(runner.simulator.names_of(lacking))}" * (not np.isnan(seen).all())
    elif equation := problem.equations.unsolved(problem.start, np.nan_to_num(seen)):
        what, cure = f"The equation '{equation}' had no solution", "it has one, or correct the equation"
    elif not np.isnan(seen).all():
        what = "The objective was NaN or infinity"
    raise UsageError(
        f"{what} in all {tries} runs at the start {problem.describe(problem.start)}"
        f"{', and with other options' * (len(starts) > 1)}. Give the variables initial values at which {cure}."
    )


def _with_other_options(problem: Problem) -> list[Floats]:
    """The start with one Choice changed, in each way that the constraints allow."""
    changes = [[(own, at) for at in own if not problem.start[at]] for own in problem.option_binaries]
    found = []
    for binaries, chosen in list(filter(None, chain(*zip_longest(*changes))))[:TRIES]:
        x, held = problem.start.copy(), np.isin(np.arange(problem.start.size), binaries)
        x[binaries] = binaries == chosen
        with contextlib.suppress(InfeasibleError):
            found.append(with_feasible_start(problem.holding(held, x)).start)
    return found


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
    stream = 2 * TRIES if problem.choices else TRIES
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

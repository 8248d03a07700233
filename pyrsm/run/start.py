"""The first runs of a solve, which make sure that it starts where the simulator works."""

import contextlib

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError
from pyrsm.problem.problem import Problem
from pyrsm.run.crashes import looks_like_a_marker
from pyrsm.run.jobs import Order
from pyrsm.run.loop import Loop
from pyrsm.run.protocol import Ordering
from pyrsm.run.streams import Purpose
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.scatter import scattered
from pyrsm.subproblems.start import with_feasible_start

TRIES = 20
RUNS_AT_ONCE, FIRST_REACH, GROWTH, MOST_REACH = 4, 0.25, 1.5, 1e4


def first_finished_run(loop: Loop, problem: Problem) -> Ordering[Order]:
    """A run at the start whose outputs and objective are finite."""
    runner, tries = loop.runner, min(TRIES, loop.session.remaining)
    for number in range(tries):
        loop.session.remaining -= 1
        order = yield from loop.runs(problem.start[None], Purpose.START, [number])
        outputs = runner.outputs(order)[0]
        if np.isfinite(outputs).all() and np.isfinite(problem.value(problem.start, outputs)):
            return order
    what = f"{'The simulation returned' if runner.failures == tries else 'The objective was'} NaN or infinity"
    raise UsageError(
        f"{f'The simulation failed ({runner.skipped[-1]})' if runner.skipped else what} in all {tries} runs at the "
        f"start {problem.describe(problem.start)}. Give the variables initial values at which it is finite."
    )


def working_start(loop: Loop, problem: Problem, first: Order, runs: int) -> Ordering[Floats | None]:
    """If the `first` run, at the start, proves to be a crash: a point that works. It spends at most so many runs.

    Only a run that works can show that a huge constant marks a crash. So the start is run again, in case it crashed by
    chance, and then points ever further off, until one differs.
    """
    runner, session, modelled = loop.runner, loop.session, problem.modelled_outputs
    (marker,) = runner.outputs(first)[:, modelled]
    is_marked = np.array([looks_like_a_marker(abs(value)) for value in marker.tolist()], bool)
    if not is_marked.any() or not problem.inputs.size:
        return None
    region, points, reach = Region(problem, problem.magnitude[problem.inputs]), problem.start[None], FIRST_REACH
    orders, stream = [first], TRIES
    while (runs := runs - len(points)) >= 0:
        session.remaining -= len(points)
        # Not by way of the solve's own log, which would take the marker for a response.
        order = yield from Loop.runs(loop, points, Purpose.START, range(stream, stream := stream + len(points)))
        outputs = runner.outputs(order)[:, modelled]
        orders.append(order)
        works = np.isfinite(outputs).all(axis=1) & np.all((outputs != marker)[:, is_marked], axis=1)
        if works.any():
            judged = [runner.outputs(own) for own in orders]  # which counts the earlier crashes as failures too
            return points[np.argmax(works)] if np.isnan(judged[0]).all() else None
        points = scattered(region, problem.start, reach, RUNS_AT_ONCE, session.rng)
        if not problem.constraints.names:
            points[-1] = _across_decades(problem, points[-1], session.rng)
        reach = min(GROWTH * reach, MOST_REACH)
        if not problem.constraints.linear.all():
            points = np.array([_feasible_near(problem, x) for x in points])
    # Were the constant found to be a marker later on, the search would be left standing among failures.
    runner.watch(modelled[~is_marked])
    return None


def _across_decades(problem: Problem, x: Floats, rng: np.random.Generator) -> Floats:
    """With a log-uniform value for each input between positive bounds: even spacing would miss its small values."""
    x, chosen = x.copy(), problem.is_input & ~problem.integer & (problem.lower > 0) & np.isfinite(problem.upper)
    x[chosen] = np.exp(rng.uniform(np.log(problem.lower[chosen]), np.log(problem.upper[chosen])))
    return np.clip(x, problem.lower, problem.upper)


def _feasible_near(problem: Problem, x: Floats) -> Floats:
    with contextlib.suppress(UsageError):
        return with_feasible_start(problem.started_at(x)).start
    return problem.start

"""What modelling the uncertainty is worth, and what removing it would be."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError
from pyrsm.methods.auto import Auto
from pyrsm.modeling.from_pyomo import compile_model
from pyrsm.run.jobs import Boxes
from pyrsm.run.runner import Runner
from pyrsm.run.settings import Settings
from pyrsm.run.streams import Purpose, Stream
from pyrsm.solvers.choice import Solvers
from pyrsm.solvers.programs import Clock, Deadline, Solution, SolverStopped, Status
from pyrsm.surfaces.means import Mean
from pyrsm.twostage.box import box_in
from pyrsm.twostage.estimate import draw_batches
from pyrsm.twostage.methods import check_structure
from pyrsm.twostage.problem import TwoStageProblem, as_two_stage
from pyrsm.twostage.requests import ScenarioBatch
from pyrsm.twostage.scenarios import MOST_ENUMERATED

SAMPLED_SCENARIOS = 1000
SHARE_FOR_SOLVE, SHARE_FOR_MEAN = 0.5, 0.2  # of the time that is left
LEAST_SHARE = 0.02  # of the time that is left, for one scenario; most need far less than they are allowed


@dataclass(frozen=True)
class InformationValue:
    """Both are gains, in the objective's units, whichever its sense. The errors are zero if nothing was sampled."""

    vss: float
    """The value of the stochastic solution: its gain over the best decision for the mean scenario."""
    evpi: float
    """The expected value of perfect information: the further gain from knowing the scenario in advance."""
    vss_stderr: float
    evpi_stderr: float
    warnings: tuple[str, ...] = ()
    """What a limit has left open. A figure for which there was no time is NaN."""


def information_value(
    program: Any,
    *,
    budget: int | None = None,
    seed: int | None = None,
    time_limit: float | None = None,
    solver: Any = None,
    workers: int | None = None,
) -> InformationValue:
    """What it is worth to plan for the uncertainty of a two-stage program, and what it would be worth to foresee it.

    The figures are exact up to 10,000 scenarios, and otherwise come from 1,000 fresh ones. Each of those is solved as a
    whole model, which can take a while with integers. The model is not changed. It may hold no cvar, no expected value
    and no mean in a constraint.

    Args:
        program: A model with a Recourse, or a program.
        budget: For the solve that finds the stochastic solution.
        seed: The same seed gives the same result.
        time_limit: Seconds for the whole call, of which that solve gets half. The figures are then for the best
            decisions that were found.
        solver: As for `solve`. It also solves the mean scenario, and each scenario as a whole model.
        workers: Local processes that share the scenarios. A solver that is given as an object, and not by its name,
            stays in this process.

    Returns:
        An object with `vss`, the gain over the best decision for the mean scenario, and `evpi`, the further gain from
        knowing the scenario in advance. `vss_stderr` and `evpi_stderr` are their standard errors. `warnings` says what
        a limit has left open.

    Raises:
        ValueError: If the call or the model is mistaken. The message says what to do.
    """
    settings, compiled = Settings.among(locals()), compile_model(program)
    second = (problem := as_two_stage(compiled.problem, "information_value")).second_stage
    if problem.tails or problem.expectations:
        raise UsageError(
            "information_value is defined for the second stage's mean. Use a model without a cvar or an expected value."
        )
    check_structure(problem, "information_value")
    if len(second.stages) > 1:
        raise UsageError("Nonlinear models from from_scenarios have no mean scenario. Use pyrsm.two_stage for them.")
    hurried = settings.but(time_limit=SHARE_FOR_SOLVE * settings.time_limit)
    best = Auto().choose(problem, budget).solve(problem, compiled.simulator, hurried).result
    is_limited = best.status in ("time_limit", "solver_limit") and math.isfinite(best.stderr)
    if not (best.success or is_limited):
        raise UsageError(f"The stochastic solution was not found. {best.message}")
    warnings = [
        f"A limit left the stochastic solution with a gap of {best.gap:.4g}. By so much, vss may be too small and evpi "
        "too large. Allow more time."
    ] * is_limited

    if second.distribution.count <= MOST_ENUMERATED:
        every = second.distribution.enumerated()
        scenarios, weights = every.rows, every.probabilities[None]
    else:
        rng = np.random.default_rng(Stream(settings.seed, Purpose.EVALUATE, 0).entropy())
        batches = draw_batches(second.distribution, SAMPLED_SCENARIOS, rng)
        scenarios, weights = np.concatenate(batches), np.full(batches.shape[:2], 1 / batches.shape[1])

    def gain(worse: Floats, better: Floats) -> Mean:
        with np.errstate(invalid="ignore"):
            gains = np.where(weights > 0, (worse - better).reshape(weights.shape), 0)
        if np.isnan(gains).any() and not np.isinf([worse, better]).any():
            return Mean(math.nan, math.nan)
        if not np.isfinite(gains).all() or np.isposinf(worse).any():
            return Mean(math.inf)
        means = np.sum(weights * gains, axis=1)
        return Mean(float(means[0])) if len(means) == 1 else Mean.of(means)

    with Runner(compiled.simulator, settings.but(progress=False), None) as runner:
        clock = Deadline(settings.time_limit - runner.elapsed)
        solvers = replace(settings.solvers, clock=Deadline(SHARE_FOR_MEAN * clock.seconds_left()))
        planned = box_in(compiled.simulator.boxes).solve_alone(second.distribution.mean, None, solvers)
        if planned.point is None and planned.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            raise UsageError("The mean scenario has no optimal decision, so the stochastic solution has no rival.")
        if planned.point is not None and planned.status is not Status.SOLVED:
            warnings.append("A limit stopped the solve of the mean scenario, so vss is over the best plan that it had.")
        ours, naive = (_totals(problem, runner, x, scenarios, clock) for x in (best.x, planned.point))
        foreseen = _foreseen(runner, scenarios, best.x, solver, clock)
    ideal = np.array(
        [math.nan if own is None else _optimum(own, mine) for own, mine in zip(foreseen, ours, strict=True)]
    )
    vss, evpi = gain(naive, ours), gain(ours, ideal)
    if math.isnan(vss.value) or math.isnan(evpi.value):
        warnings.append("There was no time to solve every scenario. Allow more, or pass a smaller pyrsm.sample.")
    elif any(own is not None and own.status in (Status.STOPPED, Status.LIMITED) for own in foreseen):
        most = gain(ours, np.array([own.bound for own in foreseen if own is not None])).value
        warnings.append(f"A limit stopped some scenarios' own solves, so evpi may be as large as {most:.6g}.")
    figures = np.maximum([vss.value, evpi.value], 0).tolist()
    return InformationValue(figures[0], figures[1], vss.stderr, evpi.stderr, tuple(warnings))


def _totals(problem: TwoStageProblem, runner: Runner, point: Floats | None, scenarios: Floats, clock: Clock) -> Floats:
    with contextlib.suppress(SolverStopped):
        if point is not None:
            replies = ScenarioBatch(x := point[: problem.start.size], scenarios).solve(runner, clock)
            return np.where(replies.feasible, problem.totals(x, replies.values), math.inf)
    return np.full(len(scenarios), math.nan)


def _optimum(found: Solution, known: float) -> float:
    """A solve that a limit ended may have found nothing better than the `known` value."""
    return -math.inf if found.status is Status.UNBOUNDED else min(found.value, known)


def _foreseen(runner: Runner, scenarios: Floats, x: Floats, solver: Any, clock: Clock) -> list[Solution | None]:
    """Each scenario as a whole model. None where there was no time to begin."""
    count, workers = len(scenarios), runner.settings.workers
    items = [(scenario, min(max(workers / (count - at), LEAST_SHARE), 1)) for at, scenario in enumerate(scenarios)]
    action = partial(_knowing, x=x, solver=solver, clock=clock)
    if isinstance(solver, str | None):
        found = dict(runner.share_out(action, items, clock.must_stop, list(range(count))))
    else:
        found = {at: action(runner.simulator.boxes, item) for at, item in enumerate(items) if not clock.must_stop()}
    return [found.get(at) for at in range(count)]


def _knowing(boxes: Boxes, item: tuple[Floats, float], x: Floats, solver: Any, clock: Clock) -> Solution:
    scenario, share = item
    solvers = replace(Solvers.named(solver), clock=Deadline(share * clock.seconds_left()))
    return replace(box_in(boxes).solve_alone(scenario, x, solvers), point=None, duals=np.zeros(0))

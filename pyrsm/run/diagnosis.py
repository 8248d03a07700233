"""Whether a search over a simulation got anywhere, judged from its runs alone and so alike for every method."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.errors import listing
from pyrsm.problem.problem import Problem
from pyrsm.report import advice
from pyrsm.result import ConstraintEstimate, Estimate, Iteration, Status
from pyrsm.run.assessment import Assessor
from pyrsm.run.findings import Findings
from pyrsm.run.history import Runs
from pyrsm.run.noise import Record
from pyrsm.run.simulator import Simulator
from pyrsm.subproblems.algebraic import RUNAWAY
from pyrsm.surfaces.levels import offsets_of

FAR = 5  # times a variable's typical size, or a standard error
STILL_GOING = 0.1  # the share of the whole move that came in the last third of the iterations
NEAR_START = 0.1  # of the range over which an input was tried
NO_EFFECT = 0.01  # the p-value above which the inputs have shown no effect
CLEAR_GAIN, CLEAR_LOSS = 2, 3  # standard errors


def at_start(
    problem: Problem, assessor: Assessor, outputs: Floats
) -> tuple[Sequence[Estimate | None], tuple[str, ...]]:
    """The objective and the simulated constraints from the runs there, and those that they violate on average."""
    if not np.isfinite(outputs).any():
        return [None], ()
    _, *bodies = estimates = assessor.estimates(problem.start, outputs)
    if (rows := problem.stochastic) is None:
        return estimates, ()
    means = np.array([own.mean for own in bodies])
    is_unmet = np.maximum(means - rows.upper, rows.lower - means) > 1e-7 * np.abs(means) + 1e-12
    return estimates, tuple(rows.names[at] for at in np.flatnonzero(is_unmet))


def worth_showing(problem: Problem, constraints: Mapping[str, ConstraintEstimate]) -> dict[str, ConstraintEstimate]:
    """All but the bounds within a system of equations that hold with room to spare."""

    def is_slack(own: ConstraintEstimate) -> bool:
        return own.is_met and min(own.mean - own.limits[0], own.limits[1] - own.mean) > FAR * own.stderr

    inner = problem.equations.is_inner_bound
    return {name: own for name, own in constraints.items() if not (inner(name) and is_slack(own))}


def fault_of(
    problem: Problem, x: Floats, constraints: Mapping[str, ConstraintEstimate], confidence: float
) -> tuple[Status | None, list[str]]:
    """The gravest thing that is wrong with an answer, and a sentence for each."""
    remarks = ["The decision ran away, so the objective may be unbounded."] * (is_away := any(has_run_away(problem, x)))
    if broken := [name for name, own in constraints.items() if own.is_broken]:
        remarks.append(f"No decision was found that meets {listing(broken)}.")
    behind = problem.equations.behind
    remarks += [f"The equation '{behind[own]}' has no solution within the {own}." for own in broken if own in behind]
    if unsure := [name for name, own in constraints.items() if not (own.is_met or own.is_broken)]:
        remarks.append(f"The runs did not confirm {listing(unsure)} with {confidence:.4g} confidence.")
    return "infeasible" if broken else "error" if is_away else "unconfirmed" if unsure else None, remarks


def on_prior_level(problem: Problem, simulator: Simulator, runs: Runs) -> list[str]:
    """A warning if the prior runs among these lie at another level than the others."""
    modelled = problem.modelled_outputs
    offsets = offsets_of(runs.numbers < 0, runs.points, runs.streams, runs.outputs[:, modelled])
    ways = [
        f"{abs(offset):.3g} {'higher' if offset > 0 else 'lower'} in '{name}'"
        for name, offset in zip(simulator.names_of(modelled.tolist()), offsets, strict=True)
        if offset
    ]
    return [advice.PRIOR_LEVEL.format(", and ".join(ways))] * bool(ways)


def has_run_away(problem: Problem, x: Floats) -> Mask:
    """So far that the answer is of no use."""
    return ~(np.abs(x - problem.start) < RUNAWAY * problem.magnitude)


def runaway(problem: Problem, x: Floats, history: Sequence[Iteration]) -> list[str]:
    """A warning if a variable has run away, or an input is far out and still heading where it has no bound."""
    shown, move, is_away = problem.shown, x - problem.start, has_run_away(problem, x)
    wording = advice.on_runaway if is_away.any() else advice.on_still_going
    if len(history) >= 3:
        is_open = problem.is_input & np.isinf(np.where(move > 0, problem.upper, problem.lower))
        is_far = (is_open & (np.abs(move) > FAR * problem.magnitude))[shown]
        late = (x[shown] - history[2 * len(history) // 3 - 1].x) * np.sign(move[shown])
        is_away[shown] |= is_far & (late > STILL_GOING * np.abs(move[shown]))
    names = [problem.names[at] for at in np.flatnonzero(is_away[shown] if is_away[shown].any() else is_away)]
    return [wording(names)] if names else []


def progress(
    problem: Problem, x: Floats, record: Record, answer: Estimate, start: Estimate | None, found: Findings
) -> list[str]:
    """A warning if the response is flat, or nothing beat the start. `start` is None if it is not one to beat.

    The start has few runs, and common random numbers can show a gain that these two estimates cannot. So an unclear
    gain counts against the search only if the inputs showed no effect, or the answer stayed by the start.
    """
    if not problem.inputs.size or math.isnan(answer.mean):
        return []
    gain, error = math.nan, math.nan
    if start is not None:
        one_run = answer.stderr * math.sqrt(answer.nfev - answer.failures)
        at_start = np.fmax(start.stderr, one_run / math.sqrt(start.nfev - start.failures))
        gain, error = problem.sign * (start.mean - answer.mean), math.hypot(at_start, answer.stderr)
    is_unclear = gain <= CLEAR_GAIN * error + 1e-12 * abs(answer.mean)
    # One test of all inputs at once can miss the few designs that differ, among many that are alike.
    has_ruled_out = any(own.is_ruled_out for own in found.alternatives)
    if (pvalue := record.effect_pvalue()) == 1 or (is_unclear and pvalue > NO_EFFECT and not has_ruled_out):
        return [advice.FLAT]
    # Under constraints a worse objective is often what it costs to be sure of them.
    is_worse = problem.stochastic is None and gain < -CLEAR_LOSS * error
    return [advice.NO_BETTER] * (is_worse or (is_unclear and record.share_moved(problem.start, x) <= NEAR_START))

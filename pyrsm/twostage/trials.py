"""What one decision costs over a sample."""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.run.protocol import Asking
from pyrsm.solvers.programs import Clock
from pyrsm.subproblems.feasibility import ScaledConstraints
from pyrsm.twostage.estimate import joint_scores
from pyrsm.twostage.extensive import outputs_in
from pyrsm.twostage.links import HELD_TOLERANCE, held_at, needs_links
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.replies import Replies
from pyrsm.twostage.requests import Attempt, ExtensiveForm
from pyrsm.twostage.risk_averse import at_best_thresholds
from pyrsm.twostage.sample_solver import Solved
from pyrsm.twostage.scenarios import Table

ROUNDING = 1e-6  # by which a decision from any solver may miss a constraint or an integer
MOST_NODES = 2000  # the last digits of an integer program's gap can take days


class Trial(NamedTuple):
    """`solved` is None if the second stage is infeasible, or time ran out."""

    solved: Solved | None
    replies: Replies | None = None  # if the scenarios were solved one by one


def try_decision(problem: TwoStageProblem, x: Floats, sample: Table, clock: Clock) -> Asking[Trial]:
    """It takes one pass. Any thresholds in x are set to their best values. The clock limits a joint solve."""
    if problem.expectations:
        whole = held_at(problem, x)
        found = yield from ExtensiveForm(whole, sample, x, HELD_TOLERANCE, MOST_NODES, clock=clock).ask()
        if found.point is None:
            return Trial(None)
        later = (
            None if whole.second_stage.linear is None else found.point[whole.start.size :].reshape(len(sample.rows), -1)
        )
        return Trial(
            replace(with_outputs(problem, x, outputs_in(problem, whole, sample, found.point), sample), later=later)
        )
    replies = yield from Attempt(x, sample.rows).ask()
    if replies is None or not replies.feasible.all():
        return Trial(None, replies)
    costs = replies.values
    if problem.original is not None:
        x, costs = at_best_thresholds(problem.original, x, costs, sample.probabilities)
    return Trial(replace(with_outputs(problem, x, costs[:, None], sample), later=replies.points), replies)


def with_outputs(problem: TwoStageProblem, x: Floats, outputs: Floats, sample: Table) -> Solved:
    """From each scenario's `Stage.outputs`."""
    means = sample.probabilities @ joint_scores(problem, outputs, sample.probabilities)
    return Solved(x, problem.value(x, means), means=means if needs_links(problem) else None, costs=outputs[:, 0])


def broken_limits(problem: TwoStageProblem, solved: Solved) -> list[str]:
    """The constraints on the second stage's outputs that it misses by more than rounding."""
    if (limits := problem.stochastic) is None or solved.means is None:
        return []
    both, values = ca.vertcat(*(symbols := problem.symbols())), np.append(solved.x, solved.means)
    terms = ca.mtimes(ca.fabs(ca.jacobian(excess := limits.excess(*symbols), both)), ca.fabs(both))
    beyond = ca.Function("beyond", [both], [excess - ROUNDING * terms - ROUNDING**2])(values).full().ravel()
    return [limits.names[at] for at in limits.sides[~(beyond <= 0)]]


def first_stage_faults(problem: TwoStageProblem, x: Floats) -> list[str]:
    """The integer variables and the algebraic constraints that x does not respect."""
    fractional = np.flatnonzero(problem.integer & (np.abs(x - np.round(x)) > 10 * ROUNDING))
    broken = np.flatnonzero(ScaledConstraints(problem).violation(x) > ROUNDING)
    return [problem.names[at] for at in fractional] + [problem.constraints.names[at] for at in broken]

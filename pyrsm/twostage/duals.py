"""The duals at an answer. Integers are held, as by any solver.

The expected cost has a kink at most optima, so its slope at one side would give wrong ones. They come from a program
that has all sides: the extensive form, or the master with its cuts.
"""

from dataclasses import replace
from typing import TypeVar

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.solvers.choice import Solvers
from pyrsm.solvers.programs import Clock, LinearProgram, NonlinearProgram, Status
from pyrsm.twostage.extensive import extensive_program
from pyrsm.twostage.problem import TwoStageProblem
from pyrsm.twostage.scenarios import Table

Duals = tuple[dict[str, float], list[float]]  # of the constraints by name, and of the variables' bounds
Program = TypeVar("Program", bound=LinearProgram | NonlinearProgram)
AT_BOUND = 1e-6


def with_integers_held(program: Program, point: Floats) -> Program:
    lower, upper = (np.where(program.integer, point, limit) for limit in (program.lower, program.upper))
    return replace(program, lower=lower, upper=upper, integer=np.zeros(point.size, bool))


def multipliers(program: LinearProgram | NonlinearProgram, point: Floats, clock: Clock) -> tuple[Floats, Floats] | None:
    """The rows' duals and the columns' reduced costs. None if there was no time."""
    found = Solvers(clock=clock).solve(with_integers_held(program, point), start=point)
    if found.status is not Status.SOLVED:
        return None
    if isinstance(program, LinearProgram):
        return found.duals, program.cost - found.duals @ program.matrix
    slopes = ca.gradient(program.cost - ca.dot(ca.SX(ca.DM(found.duals)), program.body), program.variables)
    return found.duals, ca.Function("slopes", [program.variables], [slopes])(found.point).full().ravel()


def in_users_terms(problem: TwoStageProblem, x: Floats, rows: dict[str, float], reduced: Floats) -> Duals:
    is_held = problem.integer | (np.minimum(x - problem.lower, problem.upper - x) <= AT_BOUND * problem.magnitude)
    named = {name: float(problem.sign * dual) + 0.0 for name, dual in rows.items()}
    return named, (problem.sign * reduced[: x.size] * is_held + 0.0).tolist()


def extensive_duals(whole: TwoStageProblem, sample: Table, point: Floats, clock: Clock) -> Duals:
    if (found := multipliers(extensive_program(whole, sample), point, clock)) is None:
        return {}, []
    rows = dict(zip(whole.constraints.names, found[0].tolist(), strict=False))
    return in_users_terms(whole, point[: whole.start.size], rows, found[1])

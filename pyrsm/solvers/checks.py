"""Whether a solver's point is what it claims to be."""

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.solvers.programs import LinearProgram, NonlinearProgram

SHARE = 1e-5  # of the terms in a row, by which it may be missed
NEARLY_WHOLE = 1e-4  # ten times the loosest of the solvers' usual tolerances


def is_sound(program: LinearProgram | NonlinearProgram, point: Floats, value: float) -> bool:
    """Whether it meets each row, and has that value, to a small share of the terms in them."""
    quantities, terms = _cost_and_rows(program, point)
    lower, upper = np.append(value, program.row_lower), np.append(value, program.row_upper)
    return bool(np.all(np.maximum(lower - quantities, quantities - upper) <= SHARE * (terms + 0.1)))


def is_within_domain(program: LinearProgram | NonlinearProgram, point: Floats) -> bool:
    """Whether it is within the bounds and integer where it must be, but for a solver's tolerance."""
    beyond = np.maximum(program.lower - point, point - program.upper)
    fractions = np.abs(point - np.round(point))[program.integer]
    return bool(np.all(beyond <= SHARE * (np.abs(point) + 1)) and np.all(fractions <= NEARLY_WHOLE))


def _cost_and_rows(program: LinearProgram | NonlinearProgram, point: Floats) -> tuple[Floats, Floats]:
    """Their values, and the sum of the sizes of the terms in each."""
    sizes = np.abs(point)
    if isinstance(program, LinearProgram):
        values = np.append(program.cost @ point + program.offset, program.matrix @ point)
        return values, np.append(np.abs(program.cost) @ sizes + abs(program.offset), abs(program.matrix) @ sizes)
    x, quantities = program.variables, ca.vertcat(program.cost, program.body)
    # A nonlinear solver's error in a variable near zero is not in proportion to it.
    terms = ca.fabs(quantities) + ca.mtimes(ca.fabs(ca.jacobian(quantities, x)), ca.DM(sizes + 1))
    values, terms = (part.full().ravel() for part in ca.Function("check", [x], [quantities, terms])(point))
    return values, np.nan_to_num(terms, posinf=1.0)

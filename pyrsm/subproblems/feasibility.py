"""Whether a decision satisfies the exact constraints."""

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.problem import Problem

FEASIBLE = 1e-9  # the violation allowed, as a share of the constraint's size
OUTSIDE_SOLVERS = 1e-7  # the same for an LP solver's answer, which may have passed through a file


class ScaledConstraints:
    """Judges feasibility, with each constraint measured against its own size."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        constraints, start = problem.constraints, problem.start
        size = np.nan_to_num(abs(constraints.jacobian(start)) @ problem.magnitude, nan=0, posinf=0)
        # A nonlinear constraint may be flat at the start, and its limits then tell more.
        limits = np.nan_to_num(np.abs([constraints.lower, constraints.upper]), posinf=0).min(axis=0)
        size = np.maximum(np.where(size > 0, size, limits), constraints.least_sizes)
        self.size = np.where(size > 0, size, 1)

    def violation(self, x: Floats) -> Floats:
        constraints = self.problem.constraints
        if not constraints.names:
            return np.zeros(0)
        values = constraints.values(x)
        with np.errstate(invalid="ignore"):
            excess = np.maximum(constraints.lower - values, values - constraints.upper)
        return np.where(np.isfinite(values), np.maximum(excess, 0) / self.size, np.inf)

    def hold(self, x: Floats, tolerance: float = FEASIBLE) -> bool:
        inside = np.all((self.problem.lower <= x) & (x <= self.problem.upper))
        return bool(inside and np.all(self.violation(x) <= tolerance))

"""What both searches for a front need."""

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.problem import Problem


def goals_of(problem: Problem) -> ca.Function:
    assert problem.goals is not None
    return problem.goals


def positive(ranges: Floats, otherwise: Floats | float) -> Floats:
    """Ranges to divide by."""
    return np.where(np.isfinite(ranges) & (ranges > 0), ranges, otherwise)

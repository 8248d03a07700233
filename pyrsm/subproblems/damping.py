"""How much curvature the inputs lack for a subproblem with large algebra to be convex.

Ipopt meets negative curvature by damping all variables, which stalls large algebra. So just the inputs are damped.

This applies with more than 50 degrees of freedom in the algebra. It shortens a step, but moves no optimum.
"""

from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyrsm.arrays import Floats
from pyrsm.problem.problem import Problem
from pyrsm.subproblems.nonlinear import LARGE


class Damping:
    """The least multiple of the identity that makes the Hessian's Schur complement in the inputs convex."""

    def __init__(self, problem: Problem) -> None:
        self._problem, rows = problem, problem.constraints
        # A flowsheet is large, but its equations leave few variables free, and damping would only shorten its steps.
        self.may_be_needed = problem.algebraic.size - np.sum(rows.lower == rows.upper) > LARGE

    def needed(self, x: Floats, means: Floats, axes: Floats, whole: Floats, simulated: Floats) -> float:
        """The Hessians are along the columns of `axes`: the objective's with the algebra held, and the surfaces'."""
        held, alone = _concavity(whole), _concavity(simulated)
        if alone <= held:
            return held
        # The algebra's curvature makes up for the surfaces' only as far as it lasts when its variables follow.
        problem, hessian = self._problem, sparse.csr_array(self._hessian(x, means).sparse())
        hessian.data = np.nan_to_num(hessian.data, posinf=0, neginf=0)
        rows = hessian[problem.algebraic]
        inner, cross = rows[:, problem.algebraic], rows[:, problem.inputs] @ axes
        ridge = 1e-9 * np.abs(inner.diagonal()) + 1e-30  # for variables that enter linearly
        try:
            following = splu(sparse.csc_array(inner + sparse.diags_array(ridge))).solve(cross)
        except RuntimeError:  # singular
            return alone
        return float(np.clip(_concavity(whole - cross.T @ following), held, alone))

    @cached_property
    def _hessian(self) -> ca.Function:
        x, means = self._problem.symbols()
        return ca.Function("hessian", [x, means], [ca.hessian(self._problem.objective(x, means), x)[0]])


def _concavity(hessian: Floats) -> float:
    return -float(np.linalg.eigvalsh(hessian).min(initial=0))

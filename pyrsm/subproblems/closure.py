"""How a decision follows the means, where an equality on a mean defines no variable of the algebra.

A *tear* holds a variable beside the mean: the input of the next unit in a series, or of the same unit in a recycle.
That variable is whatever the true mean makes it, so the mean's error carries through it. A *target* holds none.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyrsm.arrays import Floats
from pyrsm.problem.problem import Problem
from pyrsm.subproblems.feasibility import OUTSIDE_SOLVERS, ScaledConstraints

ACTIVE = 1e-7  # a row or a bound with less slack than this share of its size
LESS = 0.03  # An input that an equation holds moves first, the algebra so much less, and other inputs less again.
NEWTON_STEPS = 8


class Closure:
    """The equations near x, where the means are `means + slopes @ move`. Integers and all that is at a limit stay."""

    def __init__(self, problem: Problem, x: Floats, means: Floats, slopes: Floats) -> None:
        """`slopes` is outputs by variables."""
        assert problem.stochastic is not None
        self._problem, self._x, self._slopes = problem, x, slopes
        self._rows = 1 + np.flatnonzero(problem.stochastic.is_equation)  # among the quantities
        self._targets = problem.stochastic.lower[self._rows - 1]
        direct, self._through = problem.direct_slopes(x, means), np.nan_to_num(problem.slopes(x, means))
        self._total = direct + sparse.csr_array(self._through) @ sparse.csr_array(slopes)
        size, exact = problem.magnitude, problem.constraints
        is_free = ~problem.integer & (np.minimum(x - problem.lower, problem.upper - x) > ACTIVE * size)
        held = abs(direct[self._rows]) @ sparse.diags_array(is_free * 1.0)
        self.is_tear = held.sum(axis=1) > 0
        self._units = is_free * size * np.where(problem.is_input, np.where(held.sum(axis=0), 1, LESS**2), LESS)
        self._exact, self._values = ScaledConstraints(problem), exact.values(x)
        self._active = np.minimum(self._values - exact.lower, exact.upper - self._values) <= ACTIVE * self._exact.size
        self._algebra = exact.jacobian(x)[np.flatnonzero(self._active)]

    def _least_move(self, rows: np.ndarray, changes: Floats) -> Floats:
        """For each column of changes, in these quantities and then in the active rows of the algebra."""
        matrix = sparse.vstack([self._total[rows], self._algebra], format="csr") @ sparse.diags_array(self._units)
        matrix.data = np.nan_to_num(matrix.data, posinf=0, neginf=0)
        lengths = np.sqrt((matrix * matrix).sum(axis=1))
        scaling = sparse.diags_array(np.divide(1, lengths, out=np.zeros(lengths.size), where=lengths > 0))
        matrix = scaling @ matrix
        normal = sparse.csc_array(matrix @ matrix.T + 1e-14 * sparse.eye_array(lengths.size))  # rows may repeat
        return self._units[:, None] * (matrix.T @ splu(normal).solve(scaling @ changes))

    def following(self) -> Floats:
        """Variables by outputs: how the tears move each with a mean."""
        if not (rows := self._rows[self.is_tear]).size:
            return np.zeros(self._slopes.shape[::-1])
        none = np.zeros((self._algebra.shape[0], len(self._slopes)))
        return self._least_move(rows, np.vstack([-self._through[rows], none]))

    def carried(self) -> Floats:
        """Quantities by outputs: what that adds to each one's slope. An equation's own is left as it is."""
        slopes = self._total @ self.following()
        slopes[self._rows] = 0
        return slopes

    def solved(self, means: Floats, share: float) -> Floats | None:
        """Where, for these means at x, the tears hold and this share of a target's miss is made up; or None."""
        problem, x = self._problem, self._x
        first = problem.quantities(x, means)[self._rows]
        aims = first + np.where(self.is_tear, 1, share) * (self._targets - first)
        for _ in range(NEWTON_STEPS):
            misses = aims - problem.quantities(x, means + self._slopes @ (x - self._x))[self._rows]
            drift = (self._values - problem.constraints.values(x))[self._active]
            if not np.isfinite(changes := np.append(misses, drift)).all():
                return None
            x = x + self._least_move(self._rows, changes[:, None]).ravel()
        sizes = abs(self._total[self._rows]) @ problem.magnitude
        return x if np.all(np.abs(misses) <= ACTIVE * sizes) and self._exact.hold(x, OUTSIDE_SOLVERS) else None

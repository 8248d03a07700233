"""A problem's constraints: the exact ones, and those on simulated means."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.problem.symbolic import Evaluator, column, each_depends_on, pick


@dataclass(frozen=True, eq=False)
class Constraints:
    """The algebraic constraints, `lower <= body(x) <= upper`."""

    names: tuple[str, ...]
    body: ca.Function
    lower: Floats
    upper: Floats
    least_sizes: Floats | float = 0.0  # by the model's scaling factors

    @classmethod
    def from_rows(cls, x: ca.SX, rows: Sequence[tuple[str, float, ca.SX, float]]) -> "Constraints":
        """Each row is a name, a lower limit, an expression in x and an upper limit."""
        names, lower, bodies, upper = zip(*rows, strict=True) if rows else ((), (), (), ())
        body = ca.Function("constraints", [x], [column(bodies)])
        return cls(names, body, np.array(lower, float), np.array(upper, float))

    def values(self, x: Floats) -> Floats:
        return self._evaluator(x)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.body)

    def jacobian(self, x: Floats) -> sparse.csr_array:
        return sparse.csr_array(self._jacobian(x).sparse())

    @cached_property
    def linear(self) -> Mask:
        x = ca.SX.sym("x", self.body.size1_in(0))
        return ~each_depends_on(self.body(x), x, nonlinearly=True)

    @cached_property
    def linear_part(self) -> tuple[sparse.csr_array, Floats, Floats]:
        """The linear rows' matrix, and their lower and upper limits."""
        rows, origin = np.flatnonzero(self.linear), np.zeros(self.body.size1_in(0))
        constants = self.values(origin)[rows]
        return self.jacobian(origin)[rows], self.lower[rows] - constants, self.upper[rows] - constants

    @cached_property
    def _jacobian(self) -> ca.Function:
        x = ca.SX.sym("x", self.body.size1_in(0))
        return ca.Function("jacobian", [x], [ca.jacobian(self.body(x), x)])


@dataclass(frozen=True, eq=False)
class StochasticConstraints:
    """The constraints on simulated outputs, `lower <= body(x, means) <= upper`."""

    names: tuple[str, ...]
    body: ca.Function
    lower: Floats
    upper: Floats
    leeway: Floats | float = 0.0  # by which rounding may pass a limit

    @property
    def is_equation(self) -> Mask:
        return self.lower == self.upper

    @cached_property
    def sides(self) -> Indices:
        """The constraint behind each entry of `excess`."""
        return np.concatenate([np.flatnonzero(np.isfinite(limit)) for limit in (self.upper, self.lower)])

    def by_side(self, slopes: Floats) -> Floats:
        """From a row of slopes for each body, to one for each entry of `excess`."""
        return np.vstack([slopes[np.isfinite(self.upper)], -slopes[np.isfinite(self.lower)]])

    @cached_property
    def excess(self) -> ca.Function:
        """One entry for each finite limit, which is positive where that is violated."""
        x, means = (ca.SX.sym(name, self.body.numel_in(place)) for place, name in enumerate(("x", "means")))
        body = self.body(x, means)
        lower, upper = self.lower - self.leeway, self.upper + self.leeway
        sides = [pick(body - upper, np.isfinite(upper)), pick(lower - body, np.isfinite(lower))]
        return ca.Function("excess", [x, means], [column(sides)])

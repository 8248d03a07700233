"""What a problem remembers of the equalities that were solved for a variable, so that its messages can name them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats

SOLVED = 1e-9  # a residual, as a share of its equation's size


@dataclass(frozen=True, eq=False)
class Equations:
    """It is empty if no mean defines a variable.

    Attributes:
        behind: For the simulated constraint that has a variable's bounds, the equality that defines the variable.
        implicit: The equalities that Newton's method solves.
        residuals: From x and the means to those equalities' residuals, where the method ends.
    """

    behind: Mapping[str, str] = field(default_factory=dict)
    implicit: tuple[str, ...] = ()
    residuals: ca.Function | None = None

    def unsolved(self, x: Floats, means: Floats) -> str:
        """The equality that is furthest from holding, if they have no solution here."""
        if self.residuals is None:
            return ""
        misses = np.nan_to_num(np.abs(self.residuals(x, means).full().ravel()), nan=np.inf)
        return self.implicit[int(np.argmax(misses))] * bool(misses.max() > SOLVED)

    def is_inner_bound(self, constraint: str) -> bool:
        """A flowsheet has hundreds of these, and nearly all are far from binding."""
        return self.behind.get(constraint) in self.implicit


NO_EQUATIONS = Equations()

"""What the constraints on simulated means add to the objective: an exact penalty, `weights @ max(excess, 0)`."""

import contextlib
from collections.abc import Iterator

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.problem.problem import Problem
from pyrsm.problem.symbolic import Evaluator

SLACK_MULTIPLIER, VIOLATED_MULTIPLIER = 0.01, 10  # in changes of the objective per change of the limit, over a step
TOLERANCE = 1e-7  # of a limit's change over a step


class Penalty:
    """Each array has one entry for each side of a limit. A side holds if its excess, margin included, is negative.

    The penalty is exact once each weight exceeds its multiplier (Han and Mangasarian, 1979).
    """

    def __init__(self, problem: Problem, margins: Floats | float = 0.0) -> None:
        x, means = problem.symbols()
        excess = ca.SX(0, 1) if problem.stochastic is None else problem.stochastic.excess(x, means)
        self.function, self._problem = ca.Function("excess", [x, means], [excess]), problem
        self._evaluator = Evaluator(self.function)
        self._jacobians = ca.Function("slopes", [x, means], [ca.jacobian(excess, x), ca.jacobian(excess, means)])
        self.multipliers, self.weights = np.zeros((2, excess.numel()))
        self.margins = margins + self.weights
        self.sizes = np.ones(excess.numel())  # how much each changes over a step
        rows = problem.stochastic
        self.is_equation = np.zeros(0, bool) if rows is None else rows.is_equation[rows.sides]

    def __len__(self) -> int:
        return self.margins.size

    @property
    def state(self) -> Floats:
        """All that steps have taught it, as rows."""
        return np.array([self.multipliers, self.weights, self.margins, self.sizes])

    @state.setter
    def state(self, rows: Floats) -> None:
        self.multipliers, self.weights, self.margins, self.sizes = rows.copy()

    @property
    def aims(self) -> Floats:
        """The margins that a step keeps. An equation can have none, and its sides leave just room for a solver."""
        return np.where(self.is_equation, np.minimum(self.margins, -3 * TOLERANCE * self.sizes), self.margins)

    def excess(self, x: Floats, means: Floats) -> Floats:
        return self._evaluator(x, means) + self.aims

    def violation(self, x: Floats, means: Floats) -> Floats:
        return np.maximum(self.excess(x, means) - TOLERANCE * self.sizes, 0)

    @contextlib.contextmanager
    def loosened(self, leeway: Floats) -> Iterator[None]:
        """For one subproblem, allow so much violation."""
        margins, self.margins = self.margins, self.aims - leeway
        try:
            yield
        finally:
            self.margins = margins

    def is_tight(self, x: Floats, means: Floats) -> Mask:
        return self.excess(x, means) > -1e3 * TOLERANCE * self.sizes

    def slopes(self, x: Floats, means: Floats) -> Floats:
        """Sides by outputs."""
        return np.nan_to_num(self._jacobians(x, means)[1].full(), posinf=0, neginf=0)

    def measure(self, x: Floats, means: Floats, unit: Floats, changes: Floats) -> None:
        """Set `sizes` for a step of `unit` in the variables, over which the means move by `changes`."""
        direct, through_means = (abs(part.sparse()) for part in self._jacobians(x, means))
        sizes = np.nan_to_num(direct @ unit + through_means @ changes, posinf=0)
        sizes = np.maximum(sizes, 1e-6 * np.abs(np.nan_to_num(self.excess(x, means), posinf=0, neginf=0)))
        self.sizes = np.where(sizes > 0, sizes, 1)

    def update(self, duals: Floats, worth: float, before: Floats, after: Floats, rise: float) -> None:
        """Learn from a step that took the violations from `before` to `after`, and the objective up by `rise`.

        `worth` is how much the objective changes over a step. The weights are set so that this step is a gain.
        """
        fair = worth / self.sizes
        multipliers = np.maximum(np.where(after > 0, VIOLATED_MULTIPLIER * fair, duals), SLACK_MULTIPLIER * fair)
        # A limit that has just turned slack is still near, and its surface still matters.
        self.multipliers = np.maximum(multipliers, np.minimum(self.multipliers / 2, fair))
        self.weights = 2 * self.multipliers
        if 0 < (relief := float(self.weights @ (before - after))) < 2 * rise:
            self.weights *= 2 * rise / relief

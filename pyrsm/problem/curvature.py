"""What the delta method misses where a quantity is curved in the means, as a sum of squared errors is.

With H its Hessian and S the covariance of one run, the quantity at the mean of n runs is too high by `tr(HS) / 2n`.
Near a zero slope, its variance also grows with the quantity itself. Both are read off the slopes with one group of
runs left out at a time, as in the jackknife (Quenouille, 1956), so the cost is linear in the outputs.

The bias is taken off only if it is more than a tenth of the standard error. The estimate of a sum of squares stops at
zero.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.problem import Problem

MOST_GROUPS = 50


class Curvature(NamedTuple):
    """Of one quantity.

    Attributes:
        bias: By how much it is too high at the mean of the runs.
        doubt: The bias that may be left once that is taken off. It is zero for a quadratic. At the tip of a cone, as
            of a root mean square, it is as much again.
        up: With `down`, the jumps of `score_interval` that give its variance the right growth.
    """

    bias: float = 0.0
    doubt: float = 0.0
    up: float = 0.0
    down: float = 0.0

    def less(self, other: "Curvature") -> "Curvature":
        """For a difference of two quantities."""
        up, down = max(self.up, other.down), max(self.down, other.up)
        return Curvature(self.bias - other.bias, self.doubt - other.doubt, up, down)

    def matters(self, runs: int, stderr: float) -> bool:
        """An error below a tenth of the standard error is negligible (Cochran, 1977, section 1.8)."""
        return max(abs(self.bias), self.up / runs, self.down / runs) > stderr / 10


def curvatures(problem: Problem, x: Floats, outputs: Floats) -> list[Curvature]:
    """Of the objective, and then of each simulated constraint's body, from the runs at x."""
    finished = outputs[np.isfinite(outputs).any(axis=1)]
    if not problem.is_curved.any() or len(finished) < 2:
        return [Curvature()] * problem.is_curved.size
    scores, groups = problem.scores(finished), min(len(finished), MOST_GROUPS)
    means = scores.mean(axis=0)
    deviations = np.nan_to_num([own.mean(axis=0) - means for own in np.array_split(scores, groups)])
    deviations -= deviations.mean(axis=0)
    moved = np.array([problem.slopes(x, means - own / (groups - 1)) for own in deviations])
    with np.errstate(invalid="ignore"):
        bends = np.nan_to_num((groups - 1) * (problem.slopes(x, means) - moved), posinf=0, neginf=0)
    return [_curvature(own, deviations, len(finished)) for own in bends.swapaxes(0, 1)]


def _curvature(bends: Floats, deviations: Floats, runs: int) -> Curvature:
    """Each row of `bends` is the Hessian times that group's deviation from the mean."""
    groups, products = len(bends), bends @ deviations.T
    sizes = np.linalg.eigvalsh(products + products.T)
    if not (total := np.abs(sizes).sum()):
        return Curvature()
    bias = float(products.trace()) / (2 * groups * (groups - 1))
    # The products of different groups estimate tr(HSHS). Over the trace, that is a typical eigenvalue of HS.
    squares = np.var(products[~np.eye(groups, dtype=bool)]) if groups > 3 else np.mean(products**2)
    typical = squares / (total / 2 / (groups - 1)) * runs / groups
    up, down = (float(typical * np.abs(sizes[side * sizes > 0]).sum() / total) for side in (1, -1))
    is_quadratic = np.abs(bends.sum(axis=0)).sum() < 1e-6 * np.abs(bends).sum()
    return Curvature(bias, 0.0 if is_quadratic else bias, up, down)


def least_possible(problem: Problem, x: Floats, means: Floats) -> float:
    """The objective's least value over all means, if it is a weighted sum of squared errors; else minus infinity."""
    symbols = problem.symbols()[1]
    slopes = ca.gradient(problem.objective(x, symbols), symbols)
    rows, columns = ca.jacobian_sparsity(slopes, symbols).get_triplet()
    if rows != columns or not (diagonal := ca.diag(ca.jacobian(slopes, symbols))).is_constant():
        return -np.inf
    bends, slopes = ca.evalf(diagonal).full().ravel(), problem.slopes(x, means)[0]
    if np.any(bends < 0) or slopes[bends == 0].any():
        return -np.inf
    value = problem.value(x, means)
    least = value - float(np.sum(slopes[bends > 0] ** 2 / bends[bends > 0])) / 2
    return least if abs(least) > 1e-12 * abs(value) else 0.0

"""What one more run is worth, at each of some points whose means have a joint normal posterior. Lower is better."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pyrsm.arrays import Floats

Worth = Callable[[Floats], tuple[Floats, Floats]]  # of some points: values, and their gradients as rows
NODES = 1.05 * np.array([-3.0, -2, -1, 1, 2, 3])  # of a standard normal outcome; at zero nothing changes


def expected_improvement(means: Floats, variances: Floats, best: float) -> Floats:
    """`s (z Phi(z) + phi(z))`, with `z = (best - mean) / s` (Jones, Schonlau and Welch, 1998)."""
    deviations = np.sqrt(np.maximum(variances, 1e-24))
    z = (best - means) / deviations
    return deviations * (z * special.ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


def improvement_slopes(means: Floats, variances: Floats, best: float) -> tuple[Floats, Floats]:
    """Of the expected improvement, in the mean and in the variance."""
    deviations = np.sqrt(np.maximum(variances, 1e-24))
    z = (best - means) / deviations
    return -special.ndtr(z), np.exp(-(z**2) / 2) / np.sqrt(8 * np.pi) / deviations


def augmented_improvement(means: Floats, covariance: Floats, noise: Floats) -> Floats:
    """The expected improvement, discounted where a run would mostly show noise (Huang and others, 2006)."""
    variances = np.maximum(covariance.diagonal(), 0)
    return expected_improvement(means, variances, means.min()) * (1 - np.sqrt(noise / (noise + variances)))


def knowledge_gradient(means: Floats, covariance: Floats, noise: Floats) -> Floats:
    """The expected fall of the lowest mean (Frazier, Powell and Dayanik, 2009), by quadrature.

    A run at j moves the means by `Z * covariance[:, j] / sqrt(covariance[j, j] + noise[j])`, with Z standard normal.
    Unlike the expected improvement, it runs beside the optimum, where the slopes show.
    """
    moves = covariance / np.sqrt(np.maximum(covariance.diagonal(), 0) + noise)
    moves, behind = moves - moves[np.argmin(means)], (means - means.min())[:, None]
    return -np.exp(-(NODES**2) / 2) @ [(behind + node * moves).min(axis=0) for node in NODES]


def climbed(worth: Worth, points: Floats, units: Floats, steps: int) -> Floats:
    """Each point after so many steps uphill, within the unit cube.

    Only the first columns move, which have `units`. All points step at once, each by a length of its own, since an
    optimizer's call for each would cost far more than its arithmetic.
    """
    points, size, lengths = points.copy(), units.size, np.full(len(points), 0.1)
    low, high = np.minimum(points[:, :size], 0), np.maximum(points[:, :size], 1)
    values, slopes = worth(points)
    for _ in range(steps):
        here, tried = points[:, :size], points.copy()
        way = slopes * units * np.where(slopes < 0, here > low, here < high)
        way *= (lengths / (np.linalg.norm(way, axis=1) + 1e-300))[:, None]
        tried[:, :size] = np.clip(here + units * way, low, high)
        new_values, new_slopes = worth(tried)
        gains = new_values > values
        points[gains], values[gains], slopes[gains] = tried[gains], new_values[gains], new_slopes[gains]
        lengths *= np.where(gains, 1.5, 0.4)
    return points

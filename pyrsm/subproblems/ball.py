"""The minimum of a quadratic on the unit ball, from its eigenvalues. It is the start for the step's CasADi model."""

import math

import numpy as np
from scipy.optimize import brentq

from pyrsm.arrays import Floats


def minimize_on_ball(gradient: Floats, hessian: Floats | None) -> Floats:
    """The global minimum of `gradient @ z + z @ hessian @ z / 2` over `|z| <= 1`. The Hessian may be indefinite.

    It is `z = -inv(H + m I) g`, for the least `m >= 0` that makes `H + m I` semidefinite and `|z| <= 1` (Moré
    and Sorensen, 1983).
    """
    slope = math.hypot(*gradient)  # which neither overflows nor underflows
    if hessian is None or not hessian.any():
        return -gradient / slope if slope > 0 else np.zeros_like(gradient)
    eigenvalues, vectors = np.linalg.eigh(hessian)
    size = max(slope, np.abs(eigenvalues).max())
    eigenvalues, rotated = eigenvalues / size, vectors.T @ gradient / size
    # The multiplier is counted from the least value that makes the Hessian positive semidefinite.
    lifted, least_shift = eigenvalues - min(eigenvalues[0], 0), 1e-14

    def step(shift: float) -> Floats:
        return -rotated / (lifted + shift)

    z = step(least_shift)
    if z @ z > 1:
        shift = brentq(lambda s: 1 / np.linalg.norm(step(s)) - 1, least_shift, 2, xtol=1e-30, maxiter=500)
        z = step(shift) / np.linalg.norm(step(shift))
    elif eigenvalues[0] < -least_shift:
        # The hard case: no slope along the most negative curvature, which still leads to the sphere.
        z[0] = np.copysign(np.sqrt(max(1 - float(z[1:] @ z[1:]), 0)), z[0] or 1)
    return vectors @ z


def minimize_on_sphere(gradient: Floats, hessian: Floats) -> Floats:
    """The same over `|z| = 1`. Bending the model down changes nothing there, and drives its minimum out to it."""
    size = max(np.linalg.norm(gradient), np.linalg.norm(hessian)) or 1.0
    return minimize_on_ball(gradient, hessian - 2 * size * np.eye(gradient.size))

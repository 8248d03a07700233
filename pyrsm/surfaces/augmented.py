"""Regression on responses and their gradients together."""

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.surfaces.regression import Surface


def fit_with_gradients(
    points: Floats, responses: Floats, gradients: Floats, blocks: Indices, weights: Floats
) -> Surface:
    """The plane with the least weighted squared error in both (Fu and Qu, 2014), with an intercept for each block.

    `weights` is the responses' and then each factor's gradient's. NaN marks what is missing.

    The slope solves `(w_0 X'X + n diag(w)) b = w_0 X'y + w * sum(gradients)`, on centred data.
    """
    finished = np.isfinite(responses)
    points, responses, blocks = points[finished], responses[finished], blocks[finished]
    gradients = gradients[finished & np.isfinite(gradients).all(axis=1)]
    table = np.column_stack([points, responses])
    for block in np.unique(blocks):
        table[blocks == block] -= table[blocks == block].mean(axis=0)
    products = (weights[0] if len(gradients) else 1) * table[:, :-1].T @ table
    normal = products[:, :-1] + len(gradients) * np.diag(weights[1:])
    slope = np.linalg.lstsq(normal, products[:, -1] + weights[1:] * gradients.sum(axis=0), rcond=1e-13)[0]
    return Surface(float(np.mean(responses - points @ slope)) if responses.size else np.nan, slope)

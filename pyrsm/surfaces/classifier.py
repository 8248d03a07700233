"""Whether something that happens in some runs depends on where they are, and the boundary of where it happens."""

import numpy as np
from scipy import linalg, special

from pyrsm.arrays import Floats, Indices, Mask

PASSES = 30
PRECISIONS = 1e-12, 1e3


def dependence_pvalue(features: Floats, values: Floats, groups: Indices) -> float:
    """For the hypothesis that within each group, the values have nothing to do with the features.

    With both centred in each group, the score is `U = X'y`, and its variance under permutation is the sum of
    `X'X * y'y / (n - 1)` over the groups. `U' inv(V) U` is about chi-squared (Mantel, 1963).
    """
    _, owner, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    table, sums = np.column_stack([features, values]), np.zeros((sizes.size, features.shape[1] + 1))
    table = table - table[0]
    np.add.at(sums, owner, table)
    table -= (sums / sizes[:, None])[owner]
    table /= np.abs(table).max(axis=0) + 1e-300
    x, y = table[:, :-1], table[:, -1]
    variances = (np.bincount(owner, y**2) / np.maximum(sizes - 1, 1))[owner]
    eigenvalues, vectors = np.linalg.eigh(x.T * variances @ x)
    if not (kept := eigenvalues > max(1e-10 * eigenvalues[-1], 1e-20)).any():
        return 1.0
    return float(special.chdtrc(kept.sum(), np.sum((y @ x @ vectors[:, kept]) ** 2 / eigenvalues[kept])))


def fit_boundary(terms: Floats, events: Mask, kinds: Indices, rate: float) -> Floats:
    """The b of an event with the probability `rate + (1 - rate) * expit(terms @ b)`, from a first guess at the rate.

    Each pass takes a Newton step, with each event weighed by the chance that the boundary caused it. The terms of one
    kind share a prior precision, `sum(1 - precision * variance) / sum(b^2)`, so the boundary grows as sharp as the
    runs allow, and as straight (MacKay, 1992).
    """
    coefficients, precisions = np.zeros(terms.shape[1]), np.full(kinds.max() + 1, 0.1)

    def loss(trial: Floats) -> float:
        odds = terms @ trial
        return float(np.sum(np.logaddexp(0, odds) - caused * odds) + precisions[kinds] @ trial**2 / 2)

    for number in range(PASSES):
        chances = special.expit(terms @ coefficients)
        caused = events * chances / (rate + (1 - rate) * chances + 1e-300)
        curvature = terms.T * (chances * (1 - chances)) @ terms + np.diag(precisions[kinds])
        covariance = linalg.inv(curvature + 1e-12 * np.diag(curvature.diagonal()), check_finite=False)
        step, before = covariance @ ((caused - chances) @ terms - precisions[kinds] * coefficients), loss(coefficients)
        for _ in range(20):
            if loss(coefficients + step) <= before:
                coefficients = coefficients + step
                break
            step /= 2
        if number >= 2:
            determined = np.bincount(kinds, np.clip(1 - precisions[kinds] * covariance.diagonal(), 1e-3, 1))
            precisions = np.clip(determined / (np.bincount(kinds, coefficients**2) + 1e-300), *PRECISIONS)
            precisions[:2] = precisions[:2].min()  # the slopes, and the level that they call for
            rate = float(np.sum(events - caused) / np.sum(1 - caused))
    return coefficients

"""Outputs that some runs lack, such as a delay on a day without shortage. Each mean is over the runs that have it."""

import math

import numpy as np
from scipy import spatial, special

from pyrsm.arrays import Floats, Mask

MOST_DOUBLINGS = 4  # of a sample in which an output is too scarce for a mean
UNLIKELY = 0.01  # the chance of a streak, below which an output is taken to be undefined where it is missing


def column_means(table: Floats) -> Floats:
    """Over the values that are there. NaN for a column that has none."""
    counts = np.isfinite(table).sum(axis=0)
    return np.where(counts > 0, np.nansum(table, axis=0) / np.maximum(counts, 1), np.nan)


def are_scarce(runs: Floats) -> Mask:
    """For each output, whether it has fewer than two values, although more runs finished."""
    is_there = np.isfinite(runs)
    return is_there.sum(axis=0) < min(is_there.any(axis=1).sum(), 2)


def with_stand_ins(runs: Floats) -> Floats:
    """Runs at one decision with no gaps, whose means and their 95% intervals are those of the values that are there.

    A gap gets its column's mean, and the other values are moved out from that, as when a ratio is linearized (Cochran,
    1977, section 6.3). One value shows no spread, so a column needs two; otherwise it is all NaN.
    """
    is_there, total = np.isfinite(runs), len(runs)
    if is_there.all():
        return runs
    counts, means = np.maximum(is_there.sum(axis=0), 2), column_means(runs)
    stretch = np.sqrt(total * (total - 1) / counts / (counts - 1))
    stretch *= special.stdtrit(counts - 1, 0.975) / special.stdtrit(max(total - 1, 1), 0.975)
    filled = np.where(is_there.sum(axis=0) > 1, means + stretch * np.nan_to_num(runs - means), np.nan)
    return np.where(is_there.all(axis=0), runs, filled)


def from_neighbours(points: Floats, outputs: Floats) -> Floats:
    """Each gap takes the nearest value, unless more of the nearest runs lack one than chance would explain."""
    filled = outputs.copy()
    for column in filled.T:
        if 0 < (share := float(np.mean(is_gap := np.isnan(column)))) < 1:
            count = min(1 + math.ceil(math.log(UNLIKELY) / math.log(share)), len(points))
            near = column[spatial.KDTree(points).query(points[is_gap], np.arange(count) + 1)[1]]
            column[is_gap] = near[np.arange(len(near)), np.argmax(np.isfinite(near), axis=1)]
    return filled

"""Whether some runs lie at another level than the rest: those from an earlier study, or the later ones of a drift."""

import numpy as np
from scipy import stats

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.surfaces.classifier import dependence_pvalue
from pyrsm.surfaces.kriging import FIRST_STEPS, Kriging

MOST_RUNS, LEAST_RUNS = 100, 4
PLAIN = 5  # posterior deviations; so many, since a Gaussian process often understates its own errors


def level_effect(points: Floats, streams: Indices, values: Floats, cause: Floats) -> float:
    """What a `cause` of 1 adds to a value at any point, beside a Gaussian process. Zero unless that is plain.

    The cause lies between 0 and 1.
    """
    halves = [np.flatnonzero(np.isfinite(values) & own) for own in (cause < 0.5, cause >= 0.5)]
    if min(map(len, halves)) < LEAST_RUNS:
        return 0.0
    kept = np.concatenate([own[np.unique(np.linspace(0, own.size - 1, MOST_RUNS // 2).astype(int))] for own in halves])
    points, values = points[kept] - points[kept].min(axis=0), values[kept]
    if not (points.any() and np.ptp(values)):
        return 0.0
    points = points[:, points.any(axis=0)] / points.max(axis=0)[points.any(axis=0)]
    effect, deviation = Kriging(
        points, values, streams[kept], None, FIRST_STEPS, warps=False, cause=cause[kept]
    ).effect()
    return effect if abs(effect) > max(PLAIN * deviation, 1e-3 * np.ptp(values)) else 0.0


def offsets_of(is_marked: Mask, points: Floats, streams: Indices, outputs: Floats) -> Floats:
    """For each output, by how much the marked runs plainly lie above the others."""
    return np.array([level_effect(points, streams, own, is_marked.astype(float)) for own in outputs.T])


def trend_pvalue(values: Floats, streams: Indices, groups: list[Indices]) -> float:
    """For the hypothesis that the replicates in each group came in random order. A stream counts once."""
    if not groups:
        return 1.0
    sizes = np.array(list(map(len, groups)))
    runs, owners = np.concatenate(groups), np.repeat(np.arange(len(groups)), sizes)
    once = np.unique(streams[runs], return_index=True)[1]
    # One ranking, by group and then by value, is far quicker than one for each group.
    ranks = stats.rankdata(owners * runs.size + stats.rankdata(values[runs], "dense"))
    ranks = (ranks - (np.cumsum(sizes) - sizes)[owners]) / (sizes[owners] + 1)
    return dependence_pvalue(runs[once, None].astype(float), ranks[once], owners[once])

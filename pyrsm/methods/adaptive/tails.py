"""Runs restated so that a surface fitted to them is that of a cvar."""

from dataclasses import replace

import numpy as np
from scipy import stats

from pyrsm.methods.adaptive.regression import LocalFit, Sample
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.risk import Tail


def tail_sample(sample: Sample, tail: Tail, trend: LocalFit, tuning: Tuning) -> Sample:
    """`trend` is the fit of the plain values. The threshold follows it, and is right at the centre.

    While streams are few, a wider tail stands in, stretched to the distance of the true one from the mean.

    The scores are those of Rockafellar and Uryasev (2000): `t + max(y - t, 0) / (1 - level)`.
    """
    means = trend.means(sample.points)
    residuals, is_close = sample.values - means, sample.distances <= max(1.5, float(np.median(sample.distances)))
    close, streams = residuals[is_close], np.unique(sample.streams[is_close]).size
    wider = replace(tail, level=min(tail.level, max(1 - tuning.streams_in_tail / streams, 0.5)))
    narrow_reach, wide_reach = (own.scores(close, own.threshold(close)).mean() - close.mean() for own in (tail, wider))
    normal, trust = _normal_reach(tail) / _normal_reach(wider), streams * (1 - tail.level)
    seen = narrow_reach / wide_reach if wide_reach else normal
    stretch = (trust * seen + tuning.prior_tail_streams * normal) / (trust + tuning.prior_tail_streams)
    scores = wider.scores(residuals, wider.threshold(close)) - close.mean()
    return replace(sample, values=means + close.mean() + stretch * scores, gradients=None, is_spiky=True)


def _normal_reach(tail: Tail) -> float:
    return float(stats.norm.pdf(stats.norm.ppf(tail.level))) / (1 - tail.level)

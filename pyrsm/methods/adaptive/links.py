"""Surfaces for outputs that a polynomial suits badly: probabilities, and positive outputs that blow up, such as waits.

The polynomial then describes a link of the mean, as in a generalized linear model (McCullagh and Nelder, 1989).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.regression import LocalFit, Sample
from pyrsm.methods.tuning import Tuning
from pyrsm.run.saving import savable
from pyrsm.surfaces.monomials import Monomials

MOST_NEWTON_STEPS = 25


@savable
@dataclass(frozen=True)
class Link:
    """The identity."""

    def inverse(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean, and its first two derivatives."""
        return eta, np.ones_like(eta), np.zeros_like(eta)


@savable
@dataclass(frozen=True)
class Log(Link):
    """`log(mean + offset)`, whose offset lets runs be zero."""

    offset: float

    def inverse(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        value = np.exp(np.minimum(eta, math.log(self.offset) + 20))
        return value - self.offset, value, value


@savable
@dataclass(frozen=True)
class Logit(Link):
    """`log(p / (1 - p))`."""

    def inverse(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        p = special.expit(eta)
        return p, p * (1 - p), p * (1 - p) * (1 - 2 * p)


def link_for(sample: Sample, previous: Link, tuning: Tuning) -> Link:
    """By the values seen. An output that has once needed a logarithm keeps it."""
    values, positive = sample.values, sample.values[sample.values > 0]
    if sample.is_spiky:
        return Logit() if 0 < positive.size < values.size else Link()
    if values.min() < 0 or positive.size < max(values.size / 4, 2):
        return Link()
    if isinstance(previous, Log) or np.quantile(positive, 0.9) > tuning.skewed_from * np.median(positive):
        return Log(float(np.median(positive)))
    return Link()


def working_sample(sample: Sample, link: Log, trend: LocalFit, tuning: Tuning) -> Sample:
    """`trend` fits the values' logarithms, whose mean is too low. One step of Fisher scoring mends that.

    It is `eta + (y + offset) / exp(eta) - 1`, from the trend times Duan's (1983) smearing factor.
    """
    eta = trend.means(sample.points)
    ratios = np.exp(np.minimum(np.log(sample.values + link.offset) - eta, math.log(tuning.dominant)))
    return replace(sample, values=eta + math.log(ratios.mean()) + ratios / ratios.mean() - 1)


def widest_swing(sample: Sample) -> float:
    """The most that the log odds can change over a distance of 1, given how often the runs of one stream agree.

    A stream's own luck is logistic, with deviation pi / sqrt(3). If its runs' outcomes have the correlation r, then
    the variables behind them have about `sin(pi r / 2)` (Sheppard, 1899), which is that luck's share of their variance.
    """
    _, owner, sizes = np.unique(sample.streams, return_inverse=True, return_counts=True)
    within = sample.values - (np.bincount(owner, sample.values) / sizes)[owner]
    share = (within @ within + 0.25) / max(owner.size - sizes.size, 1) / sample.values.var()
    if share >= 1 or not sample.arms.any():
        return math.inf
    return math.pi * math.sqrt((1 / math.cos(math.pi * share / 2) - 1) / 3 / np.mean(sample.arms**2))


def fit_logistic(sample: Sample, trend: LocalFit, tuning: Tuning) -> LocalFit:
    """A quadratic for the log odds: its posterior's mode, by Newton's method, and Laplace's approximation there.

    Far runs count less. The errors are those of the `trend`, which fits the plain values.
    """
    monomials = Monomials((term for term in trend.monomials.terms if len(term) <= 2), trend.monomials.factors)
    terms, weights = monomials.at(sample.points), tuning.logit_weight / (1 + sample.distances**4)
    precision = np.bincount(monomials.degrees)[monomials.degrees] / np.array(tuning.logit_prior)[monomials.degrees]
    coefficients = np.zeros(len(monomials))
    for _ in range(MOST_NEWTON_STEPS):
        p = special.expit(coefficients @ terms)
        lower = np.linalg.cholesky((terms * weights * p * (1 - p)) @ terms.T + np.diag(precision))
        step = linalg.cho_solve((lower, True), terms @ (weights * (sample.values - p)) - precision * coefficients)
        coefficients += step / max(np.abs(step).max() / 2, 1)
        if np.abs(step).max() < 1e-6:
            break
    return replace(trend, monomials=monomials, coefficients=coefficients, root=np.linalg.inv(lower))

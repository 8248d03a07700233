"""Confidence intervals for a mean that hold when the noise is skewed, rare or binary.

- An output that was constant in the final runs, but noisy elsewhere, is allowed a jump of the size seen elsewhere. Its
  `stderr` is a quarter of the interval's width.
- One that never showed noise has no width. But if the function takes random numbers and saw fewer than 60 streams, it
  is allowed a rare event as large as the range of all results.
- An interval stops at zero if the output was never negative in 20 runs or more.

For skewed outputs it errs on the wide side: with lognormal noise and 12 runs, it is about twice as wide as Student's.
With fewer runs and hardly any replicates, the nearest runs stand in to show the skew. An output that is not itself the
objective or a constraint gets its skewness from the final runs alone.
"""

import math

import numpy as np
from scipy import special

from pyrsm.arrays import Floats
from pyrsm.surfaces.means import Mean

TAIL = 0.025  # the chance of a miss on each side
BLOCK = 16  # residuals that share one scale
OUTLYING = 4.0  # scales; normal noise goes further once in 16,000 runs
SAME_SCALE = 2.0  # two scales from a few runs each often differ by this factor


def score_interval(sample: Floats, up: float = 0.0, down: float = 0.0) -> tuple[float, float]:
    """A 95% interval for the mean. `up` and `down` are jumps that the noise is known to make. NaN is left out.

    A sample that lacks its share of large values has too low a mean and too low a variance, so Student's interval
    misses. As in Wilson's (1927) score interval, the variance here is the one that goes with the mean under test.
    Tilting a distribution exponentially, so that its mean moves by d, moves its variance by J d to first order, where
    J is the third central moment over the second. For rare jumps J is their size. Each half-width d thus solves

        n d^2 = t^2 (s^2 + J d),

    where J is the sample's own or the known jump, whichever reaches further on that side, and at least zero. With
    J = 0 this is Student's interval. With s = 0 it allows an unseen jump the probability t^2 / n. For large n it has
    the form of Johnson's (1978) correction for skewness.
    """
    mean = Mean.of(sample)
    if not math.isfinite(mean.stderr):
        return math.nan, math.nan
    values = sample[~np.isnan(sample)]
    own = tilt(values - mean.value) if mean.stderr else 0.0
    quantile = -float(special.stdtrit(mean.freedom, TAIL))
    shifts = [quantile**2 * max(jump, side * own, 0) / (2 * values.size) for side, jump in ((-1, down), (1, up))]
    below, above = (shift + math.hypot(shift, quantile * mean.stderr) for shift in shifts)
    return mean.value - below, mean.value + above


def binomial_interval(events: int, runs: int) -> tuple[float, float]:
    """The exact 95% interval for a probability (Clopper and Pearson, 1934), from the quantiles of beta laws."""
    low = special.betaincinv(events, runs - events + 1, TAIL) if events else 0.0
    high = special.betaincinv(events + 1, runs - events, 1 - TAIL) if events < runs else 1.0
    return float(low), float(high)


def jumps_in(residuals: Floats, sample: Floats, outlying: float = OUTLYING) -> tuple[float, float]:
    """The `up` and `down` of `score_interval`, from the residuals of replicates elsewhere, the nearest first.

    The noise may be larger there, so each block of residuals is judged by its own robust scale, and shrunk to about
    the sample's. A side's jump is its outliers' sum of cubes, over the sum of all squares. Normal noise has none.
    """
    values, residuals = sample[~np.isnan(sample)], residuals[np.isfinite(residuals)]
    if not (values.size and residuals.size):
        return 0.0, 0.0
    own = values - np.median(values)
    here, shrunk, outliers = _scale(own), [own], []
    for block in np.array_split(residuals, max(residuals.size // BLOCK, 1)):
        there = _scale(block) if 2 * block.size >= BLOCK else here
        shrunk.append(block * (min(SAME_SCALE * here / there, 1) if there else 1))
        outliers.append(shrunk[-1][(np.abs(block) > outlying * there) & (np.abs(shrunk[-1]) > outlying * here)])
    every, far = np.concatenate(shrunk), np.concatenate(outliers)
    return tilt(every, far[far > 0]), -tilt(every, far[far < 0])


def _scale(residuals: Floats) -> float:
    """The standard deviation if the noise is normal. Jumps in under a quarter of the runs do not move it."""
    return float(np.quantile(np.abs(residuals), 0.75, method="lower")) / 1.15


def tilt(deviations: Floats, cubed: Floats | None = None) -> float:
    """The sum of cubes over the sum of squares, in units that neither overflow nor underflow."""
    if not (unit := float(np.abs(deviations).max())):
        return 0.0
    cubed = deviations if cubed is None else cubed
    return unit * float(np.sum((cubed / unit) ** 3) / np.sum((deviations / unit) ** 2))

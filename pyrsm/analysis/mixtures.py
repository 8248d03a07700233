"""Factors that are shares of a whole, found by their constant sum.

They are never negative, and their sum is constant to within 2%. If a few runs are further off, a warning names them,
and the factors are fitted as independent ones. A table may have one mixture beside other factors, which at order 2 are
crossed with each share. Paths stay on the simplex. Their distances are from the centroid of the blends, in units of
half the widest share's range.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyrsm.arrays import Floats, Mask
from pyrsm.errors import UsageError, listing

ROUNDING = 0.0201  # of the total: six shares of 0.17 make 1.02
OF_RANGE = 0.1  # the sum of independent factors varies by more than any of them
RIDGE = 1e-12  # of the largest eigenvalue: far above rounding, and far below any real spread
MOST_RUNS = 0.75  # if this share of the blends has one sum, the others are probably slips


@dataclass(frozen=True)
class Mixture:
    """These factors sum to the total in every run."""

    factors: tuple[str, ...]
    total: float

    def basis(self, factors: Sequence[str]) -> Floats:
        """Orthonormal directions among all the factors that keep the sum."""
        return linalg.null_space(np.isin(factors, self.factors)[None].astype(float))

    def rescaled(self, factors: Sequence[str], points: Floats) -> Floats:
        """With the shares' rounding taken out of their sum. A quadratic would take that for a direction to explore."""
        is_share = np.isin(factors, self.factors)
        sums = points[:, is_share].sum(axis=1, keepdims=True)
        if (is_off := ~(np.abs(sums - self.total) <= ROUNDING * self.total)).any():
            raise UsageError(
                f"The shares {listing(self.factors, 20)} must sum to {self.total:g}, not {sums[is_off][0]:g}: "
                "the runs say nothing of other sums."
            )
        return np.where(is_share, points * self.total / sums, points)


def find_mixture(factors: Sequence[str], points: Floats, rows: Sequence[int]) -> Mixture | None:
    """`rows` are the runs' numbers in the user's table."""
    found, doubt = [], ""
    for is_share in _candidates(points):
        shares = points[:, is_share]
        names, sums = tuple(name for name, own in zip(factors, is_share, strict=True) if own), shares.sum(axis=1)
        if len(names) < 2 or shares.min() < 0:
            continue
        blends = np.unique(shares, axis=0).sum(axis=1)
        usual = float(np.median(blends))
        leeway = min(ROUNDING * usual, OF_RANGE * np.sort(np.ptp(shares, axis=0))[-2])
        if not (is_off := np.abs(sums - usual) > leeway).any():
            mixture = Mixture(names, _roundest(usual, float(np.ptp(sums))))
            found.append((round(float(sums.std()) / usual, 12), len(names), mixture))
        elif len(blends) > len(names) + 1 and np.mean(np.abs(blends - usual) <= leeway) >= MOST_RUNS:
            odd = ", ".join(f"{sums[at]:g} in row {rows[at]}" for at in np.flatnonzero(is_off)[:6])
            doubt = f"{listing(names, 20)} sum to {usual:g} in most runs, but to {odd}."
    if not found:
        if doubt:
            warnings.warn(f"{doubt} If they are a mixture, correct that: it is not fitted as one.", stacklevel=3)
        return None
    best = min(found, key=lambda entry: entry[:2])[2]
    if other := next((own for *_, own in found if not set(own.factors) & set(best.factors)), None):
        raise UsageError(
            f"Both {listing(best.factors)} and {listing(other.factors)} have a constant sum, but a fit takes one "
            f"mixture. Leave '{other.factors[-1]}' out of the factors: the others determine it."
        )
    return best


def _candidates(points: Floats) -> Iterator[Mask]:
    """All factors; and for each, those with a coefficient near -1 when it is regressed on the others."""
    size, centred = points.shape[1], points - points.mean(axis=0)
    yield np.ones(size, bool)
    if size <= 2:
        return
    # A row of inv(X'X + ridge I) holds that column's regression on the others, so one factorization gives them all.
    lengths = np.linalg.norm(centred, axis=0)
    _, singular, right = np.linalg.svd(np.linalg.qr(centred / lengths, mode="r"))
    squares = np.pad(singular, (0, size - singular.size)) ** 2
    inverse = right.T / (squares + RIDGE * squares[0]) @ right / lengths
    yield from np.abs(inverse / np.diag(inverse)[:, None] - 1) < 0.4


def _roundest(value: float, leeway: float) -> float:
    """The number with the fewest digits that is this near."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(own for own in rounded if abs(own - value) <= min(leeway, ROUNDING * value / 4) + 1e-12 * value)

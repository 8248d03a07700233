"""By how much one decision beats another, and how sure that is."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.methods.selection.feasibility import LEAST_SHARED
from pyrsm.surfaces.intervals import tilt
from pyrsm.surfaces.means import Mean


@dataclass(frozen=True)
class Difference(Mean):
    """By how much one decision's objective is lower than another's.

    Where the rare runs are the good ones, as with successes or lifetimes, a decision that has missed them looks both
    worse and steadier than it is. So its variance is judged as it would be if it were as good as is asked (a score
    test), and gains `growth` for each unit by which the value is too high.
    """

    growth: float = 0.0

    def exceeds(self, threshold: float, significance: float) -> bool:
        """A one-sided t test."""
        margin = stats.t.isf(significance, self.freedom) * self.stderr if self.stderr > 0 else 0.0
        return bool(self.value - threshold > margin)

    def certainty_above(self, threshold: float = 0.0) -> float:
        """The normal deviate that is as rare as its t statistic."""
        t = (excess := self.value - threshold) / (widened(self.stderr, self.growth, excess) + 1e-100)
        return math.copysign(special.ndtri(special.stdtr(self.freedom, -abs(t))), t) if self.freedom > 0 else 0.0


def widened(stderrs: Floats | float, growths: Floats | float, excesses: Floats | float) -> Floats:
    """The standard errors of differences, if their values were too high by these excesses."""
    return np.hypot(stderrs, np.sqrt(growths * np.maximum(excesses, 0)))


def paired_difference(high: Floats, low: Floats) -> Difference | None:
    """The mean of `high - low` over the first streams, which both have run. None if too few of those finished.

    Its standard error is `std(high - low) / sqrt(n)`, the paired t of Law (2015, section 10.2).
    """
    differences = high[: low.size] - low[: high.size]
    return Difference.of(differences) if np.isfinite(differences).sum() > 1 else None


def welch_difference(high: Floats, low: Floats) -> Difference | None:
    """For independent runs, with unequal variances (Welch, 1947). None if too few of them finished."""
    samples = [sample[np.isfinite(sample)] for sample in (high, low)]
    sizes = np.array([sample.size for sample in samples])
    if sizes.min() < 2:
        return None
    variances = np.array([sample.var(ddof=1) for sample in samples]) / sizes
    total = float(variances.sum())
    freedom = 1 / np.sum((variances / total) ** 2 / (sizes - 1)) if total > 0 else math.inf
    return Difference(float(samples[0].mean() - samples[1].mean()), math.sqrt(total), float(freedom))


class _Row(NamedTuple):
    """By how much one decision is better than each of the others, and on how many streams that rests."""

    values: Floats
    stderrs: Floats
    freedoms: Floats
    runs: Floats
    growths: Floats

    def then(self, at: int, other: "_Row") -> "_Row":
        """By way of the decision `at`, whose row is the `other`. Two errors can be alike only on shared streams."""
        first, fewer = self.stderrs[at], np.minimum(self.runs[at], other.runs)
        with np.errstate(invalid="ignore"):
            shared = 2 * first * other.stderrs * np.sqrt(fewer / np.maximum(self.runs[at], other.runs))
            stderrs = np.nan_to_num(np.sqrt(first**2 + other.stderrs**2 + shared), nan=np.inf, posinf=np.inf)
        freedoms = np.minimum(self.freedoms[at], other.freedoms)
        return _Row(self.values[at] + other.values, stderrs, freedoms, fewer, other.growths)

    def or_sharper(self, other: "_Row", may: Mask) -> "_Row":
        return _Row(*np.where(may & (other.stderrs < self.stderrs), other, self))


class PairedDifferences:
    """Among decisions that have run on common streams, though not all on the same ones.

    Of two decisions, the one with more runs shows how lucky their shared streams were. That luck is taken off as a
    control variate (Law, 2015, section 11.3), so that a pair is never much worse off than with independent runs.
    """

    def __init__(self, unseen_runs: float, allows_for_skew: bool = False) -> None:
        """So many further runs are taken to show a cost's full noise in a difference. Zero gives the plain paired t."""
        self._unseen_runs, self._allows_for_skew = unseen_runs, allows_for_skew
        self._places: dict[Hashable, int] = {}
        self._runs: dict[Hashable, tuple[Indices, Floats]] = {}
        self._jumps: dict[Hashable, float] = {}
        self._anchors: list[Hashable] = []
        self._direct: dict[Hashable, _Row] = {}
        self._best: dict[Hashable, _Row] = {}

    def record(self, decision: Hashable, costs: Floats, streams: Indices | None = None, jump: float = 0) -> None:
        """Its cost in each run so far, by default on the first streams. A failed run is NaN, and not all failed.

        `jump` is how far an event that no run has shown could move the cost.
        """
        self._jumps[decision] = jump
        streams, has = np.arange(costs.size) if streams is None else streams, np.isfinite(costs)
        self._places.setdefault(decision, len(self._places))
        self._runs[decision], self._direct, self._best = (streams[has], costs[has]), {}, {}
        vars(self).pop("_table", None)

    def relay_by(self, anchors: Sequence[Hashable]) -> None:
        """Decisions with many runs, by way of which two others may be compared."""
        self._anchors, self._best = list(anchors), {}

    def between(self, decision: Hashable, other: Hashable, may_relay: bool = True) -> Difference:
        """By how much the decision is better, directly or by way of a third with more runs, whichever is more precise.

        A few streams may be unlucky for the other. A similar decision with many runs has shown how unlucky they are.
        """
        row, at = (self._relayed if may_relay else self._row)(decision), self._places[other]
        return Difference(*(float(own[at]) for own in (row.values, row.stderrs, row.freedoms, row.growths)))

    def _relayed(self, decision: Hashable) -> _Row:
        if decision not in self._best:
            best = row = self._row(decision)
            for anchor in (own for own in self._anchors if own != decision):
                has_more = self._runs[anchor][0].size > row.runs
                if has_more.any():
                    best = best.or_sharper(row.then(self._places[anchor], self._row(anchor)), has_more)
            self._best[decision] = best
        return self._best[decision]

    @cached_property
    def _table(self) -> tuple[Indices, Indices, Floats]:
        """For each run: its decision, its stream counted from zero, and its cost."""
        streams, costs = zip(*self._runs.values(), strict=True)
        owners = np.repeat(np.arange(len(costs)), list(map(len, costs)))
        return owners, np.unique(np.concatenate(streams), return_inverse=True)[1], np.concatenate(costs)

    def _row(self, decision: Hashable) -> _Row:
        if decision not in self._direct:
            self._direct[decision] = self._measured(self._places[decision])
        return self._direct[decision]

    def _measured(self, judge: int) -> _Row:
        """With n shared streams, D their differences, and C the costs of the one that has N runs, the estimate is

        `mean(D) - g * (mean(C over n) - mean(C))`, and its variance `var(D - g C) * (1 / n - 1 / N) + var(D) / N`.
        """
        (owners, streams, costs), size = self._table, len(self._places)
        counts, means, deviations = _by_group(owners, costs, size)
        variances = np.bincount(owners, deviations**2, size) / np.maximum(counts - 1, 1)
        # The variance that a run gains for each unit by which its mean falls, if its rare values are the low ones.
        # A third of the tilt is enough, since variances are pooled too.
        lean = max(-tilt(deviations[owners == judge]) / 3, 0) if self._allows_for_skew else 0.0
        on_stream = np.full(streams.max(initial=0) + 1, np.nan)
        on_stream[streams[owners == judge]] = costs[owners == judge]
        is_shared = np.isfinite(on_stream[streams])
        owners, theirs, ours = owners[is_shared], costs[is_shared], on_stream[streams[is_shared]]
        shared, paired, differences = _by_group(owners, theirs - ours, size)
        leads = np.where(counts > counts[judge], np.arange(size), judge)
        _, level, controls = _by_group(owners, np.where(leads[owners] == judge, ours, theirs), size)
        runs, most = np.maximum(shared, 2), np.maximum(counts[leads], 2)
        plain, slopes, fitted = np.bincount(owners, differences**2, size), np.zeros(size), np.zeros(size)
        if self._unseen_runs:
            signs = np.where(leads == judge, -1, 1)
            products, squares = (np.bincount(owners, controls * own, size) for own in (differences, controls))
            weights = LEAST_SHARED * np.minimum(plain / (runs - 1), variances[leads]) + 1e-300
            slopes = signs * _own_noise(signs * products, squares, weights, np.arange(size) != judge)
            fitted = squares / (squares + weights) * (1 - runs / most)  # the freedom that each slope has used up
        left = np.bincount(owners, (differences - slopes[owners] * controls) ** 2, size)
        pooled, freedoms = left / (runs - 1) * (1 + 2 * fitted / (runs - 1)), np.maximum(shared - 1, 0)
        if self._unseen_runs:
            pooled, freedoms = _moderated(pooled, freedoms)
        explained = np.maximum(plain - left, 0) / (runs - 1) * runs / most
        explained += slopes**2 * variances[leads] * (1 - runs / most)
        # A few common streams may all miss the event that tells two decisions apart.
        unseen = self._unseen_runs * np.maximum(variances, variances[judge]) / runs
        is_silent = (plain == 0) & (np.bincount(owners, controls**2, size) == 0) & bool(self._unseen_runs)
        # If no decision has shown any noise, the next run is taken to show the event.
        unseen = np.where(is_silent, variances.max() or max(self._jumps.values()) ** 2 / runs, unseen)
        stderrs = np.where(shared > 1, np.sqrt((pooled + unseen) / runs + explained / most), np.inf)
        values = np.where(shared > 1, paired - slopes * (level - means[leads]), means - means[judge])
        row = _Row(values, stderrs, freedoms, shared, lean * np.abs(slopes) / runs)
        if not (self._unseen_runs and np.any(is_apart := shared < np.minimum(counts, counts[judge]))):
            return row
        # Runs on other streams, such as prior ones, count by Welch's interval.
        fewer = np.minimum(counts, counts[judge])
        apart = np.sqrt(variances / counts + variances[judge] / counts[judge] + unseen / runs * (variances == 0))
        welch = _Row(means - means[judge], apart, fewer - 1, fewer, lean / counts)
        return row.or_sharper(welch, is_apart & (fewer > 1))


def _by_group(owners: Indices, values: Floats, size: int) -> tuple[Floats, Floats, Floats]:
    """Each group's count and mean, and each value's deviation from that, which is exactly zero for equal values."""
    counts, base = np.bincount(owners, minlength=size).astype(float), np.zeros(size)
    base[owners] = values
    shifts = np.bincount(owners, values - base[owners], size) / np.maximum(counts, 1)
    return counts, base + shifts, values - base[owners] - shifts[owners]


def _own_noise(products: Floats, squares: np.ndarray, weights: Floats, is_other: Mask) -> Floats:
    """For each pair, the share of the control's noise that the other decision lacks: a regression's slope.

    It is shrunk by these `weights` toward that of all pairs, and that toward zero, where common streams cancel all.
    """
    usual = np.clip(products[is_other].sum() / (squares[is_other].sum() + weights.max()), 0, 1)
    return np.clip((products + weights * usual) / (squares + weights), 0, 1)


def _moderated(variances: Floats, freedoms: Floats) -> tuple[Floats, Floats]:
    """Variances, shrunk toward their typical one as far as they are alike, and their new freedom (Smyth, 2004)."""
    if (is_seen := (variances > 0) & (freedoms > 0)).sum() < 3:
        return variances, freedoms
    half = freedoms[is_seen] / 2
    logarithms = np.log(variances[is_seen]) - special.digamma(half) + np.log(half)
    by_chance, seen = special.zeta(2, half).mean(), logarithms.var(ddof=1)
    # The true spread is taken a standard error higher than it seems, so that a few decisions pool little.
    spread = max(seen - by_chance, 0) + max(seen, by_chance) * math.sqrt(2 / (half.size - 1))
    prior = 2 / spread + 1 / (1 + spread)  # close to the freedom whose log variances have that spread
    typical = math.exp(logarithms.mean() + special.digamma(prior / 2) - math.log(prior / 2))
    return (prior * typical + freedoms * variances) / (prior + freedoms), freedoms + prior * (freedoms > 0)

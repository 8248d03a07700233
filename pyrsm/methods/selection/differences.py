"""By how much one decision beats another, and how sure that is."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special, stats

from pyrsm.arrays import Floats
from pyrsm.surfaces.means import Mean


class Difference(Mean):
    """By how much one decision's objective is lower than another's."""

    def exceeds(self, threshold: float, significance: float) -> bool:
        """A one-sided t test."""
        margin = stats.t.isf(significance, self.freedom) * self.stderr if self.stderr > 0 else 0.0
        return bool(self.value - threshold > margin)

    @property
    def certainty(self) -> float:
        """The normal deviate that is as rare as its t statistic."""
        t = self.value / (self.stderr + 1e-100)
        return math.copysign(special.ndtri(special.stdtr(self.freedom, -abs(t))), t) if self.freedom > 0 else 0.0

    def then(self, other: "Difference") -> "Difference":
        """The sum of two paired differences. Their errors can be alike only on the streams that they share."""
        fewer, more = sorted((self.freedom, other.freedom))
        shared = 2 * self.stderr * other.stderr * math.sqrt((fewer + 1) / (more + 1))
        return Difference(self.value + other.value, math.sqrt(self.stderr**2 + other.stderr**2 + shared), fewer)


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


class PairedDifferences:
    """Among decisions that have run the same streams in the same order, though not equally many."""

    def __init__(self, unseen_runs: float) -> None:
        """So many further runs are taken to show a cost's full noise in a difference."""
        self._unseen_runs = unseen_runs
        self._costs: dict[Hashable, Floats] = {}
        self._variances: dict[Hashable, float] = {}
        self._direct: dict[tuple[Hashable, Hashable], Difference] = {}
        self._anchors: list[Hashable] = []

    def record(self, decision: Hashable, costs: Floats) -> None:
        """Its cost in each run so far. A failed run is NaN, and at least one has not failed."""
        self._costs[decision], self._variances[decision] = costs, _variance(costs[np.isfinite(costs)])
        self._direct = {pair: found for pair, found in self._direct.items() if decision not in pair}

    def relay_by(self, anchors: Sequence[Hashable]) -> None:
        """Decisions with many runs, by way of which two others may be compared."""
        self._anchors = list(anchors)

    def between(self, decision: Hashable, other: Hashable) -> Difference:
        """By how much the decision is better, directly or by way of a third with more runs, whichever is more precise.

        A few streams may be unlucky for the other. A similar decision with many runs has shown how unlucky they are.
        """
        return min(self._ways(decision, other), key=lambda way: way.stderr)

    def _ways(self, decision: Hashable, other: Hashable) -> Iterable[Difference]:
        yield self._on_common_streams(decision, other)
        common = min(self._costs[decision].size, self._costs[other].size)
        for anchor in self._anchors:
            if self._costs[anchor].size > common and anchor not in (decision, other):
                first, second = self._on_common_streams(decision, anchor), self._on_common_streams(anchor, other)
                if min(first.freedom, second.freedom) > 0:
                    yield first.then(second)

    def _on_common_streams(self, decision: Hashable, other: Hashable) -> Difference:
        if (decision, other) not in self._direct:
            found = self._direct[decision, other] = self._measured(decision, other)
            self._direct[other, decision] = replace(found, value=-found.value)
        return self._direct[decision, other]

    def _measured(self, decision: Hashable, other: Hashable) -> Difference:
        own, theirs = self._costs[decision], self._costs[other]
        if (seen := paired_difference(theirs, own)) is None:
            return Difference(float(np.nanmean(theirs) - np.nanmean(own)), math.inf, 0)
        # A few common streams may all miss the event that tells two decisions apart.
        runs = seen.freedom + 1
        unseen = self._unseen_runs * max(self._variances[decision], self._variances[other]) / runs
        if self._unseen_runs and not seen.stderr and np.all(own[: theirs.size] == own[0]):
            unseen = max(self._variances.values())
        return replace(seen, stderr=math.sqrt(seen.stderr**2 + unseen / runs))


def _variance(values: Floats) -> float:
    """Exactly zero for equal values."""
    return float(np.var(values - values[0], ddof=1)) if values.size > 1 else 0.0

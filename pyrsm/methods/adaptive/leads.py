"""Differences between decisions that have run the same streams in the same order, though not equally many."""

import math
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from pyrsm.arrays import Floats

MOST_ANCHORS = 8
UNSEEN = 0.25  # runs, that are taken to show the full noise of a cost in a difference


class Lead(NamedTuple):
    mean: float
    stderr: float
    runs: int

    @property
    def certainty(self) -> float:
        """The normal deviate that is as rare as its t statistic."""
        if self.runs < 2:
            return 0.0
        t = self.mean / (self.stderr + 1e-100)
        return math.copysign(special.ndtri(special.stdtr(self.runs - 1, -abs(t))), t)

    def then(self, other: "Lead") -> "Lead":
        """The sum of two leads. Their errors can be alike only on the streams that they share."""
        fewer, more = sorted((self.runs, other.runs))
        shared = 2 * self.stderr * other.stderr * math.sqrt(fewer / more)
        return Lead(self.mean + other.mean, math.sqrt(self.stderr**2 + other.stderr**2 + shared), fewer)


class Leads:
    def __init__(self) -> None:
        self._costs: dict[Hashable, Floats] = {}
        self._variances: dict[Hashable, float] = {}
        self._direct: dict[tuple[Hashable, Hashable], Lead] = {}
        self._anchors: list[Hashable] = []

    def record(self, decision: Hashable, costs: Floats) -> None:
        """Its cost in each run so far. A failed run is NaN, and at least one has not failed."""
        self._costs[decision], self._variances[decision] = costs, _variance(costs[np.isfinite(costs)])
        self._direct = {pair: lead for pair, lead in self._direct.items() if decision not in pair}
        self._anchors = sorted(self._costs, key=lambda own: -self._costs[own].size)[:MOST_ANCHORS]

    def lead(self, decision: Hashable, other: Hashable) -> Lead:
        """By how much the decision is better, directly or by way of a third with more runs, whichever is more precise.

        A few streams may be unlucky for the other. A similar decision with many runs has shown how unlucky they are.
        """
        return min(self._ways(decision, other), key=lambda way: way.stderr)

    def _ways(self, decision: Hashable, other: Hashable) -> Iterable[Lead]:
        yield self._on_common_streams(decision, other)
        common = min(self._costs[decision].size, self._costs[other].size)
        for anchor in self._anchors:
            if self._costs[anchor].size > common and anchor not in (decision, other):
                first, second = self._on_common_streams(decision, anchor), self._on_common_streams(anchor, other)
                if min(first.runs, second.runs) > 1:
                    yield first.then(second)

    def _on_common_streams(self, decision: Hashable, other: Hashable) -> Lead:
        if (decision, other) not in self._direct:
            lead = self._direct[decision, other] = self._measured(decision, other)
            self._direct[other, decision] = lead._replace(mean=-lead.mean)
        return self._direct[decision, other]

    def _measured(self, decision: Hashable, other: Hashable) -> Lead:
        own, theirs = self._costs[decision], self._costs[other]
        common = min(own.size, theirs.size)
        differences = theirs[:common] - own[:common]
        differences = differences[np.isfinite(differences)]
        if (runs := differences.size) < 2:
            return Lead(float(np.nanmean(theirs) - np.nanmean(own)), math.inf, runs)
        # A few common streams may all miss the event that tells two decisions apart.
        seen, unseen = _variance(differences), UNSEEN * max(self._variances[decision], self._variances[other]) / runs
        if not seen and np.all(own[:common] == own[0]):
            unseen = max(self._variances.values())
        return Lead(float(differences.mean()), math.sqrt((seen + unseen) / runs), runs)


def _variance(values: Floats) -> float:
    """Exactly zero for equal values."""
    return float(np.var(values - values[0], ddof=1)) if values.size > 1 else 0.0

"""How much better than a selection's leader any of its rivals may be."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.adaptive.standing import Standing
from pyrsm.methods.selection.differences import Difference, widened

# The posterior chance that a bound leaves open. It is below 5%, because the runs were steered toward a small bound.
RISK = 0.015
# A list stops at the first round whose gap is small enough. This keeps 95% if all rivals are just beyond the tolerance.
GAP_RISK = 0.007


@dataclass(frozen=True, eq=False)
class Rivals:
    """`leads` has by how much the leader is better than each of the `others`."""

    leader: Standing
    others: list[Standing]
    leads: list[Difference]

    @cached_property
    def _table(self) -> Floats:
        """The leads' values, standard errors, freedom and growth, and each rival's chance of being feasible."""
        leads = np.reshape([(own.value, own.stderr, own.freedom, own.growth) for own in self.leads], (-1, 4)).T
        misses = np.array([math.hypot(*own.evidence.misses) for own in self.others])
        return np.vstack([leads, np.minimum(2 * special.ndtr(-misses), 1)])

    def chances(self, margin: float) -> Floats:
        """For each rival, the posterior chance that it is feasible, and better by more than this margin."""
        values, stderrs, freedoms, growths, feasible = self._table
        stderrs = widened(stderrs, growths, values + margin)
        with np.errstate(over="ignore"):
            better = special.stdtr(np.maximum(freedoms, 1), -(values + margin) / (stderrs + 1e-100))
        return feasible * np.where(stderrs > 0, better, values + margin < 0)

    def gap(self) -> float:
        """The least margin for which those chances sum to `GAP_RISK` at most. It is infinite if there is none."""
        values, stderrs, *_ = self._table
        if self.chances(0).sum() <= GAP_RISK:
            return 0.0
        if not (high := 1e3 * float(np.max((np.abs(values) + stderrs)[np.isfinite(stderrs)], initial=0))):
            return math.inf
        if self.chances(high).sum() > GAP_RISK:
            return math.inf
        return optimize.brentq(
            lambda margin: self.chances(margin).sum() - GAP_RISK, 0, high, xtol=1e-13 * high, rtol=1e-9
        )

    @property
    def are_ruled_out(self) -> Mask:
        """Each gets an equal share of the risk (Bonferroni). One that ties with the leader is not ruled out."""
        values, stderrs, *_, feasible = self._table
        return np.where((values == 0) & (stderrs == 0), feasible, self.chances(0)) < RISK / max(values.size, 1)

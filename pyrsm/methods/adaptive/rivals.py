"""How much better than a selection's leader any of its rivals may be."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.adaptive.standing import Standing
from pyrsm.methods.selection.differences import Difference

# The posterior chance that a bound leaves open. It is below 5%, because the runs were steered toward a small bound.
RISK = 0.015


@dataclass(frozen=True, eq=False)
class Rivals:
    """`leads` has by how much the leader is better than each of the `others`."""

    leader: Standing
    others: list[Standing]
    leads: list[Difference]

    @cached_property
    def _table(self) -> Floats:
        """The leads' values, standard errors and freedom, and each rival's chance of meeting the constraints."""
        leads = np.reshape([(own.value, own.stderr, own.freedom) for own in self.leads], (-1, 3)).T
        misses = np.array([math.hypot(*own.evidence.misses) for own in self.others])
        return np.vstack([leads, np.minimum(2 * special.ndtr(-misses), 1)])

    def chances(self, margin: float) -> Floats:
        """For each rival, the posterior chance that it is feasible, and better by more than this margin."""
        values, stderrs, freedoms, feasible = self._table
        with np.errstate(over="ignore"):
            better = special.stdtr(np.maximum(freedoms, 1), -(values + margin) / (stderrs + 1e-100))
        return feasible * np.where(stderrs > 0, better, values + margin < 0)

    def gap(self) -> float:
        """The least margin for which those chances sum to `RISK` at most. It is infinite if there is none."""
        values, stderrs, *_ = self._table
        if self.chances(0).sum() <= RISK:
            return 0.0
        if not (high := 1e3 * float(np.max((np.abs(values) + stderrs)[np.isfinite(stderrs)], initial=0))):
            return math.inf
        if self.chances(high).sum() > RISK:
            return math.inf
        return optimize.brentq(lambda margin: self.chances(margin).sum() - RISK, 0, high, xtol=1e-13 * high, rtol=1e-9)

    @property
    def are_ruled_out(self) -> Mask:
        """Each gets an equal share of the risk (Bonferroni). One that ties with the leader is not ruled out."""
        values, stderrs, _, feasible = self._table
        return np.where((values == 0) & (stderrs == 0), feasible, self.chances(0)) < RISK / max(values.size, 1)

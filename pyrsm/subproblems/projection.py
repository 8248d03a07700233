"""Move planned runs to where the linear rows allow their inputs, also where those rows hold other variables."""

from dataclasses import replace

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.problem.problem import Problem
from pyrsm.solvers.choice import Solvers
from pyrsm.solvers.programs import Effort
from pyrsm.subproblems.linear import LinearRows

QUICK = Effort(gap=0.02, relative_gap=0.2, most_nodes=20)
MOST_TRIED = 3  # known settings of the integers, for one run
NEAR_ENOUGH = 0.4  # of a move: a design needs no exact points, and exact sums are hard to find
MOST_ROUNDED = 20  # integers, one at a time
MOST_WIDENINGS = 4  # of a move that is too short to change any sum


class Projection:
    """An LP for each run, with the algebra's integers at a setting that is known to work. New settings take a MILP.

    An input that is a sum of integers is searched as one number. Its runs go to nearby sums that they can give.
    """

    def __init__(self, problem: Problem, scale: Floats) -> None:
        self._problem, self._rows = problem, LinearRows(problem, Solvers(clock=problem.solvers.clock))
        self._weights = np.zeros(problem.start.size)
        self._weights[problem.inputs] = 1 / scale
        matrix = abs(problem.constraints.linear_part[0])
        names = np.array(problem.constraints.names)[problem.constraints.linear]
        ties = np.flatnonzero(np.isin(names, problem.names[problem.shown.stop :]))  # rows that define an input
        self._has_sums = bool(np.any(problem.integer & ~problem.is_input & (matrix[ties].sum(axis=0) > 0)))
        self._lucky: list[Floats] = []  # a setting that allowed the last run, which is tried first
        self._switches, self._known = problem.integer & ~problem.is_input, list[Floats]()

    def project(self, centre: Floats, points: Floats, searches: int = 0) -> Floats:
        """Only their inputs change. At most so many `searches` among the integers are made."""
        inputs, self._searches = self._problem.inputs, searches
        distinct, owner = np.unique(points, axis=0, return_inverse=True)
        # The farthest goes first, since it is the likeliest to need other integers. The other searches stay spread out.
        distances = np.abs(distinct - centre) @ self._weights
        for at in np.argsort(distances < distances.max(), kind="stable"):
            point = distinct[at]
            if np.any(point[inputs] != centre[inputs]):
                point[inputs] = (self._attainable if self._has_sums else self._allowed)(centre, point)[inputs]
        return distinct[owner.ravel()]

    def _attainable(self, centre: Floats, target: Floats) -> Floats:
        """The nearest sums, or if those are the centre's, the next ones in the target's direction."""
        problem, inputs = self._problem, self._problem.inputs
        variant = self._rows.variant(0 * target, centre, problem.lower == problem.upper)
        for _ in range(MOST_WIDENINGS):
            if (found := self._rounded(target)) is None or self._distance(found, centre) < 1e-7:
                effort = replace(QUICK, gap=NEAR_ENOUGH * self._distance(target, centre))
                found = self._rows.nearest(target, self._weights, variant, effort)
            if found is None or self._distance(found, centre) > 1e-7:
                break
            further = np.clip(centre + 3 * (target - centre), problem.lower, problem.upper)
            if np.array_equal(further[inputs], target[inputs]):
                break
            target = further
        return centre if found is None else np.where(problem.integer, np.round(found), found)

    def _rounded(self, target: Floats) -> Floats | None:
        """The relaxation leaves few integers fractional. Rounding those in turn takes LPs, which spare most MILPs."""
        problem = self._problem
        held, is_whole = np.zeros(target.size, bool), self._switches

        def relaxed(x: Floats) -> Floats | None:
            variant = replace(self._rows.variant(0 * x, x, held), integer=np.zeros(x.size, bool))
            return self._rows.nearest(target, self._weights, variant, QUICK)

        found = relaxed(target)
        for _ in range(MOST_ROUNDED):
            if found is None:
                return None
            misses = (found - (x := np.round(found))) * is_whole
            if np.abs(misses).max() < 1e-7:
                return found if np.abs(found - x)[problem.integer].max() < 1e-6 else None
            held |= is_whole & (np.abs(misses) < 1e-7)
            held[at := np.argmax(np.abs(misses) * ~held)] = True
            if (found := relaxed(x)) is None:
                x[at] += np.sign(misses[at])
                found = relaxed(x)
        return None

    def _allowed(self, centre: Floats, target: Floats) -> Floats:
        """The target if it is allowed; or else the nearest point, or its mirror image if that has more room."""
        known = sorted(self._known, key=lambda own: self._distance(own, target))[:MOST_TRIED]
        found = []
        for setting in [*self._lucky, centre, *known]:
            found.append(self._nearest(target, setting, self._switches))
            if self._distance(found[-1], target) < 1e-7:
                self._lucky = [] if setting is centre else [setting]
                return target
        if self._searches > 0 and self._switches.any():
            self._searches -= 1
            self._known.append(self._nearest(target, centre, ~np.ones(target.size, bool)))
            found.append(self._known[-1])
        best = min(found, key=lambda own: self._distance(own, target))
        if self._distance(best, centre) < self._distance(target, centre) / 2:
            mirrored = self._nearest(2 * centre - target, centre, self._switches)
            best = max(best, mirrored, key=lambda own: self._distance(own, centre))
        return best

    def _nearest(self, target: Floats, setting: Floats, held: Mask) -> Floats:
        """The integer inputs are first left free, which saves a MILP wherever they come out whole."""
        variant, integer = self._rows.variant(0 * target, setting, held), self._problem.integer
        found = self._rows.nearest(target, self._weights, replace(variant, integer=integer & held), QUICK)
        if found is not None and np.abs(found - np.round(found))[integer].max(initial=0) > 1e-9:
            effort = replace(QUICK, start=setting)
            found = self._rows.nearest(target, self._weights, replace(variant, integer=integer), effort)
        return setting if found is None else np.where(integer, np.round(found), found)

    def _distance(self, one: Floats, other: Floats) -> float:
        return float(self._weights @ np.abs(one - other))

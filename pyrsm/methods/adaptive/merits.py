"""One number for each run of a global search: the objective with the algebra at its best, plus any violation."""

import numpy as np

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.methods.selection.feasibility import unmet
from pyrsm.methods.tuning import Tuning
from pyrsm.run.protocol import EarlierRuns, Incumbent
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.trust_region import TrustRegion
from pyrsm.surfaces.regression import Surface


class Merits:
    """Each run's outputs stand in for the means. That is too rough for an answer, but enough to tell basins apart."""

    def __init__(self, region: Region, tuning: Tuning) -> None:
        self._problem, self._subproblem, self.tuning = region.problem, TrustRegion(region), tuning
        self.points, self._objectives = np.zeros((0, region.problem.start.size)), np.zeros(0)
        self._excesses = np.zeros((0, len(self._subproblem.penalty)))
        self.streams: Indices = np.zeros(0, np.intp)
        self._is_outside: Mask = np.zeros(0, bool)
        self._weights: Floats | None = None

    def add(self, points: Floats, streams: Indices, outputs: Floats, is_outside: Mask | None = None) -> None:
        """A run outside the bounds or the constraints has a value too, but is no decision."""
        is_outside = np.zeros(len(points), bool) if is_outside is None else is_outside
        self.streams, self._is_outside = np.append(self.streams, streams), np.append(self._is_outside, is_outside)
        problem, subproblem, flat = self._problem, self._subproblem, np.zeros(self._problem.inputs.size)
        for point, own, is_as_given in zip(points, outputs, is_outside, strict=True):
            x, means = None, subproblem.all_means(own)
            if np.isfinite(own).all():
                surfaces = [Surface(level, flat) for level in own]
                x = point if is_as_given else subproblem.settle(point, surfaces, 1, problem.is_input)
            self.points = np.vstack([self.points, point if x is None else x])
            self._objectives = np.append(self._objectives, np.nan if x is None else problem.value(x, means))
            self._excesses = np.vstack([self._excesses, subproblem.penalty.excess(self.points[-1], means)])

    def add_foreign(self, runs: EarlierRuns) -> None:
        """Outside the region, algebraic variables have no best values, and such a run then has no merit."""
        is_outside = self._outside(runs.points)
        points, streams, (outputs, _) = runs.where(kept := ~is_outside | (self._problem.algebraic.size == 0))
        self.add(points, streams, outputs[:, self._problem.modelled_outputs], is_outside[kept])

    def add_some(self, runs: EarlierRuns, rng: np.random.Generator) -> None:
        """No more of these foreign runs than a Gaussian process can fit quickly."""
        self.add_foreign(runs.where(np.sort(rng.permutation(runs.streams.size)[: self.tuning.most_global_runs])))

    @property
    def is_sound(self) -> Mask:
        """False where the run failed, or the algebra allows no such inputs."""
        return self.has_value & ~self._is_outside

    @property
    def has_value(self) -> Mask:
        return np.isfinite(self._objectives + self._excesses.sum(axis=1))

    def values(self) -> Floats | None:
        """A run that is not sound counts as the worst. None while too few are."""
        if (is_sound := self.has_value).sum() < 3 or not self.is_sound.any():
            return None
        objectives, excesses = self._objectives[is_sound], self._excesses[is_sound]
        if self._weights is None:  # from the opening alone, since later runs seek out the extremes
            sizes = np.mean(np.abs(excesses - np.median(excesses, axis=0)), axis=0)
            self._weights = 1 / np.where(sizes > 0, sizes, np.abs(excesses).max(axis=0) + 1e-300)
            self._worth = float(np.median(np.abs(objectives - np.median(objectives)))) or 1.0
        violations = np.log1p(np.maximum(excesses, 0) @ self._weights)
        sound = objectives + self.tuning.violation_weight * self._worth * violations
        values = np.full(is_sound.size, sound.max())
        values[is_sound] = sound
        return values

    def _outside(self, points: Floats) -> Mask:
        """Which of these runs from elsewhere today's bounds, integers or constraints among the inputs rule out."""
        problem = self._problem
        is_inside = self._subproblem.region.holds(problem.start, points)
        is_inside &= np.all((points == np.clip(points, problem.lower, problem.upper))[:, problem.inputs], axis=1)
        is_inside &= ~np.any(points[:, problem.integer] % 1, axis=1)
        if not problem.algebraic.size:
            is_inside &= np.array([self._subproblem.holds(x) for x in points], bool)
        return ~is_inside

    def incumbent(self, run: int) -> Incumbent:
        return Incumbent(self.points[run], self._objectives[run], unmet=unmet(self._problem, self._excesses[run] > 0))

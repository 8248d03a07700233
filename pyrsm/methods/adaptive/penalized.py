"""The penalized objective: one number for each run, with the algebra at its best and any violation added."""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.selection.feasibility import unmet
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.run.history import Runs
from pyrsm.run.protocol import Incumbent
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.trust_region import TrustRegion
from pyrsm.surfaces.missing import from_neighbours
from pyrsm.surfaces.regression import Surface

TYPICAL_RUNS = 20  # the first so many give the typical changes, since later runs seek out the extremes


class Scores(NamedTuple):
    """One row for each run. The objective is NaN where the run failed, or the algebra allows no such inputs."""

    decisions: Floats
    objectives: Floats
    excesses: Floats  # of each side of a stochastic constraint
    is_decision: Mask  # False too for a run outside the bounds or the constraints, which may still have a value

    def penalized(self, tuning: Tuning) -> Floats:
        """`objective + weight * log(1 + violation)`, each in its typical changes."""
        if not (has_value := np.isfinite(self.objectives + self.excesses.sum(axis=1))).any():
            return np.full(has_value.size, np.nan)
        objectives, excesses = self.objectives[has_value][:TYPICAL_RUNS], self.excesses[has_value][:TYPICAL_RUNS]
        sizes = np.mean(np.abs(excesses - np.median(excesses, axis=0)), axis=0)
        sizes = np.where(sizes > 0, sizes, np.abs(self.excesses[has_value]).max(axis=0) + 1e-300)
        worth = float(np.median(np.abs(objectives - np.median(objectives)))) or 1.0
        violations = np.log1p(np.sum(np.maximum(self.excesses, 0) / sizes, axis=1))
        return np.where(has_value, self.objectives + tuning.violation_weight * worth * violations, np.nan)

    def incumbent(self, problem: Problem, run: int) -> Incumbent:
        return Incumbent(self.decisions[run], float(self.objectives[run]), unmet=unmet(problem, self.excesses[run] > 0))


class Scorer:
    """Each run's outputs stand in for the means. That is too rough for an answer, but enough to tell basins apart."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._subproblem = problem, TrustRegion(Region(problem, problem.magnitude[problem.inputs]))
        self._known: dict[tuple[int, bytes], tuple[Floats, float, Floats, bool]] = {}  # since each may take a solve

    def scores(self, runs: Runs) -> Scores:
        """An output that a run lacks is taken from its neighbours."""
        problem, outputs, finished = self._problem, runs.outputs.copy(), runs.has_finished
        outputs[finished] = from_neighbours(
            (runs.points / problem.magnitude[runs.variables])[finished], outputs[finished]
        )
        keys = [(number, own.tobytes()) for number, own in zip(runs.numbers.tolist(), outputs, strict=True)]
        if new := [at for at, key in enumerate(keys) if key not in self._known]:
            points = runs[np.array(new)].decisions(problem.start)
            for at, x, is_inside in zip(new, points, self._are_inside(points), strict=True):
                self._known[keys[at]] = self._score(x, outputs[at], is_inside)
        return Scores(*map(np.array, zip(*map(self._known.__getitem__, keys), strict=True)))

    def _score(self, point: Floats, outputs: Floats, is_inside: bool) -> tuple[Floats, float, Floats, bool]:
        problem, subproblem, x = self._problem, self._subproblem, None
        is_known = np.isfinite(levels := outputs[problem.modelled_outputs]).all()
        if is_known and not problem.algebraic.size:
            x, is_inside = point, is_inside and subproblem.holds(point)
        elif is_known and is_inside:
            surfaces = [Surface(level, np.zeros(problem.inputs.size)) for level in levels]
            x = subproblem.settle(point, surfaces, 1, problem.is_input)
        if x is None:
            return point, np.nan, np.full(len(subproblem.penalty), np.nan), False
        value, excess = problem.value(x, means := subproblem.all_means(levels)), subproblem.penalty.excess(x, means)
        return x, value, excess, is_inside and bool(np.isfinite(value + excess.sum()))

    def _are_inside(self, points: Floats) -> Mask:
        """Runs from elsewhere may break today's bounds, integers or constraints among the inputs."""
        problem = self._problem
        is_whole = ~np.any(points[:, problem.integer] % 1, axis=1)
        is_inside = self._subproblem.region.holds(problem.start, points) & is_whole
        return is_inside & np.all((points == np.clip(points, problem.lower, problem.upper))[:, problem.inputs], axis=1)


def most_neighbours(coded: Floats, is_marked: Mask, points: Floats, neighbours: int) -> Mask:
    """For each point, whether more than half of its nearest runs are marked."""
    if is_marked.all() or not is_marked.any():
        return np.full(len(points), is_marked.any())
    nearest = spatial.KDTree(coded).query(points, np.arange(min(neighbours, len(coded))) + 1)[1]
    return is_marked[nearest].mean(axis=1) > 1 / 2

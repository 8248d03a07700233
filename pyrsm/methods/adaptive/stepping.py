"""Choose the next centre: descend on the fitted polynomial, and try any step that is not small."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.methods.adaptive.edge import Edge
from pyrsm.methods.adaptive.local_model import LocalModel
from pyrsm.methods.adaptive.surrogate import Surrogate
from pyrsm.report import advice
from pyrsm.run.protocol import Asking, Session
from pyrsm.subproblems.trust_region import Step
from pyrsm.surfaces.regression import Surface

Running = Callable[[Floats, Indices], Asking[Floats]]  # makes runs, and gives their modelled outputs
MOST_SUBPROBLEMS = 12  # in one step
SETTLED_DISTANCE = 0.1  # within which a second-order expansion is as good as the polynomial
LATTICE_RADIUS = 2.5  # in spreads: enough for two integer inputs to move by one


class Proposal(NamedTuple):
    """A point that the surrogate proposes, with its predicted gain over the centre."""

    x: Floats
    means: Floats
    gain: float
    variance: float  # the gain's variance
    distance: float


@dataclass(frozen=True, eq=False)
class Move:
    """The outcome of one step."""

    x: Floats
    value: float
    gain: float
    weights: Floats  # the objective's slope in each modelled output
    distance: float
    is_sound: bool = True  # False if a trial showed the surfaces to be wrong


def credence_in_runs(miss: Floats, variance: Floats, noise: Floats) -> Floats:
    """The share of a prediction's miss to believe: `variance / (variance + noise)`, as for a normal posterior.

    A miss too large for both shows that the prediction's variance was understated, and raises it.
    """
    variance = np.maximum(variance, miss**2 / 2 - noise)
    return variance / (variance + noise)


class Stepper:
    """One step on a fitted model, within `reach`, which a trial then updates. It stays within the `edge`."""

    def __init__(self, model: LocalModel, surrogate: Surrogate, reach: float, edge: Edge | None, run: Running) -> None:
        self.subproblem, self._region, self._problem = model.subproblem, model.region, model.problem
        self._sampling, self._runs, self._surrogate = model.sampling, surrogate.runs, surrogate
        self.tuning, self.reach, self.edge, self._run = surrogate.tuning, reach, edge, run

    def step(self, centre: Floats, session: Session, runs: int, must_try: bool, is_thorough: bool) -> Asking[Move]:
        """Its trial spends at most so many `runs`: on one stream, or on two if it `is_thorough`."""
        tuning = self.tuning
        shares, streams, short = (tuning.part_ways, 2, tuning.short_step) if is_thorough else ((0.5,), 1, math.inf)
        surrogate, subproblem, inputs = self._surrogate, self.subproblem, self._problem.inputs
        surfaces = self._surfaces(surrogate.centre)
        radius = math.sqrt(inputs.size) * self.reach * (0.8 if subproblem.is_large else 0.5)
        if (self._problem.integer & ~self._problem.switches).any():
            radius = max(radius, LATTICE_RADIUS)
            self.reach = max(self.reach, float(self._sampling.distances(np.diag(self._problem.integer[inputs])).max()))
        first = subproblem.exact_step(centre, surfaces, radius, update=True)
        weights = subproblem.weights(centre, surfaces)
        self._centre, self._value = centre, subproblem.predict(centre, surfaces, centre)
        self._weights = weights if weights.any() else np.ones(weights.size)
        self._errors = surrogate.errors(self._weights)
        end = self._descend(session, first, radius)
        # A short step, whose gain a trial could not see, is taken on the surfaces' word.
        noise = math.sqrt(self._errors.difference_at(end.distance))
        is_small = end.distance < short and end.gain < tuning.decisive * noise
        if end.distance == 0 or (is_small and not must_try):
            return self._move(end.x, end.gain)
        if runs < 2:  # a whole batch has just covered the region, so a step within it needs no trial
            is_covered = session.batch > 1 and end.distance <= 1 and not must_try
            return self._move(end.x, end.gain) if is_covered else self._move(centre, 0)
        tries = [end, *self._part_ways(end, np.array(shares))][: runs - 1]
        return (yield from self._trial(session, tries, streams, runs // (len(tries) + 1)))

    def _descend(self, session: Session, step: Step, radius: float) -> Proposal:
        """Trust-region steps on the polynomial itself, each from its expansion to second order."""
        inputs, subproblem, surrogate = self._problem.inputs, self.subproblem, self._surrogate
        best, surfaces = self._proposal(self._centre), self._surfaces(surrogate.centre)
        for number in range(2 if subproblem.is_large else MOST_SUBPROBLEMS):
            step = subproblem.exact_step(best.x, surfaces, radius) if number else step
            if self.edge is not None:
                step = self.edge.slide(subproblem, best.x, surfaces, radius, step)
            if not step.is_complete:
                session.warn(advice.INTEGERS_CUT_SHORT)
            if not step.solved:
                session.warn(advice.SOLVER_FAILED)
            if step.reduction <= self.tuning.negligible_gain * best.gain:
                break
            found = self._proposal(step.x)
            # If the expansion foresaw the gain, it is as good as the polynomial, and another would add little.
            miss = abs(found.gain - best.gain - step.reduction)
            is_foreseen = miss < self.tuning.negligible_gain * step.reduction and found.distance < SETTLED_DISTANCE
            if self.edge is not None and not self.edge.allows(step.x):
                radius = float(np.linalg.norm(subproblem.region.offsets(best.x, step.x))) / 3
            elif found.gain > best.gain and found.distance <= 1.05 * self.reach:
                best, surfaces = found, self._surfaces(step.x[inputs])
                if found.distance > 0.8 * self.reach or is_foreseen or subproblem.is_large:
                    break
            else:
                radius = float(np.linalg.norm(subproblem.region.offsets(best.x, step.x))) / 3
        return best

    def _part_ways(self, end: Proposal, shares: Floats) -> list[Proposal]:
        problem, centre, subproblem, surrogate = self._problem, self._centre, self.subproblem, self._surrogate
        is_direct = problem.constraints.linear.all() and not problem.algebraic.size
        if is_direct or subproblem.is_large:
            straight = np.clip(centre + shares[:, None] * (end.x - centre), problem.lower, problem.upper)
            points = [x for x in self._region.allowed(centre, straight) if is_direct or subproblem.holds(x)]
        else:
            radii = shares * np.linalg.norm(subproblem.region.offsets(centre, end.x))
            points = [subproblem.exact_step(centre, self._surfaces(surrogate.centre), r).x for r in radii]
        return [self._proposal(x) for x in points if not any(np.array_equal(x, own) for own in (centre, end.x))]

    def _trial(self, session: Session, tries: list[Proposal], streams: int, affordable: int) -> Asking[Move]:
        """Run the centre and the candidates on common streams, and weigh what is seen against what was predicted.

        The gain is the prediction, plus a share of the miss.
        """
        everyone = [self._proposal(self._centre), *tries]
        misses = yield from self._misses(session, everyone, min(streams, affordable))
        # A run that was lost by chance says nothing against a step.
        most = min(self.tuning.trial_streams, affordable)
        while len(misses) < most and np.isnan(misses).all() and self._runs.loses_runs_by_chance:
            misses = np.vstack([misses, (yield from self._misses(session, everyone, 1))])
        counts = np.isfinite(misses).sum(axis=0)
        miss = np.nansum(misses, axis=0) / np.maximum(counts, 1)
        predicted, variance, distance = np.array([(each.gain, each.variance, each.distance) for each in tries]).T
        noise = self._errors.difference_at(distance) / np.maximum(counts, 1)

        credence = credence_in_runs(miss, variance, noise)
        gains = np.where(counts > 0, predicted + credence * miss, -np.inf)
        best, is_sound = int(np.argmax(gains)), bool(gains[0] >= self.tuning.sound_ratio * predicted[0])
        if not counts[0] and self.edge is None and self._runs.loses_runs_by_chance:
            is_sound = True
        if gains[best] <= 0:
            self.reach = max(distance.min(), self.tuning.least_reach if counts.any() else 0.01)
            return self._move(self._centre, 0, is_sound)
        reach = max(self.tuning.reach_growth * distance[best], self.reach * (best == 0))
        self.reach = float(np.clip(reach, self.tuning.least_reach, self.tuning.most_reach))
        return self._move(tries[best].x, float(gains[best]), is_sound)

    def _misses(self, session: Session, everyone: list[Proposal], streams: int) -> Asking[Floats]:
        """By how much each gains more over the first than was predicted, as streams by proposals."""
        points = np.tile([each.x for each in everyone], (streams, 1))
        outputs = yield from self._run(points, session.fresh_streams(streams).repeat(len(everyone)))
        misses = outputs.reshape(streams, len(everyone), -1) - [each.means for each in everyone]
        has_failed = np.isfinite(misses).sum(axis=2, keepdims=True) == 0
        surprises = misses[:, :1] - misses
        # An output that the centre lacks too, or that goes missing by chance, says nothing against the prediction.
        is_excused = (np.isnan(misses[:, :1]) | self._runs.goes_missing_by_chance) & ~(has_failed | has_failed[:, :1])
        return np.where(is_excused & np.isnan(surprises), 0, surprises)[:, 1:] @ self._weights

    def _proposal(self, x: Floats) -> Proposal:
        (means,), (variances,) = self._surrogate.predict(x[None, self._problem.inputs])
        distance = float(self._sampling.distances((x - self._centre)[self._problem.inputs]))
        variance = self._weights**2 @ variances + self._errors.misfit_at(distance)
        gain = 0.0 if x is self._centre else self._value - self.subproblem.value(x, means)
        return Proposal(x, means, gain, float(variance), distance)

    def _surfaces(self, point: Floats) -> list[Surface]:
        problem = self._problem
        is_lattice = bool(np.all((problem.integer & ~problem.switches) | (problem.lower == problem.upper)))
        return self._surrogate.surfaces(point, faithful=is_lattice and problem.solvers.name is None)

    def _move(self, x: Floats, gain: float, is_sound: bool = True) -> Move:
        distance = float(self._sampling.distances((x - self._centre)[self._problem.inputs]))
        return Move(x, self._value - gain, gain, self._weights, distance, is_sound)

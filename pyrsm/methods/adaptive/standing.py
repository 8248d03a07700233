"""What a candidate's own runs say of it, and how it moves to keep its margins.

A descent shares each stream among many points, so it knows the surfaces' shapes far better than their levels. Runs at
one decision, each on its own stream, correct the levels. The decision then moves a little, and its earlier runs are
carried along the surfaces to where it now stands.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.methods.adaptive.experiments import Observations
from pyrsm.methods.adaptive.local_model import LocalModel
from pyrsm.methods.adaptive.surrogate import Surrogate
from pyrsm.methods.selection.feasibility import Evidence, control_variates, unmet, unseen_jumps
from pyrsm.problem.curvature import Curvature, curvatures
from pyrsm.run.protocol import Incumbent
from pyrsm.run.saving import savable
from pyrsm.subproblems.algebraic import best_algebraic, needs_means
from pyrsm.subproblems.closure import Closure
from pyrsm.surfaces.means import Mean
from pyrsm.surfaces.missing import are_scarce, column_means
from pyrsm.surfaces.regression import Surface

MARGIN_KEPT = 0.95  # the share of its margin that a constraint must have, since a margin depends on the move
MARGIN_PASSES, BISECTIONS = 8, 6
LEAST_FOR_BIAS = 3  # runs
SHORTEST_MOVE = 0.003  # in the sampling region's distances


@savable
@dataclass(eq=False)
class Candidate:
    """A decision in a selection.

    Attributes:
        held: The variables that stay as they are when it moves.
        origin: Which of the selection's local models knows its surroundings.
        runs: The numbers of its runs. Unless it is in a list, they follow the selection's streams.
        challenged: How many runs it had when its neighbours last joined.
        is_at_rest: False while it still gains by moving.
        is_fallback: Whether it joined only in case no other meets the constraints.
    """

    x: Floats
    held: Mask
    origin: int = 0
    runs: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    challenged: int = 0
    is_at_rest: bool = True
    is_fallback: bool = False


class Shape(NamedTuple):
    """A local model, with its runs and its fit to them, if it has one."""

    model: LocalModel
    runs: Observations
    surrogate: Surrogate | None


class Standing:
    """A candidate at the decision x, judged by its runs. At least one of those has finished.

    An `anchor` is another candidate with more runs on the same streams. It serves as a control variate.
    """

    def __init__(
        self,
        candidate: Candidate,
        x: Floats,
        runs: tuple[Floats, Floats],
        shape: Shape,
        confidence: float,
        anchor: "Standing | None" = None,
    ) -> None:
        """`runs` has the model's inputs at each of the candidate's runs, and the outputs."""
        self.candidate, self.x, self.shape, self._confidence, self._anchor = candidate, x, shape, confidence, anchor
        self._runs, (self._points, outputs) = runs, runs
        model, observations, surrogate = shape
        problem, widened = model.problem, model.subproblem.all_means
        self.problem, self.tuning, self.finished = problem, model.tuning, np.isfinite(outputs).any(axis=1)
        # A polynomial says nothing far outside the sampling region. There, the shape around its centre stands in.
        self._shift = 0 * x[problem.inputs]
        if surrogate is not None:
            offset = x[problem.inputs] - surrogate.centre
            self._shift = offset * (model.sampling.distances(offset) > model.tuning.reach_growth)
        self._changes = self.changes_to(self._points)
        self.outputs = outputs - self._changes
        # What is known from elsewhere stands in for an output that too few have. Its margin then comes from `jumps`.
        is_scarce = are_scarce(outputs)
        elsewhere = np.nan_to_num(widened(column_means(observations.outputs)))
        self.outputs[np.ix_(self.finished, is_scarce)] = elsewhere[is_scarce]
        is_noisy, own = observations.has_shown_noise, outputs[self.finished][:, problem.modelled_outputs]
        # No move takes a mean out of the range of its output, such as a probability below zero.
        seen = np.vstack([own, observations.outputs])
        means = column_means(self.outputs)[problem.modelled_outputs]
        lowest = np.where(is_noisy & (np.fmin.reduce(seen) == 0), 0, -np.inf)
        highest = np.where(np.all((seen == 0) | (seen == 1) | np.isnan(seen), axis=0), 1, np.inf)
        self.outputs += widened(np.clip(means, lowest, highest) - means)
        self._jumps = jumps = widened(unseen_jumps(own, observations.outputs, is_noisy))
        luck = explained = 0 * jumps
        if anchor is not None and not problem.tails:
            luck, explained = control_variates(problem.scores(self.outputs), problem.scores(anchor.outputs))
        finished = self.outputs[self.finished] - luck
        self.evidence = Evidence(problem, model.penalty, x, finished, jumps, self.is_fixed, self._carried(finished))
        self.evidence.borrow(explained, len(anchor or self))
        expected = self.evidence.means + self._changes
        is_shaped = problem.is_constrained & ~np.isin(np.arange(expected.shape[1]), list(problem.tails))
        self.evidence.shape(outputs / np.where(is_shaped & np.all(expected > 0, axis=0), expected, np.nan))
        if surrogate is not None:
            self.evidence.temper(widened(surrogate.variances * is_noisy))
        self.value = problem.value(x, self.evidence.means)

    def __len__(self) -> int:
        return self.finished.size

    def _carried(self, outputs: Floats) -> Floats | float:
        """Sides by outputs: an error in a mean also moves the inputs that equations tie to it, and all they affect."""
        problem, (model, _, surrogate) = self.problem, self.shape
        if problem.stochastic is None or surrogate is None or not model.penalty.is_equation.any():
            return 0.0
        slopes = model.slopes_at(surrogate, self.x[problem.inputs] - self._shift)
        return problem.stochastic.by_side(Closure(problem, self.x, problem.means_of(outputs), slopes).carried()[1:])

    def at(self, x: Floats) -> Self:
        return type(self)(self.candidate, x, self._runs, self.shape, self._confidence, self._anchor)

    @property
    def is_fixed(self) -> bool:
        return bool(np.all(self.candidate.held | (self.problem.lower == self.problem.upper)))

    @cached_property
    def costs(self) -> Floats:
        """The objective in each run. One that is curved in the means would otherwise look worse on fewer runs."""
        bend = curvatures(self.problem, self.x, self.outputs)[0] if self.problem.is_curved[0] else Curvature()
        return self.problem.per_run(self.x, self.outputs) - bend.bias * (self.finished.sum() >= LEAST_FOR_BIAS)

    @property
    def jump(self) -> float:
        """How far an event that none of its runs has shown could move the objective."""
        if not self._jumps.any():
            return 0.0
        return float(
            np.abs(np.nan_to_num(self.problem.slopes(self.x, self.evidence.means)[0], posinf=0, neginf=0)) @ self._jumps
        )

    @property
    def slack(self) -> float:
        """In its tightest constraint, in standard errors."""
        return float(np.min(-self.evidence.excess / (self.evidence.stderr + 1e-100), initial=math.inf))

    def changes_to(self, points: Floats) -> Floats:
        """By how much the surfaces put each mean higher at these inputs than at x."""
        here, changes = self.x[self.problem.inputs], np.zeros((len(points), len(self.problem.reads)))
        if self.shape.surrogate is not None and (is_other := np.any(points != here, axis=1)).any():
            is_new = is_other & np.append(True, np.any(points[1:] != points[:-1], axis=1))
            stretch = self._stretch(moves := np.vstack([here, points[is_new]]) - here)
            means, _ = self.shape.surrogate.predict(here - self._shift + moves / stretch)
            found = stretch * (means - means[0])
            changes[np.ix_(is_other, self.problem.modelled_outputs)] = found[np.cumsum(is_new)[is_other]]
        return changes

    def _stretch(self, moves: Floats) -> Floats:
        """A polynomial runs wild beyond its runs. So a longer move counts as so many times one that ends there."""
        return np.maximum(self.shape.model.sampling.distances(moves) / self.tuning.farthest_run, 1)[:, None]

    def surfaces(self, x: Floats) -> list[Surface]:
        """Around a point near this one, with the levels that its runs have shown."""
        surrogate, problem = self.shape.surrogate, self.problem
        assert surrogate is not None
        (predicted,), _ = surrogate.predict(self.x[None, problem.inputs] - self._shift)
        corrections = self.evidence.means[problem.modelled_outputs] - predicted
        return surrogate.surfaces(x[problem.inputs] - self._shift, corrections)

    def margins(self, runs: int | None = None) -> Floats:
        """For so many runs. Those made elsewhere count for less, since the surfaces may misjudge the way from there."""
        problem, surrogate, slopes = self.problem, self.shape.surrogate, self.evidence.slopes
        if surrogate is None or not self._changes.any():
            return self.evidence.margins(self._confidence, runs)
        # A challenger must not lead on a promise.
        total = len(self) if self.candidate.held[problem.inputs].any() else max(runs or 0, len(self))
        starts = np.flatnonzero(np.append(True, np.any(self._points[1:] != self._points[:-1], axis=1)))
        shares, moves = np.diff(starts, append=len(self)) / total, self.x[problem.inputs] - self._points[starts]
        # A wrong slope errs both ways, so that only the mean move counts. Other faults need not cancel.
        stretch = self._stretch(moves := np.vstack([moves, shares @ moves]))
        _, variances = surrogate.predict(surrogate.centre + moves / stretch)
        variances = stretch**2 * variances @ slopes[:, problem.modelled_outputs].T ** 2
        others = self.tuning.misjudged * shares @ np.sqrt(variances[:-1] + (self._changes[starts] @ slopes.T) ** 2)
        return self.evidence.margins(self._confidence, runs, np.sqrt(variances[-1] + others**2))

    def excess(self, runs: int | None = None) -> Floats:
        """Of each side of a constraint, with the margin that so many runs call for. Positive where it is not met.

        An equation is met unless its own runs plainly contradict it.
        """
        margins, penalty = MARGIN_KEPT * self.margins(runs), self.shape.model.penalty
        if penalty.is_equation.any():
            margins = np.where(penalty.is_equation, penalty.aims - 2 * self.margins(), margins)
        return self.evidence.excess + margins

    def incumbent(self) -> Incumbent:
        model, _, surrogate = self.shape
        model.reset_penalty()
        model.penalty.margins = self.margins()
        return Incumbent(
            self.x,
            self.value,
            unmet=unmet(self.problem, self.excess() > 0),
            stderr=Mean.of(self.costs).stderr,
            has_verdict=True,
            local=model.linearization(surrogate, self.x, self.evidence.means)._replace(runs=self.evidence.runs),
        )

    def adjusted(self, runs: int) -> Self:
        """Moved to where the constraints have the margins that so many runs call for."""
        model, evidence, tuning = self.shape.model, self.evidence, self.tuning
        if self.is_fixed or not (model.penalty or (self.shape.surrogate is None and needs_means(self.problem))):
            return self
        if evidence.runs < runs:  # while more runs are to come, a miss that may be noise is made up only in part
            aimed = self.margins(runs) + self._headroom() * evidence.spread / math.sqrt(runs)
            miss = evidence.excess + aimed
            is_plain = np.abs(miss) * math.sqrt(evidence.runs) > tuning.decisive * evidence.spread
            aimed -= np.where(is_plain, 0, 1 - math.sqrt(evidence.runs / runs)) * miss
            return self.at(self._nearest_that_keeps(aimed, self.candidate.held, is_early=4 * evidence.runs < runs))
        # A move that no run follows might end where they fail.
        may_fail = model.locality.has_seen_failures and self.shape.runs.failed_points.size > 0
        held, tried = self.candidate.held | (self.problem.is_input & may_fail), [self]
        for _ in range(MARGIN_PASSES):
            aimed = tried[-1].margins(runs)
            tried.append(last := self.at(tried[-1]._nearest_that_keeps(aimed, held, is_early=False)))
            if not np.any(last.excess(runs) > 0) and np.all(aimed <= 1.1 * last.margins(runs)):
                return last
        return min(reversed(tried), key=lambda own: model.penalty.weights @ np.maximum(own.excess(runs), 0))

    def _headroom(self) -> Floats | float:
        """In standard errors. If a limit's slope is in doubt, a move after the last runs could not be relied on."""
        if (surrogate := self.shape.surrogate) is None:
            return 0.0
        basis, slopes = self.shape.model.subproblem.region.basis, self.evidence.slopes[:, self.problem.modelled_outputs]
        gradients = slopes @ [surface.gradient for surface in self.surfaces(self.x)] @ basis
        lengths = np.linalg.norm(gradients, axis=1) + 1e-300
        uphill = gradients / lengths[:, None] @ basis.T * surrogate.unit
        _, variances = surrogate.predict(surrogate.centre + 0.1 * uphill)
        relative_error = np.sqrt(np.sum(variances * slopes**2, axis=1)) / (0.1 * lengths)
        return np.minimum(self.tuning.decisive * relative_error, self.tuning.most_headroom)

    def _nearest_that_keeps(self, margins: Floats, held: Mask, is_early: bool) -> Floats:
        """The shortest move that meets the constraints with these margins, and gives up any slack that it can."""
        model, problem, x, tuning = self.shape.model, self.problem, self.x, self.tuning
        if self.shape.surrogate is None:
            return best_algebraic(problem, x, self.evidence.means, margins)
        subproblem, penalty, surfaces = model.subproblem, model.penalty, self.surfaces(x)
        model.reset_penalty()
        penalty.margins = margins

        def tried(radius: float, kept: Mask = held | problem.switches) -> tuple[Floats, int]:
            """Also how many constraints are tight there, or -1 if any is violated."""
            if (found := subproblem.settle(x, surfaces, radius * math.sqrt(problem.inputs.size), kept)) is None:
                return x, -1
            means = subproblem.means_at(x, surfaces, found)
            return found, -1 if penalty.violation(found, means).any() else int(penalty.is_tight(found, means).sum())

        short = tuning.short_step if is_early else SHORTEST_MOVE
        long = tuning.longest_move if penalty.violation(x, self.evidence.means).any() else tuning.least_reach
        is_held = (held | problem.switches)[problem.inputs].all()
        best, wanted = tried(short if is_held else long)
        # A level may be off by more than the whole region spans. A sure slope is then followed out of it.
        if wanted < 0 and not is_held and np.all(self._headroom() < tuning.most_headroom):
            best, wanted = tried(long := tuning.widest * long)
        # The algebra's integers change only where they leave no room for a margin, since that takes a MILP.
        if wanted < 0 and (problem.switches & ~held).any() and (switched := tried(long, held))[1] >= 0:
            return switched[0]
        if is_held or wanted < 0 or (wanted == 0 and is_early):  # the last has slack to give up, however far it goes
            return best
        if (nearest := tried(short))[1] >= min(wanted, 1):
            return nearest[0]
        for _ in range(BISECTIONS):
            found, tight = tried(radius := math.sqrt(short * long))
            best, short, long = (found, short, radius) if tight >= min(wanted, 1) else (best, radius, long)
        return best

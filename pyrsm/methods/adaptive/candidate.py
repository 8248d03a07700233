"""A decision at the end of a descent, with runs of its own.

A descent shares each stream among many points, so it knows the surfaces' shapes far better than their levels. Runs at
one decision, each on its own stream, correct the levels. The decision then moves a little, to keep its margins.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.adaptive.descent import Descent
from pyrsm.methods.selection.feasibility import PRIOR_RUNS, Evidence, control_variates, unmet, unseen_jumps
from pyrsm.run.protocol import Incumbent
from pyrsm.surfaces.means import Mean
from pyrsm.surfaces.regression import Surface


class Candidate:
    """A decision in the final selection, which moves a little to keep its margins."""

    def __init__(self, descent: Descent, x: Floats, held: Mask) -> None:
        """The `held` variables stay as they are."""
        self.x, self.held, self._descent, self._problem = x, held | descent.problem.switches, descent, descent.problem
        self._subproblem, self.tuning = descent.subproblem, descent.tuning
        self._outputs = np.zeros((0, len(self._problem.reads)))
        self._anchor: Candidate | None = None
        self._last_worked, self._is_noisy = x, descent.observations.has_shown_noise
        self._rounds: list[tuple[Floats, int]] = []
        # A polynomial says nothing far outside the region. There, the shape around its centre stands in.
        offset = x - descent.centre
        self._shift = offset * (descent.sampling.distances(offset[self._problem.inputs]) > self.tuning.far_candidate)
        self.is_at_rest = True
        # The algebra's integers change only where they leave no room for a margin, since that takes a MILP.
        can_switch = self._problem.switches.any() and not held[self._problem.inputs].all()
        self._held_in_switch = held if can_switch else None

    def __len__(self) -> int:
        return len(self._outputs)

    @property
    def finished(self) -> Mask:
        return np.isfinite(self._outputs[:, 0])

    def add(self, outputs: Floats) -> None:
        """Runs at x, on the next streams."""
        self._outputs = np.vstack([self._outputs, outputs])
        self._rounds.append((self.x, len(outputs)))
        if np.isnan(outputs).all() and self.finished.any():  # back to where the simulator last worked, for good
            self.x = self._last_worked
            self._hold_inputs()
        self._last_worked = self.x
        if self.finished.any():
            self._move_to(self.x)

    def _hold_inputs(self) -> None:
        self.held, self._held_in_switch = self._problem.is_input | self._problem.switches, None

    def lean_on(self, anchors: Sequence[Self]) -> None:
        """A similar decision with more runs has shown how lucky this one's streams were."""

        def worth(anchor: Candidate) -> float:
            distance = self._descent.sampling.distances((anchor.x - self.x)[self._problem.inputs])
            return (len(anchor) - len(self)) / (1 + float(distance) ** 2)

        self._anchor = max((own for own in anchors if len(own) > len(self)), key=worth, default=None)
        self._move_to(self.x)

    def outlook(self, runs: int) -> Floats:
        """Its excess as it is likely to stand after so many runs, with a little to spare while that is in doubt."""
        slopes, doubt = self.evidence.slopes, np.sqrt(self.evidence.slopes**2 @ self._variances)
        spare = self.tuning.outlook_spare * doubt * math.sqrt(max(1 - len(self) / max(runs, 1), 0))
        return self.excess(runs) + slopes @ (self.means - self.evidence.means) + spare * self._is_fixed

    @property
    def _is_fixed(self) -> bool:
        return self._held_in_switch is None and bool(np.all(self.held | (self._problem.lower == self._problem.upper)))

    def means_of(self, points: Floats) -> Floats:
        """At points near this one: the surrogate's, with the levels that its runs have shown."""
        means = np.tile(self.means, (len(points), 1))
        predicted, _ = self._descent.surrogate.predict(
            (np.vstack([self.x, points]) - self._shift)[:, self._problem.inputs]
        )
        means[:, self._problem.modelled_outputs] += predicted[1:] - predicted[0]
        return means

    def surfaces(self, x: Floats) -> list[Surface]:
        """Around a point near this one, with the levels that its runs have shown."""
        corrections = (self.means - self._means_at(self.x))[self._problem.modelled_outputs]
        return self._descent.surrogate.surfaces((x - self._shift)[self._problem.inputs], corrections)

    def settled(self, point: Floats, held: Mask) -> tuple[Floats, Floats] | None:
        """By its surfaces, the best decision that shares the `held` variables with another point, and its means."""
        surfaces = self.surfaces(point)
        x = self._subproblem.settle(
            point, surfaces, 2 * math.sqrt(self._problem.inputs.size), held | self._problem.switches
        )
        return None if x is None else (x, self._subproblem.means_at(point, surfaces, x))

    def _means_at(self, x: Floats) -> Floats:
        return self._descent.means_at(x - self._shift)

    def runs(self) -> Floats:
        """Every run so far, carried to x along the surfaces."""
        outputs = self._descent.observations.wild.tamed(self._outputs)
        return outputs + np.repeat(self._changes(), [size for _, size in self._rounds], axis=0)

    def _changes(self) -> Floats:
        """For each round, by how much the means have changed since, as the surrogate has it."""
        points = np.array([self.x, *(x for x, _ in self._rounds)])
        means = np.zeros((len(points), self._outputs.shape[1]))
        if np.any(points != self.x):
            means[:, self._problem.modelled_outputs], _ = self._descent.surrogate.predict(
                (points - self._shift)[:, self._problem.inputs]
            )
        return np.where(np.all(points[1:] == self.x, axis=1)[:, None], 0, means[0] - means[1:])

    @property
    def value(self) -> float:
        return self._problem.value(self.x, self.evidence.means)

    def excess(self, runs: int | None = None) -> Floats:
        """Of each side, with the margin that this many runs call for. Positive where it is not met."""
        return self.evidence.excess + self.tuning.margin_kept * self._margins(runs)

    def incumbent(self) -> Incumbent:
        stderr = Mean.of(self._problem.per_run(self.x, self.runs())).stderr
        return Incumbent(
            self.x,
            self.value,
            unmet=unmet(self._problem, self.excess() > 0),
            stderr=stderr,
            has_verdict=True,
            local=self._descent.linearization(self.x, self.evidence.means),
        )

    def adjust(self, runs: int) -> None:
        """Move to where the constraints have the margins that this many runs call for."""
        penalty = self._subproblem.penalty
        if not penalty or self._is_fixed:
            return
        # While more runs are to come, a miss that may be noise is made up only in part.
        if (evidence := self.evidence).runs < runs:
            aimed = self._margins(runs) + self._headroom() * evidence.spread / math.sqrt(runs)
            miss = evidence.excess + aimed
            is_plain = np.abs(miss) * math.sqrt(evidence.runs) > self.tuning.plain_miss * evidence.spread
            self._descent.aim(aimed - np.where(is_plain, 0, 1 - math.sqrt(evidence.runs / runs)) * miss)
            least, before = self.tuning.early_move if 4 * evidence.runs < runs else self.tuning.shortest_move, self.x
            self._move_to(self._nearest_that_serves(least))
            self.is_at_rest = self.value >= self._problem.value(before, evidence.means)
            return
        if self._descent.has_seen_failures:  # a move that no run follows might end where they fail
            self._hold_inputs()
        tried = [(self._shortfall(runs), self.x)]
        for _ in range(self.tuning.margin_passes):
            self._descent.aim(aimed := self._margins(runs))
            self._move_to(self._nearest_that_serves(self.tuning.shortest_move))
            tried.append((self._shortfall(runs), self.x))
            if not tried[-1][0] and np.all(aimed <= 1.1 * self._margins(runs)):
                return
        self._move_to(min(reversed(tried), key=lambda pair: pair[0])[1])

    def _headroom(self) -> Floats:
        """In standard errors. If a limit's slope is in doubt, a move after the last runs could not be relied on."""
        problem, surrogate, basis = self._problem, self._descent.surrogate, self._subproblem.region.basis
        slopes = self.evidence.slopes[:, problem.modelled_outputs]
        gradients = slopes @ [surface.gradient for surface in self.surfaces(self.x)] @ basis
        lengths = np.linalg.norm(gradients, axis=1) + 1e-300
        _, variances = surrogate.predict(
            surrogate.centre + 0.1 * gradients / lengths[:, None] @ basis.T * surrogate.unit
        )
        return np.minimum(
            3 * np.sqrt(np.sum(variances * slopes**2, axis=1)) / (0.1 * lengths), self.tuning.most_headroom
        )

    def _move_to(self, x: Floats) -> None:
        self.x = x
        self.evidence = self._evidence()
        self.means, self._variances = self.evidence.means, 0 * self.evidence.means
        if self._is_fixed and not self._shift.any():
            self._blend()

    def _blend(self) -> None:
        """A few runs say less than the surrogate does. The two are weighed by their variances, for planning only."""
        surrogate, widened, anchor = self._descent.surrogate, self._subproblem.all_means, self._anchor
        predicted, prior = (widened(own[0]) for own in surrogate.predict(self.x[None, self._problem.inputs]))
        prior += widened([surrogate.errors(own).misfit for own in np.eye(len(surrogate.fits))])
        if anchor is None or anchor._shift.any():
            prior += widened(surrogate.level_variances)
        else:
            predicted = anchor.means_of(self.x[None])[0]
            prior += anchor._variances + (self.tuning.misjudged * (predicted - anchor.means)) ** 2
        runs = self._problem.scores(self.runs()[self.finished])
        spread = (len(runs) * runs.var(axis=0) + PRIOR_RUNS * widened(surrogate.variances * self._is_noisy)) / (
            len(runs) + PRIOR_RUNS - 1
        )
        noise = np.maximum(spread - self._explained, 0) / len(runs) + self._explained / len(anchor or self)
        credence = np.divide(prior, prior + noise, out=np.ones(prior.size), where=prior + noise > 0)
        self.means, self._variances = predicted + credence * (self.evidence.means - predicted), credence * noise

    def _shortfall(self, runs: int) -> float:
        return float(self._subproblem.penalty.weights @ np.maximum(self.excess(runs), 0))

    def _nearest_that_serves(self, least: float) -> Floats:
        """The shortest move of at least this room that meets the constraints, and gives up any slack that it can."""
        problem, subproblem, x, tuning = self._problem, self._subproblem, self.x, self.tuning
        surfaces, penalty = self.surfaces(x), subproblem.penalty

        def tried(radius: float, held: Mask = self.held) -> tuple[Floats, int]:
            """Also how many constraints are tight there, or -1 if any is violated."""
            found = subproblem.settle(x, surfaces, radius * math.sqrt(problem.inputs.size), held)
            if found is None:
                return x, -1
            means = subproblem.means_at(x, surfaces, found)
            return found, -1 if penalty.violation(found, means).any() else int(penalty.is_tight(found, means).sum())

        is_violated = penalty.violation(x, self.evidence.means).any()
        short, long = least, tuning.longest_move if is_violated else tuning.longest_into_slack
        is_held = self.held[problem.inputs].all()
        best, wanted = tried(short if is_held else long)
        if wanted < 0 and self._held_in_switch is not None:
            if (switched := tried(long, self._held_in_switch))[1] >= 0:
                return switched[0]
            self._held_in_switch = None
        is_open = wanted == 0 and least == tuning.early_move  # there is slack to give up, however far it goes
        if is_held or wanted < 0 or is_open:
            return best
        if (nearest := tried(short))[1] >= min(wanted, 1):
            return nearest[0]
        for _ in range(tuning.bisections):
            found, tight = tried(radius := math.sqrt(short * long))
            best, short, long = (found, short, radius) if tight >= min(wanted, 1) else (best, radius, long)
        return best

    def _evidence(self) -> Evidence:
        finished, penalty = self.finished, self._subproblem.penalty
        surrogate, widened = self._descent.surrogate, self._subproblem.all_means
        own, is_noisy = (self._outputs[finished][:, self._problem.modelled_outputs], self._is_noisy)
        jumps = widened(unseen_jumps(own, self._descent.observations.outputs, is_noisy))
        luck = self._explained = np.zeros(jumps.size)
        if self._anchor is not None and len(self._anchor) > len(self) and not self._problem.tails:
            luck, self._explained = control_variates(self.runs(), self._anchor.runs())
        evidence = Evidence(self._problem, penalty, self.x, self.runs()[finished] - luck, jumps, self._is_fixed)
        evidence.borrow(self._explained, len(self._anchor or self))
        evidence.temper(widened(surrogate.variances * is_noisy))
        return evidence

    def _margins(self, runs: int | None) -> Floats:
        """Runs that were made elsewhere count for less, since the surfaces may misjudge the way from there."""
        problem, surrogate, slopes = self._problem, self._descent.surrogate, self.evidence.slopes
        points, sizes = (np.array(part) for part in zip(*self._rounds, strict=True))
        if np.all(points == self.x):
            return self.evidence.margins(self._descent.session.confidence, runs)
        total = (
            len(self) if self.held[problem.inputs].any() else max(runs or 0, len(self))
        )  # a challenger must not lead on a promise
        shares, moves = sizes / total, (self.x - points)[:, problem.inputs]
        changes = self._changes() @ slopes.T
        # A wrong slope errs both ways, so that only the mean move counts. Other faults need not cancel.
        _, variances = surrogate.predict(surrogate.centre + np.vstack([moves, shares @ moves]))
        variances_of_moves = variances @ slopes[:, problem.modelled_outputs].T ** 2
        bias = np.sqrt(
            variances_of_moves[-1]
            + (self.tuning.misjudged * shares @ np.sqrt(variances_of_moves[:-1] + changes**2)) ** 2
        )
        return self.evidence.margins(self._descent.session.confidence, runs, bias)

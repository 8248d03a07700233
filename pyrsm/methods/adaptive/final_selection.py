"""The end of a descent with stochastic constraints or integer inputs: a selection among decisions near its centre."""

import math

import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.methods.adaptive.candidate import Candidate
from pyrsm.methods.adaptive.challengers import challengers
from pyrsm.methods.adaptive.descent import Descent
from pyrsm.methods.selection.sequential import SequentialSelection
from pyrsm.run.protocol import Responses


class FinalSelection(SequentialSelection[Candidate]):
    """The surrogate proposes the challengers, and lets each candidate adjust to its margins."""

    def __init__(self, descent: Descent, reserve: int = 0) -> None:
        self.descent, self._problem, self._held = descent, descent.problem, descent.coarse
        super().__init__(descent.penalty, descent.session, descent.tuning, reserve, bool(self._held.any()))
        self._candidates, self._expanded = [Candidate(descent, descent.centre, self._held)], dict[Candidate, int]()
        self._has_start, self._last_resorts = np.array_equal(descent.centre, self._problem.start), list[Candidate]()
        self._multipliers = self._multipliers_with_integers_held() if reserve and self._penalty else None
        if self._problem.stochastic is None:
            self._add_start()

    def after(self, descent: Descent) -> "FinalSelection":
        """For a descent on a raised budget. Among integers, the candidates so far keep their runs and compete on."""
        if descent is not self.descent or not (self._has_challengers and np.array_equal(descent.coarse, self._held)):
            return FinalSelection(descent)
        if not any(np.array_equal(own.x[self._held], descent.centre[self._held]) for own in self._candidates):
            self._candidates.append(Candidate(descent, descent.centre, self._held))
        return self

    def _multipliers_with_integers_held(self) -> Floats:
        """The descent's are those of a relaxation, and may be many times what slack is worth to a candidate."""
        descent, inputs = self.descent, self._problem.inputs
        surfaces, radius = descent.surrogate.surfaces(descent.centre[inputs]), 2 * math.sqrt(inputs.size)
        own = descent.subproblem.multipliers(descent.centre, surfaces, radius, self._held | self._problem.switches)
        return np.where(own > 0, np.minimum(own, self._penalty.multipliers), self._penalty.multipliers)

    def _observed(self, points: Floats, streams: Indices, responses: Responses) -> None:
        """A lone candidate's runs are all near the answer, so they teach the surrogate its level and slopes there."""
        descent, lone = self.descent, self._candidates[0]
        if not self._has_challengers and len(self._candidates) == 1 and not self._problem.has_gradients:
            descent.observations.add(points, streams, responses)
            descent.surrogate.refit(descent.observations, lone.x[self._problem.inputs], descent.sampling, 1)
            descent.subproblem.region, descent.centre = descent.region.rescaled(descent.surrogate.unit), lone.x

    def _add_start(self) -> None:
        """As a challenger, or as a last resort for meeting the constraints. The surfaces may know nothing of it."""
        if not self._has_start:
            self._add_last_resort(self._problem.start)
        self._has_start = True

    def _add_compromise(self, leader: Candidate) -> None:
        """Bisection needs no surfaces, so it makes up a miss that they could not."""
        problem, descent = self._problem, self.descent
        tried = [own for own in self._candidates if own.finished.any()]
        missing = [own.x for own in tried if own.value < leader.value and np.any(own.evidence.excess > 0)]
        if not (missing and leader in self._last_resorts):
            return
        nearest = min(missing, key=lambda x: float(descent.sampling.distances((x - leader.x)[problem.inputs])))
        (x,) = descent.region.allowed(leader.x, (leader.x + nearest)[None] / 2)
        if descent.subproblem.holds(x) and not any(np.array_equal(x, own.x) for own in self._candidates):
            self._add_last_resort(x)

    def _add_last_resort(self, x: Floats) -> None:
        self._last_resorts.append(Candidate(self.descent, x, self._problem.is_input))
        self._candidates.append(self._last_resorts[-1])

    def _add_challengers(self, leader: Candidate) -> None:
        """As many as the runs left can pay for."""
        # A leader that misses is stepped back from again each time that its runs have grown by half.
        if leader in self._expanded and (self._is_on_course(leader) or len(leader) < 1.5 * self._expanded[leader]):
            return
        # A walk from leader to leader on the same few streams would find the optimum of those streams alone.
        if self._expanded and not self._penalty:
            self._first = math.ceil(self._first * self.tuning.walk_growth)
        self._expanded[leader] = len(leader)
        held = self._held
        known = {candidate.x[held].tobytes() for candidate in self._candidates}
        new = challengers(self.descent, leader, held, self._outlook(leader), known)
        affordable = math.ceil(self.tuning.share_for_newcomers * self._left / self._first)
        self._candidates += [Candidate(self.descent, x, held) for x in new[:affordable]]

    def _outlook(self, candidate: Candidate) -> Floats:
        """A last resort stands as it is. Nothing is known of what it would cost to make up its miss."""
        if candidate in self._last_resorts:
            return candidate.outlook(self._planned(candidate))
        return super()._outlook(candidate)

    def _costs_of(self, candidate: Candidate) -> Floats:
        """The objective in each run. Where the decision adjusts to a constraint, that adds its noise times its
        multiplier.
        """
        problem, runs, evidence = self._problem, candidate.runs(), candidate.evidence
        costs = problem.per_run(candidate.x, runs)
        if np.all(candidate.held | (problem.lower == problem.upper)):
            return costs
        noise, plain_slack = (
            (problem.scores(runs) - evidence.means) @ evidence.slopes.T,
            self.tuning.decisive * evidence.stderr,
        )
        if self._reserve:  # a later search will make up a miss, or use the slack
            excess = noise + np.maximum(evidence.excess, -plain_slack)
        else:  # a decision that keeps plain slack is not adjusting to that constraint
            excess = noise * (evidence.excess > -plain_slack)
        return costs + excess @ (self._penalty.multipliers if self._multipliers is None else self._multipliers)

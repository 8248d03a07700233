"""One descent. Each iteration fits the nearby runs, steps, adapts the sampling region, and spreads runs over it.

One that gets stuck far outside a simulated constraint is restarted elsewhere.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from pyrsm.arrays import Floats, Mask
from pyrsm.methods.adaptive.adaptation import adapted
from pyrsm.methods.adaptive.edge import Edge, find_edge
from pyrsm.methods.adaptive.experiments import Experiments, shared_streams
from pyrsm.methods.adaptive.integers import IntegerSearch, Schedule, design_over_range, whole_range
from pyrsm.methods.adaptive.local_model import Locality, LocalModel
from pyrsm.methods.adaptive.plateaus import off_a_plateau
from pyrsm.methods.adaptive.stepping import Move, Stepper
from pyrsm.methods.adaptive.surrogate import Surrogate
from pyrsm.methods.selection.feasibility import unmet
from pyrsm.run.protocol import Asking, Incumbent
from pyrsm.run.saving import savable

SMALLEST_REGION, SMALLEST_GAIN = 1e-7, 1e-13  # as shares of the first region, and of all that was gained


@savable
@dataclass(eq=False)
class DescentState:
    """All that a descent needs to go on, beside the history.

    Attributes:
        reach: How far its next step may go: the radius of the trust region.
        begun: The runs that had been spent when it began, and `fitted` those at its last fit.
        reserve: The runs that it leaves for the selection.
        best: Its centre, with the fit's value there. `violation` is by how much that plainly misses the constraints.
        safest: The centre whose value was best with its uncertainty added, and `safest_value` that sum.
        stalled: The iterations in a row that gained nothing, of all that was `gained`.
        settled: The iterations in a row that neither moved far nor shrank the region.
        far_looks: How often it has looked for a way off a plateau.
    """

    locality: Locality
    reach: float
    begun: int
    fitted: int
    reserve: int
    best: Incumbent
    safest: Floats
    safest_value: float = math.inf
    violation: float = 0.0
    stalled: int = 0
    gained: float = 0.0
    settled: int = 0
    far_looks: int = 0
    integers: Schedule = field(default_factory=Schedule)


class Reserve(NamedTuple):
    """The runs to leave for the selection. Within these limits, the constraints decide."""

    least: int
    most: int


def new_descent(experiments: Experiments, start: Floats, held: Mask, width: float = 1.0) -> DescentState:
    """`width` scales its first sampling region."""
    tuning, spent = experiments.tuning, experiments.session.budget.spent
    locality = Locality.at(experiments.problem, start, held, width, tuning)
    return DescentState(locality, tuning.reach_growth, spent, -1, 0, Incumbent(start, math.nan), start)


class Descent:
    """A trust-region search, whose sampling region adapts to the noise and the lack of fit."""

    def __init__(self, experiments: Experiments, state: DescentState, reserve: Reserve) -> None:
        self.state, self.model, self._reserve = state, LocalModel(experiments, state.locality), reserve
        self._experiments, self._session, self.tuning = experiments, experiments.session, experiments.tuning
        self._problem, self._locality, self._sampling = self.model.problem, state.locality, state.locality.sampling
        self._edge: Edge | None = None
        self._run = partial(experiments.run, spare=self._spare_points)

    @property
    def runs_left(self) -> int:
        batch, reserve = self._session.batch, self.state.reserve
        return self._session.remaining - (reserve and batch * max(round(reserve / batch), 1))

    @property
    def _used(self) -> int:
        return self._session.budget.spent - self.state.begun

    @property
    def _budget(self) -> int:
        """All the runs that it will have had."""
        return self._used + max(self.runs_left, 0)

    @property
    def has_converged(self) -> bool:
        """Or is stuck outside the constraints."""
        return self._sampling.shrinkage < SMALLEST_REGION or self.state.stalled >= self.tuning.patience

    @property
    def _has_news(self) -> bool:
        """Whether there are enough runs that it has not fitted. A descent begins with a design, if it can."""
        if self.state.fitted < 0:
            return self._sampling.batch > 0 or self.runs_left < self.tuning.least_batch
        return self._session.budget.spent - self.state.fitted >= self.tuning.least_batch

    @property
    def is_over(self) -> bool:
        has_work = self._has_news or self.runs_left >= self.tuning.least_batch
        return not (has_work and self.model.can_move) or self.has_converged

    def iterate(self) -> Asking[bool]:
        """Return whether it has a new `best`."""
        self._edge, has_moved = None, False
        if self._has_news:
            has_moved = yield from self._improve()
        if not self.has_converged and self.runs_left >= self.tuning.least_batch:
            yield from self._sample()
        return has_moved

    def _sample(self) -> Asking[None]:
        """Batches grow with the runs so far, and once the descent has settled, since a fit then changes little."""
        session, tuning, size = self._session, self.tuning, self._problem.inputs.size + 2
        runs, settled = max(int(tuning.exploring_share * self.runs_left), tuning.least_batch), self.state.settled
        if self._problem.switches.any() and not self._sampling.batch and 3 * runs <= self.runs_left:
            points = design_over_range(self.model, self._locality.centre, self._ends, runs, session.rng)
            yield from self._run(points, shared_streams(session, runs, size))
        if (size := min(size, max(self._budget // tuning.least_streams, 4), self.runs_left // 2)) < 2:
            return
        wanted = tuning.batch_share * max(self._used, self._budget / 5) * np.clip(settled, 1, tuning.patience)
        pairs = min(max(round(wanted / size / 2), 1), self.runs_left // size // 2)
        self._sampling.batch = max(self._sampling.batch, 2 * pairs * size, session.batch)
        points = self._design(size, pairs, session.rng)
        outputs = yield from self._run(points, np.repeat(session.fresh_streams(2 * pairs), size))
        self._locality.has_seen_failures = bool(np.isnan(outputs).all(axis=1).any())

    def _design(self, size: int, pairs: int, rng: np.random.Generator) -> Floats:
        region, centre = self.model.region, self._locality.centre
        moves = np.vstack([self._sampling.mirrored_simplices(size, rng, self.tuning) for _ in range(pairs)])
        moves = moves if self._edge is None else self._edge.folded(centre, moves)
        return region.allowed(centre, region.folded(centre, moves, self.tuning.bound_share))

    def _spare_points(self, runs: int, rng: np.random.Generator) -> Floats:
        """More of the design, without the centre, which has its share."""
        size = self._problem.inputs.size + 2
        points = self._design(size, -(-runs // (size - 1)), rng)
        return points.reshape(-1, 2 * size, points.shape[1])[:, 1:size].reshape(-1, points.shape[1])[:runs]

    @cached_property
    def _ends(self) -> Floats:
        return whole_range(self._problem, self.tuning)

    def _refitted(self, centre: Floats) -> Surrogate | None:
        locality, self.state.fitted = self._locality, self._session.budget.spent
        if (surrogate := self.model.fitted(self._experiments.observations(self._problem), centre)) is not None:
            locality.centre, locality.memory, locality.growth = centre, surrogate.memory, 1.0
        return surrogate

    def _improve(self) -> Asking[bool]:
        state, locality, model, tuning = self.state, self._locality, self.model, self.tuning
        if (surrogate := self._refitted(centre := locality.centre)) is None:
            self._sampling.shrink(tuning.fastest_shrink**4)  # nearly all runs have failed
            return False
        self._edge = find_edge(surrogate.runs, model.region, self._sampling, centre, tuning)
        locality.has_seen_failures |= self._edge is not None
        if (x := self._away_from_failure(surrogate)) is not None:
            locality.centre = x
            return False
        stepper = Stepper(model, surrogate, state.reach, self._edge, self._run)
        is_thorough = self._budget > tuning.thorough_from
        move = yield from stepper.step(centre, self._session, self.runs_left, locality.has_seen_failures, is_thorough)
        state.reach = stepper.reach
        self._note_progress(surrogate, move)
        locality.centre, locality.growth = move.x, adapted(model, surrogate, move, self._edge, self._budget)
        is_settled = move.distance < tuning.short_step and locality.growth > math.sqrt(tuning.fastest_shrink)
        state.settled = (state.settled + 1) * bool(is_settled)
        if (x := (yield from self._far_better(surrogate, move))) is not None:
            surrogate, state.stalled = self._refitted(x) or surrogate, 0
            move = replace(move, x=x, value=self._problem.value(x, model.means_at(surrogate, x)))
        state.best = self._incumbent(surrogate, move)
        self._plan_selection(surrogate)
        locality.penalty = model.penalty.state
        return True

    def _away_from_failure(self, surrogate: Surrogate) -> Floats | None:
        """If the runs at the centre all fail, no trial could compare a step with it: the nearest run that worked."""
        runs, problem, x = surrogate.runs, self._problem, self._locality.centre.copy()
        failures = self._sampling.distances(runs.failed_points - x[problem.inputs])
        distances = np.where(runs.is_usable, self._sampling.distances(runs.points - x[problem.inputs]), np.inf)
        if np.sum(failures < 1e-9) < 4 or distances.min() < 1e-9:
            return None
        x[problem.inputs] = runs.points[np.argmin(distances)]
        held = problem.is_input | problem.switches
        return self.model.subproblem.settle(x, surrogate.surfaces(x[problem.inputs]), 1, held)

    def _note_progress(self, surrogate: Surrogate, move: Move) -> None:
        """An iteration stalls if it gains nothing that noise could not hide, or gets no nearer to the constraints."""
        state, penalty, errors = self.state, self.model.penalty, surrogate.errors(move.weights)
        upper = move.value + move.gain + 2 * math.sqrt(errors.total)
        if upper < state.safest_value or surrogate.runs.has_steep_tail.any():  # earlier values left those runs out
            state.safest, state.safest_value = self._locality.centre, upper
        state.gained += move.gain
        noise = 0 if surrogate.runs.is_noise_free else math.sqrt(errors.noise)
        sides = penalty.violation(move.x, self.model.means_at(surrogate, move.x))
        is_outside = np.any(sides > np.maximum(self.tuning.dominant * penalty.margins, 1e-3 * penalty.sizes))
        is_stuck = is_outside and 0 < 0.97 * state.violation < sides.sum()
        state.violation = state.violation if is_stuck else float(sides.sum() * is_outside)
        state.stalled = state.stalled + 1 if is_stuck or move.gain + noise <= SMALLEST_GAIN * state.gained else 0

    def _far_better(self, surrogate: Surrogate, move: Move) -> Asking[Floats | None]:
        """A better decision that no step could reach: one with other integers in the algebra, or off a plateau."""
        state, made, inputs = self.state, len(surrogate.runs), self._problem.inputs
        is_due = state.integers.is_due(made, self.runs_left, self.has_converged, self.tuning)
        if is_due and self._problem.switches.any():
            search = IntegerSearch(self.model, surrogate, move.x, self._ends, self._run)
            x = yield from search.better(self._session, self.runs_left)
            state.integers.note(made, x is not None)
            if x is not None:
                return x
        experiments = self._experiments.until(self._session.budget.spent + self.runs_left - self.tuning.least_batch)
        spent = self._used / max(self._budget, 1)
        x, state.far_looks = yield from off_a_plateau(experiments, self.model, surrogate, move, spent, state.far_looks)
        if x is not None:
            least = np.maximum(self._sampling.first, np.abs(x - move.x)[inputs] / 2) / 2
            self._sampling.cover(np.maximum(self._sampling.spread, least))
        return x

    def _incumbent(self, surrogate: Surrogate, move: Move) -> Incumbent:
        problem, penalty, x = self._problem, self.model.penalty, move.x
        means = self.model.means_at(surrogate, x)
        own = move.weights - penalty.multipliers @ penalty.slopes(x, means)[:, problem.modelled_outputs]
        is_violated = penalty.violation(x, means) > np.maximum(penalty.margins, 1e-3 * penalty.sizes)
        return Incumbent(
            x,
            problem.value(x, means) if penalty else move.value,
            unmet=unmet(problem, is_violated),
            stderr=math.sqrt(own**2 @ surrogate.level_variances),
            # A solve that is stopped here needs the slopes, to close its equations.
            local=self.model.linearization(surrogate, x, means) if penalty.is_equation.any() else None,
        )

    def _plan_selection(self, surrogate: Surrogate) -> None:
        """Aim at the margins that the selection will need, and keep the runs for it."""
        problem, penalty, centre = self._problem, self.model.penalty, self._locality.centre
        least, most = self._reserve
        if not most:
            return
        means, coarse = self.model.means_at(surrogate, centre), self.model.coarse
        spread = np.sqrt(penalty.slopes(centre, means)[:, problem.modelled_outputs] ** 2 @ surrogate.variances)
        slack = penalty.aims - penalty.excess(centre, means)
        penalty.margins = stats.norm.ppf(self._session.confidence) * spread / np.sqrt(most)
        if not penalty and problem.integer[problem.inputs].all():
            # A selection moves by ones, which says little along an input that is still sampled widely.
            runs = most * coarse[problem.inputs].mean() ** 2
        elif coarse.any() or np.any(slack <= 0) or penalty.is_equation.any():
            runs = most
        else:
            runs = np.max((2 * self.tuning.decisive * spread / slack) ** 2, initial=0)
        self.state.reserve = int(np.clip(runs, least, most))

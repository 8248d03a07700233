"""A look over the whole box by a Gaussian process, which chooses where a descent begins. With few runs it does all."""

import math

import casadi as ca
import numpy as np
from scipy import special, stats

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.methods.adaptive.merits import Merits
from pyrsm.methods.adaptive.spare_runs import shared_streams
from pyrsm.methods.observations import Observations, observe
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Asking, EarlierRuns, Incumbent, Session
from pyrsm.subproblems.region import Region
from pyrsm.surfaces.acquisition import augmented_improvement, expected_improvement, knowledge_gradient
from pyrsm.surfaces.kriging import Kriging

FIRST_STEPS, LATER_STEPS, FRESH_EVERY = 40, 12, 4  # of the fit's optimizer; and the fits after which it starts afresh
NEAR, FAR, SCREENED = 120, 80, 125  # candidates: around the leader, elsewhere, and those drawn for each input


def can_finish(problem: Problem) -> bool:
    """Whether any point of the region is a decision, which a run's own score can judge."""
    return is_plain_mean(problem) and not problem.integer.any()


def is_plain_mean(problem: Problem) -> bool:
    """Whether the objective is the mean of what each run scores, and the region holds all constraints."""
    x, means = problem.symbols()
    is_linear = not ca.depends_on(ca.gradient(problem.objective(x, means), means), means)
    is_special = problem.stochastic or problem.tails or problem.algebraic.size
    return is_linear and not (is_special or problem.has_gradients) and bool(problem.constraints.linear.all())


def global_runs(problem: Problem, runs: int, tuning: Tuning) -> int:
    """How many of these runs a global search may take before a descent. None if they are too few to cover the box."""
    size, width = problem.inputs.size, (problem.upper - problem.lower)[problem.inputs]
    is_box = np.all(width < tuning.telling_box * problem.magnitude[problem.inputs])
    if not is_box or size > tuning.most_global_inputs or problem.switches.any():
        return 0
    if not can_finish(problem):
        allowed = min(int(tuning.global_share * runs), tuning.most_global_runs)
        return allowed if allowed >= tuning.least_global_per_input * (size + 1) else 0
    wanted = min(max(tuning.global_share * runs, tuning.global_per_input * size), tuning.most_global_share * runs)
    return min(int(wanted), tuning.most_global_runs) if runs >= tuning.least_global_per_input * size else 0


class GlobalSearch:
    """Its runs are all in `observations`, which a descent carries on with."""

    def __init__(self, problem: Problem, session: Session, tuning: Tuning) -> None:
        self._problem, self._session, self.tuning, inputs = problem, session, tuning, problem.inputs
        self._low, self._width = problem.lower[inputs], (problem.upper - problem.lower)[inputs]
        self._region, self._can_finish = Region(problem, self._width), can_finish(problem)
        self.observations, self._merits = Observations(problem, session.earlier, tuning), Merits(self._region, tuning)
        self._process: Kriging | None = None
        self._fits, self._made, self._rival_chance = 0, 0, 1.0
        self.best = Incumbent(problem.start, math.nan)
        self._is_reported, self._before = True, 0  # the second counts the runs of earlier budgets
        if (earlier := session.earlier) is not None:
            self._merits.add_some(earlier, session.rng)
            self._refit()

    def explore(self, is_reported: bool = True) -> Asking[bool]:
        """Spread runs over the box, and then look where an improvement is likely, until no other basin is.

        Return whether it has left runs for a descent. After the budget was raised, it may be called again.
        """
        tuning, size, session = self.tuning, self._low.size, self._session
        total, self._is_reported = self._before + session.remaining, is_reported
        runs = global_runs(self._problem, total, tuning)
        is_alone = self._can_finish and total <= min(tuning.few_per_input * size, tuning.most_global_runs)
        end = min(runs, self._made + session.remaining // 2)
        count = max(2 * size + 1, int(tuning.opening_share * runs)) - int(self._merits.is_sound.sum())
        if not self._made and count > 0:
            spread = stats.qmc.LatinHypercube(size, rng=session.rng).random(min(count, end - 1))
            yield from self._run(np.vstack([self._problem.start, self._decisions(spread)]), size + 2)
        least, calm = max(tuning.least_global_per_input * size, runs // 2), 0
        while (process := self._process) and self._made < end and (self._made < least or calm < tuning.calm_after):
            is_steep = process.own.warp < tuning.steep_warp  # the leader is then still falling through decades
            is_blurred = process.own.block > tuning.blurring * (process.own.signal + process.own.quadratic)
            if is_blurred and not is_steep and self._made > tuning.global_share * total / 2:
                break  # common noise hides the basins, and a descent copes with it better
            is_settled = self._rival_chance < tuning.rival_chance and not is_steep
            yield from self._run(self._chosen(end - self._made, is_final=is_settled and not is_alone))
            calm = calm + 1 if is_settled else 0
        is_alone &= self._process is not None
        while is_alone and session.remaining:
            is_final = session.remaining <= tuning.final_share * total
            yield from self._run(self._chosen(session.remaining, is_final))
        self._before = total
        return not is_alone

    def elsewhere(self, tried: list[Floats]) -> Floats | None:
        """The most promising run that is far from all these decisions."""
        if (process := self._process) is None:
            return None
        is_far = self._merits.is_sound & np.all([self._is_far(process.points, self._coded(x)) for x in tried], axis=0)
        means = np.where(is_far, process.means(process.points), np.inf)
        return self._merits.points[np.argmin(means)] if is_far.any() else None

    def is_apart(self, x: Floats, other: Floats) -> bool:
        return bool(self._is_far(self._coded(x[None]), self._coded(other))[0])

    def _is_far(self, coded: Floats, other: Floats) -> Mask:
        return np.sqrt(np.mean((coded - other) ** 2, axis=1)) > self.tuning.elsewhere

    def handed_over(self) -> tuple[Observations, Floats]:
        """Its runs, and how far each input may move from the leader before the mean towers above the noise."""
        if (process := self._process) is None:
            return self.observations, self._width
        leader, reaches = self._coded(self.best.x), np.geomspace(self.tuning.least_basin, 1, 12)
        moves = reaches[:, None, None] * np.eye(leader.size)
        level = process.means(leader[None])
        sides = [process.means(np.clip(leader + side * moves, 0, 1).reshape(-1, leader.size)) for side in (1, -1)]
        rises = (np.mean(sides, axis=0) - level).reshape(reaches.size, leader.size)
        is_plain = rises > self.tuning.steep_rise * np.sqrt(process.noise_at(level) + process.own.block)
        return self.observations, self._width * np.where(is_plain, reaches[:, None], 1).min(axis=0)

    def _coded(self, points: Floats) -> Floats:
        return (points[..., self._problem.inputs] - self._low) / self._width

    def _decisions(self, coded: Floats) -> Floats:
        """The nearest that the region allows, or mirror images within it."""
        region, centre = self._region, self.best.x
        moves = (np.clip(coded, 0, 1) - self._coded(centre)) * self._width
        points = region.folded(centre, moves, 1)
        for bound in (self._problem.lower, self._problem.upper):  # rounding must not leave a point just off one
            points = np.where(np.abs(points - bound) < 1e-12 * self._problem.magnitude, bound, points)
        return region.allowed(centre, points)

    def _candidates(self, coded: Floats) -> Floats:
        """Like `_decisions`, but coded, and without the solves that rows through other variables would take."""
        problem, centre = self._problem, self.best.x
        points = self._region.folded(centre, (np.clip(coded, 0, 1) - self._coded(centre)) * self._width, 1)
        return self._coded(np.where(problem.integer, np.round(points), points))

    def _run(self, points: Floats, per_stream: int | None = None) -> Asking[None]:
        per_stream = per_stream or len(points)
        streams, arrived = shared_streams(self._session, len(points), per_stream), list[EarlierRuns]()
        self._session.spare = self._spare_runs
        outputs = yield from observe(self.observations, self._session, points, streams, arrived.append)
        self._merits.add(points, streams, outputs)
        self._refit()
        for runs in arrived:
            self._merits.add_foreign(runs)
            self._refit()
            self._made += runs.streams.size
        self._made += len(points)
        if self._process is not None and self._is_reported:
            yield self.best

    def _spare_runs(self, runs: int) -> tuple[Floats, Indices]:
        """Around the leader, at all distances."""
        rng, size = self._session.rng, self._low.size
        moves = rng.normal(size=(runs, size)) * 10 ** rng.uniform(-1.3, -0.3, (runs, 1))
        return self._decisions(self._coded(self.best.x) + moves), shared_streams(self._session, runs, size + 2)

    def _refit(self) -> None:
        if (values := self._merits.values()) is None:
            return
        coded, before = self._coded(self._merits.points), self._process
        fits = [] if before is None else [Kriging(coded, values, self._merits.streams, before.logarithms, LATER_STEPS)]
        if self._fits % FRESH_EVERY == 0 or not self._session.remaining:
            fits.append(Kriging(coded, values, self._merits.streams, None, FIRST_STEPS))
        self._process, self._fits = min(fits, key=lambda fit: fit.loss), self._fits + 1
        self._lead(self._process, self._merits.is_sound)

    def _lead(self, process: Kriging, is_sound: Mask) -> None:
        """The run with the lowest mean; or, where any point will do, the lowest near it, by a random search."""
        means = np.where(is_sound, process.means(process.points), np.inf)
        self.best, size = self._merits.incumbent(at := int(np.argmin(means))), self._low.size
        leader, mean = process.points[at], means[at]
        if self._can_finish and self._merits.has_value.all():
            for reach in (0.3, 0.1, 0.03, 0.01):
                moves = reach * np.minimum(process.lengths, 1) * self._session.rng.normal(size=(30 * size, size))
                means = process.means(tried := np.vstack([leader, self._candidates(leader + moves / math.sqrt(size))]))
                leader, mean = tried[np.argmin(means)], means.min()
            self.best = Incumbent(self._decisions(leader[None])[0], math.nan)
        if self._problem.stochastic is None:
            self.best = Incumbent(self.best.x, process.unwarped(mean))

    def _chosen(self, most: int, is_final: bool) -> Floats:
        """A batch, each run chosen as if those before it had been made."""
        process, rng, size, leader = self._process, self._session.rng, self._low.size, self._coded(self.best.x)
        assert process is not None
        steps = np.minimum(process.lengths, 1) / math.sqrt(size)
        near = leader + steps * rng.normal(size=(NEAR, size)) * 10 ** rng.uniform(-1.7, 0.2, (NEAR, 1))
        good = process.points[np.argsort(process.means(process.points))[: len(process.points) // 2]]
        around = rng.choice(good, SCREENED * size) + 0.7 * steps * rng.normal(size=(SCREENED * size, size))
        far = self._candidates(np.vstack([rng.random((SCREENED * size, size)), around]))
        (means, variances), best = process.marginals(far), process.means(leader[None])[0]
        is_elsewhere = self._is_far(far, leader)
        self._rival_chance = float(
            special.ndtr((best - means) / np.sqrt(variances + 1e-24))[is_elsewhere].max(initial=0)
        )
        far = far[np.argsort(-expected_improvement(means, variances, best))[:FAR]]
        candidates, chosen = np.vstack([leader, self._candidates(near), far]), []
        means, covariance = process.means(candidates), process.joint(candidates)
        noise = process.noise_at(means)
        wanted = max(self.tuning.least_global_batch, len(process.points) // self.tuning.runs_per_batch)
        for _ in range(min(wanted + -wanted % self._session.batch, most)):
            worth = augmented_improvement(means, covariance, noise)
            if is_final and (gradient := knowledge_gradient(means, covariance, noise)).any():
                worth = gradient
            chosen.append(at := int(np.argmax(worth)))
            covariance = covariance - np.outer(covariance[at], covariance[at]) / (abs(covariance[at, at]) + noise[at])
        return self._decisions(candidates[chosen])

"""What the global search looks for with one objective: where the penalized objective is expected to improve most.

One Gaussian process covers the options and the other inputs, so that a run of any option informs all.
"""

import math
from dataclasses import dataclass
from itertools import product

import casadi as ca
import numpy as np
from scipy import spatial

from pyrsm.arrays import Floats, Indices
from pyrsm.methods.adaptive.experiments import Experiments, shared_streams
from pyrsm.methods.adaptive.penalized import Scorer, most_neighbours
from pyrsm.methods.adaptive.space import Combination, SearchSpace
from pyrsm.methods.adaptive.window import Window, levelled, roughness
from pyrsm.run.history import Runs
from pyrsm.run.protocol import Asking, Incumbent
from pyrsm.run.saving import savable
from pyrsm.surfaces.acquisition import (
    Worth,
    augmented_improvement,
    climbed,
    expected_improvement,
    improvement_slopes,
    knowledge_gradient,
)
from pyrsm.surfaces.kriging import FIRST_STEPS, LATER_STEPS, USUAL, Kriging, Parameters, logarithms_at
from pyrsm.surfaces.replicates import repeats

FRESH_EVERY = 4  # fits, after which the hyperparameters also start afresh
SMOOTH = USUAL._replace(signal=-3, quadratic=1, warp=3, length=-0.7)  # a fit's other mode: mostly the quadratic
NEAR, FAR, SCREENED = 120, 80, 125  # candidates: around the leader, elsewhere, and those drawn for each input
REACHES = 0.3, 0.1, 0.03  # in length scales, of a random search for the lowest mean
FEW_INPUTS = 5  # counts that are given for each input stop growing here, and a window is never made for fewer
CLIMBERS, CLIMBING_STEPS = 20, 8  # the candidates of each kind that then climb their expected improvement
MOST_FITTED = 200  # runs, since the cost of a fit grows with their cube
MOST_GLOBAL_RUNS = 500  # since each costs ten times the computing that it would in a descent
MOST_COMBINATIONS = 24  # that one batch is chosen among


@savable
@dataclass(eq=False)
class ExplorationState:
    """All that the global search needs to go on, beside the history.

    Attributes:
        made: The runs that count toward its share of the budget.
        logarithms: The hyperparameters of its last fit, and `fits` the number of those.
        leaders: The decision with the lowest mean in each combination, the best first.
        window: What it has narrowed down to, while it goes on beyond its share.
        roughness: How much worse a quadratic has lately fitted than the Gaussian process.
    """

    made: int
    has_begun: bool = False
    fits: int = 0
    roughness: float = 0.0
    logarithms: Floats | None = None
    leaders: Floats | None = None
    window: Window | None = None


def can_finish(space: SearchSpace) -> bool:
    """Whether any point of the space is a decision, and the objective is the mean of what each run scores."""
    problem, (x, means) = space.problem, space.problem.symbols()
    is_linear = not ca.depends_on(ca.gradient(problem.objective(x, means), means), means)
    is_special = problem.stochastic or problem.tails or problem.algebraic.size or problem.has_gradients
    return is_linear and space.is_box and not is_special and bool(problem.constraints.linear.all())


def thinned(runs: Runs, most: int) -> Runs:
    """In order, and no more than a Gaussian process can fit quickly: the first and latest, and some between."""
    if len(runs := runs.in_order()) <= most:
        return runs
    ends = most // 3
    return runs[np.r_[:ends, np.linspace(ends, len(runs) - ends - 1, most - 2 * ends).astype(int), -ends:0]]


class Improvement:
    """Runs go where the penalized objective is expected to improve most."""

    def __init__(
        self, experiments: Experiments, space: SearchSpace, state: ExplorationState, end: int, is_alone: bool
    ) -> None:
        """Its share is over once so many runs have been spent in all: the `end`."""
        self._experiments, self._session, self.tuning = experiments, experiments.session, experiments.tuning
        self._box, self._space, self._state, self._end, self._is_alone = space, space, state, end, is_alone
        self._scorer, self._can_finish = Scorer(space.problem), can_finish(space)
        self._process: Kriging | None = None
        self._optima: Floats = np.zeros((0, 0))  # the coded `leaders`
        self.best: Incumbent | None = None

    @property
    def _left(self) -> int:
        """Of the runs that it may take."""
        session = self._session
        return session.remaining if self._state.window else min(self._end - session.budget.spent, session.remaining)

    def refit(self) -> Incumbent | None:
        state, problem, runs = self._state, self._space.problem, self._session.history()
        runs = runs[~np.any(self._experiments.outliers.set_aside(runs.numbers), axis=1)]
        space = self._space = self._box.through(state.window)
        every = self._box.coded(runs.decisions(problem.start))
        if state.window is not None:
            # A run beyond the nearest would be asked for again and again, if the fit never saw it.
            latest = np.argsort(runs.numbers)[-self._window_runs // 3 :]
            runs = runs[np.union1d(state.window.nearest(every, self._window_runs), latest)]
        if len(runs := thinned(runs, MOST_FITTED + self._session.batch)) < 3:
            return None
        scores = self._scorer.scores(runs)
        values, coded = scores.penalized(self.tuning), space.coded(scores.decisions)
        if np.isfinite(values).sum() < 3 or not scores.is_decision.any():
            return None
        # A run with no value counts as the worst, unless it failed among runs that worked.
        is_lacking = np.isnan(values)
        is_kept = runs.has_finished | most_neighbours(coded, is_lacking, coded, 5)
        values[is_lacking] = np.nanmax(values)
        shown = values if state.window is None else levelled(values)
        process = self._process = self._fitted(coded[is_kept], shown[is_kept], runs.streams[is_kept])
        means = np.where(scores.is_decision, process.means(coded), np.inf)
        self.best, mean = scores.incumbent(problem, int(np.argmin(means))), means.min()
        self._optima, levels = self._lowest(process, coded[np.argsort(means)[: NEAR // 4]])
        state.leaders = space.decisions(self._optima, is_exact=False)
        if self._can_finish and most_neighbours(coded, ~is_lacking, self._optima[:1], 2)[0]:
            self.best, mean = Incumbent(space.decisions(self._optima[:1])[0], math.nan), levels[0]
        if problem.stochastic is None:
            value = process.unwarped(mean)
            value = value if state.window is None else float(np.interp(value, np.sort(shown), np.sort(values)))
            self.best = Incumbent(self.best.x, value)
        if self._session.budget.spent >= self._end and self._session.remaining:
            # Failed runs would pass for a wall here. A descent learns their edge, or that they have none.
            state.window = None if is_lacking.any() else self._next_window(process, values, scores.decisions, every)
        return self.best

    @property
    def _window_runs(self) -> int:
        return int(self.tuning.global_per_input * max(self._space.size, FEW_INPUTS))

    def _next_window(self, process: Kriging, values: Floats, decisions: Floats, every: Floats) -> Window | None:
        """None once a descent should take over. It would stall on a kink, and so waits until noise hides any."""
        space, tuning, session, state = self._box, self.tuning, self._session, self._state
        assert self.best is not None
        if space.counts or not (self._can_finish and 0 < space.size <= tuning.most_covered_inputs):
            return None
        (warped, blocks, _), shares = process.warped_runs(), space.coded(decisions)
        count = math.ceil(tuning.best_share * min(self._window_runs, len(values)))
        best = shares[np.argsort(warped - blocks, kind="stable")[:count]]
        window = Window.around(space.coded(self.best.x[None])[0], best, every, self._window_runs)
        latest = roughness(process, values, window, shares, is_first := state.window is None)
        state.roughness += (latest - state.roughness) / (1 if is_first else FRESH_EVERY)  # one fit's is noisy
        if not is_first and session.remaining < tuning.global_per_input * space.size:  # too few for a descent
            return window
        return window if state.made < MOST_GLOBAL_RUNS and state.roughness > tuning.rough_from else None

    def _fitted(self, coded: Floats, values: Floats, streams: Indices) -> Kriging:
        state, is_last, size = self._state, self._left <= 0 and self._state.window is None, coded.shape[1]
        starts: list[tuple[Floats | None, int]] = []
        if state.logarithms is not None:  # a window's axes turn, so that their own length scales do not carry over
            alike = logarithms_at(Parameters(*state.logarithms[size:]), size)
            starts.append((state.logarithms if state.window is None else alike, LATER_STEPS))
        if state.fits % FRESH_EVERY == 0 or is_last:
            starts.append((None, FIRST_STEPS))
        if (has_options := bool(self._space.counts)) and (state.fits % FRESH_EVERY == FRESH_EVERY // 2 or is_last):
            starts.append((logarithms_at(SMOOTH, size), FIRST_STEPS))
        fits = [Kriging(coded, values, streams, *own, len(self._space.counts)) for own in starts]
        # A warp within two deviations of the noise stretches the luck of the lowest runs into a shape.
        best = min(fits, key=lambda fit: (has_options and fit.own.warp**2 < 4 * fit.own.noise, fit.loss))
        state.logarithms, state.fits = best.logarithms, state.fits + 1
        return best

    def _in_view(self, leader: Combination) -> list[Combination]:
        """All that are allowed; or of many, the best, some that differ from the leader in one Choice, and others."""
        space, rng, most, leaders = self._space, self._session.rng, MOST_COMBINATIONS, self._state.leaders
        if space.combinations <= most:
            found = list(product(*map(range, space.counts)))
        else:
            beside = [(*leader[:at], own, *leader[at + 1 :]) for at, n in enumerate(space.counts) for own in range(n)]
            found = [leader, *(() if leaders is None else map(space.combination_of, leaders[: most // 4]))]
            found += [beside[at] for at in rng.permutation(len(beside))[: most // 2]]
            found += map(tuple, rng.integers(space.counts, size=(most // 4, len(space.counts))).tolist())
        return [own for own in dict.fromkeys(found) if space.region(own) is not None]

    def _combination(self, coded: Floats) -> Combination:
        return tuple(coded[self._space.size :].astype(int).tolist())

    def _allowed(self, combination: Combination, shares: Floats) -> Floats:
        coded = np.hstack([shares, np.tile(combination, (len(shares), 1))])
        return self._space.coded(self._space.decisions(coded, is_exact=False))

    def _around(self, process: Kriging, coded: Floats, reaches: Floats) -> Floats:
        """A random point near this one for each reach, which is in length scales."""
        size = self._space.size
        steps = np.minimum(process.lengths[:size], 1) / math.sqrt(max(size, 1))
        moves = reaches[:, None] * steps * self._session.rng.normal(size=(reaches.size, size))
        return self._allowed(self._combination(coded), coded[:size] + moves)

    def _lowest(self, process: Kriging, good: Floats) -> tuple[Floats, Floats]:
        """For each combination in view, the point with the lowest mean near the `good` ones, and that mean."""
        size, optima = self._space.size, []
        known = good if self._state.leaders is None else np.vstack([good, self._space.coded(self._state.leaders)])
        for combination in self._in_view(self._combination(good[0])):
            tried = self._allowed(combination, known[:, :size])
            for reach in REACHES if size else ():
                best = tried[np.argmin(process.means(tried))]
                tried = np.vstack(
                    [best, self._around(process, best, np.full(NEAR // 4 * min(size, FEW_INPUTS), reach))]
                )
            optima.append(tried[np.argmin(process.means(tried))])

        def depth(points: Floats) -> tuple[Floats, Floats]:
            means, _, slopes, _ = process.marginals_and_slopes(points)
            return -means, -slopes

        found = np.array(optima)
        lower = self._climbed(process, depth, found, 2 * CLIMBING_STEPS)
        found = np.where((process.means(lower) < process.means(found))[:, None], lower, found)
        order = np.argsort(means := process.means(found), kind="stable")
        return found[order], means[order]

    def _climbed(self, process: Kriging, worth: Worth, points: Floats, steps: int) -> Floats:
        """Random points alone seldom come near the best among many inputs."""
        if not (size := self._space.size):
            return points
        found = climbed(worth, points, np.minimum(process.lengths[:size], 1), steps)
        return self._space.coded(self._space.decisions(found, is_exact=False))

    def batch_size(self) -> int:
        """Batches grow with the runs, since a fit's cost does."""
        wanted = max(self.tuning.least_batch // 2, min(len(self._session.history()), MOST_FITTED) // 20)
        return max(min(wanted + -wanted % self._session.batch, self._left), 0)

    def promising(self, count: int) -> Floats:
        """Each is chosen as if the runs before it had been made."""
        process, size, session = self._process, self._space.size, self._session
        assert process is not None
        candidates, chosen = self._candidates(process), list[int]()
        means, covariance = process.means(candidates), process.covariance(candidates)
        noise = process.noise_at(means)
        is_rival = np.any(candidates[:, size:] != candidates[np.argmin(means), size:], axis=1)
        is_ending = self._is_alone and session.remaining <= self.tuning.final_share * session.budget.end
        is_ending |= self._state.window is not None
        is_exact, is_known = self._is_noise_free(), spatial.KDTree(process.points).query(candidates)[0] < 1e-9
        for place in range(count):
            worth = augmented_improvement(means, covariance, noise)
            if is_ending and (gradient := knowledge_gradient(means, covariance, noise)).any():
                worth = gradient
            elif place % 3 == 2 and is_rival.any():
                # The expected improvement starves all options but the leader's. So, as in top-two sampling (Russo,
                # 2016), the others get a share of the runs.
                worth = np.where(is_rival, worth, -np.inf)
            chosen.append(at := int(np.argmax(np.where(is_exact & is_known & ~is_known.all(), -np.inf, worth))))
            is_known[at] = True
            covariance = covariance - np.outer(covariance[at], covariance[at]) / (abs(covariance[at, at]) + noise[at])
        return self._space.decisions(candidates[chosen])

    def _is_noise_free(self) -> bool:
        """Whether the simulation takes no random numbers, and has given the same again where it was run again."""
        if self._session.is_random:
            return False
        runs = self._experiments.observations(self._space.problem)
        return len(np.unique(runs.points, axis=0)) < len(runs) - 1 and not runs.has_shown_noise.any()

    def _candidates(self, process: Kriging) -> Floats:
        """Points near the best optima, and the most promising of many elsewhere."""
        optima, rng, size = self._optima, self._session.rng, self._space.size
        near = [
            self._around(process, own, 10 ** rng.uniform(-1.7, 0.2, NEAR // 3 if place else NEAR))
            for place, own in enumerate(optima[:4])
        ]
        good = process.points[np.argsort(process.means(process.points))[: len(process.points) // 2 + 1], :size]
        count = SCREENED * min(size, FEW_INPUTS) // min(len(optima), 4) + 1
        steps = np.minimum(process.lengths[:size], 1) / math.sqrt(max(size, 1))
        far = []
        for own in optima:
            around = rng.choice(good, count) + 0.7 * steps * rng.normal(size=(count, size))
            far.append(self._allowed(self._combination(own), np.vstack([rng.random((count, size)), around])))
        others, best = np.vstack(far), process.means(optima[:1])[0]
        others = others[np.argsort(-expected_improvement(*process.marginals(others), best))[:FAR]]

        def improvement(points: Floats) -> tuple[Floats, Floats]:
            means, variances, *slopes = process.marginals_and_slopes(points)
            weights = np.array(improvement_slopes(means, variances, best))
            return expected_improvement(means, variances, best), np.sum(weights[..., None] * slopes, axis=0)

        found = [optima, *near, others]
        if size > FEW_INPUTS and self._state.window is None:
            starts = np.vstack([near[0][:CLIMBERS], others[:CLIMBERS]])
            found.append(self._climbed(process, improvement, starts, CLIMBING_STEPS))
        return np.unique(np.vstack(found), axis=0)

    def run(self, points: Floats) -> Asking[None]:
        session, spent = self._session, self._session.budget.spent
        per_stream = self._space.runs_per_stream if self._process is None or self._space.counts else len(points)
        streams = shared_streams(session, len(points), per_stream)
        while len(again := repeats(np.column_stack([points, streams]))):  # it would only give the same again
            streams[again] = session.fresh_streams(1)
        yield from self._experiments.run(points, streams, self._spare_points)
        self._state.made += session.budget.spent - spent

    def _spare_points(self, runs: int, rng: np.random.Generator) -> Floats:
        """Around the best optima, at all distances."""
        space, optima = self._space, self._optima
        if self._process is None:
            return space.initial_design(runs, rng)
        coded = optima[np.minimum(rng.geometric(0.5, runs), len(optima)) - 1]
        coded[:, : space.size] += rng.normal(size=(runs, space.size)) * 10 ** rng.uniform(-1.3, -0.3, (runs, 1))
        return space.decisions(coded)

    def drawn_optima(self, draws: int) -> dict[Combination, tuple[Floats, Floats]]:
        """For each combination in view, its best decision, and draws of the least penalized objective that it has."""
        process, space = self._process, self._space
        assert process is not None
        candidates = self._candidates(process)
        sizes, axes = np.linalg.eigh(process.covariance(candidates))
        errors = self._session.rng.normal(size=(draws, sizes.size)) @ ((axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T)
        values, found = process.expected(process.means(candidates) + errors), {}
        for own, x in zip(self._optima, space.decisions(self._optima), strict=True):
            is_own = np.all(candidates[:, space.size :] == own[space.size :], axis=1)
            found[self._combination(own)] = x, values[:, is_own].min(axis=1)
        return found

    def contenders(self) -> list[Floats]:
        """The best decision, and that of each other combination that may yet be better, the likeliest first.

        Only a fit to the true objective, over the whole space, can rule one out.
        """
        process, optima, space = self._process, self._optima, self._space
        if process is None or self.best is None:
            return [space.problem.start]
        changes, variances = process.changes(optima, optima[0])
        behind = changes / np.sqrt(variances + 1e-24)
        is_trusted = self._can_finish and 0 < space.size <= self.tuning.most_covered_inputs
        order = [at for at in np.argsort(behind, kind="stable") if behind[at] < self.tuning.decisive or not is_trusted]
        leader = space.combination_of(self.best.x)
        return [self.best.x, *space.decisions(optima[[at for at in order if self._combination(optima[at]) != leader]])]

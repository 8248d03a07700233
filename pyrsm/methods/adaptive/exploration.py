"""The global search for one objective. It chooses where descents begin, and with few runs it does all the work.

One Gaussian process covers the options and the other inputs, so that a run of any option informs all.
"""

import math
from dataclasses import dataclass
from itertools import product

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats, Indices
from pyrsm.methods.adaptive.experiments import Experiments, shared_streams
from pyrsm.methods.adaptive.global_search import global_search
from pyrsm.methods.adaptive.penalized import Scorer, most_neighbours
from pyrsm.methods.adaptive.space import Combination, SearchSpace
from pyrsm.methods.tuning import Tuning
from pyrsm.run.history import Runs
from pyrsm.run.protocol import Asking, Incumbent
from pyrsm.run.saving import savable
from pyrsm.surfaces.acquisition import augmented_improvement, expected_improvement, knowledge_gradient
from pyrsm.surfaces.kriging import FIRST_STEPS, LATER_STEPS, USUAL, Kriging

FRESH_EVERY = 4  # fits, after which the hyperparameters also start afresh
SMOOTH = USUAL._replace(signal=-3, quadratic=1, warp=3)  # a fit's other mode, in which the quadratic explains most
NEAR, FAR, SCREENED = 120, 80, 125  # candidates: around the leader, elsewhere, and those drawn for each input
REACHES = 0.3, 0.1, 0.03  # in length scales, of a random search for the lowest mean
MOST_GLOBAL_RUNS = 200  # since the cost of a fit grows with their cube
MOST_COMBINATIONS = 24  # that one batch is chosen among


@savable
@dataclass(eq=False)
class ExplorationState:
    """All that the global search needs to go on, beside the history.

    Attributes:
        made: The runs that count toward its share of the budget.
        logarithms: The hyperparameters of its last fit, and `fits` the number of those.
        optima: The coded point with the lowest mean in each combination, the best first.
    """

    made: int
    has_begun: bool = False
    fits: int = 0
    logarithms: Floats | None = None
    optima: Floats | None = None


def explore(experiments: Experiments, space: SearchSpace, state: ExplorationState) -> Asking[list[Floats]]:
    """The decisions that descents should begin at, the best first. There are none if it has spent all the runs."""
    session, tuning = experiments.session, experiments.tuning
    runs, is_alone = _share(space, session.budget.end, tuning)
    if runs < session.batch and not space.counts:
        return [space.problem.start]
    if not is_alone:
        experiments = experiments.until(session.budget.spent + min(runs - state.made, session.remaining))
    initial = 0 if state.has_begun else max(2 * space.size + sum(space.counts), int(tuning.initial_share * runs))
    initial, state.has_begun = min(initial - len(session.history()), experiments.session.remaining), True
    search = _Improvement(experiments, space, state, is_alone)
    yield from global_search(space, experiments.session, search, initial, experiments.checkpoint)
    return [] if is_alone and search.best is not None else search.contenders()


def _share(space: SearchSpace, budget: int, tuning: Tuning) -> tuple[int, bool]:
    """The runs that it may take before any descent, and whether it is to take all the others too."""
    problem, size, options = space.problem, space.size, sum(space.counts)
    is_covered = space.is_box and size <= tuning.most_global_inputs and not problem.switches.any()
    runs = int(min(tuning.exploring_share * budget, MOST_GLOBAL_RUNS))
    if not (options or can_finish(space)):  # the penalized objective is only a rough guide
        return runs * (is_covered and runs >= tuning.least_global_per_input * (size + 1)), False
    if not options and not (is_covered and budget >= tuning.least_global_per_input * size):
        return 0, False
    wanted = max(runs, tuning.global_per_input * (size + options / 2))
    runs = int(min(wanted, tuning.most_global_share * budget, MOST_GLOBAL_RUNS))
    few = min(tuning.few_per_input * (size + options / 2), MOST_GLOBAL_RUNS)
    return runs, is_covered and can_finish(space) and budget <= few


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


class _Improvement:
    """Runs go where the penalized objective is expected to improve most."""

    def __init__(self, experiments: Experiments, space: SearchSpace, state: ExplorationState, is_alone: bool) -> None:
        self._experiments, self._session, self.tuning = experiments, experiments.session, experiments.tuning
        self._space, self._state, self._is_alone = space, state, is_alone
        self._scorer, self._can_finish = Scorer(space.problem), can_finish(space)
        self._process: Kriging | None = None
        self.best: Incumbent | None = None

    def refit(self) -> Incumbent | None:
        space, problem, runs = self._space, self._space.problem, self._session.history()
        runs = runs[~np.any(self._experiments.outliers.set_aside(runs.numbers), axis=1)]
        if len(runs := thinned(runs, MOST_GLOBAL_RUNS + self._session.batch)) < 3:
            return None
        scores = self._scorer.scores(runs)
        values, coded = scores.penalized(self.tuning), space.coded(scores.decisions)
        if np.isfinite(values).sum() < 3 or not scores.is_decision.any():
            return None
        # A run with no value counts as the worst, unless it failed among runs that worked.
        is_lacking = np.isnan(values)
        is_kept = runs.has_finished | most_neighbours(coded, is_lacking, coded, 5)
        values[is_lacking] = np.nanmax(values)
        process = self._process = self._fitted(coded[is_kept], values[is_kept], runs.streams[is_kept])
        means = np.where(scores.is_decision, process.means(coded), np.inf)
        self.best, mean = scores.incumbent(problem, int(np.argmin(means))), means.min()
        optima, levels = self._optima(process, coded[np.argsort(means)[: NEAR // 4]])
        self._state.optima = optima
        if self._can_finish and most_neighbours(coded, ~is_lacking, optima[:1], 2)[0]:
            self.best, mean = Incumbent(space.decisions(optima[:1])[0], math.nan), levels[0]
        if problem.stochastic is None:
            self.best = Incumbent(self.best.x, process.unwarped(mean))
        return self.best

    def _fitted(self, coded: Floats, values: Floats, streams: Indices) -> Kriging:
        state, is_last = self._state, not self._session.remaining
        starts: list[tuple[Floats | None, int]] = [] if state.logarithms is None else [(state.logarithms, LATER_STEPS)]
        if state.fits % FRESH_EVERY == 0 or is_last:
            starts.append((None, FIRST_STEPS))
        if (has_options := bool(self._space.counts)) and (state.fits % FRESH_EVERY == FRESH_EVERY // 2 or is_last):
            starts.append((np.append(np.zeros(coded.shape[1]), SMOOTH), FIRST_STEPS))
        fits = [Kriging(coded, values, streams, *own, len(self._space.counts)) for own in starts]
        # A warp within two deviations of the noise stretches the luck of the lowest runs into a shape.
        best = min(fits, key=lambda fit: (has_options and fit.own.warp**2 < 4 * fit.own.noise, fit.loss))
        state.logarithms, state.fits = best.logarithms, state.fits + 1
        return best

    def _in_view(self, leader: Combination) -> list[Combination]:
        """All that are allowed; or of many, the best, some that differ from the leader in one Choice, and others."""
        space, rng, most, optima = self._space, self._session.rng, MOST_COMBINATIONS, self._state.optima
        if space.combinations <= most:
            found = list(product(*map(range, space.counts)))
        else:
            beside = [(*leader[:at], own, *leader[at + 1 :]) for at, n in enumerate(space.counts) for own in range(n)]
            found = [leader, *(() if optima is None else map(self._combination, optima[: most // 4]))]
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

    def _optima(self, process: Kriging, good: Floats) -> tuple[Floats, Floats]:
        """For each combination in view, the point with the lowest mean near the `good` ones, and that mean."""
        size, optima = self._space.size, []
        known = good if self._state.optima is None else np.vstack([good, self._state.optima])
        for combination in self._in_view(self._combination(good[0])):
            tried = self._allowed(combination, known[:, :size])
            for reach in REACHES if size else ():
                best = tried[np.argmin(process.means(tried))]
                tried = np.vstack([best, self._around(process, best, np.full(NEAR // 4 * size, reach))])
            best = tried[np.argmin(process.means(tried))]
            if size:  # one step of Newton's method finishes the search
                local = process.expansion(best)
                step = np.linalg.lstsq(np.asarray(local.hessian), local.gradient, rcond=None)[0]
                tried = np.vstack([best, self._allowed(combination, best[None, :size] - step)])
            optima.append(tried[np.argmin(process.means(tried))])
        order = np.argsort(means := process.means(np.array(optima)), kind="stable")
        return np.array(optima)[order], means[order]

    def batch_size(self) -> int:
        """Batches grow with the runs, since a fit's cost does."""
        wanted = max(self.tuning.least_batch // 2, (len(self._process.points) if self._process else 0) // 20)
        return min(wanted + -wanted % self._session.batch, self._session.remaining)

    def promising(self, count: int) -> Floats:
        """Each is chosen as if the runs before it had been made."""
        process, size, session = self._process, self._space.size, self._session
        assert process is not None
        candidates, chosen = self._candidates(process), list[int]()
        means, covariance = process.means(candidates), process.covariance(candidates)
        noise = process.noise_at(means)
        is_rival = np.any(candidates[:, size:] != candidates[np.argmin(means), size:], axis=1)
        is_ending = self._is_alone and session.remaining <= self.tuning.final_share * session.budget.end
        for place in range(count):
            worth = augmented_improvement(means, covariance, noise)
            if is_ending and (gradient := knowledge_gradient(means, covariance, noise)).any():
                worth = gradient
            elif place % 3 == 2 and is_rival.any():
                # The expected improvement starves all options but the leader's. So, as in top-two sampling (Russo,
                # 2016), the others get a share of the runs.
                worth = np.where(is_rival, worth, -np.inf)
            chosen.append(at := int(np.argmax(worth)))
            covariance = covariance - np.outer(covariance[at], covariance[at]) / (abs(covariance[at, at]) + noise[at])
        return self._space.decisions(candidates[chosen])

    def _candidates(self, process: Kriging) -> Floats:
        """Points near the best optima, and the most promising of many elsewhere."""
        optima, rng, size = self._state.optima, self._session.rng, self._space.size
        assert optima is not None
        near = [
            self._around(process, own, 10 ** rng.uniform(-1.7, 0.2, NEAR // 3 if place else NEAR))
            for place, own in enumerate(optima[:4])
        ]
        good = process.points[np.argsort(process.means(process.points))[: len(process.points) // 2 + 1], :size]
        count = SCREENED * size // min(len(optima), 4) + 1
        steps = np.minimum(process.lengths[:size], 1) / math.sqrt(max(size, 1))
        far = []
        for own in optima:
            around = rng.choice(good, count) + 0.7 * steps * rng.normal(size=(count, size))
            far.append(self._allowed(self._combination(own), np.vstack([rng.random((count, size)), around])))
        others, best = np.vstack(far), process.means(optima[:1])[0]
        others = others[np.argsort(-expected_improvement(*process.marginals(others), best))[:FAR]]
        return np.unique(np.vstack([optima, *near, others]), axis=0)

    def run(self, points: Floats) -> Asking[None]:
        session, spent = self._session, self._session.budget.spent
        per_stream = self._space.runs_per_stream if self._process is None or self._space.counts else len(points)
        yield from self._experiments.run(points, shared_streams(session, len(points), per_stream), self._spare_points)
        self._state.made += session.budget.spent - spent

    def _spare_points(self, runs: int, rng: np.random.Generator) -> Floats:
        """Around the best optima, at all distances."""
        space, optima = self._space, self._state.optima
        if self._process is None or optima is None:
            return space.initial_design(runs, rng)
        coded = optima[np.minimum(rng.geometric(0.5, runs), len(optima)) - 1]
        coded[:, : space.size] += rng.normal(size=(runs, space.size)) * 10 ** rng.uniform(-1.3, -0.3, (runs, 1))
        return space.decisions(coded)

    def contenders(self) -> list[Floats]:
        """The best decision, and that of each other combination that may yet be better, the likeliest first.

        Only a fit to the true objective, over the whole space, can rule one out.
        """
        process, optima, space = self._process, self._state.optima, self._space
        if process is None or optima is None or self.best is None:
            return [space.problem.start]
        changes, variances = process.changes(optima, optima[0])
        behind = changes / np.sqrt(variances + 1e-24)
        is_trusted = self._can_finish and 0 < space.size <= self.tuning.most_global_inputs
        order = [at for at in np.argsort(behind, kind="stable") if behind[at] < self.tuning.decisive or not is_trusted]
        leader = space.combination_of(self.best.x)
        return [self.best.x, *space.decisions(optima[[at for at in order if self._combination(optima[at]) != leader]])]

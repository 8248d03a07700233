"""One Gaussian process over the options and the other inputs, so that a run of any option informs all."""

import math
from itertools import product

import numpy as np
from scipy import stats

from pyrsm.arrays import Floats
from pyrsm.methods.adaptive.choices.combinations import Combination, Combinations
from pyrsm.methods.adaptive.global_search import FAR, FIRST_STEPS, FRESH_EVERY, LATER_STEPS, NEAR, is_plain_mean
from pyrsm.methods.adaptive.merits import Merits
from pyrsm.methods.adaptive.spare_runs import shared_streams
from pyrsm.methods.observations import Observations, observe
from pyrsm.methods.tuning import Tuning
from pyrsm.run.protocol import Asking, EarlierRuns, Incumbent, Session
from pyrsm.subproblems.region import Region
from pyrsm.surfaces.acquisition import augmented_improvement, expected_improvement, knowledge_gradient
from pyrsm.surfaces.kriging import USUAL, Kriging

TRIED_PER_INPUT, REACHES = 25, (0.3, 0.1, 0.03, 0.01)  # in a random search for a combination's best setting
SMOOTH = USUAL._replace(signal=-3, quadratic=1, warp=3)  # a fit's other mode, in which the quadratic explains most
LEAST_WARP = 2  # in standard deviations of the noise
RIVAL_EVERY = 3  # runs, of which one goes to another combination than the leader's
RIVALS = 3  # combinations beside the leader's whose best settings get candidates around them


class Survey:
    """It keeps each combination's best setting, by the posterior mean, up to date."""

    def __init__(self, combinations: Combinations, session: Session, tuning: Tuning) -> None:
        self._combinations, self._session, self.tuning = combinations, session, tuning
        problem = self._problem = combinations.problem
        self._size, self._observations = combinations.ordered.size, Observations(problem, None, tuning)
        self._merits = Merits(Region(problem, problem.magnitude[problem.inputs]), tuning)
        self._process: Kriging | None = None
        self._fits, self._optima = 0, dict[Combination, Floats]()  # coded, with the best first
        self.best, self.can_finish = Incumbent(problem.start, math.nan), is_plain_mean(problem) and combinations.is_box
        if (earlier := session.earlier) is not None:
            self._merits.add_some(earlier, session.rng)
            self._refit()

    @property
    def has_fit(self) -> bool:
        return self._process is not None

    def explore(self, runs: int, is_alone: bool) -> Asking[None]:
        """A design in which each option has its share, and then batches where the most is to be gained."""
        tuning, session, end = self.tuning, self._session, self._session.remaining - runs
        least = 2 * self._size + sum(self._combinations.counts)
        if (count := min(max(least, int(tuning.choice_opening_share * runs)) - self._merits.streams.size, runs)) > 0:
            yield from self._run(self._opening(count))
        while (left := session.remaining - end) > 0:
            is_final = is_alone and left <= tuning.final_share * runs
            yield from self._run(self._chosen(left, is_final) if self.has_fit else self._opening(min(left, least)))

    def contenders(self) -> list[tuple[Floats, float]]:
        """Each combination's best decision, and the standard deviations by which it trails. The nearest come first."""
        if (process := self._process) is None:
            return [(self._problem.start, 0.0)]
        means, covariance = process.means(optima := np.array(list(self._optima.values()))), process.joint(optima)
        variances = np.maximum(covariance.diagonal() + covariance[0, 0] - 2 * covariance[0], 1e-24)
        behind = (means - means[0]) / np.sqrt(variances)
        return [(self._decisions(optima[[at]])[0], float(behind[at])) for at in np.argsort(behind, kind="stable")]

    def _opening(self, count: int) -> Floats:
        rng, combinations = self._session.rng, self._combinations
        shares = stats.qmc.LatinHypercube(self._size + 1, rng=rng).random(count)[:, 1:]
        options = np.column_stack([rng.permutation(np.resize(rng.permutation(n), count)) for n in combinations.counts])
        allowed = self._in_view()
        for own in options:
            if combinations.region(tuple(own.tolist())) is None:
                own[:] = allowed[rng.integers(len(allowed))]
        points = self._decisions(np.hstack([shares, options]))
        return points if self._merits.streams.size else np.vstack([self._problem.start, points[1:]])

    def _in_view(self) -> list[Combination]:
        """All that are allowed; or of many, the best, some that differ from the leader in one Choice, and others."""
        combinations, rng, most = self._combinations, self._session.rng, self.tuning.combinations_per_batch
        if combinations.count <= most:
            found = list(product(*map(range, combinations.counts)))
        else:
            leader, counts = combinations.of(self.best.x), combinations.counts
            beside = [(*leader[:at], own, *leader[at + 1 :]) for at, n in enumerate(counts) for own in range(n)]
            found = [leader, *list(self._optima)[: most // 4]]
            found += [beside[at] for at in rng.permutation(len(beside))[: most // 2]]
            found += map(tuple, rng.integers(counts, size=(most // 4, len(counts))).tolist())
        return [own for own in dict.fromkeys(found) if combinations.region(own) is not None]

    def _decisions(self, coded: Floats) -> Floats:
        size, decisions = self._size, self._combinations.decisions
        return np.vstack([decisions(tuple(own[size:].astype(int).tolist()), own[None, :size]) for own in coded])

    def _candidates(self, combination: Combination, shares: Floats) -> Floats:
        return self._combinations.coded(self._combinations.decisions(combination, shares, is_exact=False))

    def _run(self, points: Floats) -> Asking[None]:
        per_stream = max(self._size + 2, *self._combinations.counts)
        streams = shared_streams(self._session, len(points), per_stream)
        arrived = list[EarlierRuns]()
        outputs = yield from observe(self._observations, self._session, points, streams, arrived.append)
        self._merits.add(points, streams, outputs)
        self._refit()
        for runs in arrived:
            self._merits.add_foreign(runs)
            self._refit()
        if self.has_fit:
            yield self.best

    def _refit(self) -> None:
        if (values := self._merits.values()) is None:
            return
        coded, before, unordered = (
            self._combinations.coded(self._merits.points),
            self._process,
            len(self._combinations.counts),
        )
        starts: list[tuple[Floats | None, int]] = [] if before is None else [(before.logarithms, LATER_STEPS)]
        if self._fits % FRESH_EVERY == 0 or not self._session.remaining:
            starts.append((None, FIRST_STEPS))
        if self._fits % FRESH_EVERY == FRESH_EVERY // 2 or not self._session.remaining:
            starts.append((np.append(np.zeros(coded.shape[1]), SMOOTH), FIRST_STEPS))
        fits = [Kriging(coded, values, self._merits.streams, *own, unordered) for own in starts]
        # A warp that is smaller than the noise stretches the luck of the lowest runs into a shape.
        self._process = min(fits, key=lambda fit: (fit.own.warp**2 < LEAST_WARP**2 * fit.own.noise, fit.loss))
        self._fits += 1
        self._lead(self._process)

    def _lead(self, process: Kriging) -> None:
        """The run with the lowest mean; or, where any point will do, the best setting of the best combination."""
        is_sound = self._merits.is_sound
        means = np.where(is_sound, process.means(process.points), np.inf)
        self.best, mean = self._merits.incumbent(int(np.argmin(means))), means.min()
        good = process.points[np.argsort(means)[:TRIED_PER_INPUT], : self._size]
        optima = {own: self._optimum(process, own, good) for own in self._in_view()}
        self._optima = {own: optima[own][0] for own in sorted(optima, key=lambda own: optima[own][1])}
        if self.can_finish and self._merits.has_value.all():
            leader, mean = optima[next(iter(self._optima))]
            self.best = Incumbent(self._decisions(leader[None])[0], math.nan)
        if self._problem.stochastic is None:
            self.best = Incumbent(self.best.x, process.unwarped(mean))

    def _optimum(self, process: Kriging, combination: Combination, good: Floats) -> tuple[Floats, float]:
        size, rng = self._size, self._session.rng
        known = [self._optima[combination][:size]] if combination in self._optima else []
        tried = self._candidates(combination, np.vstack([good, *known, rng.random((TRIED_PER_INPUT * size, size))]))
        for reach in REACHES if size else ():
            best = tried[np.argmin(process.means(tried))]
            moves = reach * np.minimum(process.lengths[:size], 1) * rng.normal(size=(TRIED_PER_INPUT * size, size))
            tried = np.vstack([best, self._candidates(combination, best[:size] + moves / math.sqrt(size))])
        means = process.means(tried)
        return tried[np.argmin(means)], float(means.min())

    def _chosen(self, most: int, is_final: bool) -> Floats:
        """A batch, each run chosen as if those before it had been made."""
        process, rng, size, optima = self._process, self._session.rng, self._size, self._optima
        assert process is not None
        steps = np.minimum(process.lengths[:size], 1) / math.sqrt(max(size, 1))
        near, far = list[Floats](), list[Floats]()
        for place, (own, optimum) in enumerate(optima.items()):
            count = NEAR // RIVALS if place else NEAR
            moves = steps * rng.normal(size=(count, size)) * 10 ** rng.uniform(-1.7, 0.2, (count, 1))
            (near if place <= RIVALS else far).append(self._candidates(own, optimum[:size] + moves))
            far.append(self._candidates(own, rng.random((1 + 2 * TRIED_PER_INPUT * size, size))))
        best, others = process.means(np.array(list(optima.values()))).min(), np.vstack(far)
        others = others[np.argsort(-expected_improvement(*process.marginals(others), best))[:FAR]]
        candidates, chosen = np.unique(np.vstack([*optima.values(), *near, others]), axis=0), list[int]()
        means, covariance = process.means(candidates), process.joint(candidates)
        noise, batch = process.noise_at(means), len(process.points) // self.tuning.runs_per_batch
        batch = max(self.tuning.least_global_batch, batch)
        for _ in range(min(batch + -batch % self._session.batch, most)):
            worth = augmented_improvement(means, covariance, noise)
            if is_final and (gradient := knowledge_gradient(means, covariance, noise)).any():
                worth = gradient
            # The expected improvement starves all but the leader. So, as in top-two sampling (Russo, 2016), others
            # get a share of the runs.
            if not is_final and len(chosen) % RIVAL_EVERY == RIVAL_EVERY - 1:
                is_rival = np.any(candidates[:, size:] != candidates[np.argmin(means), size:], axis=1)
                worth = np.where(is_rival, worth, -np.inf) if is_rival.any() else worth
            chosen.append(at := int(np.argmax(worth)))
            covariance = covariance - np.outer(covariance[at], covariance[at]) / (abs(covariance[at, at]) + noise[at])
        return self._decisions(candidates[chosen])

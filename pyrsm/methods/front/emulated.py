"""A front from one Gaussian process for each output, over the whole box.

Runs go to the front of the optimistic surfaces, where they add most hypervolume. The answer is the front of the
posterior means. The algebra of the objectives is exact throughout.
"""

import math

import casadi as ca
import numpy as np
from scipy import stats

from pyrsm.arrays import Floats, Indices
from pyrsm.methods.adaptive.global_search import global_search
from pyrsm.methods.adaptive.penalized import most_neighbours
from pyrsm.methods.adaptive.space import SearchSpace
from pyrsm.methods.front.scalarized import goals_of, positive
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.problem.symbolic import at_each_row, column
from pyrsm.run.front_solve import Frontier, most_points
from pyrsm.run.protocol import Asking, Batch, Search, Session
from pyrsm.subproblems.feasibility import FEASIBLE, ScaledConstraints
from pyrsm.surfaces.emulator import Emulator, as_sites, one_at_a_time, spread
from pyrsm.surfaces.hypervolume import best_subset, rays, reaches, undominated

PLANNED_SITES, MOST_SITES = 180, 300  # a larger budget goes into replicates; earlier runs may add to the sites
INITIAL_SHARE, ROUNDS = 0.3, 6  # of the sites, spread over the box; and the batches that the rest come in
CELLS = 4  # to a side of the box; earlier runs in one cell stand for one site of the initial design
OPTIMISM = 2.0  # posterior standard deviations
BEYOND_NADIR = 0.15  # the reference point, in ranges of the front
TRADE = 0.01  # a gain in one objective below this share of the loss in another is not worth a point
RAYS, OFFSPRING, GENERATIONS, FINAL_GENERATIONS = 48, 5, 10, 45  # of the evolutionary search on the surfaces


def suits_emulation(problem: Problem) -> bool:
    """Whether the inputs are few, fill a box and are the whole decision, and every output is a plain mean."""
    tuning, exact, width = Tuning(), problem.constraints, (problem.upper - problem.lower)[problem.inputs]
    if problem.algebraic.size or problem.tails or problem.switches.any():
        return False
    is_box = np.all(width < tuning.telling_box * problem.magnitude[problem.inputs])
    is_thin = np.any((exact.lower == exact.upper) & ~exact.linear)
    return bool(is_box and not is_thin and 0 < width.size <= tuning.most_covered_inputs)


def least_emulated(problem: Problem) -> int:
    return 4 * problem.inputs.size + 6


class EmulatedSearch:
    """The acquisition of a global search for a front."""

    def __init__(self, problem: Problem, session: Session) -> None:
        self._problem, self._session, self._space = problem, session, SearchSpace(problem, Tuning())
        self._count = goals_of(problem).numel_out(0)
        x, means = problem.symbols()
        exact, sizes = problem.constraints, ScaledConstraints(problem).size
        misses = ca.fmax(exact.lower - exact.body(x), exact.body(x) - exact.upper) / sizes if exact.names else 0
        limits = [] if problem.stochastic is None else [problem.stochastic.excess(x, means)]
        parts = [goals_of(problem)(x, means), ca.sum1(ca.fmax(ca.SX(misses) - FEASIBLE, 0)), *limits]
        both = ca.vertcat(x, means[problem.modelled_outputs.tolist()])
        self._quantities = ca.Function("quantities", [both], [column(parts)])
        self._slopes = ca.Function("slopes", [both], [ca.densify(ca.gradient(ca.sum1(column(parts)), both))])
        self._repeats = max(math.ceil(session.remaining / PLANNED_SITES), 1)
        self._most, self._batch, self._fits = most_points(self._count, session.budget.end), 2, 0
        self._emulator: Emulator | None = None
        self._leaders, self._sites = problem.start[None], problem.start[None]
        self._ideal, self._range = np.zeros(self._count), np.ones(self._count)

    def search(self) -> Search:
        session, space = self._session, self._space
        sites, coded = session.remaining // self._repeats, space.coded(session.history().decisions(self._problem.start))
        covered = len(np.unique(np.round(CELLS * coded.clip(min=0)), axis=0))
        initial = max(min(max(2 * self._problem.inputs.size + 2, int(INITIAL_SHARE * sites)) - covered, sites), 0)
        self._batch = max(math.ceil((sites - initial) / ROUNDS), 2)
        yield from global_search(space, session, self, self._filling(initial))
        return False

    def _filling(self, sites: int) -> int:
        """About so many, whose runs fill whole batches within the budget."""
        session = self._session
        runs = math.ceil(sites * self._repeats / session.batch) * session.batch
        return min(runs, session.remaining) // self._repeats

    def batch_size(self) -> int:
        return self._filling(self._batch)

    def run(self, points: Floats) -> Asking[None]:
        """A few points share each stream, which sharpens their differences without leaving the level to one stream."""
        session, repeats = self._session, self._repeats
        points = self._space.decisions(self._space.coded(session.rng.permutation(points)))
        groups = np.arange(len(points)) // self._space.runs_per_stream
        streams = session.fresh_streams(repeats * (groups[-1] + 1)).reshape(repeats, -1)[:, groups].ravel()
        yield from Batch(np.tile(points, (repeats, 1)), streams, spare=lambda runs, rng: rng.choice(points, runs)).ask()

    def refit(self) -> Frontier | None:
        problem, space, everything = self._problem, self._space, self._session.history()
        self._tried, self._has_failed = space.coded(everything.decisions(problem.start)), ~everything.has_finished
        runs, is_last = everything.finished, not self.batch_size()
        outputs = runs.outputs[:, problem.modelled_outputs]
        if np.isfinite(outputs).sum(axis=0).min() < problem.inputs.size + 2:
            return None
        is_repeated = len(np.unique(runs.points, axis=0)) <= len(runs) / 2
        most = min(MOST_SITES, len(runs) - is_repeated)
        sites = [as_sites(self._tried[~self._has_failed], runs.streams, own, most) for own in outputs.T]
        slopes = at_each_row(self._slopes, np.append(problem.start, np.nanmedian(outputs, axis=0))[None])
        signs = np.where(slopes[0, problem.start.size :] < 0, -1.0, 1.0)
        is_fresh = is_last or (self._fits % 2 == 0 and len(self._sites) < PLANNED_SITES / 2)
        self._emulator = Emulator(sites, signs, None if is_fresh else self._emulator, unordered=len(space.counts))
        self._sites, self._fits = self._inside(max((own.points for own in sites), key=len)), self._fits + 1
        return self._frontier(self._most, FINAL_GENERATIONS if is_last else GENERATIONS)

    def _inside(self, coded: Floats) -> Floats:
        return self._space.decisions(coded, is_exact=False)

    def _near(self, coded: Floats, steps: Floats) -> Floats:
        """With the ordered inputs moved, and the options kept."""
        return self._inside(coded + steps * (np.arange(coded.shape[1]) < self._space.size))

    def _judged(self, points: Floats, optimism: float) -> tuple[Floats, Floats]:
        """The objectives, and how far each point is from feasible. Without optimism, the limits get a margin."""
        assert self._emulator is not None
        count, coded, sides = self._count, self._space.coded(points), self._quantities.numel_out(0) - self._count - 1

        def quantities(means: Floats) -> Floats:
            return at_each_row(self._quantities, np.hstack([points, means]))

        if optimism or sides:
            # The search leans on the surfaces' errors all along the front, so the risk is split over its rays.
            deviations = optimism or float(stats.norm.isf((1 - self._session.confidence) / (sides * RAYS)))
            means, *ends = self._emulator.bands(coded, deviations)
            values = quantities(means)
            fall, rise = spread(values, np.array([quantities(own) for own in one_at_a_time(means, *ends)]))
            values[:, count:] += 0 if optimism else rise[:, count:]
            values -= fall if optimism else 0
        else:
            values = quantities(self._emulator.means(coded))
        misses = values[:, count + 1 :].clip(min=0).sum(axis=1)
        is_barred = ~np.isfinite(values).all(axis=1) | (values[:, count] > 0)
        is_barred |= ~most_neighbours(self._tried, ~self._has_failed, coded, 2)  # one of the two nearest runs failed
        return np.nan_to_num(values[:, :count]), np.where(is_barred, np.inf, misses)

    def _room(self, values: Floats) -> Floats:
        """To the reference point, with each objective tilted by the others, so that a flat end is not followed."""
        scaled = (values - self._ideal) / self._range
        return 1 + BEYOND_NADIR - scaled - TRADE * (scaled.sum(axis=1, keepdims=True) - scaled)

    def _rescale(self, values: Floats) -> None:
        self._ideal, self._range = values.min(axis=0), positive(np.ptp(values, axis=0), self._range)
        for _ in range(2):
            front = values[undominated(-self._room(values))]
            self._ideal, self._range = front.min(axis=0), positive(np.ptp(front, axis=0), self._range)

    def _evolved(self, optimism: float, generations: int) -> tuple[Floats, Floats, Floats]:
        """The best point on each ray and for each objective, with what `_judged` says of them."""
        space, rng, along = self._space, self._session.rng, rays(self._count, RAYS * (self._count - 1))
        points = np.vstack([self._problem.start, self._leaders, self._sites, space.initial_design(200, rng, False)])
        values, misses = self._judged(points, optimism)
        for generation in range(generations + 1):
            eligible = np.flatnonzero(misses == misses.min())
            if not optimism and generation % 5 == 0:
                self._rescale(values[eligible])
            room = self._room(values[eligible])
            best = eligible[np.argmax(np.hstack([reaches(room, along), room]), axis=0)]
            points, values, misses = points[best], values[best], misses[best]
            if generation < generations:
                parents = np.repeat(self._space.coded(points), OFFSPRING, axis=0)
                steps = 10 ** rng.uniform(-2.7, -0.5, (len(parents), 1)) * rng.normal(size=parents.shape)
                steps *= rng.random(parents.shape) < rng.uniform(0.3, 1.3, (len(parents), 1))
                steps += (rng.permutation(parents) - parents) * rng.normal(0, 0.1, (len(parents), 1)) * (generation % 2)
                new = self._near(parents, steps)
                judged = self._judged(new, optimism)
                points, values = np.vstack([points, new]), np.vstack([values, judged[0]])
                misses = np.append(misses, judged[1])
        return points, values, misses

    def _subset(self, values: Floats, most: int) -> Indices:
        room = self._room(values)
        return best_subset(room, most, np.unique(np.argmax(room, axis=0)))

    def _frontier(self, most: int, generations: int) -> Frontier:
        self._leaders, values, misses = self._evolved(0, generations)
        chosen, limits = self._subset(values, most), self._problem.stochastic
        unmet = limits.names if limits is not None and misses.min() > 0 else ()
        return Frontier.of(self._leaders[chosen], values[chosen], [unmet] * chosen.size, [True] * chosen.size)

    def promising(self, count: int) -> Floats:
        points, values, _ = self._evolved(OPTIMISM, GENERATIONS)
        chosen = self._session.rng.permutation(self._subset(values, count))[:count]
        # Where the front has fewer points than the batch, the other runs go around them.
        around = self._space.coded(points[self._session.rng.choice(chosen, count - chosen.size)])
        return np.vstack([points[chosen], self._near(around, self._session.rng.normal(0, 0.1, around.shape))])

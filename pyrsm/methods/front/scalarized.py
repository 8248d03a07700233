"""A front from one search after another, each for one blend of the objectives, and each with all the runs so far.

The first searches find each objective's own best, which gives the ranges. With the objectives g scaled to those, each
later one minimizes the smooth Chebyshev function `log(sum_j exp(SHARPNESS (g_j - target_j))) / SHARPNESS`, which also
reaches the concave parts of a front. An LP or a MILP must stay linear, so it gets weighted sums.
"""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.methods.base import SimulationMethod
from pyrsm.problem.problem import Problem
from pyrsm.run.front_solve import Frontier, most_points
from pyrsm.run.protocol import Asking, Batch, Incumbent, Save, Search, Session
from pyrsm.subproblems.algebraic import best_algebraic
from pyrsm.subproblems.region import Region
from pyrsm.surfaces.hypervolume import undominated

SHARPNESS = 8.0
TRADE = 0.02  # the weight of the other objectives at an end, which settles ties
RUNS_PER_INPUT, RUNS_PER_LIMIT, RUNS_PER_TAIL = 10, 60, 100  # what one search should have at least
END_WEIGHT = 2  # a search for an end starts far away, and gets so many times the runs
CHECK_SHARE, LEAST_CHECKS = 0.1, 2  # of a search's runs, which estimate all the objectives at its answer


class Point(NamedTuple):
    """A search's answer, with the means and the objectives there."""

    found: Incumbent
    means: Floats
    values: Floats


def goals_of(problem: Problem) -> ca.Function:
    assert problem.goals is not None
    return problem.goals


def positive(ranges: Floats, otherwise: Floats | float) -> Floats:
    """Ranges to divide by."""
    return np.where(np.isfinite(ranges) & (ranges > 0), ranges, otherwise)


def least_scalarized(problem: Problem, single: SimulationMethod) -> int:
    searches = END_WEIGHT * goals_of(problem).numel_out(0) + 1
    return _pilot_runs(problem) + searches * (single.least_runs(problem) + LEAST_CHECKS + 1)


def _pilot_runs(problem: Problem) -> int:
    return min(2 * problem.inputs.size + 2, 12)


class ScalarizedSearch:
    """Each of its searches reads the whole history."""

    def __init__(self, problem: Problem, session: Session, single: SimulationMethod) -> None:
        self._problem, self._session, self._single = problem, session, single
        self._goals = goals_of(problem)
        self._count, self._points = self._goals.numel_out(0), list[Point]()
        self._range, self._check_streams = np.ones(self._count), np.zeros(0, np.intp)
        is_linear = problem.algebraic.size and problem.is_linear_beside_inputs
        self._is_linear = bool(is_linear or problem.solvers.is_linear_only)

    def search(self) -> Search:
        session = self._session
        problem, count, most = self._problem, self._count, most_points(self._count, session.remaining)
        first = yield from self._pilot()
        wanted = RUNS_PER_INPUT * problem.inputs.size + RUNS_PER_TAIL * bool(problem.tails)
        wanted += self._single.least_runs(problem) + LEAST_CHECKS + RUNS_PER_LIMIT * bool(problem.stochastic)
        inner = int(np.clip(session.remaining // wanted - END_WEIGHT * count, 1, max(most - count, 1)))
        shares = [END_WEIGHT] * count + [1] * inner
        checks = max(int(CHECK_SHARE * session.remaining / sum(shares)), LEAST_CHECKS)
        self._check_streams, aims = session.fresh_streams(checks), list[Floats]()
        for at, share in enumerate(shares):
            if at < count:
                aims.append(np.eye(count)[at])
                blend, start = self._weighted((aims[-1] + TRADE) / self._range), first
            else:
                aims.append(_farthest(np.array(aims), self._scaled_values() if self._is_linear else None))
                blend, start = self._between(aims[-1])
            runs = session.remaining * share // sum(shares[at:]) - checks
            found = yield from self._solve(blend, start, runs)
            self._points.append((yield from self._checked(found)))
            if len(self._points) >= count:
                self._range = positive(np.ptp([own.values for own in self._points[:count]], axis=0), self._range)
            yield self._frontier()
        return False

    def _pilot(self) -> Asking[Point]:
        """A few runs around the start, for the objectives' first scales."""
        problem, session = self._problem, self._session
        region = Region(problem, problem.magnitude[problem.inputs])
        points = np.tile(problem.start, (_pilot_runs(problem), 1))
        if region.dimension:
            design = session.rng.normal(size=(len(points), region.dimension))
            points = region.lay_out(design / np.linalg.norm(design, axis=1, keepdims=True), problem.start, 0.5)
        streams = np.repeat(session.fresh_streams(1), len(points))
        outputs = (yield from Batch(points, streams).ask()).outputs
        is_finished, outputs = np.isfinite(outputs).any(axis=1), problem.scores(outputs)
        if not np.isfinite(outputs).all(axis=1).any():
            return (yield from self._checked(Incumbent(problem.start, np.nan)))
        values = np.array([self._values(*run) for run in zip(points[is_finished], outputs[is_finished], strict=True)])
        (x, symbols), means = problem.symbols(), outputs[is_finished].mean(axis=0)
        slopes = ca.Function("slopes", [x, symbols], [ca.jacobian(self._goals(x, symbols), x)])(problem.start, means)
        algebra = np.linalg.norm((slopes.full() * problem.magnitude)[:, problem.algebraic], axis=1)
        self._range = positive(np.ptp(values, axis=0) + algebra, positive(np.abs(values[0]), 1))
        return Point(Incumbent(problem.start, np.nan), means, self._values(problem.start, means))

    def _values(self, x: Floats, means: Floats) -> Floats:
        return self._goals(x, means).full().ravel()

    def _scaled_values(self) -> Floats:
        return np.array([own.values for own in self._points]) / self._range

    def _weighted(self, weights: Floats) -> ca.Function:
        x, means = self._problem.symbols()
        return ca.Function("objective", [x, means], [ca.dot(ca.DM(weights), self._goals(x, means))])

    def _between(self, aim: Floats) -> tuple[ca.Function, Point]:
        """The blend for these shares of the ends, and the point so far that it likes best."""
        if self._is_linear:
            blend = self._weighted(aim / self._range)
        else:
            x, means = self._problem.symbols()
            target = np.nan_to_num(aim @ self._scaled_values()[: self._count])
            excess = SHARPNESS * (self._goals(x, means) / self._range - target)
            top = ca.mmax(excess)  # keeps the exponentials finite, and cancels
            blend = ca.Function("objective", [x, means], [(top + ca.log(ca.sum1(ca.exp(excess - top)))) / SHARPNESS])
        scores = [float(blend(own.found.x, own.means)) for own in self._points]
        return blend, self._points[int(np.argmin(np.nan_to_num(scores, nan=np.inf)))]

    def _solve(self, blend: ca.Function, start: Point, runs: int) -> Asking[Incumbent]:
        problem, session = replace(self._problem.started_at(start.found.x), objective=blend), self._session
        if np.isfinite(start.means).all():
            problem = problem.started_at(best_algebraic(problem, problem.start, start.means))
        best, reply = Incumbent(problem.start, np.nan), None
        own = replace(session.until(session.budget.spent + max(runs, 0)), state=None)
        with contextlib.closing(self._single.begin(problem, own)) as search:
            while True:
                try:
                    request = search.send(reply)
                except StopIteration:
                    return best
                if isinstance(request, Incumbent | Save):  # the front as a whole is taken up from the history
                    best, reply = request if isinstance(request, Incumbent) else best, None
                elif len(request) > own.remaining:
                    return best
                else:
                    reply = yield from request.ask()

    def _checked(self, found: Incumbent) -> Asking[Point]:
        """All answers are run on the same streams, so that their differences show."""
        streams = self._check_streams if self._check_streams.size else self._session.fresh_streams(LEAST_CHECKS)
        points = np.tile(found.x, (streams.size, 1))
        outputs = (yield from Batch(points, streams).ask()).outputs
        means = self._problem.means_of(outputs)
        return Point(found, means, self._values(found.x, means))

    def _frontier(self) -> Frontier:
        points = [own for own in self._points if np.isfinite(own.values).all()] or self._points[:1]
        points = [own for own in points if not own.found.unmet] or points
        values = np.array([own.values for own in points])
        kept = np.flatnonzero(undominated(values))
        found = [points[at].found for at in kept]
        verdicts = [own.unmet for own in found], [own.has_verdict for own in found]
        return Frontier.of(np.array([own.x for own in found]), values[kept], *verdicts)


def _farthest(aims: Floats, values: Floats | None) -> Floats:
    """The next shares: halfway between two neighbouring aims, the two that are furthest apart.

    Weighted sums often give one point for many weights, so their distance also counts that of their `values`.
    """
    one, other = np.triu_indices(len(aims), 1)
    middles = (aims[one] + aims[other]) / 2
    gaps = np.linalg.norm(middles[:, None] - aims, axis=2).min(axis=1)
    if values is not None:
        is_neighbour = gaps >= np.linalg.norm(middles - aims[one], axis=1) - 1e-9
        apart = np.nan_to_num(np.linalg.norm(values[one] - values[other], axis=1))
        gaps = is_neighbour * np.sqrt(gaps) * (apart + 1e-6)
    return middles[np.argmax(gaps)]

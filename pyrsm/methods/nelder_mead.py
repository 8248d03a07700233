"""The simplex method of Nelder and Mead, with Barton and Ivey's (1996) changes for noise.

- A vertex outside the bounds or linear constraints is run at the nearest point inside, and is penalized for the
  distance. Moving it there would flatten the simplex for good.
- A vertex at which half the runs or more fail counts as the worst.
- On shared streams the simplex collapses at the minimum of its own sample. With the default `replications` it then
  opens again with up to ten times the runs, if the budget allows.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pyrsm.arrays import Floats
from pyrsm.errors import UsageError, listing, number_between
from pyrsm.methods.scaled import ScaledMethod
from pyrsm.problem.problem import Problem
from pyrsm.run.protocol import Asking, Incumbent, Search, Session, replicate
from pyrsm.solvers.sqp import Polytope

COLLAPSED = 1e-7  # as a share of the first size
EVALUATIONS_PER_VERTEX, MOST_REPLICATIONS = 60, 30
SAMPLE_GROWTH = 10  # the most, from one simplex to the next


@dataclass(frozen=True, kw_only=True)
class NelderMead(ScaledMethod):
    """The simplex shrinks by a tenth, not by half, and its best vertex is then run again, so that luck wears off."""

    name = "Nelder-Mead"
    plans_by_budget = True  # which sets the replications

    initial_size: float = 2.0
    """The length of the first edges. Under the automatic scale, it is in tenths of each variable's typical size."""
    shrink_factor: float = 0.9
    """Nelder and Mead's own is 0.5."""
    replications: int | None = None
    """Runs at each vertex. By default as many as leave 60 evaluations per vertex, and at first at most 30."""
    common_random_numbers: bool = True
    """All vertices share their streams, which are renewed at each shrink."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_counts_or_none(replications=1)
        self.require_positive("initial_size")
        number_between("shrink_factor", self.shrink_factor, 0, 1)

    @classmethod
    def published(cls, **options: Any) -> Self:
        """Barton and Ivey's method: raw units, and one independent run at each vertex."""
        plain: dict[str, Any] = {"scale": 1, "replications": 1, "common_random_numbers": False}
        return cls(**plain | options)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        curved = np.array(problem.constraints.names, object)[~problem.constraints.linear]
        unread = np.array(problem.names, object)[problem.algebraic]
        if problem.inputs.size and (curved.size or unread.size):
            what = f"the nonlinear constraint {listing(curved)}" if curved.size else f"the variable {listing(unread)}"
            raise UsageError(
                f"{self.name} cannot handle {what}: it knows only simulated inputs, their bounds and linear "
                "constraints. Use the method 'auto'."
            )

    def least_runs(self, problem: Problem) -> int:
        dimension = self.region(problem).dimension
        return (dimension + 3) * (self.replications or 1) if dimension else 0

    def search(self, problem: Problem, session: Session) -> Search:
        return _Simplex(self, problem, session).run()


class _Simplex:
    """Vertices are offsets from the start. One outside the region is run at its projection, and pays for the distance.

    Moving it there would flatten the simplex against the wall for good.
    """

    def __init__(self, options: NelderMead, problem: Problem, session: Session) -> None:
        self.options, self.problem, self.session, self.region = options, problem, session, options.region(problem)
        self.replications = options.replications or int(np.clip(self.affordable(), 1, MOST_REPLICATIONS))
        self.walls, self.penalty, self.has_seen_noise = self.region.walls(problem.start), 0.0, False

    def affordable(self) -> int:
        return self.session.remaining // (EVALUATIONS_PER_VERTEX * (self.region.dimension + 1))

    def run(self) -> Search:
        """On shared streams a simplex collapses at its own sample's minimum, so a larger sample takes over there."""
        yield from self.descend(np.zeros(self.region.dimension))
        while self.has_seen_noise and self.options.replications is None and self.affordable() > self.replications:
            self.replications = min(self.affordable(), SAMPLE_GROWTH * self.replications)
            yield from self.descend(self.projection(self.vertices[0]))
        return True

    def descend(self, corner: Floats) -> Asking[None]:
        """Open a simplex at the corner, and move it until it collapses."""
        length = self.options.initial_size / math.sqrt(corner.size if self.options.scale is None else 1)
        ends = [min(corner + edge, corner - edge, key=self.distance_outside) for edge in length * np.eye(corner.size)]
        self.vertices: Floats = np.array([corner, *ends])
        self.values: Floats = np.zeros(len(self.vertices))
        yield from self.run_all_again()
        while True:
            order = np.argsort(self.values, kind="stable")
            self.vertices, self.values = self.vertices[order], self.values[order]
            if np.isfinite(self.values[0]):
                best = self.vertices[0]
                yield Incumbent(self.point(best), self.values[0] - self.penalty * self.distance_outside(best))
            if np.abs(self.vertices - self.vertices[0]).max() < COLLAPSED * self.options.initial_size:
                return
            if not (yield from self.replace_worst()):
                self.vertices += (1 - self.options.shrink_factor) * (self.vertices[0] - self.vertices)
                yield from self.run_all_again()

    def replace_worst(self) -> Asking[bool]:
        """Reflect, and then perhaps expand or contract. False if nothing better was found."""
        middle = self.vertices[:-1].mean(axis=0)
        away = middle - self.vertices[-1]
        length, (value,) = 1.0, (yield from self.evaluate((middle + away)[None]))
        if value < self.values[0]:
            (further,) = yield from self.evaluate((middle + 2 * away)[None])
            length, value = (2.0, further) if further < value else (length, value)
        elif value >= self.values[-2]:
            length, rival = (0.5, value) if value < self.values[-1] else (-0.5, self.values[-1])
            (value,) = yield from self.evaluate((middle + length * away)[None])
            if value >= rival:
                return False
        self.vertices[-1], self.values[-1] = middle + length * away, value
        return True

    def run_all_again(self) -> Asking[None]:
        self.streams, self.penalty = self.session.fresh_streams(self.replications), 0.0
        self.values = yield from self.evaluate(self.vertices)
        finite = self.values[np.isfinite(self.values)]
        slope = float(np.ptp(finite) / np.ptp(self.vertices, axis=0).max()) if finite.size else 0.0
        self.penalty = 0.7 * slope  # the slope itself would make exact ties, for rounding to break
        self.values += self.penalty * np.array([self.distance_outside(vertex) for vertex in self.vertices])

    def evaluate(self, vertices: Floats) -> Asking[Floats]:
        """Infinite where most runs fail."""
        points, streams = np.array([self.point(vertex) for vertex in vertices]), self.streams
        if not self.options.common_random_numbers:
            streams = self.session.fresh_streams(len(points) * self.replications).reshape(len(points), -1)
        outputs = yield from replicate(points, streams)
        values = [self.problem.per_run(x, runs) for x, runs in zip(points, outputs, strict=True)]
        self.has_seen_noise |= any(np.unique(runs[np.isfinite(runs)]).size > 1 for runs in values)
        means = [np.nanmean(runs) if 2 * np.isnan(runs).sum() < runs.size else math.inf for runs in values]
        return np.array(means) + self.penalty * np.array([self.distance_outside(vertex) for vertex in vertices])

    def point(self, vertex: Floats) -> Floats:
        x = self.region.points(self.problem.start, self.region.basis @ self.projection(vertex))
        return np.clip(x, self.problem.lower, self.problem.upper)

    def distance_outside(self, vertex: Floats) -> float:
        return float(np.linalg.norm(vertex - self.projection(vertex)))

    def projection(self, vertex: Floats) -> Floats:
        (rows, room), problem = self.walls, self.problem
        if np.all(rows @ vertex <= room):
            return vertex
        if not problem.constraints.names:
            x = np.clip(self.region.points(problem.start, vertex), problem.lower, problem.upper)
            return self.region.offsets(problem.start, x)
        return self._polytope.nearest(vertex)

    @cached_property
    def _polytope(self) -> Polytope:
        return Polytope(*self.walls)

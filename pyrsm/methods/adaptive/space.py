"""The search space: continuous, integer and unordered inputs in one unit cube, and which of its points are allowed.

A combination is one option of each Choice. The constraints may give each a region of its own, or rule it out. Without
a Choice there is one combination, the empty one.
"""

import math

import casadi as ca
import numpy as np
from scipy import stats

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.errors import InfeasibleError
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.problem.symbolic import at_each_row
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.start import with_feasible_start

Combination = tuple[int, ...]
BISECTIONS = 8


class SearchSpace:
    """A coded point has the ordered inputs as shares of their box, and then the number of each Choice's option.

    Attributes:
        ordered: The inputs that are no Choice's binaries, and `size` their number.
        counts: The options of each Choice that a simulation reads, and `is_option` marks their binaries.
        is_box: Whether the bounds are near enough to tell the scale. If not, the cube lies around the start, and is
            wider if there are options, whose best settings may be far apart.
    """

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        free = (choice.binaries[problem.is_input[choice.binaries]] for choice in problem.choices)
        self.problem, self._binaries = problem, [own for own in free if own.size]
        self.counts = [own.size for own in self._binaries]
        self.is_option: Mask = np.isin(np.arange(problem.start.size), [at for own in self._binaries for at in own])
        self.ordered: Indices = np.flatnonzero(problem.is_input & ~self.is_option)
        self.size = self.ordered.size
        lower, upper = problem.lower[self.ordered], problem.upper[self.ordered]
        start, size = problem.start[self.ordered], problem.magnitude[self.ordered]
        is_bounded = upper - lower < tuning.telling_box * size
        reach = np.where(is_bounded, np.inf, (2 if self.counts else 1 / 2) * size)
        self.is_box, self._low = bool(is_bounded.all()), np.maximum(lower, start - reach)
        self._width = np.minimum(upper, start + reach) - self._low
        x, _ = problem.symbols()
        rows = np.diff(ca.jacobian_sparsity(problem.constraints.body(x), x).colind()) if self.counts else np.zeros(0)
        self._is_coupled = [bool(np.any(rows[own] > 1)) for own in self._binaries]  # one row is the Choice's own
        self._regions: dict[Combination, Region | None] = {}

    @property
    def combinations(self) -> int:
        return math.prod(self.counts)

    @property
    def runs_per_stream(self) -> int:
        """So many share a stream in a design: enough to show each slope, and each option."""
        return max([self.size + 2, *self.counts])

    def combination_of(self, x: Floats) -> Combination:
        return tuple(int(np.argmax(x[own])) for own in self._binaries)

    def coded(self, points: Floats) -> Floats:
        options = [np.argmax(points[:, own], axis=1) for own in self._binaries]
        return np.column_stack([(points[:, self.ordered] - self._low) / self._width, *options])

    def held(self, combination: Combination, start: Floats) -> Problem:
        """The problem with these options fixed, from the feasible decision nearest to this start."""
        return with_feasible_start(self.problem.holding(self.is_option, self._with_options(start, combination)))

    def region(self, combination: Combination) -> Region | None:
        """None if the constraints rule it out. Options that no constraint holds share one."""
        first = self.combination_of(self.problem.start)
        key = tuple(
            own if is_coupled else usual
            for own, usual, is_coupled in zip(combination, first, self._is_coupled, strict=True)
        )
        if key not in self._regions:
            try:
                self._regions[key] = Region(self.held(key, self.problem.start) if key else self.problem, self._width)
            except InfeasibleError:
                self._regions[key] = None
        return self._regions[key]

    def initial_design(self, runs: int, rng: np.random.Generator, is_exact: bool = True) -> Floats:
        """The decisions of a Latin hypercube, in which each option has its share."""
        shares = stats.qmc.LatinHypercube(self.size + 1, rng=rng).random(runs)[:, 1:]
        options = [rng.permutation(np.resize(rng.permutation(count), runs)) for count in self.counts]
        return self.decisions(np.column_stack([shares, *options]), is_exact)

    def decisions(self, coded: Floats, is_exact: bool = True) -> Floats:
        """The nearest that are allowed, or mirror images. The start's options stand in for any that are ruled out.

        Unless `is_exact`, they are spared the solves that rows through other variables would take.
        """
        decisions, options = np.empty((len(coded), self.problem.start.size)), coded[:, self.size :].astype(int)
        for combination in dict.fromkeys(map(tuple, options.tolist())):
            rows = np.all(options == combination, axis=1)
            allowed = combination if self.region(combination) else self.combination_of(self.problem.start)
            decisions[rows] = self._within(allowed, coded[rows, : self.size], is_exact)
        return decisions

    def _within(self, combination: Combination, shares: Floats, is_exact: bool) -> Floats:
        problem, region = self.problem, self.region(combination)
        assert region is not None
        centre = region.problem.start
        points = np.tile(centre, (len(shares), 1))
        if region.dimension:
            points = region.folded(centre, self._low + np.clip(shares, 0, 1) * self._width - centre[self.ordered], 1)
            points = self._drawn_in(centre, points)
            for bound in (problem.lower, problem.upper):  # rounding must not leave a point just off one
                points = np.where(np.abs(points - bound) < 1e-12 * problem.magnitude, bound, points)
            points = region.allowed(centre, points) if is_exact else np.where(problem.integer, np.round(points), points)
        return self._with_options(points, combination)

    def _drawn_in(self, centre: Floats, points: Floats) -> Floats:
        """Toward the centre until the nonlinear constraints hold, if no other variables could make up for them."""
        constraints = self.problem.constraints
        is_equality = constraints.lower == constraints.upper  # which no bisection would meet
        if self.problem.algebraic.size or not (curved := ~constraints.linear & ~is_equality).any():
            return points
        inner, outer, shares = np.zeros(len(points)), np.ones(len(points)), np.ones(len(points))
        for _ in range(BISECTIONS):
            values = at_each_row(constraints.body, centre + shares[:, None] * (points - centre))
            holds = np.all(((constraints.lower <= values) & (values <= constraints.upper))[:, curved], axis=1)
            inner, outer = np.where(holds, shares, inner), np.where(holds, outer, shares)
            shares = (inner + outer) / 2
        return np.where(inner[:, None] == 1, points, centre + inner[:, None] * (points - centre))

    def _with_options(self, points: Floats, combination: Combination) -> Floats:
        points = points.copy()
        for binaries, option in zip(self._binaries, combination, strict=True):
            points[..., binaries] = np.arange(binaries.size) == option
        return points

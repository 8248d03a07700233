"""The search space: continuous, integer and unordered inputs in one unit cube, and which of its points are allowed.

A combination is one option of each Choice. The constraints may give each a region of its own, or rule it out. Without
a Choice there is one combination, the empty one.
"""

import copy
import math
from itertools import product
from typing import Self

import casadi as ca
import numpy as np
from scipy import stats

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.errors import InfeasibleError
from pyrsm.methods.adaptive.window import Window
from pyrsm.methods.tuning import Tuning
from pyrsm.problem.problem import Problem
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.start import with_feasible_start

Combination = tuple[int, ...]
MOST_SIFTED = 2000  # settings within the bounds, among which the constraints may leave few


class SearchSpace:
    """A coded point has the ordered inputs as shares of their box, and then the number of each Choice's option.

    Attributes:
        ordered: The inputs that are no Choice's binaries, and `size` their number.
        counts: The options of each Choice that a simulation reads, and `is_option` marks their binaries.
        is_box: Whether the bounds are near enough to tell the scale. If not, the cube lies around the start, and is
            wider if there are options, whose best settings may be far apart.
    """

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        self.problem, self._binaries = problem, problem.option_binaries
        self.counts = [own.size for own in self._binaries]
        self.is_option: Mask = np.isin(np.arange(problem.start.size), [at for own in self._binaries for at in own])
        self.ordered: Indices = np.flatnonzero(problem.is_input & ~self.is_option)
        self.size, self._most_covered = self.ordered.size, tuning.most_covered_inputs
        lower, upper = problem.lower[self.ordered], problem.upper[self.ordered]
        start, size = problem.start[self.ordered], problem.magnitude[self.ordered]
        self._is_log = problem.has_log_steps[self.ordered]
        is_bounded = (upper - lower < tuning.telling_box * size) | (self._is_log & np.isfinite(upper))
        reach = np.where(is_bounded, np.inf, (2 if self.counts else 1 / 2) * size)
        low, high = np.maximum(lower, start - reach), np.minimum(upper, start + reach)
        self.is_box, self._units, self._shift = bool(is_bounded.all()), high - low, 1.0 * (lower[self._is_log] == 0)
        self._low = self._on_scales(low)
        self._width = self._on_scales(high) - self._low
        x, _ = problem.symbols()
        rows = np.diff(ca.jacobian_sparsity(problem.constraints.body(x), x).colind()) if self.counts else np.zeros(0)
        self._is_coupled = [bool(np.any(rows[own] > 1)) for own in self._binaries]  # one row is the Choice's own
        self._regions: dict[Combination, Region | None] = {}
        self.window: Window | None = None

    def through(self, window: Window | None) -> Self:
        """The same space, with the cube of its coded points laid over this window. It must have no options."""
        twin = copy.copy(self)
        twin.window = window
        return twin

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
        shares = (self._on_scales(points[:, self.ordered]) - self._low) / self._width
        return np.column_stack([shares if self.window is None else self.window.coded(shares), *options])

    def _on_scales(self, values: Floats) -> Floats:
        """With the logarithm of each integer that has a log scale. One that may be 0 is counted from 1."""
        values = values.copy()
        values[..., self._is_log] = np.log(np.maximum(values[..., self._is_log] + self._shift, 0.5))
        return values

    def listed(self, most: int) -> Floats | None:
        """A decision for each allowed setting of the inputs. None unless all are discrete, and at most so many."""
        problem, at = self.problem, self.ordered
        counts = [*(problem.upper - problem.lower + 1)[at], *self.counts]
        most_tried = MOST_SIFTED if problem.constraints.names else most
        if not problem.integer[at].all() or np.log(counts).sum() > math.log(most_tried):
            return None
        grid = np.array(list(product(*(range(int(own)) for own in counts))), float)
        grid[:, : self.size] = (self._on_scales(problem.lower[at] + grid[:, : self.size]) - self._low) / self._width
        if not self.is_box or (problem.algebraic.size and len(grid) > most):
            return None
        decisions = self.decisions(grid)
        decisions = decisions[np.all(np.abs(self.coded(decisions) - grid) < 1e-9, axis=1)]
        return decisions if len(decisions) <= most else None

    def allowed_among(self, points: Floats) -> Floats:
        """Runs from elsewhere may break today's bounds, integers or constraints."""
        return (
            points[np.all(np.abs(self.decisions(self.coded(points)) - points) < 1e-9, axis=1)]
            if len(points)
            else points
        )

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
                self._regions[key] = Region(self.held(key, self.problem.start) if key else self.problem, self._units)
            except InfeasibleError:
                self._regions[key] = None
        return self._regions[key]

    def initial_design(self, runs: int, rng: np.random.Generator, is_exact: bool = True) -> Floats:
        """The decisions of a Latin hypercube, in which each option has its share.

        With more inputs than any design could cover, it reaches only halfway from the start to the bounds.
        """
        shares = stats.qmc.LatinHypercube(self.size + 1, rng=rng).random(runs)[:, 1:]
        if self.size > self._most_covered:  # every point would be remote from all others, and from the start
            shares = (shares + self.coded(self.problem.start[None])[:, : self.size]) / 2
        options = [rng.permutation(np.resize(rng.permutation(count), runs)) for count in self.counts]
        return self.decisions(np.column_stack([shares, *options]), is_exact)

    def decisions(self, coded: Floats, is_exact: bool = True) -> Floats:
        """The nearest that are allowed, or mirror images. The start's options stand in for any that are ruled out.

        Unless `is_exact`, they are spared the solves that rows through other variables would take.
        """
        decisions, options = np.empty((len(coded), self.problem.start.size)), coded[:, self.size :].astype(int)
        coded = coded if self.window is None else self.window.shares(coded)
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
            values = self._low + np.clip(shares, 0, 1) * self._width
            values[:, self._is_log] = np.exp(values[:, self._is_log]) - self._shift
            points = region.folded(centre, values - centre[self.ordered], 1)
            for bound in (problem.lower, problem.upper):  # rounding must not leave a point just off one
                points = np.where(np.abs(points - bound) < 1e-12 * problem.magnitude, bound, points)
            points = (region.allowed if is_exact else region.roughly_allowed)(centre, points)
        return self._with_options(points, combination)

    def _with_options(self, points: Floats, combination: Combination) -> Floats:
        points = points.copy()
        for binaries, option in zip(self._binaries, combination, strict=True):
            points[..., binaries] = np.arange(binaries.size) == option
        return points

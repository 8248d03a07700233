"""A linear second stage, compiled once to HiGHS and solved again and again from a warm basis."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.errors import SolverError, UsageError
from pyrsm.solvers.choice import Solvers
from pyrsm.solvers.highs import FOR_SMALL_TREES, WARM, WIDE_APART, Basis, Highs, most_pivots
from pyrsm.solvers.programs import Clock, LinearProgram, Solution, Status, tidy
from pyrsm.solvers.scaling import hides_costs, linear_cost_unit
from pyrsm.twostage.bunching import Bunching
from pyrsm.twostage.duals import multipliers
from pyrsm.twostage.replies import Replies
from pyrsm.twostage.stage import Entries, LinearStage
from pyrsm.twostage.units import Units

WIDE = 1e6  # a ratio of costs from which each solve is checked
INTEGER_TOLERANCE = 1e-7
ROUNDING = 1e-7  # of a continuous decision, which may have come through a file with 8 digits


class RecourseSolver:
    """`Q(x) = min q @ y` subject to `W y = h - T x`, and its subgradient `-T' duals` (Van Slyke and Wets, 1969)."""

    def __init__(self, stage: LinearStage, integer: Mask, units: Units, is_whole: Mask) -> None:
        """It works in `units`, and replies in the user's, but for the violation of an infeasible scenario.

        `integer` marks the integers of y, and `is_whole` those of x.
        """
        self._second_sizes, self._rounding = units.second, ROUNDING * ~is_whole
        factors = stage.factors(*units.second)
        self._stage = stage = stage.scaled(factors)
        self._integer, self._random_factors = integer, stage.at_random_entries(factors)
        self._first = first = stage.fixed.cost.size - stage.fixed.lower.size
        entries = Entries(*(part * factor for part, factor in zip(units.typical.parts(), factors.parts(), strict=True)))
        self._unit = linear_cost_unit(entries.cost[first:])
        self._matrix = stage.matrix(entries.coefficients)[:, first:]
        self._costs = entries.cost[first:] / self._unit
        sizes = np.abs(self._costs[self._costs != 0])
        self._has_wide_costs = sizes.max(initial=0) > WIDE * sizes.min(initial=np.inf)
        self._technology = stage.matrix(stage.fixed.coefficients)[:, :first].tocsr()
        self._technology_sizes = abs(self._technology)

        # Random coefficients and costs belong to x, where they only shift numbers, or to y, where HiGHS needs them.
        self._rows, self._columns = stage.rows[stage.random.coefficients], stage.columns[stage.random.coefficients]
        self._of_x, self._cost_of_x = self._columns < first, stage.random.cost < first
        self._cells = list(
            zip(self._rows[~self._of_x].tolist(), (self._columns[~self._of_x] - first).tolist(), strict=True)
        )
        self._priced = (stage.random.cost[~self._cost_of_x] - first).astype(np.int32)
        self._bounded = np.union1d(stage.random.lower, stage.random.upper).astype(np.int32)
        moving = [stage.random.row_lower, stage.random.row_upper, stage.rows[stage.columns < first]]
        self._moving_rows = np.unique(np.concatenate(moving)).astype(np.int32)

        limits = entries.row_lower, entries.row_upper, entries.lower, entries.upper
        self._program = LinearProgram(self._costs.copy(), 0.0, self._matrix, *limits, np.zeros(self._costs.size, bool))
        self._highs = Highs(self._program, simplex_iteration_limit=10 * most_pivots(*self._matrix.shape), **WARM)
        same_bases = not (self._cells or self._priced.size or self._has_wide_costs)
        self._bunching = Bunching(self._matrix, self._costs) if same_bases else None

    def solve(self, x: Floats, scenarios: Floats, bases: list[Basis | None] | None = None) -> Replies:
        """The relaxation. `bases` has an entry per scenario: its last optimal basis, which is used and replaced."""
        random, count, first = self._random_entries(scenarios), len(scenarios), self._first
        lower, upper = self._limits(x, random)
        replies, duals = Replies.blank(count, first), np.zeros((count, self._matrix.shape[0]))
        pending: Indices = np.arange(count)
        if self._bunching is not None:
            pending = self._bunching.answer(pending, lower, upper, replies.values, duals)
        while pending.size:
            at, pending = pending[0], pending[1:]
            self._set(self._highs, lower[at], upper[at], random.coefficients[at])
            self._price(random.cost[at])
            if bases is not None and (basis := bases[at]) is not None:
                self._highs.setBasis(basis)
            if (status := self._run_forgiving(x, lower[at], upper[at], random.coefficients[at])) is Status.SOLVED:
                replies.values[at], duals[at] = self._value(lower[at], upper[at]), self._highs.getSolution().row_dual
                if bases is not None:
                    bases[at] = self._highs.getBasis()
                if self._bunching is not None and self._bunching.learn(self._highs, duals[at]):
                    pending = self._bunching.answer(pending, lower, upper, replies.values, duals, newest_only=True)
            else:
                replies.values[at], duals[at] = self._violation(lower[at], upper[at], random.coefficients[at])
                replies.feasible[at] = status is not Status.INFEASIBLE and replies.values[at] <= 1e-7
                replies.values[at] = -np.inf if replies.feasible[at] else replies.values[at]
        self._add_first_stage(x, random, duals, replies)
        if not self._stage.only_limits_are_random:
            return replies
        return replace(replies, limit_slopes=self._limit_slopes(duals) * self._random_factors)

    def solutions(
        self, x: Floats, scenarios: Floats, clock: Clock, with_duals: bool, most_nodes: int | None
    ) -> list[Solution]:
        """Each scenario's y and cost, with integers. Where the relaxation's optimum is whole, there is no search."""
        random, width, sizes = self._random_entries(scenarios), self._costs.size, self._second_sizes
        direct, solutions = self._direct_costs(x, random)[1], []
        for at, (lower, upper) in enumerate(zip(*self._limits(x, random), strict=True)):
            self._set(self._highs, lower, upper, random.coefficients[at])
            self._price(random.cost[at])
            found = Solution(self._run_forgiving(x, lower, upper, random.coefficients[at]))
            if found.status is Status.SOLVED:
                own = self._highs.getSolution()
                found = Solution(found.status, np.array(own.col_value), self._value(lower, upper))
                found = replace(found, duals=np.array(own.row_dual)) if with_duals else found
            whole = 0.5 if found.point is None else found.point[self._integer]
            is_fractional = found.status is not Status.INFEASIBLE and np.any(np.abs(whole - np.round(whole)) > 1e-13)
            if is_fractional or (with_duals and self._integer.any()):
                matrix = self._stage.matrix(self._stage.entries(scenarios[at, None]).coefficients[0])[:, x.size :]
                limits = lower[width:], upper[width:], lower[:width], upper[:width]
                program = LinearProgram(self._program.cost, 0.0, matrix, *limits, self._integer)
                for nodes in (most_nodes, None) if is_fractional else ():
                    found = Solvers(clock=clock).solve_scaled(
                        program, INTEGER_TOLERANCE, nodes, None, **FOR_SMALL_TREES
                    )
                    if found.status is not Status.LIMITED or found.point is not None:
                        break
                if with_duals and found.point is not None:
                    held = multipliers(program, tidy(found.point, program), clock)
                    found = replace(found, duals=np.full(sizes.rows.size, np.nan) if held is None else held[0])
            if (y := found.point) is not None:
                y = np.clip(np.where(self._integer, np.round(y), y), lower[:width], upper[:width]) * sizes.columns + 0.0
                duals = self._unit * found.duals / sizes.rows if with_duals else np.zeros(0)
                found = Solution(found.status, y, self._unit * found.value + direct[at], duals=duals)
            solutions.append(found)
        return solutions

    def _random_entries(self, scenarios: Floats) -> Entries[Floats]:
        random = self._stage.random_entries(scenarios)
        is_finite = all(np.isfinite(part).all() for part in (random.cost, random.offset, random.coefficients))
        if not is_finite or any(np.isnan(part).any() for part in random.parts()):
            raise UsageError("Some scenario makes a cost, coefficient or limit of the second stage NaN or infinite.")
        return random

    def _price(self, costs: Floats) -> None:
        if self._priced.size:
            self._program.cost[self._priced] = own = costs[~self._cost_of_x] / self._unit
            self._highs.changeColsCost(own.size, self._priced, own)

    def _run(self) -> Status:
        status = self._highs.run_warm("the second stage")
        if status is Status.SOLVED and self._has_wide_costs:
            doubt = self._highs.doubt(self._program.cost, "the second stage")
            if doubt or hides_costs(self._program.cost, np.array(self._highs.getSolution().col_value)):
                raise SolverError(f"The second stage's smallest costs are lost beside its largest. {WIDE_APART}")
        return status

    def _run_forgiving(self, x: Floats, lower: Floats, upper: Floats, coefficients: Floats) -> Status:
        """A decision that is outside only by its rounding counts as feasible, since no cut could move it.

        The limits are then widened in place. That lowers the cost, so its cut stays valid.
        """
        if (status := self._run()) is not Status.INFEASIBLE:
            return status
        errors = self._rounding * np.abs(x)
        margins = self._technology_sizes @ errors
        np.add.at(margins, self._rows[self._of_x], np.abs(coefficients[self._of_x]) * errors[self._columns[self._of_x]])
        margins = np.append(np.zeros(self._costs.size), margins + ROUNDING * (margins > 0))
        if margins.any():
            self._set(self._highs, lower - margins, upper + margins, coefficients)
            if (status := self._run()) is Status.SOLVED:
                lower -= margins
                upper += margins
        return status

    def _value(self, lower: Floats, upper: Floats) -> float:
        """A penalty must not turn a variable that is a hair outside its bounds into a gain."""
        if not self._has_wide_costs:
            return self._highs.getObjectiveValue()
        y = self._highs.getSolution().col_value
        return float(self._program.cost @ np.clip(y, lower[: len(y)], upper[: len(y)]))

    def _limit_slopes(self, duals: Floats) -> Floats:
        """A positive dual presses on the lower limit, and a negative one on the upper."""
        random = self._stage.random
        lower, upper = (
            self._unit * self._costs[at] - duals @ self._matrix[:, at] for at in (random.lower, random.upper)
        )
        of_rows = [duals[:, random.row_lower].clip(min=0), duals[:, random.row_upper].clip(max=0)]
        return np.hstack([np.ones((len(duals), random.offset.size)), *of_rows, lower.clip(min=0), upper.clip(max=0)])

    def _limits(self, x: Floats, random: Entries[Floats]) -> tuple[Floats, Floats]:
        """Each scenario's limits on y and then on the rows, with x moved to the right-hand side."""
        stage, columns = self._stage, self._matrix.shape[1]
        shift = np.tile(self._technology @ x, (len(random.cost), 1))
        terms = random.coefficients[:, self._of_x] * x[self._columns[self._of_x]]
        np.add.at(shift.T, self._rows[self._of_x], terms.T)
        limits = []
        for side in ("lower", "upper"):
            table = np.tile(
                np.concatenate([getattr(stage.fixed, side), getattr(stage.fixed, f"row_{side}")]), (len(shift), 1)
            )
            table[:, getattr(stage.random, side)] = getattr(random, side)
            table[:, columns + getattr(stage.random, f"row_{side}")] = getattr(random, f"row_{side}")
            table[:, columns:] -= shift
            limits.append(table)
        return limits[0], limits[1]

    def _set(self, highs: Highs, lower: Floats, upper: Floats, coefficients: Floats) -> None:
        rows, bounded = self._moving_rows, self._bounded
        places = rows + self._matrix.shape[1]
        highs.changeRowsBounds(rows.size, rows, lower[places], upper[places])
        if bounded.size:
            highs.changeColsBounds(bounded.size, bounded, lower[bounded], upper[bounded])
        if self._cells:
            for (row, column), value in zip(self._cells, coefficients[~self._of_x].tolist(), strict=True):
                highs.changeCoeff(row, column, value)

    def _violation(self, lower: Floats, upper: Floats, coefficients: Floats) -> tuple[float, Sequence[float]]:
        """The least total violation of the rows, and its duals. If the limits cross, no decision can help."""
        self._set(self._elastic, lower, upper, coefficients)
        if self._elastic.run_warm("the second stage") is not Status.SOLVED:
            return 1.0, [0.0] * self._matrix.shape[0]
        return self._elastic.getObjectiveValue(), self._elastic.getSolution().row_dual

    @cached_property
    def _elastic(self) -> Highs:
        program, rows = self._program, self._matrix.shape[0]
        slacks = sparse.eye_array(rows)
        elastic = LinearProgram(
            np.concatenate([np.zeros_like(program.cost), np.ones(2 * rows)]),
            0.0,
            sparse.hstack([program.matrix, slacks, -slacks]),
            program.row_lower,
            program.row_upper,
            np.concatenate([program.lower, np.zeros(2 * rows)]),
            np.concatenate([program.upper, np.full(2 * rows, np.inf)]),
            np.zeros(program.cost.size + 2 * rows, bool),
        )
        return Highs(elastic, **WARM)

    def _add_first_stage(self, x: Floats, random: Entries[Floats], duals: Floats, replies: Replies) -> None:
        """Turn the duals into slopes in x, and add the costs that do not go through y."""
        feasible, (prices, direct) = replies.feasible, self._direct_costs(x, random)
        duals[feasible] *= self._unit
        replies.slopes[:] = -(duals @ self._technology)
        terms = duals[:, self._rows[self._of_x]] * random.coefficients[:, self._of_x]
        np.subtract.at(replies.slopes.T, self._columns[self._of_x], terms.T)
        replies.values[feasible] = self._unit * replies.values[feasible] + direct[feasible]
        replies.slopes[feasible] += prices[feasible]

    def _direct_costs(self, x: Floats, random: Entries[Floats]) -> tuple[Floats, Floats]:
        """Each scenario's prices of x, and its cost apart from y."""
        stage = self._stage
        prices = np.tile(stage.fixed.cost[: self._first], (len(random.cost), 1))
        prices[:, stage.random.cost[self._cost_of_x]] = random.cost[:, self._cost_of_x]
        return prices, prices @ x + stage.fixed.offset[0] + random.offset.sum(axis=1)

"""The cutting-plane master: the first stage, with cuts in place of the second."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats
from pyrsm.solvers.choice import Solvers
from pyrsm.solvers.highs import Highs, most_pivots
from pyrsm.solvers.programs import Clock, LinearProgram, Rows, Solution, SolverStopped, Status, tidy
from pyrsm.solvers.scaling import Scaling
from pyrsm.twostage.duals import multipliers

MOST_IDLE_SOLVES = 10


@dataclass(frozen=True, eq=False)
class Proposal:
    """The master's next decision."""

    x: Floats
    value: float  # of the cuts' model at x
    bound: float  # on that model, in the box; below the value by what the solver's tolerances leave in doubt


class Master:
    """Minimize the first stage's cost plus `weights @ later`, where cuts hold up one `later` per group of scenarios.

    Until it has cuts it minimizes the first stage's cost alone. Its own points and rows are in scaled units, with x and
    then `later`. Its relaxation stays warm in HiGHS, unless the user has named another solver.
    """

    def __init__(self, first: LinearProgram, scaling: Scaling, unit: float, weights: Floats, solvers: Solvers) -> None:
        """Costs are divided by `unit`."""
        self._first, self._sizes, self.unit, self._solvers = first, scaling.columns, unit, solvers
        self._row_sizes = scaling.rows
        own, none = scaling.applied(first), np.zeros(weights.size)
        self._base = LinearProgram(
            np.append(own.cost / unit, weights),
            own.offset / unit,
            sparse.hstack([own.matrix, sparse.csr_array((own.row_lower.size, weights.size))]),
            own.row_lower,
            own.row_upper,
            np.append(own.lower, none),
            np.append(own.upper, none),
            np.append(own.integer, none.astype(bool)),
        )
        self._highs = Highs(self._base.relaxed(), simplex_dual_edge_weight_strategy=1) if solvers.is_highs else None
        self._cuts = Rows(np.zeros((0, self._base.cost.size)), np.zeros(0))
        self._groups, self._idle = np.zeros(0, np.intp), np.zeros(0, np.intp)  # a feasibility cut is of group -1

    @property
    def program(self) -> LinearProgram:
        return self._cuts.added_to(self._base)

    @property
    def costs(self) -> Floats:
        return self._base.cost

    def point(self, x: Floats, later: Floats) -> Floats:
        return np.append(x / self._sizes, later / self.unit)

    def decision(self, point: Floats) -> Floats:
        return tidy(point[: self._sizes.size] * self._sizes, self._first.relaxed())

    def feasibility_cuts(self, slopes: Floats, limits: Floats) -> Rows:
        """`slopes @ x <= limits`."""
        later = np.zeros((limits.size, self._base.cost.size - self._sizes.size))
        return Rows(np.hstack([-slopes.reshape(limits.size, self._sizes.size) * self._sizes, later]), -limits)

    def optimality_cuts(self, x: Floats, values: Floats, slopes: Floats) -> Rows:
        """`later >= value + slopes @ (z - x)` for each group, as in the multicut method (Birge and Louveaux, 1988)."""
        slopes = slopes * self._sizes / self.unit
        slopes[np.abs(slopes) < 1e-13 * np.abs(slopes).max(axis=1, keepdims=True)] = 0
        return Rows(np.hstack([-slopes, np.eye(values.size)]), values / self.unit - slopes @ (x / self._sizes))

    def add_feasibility_cuts(self, slopes: Floats, limits: Floats) -> None:
        self._add(self.feasibility_cuts(slopes, limits), np.full(limits.size, -1))

    def add_cuts(self, x: Floats, values: Floats, slopes: Floats) -> int:
        """One cut per group, through its value at x. Return how many of them were news."""
        cuts, known = self.optimality_cuts(x, values, slopes), np.full(values.size + 1, -np.inf)
        np.maximum.at(known, self._groups, self._cuts.lower - self._cuts.matrix @ self.point(x, 0 * values))
        rounding = 1e-10 * (self.unit + np.abs(values)) + 1e-14 * np.abs(slopes) @ np.abs(x)
        groups = np.flatnonzero((values - rounding) / self.unit > known[:-1])
        self._base.lower[x.size :], self._base.upper[x.size :] = -np.inf, np.inf
        self._add(Rows(cuts.matrix[groups], cuts.lower[groups]), groups)
        return groups.size

    def _add(self, rows: Rows, groups: np.ndarray) -> None:
        if self._highs is not None:
            self._highs.add(rows)
        self._cuts = Rows(np.vstack([self._cuts.matrix, rows.matrix]), np.append(self._cuts.lower, rows.lower))
        self._groups, self._idle = np.append(self._groups, groups), np.append(self._idle, 0 * groups)

    def drop_idle_cuts(self) -> None:
        if not (kept := self._idle <= MOST_IDLE_SOLVES).all():
            if self._highs is not None:
                dropped = (self._base.row_lower.size + np.flatnonzero(~kept)).astype(np.int32)
                self._highs.deleteRows(dropped.size, dropped)
            self._cuts = Rows(self._cuts.matrix[kept], self._cuts.lower[kept])
            self._groups, self._idle = self._groups[kept], self._idle[kept]

    def solve(self, centre: Floats, half_widths: Floats) -> Proposal | None:
        """The relaxation's minimum within a box. None if the box is infeasible, or open and unbounded."""
        lower, upper = self._box(centre, half_widths)
        if self._highs is None:
            found = self._solvers.solve(replace(self.program.relaxed(), lower=lower, upper=upper))
        else:
            found = self._solve_warm(self._highs, lower, upper, needs_bound=bool(np.isinf(half_widths).all()))
        if found.status is Status.STOPPED:
            raise SolverStopped
        if found.point is None:
            return None
        is_idle = (self._cuts.matrix @ found.point - self._cuts.lower > 1e-6) & (self._groups >= 0)
        self._idle = np.where(is_idle, self._idle + 1, 0)
        # A steep cut's level is a small difference of large numbers.
        rounding = 2e-15 * np.abs(self._cuts.lower[self._groups >= 0]).max(initial=0)
        return Proposal(self.decision(found.point), self.unit * found.value, self.unit * (found.bound - rounding))

    def duals(
        self, x: Floats, half_widths: Floats, added: Sequence[Rows], clock: Clock
    ) -> tuple[Floats, Floats, Floats] | None:
        """Of the first stage's rows, of x, and of the `added` rows, which take the place of the feasibility cuts."""
        lower, upper = self._box(x, half_widths)
        program, is_kept = replace(self._base, lower=lower, upper=upper), self._groups >= 0
        parts = [Rows(self._cuts.matrix[is_kept], self._cuts.lower[is_kept]), *added]
        program = Rows(np.vstack([own.matrix for own in parts]), np.hstack([own.lower for own in parts])).added_to(
            program
        )
        if (found := multipliers(program, self.point(x, np.zeros(lower.size - x.size)), clock)) is None:
            return None
        rows, reduced, own = self.unit * found[0], self.unit * found[1], self._row_sizes.size
        return rows[:own] / self._row_sizes, reduced[: x.size] / self._sizes, rows[own + is_kept.sum() :]

    def _box(self, centre: Floats, half_widths: Floats) -> tuple[Floats, Floats]:
        open_ended = np.full(self._base.cost.size - centre.size, np.inf)
        lower = np.maximum(self._base.lower, self.point(centre - half_widths, -open_ended))
        return lower, np.minimum(self._base.upper, self.point(centre + half_widths, open_ended))

    def _solve_warm(self, highs: Highs, lower: Floats, upper: Floats, needs_bound: bool) -> Solution:
        highs.changeColsBounds(lower.size, np.arange(lower.size, dtype=np.int32), lower, upper)
        highs.setOptionValue("simplex_iteration_limit", 10 * most_pivots(highs.getNumRow(), lower.size))
        highs.limit_time(self._solvers.clock)
        if (status := highs.run_warm("the first stage")) is not Status.SOLVED:
            return Solution(status)
        doubt = highs.doubt(self._base.cost, "the first stage") if needs_bound else 0.0
        value = highs.getObjectiveValue()
        return Solution(status, np.array(highs.getSolution().col_value), value, value - doubt)

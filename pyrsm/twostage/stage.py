"""The second stage: its algebra, and where that is linear, its matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Generic, TypeVar

import casadi as ca
import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.problem.building import Row, Variables
from pyrsm.problem.symbolic import Evaluator, at_each_row, column, depends_on_each, each_depends_on, pick
from pyrsm.twostage.scenarios import Distribution, Table

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Entries(Generic[T]):
    """One item for each kind of number in a linear second stage, whose columns are x and then y.

    Minimize `cost @ (x, y) + offset`, with `row_lower <= matrix @ (x, y) <= row_upper` and `lower <= y <= upper`.
    """

    cost: T
    offset: T
    coefficients: T
    row_lower: T
    row_upper: T
    lower: T
    upper: T

    def parts(self) -> list[T]:
        return [getattr(self, field.name) for field in fields(self)]


@dataclass(frozen=True, eq=False)
class LinearStage:
    """A linear second stage's numbers, with the random ones apart."""

    rows: Indices  # of each coefficient
    columns: Indices
    fixed: Entries[Floats]  # zero where an entry is random
    random: Entries[Indices]  # the positions of the random entries
    fill: ca.Function  # from a scenario to the random entries, end to end

    @property
    def shape(self) -> tuple[int, int]:
        return self.fixed.row_lower.size, self.fixed.cost.size

    def random_entries(self, scenarios: Floats) -> Entries[Floats]:
        """One row per scenario."""
        values = at_each_row(self.fill, scenarios)
        return Entries(*np.split(values, np.cumsum([part.size for part in self.random.parts()])[:-1], axis=1))

    @property
    def only_limits_are_random(self) -> bool:
        return not (self.random.cost.size or self.random.coefficients.size)

    def random_limits(self, scenarios: Floats) -> Floats | None:
        """The random entries side by side, if the cost is a convex function of them; otherwise None."""
        if not self.only_limits_are_random:
            return None
        values = at_each_row(self.fill, scenarios)
        return values if np.isfinite(values).all() else None

    def entries(self, scenarios: Floats) -> Entries[Floats]:
        """All entries, with one row per scenario."""
        return self._filled(self.random_entries(scenarios))

    def mean_entries(self, sample: Table) -> Entries[Floats]:
        """One row, in which each entry is at its own mean. That is not its value at the mean of the data."""
        is_possible = sample.probabilities > 0
        weights, random = sample.probabilities[is_possible][None], self.random_entries(sample.rows[is_possible])
        with np.errstate(invalid="ignore", over="ignore"):  # a limit may be infinite
            return self._filled(Entries(*((weights.T * part).sum(axis=0)[None] for part in random.parts())))

    @property
    def has_fixed_recourse(self) -> bool:
        """Whether no cost or coefficient of y is random. The cost is then convex in the entries."""
        first = self.shape[1] - self.fixed.lower.size
        return bool(np.all(self.random.cost < first) and np.all(self.columns[self.random.coefficients] < first))

    @cached_property
    def is_convex_in_the_data(self) -> bool:
        """Then no set of scenarios costs less on average than their mean does."""
        scenario = ca.SX.sym("scenario", self.fill.numel_in(0))
        return self.has_fixed_recourse and not each_depends_on(self.fill(scenario), scenario, nonlinearly=True).any()

    def _filled(self, random: Entries[Floats]) -> Entries[Floats]:
        whole = [np.tile(part, (len(random.cost), 1)) for part in self.fixed.parts()]
        for part, positions, values in zip(whole, self.random.parts(), random.parts(), strict=True):
            part[:, positions] = values
        return Entries(*whole)

    def factors(self, rows: Floats, columns: Floats) -> Entries[Floats]:
        """What each entry is multiplied by, if the rows and y are measured in these sizes."""
        every = np.append(np.ones(self.shape[1] - columns.size), columns)
        return Entries(every, np.ones(1), every[self.columns] / rows[self.rows], *[1 / rows] * 2, *[1 / columns] * 2)

    def at_random_entries(self, numbers: Entries[Floats]) -> Floats:
        return np.concatenate([part[at] for part, at in zip(numbers.parts(), self.random.parts(), strict=True)])

    def scaled(self, factors: Entries[Floats]) -> "LinearStage":
        scenario = ca.SX.sym("scenario", self.fill.numel_in(0))
        fill = ca.Function("fill", [scenario], [self.fill(scenario) * ca.DM(self.at_random_entries(factors))])
        fixed = Entries(*(part * factor for part, factor in zip(self.fixed.parts(), factors.parts(), strict=True)))
        return replace(self, fixed=fixed, fill=fill)

    def matrix(self, coefficients: Floats) -> sparse.csc_array:
        return sparse.csc_array((coefficients, (self.rows, self.columns)), shape=self.shape)


@dataclass(frozen=True, eq=False)
class Stage:
    """`form(x, y, scenario)` gives the cost to minimize, the rows, their two limits, and the two bounds of y."""

    form: ca.Function
    names: tuple[str, ...]
    row_names: tuple[str, ...]
    integer: Mask
    start: Floats  # of y, for a local solver
    averaged: ca.Function  # from the same arguments to the expressions whose means the first stage uses

    def symbols(self) -> list[ca.SX]:
        return [ca.SX.sym(name, self.form.numel_in(place)) for place, name in enumerate(("x", "y", "scenario"))]

    @cached_property
    def reads(self) -> Mask:
        """The first-stage variables that matter here."""
        x, y, scenario = self.symbols()
        return depends_on_each(ca.vertcat(*self.form(x, y, scenario), self.averaged(x, y, scenario)), x)

    @cached_property
    def outputs(self) -> Evaluator:
        """From the arguments of `form` to the cost, followed by the averaged expressions."""
        symbols = self.symbols()
        return Evaluator(ca.Function("outputs", symbols, [column([self.form(*symbols)[0], self.averaged(*symbols)])]))

    def extended(self, symbols: Sequence[ca.SX], now: ca.SX, cost: ca.SX, later: Variables, rows: list[Row]) -> "Stage":
        """With another cost, further variables in each stage and further rows, all written in `symbols` and those."""
        x, y, scenario = symbols
        added = [[row.body for row in rows], [row.lower for row in rows], [row.upper for row in rows]]
        parts = zip(self.form(*symbols)[1:], [*added, later.lower, later.upper], strict=True)
        arguments = [ca.vertcat(x, now), column([y, *later.symbols]), scenario]
        return Stage(
            ca.Function("stage", arguments, [ca.densify(cost), *(column([part, *more]) for part, more in parts)]),
            (*self.names, *later.names),
            (*self.row_names, *(row.name for row in rows)),
            np.append(self.integer, np.array(later.integer, bool)),
            np.append(self.start, np.ones(len(later.names))),
            ca.Function("averaged", arguments, [column([])]),
        )

    @cached_property
    def linear(self) -> LinearStage | None:
        x, y, scenario = self.symbols()
        decisions = ca.vertcat(x, y)
        cost, body, row_lower, row_upper, lower, upper = self.form(x, y, scenario)
        if each_depends_on(ca.vertcat(cost, body), decisions, nonlinearly=True).any():
            return None
        slopes, matrix = ca.densify(ca.gradient(cost, decisions)), ca.jacobian(body, decisions)
        coefficients = column(matrix.nonzeros())
        offset, constants = self.form(np.zeros(x.numel()), np.zeros(y.numel()), scenario)[:2]
        parts = [slopes, offset, coefficients, row_lower - constants, row_upper - constants, lower, upper]
        random = [np.flatnonzero(each_depends_on(part, scenario)) for part in parts]
        fixed = [ca.Function("entries", [scenario], [part])(0).full().ravel() for part in parts]
        for values, positions in zip(fixed, random, strict=True):
            values[positions] = 0
        varying = [pick(part, positions) for part, positions in zip(parts, random, strict=True)]
        fill = ca.Function("fill", [scenario], [column(varying)])
        rows, columns = (np.array(side, np.intp) for side in matrix.sparsity().get_triplet())
        return LinearStage(rows, columns, Entries(*fixed), Entries(*random), fill)

    @property
    def size(self) -> int:
        """Roughly the numbers that one scenario adds to an extensive form."""
        terms = self.form.n_instructions() // 3 if self.linear is None else self.linear.rows.size
        return terms + len(self.names) + len(self.row_names) + 1


@dataclass(frozen=True, eq=False)
class SecondStage:
    """With several stages, a scenario is one number, which picks its own."""

    stages: Sequence[Stage]
    distribution: Distribution
    sign: float  # the mean that the user sees is sign * cost
    first_cost: ca.Function | None = None  # of x: a part of each stage's cost that the user counts as the first stage's

    def stage_for(self, scenario: Floats) -> Stage:
        return self.stages[int(scenario[0]) if len(self.stages) > 1 else 0]

    @property
    def linear(self) -> LinearStage | None:
        return self.stages[0].linear if len(self.stages) == 1 else None

    @property
    def has_integers(self) -> bool:
        return any(stage.integer.any() for stage in self.stages)

    @property
    def reads(self) -> Mask:
        return np.any([stage.reads for stage in self.stages], axis=0)

    def own_costs(self, x: Floats, costs: Floats) -> Floats:
        """As the user counts them, and with the user's sign."""
        return self.sign * (costs - (0 if self.first_cost is None else float(self.first_cost(x))))

    @property
    def has_duals(self) -> bool:
        return self.linear is not None and not self.has_integers

    @property
    def size(self) -> int:
        return max(stage.size for stage in self.stages)

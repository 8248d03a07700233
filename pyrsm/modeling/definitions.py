"""An equality such as `made == sim.mean` defines a variable. That is replaced by its definition wherever it stands.

Its bounds, and the inequalities that hold it, thus become stochastic constraints. An equality that holds it defines the
next variable.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.modeling.implicit import states_of
from pyrsm.modeling.scaling import Scaling
from pyrsm.problem.building import Row, Variables
from pyrsm.problem.equations import SOLVED, Equations
from pyrsm.problem.problem import Problem
from pyrsm.problem.symbolic import column, depends_on_each, each_depends_on, pick


@dataclass(frozen=True, eq=False)
class Definitions:
    """What was taken out of a model, and the model as it was written."""

    values: ca.Function  # from x and the means to x, with the defined variables
    written: ca.Function  # from the same to the objective, and then each row's body
    names: Sequence[str]  # of those rows
    defined: Mapping[str, tuple[int, str]]  # by its equality: a variable's place, and the row that has its bounds
    equations: Equations

    def added_to(self, problem: Problem) -> Problem:
        """A state that physics holds at its bound, as an empty stream, may come out a little beyond it."""
        if (rows := problem.stochastic) is not None and self.equations.implicit:
            sizes = {bounds: problem.magnitude[place] for place, bounds in self.defined.values()}
            rows = replace(rows, leeway=SOLVED * np.array([sizes.get(name, 0.0) for name in rows.names]))
        return replace(problem, definitions=self.values, equations=self.equations, stochastic=rows)

    def duals(self, x: Floats, means: Floats, others: Mapping[str, float]) -> tuple[dict[str, float], dict[int, float]]:
        """From the other rows' duals: the equalities', at which each defined variable is stationary, and its own."""
        places, bounds = zip(*self.defined.values(), strict=True)
        symbols = ca.SX.sym("x", x.size)
        slopes = ca.jacobian(self.written(symbols, means), symbols[list(places)])
        slopes = np.nan_to_num(ca.Function("slopes", [symbols], [slopes])(x).full(), posinf=0, neginf=0)
        reduced = np.array([others.get(name, 0.0) for name in bounds])
        left = slopes[0] - np.array([others.get(name, 0.0) for name in self.names]) @ slopes[1:] - reduced
        found = np.linalg.lstsq(slopes[[1 + self.names.index(name) for name in self.defined]].T, left, rcond=None)[0]
        return dict(zip(self.defined, found.tolist(), strict=True)), dict(zip(places, reduced.tolist(), strict=True))


class Reduced(NamedTuple):
    """A model with its defined variables pinned, and its rows and its objective without them."""

    variables: Variables
    rows: list[Row]
    goal: ca.SX
    definitions: Definitions | None


def with_definitions(
    variables: Variables,
    start: Floats,
    rows: list[Row],
    goal: ca.SX,
    means: ca.SX,
    is_input: Mask,
    scaling: Scaling | None,
) -> Reduced:
    """Linear equalities are solved one by one. If a variable could take up one that is left, all are one system.

    That needs the model's `scaling`. An equality that is still left becomes a simulated constraint.
    """
    is_continuous = ~np.array(variables.integer, bool) & np.less(variables.lower, variables.upper)
    may_follow, may_tear = is_continuous & ~is_input, is_continuous & is_input
    model, x = _Substitution(variables, start, rows, goal, means), column(variables.symbols)
    stuck = _solve_linear(model, may_follow)
    is_open = np.any(depends_on_each(column(row.body for row in stuck), x) & may_follow)
    if (
        is_open
        and scaling
        and (states := states_of(variables, start, rows, means, may_follow, may_tear, scaling)) is not None
    ):
        model = _Substitution(variables, start, rows, goal, means)
        model.define(states.rows, states.variables, states.values)
        return model.reduced(ca.Function("residuals", [x, means], [states.residuals]))
    return model.reduced()


class _Substitution:
    """A model from which variables are being taken out."""

    def __init__(self, variables: Variables, start: Floats, rows: list[Row], goal: ca.SX, means: ca.SX) -> None:
        self.x, self.means, self.rows, self._goal = column(variables.symbols), means, rows, goal
        self.lower, self.upper = np.array(variables.lower, float), np.array(variables.upper, float)
        self._variables, self._start, self._values = variables, start, self.x
        self._written, self._names = [goal, *(row.body for row in rows)], [row.name for row in rows]
        self._defined: dict[str, tuple[int, str]] = {}

    def define(self, rows: Indices, places: Indices, values: ca.SX) -> None:
        """Each of these rows gives way to the bounds of its variable."""
        kept = [self.rows[at] for at in np.setdiff1d(np.arange(len(self.rows)), rows)]
        for at, own in zip(rows.tolist(), places.tolist(), strict=True):
            self._defined[self.rows[at].name] = own, (bounds := f"bounds of {self._variables.names[own]}")
            if np.isfinite([self.lower[own], self.upper[own]]).any():
                kept.append(Row(bounds, self.lower[own], self.x[own], self.upper[own]))
        parts = [self._goal, self._values, *(row.body for row in kept)]
        self._goal, self._values, *bodies = ca.substitute(parts, [pick(self.x, places)], [values])
        self.rows = [row._replace(body=body) for row, body in zip(kept, bodies, strict=True)]
        self.lower[places] = self.upper[places] = self._start[places]

    def reduced(self, residuals: ca.Function | None = None) -> Reduced:
        if not self._defined:
            return Reduced(self._variables, self.rows, self._goal, None)
        pinned = replace(self._variables, lower=self.lower.tolist(), upper=self.upper.tolist())
        values, written = (
            ca.Function("definitions", [self.x, self.means], [own]) for own in (self._values, column(self._written))
        )
        behind = {bounds: equality for equality, (_, bounds) in self._defined.items()}
        equations = Equations(behind, () if residuals is None else tuple(self._defined), residuals)
        return Reduced(
            pinned, self.rows, self._goal, Definitions(values, written, self._names, self._defined, equations)
        )


def _solve_linear(model: _Substitution, may_follow: Mask) -> list[Row]:
    """Return the equalities with a mean that are linear in no variable that may follow it."""
    x, stuck = model.x, set[str]()
    while True:
        rows, bodies = model.rows, column(row.body for row in model.rows)
        simulated = compress(range(len(rows)), each_depends_on(bodies, model.means))
        at = next((at for at in simulated if rows[at].lower == rows[at].upper and rows[at].name not in stuck), None)
        if at is None:
            return [row for row in rows if row.name in stuck]
        slopes = ca.jacobian(rows[at].body, x)
        held = (own for own in slopes.sparsity().get_col() if may_follow[own])
        if not (options := [own for own in held if slopes[own].is_constant() and float(slopes[own])]):
            stuck.add(rows[at].name)
            continue
        # The fewer bounds and rows a variable has, the fewer become uncertain.
        uses = np.diff(ca.jacobian_sparsity(bodies, x).colind()) + np.isfinite([model.lower, model.upper]).sum(axis=0)
        own = min(options, key=lambda own: (uses[own], -own))
        value = (rows[at].lower - ca.substitute(rows[at].body, x[own], ca.SX(0))) / float(slopes[own])
        model.define(np.array([at]), np.array([own]), value)

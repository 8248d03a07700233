"""Programs as Pyomo models, for a solver that the user has named."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain, repeat
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from pyrsm.arrays import Floats, Mask
from pyrsm.errors import SolverError
from pyrsm.solvers.checks import SHARE, is_sound
from pyrsm.solvers.endings import failure, meaning
from pyrsm.solvers.expressions import declare_limits, linear_sums, replayed
from pyrsm.solvers.highs import WIDE_APART
from pyrsm.solvers.ipopt import first_guess
from pyrsm.solvers.linear_model import LinearModel
from pyrsm.solvers.named import NamedSolver
from pyrsm.solvers.programs import Clock, Effort, LinearProgram, NonlinearProgram, Solution, Status, tidy

NEGLIGIBLE = 1e-9  # of a scaled row: solvers drop such a coefficient anyway, and some print a warning
FOR_A_NONLINEAR_STEP = Effort(gap=1e-6, relative_gap=0.0)  # its objective changes by about 1

Program = LinearProgram | NonlinearProgram


def solve_once(
    solver: NamedSolver,
    program: Program,
    tolerance: float,
    start: Floats,
    clock: Clock,
    incumbent: Floats | None = None,
) -> Solution:
    """For a caller that cannot do without the answer. `incumbent` has feasible values for the first columns."""
    if isinstance(program, NonlinearProgram):
        solver.refuse_beyond_quadratic(ca.vertcat(program.cost, program.body), program.variables)
    found = _solve_anew(solver, program, Effort(1e-9, tolerance / (1 + tolerance), start=incumbent), start, clock)
    if found.status is Status.FAILED:
        raise failure(solver.name, found.reason)
    if found.point is None:
        return found
    point = tidy(found.point, program)
    if program.integer.any() and not is_sound(program, point, found.value):
        if found.status is Status.STOPPED:
            return Solution(Status.STOPPED)
        raise SolverError(f"The answer of '{solver.name}' breaks a constraint once it is rounded. {WIDE_APART}")
    is_open = found.value - found.bound > max(1.01 * tolerance, 1e-6) * abs(found.value) + 1e-6
    if found.status is Status.SOLVED and is_open and program.integer.any():
        return replace(found, status=Status.LIMITED, point=point, reason="it was within its own gap")
    return replace(found, point=point)


def _solve_anew(solver: NamedSolver, program: Program, effort: Effort, start: Floats, clock: Clock) -> Solution:
    model = pyo.ConcreteModel("program")
    model.x, model.rows = pyo.Var(range(program.lower.size)), pyo.ConstraintList()
    declare_limits(variables := list(model.x.values()), program)
    _start_at(variables, first_guess(program, start))
    if isinstance(program, LinearProgram):
        # The offset is a column, since solvers differ on whether their bound and their gap include a constant.
        model.one = pyo.Var(bounds=(1, 1), initialize=1)
        (cost,) = linear_sums(np.append(program.cost, program.offset)[None], [*variables, model.one])
        bodies = linear_sums(program.matrix * (abs(program.matrix) > NEGLIGIBLE), variables)
    else:
        cost, *bodies = replayed(program.variables, ca.vertcat(program.cost, program.body), variables)
        for low, body, high in zip(program.row_lower, bodies, program.row_upper, strict=True):
            if isinstance(body, float) and max(low - body, body - high) > SHARE * (abs(body) + 0.1):
                return Solution(Status.INFEASIBLE)
    model.cost = pyo.Objective(expr=cost)
    _add_rows(model.rows, bodies, program.row_lower, program.row_upper)
    if effort.start is not None and solver.takes_partial_starts:
        for variable, value in zip(variables, chain(effort.start.tolist(), repeat(math.nan)), strict=False):
            variable.set_value(None if math.isnan(value) else value, skip_validation=True)
        return _solve(solver, model, variables, program, effort, clock, is_warm=True)
    return _solve(solver, model, variables, program, effort, clock)


def _solve(
    solver: NamedSolver,
    model: Any,
    variables: Sequence[Any],
    program: Program,
    effort: Effort,
    clock: Clock,
    is_warm: bool = False,
) -> Solution:
    """A solver that fails before it has ever answered is broken. A later failure costs only that program."""
    report = solver.run(model, effort, clock, is_warm)
    for variable, guess in zip(variables, first_guess(program, np.zeros(0)), strict=True) if is_warm else ():
        if variable.value is None:  # it is in no row, so the solver has not seen it
            variable.set_value(float(guess), skip_validation=True)
    point, value = np.array([variable.value for variable in variables], float), math.nan
    if report.has_point and isinstance(cost := pyo.value(model.cost, exception=False), int | float):
        value = cost
    found = meaning(report, program, point, value, clock)
    if found.status is Status.FAILED and not solver.has_answered:
        raise failure(solver.name, found.reason)
    solver.has_answered |= found.point is not None
    return found


def _start_at(variables: Sequence[Any], values: Floats) -> None:
    for variable, value in zip(variables, values.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)


def _add_rows(rows: Any, bodies: Sequence[Any], lower: Floats, upper: Floats) -> None:
    """A range is two rows, since several interfaces take none that is quadratic."""
    for low, body, high in zip(lower.tolist(), bodies, upper.tolist(), strict=True):
        if isinstance(body, float):
            continue
        if low == high:
            rows.add(body == low)
        if -math.inf < low < high:
            rows.add(body >= low)
        if low < high < math.inf:
            rows.add(body <= high)


class PyomoModel(LinearModel):
    """The base's rows stay in the Pyomo model. A persistent solver is thus sent only what has changed."""

    def __init__(self, base: LinearProgram, sizes: Floats, clock: Clock, solver: NamedSolver) -> None:
        super().__init__(base, sizes, clock)
        self._solver, self._model = solver, pyo.ConcreteModel("step")
        model, base = self._model, self._base
        model.x, model.rows, model.cost = (
            pyo.Var(pyo.NonNegativeIntegers, dense=False),
            pyo.ConstraintList(),
            pyo.Objective(expr=0),
        )
        bodies = linear_sums(base.matrix, [model.x[at] for at in range(base.cost.size)])
        _add_rows(model.rows, bodies, base.row_lower, base.row_upper)

    def _solve(self, variant: LinearProgram, effort: Effort) -> Solution:
        model, variables = self._model, [self._model.x[at] for at in range(variant.cost.size)]
        declare_limits(variables, variant)
        _start_at(variables, np.clip(0, variant.lower, variant.upper))
        model.del_component("added")
        model.added, model.cost.expr = pyo.ConstraintList(), linear_sums(variant.cost[None], variables)[0]
        matrix = variant.matrix * (abs(variant.matrix) > NEGLIGIBLE)
        _add_rows(model.added, linear_sums(matrix, variables), variant.row_lower, variant.row_upper)
        whole = replace(self._with_base_rows(variant), offset=0.0)
        return _solve(self._solver, model, variables, whole, effort, self._clock)


class PyomoNonlinear:
    """A CasADi model with parameters, whose values are put in for each solve.

    With mutable Params in their place, several of Pyomo's interfaces would not see that a product is quadratic.
    """

    def __init__(
        self, model: dict[str, Any], integer: Mask, clock: Clock, solver: NamedSolver, own: Callable[[], Any]
    ) -> None:
        """`own` builds our own solver, for a step that is beyond the user's: a concave one, say, for CPLEX."""
        self._integer, self._clock, self._solver, self._own = integer, clock, solver, cache(own)
        self._function = ca.Function("model", [model["x"], model["p"]], [model["f"], model["g"]]).expand()

    def solve(self, guess: Floats, data: Floats, bounds: Floats, limits: Floats) -> Solution:
        x = ca.SX.sym("x", guess.size)
        cost, body = self._function(x, ca.DM(data))
        program = NonlinearProgram(x, cost, body, limits[0], limits[1], bounds[0], bounds[1], self._integer)
        if not self._solver.contract.takes(program):
            return self._own().solve(guess, data, bounds, limits)
        return _solve_anew(self._solver, program, FOR_A_NONLINEAR_STEP, guess, self._clock)

"""A CasADi model over a problem's variables, bounds and constraints, scaled so that units do not matter."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.solvers.bonmin import BonminModel
from pyrsm.solvers.choice import Solvers
from pyrsm.solvers.ipopt import Ipopt
from pyrsm.solvers.programs import Solution, Status
from pyrsm.solvers.pyomo import PyomoNonlinear
from pyrsm.solvers.sqp import MOST_DENSE, Sqp
from pyrsm.subproblems.feasibility import FEASIBLE, ScaledConstraints

PENALTY_WEIGHT = 1e3  # for an elastic row, where it and the objective both change by about 1 over a step
LARGE = 50  # algebraic variables

# Each of thousands of variables has a tiny share of the objective, which Ipopt's barrier and damping would swamp.
FOR_LARGE_ALGEBRA = {
    "expand": True,
    "ipopt.obj_scaling_factor": 1e5,
    "ipopt.mu_init": 1e-2,
    "ipopt.tol": 1e-5,
    "ipopt.dual_inf_tol": 1e-8,
    "ipopt.constr_viol_tol": 1e-10,
    # First multipliers by least squares may have the wrong sign, which makes a convex row look concave.
    "ipopt.constr_mult_init_max": 0.0,
    "ipopt.bound_mult_init_method": "mu-based",
}
# Unexpanded, each derivative of each quantity would solve the equations downstream of the means again.
FOR_STATES = {"expand": True, "oracle_options": {"cse": True}, "ipopt.tol": 1e-8, "ipopt.max_iter": 100}
# Each step begins at a solution of the equations. Ipopt would first push a trace flow far off its bound, and lose that.
WARM_START = {"ipopt.bound_push": 1e-6, "ipopt.bound_frac": 1e-6, "ipopt.mu_init": 1e-3}


@dataclass(frozen=True, eq=False)
class Answer:
    """A subproblem's solution. The caller checks its feasibility."""

    x: Floats
    multipliers: Floats  # of the elastic rows, with the integers held
    is_complete: bool = True  # False if the search among the integers was cut short


class NonlinearModel:
    """Minimize over `x = centre + unit * step`. Built once; centre, unit and objective data are parameters."""

    def __init__(
        self,
        constraints: ScaledConstraints,
        objective: Callable[[ca.MX, ca.MX, ca.MX], ca.MX],
        parameters: int = 0,
        ball: Indices | None = None,
    ) -> None:
        """`objective` takes x, the step and the parameters. The steps in `ball` stay in the unit ball.

        Any entries that it returns after the first are elastic rows: each is kept at or below zero if it can be.
        """
        self._problem, self._constraints = constraints.problem, constraints
        self._objective, self._parameters = objective, parameters
        self._ball, self._no_integers = np.zeros(0, np.intp) if ball is None else ball, self._problem.integer & False

    def _model(self, integer: Mask) -> dict[str, ca.MX]:
        """The solver's variable is the step; for an integer, it is the change itself."""
        problem = self._problem
        free, centre, unit, stretch = (ca.MX.sym(name, integer.size) for name in ("free", "centre", "unit", "stretch"))
        data, weight, step = (
            ca.MX.sym("data", self._parameters),
            ca.MX.sym("weight"),
            free * stretch if integer.any() else free,
        )
        entries = ca.densify(self._objective(x := centre + unit * step, step, data))
        self._elastic = entries.numel() - 1
        slack, length = (
            ca.MX.sym("slack", self._elastic),
            ca.sumsqr(step[self._ball.tolist()]) if self._ball.size else 0,
        )
        return {
            "x": ca.vertcat(free, slack),
            "p": ca.vertcat(centre, unit, stretch, weight, data),
            "f": entries[0] + weight * ca.sum1(slack),
            "g": ca.densify(
                ca.vertcat(problem.constraints.body(x) / self._constraints.size, length, entries[1:, 0] - slack)
            ),
        }

    def _built(self, integer: Mask, solvers: Solvers) -> Ipopt | BonminModel | PyomoNonlinear:
        problem, model = self._problem, self._model(integer)
        # Expanding finds the sparsity of large algebra, but is slow on the dense surfaces of many inputs.
        is_large = problem.algebraic.size > max(LARGE, problem.inputs.size**2 / 10)
        rows, has_states = problem.constraints, bool(problem.equations.implicit)
        is_flowsheet = has_states or (problem.algebraic.size > 0 and np.any((rows.lower == rows.upper) & ~rows.linear))
        wanted = (FOR_LARGE_ALGEBRA, is_large), (FOR_STATES, has_states), (WARM_START, is_flowsheet)
        options = {name: value for own, applies in wanted if applies for name, value in own.items()}
        return solvers.nonlinear(model, np.append(integer, np.zeros(self._elastic, bool)), options)

    @cached_property
    def _continuous(self) -> Ipopt | BonminModel | PyomoNonlinear:
        return self._built(self._no_integers, self._problem.solvers)

    @cached_property
    def _sqp(self) -> Sqp:
        return Sqp(self._model(self._no_integers), curved=self._constraints.size.size)

    @cached_property
    def _mixed(self) -> Ipopt | BonminModel | PyomoNonlinear:
        return self._built(self._problem.integer, self._problem.solvers)

    @cached_property
    def _ipopt(self) -> Ipopt | BonminModel | PyomoNonlinear:
        return self._built(self._no_integers, Solvers(clock=self._problem.solvers.clock))

    def solve(
        self,
        centre: Floats,
        unit: Floats,
        guess: Floats,
        data: Floats | None = None,
        weight: float = PENALTY_WEIGHT,
        is_simple: bool = False,
    ) -> Answer:
        """A variable whose unit is zero stays at the centre, which must be integer where the variables are.

        `weight` is the cost of a unit of excess in an elastic row. A program `is_simple` if it is a quadratic that is
        convex or has its minimum at the guess, with nothing elastic and no rows that matter but linear ones.
        """
        problem, integer, data = self._problem, self._problem.integer, np.append(weight, [] if data is None else data)
        # The ball has no slope at its centre, so without a box a first Newton step may fly far out of it.
        reach = np.where(unit > 0, np.inf, 0)
        reach[self._ball] = 1.05 * unit[self._ball]
        box = np.array([np.maximum(problem.lower, centre - reach), np.minimum(problem.upper, centre + reach)])
        box, is_complete = np.where(integer, [np.ceil(box[0]), np.floor(box[1])], box), True
        if np.any(integer & (box[0] < box[1])):
            guess, found = self._run(self._mixed, centre, unit, np.where(integer, 1, unit), guess, data, box)
            guess = np.where(integer, np.round(guess) + 0.0, guess) if found.point is not None else centre
            box, is_complete = np.where(integer, guess, box), found.status not in (Status.STOPPED, Status.LIMITED)
        if is_simple and problem.solvers.name is None and centre.size <= MOST_DENSE:
            x, found = self._run(self._sqp, centre, unit, unit, guess, data, box)
            if found.point is not None and self._constraints.hold(x, 1e-12):
                return Answer(self._onto_bounds(x, unit), np.zeros(0))
        x, found = self._run(self._continuous, centre, unit, unit, guess, data, box)
        # Another solver keeps rows only to its own tolerance and gives no multipliers, so Ipopt finishes its answer.
        is_foreign = isinstance(self._continuous, PyomoNonlinear) and found.point is not None
        if is_foreign and (self._elastic or not self._constraints.hold(x, FEASIBLE)):
            x, found = self._run(self._ipopt, centre, unit, unit, x, data, box)
        x = np.where(integer, box[0], x)
        multipliers = -found.duals[self._constraints.size.size + 1 :] if found.duals.size else np.zeros(self._elastic)
        return Answer(self._onto_bounds(x, unit), multipliers, is_complete)

    def _run(
        self, solver: Any, centre: Floats, unit: Floats, own_unit: Floats, guess: Floats, data: Floats, box: Floats
    ) -> tuple[Floats, Solution]:
        """`own_unit` is that of the solver's variables."""
        constraints, size, none = self._problem.constraints, self._constraints.size, np.zeros(self._elastic)
        guess, moves = np.clip(guess, *box), unit > 0
        least, most, first = np.divide(
            np.array([*box, guess]) - centre, own_unit, out=np.zeros((3, unit.size)), where=moves
        )
        stretch, needed = (
            np.divide(own_unit, unit, out=np.zeros(unit.size), where=moves),
            self._needed_rows(guess, box[0] < box[1]),
        )
        limits = [
            np.concatenate([np.where(needed, constraints.lower / size, -np.inf), [-np.inf], none - np.inf]),
            np.concatenate([np.where(needed, constraints.upper / size, np.inf), [1], none]),
        ]
        bounds = [np.append(least, none), np.append(most, none + np.inf)]
        found = solver.solve(
            np.append(first, none), np.concatenate([centre, unit, stretch, data]), np.array(bounds), np.array(limits)
        )
        return guess if found.point is None else np.clip(centre + own_unit * found.point[: unit.size], *box), found

    def _needed_rows(self, x: Floats, free: Mask) -> Mask:
        """Leave out constant rows, and repeated equalities: Ipopt counts them against the degrees of freedom."""
        constraints = self._problem.constraints
        if not constraints.names:
            return np.zeros(0, bool)
        jacobian = constraints.jacobian(x)[:, np.flatnonzero(free)]
        needed = np.diff(jacobian.indptr) > 0
        equalities = np.flatnonzero(needed & (constraints.lower == constraints.upper))
        if equalities.size >= max(free.sum(), 2):
            scaled = jacobian[equalities].toarray() * self._problem.magnitude[free]
            scaled = np.nan_to_num(scaled / self._constraints.size[equalities, None], posinf=0, neginf=0)
            triangle, order = linalg.qr(scaled.T, mode="r", pivoting=True)
            rank = np.count_nonzero(np.abs(np.diag(triangle)) > 1e-10)
            needed[equalities[order[rank:]]] = False
        return needed

    def _onto_bounds(self, x: Floats, unit: Floats) -> Floats:
        """An interior-point method stops just short of an active bound; a user expects 0, not 1e-11."""
        snapped = x
        for bound in (self._problem.lower, self._problem.upper):
            snapped = np.where((np.abs(x - bound) < 1e-7 * unit) & ~self._problem.integer, bound, snapped)
        leeway = np.where(self._problem.constraints.lower == self._problem.constraints.upper, 1e-11, 0)
        harmless = np.all(self._constraints.violation(snapped) <= np.maximum(self._constraints.violation(x), leeway))
        return snapped if harmless else x

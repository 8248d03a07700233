"""Which solver takes which program."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.errors import SolverError
from pyrsm.solvers import highs
from pyrsm.solvers.bonmin import BonminModel
from pyrsm.solvers.checks import is_sound
from pyrsm.solvers.highs import HighsModel
from pyrsm.solvers.ipopt import Ipopt, as_nonlinear, solve_nonlinear
from pyrsm.solvers.linear_model import LinearModel
from pyrsm.solvers.named import NamedSolver
from pyrsm.solvers.programs import Clock, LinearProgram, NonlinearProgram, Solution, Status, tidy
from pyrsm.solvers.pyomo import PyomoModel, PyomoNonlinear, solve_once
from pyrsm.solvers.scaling import equilibrate, hides_costs, linear_cost_unit


@dataclass(frozen=True, eq=False)
class Solvers:
    """Who solves a problem's subproblems, and by when."""

    name: str | None = None  # None leaves the choice to pyrsm
    pyomo: NamedSolver | None = None  # the solver, unless it is our own HiGHS or Ipopt
    clock: Clock = field(default_factory=Clock)

    @classmethod
    def named(cls, given: Any) -> Self:
        """From the user's `solver=`."""
        if given is None or (isinstance(given, str) and given.lower() in ("highs", "ipopt")):
            return cls(given and given.lower())
        solver = NamedSolver.checked(given)
        return cls(solver.name, solver)

    @property
    def is_linear_only(self) -> bool:
        return self.name == "highs" if self.pyomo is None else self.pyomo.contract.degree == 1

    @property
    def is_highs(self) -> bool:
        """Whether linear programs go to our own HiGHS."""
        return self.pyomo is None and self.name != "ipopt"

    def solve(
        self,
        program: LinearProgram | NonlinearProgram,
        tolerance: float = 1e-6,
        start: Floats | None = None,
        most_nodes: int | None = None,
        incumbent: Floats | None = None,
    ) -> Solution:
        """`start` guesses the first columns, for a local solver. `incumbent` has feasible values for them, or NaN.

        Our own HiGHS is LIMITED after `most_nodes` nodes, and a named solver only by the user's options. The
        status is never FAILED: that raises a SolverError.
        """
        if np.any(program.lower > program.upper) or np.any(program.row_lower > program.row_upper):
            return Solution(Status.INFEASIBLE)
        start = np.zeros(0) if start is None else start
        if isinstance(program, NonlinearProgram):
            if self.pyomo is not None:
                return solve_once(self.pyomo, program, tolerance, start, self.clock)
            return solve_nonlinear(program, tolerance, start, self.clock)
        scaling = equilibrate(program)
        unit = linear_cost_unit((scaled := scaling.applied(program)).cost)
        scaled = replace(scaled, cost=scaled.cost / unit, offset=scaled.offset / unit)
        if incumbent is not None:
            incumbent = incumbent / scaling.columns[: incumbent.size] if program.integer.any() else None
        if self.is_highs:
            found = self.solve_scaled(scaled, tolerance, most_nodes, incumbent)
        elif self.pyomo is None:
            found = solve_nonlinear(as_nonlinear(scaled), tolerance, np.zeros(0), self.clock)
        else:
            found = solve_once(self.pyomo, scaled, tolerance, np.zeros(0), self.clock, incumbent)
        if found.point is not None and hides_costs(scaled.cost, found.point):
            raise SolverError(f"The smallest costs are lost beside the largest. {highs.WIDE_APART}")
        point = None if found.point is None else tidy(found.point * scaling.columns, program)
        duals = unit * found.duals / scaling.rows if found.duals.size else found.duals
        return Solution(found.status, point, unit * found.value, unit * found.bound, duals, found.reason)

    def solve_scaled(
        self,
        program: LinearProgram,
        tolerance: float,
        most_nodes: int | None = None,
        incumbent: Floats | None = None,
        **usual: object,
    ) -> Solution:
        """By HiGHS. An integer that is off by a millionth may undo a big-M, so the rounded point is checked."""
        for options in (usual, usual | highs.TIGHT):
            found = highs.solve(program, tolerance, self.clock, most_nodes, incumbent, **options)
            if found.point is None or is_sound(program, tidy(found.point, program), found.value):
                return found
        if found.status is Status.STOPPED:
            return Solution(Status.STOPPED)
        raise SolverError(f"HiGHS's answer does not meet the constraints. {highs.WIDE_APART}")

    def linear(self, base: LinearProgram, sizes: Floats) -> LinearModel:
        return (
            HighsModel(base, sizes, self.clock)
            if self.pyomo is None
            else PyomoModel(base, sizes, self.clock, self.pyomo)
        )

    def nonlinear(
        self, model: dict[str, Any], integer: Mask, options: dict[str, Any]
    ) -> Ipopt | BonminModel | PyomoNonlinear:
        """`options` are Ipopt's."""
        if self.pyomo is not None and not self.is_linear_only:
            own = partial(Solvers(clock=self.clock).nonlinear, model, integer, options)
            return PyomoNonlinear(model, integer, self.clock, self.pyomo, own)
        return BonminModel(model, integer, self.clock) if integer.any() else Ipopt(model, options, self.clock)

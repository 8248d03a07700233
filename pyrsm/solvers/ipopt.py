"""CasADi's Ipopt, kept quiet; and through Bonmin, programs with integers."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats
from pyrsm.errors import SolverError
from pyrsm.solvers.bonmin import Bonmin
from pyrsm.solvers.programs import Clock, LinearProgram, NonlinearProgram, Solution, Status, cost_unit, tidy

QUIET_IPOPT = {
    "print_time": False,
    "show_eval_warnings": False,
    "inputs_check": False,  # it prints a warning about redundant equalities
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.option_file_name": "",  # a user's ipopt.opt is meant for their own solves
    "ipopt.tol": 1e-10,
    "ipopt.bound_relax_factor": 0.0,  # by default Ipopt steps a little outside the bounds
    "ipopt.max_iter": 500,
}
ENDINGS = {  # by a word of Ipopt's or Bonmin's report
    "infeasible": Status.INFEASIBLE,
    "diverging": Status.UNBOUNDED,
    "unbounded": Status.UNBOUNDED,
    "requested_stop": Status.STOPPED,
    "limit_exceeded": Status.STOPPED,
    "interrupt": Status.STOPPED,
}


class Ipopt:
    """A CasADi model with parameters. `bounds` and `limits` are the variables' and the rows', lower and then upper."""

    def __init__(self, model: dict[str, Any], options: dict[str, Any], clock: Clock) -> None:
        self._clock, self._watcher = clock, _Watcher(clock.must_stop)
        watching = {"iteration_callback": self._watcher} if math.isfinite(clock.seconds_left()) else {}
        self._solver = ca.nlpsol("program", "ipopt", model, QUIET_IPOPT | options | watching)

    def solve(self, guess: Floats, data: Floats, bounds: Floats, limits: Floats) -> Solution:
        """Its last point, however it ended. The caller checks that."""
        found = self._solver(x0=guess, p=data, lbx=bounds[0], ubx=bounds[1], lbg=limits[0], ubg=limits[1])
        status = Status.SOLVED if self._solver.stats()["success"] else Status.FAILED
        return Solution(status, found["x"].full().ravel(), float(found["f"]), duals=-found["lam_g"].full().ravel())


def as_nonlinear(program: LinearProgram) -> NonlinearProgram:
    z = ca.SX.sym("z", program.cost.size)
    body = ca.densify(ca.mtimes(ca.DM(sparse.csc_matrix(program.matrix).sorted_indices()), z))
    limits = program.row_lower, program.row_upper, program.lower, program.upper
    return NonlinearProgram(z, ca.dot(ca.DM(program.cost), z) + program.offset, body, *limits, program.integer)


def first_guess(program: LinearProgram | NonlinearProgram, start: Floats) -> Floats:
    return np.clip(np.append(start, np.ones(program.lower.size - start.size)), program.lower, program.upper)


def solve_nonlinear(program: NonlinearProgram, tolerance: float, start: Floats, clock: Clock) -> Solution:
    """Bonmin does not tell its bound. If it is stopped, that of the continuous relaxation stands in."""
    guess = first_guess(program, start)
    gradient = ca.Function("gradient", [program.variables], [ca.gradient(program.cost, program.variables)])
    unit = cost_unit(np.nan_to_num(gradient(guess).full().ravel(), posinf=0, neginf=0))
    model = {"x": program.variables, "f": program.cost / unit, "g": program.body}
    # Ipopt refuses more equalities than variables, though some may be redundant. Narrow ranges it takes.
    is_equality = program.row_lower == program.row_upper
    is_crowded = is_equality.sum() >= np.sum((program.lower < program.upper) & ~program.integer)
    leeway = np.where(is_equality & is_crowded, 1e-9 * (1 + np.abs(program.row_lower)), 0)
    limits = {"lbx": program.lower, "ubx": program.upper}
    limits |= {"lbg": program.row_lower - leeway, "ubg": program.row_upper + leeway}

    def run(solver: Any) -> Solution:
        found = solver(x0=guess, **limits)
        report, value = solver.stats()["return_status"], unit * float(found["f"])
        status = next((status for word, status in ENDINGS.items() if word in report.lower()), None)
        if solver.stats()["success"] or (isinstance(solver, Bonmin) and status is Status.STOPPED and value < 1e40):
            duals = np.zeros(0) if isinstance(solver, Bonmin) else -unit * found["lam_g"].full().ravel()
            return Solution(status or Status.SOLVED, tidy(found["x"].full().ravel(), program), value, value, duals)
        if status is None:
            raise SolverError(
                f"The nonlinear solver failed on the second stage: {report}. Check that its algebra is smooth, and "
                "bound its variables to where that algebra is defined."
            )
        return Solution(status)

    options = {"ipopt.max_iter": 3000, "ipopt.tol": 1e-9, "ipopt.bound_relax_factor": 1e-10}
    watcher = _Watcher(clock.must_stop)
    relaxed = run(ca.nlpsol("program", "ipopt", model, QUIET_IPOPT | options | {"iteration_callback": watcher}))
    if not program.integer.any():
        return relaxed
    if relaxed.status is Status.STOPPED:
        return Solution(Status.STOPPED)
    found = run(Bonmin(model, program.integer, clock, allowable_fraction_gap=tolerance))
    is_proved = found.status is Status.SOLVED
    return replace(found, bound=found.value - tolerance * abs(found.value) if is_proved else relaxed.bound)


class _Watcher(ca.Callback):
    """Ipopt's callback after each iteration. It takes no values, and returns whether to stop."""

    def __init__(self, must_stop: Callable[[], bool]) -> None:
        super().__init__()
        self._must_stop = must_stop
        self.construct("watcher", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: object) -> list[int]:
        return [int(self._must_stop())]

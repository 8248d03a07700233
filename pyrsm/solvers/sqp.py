"""CasADi's solvers for small, dense programs. From a start at the optimum they stop at once, which Ipopt cannot do."""

from typing import Any

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.solvers.programs import Solution, Status

MOST_DENSE = 300  # variables
QUIET_DAQP = {"error_on_fail": False, "daqp": {"primal_tol": 1e-13}}
QUIET_SQP = {
    **dict.fromkeys(["print_time", "print_header", "print_iteration", "print_status", "show_eval_warnings"], False),
    **dict.fromkeys(["inputs_check", "calc_lam_p"], False),
    **dict.fromkeys(["tol_pr", "tol_du"], 1e-10),
    "qpsol": "daqp",
    "qpsol_options": QUIET_DAQP,
    "convexify_strategy": "regularize",
    "min_iter": 1,  # its test of convergence takes the multipliers on trust
    "max_iter": 20,
    "max_iter_ls": 0,
}


class Sqp:
    """Sequential quadratic programming, for a model whose only nonlinear row is the `curved` one."""

    def __init__(self, model: dict[str, Any], curved: int) -> None:
        self._solver, self._curved = ca.nlpsol("program", "sqpmethod", model, QUIET_SQP), curved
        slope, normal = (ca.gradient(own, model["x"]) for own in (model["f"], model["g"][curved]))
        multiplier = ca.fmax(-ca.dot(slope, normal), 0) / ca.fmax(ca.sumsqr(normal), 1e-300)
        self._multiplier = ca.Function("multiplier", [model["x"], model["p"]], [multiplier])

    def solve(self, guess: Floats, data: Floats, bounds: Floats, limits: Floats) -> Solution:
        """As for `Ipopt`, but there is no point unless it has converged."""
        multipliers, parameters = np.zeros(limits.shape[1]), ca.DM(data)
        multipliers[self._curved] = float(self._multiplier(guess, parameters))
        found = self._solver(
            x0=guess, p=parameters, lbx=bounds[0], ubx=bounds[1], lbg=limits[0], ubg=limits[1], lam_g0=multipliers
        )
        if not self._solver.stats()["success"]:
            return Solution(Status.FAILED)
        return Solution(Status.SOLVED, found["x"].full().ravel(), float(found["f"]))


class Polytope:
    """The points with `rows @ z <= room`, among which is the origin."""

    def __init__(self, rows: Floats, room: Floats) -> None:
        self._rows, self._room, self._identity = ca.DM(rows), room, ca.DM.eye(rows.shape[1])
        shapes = {"h": self._identity.sparsity(), "a": self._rows.sparsity()}
        self._solver = ca.conic("nearest", "daqp", shapes, QUIET_DAQP)

    def nearest(self, point: Floats) -> Floats:
        length = float(np.linalg.norm(point)) or 1.0
        found = self._solver(h=self._identity, g=-point / length, a=self._rows, lba=-np.inf, uba=self._room / length)
        return length * found["x"].full().ravel() if self._solver.stats()["success"] else 0 * point

"""What each of Pyomo's solvers can take, and under which names it takes its limits."""

import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyrsm.solvers.expressions import degrees
from pyrsm.solvers.programs import NonlinearProgram


class Contract(NamedTuple):
    """The defaults are for a solver that we do not know: it is trusted with anything, and its answers are checked.

    An option is given by all of its spellings, with the usual one first.
    """

    degree: float = math.inf  # the highest of the algebra that it takes
    takes_integers: bool = True
    is_convex_only: bool = False
    seconds: tuple[str, ...] = ()
    relative_gap: tuple[str, ...] = ()
    gap: tuple[str, ...] = ()
    counts_whole_seconds: bool = False
    adds_up_times: bool = False  # its time limit holds for all the solves of one model together

    def takes(self, program: NonlinearProgram) -> bool:
        if math.isinf(self.degree):
            return True
        degree = degrees(program.variables, ca.vertcat(program.cost, program.body)).max()
        return degree <= self.degree and (not self.is_convex_only or _is_convex(program))


GUROBI = Contract(2, seconds=("TimeLimit",), relative_gap=("MIPGap",), gap=("MIPGapAbs",))
# By a word in the name of the solver's class, or of one of its bases. The first that is found counts.
CONTRACTS = {
    "highs": Contract(
        1, seconds=("time_limit",), relative_gap=("mip_rel_gap",), gap=("mip_abs_gap",), adds_up_times=True
    ),
    "glpk": Contract(1, seconds=("tmlim",), relative_gap=("mipgap",), counts_whole_seconds=True),
    "cbc": Contract(1, seconds=("seconds", "sec"), relative_gap=("ratioGap", "ratio"), gap=("allowableGap", "allow")),
    "scip": Contract(seconds=("limits/time",), relative_gap=("limits/gap",), gap=("limits/absgap",)),
    "ipopt": Contract(takes_integers=False, seconds=("max_cpu_time",)),
    "cplex": Contract(
        2,
        is_convex_only=True,
        seconds=("timelimit",),
        relative_gap=("mip_tolerances_mipgap", "mipgap"),
        gap=("mip_tolerances_absmipgap",),
    ),
    "gurobinl": Contract(),  # AMPL's driver, which has options of its own
    "gurobidirectminlp": GUROBI._replace(degree=math.inf),
    "gurobidirect gurobidirectbase": GUROBI._replace(degree=1),  # "gurobi_direct_v2" passes one matrix
    "gurobi": GUROBI,
}


def contract_of(solver: Any) -> Contract:
    classes = " ".join(kind.__name__ for kind in type(solver).__mro__).lower()
    return next((contract for word, contract in CONTRACTS.items() if word in classes), Contract())


def _is_convex(program: NonlinearProgram) -> bool:
    """Of a quadratic program. The cost counts as a row with an upper limit."""
    x, quantities = program.variables, ca.vertcat(program.cost, program.body)
    lower, upper = np.append(-np.inf, program.row_lower), np.append(0, program.row_upper)
    for row in np.flatnonzero(ca.which_depends(quantities, x, 2, True)).tolist():
        hessian = ca.evalf(ca.hessian(quantities[row], x)[0]).sparse()
        curved = np.unique(hessian.indices)
        bends = np.linalg.eigvalsh(hessian[curved][:, curved].toarray())
        rounding = 1e-12 * np.abs(bends).max(initial=0)
        if (upper[row] < np.inf and np.any(bends < -rounding)) or (lower[row] > -np.inf and np.any(bends > rounding)):
            return False
    return True

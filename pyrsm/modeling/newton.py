"""The root of a system of equations as a CasADi function of its data, which CasADi can differentiate."""

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.equations import SOLVED

NEWTON = {"error_on_fail": False, "abstol": 1e-12, "abstolStep": 1e-14, "max_iter": 20}
# The data go in stages from where a root is known, so that Newton's method stays with that root.
STAGES = np.linspace(0, 1, 5)[1:]
CAREFUL_STAGES = np.union1d(np.geomspace(1e-4, 1, 8), 1 - np.geomspace(1e-4, 0.5, 8))
STEPS_PER_STAGE, STEP_SHARES = 5, 0.3 ** np.arange(6)


def root_of(system: ca.Function, data: ca.SX, known: tuple[Floats, Floats], bounds: Floats) -> tuple[ca.SX, ca.SX]:
    """The root of `system(unknowns, data)`, which is NaN if none is found; and the residuals that are left.

    `known` is one root with its data. Full steps are tried first, and damped ones unless those end within the `bounds`.
    """
    newton, wanted = ca.rootfinder("newton", "fast_newton", system, NEWTON), ca.MX.sym("data", data.numel())
    first, unknowns = ca.MX(ca.DM(known[0])), ca.MX.sym("unknowns", known[0].size)

    def on_the_way(shares: Floats) -> ca.MX:
        return ca.DM(np.outer(known[1], 1 - shares)) + wanted @ ca.DM(shares).T

    def is_root(found: ca.MX) -> ca.MX:
        return ca.sumsqr(system(found, wanted)) <= SOLVED**2

    quick = newton.fold(STAGES.size)(first, on_the_way(STAGES))
    is_inside = ca.mmin(ca.fmin(quick - bounds[0], bounds[1] - quick)) >= -SOLVED
    shares = CAREFUL_STAGES.repeat(STEPS_PER_STAGE)
    near = _damped_step(system).fold(shares.size)(first, on_the_way(shares))
    careful = ca.if_else(is_root(finished := newton(near, wanted)), finished, near)
    either = ca.Function.if_else(
        "either", *(ca.Function("way", [unknowns, wanted], [own]) for own in (unknowns, careful))
    )
    found = either(ca.logic_and(is_root(quick), is_inside), quick, wanted)
    # Only one more solve is differentiated. It begins at the root, and so takes no step.
    outputs = [ca.if_else(is_root(found), found, np.nan), system(found, wanted)]
    root, left = ca.Function("root", [wanted], outputs, {"never_inline": True, "is_diff_out": [False, False]})(data)
    return newton(root, data), left


def _damped_step(system: ca.Function) -> ca.Function:
    """The share of a Newton step that leaves the least residual. CasADi's own line search may never end on a NaN."""
    unknowns, data = (ca.MX.sym(name, system.numel_in(at)) for at, name in enumerate(("unknowns", "data")))
    step = ca.rootfinder("step", "fast_newton", system, NEWTON | {"max_iter": 1})(unknowns, data) - unknowns
    best, least = unknowns, ca.sumsqr(system(unknowns, data))
    for share in STEP_SHARES:
        is_better = (left := ca.sumsqr(system(tried := unknowns + share * step, data))) < least
        best, least = ca.if_else(is_better, tried, best), ca.if_else(is_better, left, least)
    return ca.Function("damped", [unknowns, data], [best])

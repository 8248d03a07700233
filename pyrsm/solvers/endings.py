"""What a named solver's ending means, once its answer has been checked against the program."""

import math
from dataclasses import replace

from pyrsm.arrays import Floats
from pyrsm.errors import SolverError
from pyrsm.solvers import highs
from pyrsm.solvers.checks import is_sound, is_within_domain
from pyrsm.solvers.named import Report
from pyrsm.solvers.programs import Clock, LinearProgram, NonlinearProgram, Solution, Status

OPTIMAL = ("optimal", "locallyOptimal", "globallyOptimal")
LIMITS = ("maxTimeLimit", "maxIterations", "maxEvaluations", "minFunctionValue")
WITHOUT_OPTIMUM = ("infeasible", "unbounded", "infeasibleOrUnbounded")


def meaning(
    report: Report, program: LinearProgram | NonlinearProgram, point: Floats, value: float, clock: Clock
) -> Solution:
    """`point` and `value` are what the Pyomo model holds after the call."""
    ending, is_linear, is_mixed = report.ending, isinstance(program, LinearProgram), bool(program.integer.any())
    message = report.message.strip().rstrip(".")
    reason = f"{ending}: {message}" if message and not message.endswith(ending) else ending
    has_point = report.has_point and ending not in WITHOUT_OPTIMUM
    is_feasible = has_point and is_within_domain(program, point) and is_sound(program, point, value)
    # GLPK calls a point that is within its gap merely feasible.
    if is_feasible and (ending in OPTIMAL or (ending == "feasible" and is_mixed and report.effort.relative_gap > 0)):
        return Solution(Status.SOLVED, point, value, _bound_at_optimum(report, value, is_mixed))
    if is_feasible and (report.was_stopped or is_mixed or not is_linear):
        # Without integers, some interfaces give the point's own value as the bound, however the solver ended.
        bound = _reported_bound(report, value) if is_mixed and ending in LIMITS else -math.inf
        return Solution(Status.STOPPED if report.was_stopped else Status.LIMITED, point, value, bound, reason=reason)
    if report.was_stopped:  # CBC may call a program infeasible that it had no time to solve
        return Solution(Status.STOPPED)
    if ending == "infeasible":
        return Solution(Status.INFEASIBLE)
    if has_point and ending in OPTIMAL:
        fault = "breaks a constraint" if is_within_domain(program, point) else "is out of bounds, or not integer"
        return Solution(Status.FAILED, reason=f"its optimum {fault}")
    if isinstance(program, LinearProgram):
        return replace(_without_optimum(program, ending, clock), reason=reason)
    return Solution(Status.UNBOUNDED if ending == "unbounded" else Status.FAILED, reason=reason)


def failure(name: str | None, reason: str) -> SolverError:
    return SolverError(
        f"The solver '{name}' gave no answer ({reason}). That does not mean that the model is infeasible. "
        "Check the options that you set on the solver, and its licence. Or leave solver out, or name another."
    )


def _reported_bound(report: Report, value: float) -> float:
    bound = report.bound
    return min(bound, value) if isinstance(bound, int | float) and math.isfinite(bound) else -math.inf


def _bound_at_optimum(report: Report, value: float, is_mixed: bool) -> float:
    """A search that ended within its gap has proved that much, even if it reports less."""
    reported, share = _reported_bound(report, value), report.effort.relative_gap
    if not is_mixed:
        return value if math.isinf(reported) else reported
    # Some solvers take the share of the bound, which may be the larger of the two.
    proved = value - max(report.effort.gap, share / (1 - share) * abs(value)) if share < 1 else -math.inf
    return max(reported, proved)


def _without_optimum(program: LinearProgram, ending: str, clock: Clock) -> Solution:
    """Solvers mix up infeasible, unbounded and failed, or do not say. So HiGHS looks at the relaxation."""
    status = highs.solve(program.relaxed(), 0.0, clock, None).status
    if status is Status.UNBOUNDED and program.integer.any():
        status = highs.solve(replace(program, cost=0 * program.cost), 0.0, clock, None).status
        return Solution(Status.UNBOUNDED if status is Status.SOLVED else status)
    if status is not Status.SOLVED:
        return Solution(status)
    return Solution(Status.INFEASIBLE if ending == "infeasibleOrUnbounded" and program.integer.any() else Status.FAILED)

"""Optimize the variables that no simulation reads, with the simulated inputs held still."""

from dataclasses import replace

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats, Mask
from pyrsm.errors import UsageError, listing
from pyrsm.problem.problem import Problem
from pyrsm.problem.symbolic import depends_on_each
from pyrsm.subproblems.feasibility import OUTSIDE_SOLVERS, ScaledConstraints
from pyrsm.subproblems.linear import is_linear_program
from pyrsm.subproblems.linear_step import LinearStep
from pyrsm.subproblems.nonlinear import PENALTY_WEIGHT, NonlinearModel
from pyrsm.subproblems.penalty import TOLERANCE, Penalty
from pyrsm.surfaces.regression import Surface

RUNAWAY = 1e12  # times a variable's typical size


def needs_means(problem: Problem) -> bool:
    """Whether the best algebraic variables depend on the simulated means."""
    x, means = problem.symbols()
    slopes = ca.gradient(problem.objective(x, means), x)
    return bool(problem.algebraic.size) and (
        problem.stochastic is not None or ca.depends_on(slopes[problem.algebraic.tolist()], means)
    )


def best_algebraic(problem: Problem, start: Floats, means: Floats, margins: Floats | float = 0.0) -> Floats:
    """The feasible start, with its algebraic variables at their best for these means and the constraints' margins.

    If inputs are free, the integers stay: the search will choose them.
    """
    x, symbols = problem.symbols()
    is_costly = depends_on_each(problem.objective(x, symbols), x)[problem.algebraic].any()
    if not (problem.algebraic.size and (is_costly or problem.stochastic is not None)):
        return start
    unit = np.zeros(start.size)
    unit[problem.algebraic] = problem.magnitude[problem.algebraic]
    unit[problem.integer & (problem.inputs.size > 0)] = 0
    gradient = ca.Function("gradient", [x], [ca.gradient(problem.objective(x, means), x)])
    slopes = np.abs(np.nan_to_num(gradient(start).full().ravel(), posinf=0, neginf=0) * unit)
    size, constraints, penalty = slopes.max() or 1.0, ScaledConstraints(problem), Penalty(problem, margins)
    penalty.measure(start, means, unit, 0 * means)

    if is_linear_program(problem):
        found = _by_lp(problem, start, means, unit == 0, penalty, size)
    else:
        found = _by_nlp(constraints, start, means, unit, penalty, size, slopes.sum())
    runaway = np.abs(found - start) > RUNAWAY * problem.magnitude
    if runaway.any():
        raise UsageError(
            f"The objective is unbounded: it improves without limit along "
            f"{listing(np.array(problem.names)[runaway])}. Add a bound or a constraint there."
        )
    worse = problem.value(found, means) > problem.value(start, means) and not penalty.violation(start, means).any()
    return found if constraints.hold(found, OUTSIDE_SOLVERS) and not worse else start


def _by_lp(problem: Problem, start: Floats, means: Floats, held: Mask, penalty: Penalty, worth: float) -> Floats:
    """If that is unbounded, a point far out along the ray."""
    none, planes = (
        np.zeros((2, problem.inputs.size)),
        [Surface(mean, np.zeros(problem.inputs.size)) for mean in means[problem.modelled_outputs]],
    )
    step = LinearStep(problem, penalty)
    planes = step.quantities.expansions(start, planes, none[0])
    if (found := step.solve_pieces(start, none, planes, [], held, worth, start)) is not None:
        return found.x
    reach = 1e6 * problem.magnitude
    boxed = replace(
        problem.started_at(start),
        lower=np.maximum(problem.lower, start - reach),
        upper=np.minimum(problem.upper, start + reach),
    )
    found = LinearStep(boxed, penalty).solve_pieces(start, none, planes, [], held, worth, start)
    return start if found is None else np.where(np.abs(found.x - start) > reach / 100, np.inf, start)


def _by_nlp(
    constraints: ScaledConstraints,
    start: Floats,
    means: Floats,
    unit: Floats,
    penalty: Penalty,
    size: float,
    slope: float,
) -> Floats:
    problem = constraints.problem

    def objective(x: ca.MX, *_: ca.MX) -> ca.MX:
        excess = (penalty.function(x, means) + penalty.aims) / penalty.sizes + TOLERANCE
        return ca.vertcat(problem.objective(x, means) / size, excess)

    program = NonlinearModel(constraints, objective)
    for weight in PENALTY_WEIGHT ** np.arange(1, 4) * max(
        slope / size, 1
    ):  # a limit's worth may come through equalities
        found = program.solve(start, unit, start, weight=weight).x
        if not penalty.violation(found, means).any():
            break
    # Ipopt also diverges where the held inputs leave it no freedom, which says nothing of the objective.
    is_lost = np.any(np.abs(found - start) > RUNAWAY * problem.magnitude)
    return start if is_lost and not problem.value(found, means) < problem.value(start, means) else found

"""Turn the user's start into a feasible one, or say why there is none.

A variable with no value starts midway between its bounds, a step inside a single bound, or at zero. A bound of 1e150 or
more in size counts as no bound. For nonlinear constraints, the search for a feasible start is local and may fail.
"""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats
from pyrsm.errors import InfeasibleError, SolverError, UsageError, listing
from pyrsm.problem.problem import Problem
from pyrsm.problem.scales import Scales
from pyrsm.solvers.endings import failure
from pyrsm.solvers.highs import solve_small
from pyrsm.solvers.programs import Status
from pyrsm.subproblems.feasibility import FEASIBLE, OUTSIDE_SOLVERS, ScaledConstraints
from pyrsm.subproblems.linear import LinearRows, linked_inputs
from pyrsm.subproblems.nonlinear import NonlinearModel

NONLINEAR_TRIES = 12
NEAR = 5  # sizes; a range much wider than that says little of where the optimum is


def with_feasible_start(problem: Problem) -> Problem:
    """The same problem, started at the nearest point that satisfies its bounds and constraints."""
    problem = _within_integer_bounds(_with_guesses_to_size(problem.without_endless_bounds()))
    if (scales := Scales.of(problem, np.zeros(0, np.intp))).ranked:
        start = scales.to_user(with_feasible_start(scales.searched(problem)).start)
        return replace(problem, start=start, known_magnitude=problem.magnitude)
    constraints = ScaledConstraints(problem)
    if constraints.hold(problem.start, tolerance=1e-15):
        return problem
    if problem.integer.any() or (problem.algebraic.size and problem.constraints.linear.all()):
        problem = replace(problem, start=_linear_start(problem), known_magnitude=problem.magnitude)
        if constraints.hold(problem.start, OUTSIDE_SOLVERS if problem.constraints.linear.all() else 1e-12):
            return problem
    refuse_linear_conflict(problem)
    start, unit = problem.start, problem.magnitude
    nearest = NonlinearModel(constraints, lambda x, step, _: ca.sumsqr(step))
    # Ipopt is local, and stalls where a constraint is flat: at the centre of a circle, say.
    jitter, closest = np.random.default_rng(0), start
    for attempt in range(NONLINEAR_TRIES):
        guess = np.clip(start + attempt / 2 * unit * jitter.normal(size=start.size), problem.lower, problem.upper)
        x = nearest.solve(start, unit * ~(problem.integer & (attempt == 0)), guess).x
        # A start far from the constraints misjudges their sizes, so judge them again from the point found.
        found = replace(problem, start=_without_dust(x, constraints), is_guessed=None)
        if ScaledConstraints(found).hold(found.start) or constraints.hold(x, tolerance=1e-12):
            return found
        closest = min(closest, x, key=lambda point: constraints.violation(point).sum())
    if (undefined := np.isinf(constraints.violation(closest))).any():
        raise UsageError(
            f"{listing(np.array(problem.constraints.names)[undefined])} is NaN or infinite wherever it was tried. "
            "Check it for a division by zero, or start the variables where it is defined."
        )
    violated = np.array(problem.constraints.names)[constraints.violation(closest) > FEASIBLE]
    raise InfeasibleError(
        f"No feasible point was found: the closest one violates {listing(violated)}. Either the constraints "
        "contradict each other and one must be loosened, or the variables need initial values nearer to them."
    )


def _with_guesses_to_size(problem: Problem) -> Problem:
    """A start that we made up before the sizes were known may lie very many of them out."""
    if problem.is_guessed is None:
        return problem
    least, size = np.clip(0, problem.lower, problem.upper), problem.magnitude
    if not (is_far := problem.is_guessed & (np.abs(problem.start - least) > NEAR * size)).any():
        return problem
    start = np.where(is_far, least + np.sign(problem.start - least) * size, problem.start)
    return replace(problem, start=start, known_magnitude=size, is_guessed=None)


def _within_integer_bounds(problem: Problem) -> Problem:
    integer = problem.integer
    lower = np.where(integer, np.ceil(problem.lower - 1e-9) + 0.0, problem.lower)
    upper = np.where(integer, np.floor(problem.upper + 1e-9), problem.upper)
    if (empty := lower > upper).any():
        raise InfeasibleError(
            f"The model is infeasible: no integer lies within the bounds of {listing(np.array(problem.names)[empty])}. "
            "Widen them."
        )
    start = np.clip(np.where(integer, np.round(problem.start) + 0.0, problem.start), lower, upper)
    return replace(problem, start=start, lower=lower, upper=upper)


def _without_dust(x: Floats, constraints: ScaledConstraints) -> Floats:
    """Round what Ipopt left near zero, since a start of 1e-9 would be taken for the variable's size."""
    problem = constraints.problem
    dust = (np.abs(x) < 1e-4 * problem.magnitude) & (problem.lower <= 0) & (problem.upper >= 0) & ~problem.integer
    if not np.any(dust & (x != 0)):
        return x
    cleaned = np.where(dust, 0, x)
    nearest = NonlinearModel(constraints, lambda x, step, _: ca.sumsqr(step))
    cleaned = nearest.solve(cleaned, np.where(dust | problem.integer, 0, problem.magnitude), cleaned).x
    return cleaned if constraints.hold(cleaned, tolerance=1e-12) else x


def refuse_linear_conflict(problem: Problem) -> None:
    """Minimize the linear constraints' violation. If any is left, the duals name those that conflict."""
    scaled, constraints = ScaledConstraints(problem), problem.constraints
    linear, start, unit = np.flatnonzero(constraints.linear), problem.start, problem.magnitude
    if not linear.size:
        return
    size, values = scaled.size[linear], constraints.values(start)[linear]
    matrix = sparse.diags_array(1 / size) @ constraints.jacobian(start)[linear] @ sparse.diags_array(unit)
    room = np.concatenate([constraints.upper[linear] - values, values - constraints.lower[linear]])
    sides = np.flatnonzero(np.isfinite(room) & np.tile(np.isfinite(values), 2))
    rows = sparse.vstack([matrix, -matrix], format="csr")[sides]
    steps = np.column_stack([problem.lower - start, problem.upper - start]) / unit[:, None]
    matrix, bounds = sparse.hstack([rows, -np.ones((sides.size, 1))]), np.vstack([steps, [0, np.inf]]).T
    least = solve_small(np.append(np.zeros(start.size), 1), matrix, (-np.inf, (room / np.tile(size, 2))[sides]), bounds)
    if not least.x.size or least.x[-1] <= FEASIBLE:
        return
    guilty = np.unique(np.tile(linear, 2)[sides][np.abs(least.row_duals) > 1e-9])
    pressed = np.abs(least.reduced_costs[:-1]) > 1e-9
    within = f" within the bounds of {listing(np.array(problem.names)[pressed])}" if pressed.any() else ""
    raise InfeasibleError(
        f"The model is infeasible, because its constraints contradict each other: no decision satisfies "
        f"{listing(np.array(constraints.names)[guilty])}{within}. Loosen or deactivate one of them."
    )


def _linear_start(problem: Problem) -> Floats:
    """A near point that satisfies the linear rows. The start's own integers are tried first, which takes only an LP."""
    rows, start = LinearRows(problem), problem.start
    weights = np.where(problem.is_input, 1, 0.01 * ~problem.integer / start.size) / problem.magnitude
    for held in [problem.integer, problem.lower == problem.upper][: 1 + bool(problem.integer.any())]:
        if (found := rows.nearest(start, weights, rows.variant(0 * start, start, held))) is not None:
            return found
    # Only the solver's ending tells a model that has no point from a search that found none.
    if (plain := rows.solve(rows.variant(0 * start, start, held))).point is not None:
        return plain.point
    if plain.status is Status.STOPPED:
        raise UsageError(
            "The solve was stopped before any decision satisfied the constraints. "
            "Give it more time, or a feasible start."
        )
    refuse_linear_conflict(problem)
    if plain.status is Status.LIMITED:
        raise SolverError(
            "The search among the integers met its node limit before any feasible decision. Give a feasible start."
        )
    if plain.status is not Status.INFEASIBLE:
        raise failure(problem.solvers.name or "highs", plain.reason or "it failed")
    raise InfeasibleError(
        f"The model is infeasible: its constraints cannot hold with whole numbers for "
        f"{listing(np.array(problem.names)[problem.integer])}. Loosen one, or make a variable continuous."
    )


def with_implied_bounds(problem: Problem) -> Problem:
    """Where rows through other variables hold an input to a range that is near, that becomes its bounds."""
    if not (linked := linked_inputs(problem)).size:
        return problem
    ends, size = np.array(LinearRows(problem).ranges(linked)), problem.magnitude[linked]
    ends = np.where(problem.integer[linked], [np.ceil(ends[0] - 1e-6), np.floor(ends[1] + 1e-6)], ends)
    start, bounds, sizes = problem.start[linked], np.array([problem.lower, problem.upper]), problem.magnitude.copy()
    ends = np.where(np.abs(ends - start) < 1e-9 * size, start, ends)
    bounds[:, linked] = np.where(np.abs(ends - start) < NEAR * size, ends, bounds[:, linked])
    sizes[linked] = np.where(ends[1] > ends[0], np.minimum(size, ends[1] - ends[0]), size)
    return replace(
        problem,
        lower=np.minimum(bounds[0], problem.start),
        upper=np.maximum(bounds[1], problem.start),
        known_magnitude=sizes,
    )

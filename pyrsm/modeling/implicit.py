"""Nonlinear equations downstream of a mean, as one function of the decision and the means.

As many variables as there are equations become *states*, which Newton's method finds. CasADi differentiates through
that by the implicit function theorem. So a step, an interval or a margin sees the effect of a mean on all that follows.

A pivoted QR factorization picks the states, and prefers variables with loose bounds. A variable that has a range and
stands in one equation only, as a heat duty does, stays a decision if it can.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from pyrsm.arrays import Floats, Indices, Mask
from pyrsm.errors import UsageError
from pyrsm.modeling.newton import root_of
from pyrsm.modeling.scaling import Scaling
from pyrsm.problem.building import Row, Variables, build_problem
from pyrsm.problem.problem import Problem
from pyrsm.problem.symbolic import column, depends_on_each, each_depends_on, pick
from pyrsm.subproblems.feasibility import ScaledConstraints
from pyrsm.subproblems.start import with_feasible_start

MOST_EQUATIONS = 5000  # choosing the states takes a dense matrix
LESS = 1e-3  # the weight of a variable that is to be a state only if no other will do


class States(NamedTuple):
    """One entry for each equation that is solved."""

    rows: Indices
    variables: Indices
    values: ca.SX  # in the other variables and the means. They are NaN where there is no solution.
    residuals: ca.SX


def states_of(
    variables: Variables,
    start: Floats,
    rows: Sequence[Row],
    means: ca.SX,
    may_follow: Mask,
    may_tear: Mask,
    scaling: Scaling,
) -> States | None:
    """None if no variable that `may_follow` can take up a change in a mean. An input `may_tear` instead."""
    x, places = column(variables.symbols), np.flatnonzero([row.lower == row.upper for row in rows])
    bodies = column(rows[at].body for at in places.tolist())
    pattern, is_simulated = _pattern(bodies, x), each_depends_on(bodies, means)
    groups = csgraph.connected_components(pattern[:, may_follow] @ pattern[:, may_follow].T)[1]
    is_linked = np.isin(groups, groups[is_simulated])
    places, pattern, is_simulated = places[is_linked], pattern[is_linked], is_simulated[is_linked]
    if places.size > MOST_EQUATIONS:
        raise UsageError(
            f"Constraint '{rows[places[np.argmax(is_simulated)]].name}' ties a mean to a nonlinear system of "
            f"{places.size:,} equations, and the limit is {MOST_EQUATIONS:,}. Move a part of it into the simulation."
        )
    equations = [rows[at] for at in places.tolist()]
    system = _solved_once(variables, start, equations, means, scaling)
    scaled = sparse.diags_array(1 / (sizes := ScaledConstraints(system).size)) @ system.constraints.jacobian(
        system.start
    )
    options = np.flatnonzero((may_follow | may_tear) & (pattern.sum(axis=0) > 0))
    slopes = np.nan_to_num(scaled[:, options].toarray(), posinf=0, neginf=0) * system.magnitude[options]
    inequalities = _pattern(column(row.body for row in rows if row.lower != row.upper), x).sum(axis=0)
    # A variable with a range that stands in one equation, as a duty does, is what an engineer decides. It is better
    # to let the search find an input that closes the equations than to make that a state.
    is_decided = np.isfinite(system.upper - system.lower)[: start.size] & (pattern.sum(axis=0) == 1)
    is_decided &= pattern[is_simulated].sum(axis=0) == 0
    preference = _freedom(system, inequalities) * np.where(may_tear, LESS, np.where(is_decided, LESS**2, 1))
    own = _independent(slopes * preference[options])
    own = own[may_follow[options[own]]]
    # An equation that is left over becomes a simulated constraint. A plain one, such as a mixer's, serves best.
    kept = _independent(slopes[:, own].T * np.where(is_simulated, 100, pattern[:, options[own]].sum(axis=1)), own.size)
    kept, states = _downstream(pattern, kept, options[own], is_simulated)
    if not kept.size:
        return None
    residuals = column((equations[at].body - equations[at].lower) / sizes[at] for at in kept)
    values, left = _by_newton(residuals, ca.vertcat(x, means), states, system)
    return States(places[kept], states, values, left)


def _pattern(bodies: ca.SX, x: ca.SX) -> sparse.csr_array:
    return sparse.csr_array(ca.DM(ca.jacobian_sparsity(bodies, x), 1).sparse())


def _solved_once(
    variables: Variables, start: Floats, equations: Sequence[Row], means: ca.SX, scaling: Scaling
) -> Problem:
    """The equations alone, with the means as further variables. Its start is the solution nearest to the user's."""
    x, count = column(variables.symbols), means.numel()
    residuals = column(row.body - row.lower for row in equations)
    linearized = ca.Function(
        "linearized", [x, means], [residuals, *(ca.jacobian(residuals, own) for own in (x, means))]
    )
    start, levels = np.clip(start, variables.lower, variables.upper), np.ones(count)
    # Newton's method cannot begin where a variable has no slope, as y has at zero in y ** 2.
    is_flat = (abs(linearized(start, levels)[1].sparse()).sum(axis=0) == 0) & depends_on_each(residuals, x)
    start = np.where(np.ravel(is_flat), np.minimum(start + 1, (start + np.array(variables.upper)) / 2), start)
    for _ in range(4):  # to the means that the initial values suggest
        misses, _, slopes = (np.nan_to_num(own.full(), posinf=0, neginf=0) for own in linearized(start, levels))
        step = np.linalg.lstsq(slopes, misses.ravel(), rcond=None)[0]
        if np.isfinite(linearized(start, levels - step)[0].full()[slopes.any(axis=1)]).all():
            levels -= step
    both = replace(variables, integer=[False] * start.size).plus(
        ["a mean"] * count, ca.vertsplit(means), [-np.inf] * count, [np.inf] * count, [False] * count
    )
    system = build_problem(both, np.append(start, levels), equations, ca.SX(0, 1), ca.SX(0), 1.0, [])
    return with_feasible_start(scaling.added_to(system))


def _freedom(system: Problem, inequalities: Floats) -> Floats:
    """How well each variable suits as a state. Its bounds and inequalities would then need margins for the noise."""
    room = np.array([system.start - system.lower, system.upper - system.start])[:, : inequalities.size]
    shares = np.where(np.isfinite(room), np.clip(room / system.magnitude[: inequalities.size], 0.1, 1), 3)
    return shares.prod(axis=0) / (1 + inequalities) ** 2


def _independent(matrix: Floats, count: int | None = None) -> Indices:
    """The columns that span the others, with a preference for long ones."""
    if not matrix.size:
        return np.zeros(0, np.intp)
    triangle, order = linalg.qr(matrix, mode="r", pivoting=True)
    return np.sort(order[: count if count is not None else np.count_nonzero(np.abs(np.diag(triangle)) > 1e-13)])


def _downstream(
    pattern: sparse.csr_array, rows: Indices, states: Indices, is_simulated: Mask
) -> tuple[Indices, Indices]:
    """Of a square system, the equations that a mean reaches, each with the state that it defines."""
    if not rows.size:
        return rows, states
    states = states[csgraph.maximum_bipartite_matching(sparse.csr_matrix(pattern[rows][:, states]), "column")]
    holds, is_reached = pattern[rows][:, states], is_simulated[rows]
    while ((further := holds @ is_reached > 0) & ~is_reached).any():
        is_reached |= further
    return rows[is_reached], states[is_reached]


def _by_newton(residuals: ca.SX, symbols: ca.SX, states: Indices, known: Problem) -> tuple[ca.SX, ca.SX]:
    """The states' values, and the residuals that are left. The `known` start is a solution, in all the symbols."""
    is_given = depends_on_each(residuals, symbols) & ~np.isin(np.arange(known.start.size), states)
    given, unknown, sizes = pick(symbols, is_given), ca.SX.sym("states", states.size), known.magnitude[states]
    system = ca.Function("system", [unknown, given], [ca.substitute(residuals, pick(symbols, states), unknown * sizes)])
    bounds = np.array([known.lower, known.upper])[:, states] / sizes
    root, left = root_of(system, given, (known.start[states] / sizes, known.start[is_given]), bounds)
    return root * sizes, left

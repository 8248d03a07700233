"""Move planned runs to where the nonlinear constraints allow their inputs.

Where a constraint ties inputs to other variables, Newton's method looks for values of those, and moves the run if it
must. That is skipped with more than 200 other variables, and it can fail. Such a run is made where it was planned.
"""

import casadi as ca
import numpy as np
from scipy import sparse

from pyrsm.arrays import Floats, Mask
from pyrsm.problem.problem import Problem
from pyrsm.problem.symbolic import Evaluator, at_each_row, pick
from pyrsm.subproblems.feasibility import FEASIBLE, ScaledConstraints

NEWTON_STEPS, HALVINGS = 15, 6
MOST_FOLLOWING = 200  # other variables; with more, a step for each run would cost too much
FOLLOWING = 100.0  # how much more readily other variables move than inputs, in their typical sizes


class CurvedRows:
    """Newton's method takes a run to the nearest inputs that are allowed. Other variables may make up for them."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._sizes = problem, ScaledConstraints(problem).size
        constraints, (x, _) = problem.constraints, problem.symbols()
        holds = sparse.csr_array(ca.DM(ca.jacobian_sparsity(body := constraints.body(x), x), 1).sparse())
        self._own_rows = holds[:, problem.algebraic].sum(axis=1) == 0  # those among the inputs alone
        self._has_own = bool(np.any(~constraints.linear & self._own_rows))
        can_follow = problem.algebraic.size <= MOST_FOLLOWING and holds[~self._own_rows][:, problem.inputs].nnz > 0
        self._has_shared = bool(can_follow and np.any(~constraints.linear & ~self._own_rows))
        # Only the rows and the variables that take part are differentiated, since a model may have thousands more.
        self._rows = np.flatnonzero(self._own_rows | self._has_shared)
        is_free = (problem.lower < problem.upper) & (problem.is_input | self._has_shared)
        self._free = np.flatnonzero(is_free & ~(problem.integer & problem.is_input))
        self._units = (problem.magnitude * np.where(problem.is_input, 1, FOLLOWING))[self._free]
        slopes = ca.densify(ca.jacobian(pick(body, self._rows), pick(x, self._free)))
        self._slopes = Evaluator(ca.Function("slopes", [x], [slopes.T]))

    def project(self, centre: Floats, points: Floats) -> Floats:
        """Only their inputs change. The centre must be allowed."""
        problem, points, every = self._problem, points.copy(), np.ones(self._sizes.size, bool)
        for rows in [self._own_rows] * self._has_own + [every] * self._has_shared:
            for at in np.flatnonzero(self._misses(at_each_row(problem.constraints.body, points))[:, rows].any(axis=1)):
                # If the other variables were not found, some may still exist. So only the inputs' own rows draw it in.
                x = points[at]
                found = self._drawn_in(centre, x) if rows is self._own_rows else self._nearest(x, rows)
                if found is not None:
                    points[at, problem.inputs] = found[problem.inputs]
        return points

    def roughly(self, centre: Floats, points: Floats) -> Floats:
        """For thousands of candidates: each is drawn toward the centre until the inputs' own inequalities hold."""
        constraints = self._problem.constraints
        if not (rows := self._own_rows & ~constraints.linear & (constraints.lower < constraints.upper)).any():
            return points
        inner, outer, shares = np.zeros(len(points)), np.ones(len(points)), np.ones(len(points))
        for _ in range(HALVINGS + 2):
            values = at_each_row(constraints.body, centre + shares[:, None] * (points - centre))
            holds = np.all(self._misses(values)[:, rows] == 0, axis=1)
            inner, outer = np.where(holds, shares, inner), np.where(holds, outer, shares)
            shares = (inner + outer) / 2
        return np.where(inner[:, None] == 1, points, centre + inner[:, None] * (points - centre))

    def normals(self, x: Floats) -> Floats:
        """Of the inputs' own nonlinear equalities, as rows over the inputs."""
        constraints = self._problem.constraints
        rows = np.flatnonzero(self._own_rows & ~constraints.linear & (constraints.lower == constraints.upper))
        return np.nan_to_num(constraints.jacobian(x)[rows][:, self._problem.inputs].toarray())

    def _misses(self, values: Floats) -> Floats:
        """By how much each row is too high, in its own size. NaN where it is undefined."""
        constraints = self._problem.constraints
        with np.errstate(invalid="ignore"):
            misses = (values - np.clip(values, constraints.lower, constraints.upper)) / self._sizes
        return np.where(np.abs(misses) <= FEASIBLE, 0, misses)

    def _drawn_in(self, centre: Floats, point: Floats) -> Floats:
        """Integers take no Newton steps, and those from far off may fail. So it tries ever nearer to the centre."""
        for share in [1, *(0.75 * 0.6 ** np.arange(HALVINGS))]:
            x = centre + share * (point - centre)
            if (found := self._nearest(np.where(self._problem.integer, np.round(x), x), self._own_rows)) is not None:
                return found
        return centre

    def _nearest(self, x: Floats, rows: Mask) -> Floats | None:
        """A row that has been broken is kept at its limit, and a variable that has reached a bound stays there."""
        problem, units, is_active = self._problem, self._units.copy(), np.zeros(rows.size, bool)
        limits = np.zeros(rows.size)
        for _ in range(NEWTON_STEPS):
            misses = np.where(rows, self._misses(values := problem.constraints.values(x)), 0)
            if not misses.any():
                return x
            if not np.isfinite(misses).all():
                return None
            limits, is_active = np.where(misses != 0, values / self._sizes - misses, limits), is_active | (misses != 0)
            slopes = self._slopes(x).reshape(self._rows.size, -1)[is_active[self._rows]]
            slopes = slopes * units / self._sizes[is_active, None]
            if not (np.isfinite(slopes).all() and slopes.any()):
                return None
            moved = x.copy()
            moved[self._free] -= units * np.linalg.lstsq(slopes, (values / self._sizes - limits)[is_active], None)[0]
            x = np.clip(moved, problem.lower, problem.upper)
            units[(x != moved)[self._free]] = 0
        return None

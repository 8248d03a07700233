"""Ridge analysis within bounds and constraints: the trust-region step's CasADi model, solved from many starts."""

import math
from functools import cached_property

import casadi as ca
import numpy as np

from pyrsm.arrays import Floats
from pyrsm.problem.constraints import Constraints
from pyrsm.problem.problem import Problem
from pyrsm.problem.symbolic import at_each_row
from pyrsm.subproblems.ball import minimize_on_ball, minimize_on_sphere
from pyrsm.subproblems.feasibility import ScaledConstraints
from pyrsm.subproblems.nonlinear import PENALTY_WEIGHT
from pyrsm.subproblems.nonlinear_step import NonlinearStep
from pyrsm.subproblems.penalty import Penalty
from pyrsm.surfaces.regression import Surface

TRIALS = 2000  # points among which the starts are chosen
WORTH = 0.01  # of the surface's change over the ball. At 1, Ipopt's barrier would draw all starts to the middle.
BEND = 20  # in such changes: enough to drive a minimum out to the sphere
SLACK = 1e-7

Row = tuple[str, float, ca.SX, float]


class Ridge:
    """Minimizes a quadratic m(z) over `|z| <= r`, or `|z| = r`, `lower <= z <= upper` and the rows (Hoerl, 1959).

    The solve starts from the eigenvalue solution, so its minimum is global where nothing but the ball binds. It is
    global too for a convex m and linear rows in the ball. Otherwise it is the best of several local minima.
    """

    def __init__(self, z: ca.SX, lower: Floats, upper: Floats, rows: list[Row], basis: Floats) -> None:
        """The rows are expressions in z. They keep z in the span of `basis`, whose columns are orthonormal."""
        mean, size = ca.SX.sym("mean"), lower.size
        self._basis, self._centre = basis, np.where(lower == upper, lower, 0)
        self._problem = Problem(
            names=tuple(f"z[{at}]" for at in range(size)),
            start=np.clip(0, lower, upper),
            lower=lower,
            upper=upper,
            integer=np.zeros(size, bool),
            objective=ca.Function("objective", [z, mean], [mean]),
            sign=1.0,
            constraints=Constraints.from_rows(z, rows),
            reads=np.ones((1, size), bool),
            known_magnitude=np.ones(size),
        )
        self._constraints = ScaledConstraints(self._problem)

    def lowest(self, surface: Surface, radius: float, on_sphere: bool = False) -> Floats | None:
        """None if no point there satisfies the bounds and the rows."""
        problem, model = self._problem, surface.composed(self._basis).scaled(radius)
        hessian = np.zeros(2 * model.gradient.shape) if model.hessian is None else model.hessian
        guess = radius * self._basis @ (minimize_on_sphere if on_sphere else minimize_on_ball)(model.gradient, hessian)
        is_inside, free = self._constraints.hold(guess, 1e-12), problem.inputs
        found = [guess if is_inside else problem.start]
        if free.size and np.linalg.norm(problem.start) < radius:
            reach = math.sqrt(radius**2 - self._centre @ self._centre)
            own = surface.moved(self._centre).composed(np.eye(guess.size)[:, free]).scaled(reach)
            own = Surface(0.0, own.gradient, np.zeros((free.size,) * 2) if own.hessian is None else own.hessian)
            change = float(np.linalg.norm(model.gradient) + np.linalg.norm(hessian, 2)) or 1.0
            is_convex = not on_sphere and np.linalg.eigvalsh(hessian)[0] >= 0 and problem.constraints.linear.all()
            unit = np.where(problem.is_input, reach, 0.0)
            is_simple = bool(is_inside or is_convex)
            settings = WORTH * change, -BEND * change * on_sphere, PENALTY_WEIGHT, is_simple
            for first in [guess, *([] if is_simple else self._starts(surface, radius, on_sphere))]:
                found.append(self._step.solve(self._centre, [own], unit, first, *settings).x)
        least = (1 - 1e-5) * radius * on_sphere
        found = [z for z in found if least <= np.linalg.norm(z) <= (1 + SLACK) * radius]
        return min((z for z in found if self._constraints.hold(z, SLACK)), key=surface, default=None)

    @cached_property
    def _step(self) -> NonlinearStep:
        return NonlinearStep(self._constraints, Penalty(self._problem))

    def _starts(self, surface: Surface, radius: float, on_sphere: bool) -> list[Floats]:
        """The lowest of many trial points that are well apart, with the nearly feasible ones first."""
        problem, rows, size = self._problem, self._problem.constraints, self._problem.start.size
        rng = np.random.default_rng(0)
        points = radius * rng.normal(size=(TRIALS, size)) * rng.uniform(0.1, 2, (TRIALS, 1))
        for _ in range(10):
            points = np.clip(points @ self._basis @ self._basis.T, problem.lower, problem.upper)
            lengths = np.linalg.norm(points, axis=1, keepdims=True)
            points *= radius / np.maximum(lengths, 1e-9 if on_sphere else radius)
        values = at_each_row(rows.body, points)
        with np.errstate(invalid="ignore"):
            excess = np.maximum(rows.lower - values, values - rows.upper) / self._constraints.size
        misses = np.hstack([np.nan_to_num(excess, nan=np.inf), problem.lower - points, points - problem.upper])
        points = points[np.lexsort([surface.at(points), np.maximum(misses.max(axis=1), 0.03 * radius)])]
        starts: list[Floats] = []
        while len(points) and len(starts) < 4 + 2 * size:
            starts.append(points[0])
            points = points[np.linalg.norm(points - points[0], axis=1) > 0.4 * radius]
        return starts

"""The subproblem against its optimality conditions."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import bowl_model, never
from numpy.testing import assert_allclose
from scipy.optimize import minimize, nnls

import pyrsm
from pyrsm.modeling.from_pyomo import compile_model
from pyrsm.solvers.ipopt import Ipopt
from pyrsm.solvers.sqp import Polytope
from pyrsm.subproblems.ball import minimize_on_ball
from pyrsm.subproblems.damping import Damping
from pyrsm.subproblems.nonlinear import NonlinearModel
from pyrsm.subproblems.region import Region
from pyrsm.subproblems.trust_region import TrustRegion
from pyrsm.surfaces.regression import Surface

KINDS = ["convex", "indefinite", "singular", "hard", "nearly hard", "saddle", "linear"]


def quadratic(kind, size, rng):
    vectors = np.linalg.qr(rng.normal(size=(size, size)))[0]
    values, slopes = np.sort(rng.normal(size=size)), rng.normal(size=size)
    if kind in ("convex", "singular"):
        values = 3 * (values - values[0]) + (kind == "convex")
    elif kind == "linear":
        values[:] = 0
    else:
        values[0] = min(values[0], 0) - 1
        slopes *= {"indefinite": 1, "saddle": 0}.get(kind, 0.1)
        slopes[0] *= {"hard": 0, "nearly hard": 1e-11}.get(kind, 1)
    return vectors @ slopes, vectors * values @ vectors.T


def assert_global_minimum(z, gradient, hessian, radius=1.0, tolerance=1e-7):
    """The conditions of Moré and Sorensen, which are necessary and sufficient."""
    multiplier = -z @ (gradient + hessian @ z) / (z @ z)
    assert np.linalg.norm(z) <= radius * (1 + tolerance)
    assert multiplier > -tolerance
    assert abs(multiplier * (radius - np.linalg.norm(z))) < tolerance
    assert_allclose(gradient + hessian @ z + multiplier * z, 0, atol=tolerance)
    assert np.linalg.eigvalsh(hessian)[0] + multiplier > -tolerance


def subproblem(m):
    problem = compile_model(m).problem
    return TrustRegion(Region(problem, np.ones(problem.inputs.size))), problem.start


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_eigenvalue_solution(kind, unit):
    rng = np.random.default_rng(1)
    for size in [1, 2, 3, 5, 20] * 5:
        gradient, hessian = quadratic(kind, size, rng)
        assert_global_minimum(minimize_on_ball(unit * gradient, unit * hessian), gradient, hessian)


@pytest.mark.parametrize("kind", KINDS)
def test_the_casadi_model_reaches_the_global_minimum_and_is_built_once(kind, monkeypatch):
    m = bowl_model(never, start=[1.0] * 4, bounds=(None, None))
    m.spare = pyo.Var(initialize=0)  # an algebraic variable, so that every step goes through Ipopt
    m.cost.expr += (m.spare - 5) ** 2
    (region, centre), rng = subproblem(m), np.random.default_rng(2)
    for radius in (0.1, 1.0, 3.0):
        gradient, hessian = quadratic(kind, 4, rng)
        step = region.exact_step(centre, [Surface(9, gradient, hessian)], radius)
        z = (step.x - centre)[:4]
        assert_global_minimum(z, gradient, hessian, radius, tolerance=1e-5)
        assert step.x[4] == pytest.approx(5)
        assert step.reduction == pytest.approx(25 - gradient @ z - z @ hessian @ z / 2)
        monkeypatch.setattr("casadi.nlpsol", None)


@pytest.mark.parametrize("kind", KINDS)
def test_kkt_conditions_with_bounds_algebra_and_constraints(kind):
    m = bowl_model(never, start=[0.5, 0.3, 0.2], bounds=(0, 0.8))
    a, b, c = m.x.values()
    m.cost.expr += pyo.exp(a) / 3
    m.whole = pyo.Constraint(expr=a + b + c == 1)
    m.curve = pyo.Constraint(expr=a * a + b * b <= 0.4)
    (region, centre), rng = subproblem(m), np.random.default_rng(3)
    for radius in [0.05, 0.3, 2.0] * 4:
        gradient, hessian = quadratic(kind, 3, rng)
        step = region.exact_step(centre, [Surface(0, gradient, hessian)], radius)
        x, z = step.x, step.x - centre
        limits = [(z @ z / radius**2 - 1, 2 * z), (x[:2] @ x[:2] - 0.4, 2 * x * [1, 1, 0])]
        limits += [(sign * (x.sum() - 1), sign * np.ones(3)) for sign in (1, -1)]
        limits += [*zip(-x, -np.eye(3), strict=True), *zip(x - 0.8, np.eye(3), strict=True)]
        assert max(value for value, _ in limits) < 1e-8
        active = np.array([normal for value, normal in limits if value > -1e-5])
        assert nnls(active.T, -(gradient + hessian @ z + [np.exp(x[0]) / 3, 0, 0]))[1] < 1e-5
        assert step.reduction > 0


@pytest.mark.parametrize("kind", ["convex", "indefinite", "linear"])
@pytest.mark.parametrize("radius", [0.1, 5.0])
def test_the_cauchy_point(kind, radius):
    region, centre = subproblem(bowl_model(never, start=[1.0] * 3, bounds=(None, None)))
    gradient, hessian = quadratic(kind, 3, np.random.default_rng(4))
    curvature, length = gradient @ hessian @ gradient, radius / np.linalg.norm(gradient)
    if curvature > 0:
        length = min(length, gradient @ gradient / curvature)
    assert_allclose(region.cauchy_step(centre, [Surface(0, gradient, hessian)], radius).x, centre - length * gradient)


def test_each_surface_is_in_its_own_inputs():
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = (pyo.Var(initialize=1) for _ in range(3))
    m.first = pyrsm.Simulation(lambda a, b: 0, inputs=[m.a, m.b])
    m.second = pyrsm.Simulation(never, inputs=[2 * m.c])
    m.cost = pyo.Objective(expr=m.first.mean + m.second.mean)
    region = Region(compile_model(m).problem, np.ones(3))
    assert region.coordinates_of(0).tolist() == [[1, 0, 0], [0, 1, 0]]
    assert region.coordinates_of(1).tolist() == [[0, 0, 1]]


@pytest.mark.parametrize(
    ("link", "own", "needed"),
    [
        (lambda x, y: (y - x) ** 2, 0, 3),  # y follows x, so this curvature does not last
        (lambda x, y: (y - x) ** 2, 1, 1),
        (lambda x, y: (y - x) ** 2, 2, 0),
        (lambda x, y: (y - x) ** 2 + y**2, 0, 2),  # x**2 / 2 is left
        (lambda x, y: x * y, 2, 3),
        (lambda x, y: y, 1, 1),
    ],
)
def test_damping_makes_up_the_curvature_that_is_lacking_once_the_algebra_follows(link, own, needed):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-9, 9), initialize=1), pyo.Var(bounds=(-9, 9), initialize=1)
    m.sim = pyrsm.Simulation(lambda x, rng: -1.5 * x**2, inputs=[m.x])
    m.cost = pyo.Objective(expr=m.sim.mean + own * m.x**2 + link(m.x, m.y))
    problem, simulated = compile_model(m).problem, np.array([[-3.0]])
    whole = simulated + 2 * own + link(1, 0) + link(-1, 0) - 2 * link(0, 0)
    found = Damping(problem).needed(problem.start, np.zeros(1), np.eye(1), whole, simulated)
    assert found == pytest.approx(needed, abs=1e-6)


def test_a_slack_limit_is_not_priced_by_the_curvature_at_a_pole():
    """No step can gain more than the 100 that 1 / x is, though its expansion changes by 2e8 over this ball."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0.01, 100), initialize=0.01)
    m.use = pyrsm.Simulation(never, inputs=[m.x])
    m.limit, m.cost = pyo.Constraint(expr=m.use.mean <= 50), pyo.Objective(expr=1 / m.x)
    problem = compile_model(m).problem
    subproblem = TrustRegion(Region(problem, np.array([10.0])))
    subproblem.exact_step(problem.start, [Surface(0.01, np.array([10.0]))], 1, update=True)
    assert 0 < subproblem.penalty.multipliers[0] < 100 / 10


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_without_constraints_is_the_casadi_models_global_minimum(kind, monkeypatch):
    monkeypatch.setattr("pyrsm.solvers.ipopt.Ipopt.solve", never if kind in ("convex", "linear") else Ipopt.solve)
    region, centre = subproblem(bowl_model(never, start=[1.0] * 4, bounds=(None, None)))
    answers, solve, rng = [], NonlinearModel.solve, np.random.default_rng(5)
    monkeypatch.setattr(NonlinearModel, "solve", lambda *given: answers.append(solve(*given)) or answers[-1])
    for radius in (0.1, 1.0, 3.0):
        gradient, hessian = quadratic(kind, 4, rng)
        region.exact_step(centre, [Surface(9, gradient, hessian)], radius)
        assert_global_minimum(answers.pop().x - centre, gradient, hessian, radius, tolerance=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_step_and_the_nearest_point_in_a_polytope_are_slsqps(seed):
    rng = np.random.default_rng(seed)
    gradient, root, rows, room = rng.normal(size=4), rng.normal(size=(4, 4)), rng.normal(size=(5, 4)), rng.random(5) / 3
    m = bowl_model(never, start=[0.0] * 4, bounds=(None, None))
    m.walls = pyo.Constraint(range(5), rule=lambda m, at: rows[at] @ list(m.x.values()) <= room[at])
    (region, centre), surface = subproblem(m), Surface(0, gradient, root.T @ root)
    walls, ball = ({"type": "ineq", "fun": own} for own in (lambda z: room - rows @ z, lambda z: 1 - z @ z))
    best = minimize(surface, centre, constraints=[walls, ball], tol=1e-12)
    assert region.exact_step(centre, [surface], 1).reduction == pytest.approx(-best.fun, abs=1e-7)
    nearest = minimize(lambda z: np.sum((z - gradient) ** 2), centre, constraints=walls, tol=1e-12)
    assert_allclose(Polytope(rows, room).nearest(gradient), nearest.x, atol=1e-5)

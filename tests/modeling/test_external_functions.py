"""Models with a Python ExternalFunction, against known optima."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import rosen, rosen_der

import pyrsm


def model(box, start, bounds=(None, None), **callbacks):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)), initialize=start, bounds=bounds)
    m.box = pyo.ExternalFunction(**callbacks or {"function": lambda *x: float(box(np.array(x)))})
    m.cost = pyo.Objective(expr=m.box(*m.x.values()))
    return m


def bowl(x):
    return np.cosh(x - 1).sum()


@pytest.mark.parametrize(
    ("callbacks", "most"),
    [
        ({}, 250),
        ({"function": lambda *x: rosen(x), "gradient": lambda x, fixed: list(rosen_der(np.array(x)))}, 120),
        ({"fgh": lambda x, order, fixed: (rosen(x), list(rosen_der(np.array(x))), None)}, 120),
    ],
)
def test_it_converges_as_a_local_solver_does(callbacks, most):
    result = pyrsm.solve(model(rosen, [-1.2, 1], **callbacks), seed=1)
    assert (result.status, result.gap, result.warnings) == ("converged", None, ())
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert result.nfev < most


def test_hock_and_schittkowskis_problem_71():
    m = model(np.prod, [1, 5, 5, 1], bounds=(1, 5))
    a, b, c, d = m.x.values()
    m.least = pyo.Constraint(expr=m.box(a, b, c, d) >= 25)
    m.sphere = pyo.Constraint(expr=a**2 + b**2 + c**2 + d**2 == 40)
    m.cost.expr = a * d * (a + b + c) + c
    result = pyrsm.solve(m, seed=1)
    assert result.fun == pytest.approx(17.0140173, abs=1e-6)
    assert result.success
    assert result.nfev < 60
    assert m.least.slack() >= 0


def test_a_target_is_met_to_rounding():
    m = model(np.prod, [3, 3], bounds=(0.1, 5))
    m.target, m.cost.expr = pyo.Constraint(expr=m.box(*m.x.values()) == 4), m.x[0] + 4 * m.x[1]
    assert pyrsm.solve(m, seed=1).x == pytest.approx([4, 1], abs=1e-4)
    assert m.target.slack() == pytest.approx(0, abs=1e-9)


def test_the_differences_keep_to_the_bounds_and_the_equalities():
    def blend(x):
        assert x.min() >= 0
        assert x.sum() == pytest.approx(1, abs=1e-9)
        return np.exp(x * [1, 2, 9]).sum()

    m = model(blend, [1, 0, 0], bounds=(0, 1))
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
    second = (1 - np.log(2)) / 3
    assert pyrsm.solve(m, seed=1).x == pytest.approx([1 - second, second, 0], abs=1e-4)


def test_calls_may_repeat_nest_and_take_text():
    m = model(lambda x: x @ x, [1, 1])
    m.miss = pyo.ExternalFunction(lambda kind, a: (a - 5) ** 2 if kind == "square" else 0)
    m.cost.expr += m.miss("square", 2 * m.x[0]) + m.miss("square", m.x[1] + 1) + m.box(*m.x.values())
    result = pyrsm.solve(m, seed=1)
    assert result.x == pytest.approx([5 / 3, 4 / 3], abs=1e-4)
    assert len(result.outputs) == 3
    m.cost.expr = m.miss("square", m.box(*m.x.values())) + (m.x[0] - 1) ** 2
    assert pyrsm.solve(m, seed=1).x == pytest.approx([1, 2], abs=1e-4)


@pytest.mark.parametrize("flaw", ["noise", "kink", "staircase"])
def test_a_box_that_is_not_smooth_gets_the_usual_search(flaw):
    rng = np.random.default_rng(0)
    function = {
        "noise": lambda x: bowl(x) + rng.normal(0, 0.02),
        "kink": lambda x: 5 * abs(x[0] - x[1]) + (x.sum() - 2) ** 2,
        "staircase": lambda x: round(bowl(x), 3),
    }[flaw]
    result = pyrsm.solve(model(function, [3, -2]), budget=250, seed=1)
    assert "local optimum" not in result.message
    assert result.x == pytest.approx([1, 1], abs=0.15)


def test_it_may_stand_beside_a_simulation():
    m = model(bowl, [3])
    m.sim = pyrsm.Simulation(lambda x, rng: rng.normal(-np.sinh(1) * x, 0.1), inputs=[m.x[0]])
    m.cost.expr += m.sim.mean
    assert pyrsm.solve(m, budget=100, seed=1).x == pytest.approx([2], abs=0.1)


def test_a_larger_budget_goes_on_from_the_journal(tmp_path):
    calls, call = [], {"seed": 1, "journal": tmp_path / "runs.jsonl"}
    budgets = [30, 400, 400]
    found = [
        pyrsm.solve(model(lambda x: calls.append(x) or rosen(x), [-1.2, 1]), budget=own, **call) for own in budgets
    ]
    assert [own.status for own in found] == ["budget", "converged", "converged"]
    assert found[1].fun < 1e-7
    assert len(calls) == found[1].nfev

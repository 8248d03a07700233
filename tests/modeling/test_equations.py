"""A mean anywhere in a system of equations, against optima that are worked out without simulation."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import load, never
from scipy import optimize

import pyrsm
from pyrsm.modeling.from_pyomo import compile_model


def made(feed, rng):
    return np.sqrt(feed) * (1 + 0.05 * rng.normal())


def residual(m):
    return max(abs(row.slack()) for row in m.component_data_objects(pyo.Constraint, active=True) if row.equality)


def separator(most=None):
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(bounds=(0.1, 10), initialize=1)
    m.top, m.bottom = pyo.Var(bounds=(0, None), initialize=0.3), pyo.Var(bounds=(0, most), initialize=0.3)
    m.reactor = pyrsm.Simulation(made, inputs=[m.feed])
    m.balance = pyo.Constraint(expr=m.top + m.bottom == m.reactor.mean)
    m.equilibrium = pyo.Constraint(expr=m.top == 4 * m.bottom**2)
    m.profit = pyo.Objective(expr=5 * m.top - m.feed, sense=pyo.maximize)
    return m


def bottom(feed):
    return (np.sqrt(1 + 16 * np.sqrt(feed)) - 1) / 8


def separators_profit(feed):
    return 20 * bottom(feed) ** 2 - feed


def series(least=None):
    """The second unit is exact, so that all the error comes through the equation."""
    m = pyo.ConcreteModel()
    m.feed, m.between = pyo.Var(bounds=(0.1, 10), initialize=1), pyo.Var(bounds=(0.1, 5), initialize=3)
    m.first = pyrsm.Simulation(made, inputs=[m.feed])
    m.second = pyrsm.Simulation(lambda flow: 3 * np.log1p(flow), inputs=[m.between])
    m.link = pyo.Constraint(expr=m.between == m.first.mean)
    m.order = pyo.Constraint(expr=(least, m.second.mean, 100))
    m.profit = pyo.Objective(expr=2 * m.second.mean - m.feed, sense=pyo.maximize)
    return m


def target(level=4):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0.1, 5), initialize=3)
    m.sim = pyrsm.Simulation(lambda x, rng: x.prod() * rng.normal(1, 0.05), inputs=[m.x])
    m.target, m.cost = pyo.Constraint(expr=m.sim.mean == level), pyo.Objective(expr=m.x[0] + 4 * m.x[1])
    return m


def test_an_error_in_the_mean_is_carried_through_nonlinear_equations():
    found = pyrsm.evaluate(separator(), {"feed": 4, "top": 0, "bottom": 0}, replications=400, seed=1)
    slope = 40 * bottom(4) / (1 + 8 * bottom(4))  # of the profit in the mean
    assert found.stderr == pytest.approx(slope * 0.1 / 20, rel=0.15)
    assert abs(found.mean - separators_profit(4)) < 4 * found.stderr


def test_a_bound_downstream_keeps_a_margin_and_has_its_dual():
    m = separator(most=0.52)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result = pyrsm.solve(m, budget=200, seed=1)
    assert result.success
    assert residual(m) < 1e-9
    assert 0.51 < bottom(m.feed.value) <= 0.521
    assert "bounds of top" not in result.constraints
    assert abs(m.dual[m.balance]) == pytest.approx(2 * m.feed.value**0.5, rel=0.1)  # the feed that a unit would take
    assert pickle.loads(pickle.dumps(result)).constraints == result.constraints


def test_units_in_series_hold_with_the_final_estimates_and_carry_their_error():
    result = pyrsm.solve(m := series(), budget=200, seed=1)
    best = optimize.minimize_scalar(lambda feed: feed - 6 * np.log1p(feed**0.5), bounds=(0.1, 10))
    truth, flow = 6 * np.log1p(m.feed.value**0.5) - m.feed.value, m.between.value
    assert result.success
    assert residual(m) < 1e-9
    assert truth > -best.fun - 0.03
    assert result.stderr == pytest.approx(6 / (1 + flow) * result.constraints["link"].stderr, rel=0.05)
    assert abs(result.fun - truth) < 4 * result.stderr
    assert pyo.value(m.profit) == pytest.approx(result.fun)


@pytest.mark.slow
def test_a_constraint_on_the_second_unit_allows_for_the_firsts_error():
    holds = []
    for seed in range(6):
        m = series(least=3)
        assert pyrsm.solve(m, budget=150, seed=seed, confidence=0.99).success
        holds.append(3 <= 3 * np.log1p(m.feed.value**0.5) < 3.15)
    assert sum(holds) >= 5


def test_a_mean_is_held_at_a_target():
    result = pyrsm.solve(m := target(), budget=300, seed=1)
    (low, high), is_met = result.constraints["target"].interval, result.constraints["target"].is_met
    assert result.x == pytest.approx([4, 1], rel=0.1)
    assert result.x.prod() == pytest.approx(4, abs=0.1)
    assert is_met == (low <= 4 <= high)
    assert "for a target of 4" in str(result)
    assert pyrsm.evaluate(m, [3, 1], replications=20, seed=1).constraints["target"].is_broken


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: target(40), "No decision was found that meets 'target'"),
        (lambda: separator(most=0.05), "has no solution within the bounds of bottom"),
    ],
)
def test_an_equation_that_no_decision_meets_is_named(model, words):
    result = pyrsm.solve(model(), budget=60, seed=1)
    assert result.status == "infeasible"
    assert words in result.message


def one_equation(function, bounds, start, simulator=never):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=bounds, initialize=start)
    m.sim = pyrsm.Simulation(simulator, inputs=[m.x])
    m.law, m.cost = pyo.Constraint(expr=function(m.y) == m.sim.mean), pyo.Objective(expr=m.y)
    return m


def test_an_equation_without_a_root_is_named():
    with pytest.raises(ValueError, match="The equation 'law' had no solution"):
        pyrsm.solve(one_equation(pyo.exp, (None, None), 0, lambda x: -1 - x), budget=50)


@pytest.mark.parametrize(
    ("function", "bounds", "start", "roots"),
    [
        (pyo.exp, (None, None), 0, [-11, 9]),
        (pyo.log, (1e-9, None), 1, [1e-4, 1e5]),
        (pyo.sqrt, (0, None), 1, [1e-4, 1e5]),
        (lambda y: y**2, (None, None), None, [0.01, 1000]),
        (lambda y: y**2, (None, 0), None, [-3]),
        (lambda y: 1 / y, (0, None), 1, [0.01, 1000]),
        (lambda y: y**3 - 3 * y, (None, None), 2, [3**0.5]),  # and not one of the two other roots
    ],
)
def test_the_root_that_the_initial_values_mean_is_found_far_from_them(function, bounds, start, roots):
    problem = compile_model(one_equation(function, bounds, start)).problem
    assert [problem.value(problem.start, np.array([function(own)])) for own in roots] == pytest.approx(roots, rel=1e-6)


def test_scaling_factors_give_sizes_that_the_initial_values_do_not():
    m = separator()
    m.duty, m.scaling_factor = pyo.Var(initialize=0), pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.profit.expr -= (m.duty / 1e6 - 2) ** 2
    m.scaling_factor[m.duty] = 1e-6
    problem = compile_model(m).problem
    assert problem.magnitude[problem.names.index("duty")] == pytest.approx(1e6)


def test_a_concave_cost_at_the_end_of_many_equations_takes_full_steps():
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(70), bounds=(0.1, 10), initialize=1)
    m.stage = pyo.Constraint(range(69), rule=lambda m, at: m.y[at + 1] ** 2 == m.y[at] ** 2)
    m.sim = pyrsm.Simulation(lambda a, b, rng: rng.normal(a**2 - 1.2 * a * b, 0.01), inputs=[m.y[68], m.y[69]])
    m.cost = pyo.Objective(expr=m.sim.mean)
    assert not pyrsm.solve(m, budget=100, seed=1).warnings
    assert m.y[0].value == pytest.approx(10)


@pytest.mark.slow
def test_the_flowsheet_with_a_recycle():
    script = load("flowsheet")

    def profit(temperature, steam):
        def imbalance(inlet):
            unreacted = script["expected_outlet"](temperature, inlet)[0]
            return 10 + unreacted * 40 * steam / (unreacted + 40 * steam) - inlet

        inlet = optimize.brentq(imbalance, 10, 1e4)
        return 10 * script["expected_outlet"](temperature, inlet)[1] - 0.8 * steam - 0.01 * inlet * (temperature - 300)

    best = optimize.minimize(lambda x: -profit(*x), [415, 3], method="Nelder-Mead")
    result = pyrsm.solve(m := script["model"], budget=400, seed=1)
    truth = profit(m.temperature.value, m.steam.value)
    assert not result.warnings
    assert residual(m) < 1e-7
    assert truth > -0.99 * best.fun
    assert abs(result.fun - truth) < 4 * result.stderr


def test_what_cannot_take_the_equations_refuses_them_before_the_first_run():
    m = series()
    m.use = pyo.Objective(expr=m.feed)
    with pytest.raises(ValueError, match="'link' is an equality on a mean that defines no variable, which pareto"):
        pyrsm.pareto(m, [m.profit, m.use])
    m.use.deactivate()
    m.third = pyrsm.Simulation(never, inputs=[m.second.mean])
    with pytest.raises(ValueError, match="Pass a Var with bounds in its place"):
        pyrsm.solve(m)


def test_a_solve_that_is_stopped_still_closes_its_tear():
    def stop(iteration):
        if iteration.nfev > 30:
            raise StopIteration

    m = series()
    assert pyrsm.solve(m, budget=200, seed=1, callback=stop).status == "interrupted"
    assert residual(m) < 1e-9

"""A second stage's cvar, against a newsvendor whose risk is worked out directly."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from programs import Plan
from scipy import optimize, stats

import pyrsm
from pyrsm.run.settings import Settings
from pyrsm.solvers.programs import Deadline

DEMANDS = 1000 * np.arange(1.0, 41)


def newsvendor(sense, mean_weight, **data):
    m, sign = pyo.ConcreteModel(), sense
    m.order = pyo.Var(bounds=(0, None))
    m.later = pyrsm.Recourse()
    m.later.demand = pyrsm.RandomParam(**(data or {"data": DEMANDS}))
    m.later.sold = pyo.Var(bounds=(0, m.later.demand))
    m.later.stock = pyo.Constraint(expr=m.later.sold <= m.order)
    m.later.goal = pyo.Objective(expr=-sign * 3 * m.later.sold, sense=sense)
    m.risk = pyo.Expression(expr=m.later.cvar(0.75, tail="upper" if sign > 0 else "lower"))
    m.goal = pyo.Objective(expr=sign * m.order + mean_weight * m.later.mean + (1 - mean_weight) * m.risk, sense=sense)
    return m


def cost(order, mean_weight, demands=DEMANDS):
    revenues = 3 * np.minimum(order, demands)
    return order - mean_weight * revenues.mean() - (1 - mean_weight) * revenues[: demands.size // 4].mean()


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("mean_weight", [0, 0.6, 1])
def test_l_shaped_finds_the_exact_optimum(sense, mean_weight):
    m, best = newsvendor(sense, mean_weight), min(cost(order, mean_weight) for order in DEMANDS)
    result = pyrsm.solve(m)
    assert "L-shaped" in result.message
    assert list(result.values) == ["order"]
    assert sense * result.fun == pytest.approx(best, rel=1e-6)
    assert pyo.value(m.goal) == pytest.approx(result.fun) == pyrsm.evaluate(m).mean
    assert -sense * pyo.value(m.later.mean) == pytest.approx(3 * np.minimum(result.x, DEMANDS).mean(), rel=1e-5)
    whole = pyrsm.extensive_form(m)
    pyo.SolverFactory("highs").solve(whole)
    assert pyo.value(whole.objective) == pytest.approx(result.fun, rel=1e-6)


def test_sampled_data_gets_a_gap_and_keeps_the_budget():
    result = pyrsm.solve(newsvendor(1, 0.5, distribution=stats.uniform(0, 100)), budget=20_000, seed=1)
    fine = np.linspace(0, 100, 40_000)
    best = optimize.minimize_scalar(cost, args=(0.5, fine), bounds=(0, 100)).fun
    assert result.nfev <= 20_000
    assert cost(result.x[0], 0.5, fine) - best < min(2 * result.gap + 1e-3, 0.1)
    assert abs(result.fun - best) < 5 * result.stderr + 0.1


def test_the_favourable_tail_is_not_convex_and_is_refused():
    m = newsvendor(1, 0.5)
    m.goal.expr = m.order + m.later.cvar(0.9, tail="lower")
    with pytest.raises(ValueError, match="costly tail"):
        pyrsm.solve(m, method="l-shaped")


def limited(plan, level, limit):
    m = plan.model()
    m.risk = pyo.Constraint(expr=m.later.cvar(level) <= limit)
    return m


@pytest.mark.parametrize("seed", range(8))
def test_a_limit_on_a_cvar_gives_the_optimum_of_the_extensive_form(seed):
    plan = Plan.random(seed, penalty=7, scenarios=30, integer=(seed % 2 == 1, False))
    free, loose = (pyrsm.solve(limited(own, 0.8, 1e6)) for own in (plan, replace(plan, prices=plan.prices / 100)))
    limit = (free.constraints["risk"].mean + loose.constraints["risk"].mean) / 2
    result = pyrsm.solve(m := limited(plan, 0.8, limit))
    assert result.success
    assert result.fun == pytest.approx(plan.optimum(cvar=(0.8, limit)), rel=1e-5)
    assert result.gap <= 1e-5 * result.fun
    assert pyo.value(m.risk.body) == pytest.approx(result.constraints["risk"].mean)
    assert pyo.value(m.risk.body) <= limit * (1 + 1e-6)


def test_a_limit_that_no_decision_meets_is_named():
    with pytest.raises(pyrsm.InfeasibleError, match="'risk'"):
        pyrsm.solve(limited(Plan.random(1), 0.8, 0.1))


@pytest.mark.slow
def test_a_sampled_limit_is_kept_with_a_margin_and_the_gap_covers_that():
    # The worst quarter's mean profit is 3 (x - x^2 / 50) - x up to x = 25, and 37.5 - x beyond. So 0 allows 37.5.
    for seed in range(4):
        m = newsvendor(-1, 1, distribution=stats.uniform(0, 100))
        m.safe = pyo.Constraint(expr=m.risk - m.order >= 0)
        result = pyrsm.solve(m, seed=seed, budget=100_000)
        assert result.success
        assert 34 < result.x[0] <= 37.5
        assert 0 <= np.diff([2 * x - 3 * x**2 / 200 for x in (result.x[0], 37.5)])[0] <= result.gap + 0.05


def test_the_solves_that_tell_mean_from_cvar_keep_to_the_time_limit(monkeypatch):
    whole = pyrsm.solve(newsvendor(pyo.minimize, 0.5), seed=1, time_limit=1000)
    monkeypatch.setattr(Settings, "overtime", lambda self: Deadline(-1))
    late = pyrsm.solve(newsvendor(pyo.minimize, 0.5), seed=1, time_limit=1000)
    assert late.fun == pytest.approx(whole.fun)
    assert late.nfev == whole.nfev - DEMANDS.size


@pytest.mark.parametrize("size", [2, 3])
def test_a_cvar_beside_several_first_stage_variables(size):
    """Each unit of shortage costs 5. The cheapest capacity is bought first, up to 4 of each, to cover all demand."""
    m = pyo.ConcreteModel()
    m.x, m.later = pyo.Var(range(size), bounds=(0, 4), initialize={0: 1}), pyrsm.Recourse()
    m.later.demand, m.later.short = pyrsm.RandomParam(data=[2, 4, 6, 7]), pyo.Var(within=pyo.NonNegativeReals)
    m.later.serve = pyo.Constraint(expr=sum(m.x.values()) + m.later.short >= m.later.demand)
    m.later.cost = pyo.Objective(expr=5 * m.later.short)
    m.cost = pyo.Objective(expr=sum((at + 1) * m.x[at] for at in range(size)) + m.later.mean + m.later.cvar(0.75))
    assert pyrsm.solve(m, seed=1).fun == pytest.approx(4 + 2 * 3)

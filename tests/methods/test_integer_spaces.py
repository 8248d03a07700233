"""Integers over decades, small spaces without noise, and inputs that only some values are allowed for."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import Recorded, always, on_most_seeds, own_noise

import pyrsm


def grid(function, bounds, size=1, **keywords):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(size), within=pyo.Integers, bounds=bounds)
    m.sim = pyrsm.Simulation(function, inputs=[m.n], **{name: [m.n] for name in keywords})
    m.cost = pyo.Objective(expr=m.sim.mean)
    return m


@pytest.mark.slow
@pytest.mark.parametrize(("bounds", "best", "budget"), [((1, 10**6), 40, 80), ((0, 10**5), 900, 200)])
@on_most_seeds
def test_an_integer_that_spans_decades(bounds, best, budget, seed):
    m = grid(lambda n, rng: np.log10((n[0] + 1) / best) ** 2 + 0.03 * own_noise(1.0 * n, rng), bounds)
    assert best / 1.6 < pyrsm.solve(m, budget=budget, seed=seed).x[0] < best * 1.6


def test_a_log_scale_still_reaches_every_whole_number():
    m = grid(lambda n: np.log(n[0] / 1237) ** 2, (1, 10**5), log=True)
    assert pyrsm.solve(m, budget=400, seed=1).x.tolist() == [1237]


def test_a_small_space_without_noise_is_run_through_once():
    table = np.random.default_rng(0).random((7, 7))  # no surface could find its least
    m = grid(lambda n: table[tuple(n)], (0, 6), 2)
    m.row = pyo.Constraint(expr=m.n[0] * m.n[1] <= 12)
    allowed = [n for n in product(range(7), repeat=2) if n[0] * n[1] <= 12]
    result = pyrsm.solve(m, seed=1)
    assert result.fun == min(table[n] for n in allowed)
    assert result.status == "converged"
    assert set(map(tuple, result.runs().iloc[:, :2].to_numpy())) == set(allowed)
    assert result.nfev <= len(allowed) + 10


def test_a_simulated_constraint_in_such_a_space():
    m = grid(lambda n: 40 / (1 + n[0]) + 25 / (1 + n[1]), (0, 9), 2)
    m.wait = pyo.Constraint(expr=m.sim.mean <= 12)
    m.cost.expr = 3 * m.n[0] + 2 * m.n[1]
    best = min(3 * a + 2 * b for a, b in product(range(10), repeat=2) if 40 / (1 + a) + 25 / (1 + b) <= 12)
    result = pyrsm.solve(m, seed=1)
    assert (result.fun, result.status) == (best, "converged")


def test_a_point_with_an_undefined_output_is_not_called_the_optimum():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(within=pyo.Integers, bounds=(1, 12), initialize=12)
    m.sim = pyrsm.Simulation(lambda n: [n, 1 / n if n > 3 else np.nan], inputs=[m.n], outputs=["cost", "wait"])
    m.wait, m.cost = pyo.Constraint(expr=m.sim.mean["wait"] <= 2), pyo.Objective(expr=m.sim.mean["cost"])
    assert pyrsm.solve(m, budget=100, seed=1).x.tolist() == [4]


def test_noise_of_the_functions_own_is_not_taken_for_none():
    noise = np.random.default_rng(0)
    result = pyrsm.solve(grid(lambda n: (n[0] - 2) ** 2 + noise.normal(), (0, 5)), budget=200, seed=1)
    assert "showed noise" not in result.message
    assert result.x.tolist() == [2]


@pytest.mark.slow
@pytest.mark.parametrize("budget", [30, 60, 150])
def test_it_converges_only_after_the_neighbours_were_run(budget):
    for seed in range(3):
        m = grid(lambda n, rng: np.abs(n - [3, 17, 9]).sum() + 0.01 * rng.normal(), (0, 20), 3)
        result = pyrsm.solve(m, budget=budget, seed=seed)
        seen = set(map(tuple, result.runs().iloc[:, :3].to_numpy()))
        beside = {tuple(n) for n in result.x + np.vstack([np.eye(3), -np.eye(3)]) if 0 <= n.min() <= n.max() <= 20}
        assert result.status == "budget" or beside <= seen


@on_most_seeds
def test_a_sum_of_binaries_takes_only_the_values_that_they_can_give(seed):
    sizes, simulator = [1.5, 4, 7.5, 18], Recorded(lambda size, rng: (size - 9.3) ** 2 / 20 + 0.03 * rng.normal())
    m = pyo.ConcreteModel()
    m.on = pyo.Var(sizes, within=pyo.Binary)
    m.room = pyo.Constraint(expr=sum(m.on.values()) <= 2)
    m.sim = pyrsm.Simulation(simulator, inputs=[sum(size * m.on[size] for size in sizes)])
    m.cost = pyo.Objective(expr=m.sim.mean)
    result = pyrsm.solve(m, budget=80, seed=seed)
    always(set(np.round(simulator.points, 6)) <= {np.dot(on, sizes) for on in product((0, 1), repeat=4) if sum(on) < 3})
    assert result.x.tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize("kind", ["inequality", "equality", "through a variable"])
def test_no_run_breaks_a_nonlinear_constraint(general_method, kind):
    simulator = Recorded(lambda x, rng: np.sum((x - 3) ** 2) + 0.05 * own_noise(x, rng))
    m = pyo.ConcreteModel()
    m.x, m.area = pyo.Var(range(2), bounds=(0.2, 10), initialize={0: 1, 1: 4}), pyo.Var(bounds=(0, 4), initialize=4)
    m.sim = pyrsm.Simulation(simulator, inputs=[m.x])
    area = m.x[0] * m.x[1]
    m.row = pyo.Constraint(expr={"inequality": area <= 4, "equality": area == 4}.get(kind, area == m.area))
    m.cost = pyo.Objective(expr=m.sim.mean + 2 * (m.x[0] - m.x[1]) ** 2)
    result = pyrsm.solve(m, method=general_method, budget=1200 if general_method == "digarsm" else 300, seed=1)
    areas = np.prod(simulator.points, axis=1)
    assert areas.max() <= 4 + 1e-6
    assert kind != "equality" or areas.min() >= 4 - 1e-6
    assert result.x[:2] == pytest.approx([2, 2], abs=0.25)


def test_a_rare_event_of_the_functions_own_is_not_taken_for_no_noise():
    noise = np.random.default_rng(1)
    m = grid(lambda n: float(noise.random() < 0.12 / (1 + n[0])), (0, 4))
    m.risk = pyo.Constraint(expr=m.sim.mean <= 0.05)
    m.cost.expr = m.n[0]
    result = pyrsm.solve(m, budget=600, seed=1)
    assert "showed noise" not in result.message
    assert result.x[0] >= 2 or not result.success


@pytest.mark.slow
@on_most_seeds
def test_a_choice_of_projects_with_a_simulated_loss(seed):
    draws = np.random.default_rng(seed)
    costs, loads = draws.integers(10, 40, 12), draws.integers(1, 9, (2, 12))
    gains, funds = costs * draws.uniform(0.8, 1.6, 12), 0.55 * costs.sum()

    def loss(u, v):
        return 0.04 * u**2 + 0.03 * v**2 + 0.02 * u * v

    m = pyo.ConcreteModel()
    m.pick = pyo.Var(range(12), within=pyo.Binary)
    picks = np.array(list(m.pick.values()))
    m.funds = pyo.Constraint(expr=picks @ costs <= funds)
    m.sim = pyrsm.Simulation(lambda x, rng: loss(*x) + 8 * own_noise(x, rng), inputs=[list(loads @ picks)])
    m.profit = pyo.Objective(expr=picks @ gains - m.sim.mean, sense=pyo.maximize)
    every = np.array([own for own in product((0, 1), repeat=12) if own @ costs <= funds])
    x = pyrsm.solve(m, budget=300, seed=seed).x
    assert x @ gains - loss(*loads @ x) > 0.985 * np.max(every @ gains - loss(*loads @ every.T))

"""The scripts in models/, against optima worked out without simulation."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import load
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pyrsm


@pytest.mark.parametrize("seed", range(3))
def test_newsvendor(method, seed):
    demand = stats.lognorm(0.3, scale=100)

    def profit(order):
        return 6 * order - 9 * demand.expect(lambda d: order - d, ub=order)

    best = demand.ppf(6 / 9)
    result = pyrsm.solve(load("newsvendor")["model"], method=method, seed=seed)
    assert result.x == pytest.approx([best], rel=0.1)
    assert profit(best) - profit(result.x[0]) < result.stderr / 2
    assert abs(result.fun - profit(best)) < 4 * result.stderr


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_portfolio(method, seed):
    script = load("portfolio")

    def utility(weights):
        certain = script["MEAN_RETURN"] @ weights - 2 * weights @ script["COVARIANCE"] @ weights
        return (1 - np.exp(-4 * certain)) / 4

    whole = optimize.LinearConstraint(np.ones(5), 1, 1)
    best = optimize.minimize(lambda w: -utility(w), [0.2] * 5, bounds=[(0, 1)] * 5, constraints=whole, tol=1e-12).x
    result = pyrsm.solve(script["model"], method=method, seed=seed)
    assert result.x.sum() == pytest.approx(1, abs=1e-9)
    assert_allclose(result.x, best, atol=0.1)
    assert utility(best) - utility(result.x) < result.stderr < (utility(best) - utility(np.full(5, 0.2))) / 10


@pytest.mark.slow
def test_inventory_beats_a_grid_of_policies():
    model = load("inventory")["model"]
    result = pyrsm.solve(model, seed=1)
    grid = [(low, low + gap) for low in range(700, 1101, 100) for gap in range(400, 901, 250)]
    ours, *others = (pyrsm.evaluate(model, x, replications=100, seed=2).mean for x in [result.x, *grid])
    assert ours < 1.015 * min(others)


def test_the_queueing_network_nears_the_square_root_rule():
    loads = np.array([1, 1.25, 1.25])
    best = loads + (6.5 - loads.sum()) * np.sqrt(loads) / np.sqrt(loads).sum()
    assert_allclose(pyrsm.solve(load("queueing_network")["model"], seed=1, budget=400).x, best, atol=0.15)


def clinic_waits(script, days):
    """A function from the staff to each period's mean wait, by a recursion over the patients of many days at once."""
    rng, expected, minutes = np.random.default_rng(0), np.array(script["PATIENTS"]), script["MINUTES"]
    unit_rate = rng.exponential(size=(2 * expected.sum(), days)).cumsum(axis=0)
    arrivals = np.interp(unit_rate, np.r_[0, expected.cumsum()], minutes * np.arange(expected.size + 1))
    lengths = rng.gamma(2, script["MINUTES_PER_VISIT"] / 2, arrivals.shape)
    periods = (arrivals // minutes).astype(int)  # one past the last for those who come too late

    def waits(staff):
        shifts, every = np.repeat(np.arange(expected.size), staff), np.arange(days)
        ends = np.where(shifts == shifts[-1], np.inf, (shifts + 1) * minutes)
        free, total = np.tile(shifts * float(minutes), (days, 1)), np.zeros(expected.size + 1)
        for arrival, length, period in zip(arrivals, lengths, periods, strict=True):
            begins = np.maximum(free, arrival[:, None])
            nurse = np.where(begins < ends, begins, np.inf).argmin(axis=1)
            free[every, nurse] = begins[every, nurse] + length
            total += np.bincount(period, begins[every, nurse] - arrival, total.size)
        return total[:-1] / (days * expected)

    return waits


@pytest.mark.slow
def test_staffing_is_feasible_and_within_two_nurses_of_a_lean_roster():
    script = load("staffing")
    waits, limit, wage = clinic_waits(script, 1000), script["LONGEST_WAIT"], np.array(script["WAGE"])
    lean = np.full(wage.size, 6)
    for one in np.tile(np.eye(wage.size, dtype=int), (4, 1)):  # each period in turn gives up a nurse if it can
        if waits(lean - one).max() <= limit:
            lean -= one
    result = pyrsm.solve(script["model"], budget=800, seed=1)
    true = waits(result.x.astype(int))
    assert true.max() < 1.1 * limit  # the recursion has a sampling error too
    assert result.fun <= wage @ lean + 2 * wage.max()
    assert sum(own.mean for own in result.constraints.values()) == pytest.approx(true.sum(), rel=0.5)


def test_the_strong_x_scenarios():
    script = load("strong_x_functions")
    assert script["rosenbrock"](np.ones(15)) == script["beale"](np.array([3, 0.5] * 7 + [0])) == 0
    assert script["rosenbrock"](np.array([-1.2, 1])) == pytest.approx(24.2)
    assert script["beale"](np.ones(2)) == 14.203125
    flat, proportional = (pyrsm.evaluate(script["build"](number), seed=1) for number in (5, 12))
    for found, mean, width in ((flat, 5400, 100), (proportional, 13500, 1350)):
        assert abs(found.mean - mean) < 4 * found.stderr
        assert found.stderr == pytest.approx(width / np.sqrt(3 * 1000), rel=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("no_gap")
def test_unit_commitment_nears_the_optimum_under_the_normal_loss_function():
    script = load("unit_commitment")
    m, twin = script["model"], script["model"].clone()

    def expected(shift, reserve):
        """The cost of lost load, and its slope."""
        deviation, weight = script["WIND_ERROR"][shift], 8 * script["LOST_LOAD"]
        z = reserve / deviation
        return weight * deviation * (stats.norm.pdf(z) - z * stats.norm.sf(z)), -weight * stats.norm.sf(z)

    # That cost is convex, so its tangents give a MILP whose optimum is all but the true one.
    twin.del_component("outages")
    twin.lost, twin.tangents = pyo.Var(range(3)), pyo.ConstraintList()
    for shift, reserve in product(range(3), range(0, 400, 10)):
        level, slope = expected(shift, reserve)
        twin.tangents.add(twin.lost[shift] >= level + slope * (twin.reserve[shift] - reserve))
    twin.cost.expr = twin.generation + sum(twin.lost.values())
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(twin, options={"mip_rel_gap": 2e-3}))

    pyrsm.solve(m, budget=150, seed=1)
    cost = pyo.value(m.generation) + sum(expected(shift, m.reserve[shift].value)[0] for shift in range(3))
    assert 0.997 < cost / pyo.value(twin.cost) < 1.01
    assert min(row.slack() for row in m.component_data_objects(pyo.Constraint)) > -1e-5
    assert all(on.value in (0, 1) for on in m.on.values())

"""The gap of a simulation, the stop at a tolerance, and what matters near the answer."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import always, bowl_model, load, never, on_most_seeds, own_noise

import pyrsm

NEEDS_FINDINGS = True


def noisy(mean, deviation=0.3):
    return lambda x, rng: mean(x) + deviation * own_noise(x, rng)


def bowl(x):
    return np.sum([1, 4][: x.size] * (x - 1) ** 2)


@on_most_seeds
def test_the_gap_covers_the_truth_and_is_of_its_size(method, seed):
    result = pyrsm.minimize(noisy(bowl), [3, 2], bounds=[(-5, 5)] * 2, budget=400, seed=seed, method=method)
    always((result.gap is None) == ("There is no gap" in result.message))
    if method == "auto" or result.gap is not None:
        assert bowl(result.x) <= result.gap < (0.05 if method == "auto" else 20)


@on_most_seeds
def test_there_is_none_on_a_slope_that_goes_on(seed):
    result = pyrsm.minimize(noisy(lambda x: -np.sum(np.log(1 + x**2))), [2, 1], budget=70, seed=seed)
    assert result.gap is None
    assert "more runs would help" in result.message


@on_most_seeds
def test_a_margin_from_a_simulated_limit_counts_in_the_gap(seed):
    m = bowl_model(noisy(lambda x: 4 / x[0], 0.2), start=[8], bounds=(1, 10))
    m.wait, m.cost.expr = pyo.Constraint(expr=m.sim.mean <= 1), m.x[0]
    result = pyrsm.solve(m, budget=200, seed=seed)
    assert result.fun - 4 <= result.gap < 0.8
    assert result.sensitivity().loc["x[0]", "down_breaks"] == "wait"


@on_most_seeds
def test_the_algebra_follows_in_the_gap_and_in_each_step(seed):
    m = bowl_model(noisy(lambda x: x[0] ** 2), start=[1], bounds=(0, 10))
    m.bought = pyo.Var(bounds=(0, 20))
    m.demand, m.cost.expr = pyo.Constraint(expr=m.x[0] + m.bought >= 9), m.sim.mean + 6 * m.bought
    result = pyrsm.solve(m, budget=150, seed=seed)
    row = result.sensitivity().loc["x[0]"]
    assert (result.x[0] - 3) ** 2 <= result.gap < 0.1
    assert row.low < 3 < row.high < row.low + 0.5
    assert (row.down + row.up) / 2 == pytest.approx(row.step**2, rel=0.3)


@on_most_seeds
def test_a_tolerance_makes_the_budget_a_cap(seed):
    result = pyrsm.minimize(noisy(bowl), [3, 2], bounds=[(-5, 5)] * 2, budget=10**5, seed=seed, abs_tolerance=0.02)
    always(result.status == "converged" and result.gap <= 0.02)
    assert bowl(result.x) <= 0.02
    assert result.nfev < 1000


def test_a_tolerance_that_is_not_reached_is_not_called_converged():
    result = pyrsm.minimize(noisy(bowl), [3, 2], bounds=[(-5, 5)] * 2, budget=120, seed=1, abs_tolerance=1e-9)
    assert result.status == "budget"
    assert "within abs_tolerance" in result.warnings[0]


def test_ask_and_tell_stops_where_a_solve_does():
    keywords = {"bounds": [(-5, 5)], "budget": 5000, "seed": 1, "abs_tolerance": 0.05}
    optimizer = pyrsm.Optimizer([3], **keywords)
    while runs := optimizer.ask():
        optimizer.tell([noisy(bowl)(run.x, run.rng) for run in runs])
    told, solved = optimizer.result(), pyrsm.minimize(noisy(bowl), [3], **keywords)
    assert (told.status, told.gap, told.nfev) == ("converged", solved.gap, solved.nfev)


@pytest.mark.parametrize(
    ("keywords", "said"),
    [({"abs_tolerance": 0}, "above 0"), ({"abs_tolerance": 1, "method": "strong"}, "does not stop at a gap")],
)
def test_a_tolerance_that_cannot_work_is_refused(keywords, said):
    with pytest.raises(ValueError, match=said):
        pyrsm.minimize(never, [1], **keywords)


def test_a_sampled_two_stage_solve_stops_at_it_too():
    from scipy import stats

    m = pyo.ConcreteModel()
    m.order, m.demand = pyo.Var(bounds=(0, 100)), pyrsm.RandomParam(distribution=stats.uniform(0, 100))
    m.later = pyrsm.Recourse()
    m.later.short = pyo.Var(bounds=(0, None))
    m.later.row = pyo.Constraint(expr=m.later.short >= m.demand - m.order)
    m.later.cost = pyo.Objective(expr=4 * m.later.short)
    m.cost = pyo.Objective(expr=m.order + m.later.mean)
    result = pyrsm.solve(m, seed=1, abs_tolerance=0.01)
    assert (result.status, result.gap <= 0.01) == ("converged", True)
    assert (result.x[0] - 75) ** 2 / 50 < 0.02


def test_sensitivity_is_in_the_users_scale_and_sign_and_survives_pickling():
    m = pyo.ConcreteModel()
    m.rate, m.size = pyo.Var(bounds=(1e-6, 1), initialize=0.1), pyo.Var(within=pyo.RangeSet(10, 200, 10))

    def simulate(rate, size, rng):
        return -((np.log10(rate) + 3) ** 2) - (size / 10 - 7) ** 2 + 0.05 * own_noise(np.array([rate, size]), rng)

    m.sim = pyrsm.Simulation(simulate, inputs=[m.rate, m.size], log=[m.rate])
    m.gain = pyo.Objective(expr=m.sim.mean, sense=pyo.maximize)
    result = pickle.loads(pickle.dumps(pyrsm.solve(m, budget=200, seed=1)))
    rate, size = (result.sensitivity().loc[name] for name in ("rate", "size"))
    assert 5e-4 < rate.low < rate.high < 2e-3
    assert size[["low", "high", "step", "down", "up"]].tolist() == pytest.approx([70, 70, 10, -1, -1], abs=0.15)
    assert result.alternatives()["size"][0] == 70


@on_most_seeds
def test_another_option_that_may_be_better_counts_in_the_gap(seed):
    levels, m = {"a": 0, "b": 0.02, "c": 5}, pyo.ConcreteModel()
    m.rule, m.x = pyrsm.Choice(levels), pyo.Var(range(1), bounds=(-3, 3), initialize=-2)
    m.sim = pyrsm.Simulation(lambda k, x, rng: noisy(bowl)(x + 1e-6 * ord(k), rng) + levels[k], inputs=[m.rule, m.x])
    m.cost = pyo.Objective(expr=m.sim.mean)
    result = pyrsm.solve(m, budget=90, seed=seed)
    table = result.alternatives()
    assert dict(zip(table["rule"], table["ruled_out"], strict=True)) == {"a": False, "b": False, "c": True}
    assert result.gap > 0.02 + (m.x[0].value - 1) ** 2


def test_a_two_stage_result_says_why_it_has_no_rivals():
    with pytest.raises(ValueError, match=r"call pyrsm\.compare"):
        pyrsm.solve(load("farmer")["model"]).alternatives()


@pytest.mark.slow
@pytest.mark.usefixtures("no_gap")
def test_a_newsvendor_never_falls_back_to_its_start():
    """Two days of low demand favour the small order by nearly the same amount, which must not pass for certainty."""
    for seed in range(25):
        result = pyrsm.minimize(
            lambda x, rng: 4 * x[0] - 10 * min(x[0], rng.uniform(0, 200)),
            [50],
            bounds=[(0, 200)],
            budget=300,
            seed=seed,
        )
        assert abs(result.x[0] - 120) < 45


@pytest.mark.slow
def test_many_runs_in_one_input_do_not_pass_common_noise_for_lack_of_fit():
    """That would add 50 or more to the gap. By chance, one solve in five has such a gap all the same."""
    m = bowl_model(lambda x, rng: 4 * x[0] - 10 * min(x[0], rng.uniform(0, 200)), start=[50], bounds=(0, 200))
    results = [pyrsm.solve(m.clone(), budget=3000, seed=seed) for seed in range(1, 9)]
    assert sum((own.x[0] - 120) ** 2 / 40 <= own.gap for own in results) >= 6
    assert sum(own.gap < 20 for own in results) >= 3
    assert sum(not own.warnings for own in results) >= 5

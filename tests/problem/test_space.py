"""Log scales, and bounds that stand for none."""

import json
import pickle
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import Recorded, bowl, bowl_mean, bowl_model, never, on_most_seeds, own_noise
from scipy.optimize import LinearConstraint

import pyrsm
from pyrsm.methods.adaptive.options import Adaptive

RATES, START, BEST = [(1e-6, 0.1), (1e-8, 0.1)], [0.05, 0.05], np.array([1e-4, 1e-5])
HUGE = sys.float_info.max


def decades_off(x):
    return float(np.sum(np.log10(x / BEST) ** 2))


def rates(x, rng):
    return decades_off(x) + 0.1 * own_noise(x * 1e9, rng)


def rate_model(function=rates, **keywords):
    m = pyo.ConcreteModel()
    m.rate = pyo.Var([0, 1], bounds=dict(enumerate(RATES)), initialize=0.05)
    m.sim = pyrsm.Simulation(function, inputs=[m.rate], **{key: own(m) for key, own in keywords.items()})
    m.cost = pyo.Objective(expr=m.sim.mean)
    return m


def test_rates_are_found_unasked_and_all_is_told_in_the_users_values(tmp_path):
    simulator, seen, path = Recorded(rates), [], tmp_path / "runs.jsonl"
    keywords = {"bounds": RATES, "budget": 200, "seed": 1, "journal": path}
    result = pyrsm.minimize(simulator, START, callback=seen.append, **keywords)
    assert decades_off(result.x) < 0.05
    assert decades_off(seen[-1].x) < 0.1
    assert decades_off(result.history[-1].x) < 0.1
    points, (lower, upper) = np.array(simulator.points), np.transpose(RATES)
    assert np.all((lower <= points) & (points <= upper))
    assert points[0].tolist() == START
    records = map(json.loads, path.read_text().splitlines())
    assert [own["inputs"] for own in records if own["kind"] == "run"] == points.tolist()
    assert np.array_equal(pyrsm.minimize(never, START, **keywords).x, result.x)


def test_an_empty_list_keeps_the_scales_linear():
    simulator = Recorded(rates)
    pyrsm.minimize(simulator, START, bounds=RATES, budget=60, seed=1, log=[], method="spsa")
    assert np.min(simulator.points[:5]) > 0.01
    result = pyrsm.minimize(lambda x: np.sum((x - 0.03) ** 2), START, bounds=RATES, budget=100, seed=1, log=[])
    assert result.x == pytest.approx(0.03, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("bounds", "start"), [((1e-6, 1e3), 1), ((0.01, 100), 8), ((1e-300, 100), 8)])
def test_a_bound_that_stands_for_positive_leaves_the_scale_linear(bounds, start):
    def simulate(x, rng):
        return np.sum((x - 3) ** 2) + 0.1 * own_noise(x, rng)

    # Only on a linear scale is this a parabola, which a wide region pins down so closely.
    answers = [pyrsm.minimize(simulate, [start] * 2, bounds=[bounds] * 2, budget=200, seed=s).x for s in range(5)]
    assert np.median(np.sum((np.array(answers) - 3) ** 2, axis=1)) < 5e-4


def test_an_optimum_on_the_bounds_is_exactly_there():
    result = pyrsm.minimize(lambda x: np.log(x[0] / x[1]), [0.03, 0.007], bounds=RATES, budget=100, seed=1, log=[0, 1])
    assert result.x.tolist() == [1e-6, 0.1]


def test_every_method_takes_log(method):
    def simulate(x):
        return decades_off(x), 2 * np.log10(x / BEST) / (np.log(10) * x)

    bounds = [RATES[0], (1e-8, None)]
    result = pyrsm.minimize(simulate, 5 * BEST, bounds=bounds, jac=True, log=[0, 1], method=method, budget=300, seed=1)
    assert result.x == pytest.approx(BEST, rel=0.3)


def test_ask_and_tell_takes_log():
    optimizer = pyrsm.Optimizer(START, bounds=[(1e-9, None)] * 2, log=[0, 1], budget=100, seed=1)
    while not optimizer.done:
        optimizer.tell([decades_off(run.x) for run in optimizer.ask()])
    assert optimizer.result().x == pytest.approx(BEST, rel=0.01)


def test_an_lp_beside_the_rates_stays_an_lp_with_the_users_duals():
    m = rate_model(log=lambda m: [m.rate])
    m.rate[1].setlb(1e-4)
    m.buy = pyo.Var([0, 1], bounds=(0, 5))
    m.demand = pyo.Constraint(expr=m.buy[0] + m.buy[1] >= 7)
    m.cost.expr += 2 * m.buy[0] + 3 * m.buy[1]
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result = pyrsm.solve(clone := m.clone(), budget=200, seed=1, solver="highs")
    assert result.x == pytest.approx([1e-4, 1e-4, 5, 2], rel=0.2)
    assert clone.dual[clone.demand] == pytest.approx(3)
    assert clone.rc[clone.rate[1]] == pytest.approx(2 / (np.log(10) * 1e-4), rel=0.2)


def test_constraints_on_a_log_scale():
    m = pyo.ConcreteModel()
    m.rate = pyo.Var([0, 1], bounds=lambda _, at: RATES[at], initialize=0.05)
    m.sim = pyrsm.Simulation(
        lambda x, rng: (rates(x, rng), np.log10(x[0]) + 0.05 * rng.normal()), [m.rate], ["cost", "speed"]
    )
    m.cost = pyo.Objective(expr=m.sim.mean["cost"])
    m.fast, m.exact = pyo.Constraint(expr=m.sim.mean["speed"] >= -3), pyo.Constraint(expr=pyo.log10(m.rate[1]) >= -4)
    assert np.log10(pyrsm.solve(m, budget=300, seed=1).x) == pytest.approx([-3, -4], abs=0.1)


def test_a_linear_constraint_holds_at_every_run_since_its_inputs_stay_linear():
    simulator, total = Recorded(rates), LinearConstraint([1, 1], 0.1, 0.1)
    pyrsm.minimize(simulator, START, bounds=RATES, constraints=total, budget=60, seed=1)
    assert np.sum(simulator.points, axis=1) == pytest.approx(0.1, abs=1e-12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"log": [1], "bounds": [(1, 2), (0, 1)]}, r"'x\[1\]' .* its lower bound is 0"),
        ({"log": [0], "constraints": LinearConstraint([1, 1], ub=1)}, r"'x\[0\]' .* linear constraint .*constraints"),
        *(({"log": log}, "list of indices of x0, from 0 to 1") for log in ([2], [True, False], True, "x", [0.5])),
    ],
)
def test_a_log_that_cannot_be_honoured_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        pyrsm.minimize(never, START, **{"bounds": RATES} | keywords)


def test_a_models_log_is_refused_by_name():
    m = rate_model(never, log=lambda m: [m.rate[0]])
    m.size, m.other = pyo.Var(bounds=(-1, 1e6), within=pyo.Integers), pyo.Var()
    with pytest.raises(ValueError, match="has 'other', which is not a variable of its inputs"):
        m.wrong = pyrsm.Simulation(never, inputs=[m.size], log=[m.other])
    m.del_component("wrong")
    m.whole = pyrsm.Simulation(never, inputs=[m.size], log=[m.size])
    m.cost.expr += m.whole.mean
    with pytest.raises(ValueError, match=r"'size' cannot be searched on a log scale: its lower bound is -1"):
        pyrsm.solve(m)


def test_a_journal_and_a_pickle_from_before_log_scales_are_used(tmp_path, monkeypatch):
    m, keywords = rate_model(), {"seed": 1, "journal": tmp_path / "runs.jsonl"}
    assert "_log" not in vars(m.sim)
    stored = pickle.dumps(m)
    with monkeypatch.context() as patch:
        patch.setattr(Adaptive, "is_adaptive", False)
        pyrsm.solve(m, budget=60, **keywords)
    result = pyrsm.solve(pickle.loads(stored), budget=260, **keywords)
    assert result.reused == 60
    assert decades_off(result.x) < 0.1


def test_scales_are_settled_once_a_raised_budget_allows(tmp_path):
    keywords = {"bounds": RATES, "seed": 1, "journal": tmp_path / "runs.jsonl"}
    pyrsm.minimize(rates, START, budget=22, **keywords)
    assert decades_off(pyrsm.minimize(rates, START, budget=200, **keywords).x) < 0.1


def test_the_largest_float_is_no_bound(method, tmp_path):
    keywords = {"method": method, "budget": 150, "seed": 1}
    free = pyrsm.minimize(bowl, [3, 4], constraints=LinearConstraint([1, 1], 1, np.inf), **keywords)
    keywords |= {"bounds": [(-HUGE, HUGE)] * 2, "journal": tmp_path / "runs.jsonl"}
    bounded = pyrsm.minimize(bowl, [3, 4], constraints=LinearConstraint([1, 1], 1, HUGE), **keywords)
    assert np.array_equal(free.x, bounded.x)


def test_the_largest_float_is_no_bound_in_a_model():
    m = bowl_model(bounds=(-HUGE, HUGE))
    m.x[1].value, m.spare = None, pyo.Var(bounds=(0, HUGE))
    m.cover = pyo.Constraint(expr=pyo.inequality(1, m.spare + m.x[0], HUGE))
    m.limit = pyo.Constraint(expr=m.sim.mean <= HUGE)
    m.cost.expr += m.spare
    assert bowl_mean(pyrsm.solve(m, budget=200, seed=1).x[:2]) < 0.1
    assert pyrsm.evaluate(m, replications=20, seed=1).mean < 0.3


@on_most_seeds
def test_an_output_that_is_all_noise_does_not_hide_the_need_for_a_log_scale(seed):
    def simulate(rate, rng):
        return [(np.log10(rate) + 4) ** 2, own_noise(np.array(1e6 * rate), rng)]

    m = pyo.ConcreteModel()
    m.rate = pyo.Var(bounds=(1e-6, 1), initialize=0.5)
    m.sim = pyrsm.Simulation(simulate, inputs=[m.rate], outputs=["cost", "load"])
    m.limit, m.cost = pyo.Constraint(expr=m.sim.mean["load"] <= 9), pyo.Objective(expr=m.sim.mean["cost"])
    assert pyrsm.solve(m, budget=80, seed=seed).fun < 0.01

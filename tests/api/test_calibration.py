"""Outputs over a set, and objectives that are curved in the means."""

import datetime

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import load
from scipy import integrate, optimize

import pyrsm

OBJECTIVES = {
    "squares": (lambda errors: sum(own**2 for own in errors), lambda errors: errors @ errors),
    "root": (lambda errors: pyo.sqrt(sum(own**2 for own in errors)), np.linalg.norm),
    "absolute": (lambda errors: sum(map(abs, errors)), lambda errors: np.abs(errors).sum()),
}


def series(outputs, simulate):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-5, 5), initialize=0)
    m.sim = pyrsm.Simulation(simulate, inputs=[m.x], outputs=outputs)
    return m


@pytest.mark.parametrize(
    ("kind", "size", "miss"),
    [
        ("squares", 1, 0),
        ("squares", 1, 0.4),
        ("squares", 30, 0),
        ("squares", 30, 0.3),
        ("root", 30, 0),
        ("absolute", 30, 0),
    ],
)
def test_the_interval_holds_also_where_the_slope_is_zero(kind, size, miss):
    m = series(range(size), lambda x, rng: miss + rng.normal(size=size))
    stated, true = OBJECTIVES[kind]
    m.misfit = pyo.Objective(expr=stated(list(m.sim.mean.values())))
    found, truth = [pyrsm.evaluate(m, replications=16, seed=seed) for seed in range(40)], true(np.full(size, miss))
    assert sum(own.interval[0] <= truth <= own.interval[1] for own in found) >= 34
    if kind == "squares":
        assert min(own.interval[0] for own in found) >= 0
        assert np.mean([own.mean for own in found]) < truth + max(size / 16 / 4, 0.1)  # the plain bias is size / 16


def test_a_noisier_design_is_not_taken_for_a_worse_fit():
    m = series(range(30), lambda x, rng: 0.1 * (x < 1) + (1 + 2 * x) * rng.normal(size=30))
    m.misfit = pyo.Objective(expr=sum(own**2 for own in m.sim.mean.values()))
    found = pyrsm.compare(m, {"calm": [0], "noisy": [1]}, replications=100, seed=1).difference("noisy")
    assert abs(found.mean + 0.3) < 3 * found.stderr < 2.4  # the plain bias is 2.4


@pytest.mark.parametrize("labels", [[3, 1], [("a", 1), ("b", 1)], [datetime.date(2020, 1, day) for day in (1, 2)]])
@pytest.mark.parametrize("reply", [np.array, list, dict])
def test_any_labels_index_the_outputs(labels, reply, tmp_path):
    def simulate(x):
        return dict(zip(labels, [x, 2.0], strict=True)) if reply is dict else reply([x, 2.0])

    m = series(labels, simulate)
    m.cost = pyo.Objective(expr=m.sim.mean[labels[0]] + 10 * m.sim.mean[labels[1]])
    for _ in range(2):
        found = pyrsm.evaluate(m.clone(), [1], replications=2, journal=tmp_path / "runs.jsonl")
        assert (found.mean, [own.mean for own in found.outputs.values()]) == (21, [1, 2])


def test_a_set_of_an_abstract_model_and_the_names_of_its_outputs():
    m = pyo.AbstractModel()
    m.t, m.x = pyo.Set(), pyo.Var(bounds=(-5, 5), initialize=0)
    m.sim = pyrsm.Simulation(lambda x, rng: x * np.array([1, 2]) + rng.normal(0, 0.01, 2), inputs=[m.x], outputs=m.t)
    m.misfit = pyo.Objective(rule=lambda m: sum((m.sim.mean[t] - t) ** 2 for t in m.t))
    result = pyrsm.solve(m.create_instance({None: {"t": {None: [2, 4]}}}), budget=60, seed=1)
    assert result.x == pytest.approx([2], abs=0.05)
    assert list(result.outputs) == list(result.runs())[1:3] == ["sim[2]", "sim[4]"]


@pytest.mark.parametrize("outputs", [{1, 2}, [1, "1"], [[1], [2]], []])
def test_labels_with_no_order_or_no_names_of_their_own_are_refused(outputs):
    with pytest.raises(ValueError, match="outputs must be"):
        series(outputs, lambda x: x)


@pytest.mark.slow
def test_the_epidemic_nears_the_fit_of_its_differential_equation():
    script = load("epidemic_calibration")
    seen = np.array(script["IN_BED"])

    def misses(rates):
        def change(state, _):
            return np.array([-1, 1]) * rates[0] * state.prod() / 763 - [0, rates[1] * state[1]]

        return integrate.odeint(change, [760, 3], np.arange(14))[:, 1] - seen

    result = pyrsm.solve(script["model"], budget=600, seed=1)
    assert result.x == pytest.approx(optimize.least_squares(misses, [1.5, 0.5]).x, rel=0.15)

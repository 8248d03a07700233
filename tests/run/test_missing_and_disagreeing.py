"""Outputs that some runs lack, and runs that disagree with the others."""

from itertools import count

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import always, on_most_seeds, own_noise
from scipy import stats

import pyrsm
from pyrsm.surfaces.missing import with_stand_ins


def line(function, outputs=None, start=8):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), initialize=start)
    m.sim = pyrsm.Simulation(function, inputs=[m.x], outputs=outputs)
    m.goal = pyo.Objective(expr=m.sim.mean[outputs[0]] if outputs else m.sim.mean)
    return m


def day(x, rng):
    """On three days in ten there is a delay, whose mean is 10 - x. Those days also cost 7 more."""
    is_short = rng.random() < 0.3
    delay = 10 - x + 0.2 * rng.normal() if is_short else np.nan
    return {"cost": (x - 3) ** 2 + 7 * is_short + 0.05 * rng.normal(), "delay": delay}


def test_an_output_that_nothing_reads_costs_no_run(method):
    result = pyrsm.solve(m := line(day, ["cost", "delay"]), method=method, budget=600, seed=1)
    assert result.failures == 0
    assert m.x.value == pytest.approx(3, abs=0.5)
    assert result.fun == pytest.approx((m.x.value - 3) ** 2 + 2.1, abs=3.5 * result.stderr)
    assert pyo.value(m.sim.mean["delay"]) == pytest.approx(10 - m.x.value, abs=0.4)
    assert any("'delay'" in own and "over the runs that have it" in own for own in result.warnings)


@pytest.mark.slow
def test_each_mean_in_an_objective_is_over_the_runs_that_have_it(method):
    m = line(day, ["cost", "delay"])
    m.goal.expr += 4 * m.sim.mean["delay"]
    pyrsm.solve(m, method=method, budget=1000, seed=1)
    assert m.x.value == pytest.approx(5, abs=0.6)
    estimate = pyrsm.evaluate(m, [5], replications=2000, seed=1)
    assert estimate.mean == pytest.approx(4 + 2.1 + 20, abs=0.3)
    assert estimate.failures == 0


@pytest.mark.slow
@on_most_seeds
def test_a_constraint_on_such_an_output_binds(seed):
    m = line(day, ["cost", "delay"])
    m.late = pyo.Constraint(expr=m.sim.mean["delay"] <= 5)
    result = pyrsm.solve(m, budget=600, seed=seed)
    assert 5 <= m.x.value < 5.2
    assert result.success
    assert result.constraints["late"].mean == pytest.approx(5, abs=0.4)


@pytest.mark.slow
@on_most_seeds
def test_the_search_keeps_to_where_a_constrained_output_is_defined(seed):
    m = line(
        lambda x, rng: {"cost": x + 0.05 * rng.normal(), "wait": 1 + 0.1 * rng.normal() if x > 4 else np.inf},
        ["cost", "wait"],
    )
    m.late = pyo.Constraint(expr=m.sim.mean["wait"] <= 3)
    result = pyrsm.solve(m, budget=400, seed=seed)
    always(m.x.value > 4 or not result.success)
    assert 4 < m.x.value < 4.5


def test_an_output_that_is_never_there_is_named():
    m = line(lambda x: {"cost": x, "wait": np.nan}, ["cost", "wait"])
    m.late = pyo.Constraint(expr=m.sim.mean["wait"] <= 3)
    with pytest.raises(ValueError, match="NaN or infinity for 'wait' in all 20 runs at the start"):
        pyrsm.solve(m, budget=100, seed=1)


def test_stand_ins_give_the_interval_of_the_values_that_are_there():
    runs = np.array([1.0, np.nan, 4, np.nan, np.nan, 2, 9, np.nan])
    filled = with_stand_ins(runs[:, None])[:, 0]
    expected = stats.ttest_1samp(runs[np.isfinite(runs)], 0).confidence_interval()
    assert stats.ttest_1samp(filled, 0).confidence_interval() == pytest.approx(expected)


@pytest.mark.slow
@on_most_seeds
def test_options_that_always_fail_leave_the_others(seed):
    m = pyo.ConcreteModel()
    m.rule, m.x = pyrsm.Choice(["broken", "bent", "slow", "fast"]), pyo.Var(bounds=(0, 4))
    levels = {"slow": 2, "fast": 1}
    m.sim = pyrsm.Simulation(
        lambda rule, x, rng: levels.get(rule, np.nan) + (x - 1) ** 2 + 0.05 * rng.normal(), inputs=[m.rule, m.x]
    )
    m.goal = pyo.Objective(expr=m.sim.mean)
    assert pyrsm.solve(m, budget=70, seed=seed).values["rule"] == "fast"
    assert m.x.value == pytest.approx(1, abs=0.3)


def valley(x, rng):
    return (x - 6) ** 2 / 10 + 0.05 * own_noise(np.array(x), rng)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, -3, 1])
@on_most_seeds
def test_prior_runs_at_another_level_are_named_and_do_no_harm(offset, seed):
    x = np.linspace(0, 10, 20)
    earlier = (x - 6) ** 2 / 10 + offset + np.random.default_rng(seed).normal(0, 0.05, 20)
    result = pyrsm.solve(line(valley), budget=30, seed=seed, prior_runs={"x": x, "output": earlier})
    named = [own for own in result.warnings if "prior runs disagree" in own]
    assert len(named) == bool(offset)
    assert not offset or ("lower" if offset < 0 else "higher") in named[0]
    assert result.x[0] == pytest.approx(6, abs=0.5)
    assert np.ptp(result.interval) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("title", "good", "bad", "said"),
    [
        ("state", "COMPLETE", "PRUNED", "left out 5 rows marked as pruned"),
        ("Status", "ok", "TrialState.FAIL", "ignored the results of 5 rows marked as fail"),
        ("pruned", False, True, "left out 5 rows marked as pruned"),
    ],
)
@on_most_seeds
def test_rows_that_are_marked_as_unfinished_do_not_count(title, good, bad, said, seed):
    x = np.linspace(0, 10, 21)
    is_cut = x <= 2
    table = pd.DataFrame({"x": x, "output": (x - 6) ** 2 / 10 - 9 * is_cut, title: np.where(is_cut, bad, good)})
    with pytest.warns(UserWarning, match=said):
        result = pyrsm.solve(line(valley), budget=20, seed=seed, prior_runs=table)
    assert result.x[0] == pytest.approx(6, abs=0.7)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0, 0.03, -0.03])
@on_most_seeds
def test_a_drift_is_named(rate, seed):
    noise, clock = np.random.default_rng(seed), count()

    def ageing(x):
        return np.sum((x - 1) ** 2) + rate * next(clock) + noise.normal(0, 0.05)

    result = pyrsm.minimize(ageing, [0, 0], bounds=[(-3, 3)] * 2, budget=100, seed=seed)
    assert result.x == pytest.approx([1, 1], abs=0.3)
    assert ["drifts with time" in own for own in result.warnings] == [True] * bool(rate)

"""A huge budget with a time limit. The clock is a count of the runs, so nothing here depends on the machine's speed."""

import time

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import Recorded, bowl, bowl_mean, own_noise

import pyrsm

HUGE = 10**7


@pytest.fixture
def timed(monkeypatch):
    """Makes a simulator each of whose runs takes a second."""

    def make(function):
        simulator = Recorded(function)
        monkeypatch.setattr(time, "monotonic", lambda: float(len(simulator.points)))
        return simulator

    return make


def test_every_method_gets_somewhere_and_estimates_it(method, timed):
    result = pyrsm.minimize(timed(bowl), [3, 4], method=method, budget=HUGE, time_limit=300, seed=1)
    assert bowl_mean(result.x) < 0.1 * bowl_mean(np.array([3, 4]))
    assert abs(result.fun - bowl_mean(result.x)) < 4 * result.stderr
    assert result.nfev <= 300
    assert result.status == "converged" or result.nfev > 280


@pytest.mark.slow
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_a_constrained_answer_has_been_through_its_selection(domain, timed):
    def simulate(x, rng):
        return x @ x + 0.3 * own_noise(x, rng), x.sum() + 0.3 * rng.normal()

    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-20, 20), initialize=9, within=domain)
    m.sim = pyrsm.Simulation(timed(simulate), [m.x], ["cost", "level"])
    m.cost, m.enough = pyo.Objective(expr=m.sim.mean["cost"]), pyo.Constraint(expr=m.sim.mean["level"] >= 3.5)
    result = pyrsm.solve(m, budget=HUGE, time_limit=300, seed=1, confidence=0.99)
    assert result.constraints["enough"].is_met
    assert result.x.sum() >= 3.5
    assert result.x @ result.x <= 8  # at (2, 2), the best in integers
    assert not result.warnings


def test_algebra_over_a_fixed_simulation_is_settled_in_time(method, timed):
    m = pyo.ConcreteModel()
    m.y = pyo.Var(initialize=0)
    m.sim = pyrsm.Simulation(timed(lambda x, rng: rng.normal(5, 1)), [[1.0]])
    m.miss = pyo.Objective(expr=(m.y - m.sim.mean) ** 2)
    assert pyrsm.solve(m, method=method, budget=HUGE, time_limit=500, seed=1).x[0] == pytest.approx(5, abs=0.25)


@pytest.mark.slow
def test_a_resumed_solve_equals_one_that_had_the_time_at_once(timed, tmp_path):
    def stop(entry):
        if entry.nit > 30:
            raise StopIteration

    keywords = {"budget": HUGE, "seed": 1, "callback": stop}
    whole = pyrsm.minimize(timed(bowl), [3, 4], time_limit=10**6, **keywords)
    first = pyrsm.minimize(timed(bowl), [3, 4], time_limit=150, journal=tmp_path / "runs.jsonl", **keywords)
    resumed = pyrsm.minimize(timed(bowl), [3, 4], journal=tmp_path / "runs.jsonl", **keywords)
    assert np.array_equal(resumed.x, whole.x)
    assert resumed.reused > 0.85 * first.nfev


def test_a_limit_that_is_not_reached_changes_nothing_at_an_ordinary_budget():
    plain, limited = (pyrsm.minimize(bowl, [3, 4], budget=250, seed=1, time_limit=own) for own in (None, 1e6))
    assert np.array_equal(plain.x, limited.x)


def test_the_stages_keep_to_the_budget(timed, monkeypatch):
    monkeypatch.setattr("pyrsm.run.simulation_search.HUGE_BUDGET", 100)
    result = pyrsm.minimize(timed(bowl), [3, 4], budget=450, time_limit=10**6, seed=1)
    assert (result.status, 430 < result.nfev <= 450) == ("budget", True)

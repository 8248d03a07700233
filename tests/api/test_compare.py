"""`evaluate` and `compare`, against a newsvendor whose means are known."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import load

import pyrsm
from pyrsm.cli import main

SOURCE = """
import pyomo.environ as pyo, pyrsm
calls = []

def day(order, lot, rng):
    calls.append(order)
    demand = rng.uniform(0, 100)
    delay = demand - order if demand > order else float("nan")
    return {"sold": min(order, demand), "short": demand > order, "demand": demand, "delay": delay}

model = m = pyo.ConcreteModel()
m.order, m.lot = pyo.Var(bounds=(0, 100), initialize=30), pyrsm.Choice(["box", "crate"], initialize="box")
m.shop = pyrsm.Simulation(day, inputs=[m.order, m.lot], outputs=["sold", "short", "demand", "delay"])
m.service = pyo.Constraint(expr=m.shop.mean["short"] <= 0.6)
m.shelf = pyo.Constraint(expr=m.order <= 70 + 30 * m.lot.chosen["crate"])
m.profit = pyo.Objective(expr=5 * m.shop.mean["sold"] - m.order - 9 * m.lot.chosen["crate"], sense=pyo.maximize)
"""
TWO = {"today": {"order": 50}, "more": {"order": 60}}


def profit(order):
    return 4 * order - order**2 / 40


@pytest.fixture
def script():
    exec(SOURCE, names := {})
    return names


def is_near(estimate, truth):
    return abs(estimate.mean - truth) < 4 * estimate.stderr


def test_differences_are_paired_and_in_the_users_sign(script):
    found = pyrsm.compare(script["m"], TWO, replications=1000, seed=1)
    assert is_near(found.difference("more"), profit(60) - profit(50))
    assert found.difference("more").stderr < found["more"].stderr / 3
    assert is_near(found.difference("more", "service"), -0.1)
    assert is_near(found.difference("more", "delay"), -5)  # each mean is over the days that have one
    assert found.difference("more", "demand").mean == found.difference("today").mean == 0
    assert found.to_frame().loc[("more", "sold"), "mean"] == found["more"].outputs["sold"].mean
    assert script["m"].order.value == 30
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_paired_intervals_hold_where_two_decisions_seldom_differ(script):
    decisions = {"today": {"order": 50}, "more": {"order": 53}}
    found = [pyrsm.compare(script["m"], decisions, replications=20, seed=seed) for seed in range(40)]
    for quantity, truth in (None, profit(53) - profit(50)), ("short", -0.03):
        intervals = [own.difference("more", quantity).interval for own in found]
        assert sum(low <= truth <= high for low, high in intervals) >= 34


def test_contenders_are_those_that_may_be_the_best_feasible_one(script):
    orders = {"short": 20, "fair": 50, "good": 69.9, "as good": 69.9, "too large": 80}
    found = pyrsm.compare(script["m"], {name: {"order": own} for name, own in orders.items()}, seed=1)
    assert found.contenders == ["good", "as good"]
    assert found["short"].constraints["service"].is_broken
    assert found["good"].constraints["service"].is_met
    assert "breaks" in str(found).partition("too large")[2]
    assert [panel.get_title() for panel in found.plot(["objective", "sold"]).axes] == ["objective", "sold"]


def test_a_decision_that_always_fails_costs_only_its_own_runs():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    m.sim = pyrsm.Simulation(lambda x, rng: rng.normal() if x < 1 else np.nan, inputs=[m.x])
    m.cost = pyo.Objective(expr=m.sim.mean)
    found = pyrsm.compare(m, {"works": None, "fails": [2]}, replications=20, seed=1)
    assert (found.contenders, found["fails"].failures) == (["works"], 20)
    assert "Some runs failed" in str(found)


def test_a_journal_and_threads_give_the_same_and_repeat_no_run(script, tmp_path):
    m, calls, keywords = script["m"], script["calls"], {"seed": 3, "journal": tmp_path / "runs.jsonl"}
    alone = pyrsm.compare(m, TWO, replications=30, seed=3)
    calls.clear()
    first = pyrsm.evaluate(m, {"order": 60, "lot": "box"}, replications=20, **keywords)
    m.order.value = 40
    with ThreadPoolExecutor(2) as pool:
        shared = pyrsm.compare(m, TWO, replications=30, executor=pool, **keywords)
    assert shared.to_frame().equals(alone.to_frame())
    assert pyrsm.evaluate(m, {"order": 60, "lot": "box"}, replications=20, journal=keywords["journal"]) == first
    assert len(calls) == 60
    with pytest.raises(ValueError, match="is of evaluate or compare"):
        pyrsm.solve(m, budget=100, **keywords)


def test_a_solves_journal_is_left_alone(script, tmp_path):
    result = pyrsm.solve(script["m"], budget=40, seed=1, journal=(path := tmp_path / "solve.jsonl"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="is of a solve"):
        pyrsm.evaluate(script["m"], result, journal=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("decisions", "said"),
    [
        ([{"order": 1}, {"order": 2}], "dict of two or more"),
        ({"a": {"order": 1}, "b": {"ordr": 2}}, "'b' cannot be run.*there is no 'ordr'"),
        ({"a": {"order": 1}, "b": {"order": 200}}, "'b' cannot be run.*outside the bounds"),
    ],
)
def test_a_mistake_is_refused_before_any_run(script, decisions, said):
    with pytest.raises(ValueError, match=said):
        pyrsm.compare(script["m"], decisions)
    assert not script["calls"]


def test_the_farmers_value_of_the_stochastic_solution(tmp_path):
    """Birge and Louveaux (2011, section 1.2) give 1,150."""
    decisions = {"for the mean": [120, 80, 300], "for all": [170, 80, 250]}
    found = pyrsm.compare(load("farmer")["model"], decisions, journal=tmp_path / "farmer.jsonl")
    assert found.difference("for all").interval == pytest.approx((-1150, -1150))
    assert found.contenders == ["for all"]


def test_the_command_takes_settings_and_the_json_of_a_solve(tmp_path, capsys):
    (path := tmp_path / "shop.py").write_text(SOURCE)
    assert main(["solve", str(path), "--budget", "60", "--seed", "1", "--json"]) in (0, 1)
    (answer := tmp_path / "answer.json").write_text(capsys.readouterr().out)
    decisions = ["--decision", "today", "order=45", "lot=crate", "--decision", "proposed", str(answer)]
    assert main(["compare", str(path), *decisions, "--seed", "1", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["decisions"]
    assert found["proposed"]["values"] == json.loads(answer.read_text())["values"]
    assert found["today"]["mean"] == pytest.approx(profit(45) - 9, abs=4 * found["today"]["stderr"])
    assert main(["compare", str(path), "--decision", "a", "order=many", "--decision", "b"]) == 2
    assert "'many' of 'order' is no number" in capsys.readouterr().err

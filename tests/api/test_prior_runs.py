"""A solve starts from runs that were paid for earlier."""

import json
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyrsm
from pyrsm.cli import main

BOX = [(-5, 5)] * 2
MODEL = """
import pyomo.environ as pyo, pyrsm
model = m = pyo.ConcreteModel()
m.x, m.demand = pyo.Var(bounds=(0, 10), initialize=9), pyo.Param(initialize=4, mutable=True)
m.price = pyo.Param(initialize=0, mutable=True)
m.sim = pyrsm.Simulation(
    lambda x, demand, two, rng: {"cost": (x - demand) ** two + rng.normal(0, 0.1), "wait": x + rng.normal(0, 0.05)},
    inputs=[m.x, m.demand, 2], outputs=["cost", "wait"])
m.total = pyo.Objective(expr=m.sim.mean["cost"] + m.price * m.x)
"""


def shop():
    exec(MODEL, names := {})
    return names["model"]


def bowl(x, rng):
    return np.sum((x - 1) ** 2) + rng.normal(0, 0.1)


@pytest.fixture(scope="module")
def first():
    return pyrsm.solve(shop(), budget=100, seed=1)


def test_the_table_has_each_run_as_it_was_made():
    seen = []

    def simulate(x, rng):
        seen.append([*x, np.nan if len(seen) == 7 else bowl(x, rng)])
        return seen[-1][-1]

    result = pyrsm.minimize(simulate, [3, 3], budget=60, seed=1)
    runs = pickle.loads(pickle.dumps(result)).runs()
    np.testing.assert_array_equal(runs[["x[0]", "x[1]", "output"]], seen)
    noise = (runs.output - (runs["x[0]"] - 1) ** 2 - (runs["x[1]"] - 1) ** 2).groupby(runs.stream)
    assert noise.std().max() < 1e-9 < noise.mean().std()
    assert "_runs" not in json.loads(result.to_json())


@pytest.mark.slow
def test_new_prices_and_limits_start_from_the_old_runs(first):
    m = shop()
    m.price = 2
    result = pyrsm.solve(m, budget=20, seed=1, prior_runs=first.runs())
    assert m.x.value == pytest.approx(3, abs=0.15)
    runs = result.runs()
    assert list(runs) == ["x", "demand", "cost", "wait", "stream"]
    assert len(runs) == first.nfev + result.nfev <= first.nfev + 20
    assert all(own.startswith("start") for own in set(runs.stream[first.nfev :]) & set(first.runs().stream))
    m.limit = pyo.Constraint(expr=m.sim.mean["wait"] <= 2)
    pyrsm.solve(m, budget=60, seed=2, prior_runs=runs)
    assert 1.8 < m.x.value < 2


@pytest.mark.parametrize("bounds", [[(0.5, 1.5)] * 2, [(0.5, None)] * 2, [(2, 3), (0.5, 1.5)]])
def test_rows_outside_the_bounds_inform_and_are_never_run(bounds):
    rng = np.random.default_rng(0)
    points = rng.uniform(-2, 4, (80, 2))
    points = points[points.min(axis=1) < 0.5]
    prior = points, [bowl(x, rng) for x in points]
    result = pyrsm.minimize(bowl, [1.5, 1.5], bounds=bounds, budget=20, seed=1, prior_runs=prior)
    assert result.x == pytest.approx([max(bounds[0][0], 1), 1], abs=0.15)
    assert np.all(result.runs().iloc[len(points) :, :2] >= [low for low, _ in bounds])


def test_a_journal_and_a_published_method(tmp_path):
    pyrsm.minimize(bowl, [3, 3], budget=80, seed=1, journal=(path := tmp_path / "old.jsonl"))
    before = path.read_bytes()
    result = pyrsm.minimize(bowl, [-3, 4], budget=30, seed=1, method="spsa", prior_runs=path)
    assert np.abs(result.x - 1).max() < 1
    assert path.read_bytes() == before
    with pytest.raises(ValueError, match="other inputs or outputs"):
        pyrsm.solve(shop(), prior_runs=path)
    with pytest.raises(ValueError, match="both the journal and prior_runs"):
        pyrsm.minimize(bowl, [3, 3], journal=path, prior_runs=path)


def test_runs_at_another_value_of_a_param_are_left_out_with_a_warning(first):
    m = shop()
    m.demand = 7
    result = pyrsm.solve(m, budget=40, seed=1, prior_runs=first.runs())
    assert m.x.value == pytest.approx(7, abs=0.3)
    assert any(f"left out {first.nfev} prior runs" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (pd.DataFrame({"x[0]": [1], "output": [2]}), r"no column 'x\[1\]'"),
        ({"x[0]": [1], "x[1]": ["high"], "output": [2]}, "row 1, column 'x.1.': 'high' is not a number"),
        (([[1, 2, 3]], [1]), "shape"),
        (([[1, 2]], [1, 2]), "1 point but 2 values"),
        ("absent.csv", "cannot be read"),
        (3, "must be a DataFrame"),
    ],
)
def test_a_mistaken_table_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        pyrsm.minimize(bowl, [3, 3], prior_runs=prior)


def test_the_command_reads_and_writes_tables_and_overwrites_none(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shop.py").write_text(MODEL)
    (tmp_path / "old.csv").write_text(old := "Shop trials\n\nX;Demand;Wait;Cost;Note\n3,5;4;3,5;0,25;\n5;4;;;jammed\n")
    call = ["solve", "shop.py", "--budget", "20", "--seed", "1", "--prior-runs"]
    assert main([*call, "old.csv", "--save-runs", "new.xlsx"]) == 0
    assert "1 of 2 prior runs" in " ".join(capsys.readouterr().out.split())
    assert main([*call, "new.xlsx", "--save-runs", "all.csv"]) == 0
    runs = pd.read_csv("all.csv")
    assert runs.iloc[0, :4].tolist() == [3.5, 4, 0.25, 3.5]
    assert 30 < len(runs) <= 42
    for option in ("--save-runs", "--report"):
        assert main([*call, "old.csv", option, "old.csv"]) == 2
    assert (tmp_path / "old.csv").read_text() == old


@pytest.mark.slow
def test_a_front_starts_from_prior_runs_and_lists_its_own(first):
    m = shop()
    m.speed = pyo.Objective(expr=m.sim.mean["wait"])
    front = pyrsm.pareto(m, [m.total, m.speed], budget=40, seed=1, prior_runs=first.runs(), batch_size=8)
    assert [front.x.min(), front.x.max()] == pytest.approx([0, 4], abs=0.5)
    assert len(front.runs()) == first.nfev + front.nfev

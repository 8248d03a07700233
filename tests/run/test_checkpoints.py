"""However a solve was stopped and wherever it goes on, it keeps every run and its answer, and stays in its budget."""

import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import Recorded, bowl, bowl_mean, never, own_noise

import pyrsm
from pyrsm.methods.adaptive import surrogate
from pyrsm.run.protocol import Incumbent
from pyrsm.run.saving import as_text, from_text

CALL = {"x0": [3, 4], "budget": 300, "seed": 1}
LEVELS = {"slow": 0.6, "fast": 0.0, "dear": 0.3}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.jsonl"


def plant(features):
    """The best has x = (0.6, 0.6), or 0.5 for the first under the limit; 4 in the crew; and the rule 'fast'."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 1), initialize=0.1)
    m.crew = pyo.Var(within=pyo.Integers, bounds=(1, 9) if "integer" in features else (4, 4), initialize=4)
    m.rate = pyo.Var(bounds=(1e-6, 1) if "decades" in features else (1e-3, 1e-3), initialize=1e-3)
    m.rule = pyrsm.Choice(list(LEVELS) if "choice" in features else ["fast"])
    m.sim = pyrsm.Simulation(None, inputs=[m.x, m.crew, m.rate, m.rule], outputs=["cost", "load"])
    m.cost = pyo.Objective(expr=m.sim.mean["cost"])
    if "limit" in features:
        m.limit = pyo.Constraint(expr=m.sim.mean["load"] <= 0.5)
    return m


def true_cost(values):
    x = np.array([values["x[0]"], values["x[1]"]])
    others = (values["crew"] - 4) ** 2 / 30 + np.log10(values["rate"] / 1e-3) ** 2 / 9
    return np.sum((x - 0.6) ** 2) + others + LEVELS[values["rule"]]


def measure(run, features):
    rng = np.random.default_rng(abs(hash(own_noise(run.x, run.rng))))
    cost = true_cost(run.values) + 0.02 * rng.normal() + 500 * ("outliers" in features) * (rng.random() < 0.05)
    return np.nan if "failures" in features and rng.random() < 0.1 else [cost, run.x[0] + 0.02 * rng.normal()]


def study(features, path, closes, size=None, **keywords):
    """Ask and tell to the end. If it `closes`, it is opened anew after each batch."""
    made, call = 0, {"budget": 150, "seed": 1, "journal": path} | keywords
    optimizer = pyrsm.Optimizer(plant(features), **call)
    while not optimizer.done:
        runs = optimizer.ask(size)[::-1]
        optimizer.tell([measure(run, features) for run in runs], runs)
        made += len(runs)
        if closes:
            optimizer.close()
            optimizer = pyrsm.Optimizer(plant(features), **call)
    return optimizer.result(), made


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "keywords"),
    [
        ("", {"size": 5}),
        ("limit", {}),
        ("integer limit", {"size": 7}),
        pytest.param("failures outliers", {"budget": 250}, marks=pytest.mark.slow),
        pytest.param("decades integer", {"batch_size": 8, "budget": 200}, marks=pytest.mark.slow),
        pytest.param("choice limit", {"budget": 400, "size": 12}, marks=pytest.mark.slow),
    ],
)
def test_a_study_that_is_closed_after_each_batch_equals_one_that_stays_open(features, keywords, tmp_path):
    (whole, _), (closed, made) = (study(features, tmp_path / f"{own}", own, **keywords) for own in (False, True))
    assert made == closed.nfev <= keywords.get("budget", 150)
    assert closed.runs().equals(whole.runs())
    assert (closed.values, closed.interval, closed.status) == (whole.values, whole.interval, whole.status)
    assert closed.to_frame().equals(whole.to_frame())
    assert true_cost(closed.values) < 0.1


def test_opening_a_study_repeats_only_its_last_fits(path, monkeypatch):
    fits, fit = [], surrogate.fit_locally
    monkeypatch.setattr(surrogate, "fit_locally", lambda *given: fits.append(1) or fit(*given))
    with pyrsm.Optimizer(**CALL | {"budget": 1000}, journal=path) as optimizer:
        while len(fits) < 30:
            optimizer.tell([bowl(run.x, run.rng) for run in optimizer.ask()])
        awaited = [run.x.tolist() for run in optimizer.ask()]
    fits.clear()
    assert [run.x.tolist() for run in pyrsm.Optimizer(**CALL | {"budget": 1000}, journal=path).ask()] == awaited
    assert len(fits) <= 2


@pytest.mark.slow
def test_runs_that_were_out_when_python_was_closed_can_be_told(path):
    told, is_done = 0, False
    while not is_done:
        with pyrsm.Optimizer(**CALL | {"budget": 80}, journal=path) as optimizer:
            runs = pickle.loads(pickle.dumps(optimizer.ask(9)))
        with pyrsm.Optimizer(**CALL | {"budget": 80}, journal=path) as optimizer:
            optimizer.tell([bowl(run.x, run.rng) for run in runs], runs)
            told, is_done, result = told + len(runs), optimizer.done, optimizer.result()
            with pytest.raises(ValueError, match=r"not waited for|has ended"):
                optimizer.tell([0.0], runs[-1:])
    assert told == result.nfev == len(result.runs()) <= 80
    assert bowl_mean(result.x) < 0.1


@pytest.mark.parametrize("stops", [[120], [40, 90, 140, 190]])
def test_the_estimates_of_stopped_solves_count_toward_the_budget(method, slack, path, stops):
    simulator = Recorded()
    for runs in stops:

        def stop(entry, runs=runs):
            if entry.nfev >= runs:
                raise StopIteration

        pyrsm.minimize(simulator, **CALL, method=method, journal=path, callback=stop)
    result = pyrsm.minimize(simulator, **CALL, method=method, journal=path)
    assert result.success
    assert result.nfev == len(result.runs()) == len(simulator.points) <= CALL["budget"]
    assert bowl_mean(result.x) < 0.02 + 0.2 * slack  # 8 at the start
    if len(stops) == 1:
        assert np.array_equal(result.x, pyrsm.minimize(bowl, **CALL, method=method).x)


@pytest.mark.parametrize("change", [{"batch_size": 8}, {"method": "strong"}, {"budget": 100}, {"budget": 305}])
def test_a_finished_journal_keeps_its_answer_under_another_call(path, change):
    first, simulator = pyrsm.minimize(bowl, **CALL, journal=path), Recorded()
    again = pyrsm.minimize(simulator, **CALL | change, journal=path)
    assert np.array_equal(again.x, first.x)
    assert first.nfev + len(simulator.points) == again.nfev <= max(first.nfev, change.get("budget", 0))
    assert again.interval[0] < again.fun < again.interval[1]


@pytest.mark.parametrize("runs", [250, 300])
@pytest.mark.parametrize("spoil", [lambda text: text[:-9], lambda text: as_text({"Unknown": [[], []]})])
def test_a_state_that_cannot_be_read_costs_no_run(path, spoil, runs):
    """As when a later release has changed the method."""
    pyrsm.minimize(bowl, **CALL, journal=path)
    records = [json.loads(line) for line in path.read_text().splitlines()]
    records = records if runs == 300 else records[: [r["kind"] == "run" and r["number"] for r in records].index(runs)]
    records = [own | {"state": spoil(own["state"])} if "state" in own else own for own in records]
    path.write_text("".join(json.dumps({k: v for k, v in own.items() if k != "crc"}) + "\n" for own in records))
    result = pyrsm.minimize(simulator := Recorded(), **CALL, journal=path)
    assert result.reused == sum(own["kind"] == "run" for own in records)
    assert result.reused + len(simulator.points) <= 300
    assert bowl_mean(result.x) < 0.03


@pytest.mark.slow
def test_a_verdict_is_not_kept_for_a_higher_confidence(path):
    assert study("limit", path, closes=False, confidence=0.6)[0].success
    assert study("limit", path, closes=False, confidence=0.999)[0].status == "unconfirmed"


def test_a_state_is_read_back_exactly():
    x = np.array([0.1 + 0.2, -np.inf, 5e-324])
    back = from_text(as_text([Incumbent(x, np.nan, unmet=("wait",)), np.zeros((0, 2), bool), (np.int64(3), None)]))
    assert (back[0].x.tobytes(), np.isnan(back[0].value), back[0].unmet) == (x.tobytes(), True, ("wait",))
    assert (back[1].shape, back[1].dtype, back[2]) == ((0, 2), bool, (3, None))
    assert from_text(as_text({"os.system": [["command"], ["true"]]})) is None


@pytest.mark.parametrize("args", [(2.0,), (np.array([1.0, 3]),), ("other",)])
def test_other_arguments_for_the_function_are_another_problem(path, args):
    pyrsm.minimize(lambda x, shift, rng: bowl(x, rng), args=(1.0,), **CALL | {"budget": 20}, journal=path)
    with pytest.raises(ValueError, match=r"different problem.*'arguments'"):
        pyrsm.minimize(lambda x, shift, rng: never(x, rng), args=args, **CALL | {"budget": 20}, journal=path)


@pytest.mark.parametrize(
    ("change", "named"), [({"domain": pyo.NonNegativeIntegers}, "integers"), ({"swing": 3}, "data")]
)
def test_a_second_stage_that_differs_is_another_problem(path, change, named):
    def haulage(domain=pyo.NonNegativeReals, swing=1):
        m = pyo.ConcreteModel()
        m.x, m.later = pyo.Var(bounds=(0, 10)), pyrsm.Recourse()
        m.later.surge, m.later.trucks = pyrsm.RandomParam(data=[-1.5, 0, 1.5]), pyo.Var(within=domain)
        m.later.serve = pyo.Constraint(expr=m.x + 10 * m.later.trucks >= 4 + swing * m.later.surge)
        m.later.cost, m.cost = pyo.Objective(expr=10 * m.later.trucks), pyo.Objective(expr=m.x / 2 + m.later.mean)
        return m

    pyrsm.solve(haulage(), seed=1, journal=path)
    with pytest.raises(ValueError, match=f"different problem.*{named}"):
        pyrsm.solve(haulage(**change), seed=1, journal=path)


@pytest.mark.slow
def test_the_path_does_not_depend_on_the_blas_threads():
    script = """
import numpy as np, pyrsm
f = lambda x, rng: float(np.sum((x - 1) ** 2 + 0.1 * x**3)) + rng.normal()
print(pyrsm.minimize(f, [3.0] * 8, bounds=[(0, 5)] * 8, budget=900, seed=1).x.tolist())
"""
    line = [sys.executable, "-c", script]
    assert len({subprocess.check_output(line, env=os.environ | {"OPENBLAS_NUM_THREADS": own}) for own in "12"}) == 1

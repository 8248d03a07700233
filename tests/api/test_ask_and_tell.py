"""Runs in flight, runs that are lost, and batches of a given size."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

import pyrsm

BOX = [(-5, 5)] * 2


def bowl(x, rng):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2 + rng.normal(0, 0.1)


def laboratory():
    """The best is at heat 3 and time 1."""
    m = pyo.ConcreteModel()
    m.heat, m.time = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(bounds=(0, 5), initialize=4)
    m.lab = pyrsm.Simulation(None, inputs=[m.heat, m.time], outputs=["gain", "waste"])
    m.limit = pyo.Constraint(expr=m.lab.mean["waste"] <= 3)
    m.profit = pyo.Objective(expr=m.lab.mean["gain"] - 2 * m.time, sense=pyo.maximize)
    return m


def measure(run):
    heat, time, noise = run.values["heat"], run.x[1], run.rng.normal(0, 0.05, 2)
    return {"gain": -((heat - 5) ** 2) - (time - 2) ** 2 + noise[0], "waste": heat + noise[1]}


def through_a_queue(optimizer, simulate, width, loses=lambda number: False):
    """Runs end in any order. Return all that were handed out."""
    rng, flying, handed = np.random.default_rng(0), [], []
    while True:
        for run in optimizer.ask(width - len(flying)):
            flying += [] if loses(len(handed)) else [pickle.loads(pickle.dumps(run))]
            handed.append(run)
        if not flying:
            return handed
        run = flying.pop(rng.integers(len(flying)))
        optimizer.tell([simulate(run)], [run])


def test_a_model_with_runs_in_flight():
    m = laboratory()
    with pytest.raises(ValueError, match="'lab' has None for a function"):
        pyrsm.solve(m)
    optimizer = pyrsm.Optimizer(m, budget=200, seed=1)
    assert optimizer.result().status == "running"
    handed = through_a_queue(optimizer, measure, 5)
    result = optimizer.result()
    assert optimizer.done
    assert [m.heat.value, m.time.value] == pytest.approx([2.95, 1], abs=0.2)
    assert len(handed) == result.nfev == len(result.runs()) <= 200


@pytest.mark.parametrize("method", ["auto", "strong"])
def test_runs_that_are_never_told(method):
    optimizer = pyrsm.Optimizer([0, 0], bounds=BOX, budget=250, seed=1, method=method)
    lost = range(0 if method == "auto" else 2, 250, 17 if method == "auto" else 250)
    handed = through_a_queue(optimizer, lambda run: bowl(run.x, run.rng), 4, lost.__contains__)
    result = optimizer.result()
    assert result.x == pytest.approx([2, 1], abs=0.2 if method == "auto" else 0.8)
    assert result.nfev == len(handed) - sum(number < len(handed) for number in lost)
    assert 50 < len(handed) <= 250
    assert result.failures == 0


@pytest.mark.slow
def test_a_look_at_the_result_changes_nothing():
    optimizer, told = pyrsm.Optimizer([0, 0], budget=64, seed=1, batch_size=8), 0
    while not optimizer.done:
        run = optimizer.ask()[0]
        assert (optimizer.result().status, len(optimizer.result().runs())) == ("running", told)
        optimizer.tell([bowl(run.x, run.rng)], [run])
        told += 1
    assert optimizer.result().runs().equals(pyrsm.minimize(bowl, [0, 0], budget=64, seed=1, batch_size=8).runs())


def test_added_runs_inform_and_survive_a_restart(tmp_path):
    call, rng = {"budget": 20, "seed": 1, "journal": tmp_path / "lab.jsonl"}, np.random.default_rng(0)
    known = [(x, bowl(x, rng)) for x in rng.uniform(0, 3, (30, 2))]
    with pyrsm.Optimizer([-4, -4], **call) as optimizer:
        for x, value in known:
            optimizer.add({"x[0]": x[0], "x[1]": x[1]}, value)
        with pytest.raises(ValueError, match="x has 3 numbers"):
            optimizer.add([1, 2, 3], 0)
    optimizer = pyrsm.Optimizer([-4, -4], **call)
    optimizer.add(*known[0])  # as a script that is run again would
    handed = through_a_queue(optimizer, lambda run: bowl(run.x, run.rng), 1)
    assert optimizer.result().x == pytest.approx([2, 1], abs=0.25)
    assert len(optimizer.result().runs()) == 30 + len(handed) == 30 + optimizer.result().nfev


@pytest.mark.parametrize(("size", "budget"), [(1, 150), (24, 240), (96, 490)])
def test_all_batches_but_the_last_are_full(size, budget):
    optimizer, sizes = pyrsm.Optimizer(laboratory(), budget=budget, batch_size=size, seed=1), []
    while runs := optimizer.ask():
        sizes.append(len(runs))
        optimizer.tell(map(measure, runs))
    assert set(sizes[:-1]) == {size}
    assert sizes[-1] <= size
    assert sum(sizes) <= budget
    assert optimizer.result().x == pytest.approx([2.95, 1], abs=0.2)


def test_batches_on_a_log_scale_with_threads_and_after_a_crash(tmp_path):
    def simulate(x, rng):
        return np.sum(np.log10(x / [1e-3, 10]) ** 2) + rng.normal(0, 0.02)

    call = {"bounds": [(1e-6, 1e3)] * 2, "log": [0, 1], "budget": 160, "batch_size": 16, "seed": 1}
    whole = pyrsm.minimize(simulate, [1, 1], **call, journal=(path := tmp_path / "runs.jsonl"))
    assert whole.x == pytest.approx([1e-3, 10], rel=0.2)
    lines = path.read_text().splitlines(keepends=True)
    runs = [at for at, line in enumerate(lines) if '"kind": "run"' in line]
    path.write_text("".join(lines[: runs[50]] + lines[runs[53] : runs[58]]))  # workers finish in any order
    with ThreadPoolExecutor(4) as threads:
        resumed = pyrsm.minimize(simulate, [1, 1], **call, journal=path, executor=threads)
    assert resumed.runs().equals(whole.runs())
    assert resumed.reused == 55


def test_a_budget_too_small_for_its_batches_names_the_least():
    with pytest.raises(ValueError, match="at least 196"):
        pyrsm.minimize(bowl, [0, 0], budget=100, batch_size=96)
    assert pyrsm.minimize(bowl, [0, 0], bounds=BOX, budget=196, batch_size=96, seed=1).x == pytest.approx(
        [2, 1], abs=0.2
    )


@pytest.mark.parametrize("size", [None, 20])
@pytest.mark.slow
def test_choices_by_name_in_flight_and_from_a_file(size, tmp_path):
    def model():
        m = pyo.ConcreteModel()
        m.rule, m.lot = pyrsm.Choice(["fifo", "due", (1, 2)]), pyo.Var(bounds=(0, 10), initialize=2)
        m.sim = pyrsm.Simulation(None, inputs=[m.rule, m.lot])
        m.cost = pyo.Objective(expr=m.sim.mean)
        return m

    def cost(run):
        best, level = {"fifo": (3, 1), "due": (6, 0), (1, 2): (8, 2)}[run.values["rule"]]
        return (run.values["lot"] - best) ** 2 / 4 + level + run.rng.normal(0, 0.05)

    optimizer = pyrsm.Optimizer(m := model(), budget=160, seed=1, batch_size=size)
    optimizer.add({"rule": "fifo", "lot": 3}, 1.0)
    while size and (runs := optimizer.ask()):
        assert len(runs) == size
        optimizer.tell(map(cost, runs))
    through_a_queue(optimizer, cost, 4)
    optimizer.result().runs().to_csv(path := tmp_path / "runs.csv", index=False)
    assert (m.rule.value, m.lot.value) == ("due", pytest.approx(6, abs=0.4))
    through_a_queue(again := pyrsm.Optimizer(model(), budget=20, seed=1, prior_runs=path), cost, 1)
    assert (again.result().values["rule"], again.result().values["lot"]) == ("due", pytest.approx(6, abs=0.4))


def test_spare_runs_leave_a_search_among_integers_its_steps():
    m = pyo.ConcreteModel()
    m.crew, m.pace = pyo.Var(bounds=(0, 10), initialize=1, within=pyo.Integers), pyo.Var(bounds=(0, 10), initialize=8)
    m.sim = pyrsm.Simulation(None, inputs=[m.crew, m.pace])
    m.cost = pyo.Objective(expr=m.sim.mean)
    optimizer = pyrsm.Optimizer(m, budget=120, seed=1)
    through_a_queue(optimizer, lambda run: bowl(run.x - [4, 3], run.rng), 8)
    assert optimizer.result().x == pytest.approx([6, 4], abs=0.2)

"""A solve that was killed resumes, repeats no finished run, and ends as if it had never stopped."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import BLACK_BOX_METHODS, ROOT, Recorded, bowl, bowl_mean, bowl_model, load, never

import pyrsm

CALL = {"x0": [3, 4], "budget": 300, "seed": 1}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.jsonl"


def runs_in(path):
    return path.read_bytes().count(b'"kind": "run"') if path.exists() else 0


def same(one, other):
    return (one.x.tobytes(), one.fun, one.nfev, one.nit) == (other.x.tobytes(), other.fun, other.nfev, other.nit)


@pytest.mark.slow
def test_kill_9_at_random_moments(tmp_path):
    # One process for all methods, each solved in a fork that is killed, since starting Python is the slow part.
    script = f"""
import os, random, signal, time
from helpers import bowl
from pyrsm import minimize
def slow(x, rng):
    time.sleep(0.002)
    return bowl(x, rng)
def size(path):
    return os.path.getsize(path) if os.path.exists(path) else 0
random.seed(0)
for method in {BLACK_BOX_METHODS!r}:
    for _ in range(3):
        before, deadline = size(method), time.monotonic() + 5
        if not (child := os.fork()):
            minimize(slow, **{CALL!r}, method=method, journal=method)
            os._exit(0)
        while size(method) < before + 1000 and time.monotonic() < deadline:
            time.sleep(0.002)
        time.sleep(random.uniform(0, 0.05))
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
"""
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"PYTHONPATH": ROOT / "tests"}, check=True
    )
    assert all(runs_in(tmp_path / method) for method in BLACK_BOX_METHODS)
    for method in BLACK_BOX_METHODS:
        simulator, finished = Recorded(), runs_in(tmp_path / method)
        resumed = pyrsm.minimize(simulator, **CALL, method=method, journal=tmp_path / method)
        assert same(resumed, pyrsm.minimize(bowl, **CALL, method=method))
        assert resumed.reused == finished == resumed.nfev - len(simulator.points)


@pytest.mark.slow
def test_a_cut_at_any_byte_loses_only_the_torn_record(path):
    whole = pyrsm.minimize(bowl, **CALL | {"budget": 60}, journal=path)
    written = path.read_bytes()
    for cut in [0, 5, 40, *np.random.default_rng(0).integers(len(written), size=12)]:
        path.write_bytes(written[:cut])
        assert same(pyrsm.minimize(bowl, **CALL | {"budget": 60}, journal=path), whole)
        assert path.read_bytes() == written


def test_a_finished_solve_needs_no_run_and_keeps_its_drawn_seed(path):
    first = pyrsm.minimize(bowl, [3, 4], budget=100, journal=path)
    again = pyrsm.minimize(never, [3, 4], budget=100, journal=path)
    assert same(first, again)
    assert again.seed == first.seed
    assert f"{first.nfev} of the journal's {first.nfev} runs were reused" in again.message
    assert "made by 'bowl', not 'never'" in again.message


def test_pandas_reads_it(path):
    simulator = Recorded(lambda x, rng: np.nan if x[0] < 2 else bowl(x, rng))
    result = pyrsm.minimize(simulator, **CALL, journal=path)
    runs = pd.read_json(path, lines=True, precise_float=True).query("kind == 'run'")
    assert np.array_equal(runs.inputs.tolist(), simulator.points)
    assert runs.outputs.str[0].isna().sum() == result.failures > 0
    assert same(pyrsm.minimize(never, **CALL, journal=path), result)


@pytest.mark.parametrize("budgets", [(100, 600), (300, 310, 700)])
def test_a_larger_budget_carries_on(method, slack, path, budgets):
    simulator = Recorded()
    for budget in budgets:
        before = len(simulator.points)
        result = pyrsm.minimize(simulator, [3, 4], budget=budget, seed=1, method=method, journal=path)
        assert result.reused == before
        assert result.nfev == len(simulator.points) <= budget
    assert result.nfev > budgets[-2]
    assert bowl_mean(result.x) < 0.02 + 0.04 * slack
    assert same(pyrsm.minimize(never, [3, 4], budget=budget, method=method, journal=path), result)


@pytest.mark.parametrize("has_limit", [False, True])
@pytest.mark.slow
def test_a_model_that_holds_its_answer_carries_on(path, has_limit):
    m = bowl_model(simulator := Recorded())
    if has_limit:
        m.limit = pyo.Constraint(expr=m.sim.mean <= 1)
        m.cost.expr = m.x[0]
    for budget in (200, 260, 900):
        result = pyrsm.solve(m, budget=budget, seed=1, journal=path)
        assert result.success
        assert result.nfev == len(simulator.points) <= budget
    assert result.x == pytest.approx([0.01 if has_limit else 1, 2], abs=0.15)


def test_a_simulator_with_noise_of_its_own_and_gradients_resumes(path):
    noise = np.random.default_rng(0)
    first = pyrsm.minimize(lambda x: (x @ x + noise.normal(), 2 * x), **CALL, jac=True, journal=path)
    assert same(pyrsm.minimize(never, **CALL, jac=True, journal=path), first)


def changed_param(m):
    m.price.value = 2


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (changed_param, "'objective'"),
        (lambda m: m.x[0].setub(9), "'bounds'"),
        (lambda m: m.x[0].set_value(2.5), "'start'"),
        (lambda m: m.x[0].fix(), "other variables"),
        (lambda m: m.add_component("order", pyo.Constraint(expr=m.x[0] <= m.x[1])), "'constraints'"),
        (lambda m: m.add_component("limit", pyo.Constraint(expr=m.sim.mean <= 9)), "'simulated constraints'"),
    ],
)
def test_another_problems_journal_is_refused_and_left_alone(path, change, named):
    m = bowl_model()
    m.price = pyo.Param(initialize=1, mutable=True)
    m.cost.expr += m.price * m.x[0]
    pyrsm.solve(m.clone(), budget=50, seed=1, journal=path)
    path.write_bytes(written := path.read_bytes() + b'{"kind": "ru')
    change(m)
    with pytest.raises(ValueError, match=f"different problem.*{named}"):
        pyrsm.solve(m, budget=50, seed=1, journal=path)
    assert path.read_bytes() == written


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda lines: [b"time,yield", b"80,76.5"], "not a pyrsm journal"),
        (lambda lines: [lines[0].replace(b'"version": 1', b'"version": 2'), *lines[1:]], "newer pyrsm"),
        (lambda lines: [lines[0].replace(b'"seed": 1', b'"seed": 7'), *lines[1:]], "seed 7"),
        (lambda lines: [*lines[:4], b"__import__('os').abort()", *lines[4:]], "damaged in line 5"),
        (lambda lines: [*lines[:4], b'{"kind": "run", "inputs": "x"}', *lines[4:]], "damaged in line 5"),
    ],
)
def test_a_file_that_cannot_be_used_is_left_alone(path, spoil, message):
    pyrsm.minimize(bowl, **CALL | {"budget": 40}, journal=path)
    path.write_bytes(written := b"\n".join(spoil(path.read_bytes().split(b"\n"))))
    with pytest.raises(ValueError, match=message):
        pyrsm.minimize(never, **CALL, journal=path)
    assert path.read_bytes() == written


@pytest.mark.slow
def test_a_journal_in_use_is_refused_and_an_optimizer_survives_a_restart(path):
    optimizer, told = pyrsm.Optimizer(**CALL, journal=path), 0
    with pytest.raises(ValueError, match="in use by another solve"):
        pyrsm.minimize(never, **CALL, journal=path)
    while runs := optimizer.ask()[:37]:
        optimizer.tell([bowl(run.x, run.rng) for run in runs[:5]], runs[:5])
        told += len(runs[:5])
        if told % 7 == 0:
            del optimizer
            optimizer = pyrsm.Optimizer(**CALL, journal=path)
    assert same(optimizer.result(), pyrsm.minimize(bowl, **CALL))
    assert told == optimizer.result().nfev


def test_a_full_disk_is_a_clear_error_and_what_was_written_opens(path):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (9000, limits[1]))
    try:
        with pytest.raises(OSError, match="could not be written: File too large"):
            pyrsm.minimize(bowl, **CALL, journal=path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    written = len(pd.read_json(path, lines=True).query("kind == 'run'"))
    resumed = pyrsm.minimize(bowl, **CALL, journal=path)
    assert resumed.reused == written > 10
    assert same(resumed, pyrsm.minimize(bowl, **CALL))


def test_the_sample_of_version_1_opens_whole(path):
    shutil.copy(ROOT / "tests" / "data" / "journal_version_1.jsonl", path)
    written = path.read_bytes()
    result = pyrsm.minimize(bowl, [3, 4], bounds=[(0, 10), (None, 5)], budget=40, journal=path)
    assert result.reused >= 1  # the start; later releases may choose other runs
    assert f"{result.reused} of the journal's 40 runs" in result.message
    assert path.read_bytes().startswith(written)


def rewritten(path, runs, shift, keeps_checkpoints=True):
    """The first so many runs, with their inputs shifted by this share, as by another CPU's or release's rounding."""
    records, kept = map(json.loads, path.read_text().splitlines()), []
    for record in records:
        if record["kind"] == "run" and (runs := runs - 1) < 0:
            break
        if record["kind"] == "run" and record["purpose"] != "start":
            record["inputs"] = [own * (1 + shift) for own in record["inputs"]]
        if keeps_checkpoints or "checkpoint" not in record:
            kept.append(json.dumps({key: own for key, own in record.items() if key != "crc"}) + "\n")
    path.write_text(written := "".join(kept))
    return written


@pytest.mark.parametrize("shift", [3e-14, 1e-5])
@pytest.mark.parametrize("keeps_checkpoints", [True, False])
def test_runs_that_have_moved_are_kept_and_charged(method, slack, path, shift, keeps_checkpoints):
    whole = pyrsm.minimize(bowl, **CALL, method=method, journal=path)
    written = rewritten(path, runs := int(0.8 * whole.nfev), shift, keeps_checkpoints)
    result = pyrsm.minimize(simulator := Recorded(), **CALL, method=method, journal=path)
    assert result.reused == runs
    assert result.nfev == len(result.runs()) == runs + len(simulator.points) <= CALL["budget"]
    assert bowl_mean(result.x) < 0.02 + 0.2 * slack  # 8 at the start
    assert path.read_text().startswith(written)
    if shift < 1e-12 and method != "auto":
        assert result.x == pytest.approx(whole.x, abs=1e-9)
    assert same(pyrsm.minimize(never, **CALL, method=method, journal=path), result)


@pytest.mark.parametrize("is_integer", [False, True])
def test_a_two_stage_solve_resumes(path, is_integer):
    m = load("farmer")["model"] if is_integer else load("assembly")["build"](parts=12, products=6)
    for variable in m.later.component_objects(pyo.Var) if is_integer else ():
        variable.domain = pyo.NonNegativeIntegers
    program = m if is_integer else pyrsm.sample(m, 300, seed=1)
    whole = pyrsm.solve(program, seed=1, journal=path)
    lines = path.read_bytes().splitlines(keepends=True)
    again = pyrsm.solve(program, journal=path)
    assert again.reused == again.nfev == whole.nfev
    path.write_bytes(b"".join([*lines[: max(len(lines) // 2, 2)], lines[-1]]))
    resumed = pyrsm.solve(program, journal=path)
    assert resumed.fun == pytest.approx(whole.fun, rel=2e-6)
    assert resumed.reused == sum(json.loads(line).get("count", 0) for line in lines[: max(len(lines) // 2, 2)])


def test_a_two_stage_solve_carries_on_under_a_larger_budget(path):
    m = load("assembly")["build"](parts=8, products=4)
    first, second = (pyrsm.solve(m, budget=budget, seed=1, journal=path) for budget in (500, 6000))
    assert second.reused == first.nfev < second.nfev <= 6000
    assert second.gap <= first.gap


@pytest.mark.slow
def test_the_command_line_resumes_on_workers(path):
    command = [sys.executable, "-m", "pyrsm", "solve", ROOT / "models" / "newsvendor.py", "--journal", path, "--json"]
    with subprocess.Popen([*command, "--budget", "2500", "--time-limit", "500"], stdout=subprocess.DEVNULL) as solve:
        while runs_in(path) < 200:
            assert solve.poll() is None
            time.sleep(0.01)
        solve.kill()
    done = subprocess.run([*command, "--budget", "2500", "--workers", "2"], capture_output=True, check=True)
    assert json.loads(done.stdout)["reused"] >= 199


@pytest.mark.parametrize("first", ["strong", "spsa", "nelder-mead"])
def test_another_methods_runs_become_observations(path, first):
    made = pyrsm.minimize(bowl, [3, 4], budget=400, seed=1, method=first, journal=path).nfev
    simulator = Recorded()
    result = pyrsm.minimize(simulator, [3, 4], budget=500, seed=1, journal=path)
    assert (result.reused, result.nfev - len(simulator.points)) == (made, made)
    assert result.nfev <= 500
    assert np.abs(result.x - [1, 2]).max() < 0.08
    assert same(pyrsm.minimize(never, [3, 4], budget=500, journal=path), result)


def test_a_solve_on_earlier_runs_resumes_to_the_same_result_and_estimates_on_new_streams(path):
    pyrsm.minimize(bowl, [3, 4], budget=200, seed=1, method="strong", journal=path)
    whole = pyrsm.minimize(bowl, [3, 4], budget=400, seed=1, journal=path)
    lines = path.read_text().splitlines(keepends=True)
    finals = [run["stream"] for run in map(json.loads, lines) if run.get("purpose") == "final"]
    assert len(set(finals)) == len(finals)
    path.write_text("".join(lines[:-90]))
    assert same(pyrsm.minimize(bowl, [3, 4], budget=400, seed=1, journal=path), whole)


@pytest.mark.slow
def test_earlier_runs_are_traced_back_through_an_expression(path):
    def solved(**keywords):
        m = bowl_model()
        m.other = pyrsm.Simulation(bowl, inputs=[[2 * m.x[0] + m.x[1], m.x[1] ** 3]])
        m.cost.expr = m.other.mean
        return pyrsm.solve(m, seed=1, journal=path, **keywords)

    made = solved(budget=900, method="strong").nfev
    result = solved(budget=1100)
    assert result.reused == made
    assert result.x == pytest.approx([(1 - 2 ** (1 / 3)) / 2, 2 ** (1 / 3)], abs=0.05)

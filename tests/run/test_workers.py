"""The result does not depend on who makes the runs, and a worker's faults are survived."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import distributed
import numpy as np
import psutil
import pyomo.environ as pyo
import pytest
from helpers import bowl, bowl_model, load, never
from numpy.testing import assert_allclose

import pyrsm
from pyrsm.modeling.from_scipy import compile_function
from pyrsm.run.jobs import Job, Order
from pyrsm.run.runner import Runner
from pyrsm.run.settings import Settings
from pyrsm.run.streams import Purpose, Stream

CALL = {"x0": [3, 4], "budget": 150, "seed": 1}


def fingerprint(result):
    return result.x.tobytes(), result.fun, result.nfev, result.failures, [entry.x.tobytes() for entry in result.history]


def by_ask_and_tell(function, **keywords):
    optimizer = pyrsm.Optimizer(**keywords)
    while not optimizer.done:
        optimizer.tell([function(run.x, run.rng) for run in optimizer.ask()])
    return optimizer.result()


def workers_left():
    return [child for child in psutil.Process().children() if "LokyProcess" in " ".join(child.cmdline())]


@pytest.fixture(scope="module")
def cluster():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**settings, silence_logs=50) as local, distributed.Client(local) as client:
        yield client


def test_dask_threads_and_ask_and_tell_give_the_same_bits(method, cluster):
    function, call = (lambda x, rng: np.nan if rng.random() < 0.02 else bowl(x, rng)), CALL | {"method": method}
    serial = fingerprint(pyrsm.minimize(function, **call))
    assert fingerprint(pyrsm.minimize(function, **call, executor=cluster)) == serial
    assert fingerprint(by_ask_and_tell(function, **call)) == serial
    with ThreadPoolExecutor(3) as threads:
        assert fingerprint(pyrsm.minimize(function, **call, executor=threads)) == serial


def test_local_workers_give_the_same_bits_and_then_end(method):
    function, call = (lambda x, rng: bowl(x, rng)), CALL | {"method": method}
    assert fingerprint(pyrsm.minimize(function, **call, workers=2)) == fingerprint(pyrsm.minimize(function, **call))
    assert not workers_left()


@pytest.mark.slow
def test_workers_leak_no_semaphore_where_processes_do_not_fork(tmp_path):
    """As on macOS, and on Linux from Python 3.14."""
    (tmp_path / "sitecustomize.py").write_text("import multiprocessing\nmultiprocessing.set_start_method('spawn')\n")
    code = "import pyrsm; pyrsm.minimize(lambda x, rng: x[0] ** 2 + rng.normal(), [3], budget=20, seed=1, workers=2)"
    paths = {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | paths, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.slow
def test_gradients_limits_and_params_travel_too(cluster):
    def solve(**where):
        m = pyo.ConcreteModel()
        m.x, m.target = pyo.Var(bounds=(0, 5)), pyo.Param(initialize=2, mutable=True)
        function = lambda x, target, rng: ((x - target) ** 2 + rng.normal(), [2 * (x - target), 0])  # noqa: E731
        m.sim = pyrsm.Simulation(function, inputs=[2 * m.x, m.target], jac=True)
        m.limit, m.goal = pyo.Constraint(expr=m.sim.mean <= 1), pyo.Objective(expr=m.x)
        return fingerprint(pyrsm.solve(m, budget=200, seed=1, **where))

    assert solve(executor=cluster) == solve()


@pytest.mark.slow
def test_a_second_stage_on_workers(cluster):
    program = pyrsm.sample(load("assembly")["build"](parts=12, products=6), 300, seed=1)
    serial = pyrsm.solve(program, seed=1)
    with ThreadPoolExecutor(2) as threads:
        for where in ({"workers": 2}, {"executor": cluster}, {"executor": threads}):
            assert pyrsm.solve(program, seed=1, **where).fun == pytest.approx(serial.fun, rel=2e-6)


class Counted:
    """Notes in a file each time that it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.path, "a") as file:
            file.write(f"{os.getpid()}\n")

    def __call__(self, x, rng):
        return bowl(x, rng)


@pytest.mark.slow
def test_the_simulator_is_sent_once_and_cheap_runs_travel_in_chunks(tmp_path):
    class Counting(ProcessPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(*arguments)

    with Counting(2, get_context("spawn")) as pool:
        pyrsm.minimize(Counted(tmp_path / "loads"), [3, 4], budget=3000, seed=1, executor=pool)
    loads = (tmp_path / "loads").read_text().split()
    assert len(loads) == len(set(loads)) <= 2
    assert pool.tasks < 3000 / 5


def test_what_cannot_be_sent_is_refused_but_runs_on_threads():
    lock = threading.Lock()

    def guarded(x, rng):
        with lock:
            return bowl(x, rng)

    with pytest.raises(ValueError, match=r"cannot be sent.*ThreadPoolExecutor"):
        pyrsm.minimize(guarded, **CALL, workers=2)
    with ThreadPoolExecutor(2) as threads:
        assert pyrsm.minimize(guarded, **CALL, executor=threads).success


def test_an_exception_comes_back_as_itself(cluster):
    class Jam(Exception):
        def __init__(self, machine, minute):  # such a class does not survive plain pickling
            super().__init__(f"{machine} jammed at {minute}")
            self.machine = machine

    def fragile(x, rng):
        if x[0] < 2.9:
            raise Jam("press", 12)
        return bowl(x, rng)

    with pytest.raises(Jam, match="press jammed at 12") as caught:
        pyrsm.minimize(fragile, **CALL, executor=cluster)
    assert caught.value.machine == "press"
    assert "stream" in caught.value.__notes__[0]
    assert "in fragile" in str(caught.value.__cause__)


def test_skipped_exceptions_are_failed_runs(method):
    def fragile(x, rng):
        return bowl(x, rng) + 0 / int(x[0] > 1.5)

    skipped = pyrsm.minimize(fragile, **CALL | {"budget": 400}, method=method, on_error="skip")
    as_nan = pyrsm.minimize(
        lambda x, rng: bowl(x, rng) if x[0] > 1.5 else np.nan, **CALL | {"budget": 400}, method=method
    )
    assert fingerprint(skipped) == fingerprint(as_nan)
    assert skipped.failures
    assert "ZeroDivisionError" in skipped.message


def test_skipping_hides_neither_a_wrong_reply_nor_a_start_that_always_raises():
    with pytest.raises(ValueError, match="returned None"):
        pyrsm.minimize(lambda x: None, **CALL, on_error="skip")
    with pytest.raises(ValueError, match=r"ZeroDivisionError.*all 20 runs"):
        pyrsm.minimize(lambda x: 1 / 0, **CALL, on_error="skip")


@pytest.mark.parametrize("kind", ["workers", "executor", "dask"])
@pytest.mark.slow
def test_a_killed_worker_costs_a_retry(kind, cluster, tmp_path):
    def mortal(x, rng):
        if x[0] < 2.5 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return bowl(x, rng)

    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        where = {"workers": {"workers": 2}, "executor": {"executor": pool}, "dask": {"executor": cluster}}[kind]
        result = pyrsm.minimize(mortal, **CALL, **where)
    assert (tmp_path / "died").exists()
    assert fingerprint(result) == fingerprint(pyrsm.minimize(bowl, **CALL))


@pytest.mark.slow
def test_a_run_that_always_kills_its_worker_is_named():
    with pytest.raises(ValueError, match=r"died 3 times.*\[3.0, 4.0\]"):
        pyrsm.minimize(lambda x: os._exit(1), **CALL, workers=2)
    assert not workers_left()


@pytest.mark.parametrize("fault", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_no_process_outlives_a_solve(fault, tmp_path):
    script = f"""
import pathlib, time, pyrsm
def slow(x, rng):
    if x[0] < 2.5:
        pathlib.Path({str(tmp_path / "stuck")!r}).touch()
        time.sleep(600)
    return x @ x + rng.normal()
print(pyrsm.minimize(slow, [3, 4], workers=2, seed=1).message)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], start_new_session=True, text=True, **pipes) as solve:
        while not (tmp_path / "stuck").exists():
            assert solve.poll() is None
            time.sleep(0.05)
        children = psutil.Process(solve.pid).children(recursive=True)
        (os.killpg if fault == signal.SIGINT else os.kill)(solve.pid, fault)  # a terminal signals the whole group
        printed, complaints = solve.communicate(timeout=60)
    _, alive = psutil.wait_procs(children, timeout=1)
    assert len(children) >= 2
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)
    if fault == signal.SIGINT:
        assert "Ctrl-C" in printed
        assert not complaints


def test_dask_finishes_the_runs_that_have_begun_and_begins_no_others(cluster, tmp_path):
    def slow(x, rng):
        (tmp_path / str(x[0])).touch()
        time.sleep(0.4)
        return x[0]

    simulator, points = compile_function(slow, [0.0], None, (), False, None, ())[1], np.arange(40.0)[:, None]
    with Runner(simulator, Settings(executor=cluster), None) as runner:
        order = Order(points, [Job(x, Stream(1, Purpose.SEARCH, at)) for at, x in enumerate(points)])
        runner.fill(order, lambda: any(tmp_path.iterdir()))
    assert order.replies
    assert sorted(order.replies) == sorted(float(note.name) for note in tmp_path.iterdir())


def test_the_time_limit_on_threads():
    def slow(x, rng):
        time.sleep(0.005)
        return bowl(x, rng)

    with ThreadPoolExecutor(2) as threads:
        result = pyrsm.minimize(slow, [3, 4], budget=100_000, seed=1, executor=threads, time_limit=1)
    assert "time limit" in result.message
    assert result.nfev < 1000


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"workers": 0}, "at least 1"),
        ({"executor": 4}, "pass workers=N"),
        ({"executor": ThreadPoolExecutor(1), "workers": 2}, "not both"),
        ({"on_error": "ignore"}, "'raise' or 'skip'"),
        ({"journal": 3}, "path of a file"),
    ],
)
def test_mistaken_keywords(keywords, message):
    with pytest.raises(ValueError, match=message):
        pyrsm.solve(bowl_model(never), **keywords)


@pytest.mark.slow
def test_ask_and_tell_in_parts_and_with_gradients():
    def function(x, seed):
        noise = np.random.default_rng(seed).normal(size=3)
        return x @ x + noise[0], 2 * x + noise[1:]

    optimizer = pyrsm.Optimizer(**CALL, jac=True)
    assert optimizer.result().status == "running"
    with pytest.raises(ValueError, match="2 values for 1 run"):
        optimizer.tell([1, 2])
    with pytest.raises(ValueError, match="values come first"):
        optimizer.tell(optimizer.ask(), [1.0])
    while runs := optimizer.ask():
        optimizer.tell([function(runs[-1].x, runs[-1].seed)], runs[-1:])
        if len(runs) > 1:
            with pytest.raises(ValueError, match="not waited for"):
                optimizer.tell([0], runs[-1:])
    assert fingerprint(optimizer.result()) == fingerprint(pyrsm.minimize(function, **CALL, jac=True))
    assert_allclose(optimizer.result().x, 0, atol=0.5)
    with pytest.raises(ValueError, match="has ended"):
        optimizer.tell([])

"""A run that hangs is ended, and counts as an exception."""

import json
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import bowl_model, has_ended, load, never

import pyrsm

CALL = {"x0": [3, 4], "budget": 40, "seed": 1}


def hanging(folder):
    def hangs(x, rng):
        (folder / str(os.getpid())).touch()
        return sum(range(10**15))  # it holds the interpreter's lock, so nothing in its process could end it

    return hangs


def at_one_run(fault):
    """A bowl with this fault at the fifth run of `CALL`, which is told by its point and its stream."""
    runs = []

    def key(x, rng):
        return x.tolist(), rng.bit_generator.state

    pyrsm.minimize(lambda x, rng: runs.append(key(x, rng)) or x @ x + rng.normal(), **CALL)
    return lambda x, rng: fault() if key(x, rng) == runs[4] else x @ x + rng.normal()


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_a_skipped_hang_is_a_failed_run_and_is_not_made_again(workers, tmp_path):
    call = CALL | {"journal": tmp_path / "runs.jsonl", "on_error": "skip", "run_timeout": 1.5}
    result = pyrsm.minimize(at_one_run(lambda: time.sleep(600)), **call, workers=workers)
    as_nan = pyrsm.minimize(at_one_run(lambda: np.nan), **CALL)
    assert result.runs().equals(as_nan.runs())
    assert (result.fun, result.nfev, result.failures) == (as_nan.fun, as_nan.nfev, as_nan.failures)
    assert result.failures
    assert "run_timeout of 1.5 seconds" in result.message
    assert "died" not in result.message
    assert pyrsm.minimize(never, **call).reused == result.nfev


@pytest.mark.slow
def test_the_runs_of_other_workers_are_kept(tmp_path):
    def slow(x, rng):
        """The first run away from the start hangs, and another is under way when it is ended."""
        if x.tolist() != CALL["x0"]:
            try:
                os.symlink(str(os.getpid()), tmp_path / "hung")
                time.sleep(600)
            except FileExistsError:
                time.sleep(0.7)
        with open(tmp_path / "finished", "a") as file:
            file.write(".")
        return x @ x

    with pytest.raises(TimeoutError):
        pyrsm.minimize(slow, **CALL, workers=2, run_timeout=2, journal=tmp_path / "runs.jsonl")
    kinds = [json.loads(line)["kind"] for line in (tmp_path / "runs.jsonl").read_text().splitlines()]
    assert kinds.count("run") == len((tmp_path / "finished").read_text())


def two_goals(m, **keywords):
    m.size = pyo.Objective(expr=m.x[0])
    return pyrsm.pareto(m, [m.cost, m.size], **keywords)


@pytest.mark.parametrize(
    "call",
    [
        pyrsm.solve,
        *(
            pytest.param(call, marks=pytest.mark.slow)
            for call in (pyrsm.evaluate, pyrsm.screen, two_goals, pyo.SolverFactory("pyrsm").solve)
        ),
    ],
)
def test_a_hang_is_ended_and_named(call, tmp_path):
    with pytest.raises(TimeoutError, match=r"run_timeout of 0\.5 seconds") as caught:
        call(bowl_model(hanging(tmp_path)), run_timeout=0.5)
    assert "at the point" in caught.value.__notes__[0]
    assert hasattr(caught.value, "pyrsm_result")
    assert all(has_ended(int(path.name)) for path in tmp_path.iterdir())


@pytest.mark.slow
def test_loading_the_simulator_is_not_timed():
    class SlowToLoad:
        def __reduce__(self):
            return (lambda: time.sleep(2) or (lambda x, rng: 7.0)), ()

        def __call__(self, x, rng):
            raise AssertionError("it was run in this process")

    assert pyrsm.evaluate(bowl_model(SlowToLoad()), replications=2, run_timeout=1.5).mean == 7


@pytest.mark.slow
def test_a_program_is_ended_with_the_processes_that_it_left(tmp_path):
    program = pyrsm.Command(["sh", "-c", f"sleep 600 & echo $! > {tmp_path}/pid", "{0}"])
    with pytest.raises(TimeoutError):
        pyrsm.minimize(program, [1], run_timeout=1.5)
    assert has_ended(int((tmp_path / "pid").read_text()))


def test_it_is_refused_where_it_cannot_be_kept():
    with ThreadPoolExecutor(1) as threads, pytest.raises(ValueError, match=r"run_timeout.*workers=N"):
        pyrsm.minimize(never, **CALL, executor=threads, run_timeout=1)
    for call in (pyrsm.solve, lambda model, **keywords: pyrsm.evaluate(model, [100, 100, 100], **keywords)):
        with pytest.raises(ValueError, match=r"run_timeout.*time_limit"):
            call(load("farmer")["model"], run_timeout=1)
    with pytest.raises(ValueError, match="run_timeout must be a number above 0"):
        pyrsm.minimize(never, **CALL, run_timeout=0)

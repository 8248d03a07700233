"""What holds for every method on any problem."""

import random
import re
import signal
import subprocess
import sys
import time
import zlib
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import TARGET, Recorded, bowl, bowl_mean, bowl_model, never, own_noise
from numpy.testing import assert_allclose, assert_array_equal

import pyrsm
from pyrsm.subproblems.nonlinear import NonlinearModel


def test_a_plain_function_needs_no_settings(method):
    result = pyrsm.minimize(bowl, [3, 4], method=method, seed=1)
    assert result.success
    assert_allclose(result.x, TARGET, atol=0.1)
    assert result.values == {"x[0]": result.x[0], "x[1]": result.x[1]}
    assert [entry.nit for entry in result.history] == list(range(1, result.nit + 1))


def test_a_function_without_noise(method):
    result = pyrsm.minimize(lambda x: np.sum(np.exp(x - TARGET) - x), [3, 4], method=method, seed=1)
    assert result.success
    assert_allclose(result.x, TARGET, atol=5e-3)  # a difference over a wide design is biased
    assert result.stderr == 0
    assert result.interval == (result.fun, result.fun)


def test_a_constant_function(method):
    result = pyrsm.minimize(lambda x: 7, [3, 4], method=method, seed=1, budget=300)
    assert (result.fun, result.success) == (7, True)
    assert_array_equal(result.x, [3, 4])


@pytest.mark.parametrize(
    ("factor", "offset", "units"), [(1e6, 0, [1, 1]), (1e-6, 0, [1, 1]), (1, 1e6, [1, 1]), (1, 0, [1e-3, 1e4])]
)
@pytest.mark.parametrize("upper", [np.inf, 5])
def test_units_do_not_matter(method, factor, offset, units, upper):
    def solve(factor, offset, units):
        bounds = [(1.5 * units[0], upper * units[0]), (-upper * units[1], upper * units[1])]
        scaled = lambda x, rng: factor * bowl(x / units, rng) + offset  # noqa: E731
        return pyrsm.minimize(scaled, [3, 4] * units, bounds=bounds, method=method, seed=2, budget=600).x / units

    plain = solve(1, 0, np.ones(2))
    assert_allclose(plain, [1.5, 2], atol=0.15)
    # A simplex that has all but collapsed compares values that differ by less than the offset's rounding.
    assert_allclose(
        solve(factor, offset, np.array(units)), plain, atol=0.05 if offset and method == "nelder-mead" else 1e-4
    )


def test_maximizing_the_negative_gives_the_same_decision(method):
    low = pyrsm.solve(bowl_model(), method=method, seed=3, budget=400)
    m = bowl_model(lambda x, rng: -bowl(x, rng))
    m.cost.sense = pyo.maximize
    high = pyrsm.solve(m, method=method, seed=3, budget=400)
    assert_allclose(high.x, low.x, rtol=1e-9)
    assert high.fun == pytest.approx(-low.fun)
    assert high.interval == pytest.approx((-low.interval[1], -low.interval[0]))
    assert [entry.fun for entry in high.history] == pytest.approx([-entry.fun for entry in low.history])
    assert pyo.value(m.cost) == pytest.approx(high.fun)


@pytest.mark.parametrize("budget", [40, 57, 131, 500])
def test_the_budget_is_never_passed(method, budget):
    simulator = Recorded()
    result = pyrsm.minimize(simulator, [3, 4], method=method, seed=budget, budget=budget)
    assert result.nfev == len(simulator.points) <= budget


@pytest.mark.parametrize("size", [1, 3, 20])
def test_a_small_budget_is_told_the_least_that_works(method, size):
    with pytest.raises(ValueError, match="too small") as refusal:
        pyrsm.minimize(never, np.ones(size), method=method, budget=3)
    least = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    with pytest.raises(ValueError, match=f"at least {least}"):
        pyrsm.minimize(never, np.ones(size), method=method, budget=least - 1)
    result = pyrsm.minimize(lambda x, rng: bowl(x, rng, 0), np.ones(size), method=method, budget=least, seed=1)
    assert result.success
    assert result.nit >= 1


def test_fifty_runs_in_three_variables_are_of_use():
    start = np.array([3.0, 4, 5])
    answers = [pyrsm.minimize(lambda x, rng: bowl(x, rng, 1), start, budget=50, seed=seed).x for seed in range(5)]
    assert max(bowl_mean(x, 1) for x in answers) < 0.5 * bowl_mean(start, 1)


@pytest.mark.parametrize(
    ("start", "bounds", "best"),
    [
        ([0, 3], [(0, 4), (0, 4)], [1, 2]),
        ([4, 4], [(0, 4), (0, 4)], [1, 2]),
        ([3, 3], [(2, 4), (0, None)], [2, 2]),
        ([3, 4], [(2, 4), (3, 5)], [2, 3]),
        ([3, 3], [(3, 3), (0, 4)], [3, 2]),
        ([3, 3], [(3, 3), (3, 3)], [3, 3]),
        ([9, -9], [(0, 4), (0, 4)], [1, 2]),
        ([3], [(0, 4)], [1]),
        ([0], [(0, 0.5)], [0.5]),
    ],
)
def test_runs_stay_inside_the_bounds(method, slack, start, bounds, best):
    simulator = Recorded(lambda x, rng: bowl(x, rng, TARGET[: x.size]))
    result = pyrsm.minimize(simulator, start, bounds=bounds, method=method, seed=4, budget=1000)
    lower, upper = np.nan_to_num(np.array(bounds, float), nan=np.inf).T
    assert np.all((lower <= simulator.points) & (simulator.points <= upper))
    assert_allclose(result.x, best, atol=0.12 * slack)


@pytest.mark.slow
@pytest.mark.usefixtures("no_gap")
def test_the_interval_covers_the_true_mean(method):
    # The noise swamps the signal, so an estimate that reused the search's luckiest runs would be too low.
    def noisy(x, rng):
        return bowl_mean(x) + 2 * own_noise(x, rng)

    results = [pyrsm.minimize(noisy, [1.2, 2.2], method=method, seed=seed, budget=60) for seed in range(150)]
    covered = [result.interval[0] <= bowl_mean(result.x) <= result.interval[1] for result in results]
    errors = [(result.fun - bowl_mean(result.x)) / result.stderr for result in results]
    assert np.mean(covered) >= 0.89
    assert abs(np.mean(errors)) < 0.3
    assert 0.85 < np.std(errors) < 1.4


def test_the_final_estimate_has_streams_of_its_own(method):
    draws = []

    def simulator(x, rng):
        draws.append(rng.random())
        return bowl(x, rng)

    result = pyrsm.minimize(simulator, [3, 4], method=method, seed=1, budget=1000)
    searched = draws[: result.history[-1].nfev]
    final = draws[-50:]
    assert len(set(final)) == 50
    assert not set(final) & set(searched)


def test_seeds(method):
    def solve(seed):
        return pyrsm.minimize(bowl, [3, 4], method=method, seed=seed, budget=150)

    states = np.random.get_state()[1].copy(), np.random.get_state()[2], random.getstate()  # noqa: NPY002
    first, again, other, drawn = solve(0), solve(0), solve(1), solve(None)
    assert (first.seed, first.fun, list(first.x)) == (0, again.fun, list(again.x))
    assert first.fun != other.fun
    assert solve(drawn.seed).fun == drawn.fun
    assert_array_equal(np.random.get_state()[1], states[0])  # noqa: NPY002
    assert (np.random.get_state()[2], random.getstate()) == states[1:]  # noqa: NPY002


def test_a_simulator_may_change_its_array(method):
    def destructive(x, rng):
        value = bowl(x, rng)
        x[:] = 99
        return value

    results = [pyrsm.minimize(f, [3, 4], method=method, seed=1, budget=200) for f in (bowl, destructive)]
    assert_array_equal(results[0].x, results[1].x)


@pytest.mark.parametrize("wrap", [int, np.int64, np.float32, Fraction, lambda v: np.array([v]), lambda v: np.array(v)])
def test_any_kind_of_number_may_come_back(method, wrap):
    def solve(wrap):
        return pyrsm.minimize(lambda x, rng: wrap(round(1e3 * bowl(x, rng))), [3, 4], method=method, seed=1, budget=99)

    assert solve(wrap).values == solve(float).values


@pytest.mark.parametrize(
    ("reply", "named"),
    [
        (None, "returned None"),
        ("3.5", r"returned '3.5' \(str\)"),
        (np.zeros(3), r"array of shape \(3,\)"),
        ((1.0, np.zeros(2)), "jac=True"),
        ({"cost": 1}, "outputs="),
        (1j, "complex"),
    ],
)
def test_what_is_not_a_number_is_named(method, reply, named):
    with pytest.raises(ValueError, match=named):
        pyrsm.minimize(lambda x: reply, [3, 4], method=method)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_the_search_backs_away_from_failed_runs(method, bad):
    simulator = Recorded(lambda x, rng: bad if x[0] < 1.5 else bowl(x, rng))
    result = pyrsm.minimize(simulator, [3, 2], method=method, seed=5)
    assert result.success
    assert 1.5 <= result.x[0] < 1.7
    assert result.failures == sum(x[0] < 1.5 for x in simulator.points) > 0


def test_runs_that_fail_at_random_are_survived(method):
    def flaky(x, rng):
        lost = np.random.default_rng([rng.integers(2**32), zlib.crc32(x.tobytes())]).random() < 0.1
        return np.nan if lost else bowl(x, rng)

    result = pyrsm.minimize(flaky, [3, 4], method=method, seed=6)
    assert_allclose(result.x, TARGET, atol=0.2)
    assert 0.05 < result.failures / result.nfev < 0.15
    assert "runs at this decision failed" in result.message


def test_a_start_that_always_fails_is_an_error(method):
    with pytest.raises(ValueError, match=r"NaN or infinity in all 20 runs at the start \(x\[0\] = 3, x\[1\] = 4\)"):
        pyrsm.minimize(lambda x: np.nan, [3, 4], method=method)


@pytest.mark.parametrize("kind", [ZeroDivisionError, StopIteration])
def test_an_exception_reaches_the_caller_as_itself(method, kind):
    error = kind("the queue is empty")

    def fragile(x, rng):
        if len(simulator.points) == 30:
            raise error
        return bowl(x, rng)

    simulator = Recorded(fragile)
    m = bowl_model(simulator)
    if method != "nelder-mead":
        m.ring = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 >= 20)
    with pytest.raises(kind) as caught:
        pyrsm.solve(m, method=method, seed=7)
    assert caught.value is error
    (note,) = error.__notes__
    assert str(simulator.points[-1].tolist()) in note
    assert re.search(r"stream \d+ of seed 7", note)
    assert (m.x[0].value, m.x[1].value) == (3, 4)


def assert_best_so_far(result, reason):
    assert not result.success
    assert reason in result.message
    assert "best decision so far" in result.message
    assert_array_equal(result.x, result.history[-1].x)
    assert bowl_mean(result.x[:2]) < bowl_mean(np.array([3, 4]))


def test_ctrl_c_in_a_run(method):
    def interrupted(x, rng):
        if len(simulator.points) == 150:
            signal.raise_signal(signal.SIGINT)
        return bowl(x, rng)

    simulator = Recorded(interrupted)
    result = pyrsm.minimize(simulator, [3, 4], method=method, seed=8)
    assert_best_so_far(result, "Ctrl-C")
    assert result.nfev == len(simulator.points) < 300
    assert abs(result.fun - bowl_mean(result.x)) < 4 * result.stderr
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_skips_the_final_estimate(method):
    def interrupted(x, rng):
        if len(simulator.points) >= 150:
            raise KeyboardInterrupt
        return bowl(x, rng)

    simulator = Recorded(interrupted)
    result = pyrsm.minimize(simulator, [3, 4], method=method, seed=8)
    assert_best_so_far(result, "no fresh estimate")
    assert np.isnan(result.stderr)
    assert "no interval" in str(result)


def test_ctrl_c_in_a_subproblem_waits_until_it_is_safe(general_method, monkeypatch):
    original, finished = NonlinearModel.solve, []

    def interrupted(*arguments, **keywords):
        if len(finished) == 20:
            signal.raise_signal(signal.SIGINT)
        finished.append(original(*arguments, **keywords))
        return finished[-1]

    monkeypatch.setattr(NonlinearModel, "solve", interrupted)
    m = bowl_model()
    m.y = pyo.Var()
    m.cost.expr += 1e-3 * (m.y - m.x[0]) ** 4
    assert_best_so_far(pyrsm.solve(m, method=general_method, seed=8), "Ctrl-C")
    assert len(finished) > 20


def test_the_time_limit(method, monkeypatch):
    simulator = Recorded()
    monkeypatch.setattr(time, "monotonic", lambda: 60.0 * len(simulator.points))  # a run takes a minute
    result = pyrsm.minimize(simulator, [3, 4], method=method, seed=9, time_limit=200 * 60)
    assert_best_so_far(result, "time limit")
    assert 190 <= result.nfev <= 200
    assert abs(result.fun - bowl_mean(result.x)) < 4 * result.stderr


def test_a_callback_may_stop_the_solve(method):
    seen = []

    def callback(entry):
        seen.append(entry)
        if entry.nit == 4:
            raise StopIteration

    result = pyrsm.minimize(bowl, [3, 4], method=method, seed=10, callback=callback)
    assert_best_so_far(result, "callback")
    assert list(result.history) == seen
    assert result.nit == 4


@pytest.mark.slow
def test_nothing_is_printed():
    # A new process, because Ipopt prints its banner only once in each.
    script = """
import numpy as np, pyomo.environ as pyo, pyrsm
from scipy.optimize import LinearConstraint, NonlinearConstraint
from pyrsm.methods.registry import BY_NAME
for method in sorted(set(BY_NAME) - {"l-shaped", "extensive"}):
    limits = [LinearConstraint([[1, 1]] * 3, 1, 1), NonlinearConstraint(lambda x: np.log(x[0]), -1, 9)]
    limits = limits[:1] if method == "nelder-mead" else limits
    pyrsm.minimize(lambda x, rng: x @ x if rng.random() < 0.8 else np.inf, [0.1, 4], constraints=limits,
                   method=method, budget=300, seed=1)
"""
    done = subprocess.run([sys.executable, "-W", "always::RuntimeWarning", "-c", script], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def test_progress_shows_when_asked_or_on_a_terminal(capsys, monkeypatch):
    pyrsm.minimize(bowl, [3, 4], budget=100, progress=True)
    assert "/100" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    pyrsm.minimize(bowl, [3, 4], budget=100, progress=False)
    assert capsys.readouterr().err == ""
    pyrsm.minimize(bowl, [3, 4], budget=100)
    assert "/100" in capsys.readouterr().err

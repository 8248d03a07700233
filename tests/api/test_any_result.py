"""What a result claims is true, for every method: its interval, its status and its warnings."""

import json
import pickle
from importlib import metadata

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import bowl, bowl_mean, bowl_model, covers_as_promised, load, never, own_noise

import pyrsm
from pyrsm.cli import main
from pyrsm.report.page import report_page


def level(x):
    return 1 + (x[0] - 1) ** 2


def chance(x):
    return 1 - 0.97 * np.exp(-((x[0] - 1) ** 2) / 3)


# A simulation and its mean.
AWKWARD = {
    "skewed": (lambda x, rng: level(x) * rng.lognormal(-1.125, 1.5), level),
    "rare": (lambda x, rng: level(x) + 10 * (rng.random() < 0.1), lambda x: level(x) + 1),
    "binary": (lambda x, rng: rng.random() < chance(x), chance),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "strong-x"])
@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.usefixtures("no_gap")
def test_the_interval_covers_an_awkward_output(kind, name):
    simulate, mean = AWKWARD[kind]

    def is_covered(seed):
        result = pyrsm.minimize(simulate, [3], bounds=[(-2, 5)], method=name, budget=100, seed=seed)
        return result.interval[0] <= mean(result.x) <= result.interval[1]

    assert covers_as_promised(is_covered)


@pytest.mark.slow
def test_noise_that_the_final_runs_missed_is_not_forgotten(method):
    simulate, mean = AWKWARD["rare"]
    results = (pyrsm.minimize(simulate, [3], bounds=[(-2, 5)], method=method, budget=100, seed=s) for s in range(60))
    noisy = (own for own in results if "showed no noise" not in str(own.warnings))
    result = next(own for own in noisy if own.fun == pytest.approx(level(own.x)))
    assert result.stderr > 0
    assert result.interval[0] <= mean(result.x) <= result.interval[1]


def test_a_probability_that_was_never_seen_is_not_zero(method):
    result = pyrsm.minimize(lambda x, rng: rng.random() < 1e-9 * x[0], [3], bounds=[(1, 5)], method=method, budget=100)
    assert result.interval[0] == result.fun == 0
    assert 0.03 < result.interval[1] < 1  # a hundred runs cannot rule out 3%


def test_a_random_simulation_that_showed_no_noise_is_not_called_exact(method):
    def solve(simulate):
        return pyrsm.minimize(simulate, [3], bounds=[(-2, 5)], method=method, budget=60, seed=1)

    (warning,) = solve(lambda x, rng: level(x) + 1e9 * (rng.random() < 1e-9)).warnings
    assert "rare event" in warning
    assert solve(level).warnings == ()


def limited(simulate, limit):
    """The bowl, under a limit on a second simulation."""
    m = bowl_model()
    m.other = pyrsm.Simulation(simulate, inputs=[m.x])
    m.cap = pyo.Constraint(expr=m.other.mean <= limit)
    return m


def impossible():
    return limited(lambda x, rng: 5 + x @ x + rng.normal(), 2)


def test_a_limit_on_an_unseen_event_is_unconfirmed_and_not_to_be_loosened():
    result = pyrsm.solve(limited(lambda x, rng: rng.random() < 1e-9, 0.001), budget=150, seed=1)
    assert (result.status, result.success, result.constraints["cap"].is_broken) == ("unconfirmed", False, False)
    (warning,) = result.warnings
    assert "larger budget" in warning
    assert "loosen" not in str(result).lower()


@pytest.mark.parametrize(
    "simulate",
    [bowl, lambda x, rng: bowl_mean(x) + 0.3 * own_noise(x, rng), lambda x, rng: bowl_mean(x) * rng.lognormal(0, 0.3)],
    ids=["common noise", "own noise", "skewed"],
)
def test_an_ordinary_solve_has_no_warnings(method, simulate):
    result = pyrsm.minimize(simulate, [3, 4], method=method, budget=150, seed=1)
    assert result.warnings == ()
    assert result.status == ("converged" if "converged" in result.message else "budget")
    assert "Warning" not in str(result)


@pytest.mark.parametrize(
    ("simulate", "start", "bounds", "words"),
    [
        (lambda x: 7, [3, 4], None, "looks flat"),
        (lambda x, rng: rng.normal(), [3, 4], None, "looks flat"),
        (lambda x, rng: x.sum() + rng.normal(), [0, 0], [(0, 1)] * 2, "better than the start"),
        (lambda x, rng: rng.normal() - x[0] ** 4, [3], None, "along 'x[0]'"),
        (lambda x, rng: np.nan if rng.random() < 0.25 else bowl(x, rng), [3, 4], None, "runs failed"),
    ],
    ids=["constant", "only noise", "best at the start", "unbounded", "failures"],
)
def test_a_search_that_went_wrong_says_so(method, simulate, start, bounds, words):
    result = pyrsm.minimize(simulate, start, bounds=bounds, method=method, budget=200, seed=1)
    assert any(words in warning for warning in result.warnings)
    assert result.success == (result.status in ("budget", "converged"))


def test_a_stopped_solve_has_that_status(method):
    def stop(_):
        raise StopIteration

    assert pyrsm.minimize(bowl, [3, 4], method=method, budget=100, callback=stop).status == "interrupted"
    assert pyrsm.minimize(bowl, [3, 4], method=method, budget=100, time_limit=1e-9).status == "time_limit"


def test_remarks_that_call_for_action_are_warnings():
    def fragile(x, rng):
        return bowl(x, rng) / (rng.random() > 0.2 or [][0])

    skipped = pyrsm.minimize(fragile, [3, 4], budget=100, seed=1, on_error="skip")
    assert any("on_error='raise'" in warning for warning in skipped.warnings)
    misnamed = pyrsm.minimize(lambda x, my_seed=0: x @ x, [3, 4], budget=100, seed=1)
    assert any("'my_seed'" in warning for warning in misnamed.warnings)


def test_a_two_stage_solve_has_a_status():
    solved, stopped = (pyrsm.solve(load("farmer")["model"], time_limit=limit) for limit in (None, 1e-9))
    assert (solved.status, solved.warnings) == ("converged", ())
    assert (stopped.status, stopped.success, bool(stopped.warnings)) == ("time_limit", False, True)


@pytest.mark.slow
def test_an_infeasible_answer_shows_everywhere(capsys, monkeypatch, tmp_path):
    results = pyo.SolverFactory("pyrsm").solve(impossible(), budget=150, seed=1)
    result, (warning,) = results.pyrsm, results.pyrsm.warnings
    assert (result.status, result.success, result.constraints["cap"].is_broken) == ("infeasible", False, True)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert warning in results.solver.message
    assert "breaks 'cap'" in warning
    for shown in (str(result), result._repr_html_(), report_page(result, "title")):
        assert "infeasible" in shown
        assert "Warning:" in shown
    assert pickle.loads(pickle.dumps(result)).warnings == result.warnings

    monkeypatch.setattr("pyrsm.cli.solving.load", lambda _: impossible())
    assert main(["solve", str(tmp_path / "mine.py"), "--budget", "150", "--seed", "1", "--json"]) == 1
    found = json.loads(capsys.readouterr().out)
    assert (found["status"], found["warnings"]) == ("infeasible", [warning])

    assert all(entry.unmet == ("cap",) for entry in result.history[-3:])
    labels = result.plot().axes[0].get_legend_handles_labels()[1]
    assert {"not shown to be feasible", "infeasible start"} <= set(labels)
    assert "answer (infeasible)" in result.plot_path().axes[0].get_legend_handles_labels()[1]


@pytest.mark.slow
def test_an_infeasible_start_is_no_yardstick():
    m = limited(lambda x, rng: x[1] + rng.normal(0, 0.1), 0)
    m.x.set_values({0: 1, 1: 2})  # the best if there were no limit
    result = pyrsm.solve(m, budget=300, seed=1)
    assert (result.status, result.warnings, result.unmet_at_start) == ("budget", (), ("cap",))
    assert result.fun > result.start.mean
    page = report_page(result, "title")
    assert "change from the infeasible start" in page
    assert "gain over the start" not in page


def test_contradictory_constraints_raise_an_infeasible_error(capsys, monkeypatch):
    m = bowl_model(never)
    m.far = pyo.Constraint(expr=m.x[0] + m.x[1] >= 30)
    with pytest.raises(pyrsm.InfeasibleError, match="'far'") as caught:
        pyrsm.solve(m)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    assert issubclass(pyrsm.InfeasibleError, ValueError)
    monkeypatch.setattr("pyrsm.cli.solving.load", lambda _: m)
    assert main(["solve", "mine.py"]) == 2
    assert "InfeasibleError" in capsys.readouterr().err


def test_a_solver_that_fails_raises_a_solver_error():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.later = pyrsm.Recourse()
    m.later.shift = pyrsm.RandomParam(data=[5, 6])
    m.later.y = pyo.Var(bounds=(0, 1))
    m.later.cost = pyo.Objective(expr=pyo.sqrt(m.later.y + m.x - m.later.shift))  # defined nowhere
    m.total = pyo.Objective(expr=m.x + m.later.mean)
    for solve in (pyrsm.solve, pyo.SolverFactory("pyrsm").solve):
        with pytest.raises(pyrsm.SolverError, match="smooth"):
            solve(m)
    assert issubclass(pyrsm.SolverError, ValueError)


def test_a_search_that_runs_far_away_is_an_error():
    result = pyrsm.minimize(lambda x, rng: rng.normal() - x[0] ** 4, [3], method="strong", seed=1)
    assert (result.status, result.success) == ("error", False)
    assert "may be unbounded" in result.warnings[0]


def test_the_version_is_the_distributions():
    assert pyrsm.__version__ == metadata.version("pyomo-rsm")


@pytest.mark.slow
@pytest.mark.usefixtures("no_gap")
def test_a_few_streams_that_agree_leave_room_for_a_rare_event():
    """A jump of 20 in one run of twenty adds 1 to the mean. Most of these solves never see it twice at one point."""

    def is_covered(seed):
        result = pyrsm.minimize(
            lambda x, rng: np.sum((x - 1) ** 2) + 20 * (rng.random() < 0.05),
            [3, -1],
            bounds=[(-2, 5)] * 2,
            budget=60,
            seed=seed,
        )
        assert result.interval[1] > result.interval[0]
        return result.interval[0] <= np.sum((result.x - 1) ** 2) + 1 <= result.interval[1]

    assert covers_as_promised(is_covered)

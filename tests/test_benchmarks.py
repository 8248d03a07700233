"""The benchmarks run without the peers' packages, and print numbers."""

import importlib
import os
import sys
import time

import numpy as np
import pytest
from helpers import ROOT
from scipy import optimize


@pytest.fixture(scope="module")
def script():
    """Imports a benchmark. They import each other by bare names and set the environment, which is all undone."""
    folder = ROOT / "examples" / "benchmarks"
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setattr(os, "environ", dict(os.environ))
        yield importlib.import_module
    for path in folder.glob("*.py"):
        sys.modules.pop(path.stem, None)


def cells(printed, name):
    return next(line for line in printed.splitlines() if line.startswith(name)).split(" | ")[1:]


@pytest.mark.slow
def test_the_best_peer_is_chosen_from_those_installed(script, monkeypatch, capsys):
    peers = script("peers").PEERS
    monkeypatch.setitem(peers, "idle", (lambda problem, seed: problem.x0, []))
    monkeypatch.setitem(peers, "halfway", (lambda problem, seed: problem.x0 / 2, []))
    monkeypatch.setitem(peers, "absent", (None, ["no_such_module"]))
    script("compare").main(["--only", "powell4-small", "--seeds", "1", "--peers", "idle", "halfway", "absent"])
    printed = capsys.readouterr().out
    ours, leader, theirs, ratio = cells(printed, "powell4-small")
    assert "Skipping absent" in printed
    assert leader == "halfway"
    assert float(ratio) == pytest.approx(float(ours) / float(theirs), rel=0.15)


def test_own_seconds_leave_out_the_simulation(script, monkeypatch):
    problem, clock = script("problems").load("branin2"), [0.0]

    def spend(seconds):
        clock[0] += seconds

    def peer(posed, seed):
        spend(3)
        posed.simulate(posed.x0, None)
        return posed.x0

    monkeypatch.setattr(time, "process_time", lambda: clock[0])
    monkeypatch.setattr(problem, "simulate", lambda x, rng: spend(50))
    monkeypatch.setitem(script("peers").PEERS, "slow", (peer, []))
    assert script("compare").gap_and_seconds("branin2", "slow", 0) == (1, 3)


def test_the_hills_have_their_published_minima(script):
    near = {"branin2": [3.14, 2.27], "camel2": [0.09, -0.71], "hartmann3": [0.11, 0.56, 0.85], "levy3": [1.1] * 3}
    near |= {"hartmann6": [0.2, 0.15, 0.48, 0.28, 0.31, 0.66], "ackley4": [0.0] * 4}
    for name in script("problems").SUITES["hills"]:
        problem = script("problems").load(name)
        assert optimize.minimize(problem.mean, near[name]).fun == pytest.approx(problem.best, abs=1e-5)


def test_the_comparison_runs_without_peers(script, capsys):
    script("compare").main(["--only", "gaussian2-small", "--seeds", "1", "--peers", "none", "--method", "strong"])
    assert float(cells(capsys.readouterr().out, "gaussian2-small")[0]) > 0


def test_the_gradient_table_has_three_gaps_and_two_ratios(script, capsys):
    script("gradients").main(["--only", "quadratic6-flat", "--seeds", "1", "--budget", "100"])
    numbers = [float(cell) for cell in cells(capsys.readouterr().out, "quadratic6-flat")]
    assert len(numbers) == 5
    assert all(number > 0 for number in numbers)


def test_gradients_have_noise_of_the_responses_kind_and_leave_the_response_alone(script):
    plain, problem = script("problems").load("quadratic15-prop"), script("gradients").with_gradients("quadratic15-prop")
    value, gradient = problem.simulate(problem.x0, np.random.default_rng(1))
    assert value == plain.simulate(plain.x0, np.random.default_rng(1))
    assert 0.05 < np.abs(gradient / (2 * problem.x0) - 1).max() <= 0.1


@pytest.mark.slow
def test_an_ablation_switches_its_part_off(script, capsys):
    ablation = script("ablation")
    ablation.main(["small", "--only", "gaussian2", "--seeds", "2", "--without", "region-size"])
    assert float(cells(capsys.readouterr().out, "region-size")[0]) != 1


def test_no_neighbour_beats_the_best_decisions_of_the_benchmark(script):
    for build in script("decision_problems").PROBLEMS.values():
        problem = build()
        steps = np.diag(np.ones(problem.best.size) if problem.integer else 0.01 * problem.best)
        assert np.all(problem.means(problem.best)[1:] <= problem.limit + 1e-6)
        for x in np.vstack([problem.best + steps, problem.best - steps]):
            assert problem.gap(x) > -1e-9 or not problem.is_feasible(x)


@pytest.mark.filterwarnings("ignore")  # mpi-sppy's own, at import
def test_the_table_of_loading_times(script, capsys):
    pytest.importorskip("mpisppy")
    script("scenario_loading").main(["--sizes", "12x6", "--repeats", "1"])
    assert float(cells(capsys.readouterr().out, "12 |")[-1]) > 0


@pytest.mark.slow
def test_the_table_of_decisions(script, capsys):
    script("decisions").main(["--only", "staffing-8", "--seeds", "1", "--solvers", "auto", "--workers", "1"])
    assert 0 <= float(cells(capsys.readouterr().out, "staffing-8")[2]) < 0.1


@pytest.mark.slow
def test_a_simulated_term_beats_its_tangent_in_an_existing_model(script, capsys):
    script("existing_models").main(["--only", "transport", "--seeds", "1", "--budget", "150"])
    _, _, plain, ours, _, feasible, _, ratio = cells(capsys.readouterr().out, "transport")
    assert -0.01 <= float(ours.rstrip("%")) < 2 < float(plain.rstrip("%"))
    assert feasible == "1 of 1"
    assert float(ratio) > 0


@pytest.mark.slow
def test_choices_leave_less_of_the_gap_than_optuna(script, capsys):
    pytest.importorskip("optuna")
    script("choices").main(["--seeds", "3", "--problems", "recipe"])
    ours, theirs = (float(line.split(" | ")[3]) for line in capsys.readouterr().out.splitlines()[2:])
    assert 0 <= ours < theirs


@pytest.mark.slow
def test_the_peers_for_lists_keep_their_promises(script, capsys):
    lists = script("lists")
    close, spread = lists.PROBLEMS["10 that nearly tie"], lists.PROBLEMS["20 evenly spaced"]
    assert sum(lists.by_kim_nelson(close, seed)[0] == 0 for seed in range(20)) >= 17
    # A pick from the first five runs of each design loses about 0.2.
    assert np.mean([spread.means[lists.by_ocba(spread, seed, 600)[0]] for seed in range(20)]) < 0.1
    lists.main(["--only", "20 evenly", "--seeds", "1"])
    assert len(cells(capsys.readouterr().out, "20 evenly")) == 6


def test_the_table_of_coverage(script, capsys):
    script("coverage_rates").main(["--only", "few runs", "--seeds", "2"])
    runs, holds, false, *_ = cells(capsys.readouterr().out, "bowl in 2")
    assert (int(runs), holds[-4:], false) == (pytest.approx(60, abs=3), "of 2", "-")


def test_the_models_without_noise_reach_their_published_optima(script):
    equations = script("equations")
    for build, optimum in [(equations.eason, 0.2770448), (equations.hs71, 17.0140173)]:
        objective, violation, *_ = equations.measure(build, equations.by_pyrsm)
        assert (objective, violation) == pytest.approx((optimum, 0), abs=1e-6)

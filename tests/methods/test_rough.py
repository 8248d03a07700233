"""Failures with an edge, crash markers, outliers and plateaus."""

import zlib

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import on_most_seeds
from scipy.optimize import LinearConstraint

import pyrsm
from pyrsm.run.crashes import Crashes

TARGET = np.array([1.5, -2.0])


def bowl(x):
    return float(np.sum((x - TARGET) ** 2))


def private(x, rng):
    """A generator that differs from point to point, also on one stream."""
    return np.random.default_rng([rng.integers(2**63), zlib.crc32(np.asarray(x).tobytes())])


def fenced(fails, marker=np.nan, mean=bowl, rate=0.0):
    def simulate(x, rng):
        rng = private(x, rng)
        return marker if fails(x) or rng.random() < rate else mean(x) + 0.1 * rng.normal()

    return simulate


def solved(simulate, x0, budget=300, seed=1, **keywords):
    return pyrsm.minimize(simulate, x0, **{"bounds": [(-6, 6)] * len(x0), **keywords}, budget=budget, seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fails", "rate", "least"),
    [
        (lambda x: x[0] - 2 * x[1] > 0.5, 0, 5.0),
        (lambda x: x[0] - 2 * x[1] > 0.5, 0.1, 5.0),
        (lambda x: np.hypot(x[0] + 1.5, x[1] - 2) > 3, 0, 4.0),
    ],
    ids=["line", "line and chance", "circle"],
)
@on_most_seeds
def test_it_slides_along_the_edge_of_where_runs_fail(fails, rate, least, seed):
    result = solved(fenced(fails, rate=rate), [-4, 1], budget=500, seed=seed)
    assert not fails(result.x)
    assert bowl(result.x) < least + 0.2


@pytest.mark.slow
@on_most_seeds
def test_an_edge_in_six_inputs_under_an_equality(seed):
    def mean(x):
        return float(np.sum((x - 1) ** 2))

    level = LinearConstraint([0, 0, 0, 0, 1, 1], 0, 0)
    result = solved(
        fenced(lambda x: x[:4].sum() > 0, mean=mean), [-3, 1, -2, 0, 2, -2], 800, constraints=level, seed=seed
    )
    assert result.x[:4].sum() <= 0
    assert mean(result.x) < 6.3  # 6 at the origin


@pytest.mark.slow
@on_most_seeds
def test_failures_at_random_are_not_taken_for_an_edge(seed):
    assert bowl(solved(fenced(lambda x: False, rate=0.3), [-5, 5], seed=seed).x) < 0.01


@pytest.mark.slow
def test_failures_at_random_do_not_hold_back_a_long_way():
    results = [solved(fenced(lambda x: False, rate=0.4), [-4, 1], 250, seed, bounds=None) for seed in range(15)]
    assert sum(bowl(result.x) < 0.05 for result in results) >= 14


@pytest.mark.parametrize("method", ["auto", "strong", "nelder-mead"])
def test_a_marker_is_the_same_as_nan(method):
    results = [solved(fenced(lambda x: x[0] > 1, own), [-3, 3], method=method, seed=2) for own in (np.nan, 1e12)]
    assert results[0].failures == results[1].failures > 0
    assert np.array_equal(results[0].x, results[1].x)


@pytest.mark.slow
@pytest.mark.parametrize("marker", [1e12, -1e30, 1e308])
@on_most_seeds
def test_a_start_among_crashes(marker, seed):
    result = solved(fenced(lambda x: x[1] > 1, marker), [0, 5], budget=200, seed=seed)
    assert bowl(result.x) < 0.02
    assert result.failures >= 2
    assert "crashed at the start" in result.message


@on_most_seeds
def test_a_start_among_crashes_that_fill_all_but_the_lowest_decades(seed):
    result = solved(
        lambda x: 1e12 if x[0] > 1e-4 else (np.log10(x[0]) + 6) ** 2, [0.5], 150, bounds=[(1e-9, 1)], seed=seed
    )
    assert result.fun < 2  # 4 at the edge


def test_a_journal_keeps_the_marker_and_replays_it(tmp_path):
    simulate, journal = fenced(lambda x: x[1] > 1, 7e20), tmp_path / "runs.jsonl"
    first, again = (solved(simulate, [0, 5], budget=100, journal=journal) for _ in range(2))
    assert "7e+20" in journal.read_text()
    assert (again.reused, again.failures, again.fun) == (first.nfev, first.failures, first.fun)


@pytest.mark.slow
def test_markers_are_judged_alike_on_workers():
    def simulate(x, rng):
        return 1.234567e15 if x[0] > 1 else x @ x - 3 * x[0] + rng.normal()

    alone, shared = (solved(simulate, [-1, 2], budget=120, workers=workers) for workers in (1, 2))
    assert alone.failures == shared.failures > 0
    assert np.array_equal(alone.x, shared.x)


@pytest.mark.parametrize(
    ("batches", "crashed"),
    [
        ([[3.1, 1e12, 2.2]], [1e12]),
        ([[3.1, 1e12, -1e50, 2.0**80]], [1e12, -1e50, 2.0**80]),
        ([[3.1, 1.234567e15], [1.234567e15, 2.0]], [1.234567e15]),
        ([[3.1, 1.234567e15], [2.0, 7.654321e14]], []),
        ([[1e12, 4e12, 9e12, 0.5]], []),
        ([[0.0, 0.0, 1e12]], []),
        ([[2.5e7, 1e12]], []),
        ([[1e-6, 1e6]], []),
        ([[1.1e160, 2.3e160]], []),
    ],
)
def test_which_numbers_mark_a_crash(batches, crashed):
    crashes, found = Crashes([0]), []
    for number, batch in enumerate(map(np.array, batches)):
        found += batch[crashes.among(batch[:, None], [np.array([number, at]) for at in range(batch.size)])].tolist()
    assert found == crashed


@pytest.mark.slow
@on_most_seeds
def test_a_large_response_is_no_crash(seed):
    result = solved(lambda x: 1e12 * bowl(x), [2.5, -2], budget=150, seed=seed)  # exactly 1e12 at the start
    assert result.failures == 0
    assert bowl(result.x) < 1e-6


def with_outliers(excess, rate):
    def simulate(x, rng):
        rng = private(x, rng)
        return bowl(x) + 0.1 * rng.normal() + excess * (rng.random() < rate(x))

    return simulate


@pytest.mark.parametrize("excess", [300, -1e7])
@pytest.mark.slow
def test_outliers_do_not_derail_the_search(excess):
    results = [solved(with_outliers(excess, lambda x: 0.08), [-3, 3], seed=seed) for seed in range(3)]
    assert np.median([bowl(result.x) for result in results]) < 0.01


@pytest.mark.slow
@on_most_seeds
def test_outliers_do_not_derail_a_selection_among_integers(seed):
    simulate, m = with_outliers(1e6, lambda x: 0.05), pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-30, 30), initialize=15, within=pyo.Integers)
    m.sim = pyrsm.Simulation(lambda a, b, rng: simulate(np.array([a, b]) / 2, rng), inputs=[m.x[0], m.x[1]])
    m.cost = pyo.Objective(expr=m.sim.mean)
    assert bowl(pyrsm.solve(m, budget=400, seed=seed).x / 2) < 0.3


@pytest.mark.slow
@on_most_seeds
def test_outliers_count_in_the_estimate(seed):
    result = solved(with_outliers(1e5, lambda x: 0.2), [-3, 3], budget=1000, seed=seed)
    assert result.failures == 0
    assert abs(result.fun - 2e4) < 3.5 * 4e4 / np.sqrt(50)
    assert any("far beyond" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.usefixtures("no_gap")
def test_outliers_count_in_a_constraint():
    def load(x, rng):
        rng = private(x, rng)
        return 10 * x + 0.1 * rng.normal() + 500 * (rng.random() < 0.1)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 20), initialize=1)
    m.sim = pyrsm.Simulation(load, inputs=[m.x])
    m.limit = pyo.Constraint(expr=m.sim.mean <= 150)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    answers = [pyrsm.solve(m.clone(), budget=1000, seed=seed).x[0] for seed in range(5)]
    assert np.median(answers) > 6.5
    assert sorted(answers)[-2] < 10.7  # the mean allows 10, and the ordinary runs alone 15


@pytest.mark.slow
def test_outliers_that_depend_on_the_decision_are_avoided():
    def rate(x):
        return 0.25 / (1 + np.exp(-3 * x[0]))

    answers = [solved(with_outliers(2000, rate), [2, -2], budget=1200, seed=seed).x for seed in range(3)]
    assert np.median([bowl(x) + 2000 * rate(x) for x in answers]) < 60  # 13 at best, and 495 at the bowl's bottom


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1])
@on_most_seeds
def test_it_leaves_a_plateau_under_an_equality(noise, seed):
    shares = {"bounds": [(0, 1)] * 3, "constraints": LinearConstraint([1, 1, 1], 1, 1)}
    result = solved(lambda x, rng: min(x[0], 0.2) + noise * rng.normal(), [1, 0, 0], **shares, seed=seed)
    assert result.x[0] < 0.02
    assert result.x.sum() == pytest.approx(1)

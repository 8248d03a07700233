"""Automated RSM follows its paper. The tests look at the runs that it asks for, and judge answers by the truth."""

import dataclasses
import math
import re
from itertools import groupby

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import TARGET, Recorded, bowl, bowl_mean, bowl_model, load, never
from numpy.testing import assert_allclose

import pyrsm
from pyrsm.methods import RSM


def trace(function, size=2, algorithm=5, budget=2000, **options):
    """From the origin, with a coded unit of 1. The result, and the points of each iteration."""
    simulator = Recorded(lambda x, rng: function(x))
    method = RSM.published(algorithm, initial_radius=math.sqrt(size), **{"restarts": 0} | options)
    result = pyrsm.minimize(simulator, np.zeros(size), method=method, budget=budget, seed=1)
    ends = [entry.nfev for entry in result.history]
    return result, np.split(np.array(simulator.points), [1, *ends])[1:-1]


def reach(points, centre=0):
    """The distances from the centre, in order, each with its number of runs in a row."""
    return [(length, len(list(runs))) for length, runs in groupby(np.linalg.norm(points - centre, axis=1).round(3))]


def valley(x):
    """A plane wherever the first design looks, which turns up again at x[0] = 4."""
    return abs(x[0] - 4)


def test_myers_and_khuri_stop_at_the_first_significant_rise():
    result, (first,) = trace(valley, max_iterations=1)
    assert reach(first)[:7] == [(1.414, 4), (0, 5 + 5), (1, 5), (2, 5), (3, 5), (4, 5), (5, 5)]
    assert_allclose(result.x, [4, 0], atol=1e-9)


def test_three_in_a_row_runs_each_point_once():
    result, (first,) = trace(valley, algorithm=1, max_iterations=1)
    assert reach(first)[2:10] == [*((step, 1) for step in range(1, 8)), (0, 5)]
    assert_allclose(result.x, [4, 0], atol=1e-9)


def test_a_line_search_ends_on_a_plateau():
    result, _ = trace(lambda x: max(2 - x[0], 0), max_iterations=1)
    assert result.history[0].nfev < 100


@pytest.mark.parametrize(("algorithm", "shrink"), [(5, 0.5), (7, 0.9)])
def test_a_minimum_inside_shrinks_the_region_and_keeps_the_second_phase(algorithm, shrink):
    best = np.array([0.5, -0.25, 0.1])
    result, (first, second) = trace(lambda x: np.sum((x - best) ** 2), 3, algorithm)
    assert reach(first)[:3] == [(1.732, 8), (0, 5), (1.732, 6)]  # the axial points join the cube
    assert reach(second, best)[0] == (round(shrink * math.sqrt(3), 3), 8 + 6)
    assert_allclose(result.x, best)
    assert "ended by CONVERGE" in result.message


@pytest.mark.parametrize("function", [lambda x: (x[0] - 5) ** 2 + x[1] ** 2, lambda x: 3 * x[1] ** 2 - (x[0] + 1) ** 2])
def test_otherwise_ridge_analysis_leads_back_to_the_first_phase(function):
    result, (_, second) = trace(function, max_iterations=2)
    assert_allclose(result.history[0].x, [math.sqrt(2), 0], atol=1e-6)
    assert reach(second, result.history[0].x)[:2] == [(1.414, 4), (0, 5)]


def test_an_input_without_effect_stays_where_it_is():
    result, _ = trace(lambda x: (x[0] - 0.3) ** 2 + 0.7)
    assert_allclose(result.x, [0.3, 0], atol=1e-4)
    assert "CONVERGE" in result.message


@pytest.mark.parametrize(
    ("options", "designs"),
    [
        ({"algorithm": 6}, [(0.707, 8), (0.354, 8)]),
        ({"variance_factor": 0.5}, [(1.414, 16), (1.414, 32)]),
        ({"variance_factor": 0.5, "shrink_after_rejections": 2}, [(1.414, 16), (0.707, 16)]),
    ],
)
def test_the_answers_to_a_lack_of_fit(options, designs):
    result, iterations = trace(lambda x: np.sum((x - 0.2) ** 4), max_iterations=3, **options)
    assert [reach(points)[0] for points in iterations[1:]] == designs
    assert not result.x.any()


@pytest.mark.parametrize("algorithm", [5, 6])
def test_a_search_that_rejects_every_quadratic_has_not_converged(algorithm):
    result, _ = trace(lambda x: np.sum(np.abs(x - 1e-4) ** 0.5), algorithm=algorithm, budget=6000, restarts=1)
    assert not result.x.any()
    assert result.status != "converged"
    assert any("No quadratic fitted" in warning for warning in result.warnings)
    assert "stopped without converging" in result.message


def test_a_restart_that_rejects_every_quadratic_does_not_undo_convergence():
    def walled(x):
        """The first design is a bowl's, and a design of that size around the minimum meets a wall."""
        return np.sum((x - [0.5, 0]) ** 2) + 50 * (x[0] > 1.8)

    result, _ = trace(walled, budget=6000, restarts=1)
    assert_allclose(result.x, [0.5, 0], atol=1e-9)
    assert (result.status, "ended by IMPROVE" in result.message) == ("converged", True)


def test_a_restart_can_begin_at_the_start():
    _, (_, again) = trace(lambda x: np.sum((x - 0.5) ** 2), fu_version=True, restarts=1, restart_from="start")
    assert reach(again)[:2] == [(1.414, 4), (0, 5)]


def two_wells(x):
    return min((x[0] - 1) ** 2, (x[0] - 8) ** 2 - 5)


@pytest.mark.parametrize(("origin", "found"), [("best", 1), ("random", 8)])
def test_random_restarts_leave_a_local_minimum(origin, found):
    method = RSM(restarts=10, restart_from=origin)
    result = pyrsm.minimize(two_wells, [1.5], bounds=[(0, 10)], method=method, budget=5000, seed=1)
    assert result.x[0] == pytest.approx(found, abs=0.01)


def test_random_restarts_keep_to_the_constraints_and_pass_over_failures():
    simulator = Recorded(lambda x, rng: math.nan if x[0] < -1 else np.sum((x - 3) ** 2))
    m = bowl_model(simulator, start=(1, 0.5), bounds=(-5, 5))
    m.row = pyo.Constraint(expr=m.x[0] == 2 * m.x[1])
    m.disc = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 5)
    result = pyrsm.solve(m, method=RSM(restarts=4, restart_from="random", max_iterations=4), budget=2000, seed=1)
    assert result.failures
    assert_allclose(np.array(simulator.points) @ [1, -2], 0, atol=1e-6)
    assert_allclose(result.x, [2, 1], atol=1e-4)


def test_improve_counts_iterations_without_a_change():
    result, _ = trace(lambda x: 7, improve_patience=6)
    assert (result.nit, "ended by IMPROVE" in result.message) == (6, True)


def test_maxeval_ends_the_iteration_that_reaches_it():
    result, _ = trace(lambda x: 7, max_evaluations=100)
    assert result.history[-2].nfev <= 100 < result.history[-1].nfev
    assert "ended by MAXEVAL" in result.message


def test_fu_stops_at_the_first_quadratic_and_a_restart_has_the_first_region():
    result, (_, again) = trace(lambda x: np.sum((x - 0.5) ** 2), fu_version=True, restarts=1)
    assert reach(again, 0.5)[:3] == [(1.414, 4), (0, 5), (1.414, 4)]
    assert "Fu's rule brought a restart after iteration 1" in result.message


@pytest.mark.parametrize(("size", "limit", "corners"), [(8, 10, 256), (8, 5, 64), (20, 5, 32)])
def test_fractions_take_over(size, limit, corners):
    _, (first,) = trace(valley, size, full_factorial_limit=limit, max_iterations=1)
    assert reach(first)[0] == (round(math.sqrt(size), 3), corners)


@pytest.mark.parametrize("size", [13, 200])
def test_many_inputs(size):
    result = pyrsm.minimize(lambda x: x @ x, np.ones(size), method=RSM(), budget=3000, seed=1)
    assert result.x @ result.x < 0.01 * size


def test_noise_that_cancels_on_a_common_stream():
    result = pyrsm.minimize(
        lambda x, rng: np.sum(np.exp(x - TARGET) - x) + 9 * rng.normal(), [3, 4], method=RSM(), seed=1
    )
    assert_allclose(result.x, TARGET, atol=5e-3)
    assert "ended by CONVERGE" in result.message


@pytest.mark.parametrize("number", range(1, 9))
def test_every_algorithm_solves_a_bounded_problem(number):
    method = RSM.algorithm(number, common_random_numbers=number % 3 > 0)
    result = pyrsm.minimize(bowl, [3, 4], bounds=[(1.5, 9), (0, 9)], method=method, budget=600, seed=number)
    assert bowl_mean(result.x) < bowl_mean(np.array([1.5, 2])) + 0.2


def test_repeats_run_their_finalists_again_and_pick_the_best():
    simulator = Recorded(lambda x, rng: x @ x + rng.normal())
    method = RSM.published(3, initial_radius=0.5, fu_version=True, restarts=0, repeats=12, finalist_replications=400)
    result = pyrsm.minimize(simulator, [1, 1], method=method, budget=18_000, seed=1)
    finalists = simulator.points[result.history[-2].nfev : result.history[-1].nfev : 400]
    assert result.history[-1].nfev - result.history[-2].nfev == 10 * 400
    assert result.x @ result.x < min(x @ x for x in finalists) + 0.3


@pytest.mark.slow
def test_a_final_selection_beats_the_minimum_of_five_shared_streams():
    def error(seed):
        method = RSM(restarts=0, improve_patience=12, finalist_replications=100)
        return pyrsm.minimize(lambda x, rng: (x[0] - rng.normal()) ** 2, [3], method=method, seed=seed).x[0] ** 2

    assert np.mean([error(seed) for seed in range(4)]) < 1 / 5 / 2  # the mean of five draws has a variance of 1 / 5


def test_repeats_keep_within_the_budget():
    result = pyrsm.minimize(bowl, [3, 4], method=RSM(repeats=100, fu_version=True), budget=700, seed=1)
    assert re.search(r"only \d+ of the 100 repeats", result.message)
    assert result.success


@pytest.mark.slow
def test_the_defaults_end_near_the_optimum_of_a_flat_function():
    script = load("automated_rsm_functions")
    results = [pyrsm.solve(script["build"]("gaussian"), method=RSM(), budget=1500, seed=seed) for seed in range(3)]
    assert np.median([script["gaussian"](result.x) + 10 for result in results]) < 0.6  # 4.3 at the start


@pytest.mark.slow
@pytest.mark.parametrize(("name", "published"), [("rosenbrock", 1.02), ("powell", 0.19)])
def test_the_defaults_follow_a_curved_valley_to_twice_the_papers_error(name, published):
    script = load("automated_rsm_functions")
    results = [pyrsm.solve(script["build"](name), method=RSM(), budget=20_000, seed=seed) for seed in range(3)]
    assert np.median([script[name](result.x) for result in results]) < 2 * published


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RSM(line_search="golden"), "line_search must be one of 'myers-khuri', 'three-in-a-row'"),
        (lambda: RSM(shrink_at_minimum=50), "shrink_at_minimum must be a number between 0 and 1"),
        (lambda: RSM(centre_replications=1), "centre_replications must be a whole number of at least 2"),
        (lambda: RSM(restarts=None), "restarts must be a whole number of at least 0"),
        (lambda: RSM(converge_distance=0), "converge_distance must be a number above 0"),
        (lambda: RSM(restart_from="anywhere"), "restart_from must be one of 'best', 'start', 'random'"),
        (lambda: RSM(widen_in_noise=0.5), "widen_in_noise must be a number above 1"),
        (lambda: RSM.algorithm(9), "numbered 1 to 8"),
        (lambda: pyrsm.minimize(never, [1, 1], method=RSM(scale=[1, 2, 3])), "there are 2 variables"),
    ],
)
def test_options_are_checked(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_default_is_a_variant_of_algorithm_five():
    assert RSM() == RSM.algorithm(5, restarts=1) != RSM.published()
    assert RSM.published() == RSM.as_published(5, initial_radius=1)
    assert len({RSM.algorithm(number) for number in range(1, 9)}) == 8
    with pytest.raises(dataclasses.FrozenInstanceError):
        RSM().restarts = 3


def test_the_functions_have_the_papers_minima():
    for name, (function, _, best) in load("automated_rsm_functions")["FUNCTIONS"].items():
        assert function(best) == pytest.approx({"gaussian": -10, "asymmetric": 23.311}.get(name, 0), abs=1e-3)
        assert all(
            function(best + step) > function(best) for step in np.vstack([np.eye(best.size), -np.eye(best.size)]) / 100
        )


@pytest.mark.parametrize("parameters", [(0.00213, 0.614, 0.871), (0.005, 0.1, 0.3), (0.001, 2, 1)])
@pytest.mark.parametrize("way", ["followed_cases", "sampled_cases"])
def test_the_life_histories_agree_with_the_analytic_model(parameters, way):
    script, histories = load("cancer_screening"), 4_000_000
    simulated = script[way](*parameters, np.random.default_rng(1), histories) * script["WOMEN"] / histories
    expected = script["expected_counts"](*parameters)
    assert expected.shape == (18,)
    assert np.all(np.abs(simulated - expected) < 4.5 * np.sqrt(expected * script["WOMEN"] / histories))


def test_the_simulated_chi_square_is_unbiased_even_with_few_life_histories():
    script, rng = load("cancer_screening"), np.random.default_rng(1)
    point = script["PAPERS_ESTIMATES"]
    runs = np.array([script["misfit"](*point, rng, histories=50_000) for _ in range(4000)])
    truth = script["chi_square"](script["expected_counts"](*point))
    assert runs.mean() == pytest.approx(truth, abs=4 * runs.std() / math.sqrt(runs.size))


def test_the_screening_model_is_calibrated():
    script = load("cancer_screening")
    result = pyrsm.solve(script["build"](), method=RSM(), budget=800, seed=1)
    ours, truth = (script["chi_square"](script["expected_counts"](*x)) for x in (result.x, script["PAPERS_ESTIMATES"]))
    assert ours < truth + 1

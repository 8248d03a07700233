"""STRONG-LS and its screening, against responses whose effects and optima are known."""

import dataclasses
import math
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import Recorded, bowl_model, load, never, own_noise
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import pyrsm
from pyrsm.api.screening import screen
from pyrsm.methods import StrongLS
from pyrsm.methods.strong.hybrid import Hybrid, Prescreen, Probe
from pyrsm.modeling.from_scipy import compile_function
from pyrsm.run.budget import Budget
from pyrsm.run.protocol import Batch, Randomness, Responses, Session
from pyrsm.subproblems.region import Region
from pyrsm.surfaces.screening import SequentialTest, Thresholds

THRESHOLDS = Thresholds(negligible=1, critical=2)


def unit_problem(size):
    return compile_function(never, np.zeros(size), None, (), False)[0]


def hybrid(respond, cube, seed, runs=10**6):
    """Screen a function of many points at once. Returns the finding, and the runs that the tests took."""
    session = Session(Budget(10**7), Randomness(np.random.default_rng(seed)), None)

    def answer(asking):
        try:
            batch = next(asking)
            while True:
                session.budget.charge(len(batch))
                batch = asking.send(Responses(respond(batch.points)[:, None], np.zeros(0)))
        except StopIteration as finished:
            return finished.value

    prescreen = Prescreen(Probe(cube, session, shared_streams=False))
    answer(prescreen.replicate())
    before, everything = session.remaining, np.ones(prescreen.factors, bool)
    finding = answer(Hybrid(prescreen, THRESHOLDS, SequentialTest()).classify(everything, runs))
    return finding, before - session.remaining


def unit_cube(size):
    return Region(unit_problem(size), np.ones(size)).cube(np.zeros(size), 1)


@pytest.mark.parametrize(("alarms", "power"), [(0.05, 0.95), (0.02, 0.8), (0.2, 0.98)])
def test_the_sequential_test_keeps_its_error_rates_without_much_to_spare(alarms, power):
    test, noise = SequentialTest(alarms, power), np.random.default_rng(1).normal(size=(400, 5000))
    for mean, wrong, allowed in ((1, 1, alarms), (2, -1, 1 - power)):
        verdicts = test.verdicts(mean + noise, THRESHOLDS)
        assert np.mean(verdicts == 0) < 0.001
        assert allowed / 5 < np.mean(verdicts == wrong) < allowed + 3 * math.sqrt(allowed / 5000)


@pytest.mark.slow
def test_the_hybrid_keeps_its_type_one_error_and_power_beside_interactions():
    effects, rng = np.array([1, -1, 1, -1, 2, -2, 2, -2, 0, 0, 0, 0, 0, 0]), np.random.default_rng(2)

    def respond(x):
        curved = 0.4 * x[:, 0] * x[:, 5] + 3 * x[:, 9] ** 2
        return x @ effects + curved + (1 + 0.3 * x[:, 4]) * rng.normal(size=len(x))

    cube = unit_cube(effects.size)
    found = np.array([hybrid(respond, cube, seed)[0].important for seed in range(100)])
    margin = 2.5 * math.sqrt(0.05 * 0.95 / 400)
    assert found[:, :4].mean() < 0.05 + margin
    assert found[:, 4:8].mean() > 0.95 - margin
    assert found[:, 8:].mean() < 0.01


def test_bifurcation_finds_what_the_prescreen_missed_in_few_runs():
    effects, calls = np.zeros(100), []
    effects[[7, 60]] = 3

    def respond(x):
        calls.append(len(x))
        return x @ effects + 50 * x[:, 7] * x[:, 8] + 9 * x[:, 3] ** 2 if len(calls) > 1 else np.zeros(len(x))

    finding, runs = hybrid(respond, unit_cube(100), seed=0)
    assert list(np.flatnonzero(finding.important)) == [7, 60]
    assert runs <= 2 * 5 * (1 + 2 * 7)  # mirrored runs, five of each, at the top and at seven levels per find


def test_tests_that_run_out_of_runs_say_so():
    rng = np.random.default_rng(3)
    finding, runs = hybrid(lambda x: 100 * rng.normal(size=len(x)), unit_cube(30), seed=0, runs=200)
    assert runs <= 200
    assert finding.undecided.sum() > 15


def test_the_threshold_rule_and_its_guard():
    effects = np.array([4, -4, 0, 0])
    assert Thresholds.from_spread(effects, 0.001, 3) == Thresholds(0.008, 8)
    alike = Thresholds.from_spread(np.ones(2000), 0.001, 3)  # the rule alone gives 2 and 1
    assert 0 < alike.negligible < alike.critical == 1


def test_the_inner_loop_adds_factors_points_and_replications_and_shrinks():
    slopes, rng = np.r_[np.geomspace(1, 0.02, 20), np.zeros(10)], np.random.default_rng(4)
    session = Session(Budget(10**6), Randomness(rng), None)
    options = StrongLS(scale=1, initial_radius=1, adaptive_radius=False)
    search, passes = options.search(unit_problem(30), session), []
    batch = previous = next(search)
    while len(passes) < 4:
        assert isinstance(batch, Batch)
        session.budget.charge(len(batch))
        values = batch.points @ slopes + 1e-6 * rng.normal(size=len(batch))
        if len(np.unique(batch.points, axis=0)) == 2 and not batch.points[0].any():  # a step's test: make it fail
            design, values = previous.points, -values
            reach = np.linalg.norm(design, axis=1).max()
            repeats = len(design) // len(np.unique(design, axis=0))
            passes.append((design.any(axis=0), repeats, batch.points.any(axis=1).sum(), reach))
        elif len(np.unique(batch.points, axis=0)) == 1:  # more runs for an earlier candidate
            values = -values
        previous, batch = batch, search.send(Responses(values[:, None], np.zeros(0)))
    factors, repeats, samples, radii = (np.array(each) for each in zip(*passes, strict=True))
    assert all(np.array_equal(chosen, np.arange(30) < chosen.sum()) for chosen in factors)
    assert 0 < factors[0].sum() < factors[1].sum() < factors[2].sum() <= factors[3].sum() <= options.most_factors
    assert np.all(np.diff(repeats) > 0)
    assert np.all(np.diff(samples) > 0)
    assert_allclose(radii, [1, 1, 0.9, 0.81], rtol=1e-6)


WEIGHTS = np.zeros(24)
WEIGHTS[[3, 10, 17]] = 1, 3, 10


def sparse_bowl(x):
    return WEIGHTS @ (x - 1) ** 2


def solve_screened(mean, noise=0.1, **keywords):
    simulator = Recorded(lambda x, rng: mean(x) + noise * own_noise(x, rng))
    result = pyrsm.minimize(simulator, np.full(24, 3), method=StrongLS(most_factors=6), budget=1500, seed=1, **keywords)
    assert result.nfev == len(simulator.points) <= 1500
    return result.x, np.array(simulator.points)


def test_inputs_that_press_on_a_bound_do_not_crowd_out_the_others():
    pressed = np.arange(24) % 2 == 1
    pressed[[3, 17]] = False
    bounds = [(3 if each else 0, 9) for each in pressed]
    x, points = solve_screened(lambda x: sparse_bowl(x) + 30 * x[pressed].sum(), bounds=bounds)
    assert sparse_bowl(x) < 0.2
    assert_allclose(x[pressed], 3, atol=1e-3)
    assert np.all(points >= np.array(bounds)[:, 0])


def test_screening_keeps_an_equality_and_moves_along_it():
    x, points = solve_screened(sparse_bowl, constraints=LinearConstraint(np.ones(24), 72, 72))
    assert sparse_bowl(x) < 0.2
    assert_allclose(points.sum(axis=1), 72, atol=1e-8)


def test_screening_survives_failed_runs():
    rng = np.random.default_rng(5)
    x, _ = solve_screened(lambda x: sparse_bowl(x) if rng.random() > 0.1 else np.nan)
    assert sparse_bowl(x) < 0.5


@pytest.mark.parametrize(("active", "reported"), [(10, 5.46e-8), (200, 3.5e-8)])
@pytest.mark.slow
def test_the_papers_quadratic_with_no_large_quadratic(active, reported, monkeypatch):
    script, sizes, composite = load("strong_ls_functions"), [0], pyrsm.surfaces.designs.central_composite
    monkeypatch.setattr(pyrsm.surfaces.designs, "central_composite", lambda n: sizes.append(n) or composite(n))

    def stop_when_there(entry):
        if script["gap"](entry.x, "quadratic", active) < reported:
            raise StopIteration

    model = script["build"]("quadratic", active)
    result = pyrsm.solve(model, method=StrongLS(), budget=20_000, seed=1, callback=stop_when_there)
    assert "callback" in result.message
    assert max(sizes) <= 15


@pytest.mark.parametrize(("variables", "budget"), [(60, 4000), (200, 20_000)], ids=["small", "full"])
@pytest.mark.slow
def test_constant_noise_does_not_undo_the_answer(variables, budget):
    active, build = variables // 20, load("strong_ls_functions")["build"]
    models = (build("quadratic", active, variables, deviation=10) for _ in range(3))
    answers = [pyrsm.solve(m, method="strong-ls", budget=budget, seed=seed).x for seed, m in enumerate(models, 20)]
    assert np.median([x[:active] @ x[:active] for x in answers]) < 0.15


def test_the_published_method_screens_even_a_small_model():
    search = StrongLS.published(initial_radius=1).search(
        unit_problem(5), Session(Budget(1000), Randomness(np.random.default_rng(1)), None)
    )
    assert_allclose(np.abs(next(search).points), np.full((8, 5), 5**-0.5))  # the prescreen, in raw units


def test_freudenstein_roth():
    function = load("strong_ls_functions")["freudenstein_roth"]
    assert function(np.array([5.0, 4, 5, 4])) == 0
    assert function(np.array([11.4128, -0.8968])) == pytest.approx(48.9843, abs=1e-3)


@pytest.mark.parametrize(
    "wrong",
    [{"power": 0.3}, {"most_factors": 0}, {"least_share": 2}, {"screening_effort": 0}, {"screening_replications": 1}],
)
def test_options_are_checked(wrong):
    with pytest.raises(ValueError, match=f"{next(iter(wrong))} must be"):
        StrongLS(**wrong)


def plant(x, rng):
    return 5 * x[3] - 4 * x[11] + 2 * x[17] + 0.02 * x[5] + x[0] * x[1] - 2 * (x[0] + x[1]) + own_noise(x, rng)


@pytest.mark.parametrize(("sense", "budget"), [(pyo.minimize, 2000), (pyo.maximize, 200)])
def test_screen_names_the_inputs_that_matter_and_changes_nothing(sense, budget):
    simulator = Recorded(plant)
    m = bowl_model(simulator, start=[2] * 20)
    m.cost.sense = sense
    m.cost.expr += 3 * m.x[19]
    found = screen(m, budget=budget, seed=1)
    assert set(found.important) == {"x[3]", "x[11]", "x[19]", "x[17]"}
    truth = np.zeros(20)
    truth[[3, 11, 17, 19]] = 5, -4, 2, 3
    assert_allclose([found.effects[f"x[{i}]"] for i in range(20)], truth, atol=0.5)
    assert found.ranges["x[3]"] == (1, 3)
    assert found.nfev == len(simulator.points) <= budget
    assert {variable.value for variable in m.x.values()} == {2}
    assert re.search(r"Important: 4 of 20 inputs.*x\[3\] +\+\d.* from 1 to 3", str(found), re.DOTALL)
    assert screen(m, budget=budget, seed=1).effects == found.effects
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.important = ()


@pytest.mark.parametrize("response", [lambda x, rng: 7.1, own_noise])
def test_screen_finds_nothing_where_there_is_nothing(response):
    assert screen(bowl_model(response, start=[2] * 20), budget=400, seed=1, false_alarm_rate=0.01).important == ()


def test_screen_keeps_bounds_and_linear_constraints():
    simulator = Recorded(lambda x, rng: 3 * x[0] - 3 * x[1] + 5 * x[4] + 0.01 * own_noise(x, rng))
    m = bowl_model(simulator, start=[1, 1, 1, 1, 0, 2, 2], bounds=(0, 2))
    m.whole = pyo.Constraint(expr=sum(m.x[i] for i in range(4)) == 4)
    m.order = pyo.Constraint(expr=m.x[5] <= m.x[6])
    assert set(screen(m, seed=1).important) == {"x[0]", "x[1]", "x[4]"}
    points = np.array(simulator.points)
    assert_allclose(points[:, :4].sum(axis=1), 4, atol=1e-9)
    assert np.all((points >= 0) & (points <= 2))
    assert np.all(points[:, 5] <= points[:, 6] + 1e-9)


def test_screen_takes_thresholds_and_a_program():
    assert screen(bowl_model(plant, start=[2] * 20), seed=1, thresholds=(2.5, 3.5)).important == ("x[3]", "x[11]")
    model = load("assembly")["build"](published=True, parts=4, products=2)
    found = screen(pyrsm.sample(model, 20, seed=1), budget=100, seed=1)
    assert list(found.effects) == [f"order[{part}]" for part in range(4)]


def test_screen_refuses_before_the_first_run():
    m = bowl_model(never, start=[2] * 20)
    with pytest.raises(ValueError, match="budget of at least 64"):
        screen(m, budget=63)
    with pytest.raises(ValueError, match="negligible effect in thresholds must be a number between 0 and 1"):
        screen(m, thresholds=(2, 1))
    m.x[4].domain = pyo.Integers
    with pytest.raises(ValueError, match=r"'x\[4\]' must be integer"):
        screen(m)
    m.x.fix()
    with pytest.raises(ValueError, match="nothing to screen"):
        screen(m)


def test_screen_says_when_the_runs_fail():
    with pytest.raises(ValueError, match="smaller span"):
        screen(bowl_model(lambda x, rng: np.nan))

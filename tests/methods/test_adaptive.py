"""The default method: its parts against their mathematics, and the whole on awkward responses."""

import numpy as np
import pytest
from helpers import Recorded, on_most_seeds, own_noise
from numpy.testing import assert_allclose
from scipy import optimize

import pyrsm
from pyrsm.methods.adaptive.regression import Sample, first_hyperparameters, fit_locally
from pyrsm.methods.adaptive.terms import choose_terms
from pyrsm.methods.tuning import Tuning


def test_a_polynomials_expansion_matches_its_differences():
    rng, monomials = np.random.default_rng(0), choose_terms(3, None, Tuning())
    coefficients, point, step = rng.normal(size=len(monomials)), rng.normal(size=3), 1e-4 * rng.normal(size=3)
    behind, here, ahead = coefficients @ monomials.at(point + np.outer([-1, 0, 1], step))
    surface = monomials.expansion(coefficients, point)
    assert surface.level == pytest.approx(here)
    assert 2 * surface.gradient @ step == pytest.approx(ahead - behind, rel=1e-5)
    assert surface.curvature(step) == pytest.approx(ahead + behind - 2 * here, rel=1e-4)


def test_the_fit_sees_through_block_effects_and_learns_the_noise():
    rng, monomials = np.random.default_rng(0), choose_terms(2, None, Tuning())
    points, streams = rng.normal(size=(800, 2)), np.repeat(np.arange(200), 4)
    values = points @ [2, -1] + points[:, 0] ** 2 + 5 * rng.normal(size=200)[streams] + 0.1 * rng.normal(size=800)
    distances = np.linalg.norm(points, axis=1) / np.sqrt(2)
    sample, hyper = (
        Sample(points, values, streams, distances, distances, np.zeros((0, 4), int)),
        first_hyperparameters(monomials, values),
    )
    for _ in range(10):
        hyper = (fit := fit_locally(monomials, sample, hyper, Tuning())).hyper
    surface = monomials.expansion(fit.coefficients, np.zeros(2))
    assert_allclose(surface.gradient, [2, -1], atol=0.05)
    assert_allclose(surface.hessian, [[2, 0], [0, 0]], atol=0.15)
    assert 15 < hyper.block < 40
    assert 0.003 < hyper.errors.sum() < 0.03


def squares(x):
    return np.sum((x - 1) ** 2)


@pytest.mark.parametrize(
    ("mean", "noise", "start", "share"),
    [
        (squares, lambda x, rng: rng.standard_t(2.5) * own_noise(x, rng), [4, -3, 5], 0.01),
        (squares, lambda x, rng: 0.3 * squares(x) * own_noise(x, rng), [4, -3, 5], 1e-5),
        (lambda x: np.abs(x - 1).sum(), lambda x, rng: 0.1 * own_noise(x, rng), [4, -3, 5], 0.02),
        (lambda x: np.floor(2 * np.abs(x - 1)).sum(), lambda x, rng: 0, [4, -3, 5], 0.1),
        (lambda x: min(squares(x), 30), lambda x, rng: 0.1 * own_noise(x, rng), [6, 6], 0.01),
        (lambda x: squares(x / 3000), lambda x, rng: 0.01 * own_noise(x, rng), [1, 1], 0.01),
        (lambda x: squares(x * [1e3, 1]), own_noise, [5, 5], 1e-6),
        (optimize.rosen, lambda x, rng: 0, [-1.2, 1], 1e-6),
    ],
    ids=["heavy tails", "proportional", "kinks", "steps", "plateau", "far away", "poor scale", "valley"],
)
@pytest.mark.slow
def test_awkward_responses(mean, noise, start, share):
    found = [
        pyrsm.minimize(lambda x, rng: mean(x) + noise(x, rng), start, budget=1000, seed=seed).x for seed in range(3)
    ]
    assert np.median([mean(x) for x in found]) <= share * mean(np.array(start))


@pytest.mark.slow
@pytest.mark.usefixtures("no_gap")
@on_most_seeds
def test_a_few_variables_that_matter_among_many(seed):
    def mean(x):
        return np.sum((x[[3, 150, 299]] - 1) ** 2)

    result = pyrsm.minimize(lambda x, rng: mean(x) + 0.1 * own_noise(x, rng), np.full(300, 3.0), budget=3000, seed=seed)
    assert mean(result.x) < 0.1 * 12


@pytest.mark.slow
@on_most_seeds
def test_spare_runs_go_to_a_restart_that_finds_a_deeper_valley(seed):
    def wells(x):
        return min((x[0] - 1) ** 2, (x[0] - 3) ** 2 - 1)

    assert pyrsm.minimize(wells, [0.9], seed=seed).fun == pytest.approx(-1)


@pytest.mark.slow
def test_an_optimal_start_is_not_given_up():
    def needle(x, rng):
        return np.sum(x > 3.01) / 10 + (np.abs(x - 3).max() > 0.01) + rng.normal()

    assert all(pyrsm.minimize(needle, [3, 3], budget=500, seed=seed).x.tolist() == [3, 3] for seed in range(3))


@pytest.mark.slow
def test_gradients_help():
    def both(x, rng):
        noise = np.random.default_rng(abs(hash(own_noise(x, rng)))).normal(size=x.size + 1)
        return np.sum(np.cosh(x - 1)) + 3 * noise[0], np.sinh(x - 1) + 0.3 * noise[1:]

    def gap(function, jac):
        answers = [pyrsm.minimize(function, np.full(5, 3.0), jac=jac, budget=400, seed=seed).x for seed in range(3)]
        return np.median([squares(x) for x in answers])

    assert gap(both, True) < 0.1 * gap(lambda x, rng: both(x, rng)[0], False)


@pytest.mark.slow
def test_runs_come_in_batches():
    optimizer, sizes, simulator = (
        pyrsm.Optimizer(np.zeros(10), seed=1),
        [],
        Recorded(lambda x, rng: squares(x) + rng.normal()),
    )
    while runs := optimizer.ask():
        optimizer.tell([simulator(run.x, run.rng) for run in runs])
        sizes.append(len(runs))
    assert np.average(sizes, weights=sizes) > 20


@pytest.mark.slow
@on_most_seeds
def test_a_small_budget_travels_far_under_common_noise(seed):
    result = pyrsm.minimize(lambda x, rng: (x[0] - 200) ** 2 / 400 + rng.normal(), [3], budget=300, seed=seed)
    assert result.x[0] == pytest.approx(200, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [1e99, 1e308])
@on_most_seeds
def test_a_huge_penalty_is_taken_as_a_failed_run(penalty, seed):
    def fenced(x, rng):
        return penalty if x[0] < 0.7 else np.sum((x - 1) ** 2) + 0.1 * rng.normal()

    result = pyrsm.minimize(fenced, [3, 3], budget=500, seed=seed)
    assert_allclose(result.x, 1, atol=0.05)
    assert "as failed" in result.message


def test_a_response_too_large_to_fit_is_refused():
    with pytest.raises(ValueError, match="scale the simulation's outputs down"):
        pyrsm.minimize(lambda x, rng: 1e160 * (x @ x + rng.normal()), [3, 3], budget=100, seed=1)

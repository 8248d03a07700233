"""The Gaussian process and the worth of a run, against differences, known functions and Monte Carlo."""

import numpy as np
import pytest
from scipy import optimize, stats

from pyrsm.methods.adaptive.regression import Sample, fit_locally
from pyrsm.methods.adaptive.terms import next_terms
from pyrsm.methods.tuning import Tuning
from pyrsm.surfaces.acquisition import climbed, expected_improvement, knowledge_gradient
from pyrsm.surfaces.kriging import Kriging


def waves(points):
    return np.sin(7 * points[:, 0]) + points[:, 1]


def fitted(noise=0.1, block=0.0, size=80):
    rng, streams = np.random.default_rng(1), np.arange(size) // 4
    points = rng.random((size, 3))
    values = waves(points) + noise * rng.normal(size=size) + block * rng.normal(size=size)[streams]
    return Kriging(points, values, streams, None, 60)


def test_the_gradient_of_the_loss_matches_its_differences():
    process = fitted(size=20)
    at = process.logarithms + np.random.default_rng(2).normal(0, 0.5, process.logarithms.size)
    differences = optimize.approx_fprime(at, lambda own: process._loss(own)[0], 1e-6)
    assert process._loss(at)[1] == pytest.approx(differences, abs=2e-3, rel=1e-3)


@pytest.mark.parametrize("block", [0, 1])
def test_it_finds_the_shape_through_noise_and_block_effects(block):
    process, points = fitted(block=block), np.random.default_rng(3).random((200, 3))
    errors = np.array([process.unwarped(mean) for mean in process.means(points)]) - waves(points)
    assert errors.std() < 0.15
    assert process.lengths[0] < process.lengths[2]
    assert (process.own.block > 3 * process.noise_at(np.array(0.5))) == bool(block)


def test_its_variances_are_the_diagonal_of_its_covariance():
    process, points = fitted(size=20), np.random.default_rng(3).random((9, 3))
    assert process.marginals(points)[1] == pytest.approx(process.covariance(points).diagonal(), abs=1e-9)


def test_the_expected_improvement_is_that_expectation():
    truth = stats.norm(1, 2).expect(lambda y: 0.5 - y, ub=0.5)
    assert expected_improvement(np.array([1.0]), np.array([4.0]), 0.5) == pytest.approx([truth])


def test_the_knowledge_gradient_is_in_proportion_to_the_expected_fall():
    means, covariance = np.array([0, 0.1, 0.3]), np.array([[0.2, 0.1, 0], [0.1, 1, 0.3], [0, 0.3, 2]])
    z = np.random.default_rng(1).normal(size=(200_000, 1))
    falls = [-np.min(means + z * row / np.sqrt(row[at] + 0.5), axis=1).mean() for at, row in enumerate(covariance)]
    worth = knowledge_gradient(means, covariance, np.full(3, 0.5))
    assert worth / worth.max() == pytest.approx(falls / np.max(falls), abs=0.1)


@pytest.mark.parametrize("kind", ["process", "process with options", "polynomial"])
def test_every_surrogates_expansion_and_changes_agree_with_its_posterior(kind):
    rng, streams, has_options = np.random.default_rng(0), np.arange(40) // 4, "options" in kind
    points = np.column_stack([rng.random((40, 2)), rng.integers(3, size=40)])[:, : 2 + has_options]
    values, distances = waves(points) + 0.1 * rng.normal(size=40), np.linalg.norm(points, axis=1)
    if kind == "polynomial":
        sample = Sample(points, values, streams, distances, distances, np.zeros((0, 4), int))
        fit = fit_locally(*next_terms(sample, None, np.ones(2), 1, Tuning(), False), Tuning())
    else:
        fit = Kriging(points, values, streams, None, 40, int(has_options))
    step = np.append(1e-3 * rng.normal(size=2), [0] * has_options)
    behind, here, ahead = fit.means(points[0] + np.outer([-1, 0, 1], step))
    surface = fit.expansion(points[0])
    assert surface.level == pytest.approx(here)
    assert 2 * surface.gradient @ step[:2] == pytest.approx(ahead - behind, rel=1e-3)
    assert surface.curvature(step[:2]) == pytest.approx(ahead + behind - 2 * here, rel=1e-2)
    draws = rng.multivariate_normal(fit.means(points[:4]), fit.covariance(points[:4]), 20_000)
    changes, variances = fit.changes(points[1:4], points[0])
    assert changes == pytest.approx((draws - draws[:, :1]).mean(axis=0)[1:], abs=0.01)
    assert variances == pytest.approx((draws - draws[:, :1]).var(axis=0)[1:], rel=0.05)


def test_the_slopes_of_its_means_and_variances_match_their_differences():
    process, point, step = fitted(size=20), np.array([[0.3, 0.6, 0.8]]), 1e-5 * np.eye(3)
    differences = (np.array(process.marginals(point + step)) - process.marginals(point - step)) / 2e-5
    assert np.vstack(process.marginals_and_slopes(point)[2:]) == pytest.approx(differences, rel=1e-3, abs=1e-6)


def test_it_finds_the_few_inputs_that_matter():
    rng = np.random.default_rng(0)
    points = rng.random((80, 50))
    values = np.sin(5 * points[:, 7]) + 4 * (points[:, 30] - 0.4) ** 2 + 0.02 * rng.normal(size=80)
    assert set(np.argsort(Kriging(points, values, np.arange(80), None, 60).lengths)[:2]) == {7, 30}


def test_climbing_ends_at_the_top_or_on_a_bound():
    top = np.array([0.3, 1.4])
    found = climbed(lambda x: (-np.sum((x - top) ** 2, axis=1), top - x), np.array([[0.9, 0], [0, 1]]), np.ones(2), 30)
    assert found == pytest.approx(np.tile([0.3, 1], (2, 1)), abs=0.01)

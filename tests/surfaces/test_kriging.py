"""The Gaussian process and the worth of a run, against differences, known functions and Monte Carlo."""

import numpy as np
import pytest
from scipy import optimize, stats

from pyrsm.methods.adaptive.regression import Sample, fit_locally
from pyrsm.methods.adaptive.terms import next_terms
from pyrsm.methods.tuning import Tuning
from pyrsm.surfaces.acquisition import expected_improvement, knowledge_gradient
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

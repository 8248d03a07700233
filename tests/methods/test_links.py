"""Surfaces for probabilities and waits, and evidence that candidates share, against the laws that made the data."""

import numpy as np
import pytest
from scipy import special

from pyrsm.methods.adaptive.links import Link, Log, Logit, fit_logistic, link_for, widest_swing, working_sample
from pyrsm.methods.adaptive.regression import Sample, first_hyperparameters, fit_locally
from pyrsm.methods.selection.feasibility import control_variates
from pyrsm.methods.tuning import Tuning
from pyrsm.surfaces.monomials import Monomials

TUNING, QUADRATIC = Tuning(), Monomials([(), (0,), (0, 0)], 1)


def sample_of(draw, per_stream=1, runs=6000):
    rng = np.random.default_rng(1)
    x, streams = rng.normal(size=runs), np.arange(runs) // per_stream
    values = np.asarray(draw(x, streams, rng), float)
    arms = x - (np.bincount(streams, x) / per_stream)[streams]
    is_binary = bool(np.isin(values, (0, 1)).all())
    return Sample(x[:, None], values, streams, np.abs(arms), np.abs(x), np.zeros((0, 4), int), None, is_binary)


def fitted(sample):
    return fit_locally(QUADRATIC, sample, first_hyperparameters(QUADRATIC, sample.values), TUNING)


def test_the_log_odds_of_a_probability():
    sample = sample_of(lambda x, streams, rng: rng.random(x.size) < special.expit(-2 + 1.5 * x))
    assert isinstance(link_for(sample, Link(), TUNING), Logit)
    assert fit_logistic(sample, fitted(sample), TUNING).coefficients == pytest.approx([-2, 1.5, 0], abs=0.3)


def test_a_skewed_output_gets_the_logarithm_of_its_mean_not_the_mean_of_its_logarithm():
    sample = sample_of(lambda x, streams, rng: rng.exponential(np.exp(x)))
    link = link_for(sample, Link(), TUNING)
    assert isinstance(link, Log)
    logs = Sample(**vars(sample) | {"values": np.log(sample.values + link.offset)})
    fit = fitted(working_sample(sample, link, fitted(logs), TUNING))
    assert link.inverse(fit.coefficients[0])[0] == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("slope", [0.2, 1.5])
def test_the_agreement_within_streams_shows_the_swing_of_the_log_odds(slope):
    sample = sample_of(lambda x, streams, rng: rng.logistic(size=x.size)[streams] < slope * x, per_stream=6)
    assert 0.75 * slope < widest_swing(sample) < 1.4 * slope


def test_an_anchor_takes_the_luck_out_of_a_few_streams():
    rng, plain, corrected = np.random.default_rng(1), [], []
    for _ in range(200):
        anchor = rng.normal(size=(400, 1))
        own = 3 + anchor[:20] + 0.2 * rng.normal(size=(20, 1))
        plain.append(own.mean() - 3)
        corrected.append(own.mean() - control_variates(own, anchor)[0][0] - 3)
    assert np.sqrt(np.mean(np.square(corrected))) < 0.45 * np.std(plain)

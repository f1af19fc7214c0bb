"""The noise, the predictive distribution and the loss, against SciPy and against sampling."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxhmm.direct import network, noise
from jaxhmm.direct.calibration import DEGREES, calibrated, validation_loss
from jaxhmm.direct.examples import Source
from jaxhmm.direct.panel import Panel
from jaxhmm.results.predicting import predictor_of
from tests.direct.shops import shops_fit


@pytest.mark.parametrize("degrees", DEGREES)
def test_the_noise_is_students_t(degrees):
    t, peer = np.array([-1e4, -30, -1.5, 0, 0.2, 4, 1e4]), stats.t(degrees)
    assert_allclose(noise.log_density(t, degrees), peer.logpdf(t))
    assert_allclose(noise.cdf(t, degrees), peer.cdf(t))
    above = [peer.expect(lambda x, edge=edge: x - edge, lb=edge) for edge in t[2:-1]]
    assert_allclose(noise.mean_above(t[2:-1], degrees), above, rtol=1e-6)


def test_the_network_is_the_same_on_numpy_and_on_jax_and_its_mixture_is_scipys():
    result, rng = shops_fit(), np.random.default_rng(0)
    features, targets = Source(Panel(result.data, predictor_of(result).layout)).earlier(9, rng)
    weights = network.initial_network(features, 3, (8,), rng)
    prediction = network.predict(weights, features)
    for ours, traced in zip(prediction, jax.jit(network.predict)(weights, features), strict=True):
        assert_allclose(traced, ours, atol=1e-5)
    shares, scales = np.exp(prediction.log_shares), np.exp(prediction.log_scales)
    densities = stats.t.pdf(targets.values, network.DEGREES, prediction.locations, scales)
    expected = np.log((shares[:, None] * densities).sum(0))
    assert_allclose(network.mixed(prediction, targets), expected, atol=1e-4)


def test_stopping_prefers_smaller_errors_even_if_their_scales_are_far_too_small():
    values = np.random.default_rng(0).standard_t(4, (4, 2000))
    zeros = np.zeros((1, *values.shape))

    def scored(size, scale):
        targets = network.Targets(size * values, np.isfinite(values), None, np.ones(2000))
        prediction = network.Prediction(zeros[:, 0], zeros, zeros + np.log(scale))
        return validation_loss(prediction, targets)

    assert scored(0.9, 0.3) < scored(1, 1)


def test_calibration_finds_the_width_the_tails_and_the_correlation_of_the_errors():
    rng, steps = np.random.default_rng(0), np.arange(1, 5)
    correlation, widths = 0.6 ** np.abs(steps - steps[:, None]), 1.3 * steps**0.2
    scores = np.linalg.cholesky(correlation) @ rng.normal(size=(4, 8000))
    values = widths[:, None] * stats.t.ppf(stats.norm.cdf(scores), 6)
    zeros = np.zeros((1, *values.shape))
    targets = network.Targets(values, rng.random(values.shape) > 0.1, None, np.ones(8000))
    found = calibrated(network.Prediction(zeros[:, 0], zeros, zeros), targets, 1, rng)
    assert found.degrees == 6
    assert_allclose(found.widths, widths, rtol=0.05)
    assert_allclose(found.correlation, correlation, atol=0.04)

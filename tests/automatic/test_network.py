"""The network, its noise and its pretraining, against SciPy and on fresh simulations."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxhmm as jh
from jaxhmm.automatic import network
from jaxhmm.automatic.distribution import t_cdf, t_log_density, t_mean_above
from jaxhmm.automatic.pretraining import Plan, batch_of, examples_from, pretrain
from jaxhmm.automatic.simulator.series import CALENDARS
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.models.values import end_to_end

# The shipped weights saw the simulations of seed 0 alone.
FRESH = 1


@pytest.mark.parametrize("degrees", [4, 6, network.DEGREES, 30])
def test_the_noise_is_students_t(degrees):
    t, peer = np.array([-1e4, -30, -1.5, 0, 0.2, 4, 1e4]), stats.t(degrees)
    assert_allclose(t_log_density(t, degrees), peer.logpdf(t))
    assert_allclose(t_cdf(t, degrees), peer.cdf(t))
    above = [peer.expect(lambda x, edge=edge: x - edge, lb=edge) for edge in t[2:-1]]
    assert_allclose(t_mean_above(t[2:-1], degrees), above, rtol=1e-6)


def predicted(own, examples):
    features = jax.tree.map(lambda each: each.astype(float), examples.features)
    return network.predict(network.as_type(own, float), features)


def log_score(own, examples):
    found = network.log_densities(predicted(own, examples), examples.targets)
    return found[examples.targets.is_seen].mean()


def test_the_network_is_the_same_on_numpy_and_on_jax_and_its_mixture_is_scipys(x64):
    examples = batch_of(FRESH, 0)
    prediction = predicted(network.pretrained(), examples)
    traced = jax.jit(predicted)(network.pretrained(), examples)
    for ours, theirs in zip(prediction, traced, strict=True):
        assert_allclose(theirs, ours, atol=1e-9)
    values, halves, is_censored = (each[..., None] for each in examples.targets[:3])
    values, halves = values.astype(float), halves.astype(float)
    peer = stats.t(network.DEGREES, prediction.locations, np.exp(prediction.log_scales))
    below = np.where(is_censored, 0, peer.cdf(values - halves))
    each = np.where(is_censored | (halves > 0), peer.cdf(values + halves) - below, peer.pdf(values))
    found = np.exp(network.log_densities(prediction, examples.targets))
    assert_allclose(found, (np.exp(prediction.log_shares) * each).sum(2), rtol=2e-3, atol=1e-12)


@pytest.mark.parametrize("kind", CALENDARS)
def test_the_shipped_weights_are_calibrated_and_beat_their_base_on_fresh_simulations(kind):
    rng = np.random.default_rng([FRESH, 0])
    examples = end_to_end([examples_from(CALENDARS[kind], rng) for _ in range(2)])
    prediction, targets = predicted(network.pretrained(), examples), examples.targets
    is_real = targets.is_seen & ~targets.is_censored & (targets.half_widths == 0)
    peer = stats.t(network.DEGREES, prediction.locations, np.exp(prediction.log_scales))
    shares = np.exp(prediction.log_shares)
    ranks = (shares * peer.cdf(targets.values[..., None])).sum(2)[is_real]
    assert np.mean(np.abs(ranks - 0.5) < 0.4) == pytest.approx(0.8, abs=0.05)
    # The base forecast is zero. It gets the Student's t that suits these very values best.
    values = targets.values[is_real]
    base = stats.t.logpdf(values, *stats.t.fit(values, floc=0)).mean()
    assert network.log_densities(prediction, targets)[is_real].mean() > base + 0.1


def test_the_shipped_weights_are_small():
    assert network.SHIPPED.stat().st_size < 3e6


@pytest.mark.slow
def test_a_short_pretraining_learns_and_resumes_to_the_same_weights(tmp_path, monkeypatch):
    plan, write = Plan(rounds=2, batches=8, iterations=100), Checkpoint.write_arrays

    def write_then_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(Checkpoint, "write_arrays", write_then_stop)
        pretrain(plan, tmp_path / "run")
    resumed, whole = pretrain(plan, tmp_path / "run"), pretrain(plan)
    jax.tree.map(assert_array_equal, resumed, whole)
    network.write_weights(tmp_path / "weights.npz", whole)
    fresh = end_to_end([batch_of(FRESH, number) for number in range(4)])
    untrained = pretrain(plan._replace(rounds=0))
    scores = [
        log_score(each, fresh)
        for each in (
            untrained,
            network.read_weights(tmp_path / "weights.npz"),
            network.pretrained(),
        )
    ]
    assert (np.diff(scores) > 0.05).all()


def test_a_saved_fit_keeps_its_own_weights(tmp_path, monkeypatch):
    y = jh.datasets.load("sunspots")
    result = jh.autofit(y)
    result.save(tmp_path / "fit")
    halved = jax.tree.map(lambda each: each / 2, network.pretrained())
    monkeypatch.setattr("jaxhmm.automatic.direct.pretrained", lambda: halved)
    assert not np.allclose(jh.autofit(y).forecast(3), result.forecast(3))
    assert_array_equal(jh.load(tmp_path / "fit").forecast(3), result.forecast(3))

"""The passes of every filter agree with its steps, and a filter of another kind needs only the hooks."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import jaxhmm as jh
from jaxhmm.data.rows import as_rows
from jaxhmm.models.filters.base import Filter
from jaxhmm.models.filters.states import Histories
from jaxhmm.models.switching import as_used
from tests.examples import switching_series
from tests.oracles import all_paths

KINDS = {
    "plain": {},
    "stays": {"dwell": "poisson", "sub_states": 4},
    "histories": {"mean_adjusted": True},
    "recursion": {"moving_average": 1},
    "stays and recursion": {"dwell": "poisson", "sub_states": 4, "garch": True},
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_pass_over_all_the_rows_is_a_scan_of_the_step(kind, x64):
    y = switching_series(40)
    y[9] = np.nan
    data = jh.design([y[:25], y[25:]], lags=2)
    model = jh.build_model(data, regimes=2, **KINDS[kind])

    @eqx.filter_jit
    def each_way(own, rows):
        return Filter.scan(own, rows), own.scan(rows), own.infer(rows, ["filtered", "predicted"])

    steps, plain, batch = each_way(model.as_filter(), as_rows(as_used(model, data)))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-10), steps, plain)
    assert_allclose(steps.log_densities.sum(), batch.log_likelihood, rtol=1e-12)
    assert_allclose(steps.filtered, batch.filtered, atol=1e-12)
    assert_allclose(steps.predicted, batch.predicted, atol=1e-12)


class Normal(jh.Family):
    """Its output is a mean and a variance. Its `drift` is that of the hidden level."""

    drift: jax.Array

    def log_density(self, output, targets):
        return jax.scipy.stats.norm.logpdf(targets[0], output[0], jnp.sqrt(output[1]))

    def mean(self, output):
        return output[:1]

    def sample(self, output, key):
        raise NotImplementedError


class Kim(Filter):
    """A level that drifts by regime, seen through unit noise. Its memory depends on the probabilities."""

    shock: float = 0.3
    has_memory: ClassVar[bool] = True

    def first_memory(self):
        return jnp.array([0.0, 0, 1, 1])[
            :, None
        ]  # The level's mean in each regime, and its variance.

    def outputs(self, regressors, memory):
        mean = self.stacks[0].drift[:, None, None] + memory[None, :2]
        variance = jnp.broadcast_to(memory[None, 2:] + self.shock + 1, mean.shape)
        return [jnp.stack([mean, variance], 2)]

    def next_memory(self, memory, regressors, targets, present, filtered):
        mean, variance = jnp.moveaxis(self.outputs(regressors, memory)[0], 2, 0)
        gain, shares = 1 - 1 / variance, filtered.T.reshape(mean.shape)
        mean, shares = mean + gain * (targets[None] - mean), shares / shares.sum(1, keepdims=True)
        pooled = (shares * mean).sum(1)
        return jnp.vstack([pooled, (shares * (gain + (mean - pooled[:, None]) ** 2)).sum(1)])


@pytest.mark.parametrize(("drifts", "error"), [([0.5, 0.5], 1e-10), ([-0.5, 1.0], 0.01)])
def test_a_continuous_state_needs_only_three_hooks(drifts, error, x64):
    """With one drift Kim's filter is Kalman's, and otherwise near the sum over all paths."""
    y, drifts = np.array([0.3, 1.9, 2.2, 3.8, 2.9, 2.1, 2.4]), np.array(drifts)
    model = jh.Switching([Normal(0.0, each) for each in drifts[:, None]], [[0.8, 0.2], [0.3, 0.7]])
    stacks = (Normal(0.0, drifts),)
    stacks = (eqx.tree_at(lambda each: each.expert, stacks[0], None),)
    own = Kim(stacks, ((0, 1),), Histories(2, 1), model.chain, None, (1,), (), False, (), ())

    paths, joint = all_paths(np.zeros((len(y), 2)), model.transition, model.initial)
    times = np.arange(1, len(y) + 1)
    noise = stats.multivariate_normal(cov=1 + 0.3 * np.minimum.outer(times, times) + np.eye(len(y)))
    expected = logsumexp(joint + noise.logpdf(y - drifts[paths].cumsum(1)))
    assert own.log_likelihood(as_rows(jh.design(y))) == pytest.approx(expected, abs=error)

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, poisson

import jaxhmm as jh
from jaxhmm.models.values import flatten, unflatten
from tests.examples import awkward_table, switching_model, switching_series
from tests.oracles import all_paths, plain_log_likelihood

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
COVARIANCES = [np.array([[1, 0.6], [0.6, 2]]), np.array([[0.5, -0.1], [-0.1, 0.3]])]
TRANSITION = np.array([[0.8, 0.2], [0.3, 0.7]])


def layer(outputs, inputs):
    return jh.Linear(RNG.normal(size=(outputs, inputs)), RNG.normal(size=outputs))


NETWORK, LINE = jh.MLP([layer(3, 2), layer(2, 3)]), layer(2, 2)
HYBRID = jh.Switching([*map(jh.Gaussian, [NETWORK, LINE], COVARIANCES)], TRANSITION, "uniform")
DATA = jh.design(RNG.normal(size=(9, 2)), lags=1)


def network_jacobian(network, x):
    """Output and derivative of a one-layer tanh network by the chain rule, in `flatten` order."""
    (w, b), (v, c) = ((each.weight, each.bias) for each in network.layers)
    units = np.tanh(w @ x + b)
    slope, outputs = v * (1 - units**2), np.eye(len(c))
    return v @ units + c, np.hstack([np.kron(slope, x), slope, np.kron(outputs, units), outputs])


def test_likelihood_equals_a_sum_over_paths():
    means = [[network_jacobian(NETWORK, x)[0] for x in DATA.regressors]]
    means.append(DATA.regressors @ LINE.weight.T + LINE.bias)
    errors = DATA.targets - np.array(means)
    densities = np.array(
        [multivariate_normal.logpdf(errors[k], cov=COVARIANCES[k]) for k in (0, 1)]
    )
    expected = logsumexp(all_paths(densities.T, TRANSITION, [0.5, 0.5])[1])
    assert_allclose(jh.log_likelihood(HYBRID, DATA), expected, rtol=1e-13)


def test_poisson_regression_with_a_stationary_start_and_a_missing_row():
    counts = np.array([2, 0, 3, np.nan, 1, 4, 2])
    model = jh.Switching(
        [jh.Poisson(jh.Linear([0.2], 0.1)), jh.Poisson(jh.Linear([-0.1], 1))], TRANSITION
    )
    rates = np.exp(counts[:-1, None] * [0.2, -0.1] + [0.1, 1])
    densities = np.nan_to_num(poisson.logpmf(counts[1:, None], rates))
    expected = logsumexp(all_paths(densities, TRANSITION, [0.6, 0.4])[1])
    assert_allclose(jh.log_likelihood(model, jh.design(counts, lags=1)), expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("name", "function"),
    [("tanh", np.tanh), ("sigmoid", lambda x: 1 / (1 + np.exp(-x))), ("relu", lambda x: x.clip(0))],
)
def test_least_squares_and_log_det_of_a_deep_network(name, function):
    layers = [layer(3, 2), layer(4, 3), layer(2, 4)]
    x = DATA.regressors
    for each in layers[:-1]:
        x = function(x @ each.weight.T + each.bias)
    errors = DATA.targets - x @ layers[-1].weight.T - layers[-1].bias
    model = jh.Switching(jh.Gaussian(jh.MLP(layers, name)))
    assert_allclose(jh.least_squares(model, DATA), np.square(errors).sum(1).mean())
    assert_allclose(jh.log_det(model, DATA), np.linalg.slogdet(errors.T @ errors / 8)[1])


def test_log_det_gradient_equals_thesis_4_8():
    outputs, slopes = zip(*(network_jacobian(NETWORK, x) for x in DATA.regressors), strict=True)
    errors = DATA.targets - outputs
    half = -np.einsum("tik,tj->ijk", np.array(slopes), errors) / len(errors)
    precision = np.linalg.inv(errors.T @ errors / len(errors))
    expected = np.einsum("ij,ijk->k", precision, half + half.transpose(1, 0, 2))
    grads = jax.grad(jh.log_det)(jh.Switching(jh.Gaussian(NETWORK)), DATA)
    assert_allclose(flatten(grads.regimes[0].expert), expected, rtol=1e-10)


def test_likelihood_gradient_equals_thesis_7_10():
    """For the network's weights and for the transition's logits. The thesis's A is our transpose."""
    a, weights = TRANSITION.T, len(flatten(NETWORK))
    d_a = np.zeros((weights + 4, 2, 2))
    for left, entered in np.ndindex(2, 2):  # (7.11)
        d_a[weights + 2 * left + entered, :, left] = a[entered, left] * (
            np.eye(2)[entered] - a[:, left]
        )
    p, d_p, score = np.full(2, 0.5), np.zeros((weights + 4, 2)), 0
    for x, y in zip(DATA.regressors, DATA.targets, strict=True):
        mean, slope = network_jacobian(NETWORK, x)
        means = [mean, LINE.weight @ x + LINE.bias]
        b = np.array([multivariate_normal.pdf(y, means[k], COVARIANCES[k]) for k in (0, 1)])
        d_b = np.zeros_like(d_p)
        d_b[:weights, 0] = b[0] * (y - mean) @ np.linalg.inv(COVARIANCES[0]) @ slope
        score += (d_b @ p + d_p @ b) / (b @ p)  # (7.5)
        carried = d_p @ (a * b / (b @ p) @ (np.eye(2) - np.outer(p, b) / (b @ p))).T
        direct = (d_a @ (b * p) + (d_b * p) @ a.T) / (b @ p)
        d_p = carried + direct - np.outer(d_b @ p, a @ (b * p)) / (b @ p) ** 2  # (7.10)
        p = a @ (b * p) / (b @ p)  # (7.4)
    grads = jax.grad(jh.log_likelihood)(HYBRID, DATA)
    actual = np.concatenate([flatten(grads.regimes[0].expert), grads.chain.logits.ravel()])
    assert_allclose(actual, score, rtol=1e-9)


@pytest.mark.slow
def test_hessian_equals_that_of_a_plain_scan():
    y = switching_series(30)
    data = jh.design(y, lags=1)

    def fast(v):
        regimes = [jh.Gaussian(jh.Linear(v[k : k + 1], v[2 + k]), v[4 + k]) for k in (0, 1)]
        return jh.log_likelihood(jh.Switching(regimes, [[1 - v[6], v[6]], [v[7], 1 - v[7]]]), data)

    def plain(v):
        means = y[:-1, None] * v[None, :2] + v[None, 2:4]
        densities = jax.scipy.stats.norm.logpdf(y[1:, None], means, jnp.sqrt(v[None, 4:6]))
        transition = jnp.array([[1 - v[6], v[6]], [v[7], 1 - v[7]]])
        return plain_log_likelihood(densities, transition, v[:5:-1] / v[6:].sum())

    at = np.array([0.4, 0.1, -1, 2, 0.3, 1.2, 0.1, 0.2])
    assert_allclose(
        jax.jit(jax.hessian(fast))(at), jax.jit(jax.hessian(plain))(at), rtol=1e-8, atol=1e-10
    )


@pytest.mark.parametrize("criterion", [jh.log_likelihood, jh.least_squares, jh.log_det])
def test_vmap_over_models(criterion):
    models = [unflatten(HYBRID, flatten(HYBRID) * factor) for factor in (1, 0.5)]
    many = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    actual = jax.jit(jax.vmap(criterion, (0, None)))(many, DATA)
    assert_allclose(actual, [criterion(model, DATA) for model in models], rtol=1e-12)


@pytest.mark.slow
def test_sequences_add_up_and_gradients_stay_finite_with_missing_rows():
    tables = awkward_table()
    data = jh.design(tables, lags=1, inputs="x")
    model = jh.build_model(data, regimes=2, hidden=[0, 2])
    value, grads = eqx.filter_value_and_grad(jh.log_likelihood)(model, data)
    parts = [jh.log_likelihood(model, jh.design(table, lags=1, inputs="x")) for table in tables]
    assert_allclose(value, sum(parts), rtol=1e-12)
    assert np.isfinite(flatten(grads)).all()


@pytest.mark.slow
def test_an_outlier_leaves_everything_finite():
    y = np.random.default_rng(1).normal(size=10_000)
    y[5000] = 100
    value, grads = jax.value_and_grad(jh.log_likelihood)(switching_model(), jh.design(y, lags=1))
    assert np.isfinite([value, *flatten(grads)]).all()


def test_the_criteria_follow_the_precision_setting():
    with jax.enable_x64(False):
        single = jh.log_likelihood(HYBRID, DATA)
    assert single.dtype == np.float32
    assert_allclose(single, jh.log_likelihood(HYBRID, DATA), rtol=1e-5)


def test_simulation_follows_its_model_under_vmap():
    keys = jax.random.split(jax.random.key(0), 200)
    y, regimes = map(np.asarray, jax.vmap(lambda key: jh.simulate(HYBRID, 500, key=key))(keys))
    assert_allclose(regimes[:, 0].mean(), 0.5, atol=0.12)
    for k, expert in enumerate([NETWORK, LINE]):
        assert_allclose(regimes[:, 1:][regimes[:, :-1] == k].mean(), TRANSITION[k, 1], atol=0.01)
        now = regimes[:, 1:] == k
        errors = y[:, 1:][now].T - expert(y[:, :-1][now].T)
        assert_allclose(errors @ errors.T / now.sum(), COVARIANCES[k], atol=0.04)


def test_simulation_reads_history_sparse_lags_and_inputs():
    model = jh.Switching(jh.Gaussian(jh.Linear([1, 10, 100]), 1e-20), lags=[1, 3])
    y, _ = jh.simulate(model, 2, key=jax.random.key(0), history=[9, 1, 2, 3], inputs=[1, 2])
    assert_allclose(y[:, 0], [3 + 10 + 100, 113 + 20 + 200])
    with pytest.raises(ValueError, match="1 column"):
        jh.simulate(model, 2, key=jax.random.key(0))


@pytest.mark.parametrize(
    "criterion", [jh.log_likelihood, jh.filter, jh.smooth, jh.least_squares, jh.log_det]
)
def test_a_table_in_place_of_a_design_is_refused_by_name(criterion):
    model = jh.Switching([jh.Gaussian(0.0, 1.0)])
    with pytest.raises(TypeError, match=r"jh.design\(table\), not be a DataFrame"):
        criterion(model, pd.DataFrame({"y": [1.0, 2.0]}))


def test_squared_errors_leave_out_the_rows_that_fix_a_diffuse_state():
    y = np.random.default_rng(0).normal(size=40).cumsum()
    data = jh.design([y[:25], y[25:]])
    model = jh.build_state_space(data, level=True, noise=False)  # A random walk.
    expected = np.square(np.delete(np.diff(y), 24)).mean()
    assert jh.least_squares(model, data) == pytest.approx(expected)
    assert jh.log_det(model, data) == pytest.approx(np.log(expected))
    assert jh.apply(model, data).error_scatter.item() == pytest.approx(expected)
    assert np.isnan(jh.least_squares(unflatten(model, np.nan * flatten(model)), data))


@pytest.mark.slow
def test_squared_errors_of_regimes_with_a_diffuse_state_have_a_gradient():
    data = jh.design(np.random.default_rng(0).normal(size=40).cumsum())
    model = jh.build_state_space(data, regimes=2, level=True, slope=True, switching="variance")
    value, gradient = jax.value_and_grad(jh.least_squares)(model, data)
    assert value == pytest.approx(jh.apply(model, data).error_scatter.item())
    assert np.isfinite(flatten(gradient)).all()

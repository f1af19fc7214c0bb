"""Kalman's filter beside statsmodels, and Kim's beside the published figures and the sum over all paths."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxhmm as jh
from jaxhmm.data.rows import as_rows
from jaxhmm.forecasting.filtering import Inference
from jaxhmm.models.values import flatten, unflatten


def applied(table, values, design=None, **options):
    data = jh.design(table, **design or {})
    return jh.apply(jh.build_state_space(data, fixed=values, **options), data)


def assert_states_agree(result, peer, places, atol=1e-7, skipped=0):
    """`places` has the peer's number for each of our states."""
    for kind in "smoothed", "filtered", "predicted":
        ours = result.states(kind=kind, quantiles=stats.norm.cdf(1))
        means, covariances = (getattr(peer, f"{kind}_{part}") for part in ("state", "state_cov"))
        rows = slice(0 if kind == "smoothed" else skipped, len(ours))
        for name, i in places.items():
            mean, high = ours[name].to_numpy()[rows].T
            assert_allclose(mean, means[i, rows], atol=atol)
            assert_allclose((high - mean) ** 2, covariances[i, i, rows], atol=atol, rtol=1e-5)


def test_a_trend_a_season_and_a_cycle_are_those_of_statsmodels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    y = 500 + rng.normal(size=60).cumsum() + np.tile([3, -1, 0, -2], 15) + 2 * x
    y[[1, 20, 21, 59]] = np.nan
    values = {"noise.variance": 0.3, "level.variance": 0.5, "slope.variance": 0.01}
    values |= {
        "season.variance": 0.2,
        "cycle.variance": 0.4,
        "cycle.L1": 0.9,
        "cycle.L2": -0.3,
        "x": 1.5,
    }
    table = pd.DataFrame({"y": y, "x": x})
    result = applied(table, values, {"inputs": "x"}, slope=True, season=4, cycle=2)
    options = {"seasonal": 4, "autoregressive": 2, "exog": x}
    exact = sm.tsa.UnobservedComponents(y, "lltrend", use_exact_diffuse=True, **options)
    exact.ssm.initialization.set((5, 7), "stationary")
    peer = exact.smooth(list(values.values()))
    # The first five values, and the sixth since one is missing, only fix the five diffuse states.
    is_fixing = np.asarray(peer.filter_results.forecasts_error_diffuse_cov[0, 0] > 1e-9)
    assert result.log_likelihood == pytest.approx(peer.llf_obs[~is_fixing].sum(), abs=1e-8)
    assert_states_agree(result, peer, {"level": 0, "slope": 1, "season": 2, "cycle": 5}, skipped=7)
    assert result.predict()["mean"].isna().to_numpy()[:7].tolist() == [True] * 6 + [False]

    ahead = result.forecast(7, inputs={"x": np.ones(7)}, volatility=True)
    theirs = peer.get_forecast(7, exog=np.ones(7))
    assert_allclose(ahead, np.c_[theirs.predicted_mean, theirs.se_mean], rtol=1e-9)
    assert result.nowcast()["mean"][20] == pytest.approx(
        peer.smoother_results.smoothed_forecasts[0, 20]
    )


def indicators(rows=80, seed=0):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(rows, 2))
    table = pd.DataFrame(
        factors @ rng.normal(size=(2, 3)) + rng.normal(size=(rows, 3)), columns=[*"abc"]
    )
    return table.mask(rng.random(table.shape) < 0.15)


@pytest.mark.slow
def test_two_factors_with_missing_cells_are_those_of_statsmodels():
    """Its factors have shocks of variance one, and ours a loading of one."""
    table, scales = indicators(), np.array([0.8, 1.5])
    loadings, weights = (
        np.array([[1, 0], [0.5, 1], [-0.7, 0.4]]),
        np.array([[0.5, 0.2], [-0.3, 0.4]]),
    )
    errors, variances = [0.3, -0.2, 0.6], [0.5, 0.7, 0.9]
    values = {f"factor{k}->{'abc'[i]}": loadings[i, k] for i, k in [(1, 0), (2, 0), (2, 1)]}
    values |= {f"factor{j}.L1->factor{i}": weights[i, j] for i, j in np.ndindex(2, 2)}
    values |= {f"factor{k}.variance": scales[k] ** 2 for k in (0, 1)}
    for name, weight, variance in zip("abc", errors, variances, strict=True):
        values |= {f"error({name}).L1": weight, f"error({name}).variance": variance}
    result = applied(table, values, factors=2, error_lags=1, intercept=False)
    theirs = [
        (loadings * scales).ravel(),
        variances,
        (weights * scales / scales[:, None]).ravel(),
        errors,
    ]
    peer = sm.tsa.DynamicFactor(table, 2, 1, error_order=1).smooth(np.concatenate(theirs))
    assert result.log_likelihood == pytest.approx(peer.llf, abs=1e-8)
    assert_states_agree(result, peer, {"error(a)": 2, "error(c)": 4})
    assert_allclose(
        result.states()["factor1"]["mean"], scales[1] * peer.smoothed_state[1], atol=1e-7
    )
    means = result.predict().to_numpy()
    assert_allclose(means, peer.filter_results.forecasts.T, atol=1e-7)
    [outputs], rows = Inference.of(result.model, result.data).past().outputs, as_rows(result.data)
    with jax.enable_x64(True):
        each = result.model.regimes[0].marginal_log_density(
            outputs[0, :, 0, 0].T, rows.targets, rows.cells
        )
    assert_allclose(each, peer.llf_obs, atol=1e-8)
    filled = result.nowcast().xs("mean", axis=1, level=1)
    assert_allclose(filled, peer.smoother_results.smoothed_forecasts.T, atol=1e-7)


def test_a_quarterly_target_is_nowcast_as_by_conditioning_one_normal_vector():
    rows, rng = 18, np.random.default_rng(0)
    table = pd.DataFrame({"monthly": rng.normal(size=rows), "gdp": rng.normal(size=rows)})
    table.loc[(np.arange(rows) % 3 != 2) | (np.arange(rows) == rows - 1), "gdp"] = np.nan
    values = {"factor0.L1": 0.6, "factor0.variance": 1, "factor0->gdp": 0.7}
    values |= {"noise(monthly).variance": 0.5, "noise(gdp).variance": 0.2}
    result = applied(table, values, factors=1, quarterly="gdp", intercept=False)
    sums = sum(w / 3 * np.eye(rows, rows + 4, lag) for lag, w in enumerate([1, 2, 3, 2, 1]))
    views = np.vstack([np.eye(rows, rows + 4, 4), 0.7 * sums])
    factor = linalg.toeplitz(0.6 ** np.arange(rows + 4)) / (1 - 0.36)
    covariance = views @ factor @ views.T + np.diag(np.repeat([0.5, 0.2], rows))
    y = table.to_numpy().T.ravel()
    seen = ~np.isnan(y)
    among = covariance[np.ix_(seen, seen)]
    slopes = np.linalg.solve(among, covariance[seen, -1])
    last = stats.norm(slopes @ y[seen], np.sqrt(covariance[-1, -1] - slopes @ covariance[seen, -1]))
    assert_allclose(result.nowcast(quantiles=0.9)["gdp"].iloc[-1], [last.mean(), last.ppf(0.9)])
    assert result.log_likelihood == pytest.approx(
        stats.multivariate_normal(cov=among).logpdf(y[seen])
    )


class Reverting(jh.StateSpace):
    """One state, an autoregression, seen through noise."""

    weight: jax.Array = jh.parameter("weight")
    shift: jax.Array = jh.parameter("shift")
    log_variance: jax.Array = jh.parameter("variance", transform="log")

    def matrices(self):
        shocks = jnp.exp(self.log_variance)[None]
        return jh.Matrices(self.weight.reshape(1, 1), shocks, [[1.0]], 0.5, self.shift)


TERMS, MOVES = [(0.8, -0.5, 0.3), (0.2, 1.0, 1.5)], np.array([[0.85, 0.15], [0.3, 0.7]])


def reverting(initial="stationary"):
    regimes = [Reverting(0.0, *map(np.array, (w, c, np.log(v)))) for w, c, v in TERMS]
    return jh.Switching(regimes, MOVES, initial)


def over_all_paths(y):
    """The log-likelihood, and each row's chance of regime 1 and mean state. A path begins a row early."""
    found = []
    for path in product((0, 1), repeat=len(y) + 1):
        weights, shifts, variances = np.array(TERMS)[list(path)].T
        shifts[0], variances[0] = shifts[0] / (1 - weights[0]), variances[0] / (1 - weights[0] ** 2)
        responses = np.linalg.inv(np.eye(len(path)) - np.diag(weights[1:], -1))[1:]
        mean, covariance = responses @ shifts, responses * variances @ responses.T
        total = covariance + 0.5 * np.eye(len(y))
        chance = [2 / 3, 1 / 3][path[0]] * MOVES[path[:-1], path[1:]].prod()
        state = mean + covariance @ np.linalg.solve(total, y - mean)
        found.append((chance * stats.multivariate_normal(mean, total).pdf(y), path[1:], state))
    chances, paths, states = map(np.array, zip(*found, strict=True))
    return np.log(chances.sum()), chances @ paths / chances.sum(), chances @ states / chances.sum()


def test_kims_filter_is_exact_on_one_row_and_near_the_sum_over_paths_on_several():
    y = np.array([-2.1, -1.0, 0.4, 2.2, 0.9, -0.3, -1.8, -2.4])
    for rows, tolerance in (1, 1e-10), (8, 0.03):
        result, (total, shares, states) = (
            jh.apply(reverting(), jh.design(y[:rows])),
            over_all_paths(y[:rows]),
        )
        assert result.log_likelihood == pytest.approx(total, abs=tolerance)
        assert_allclose(result.regimes()[1], shares, atol=tolerance)
        assert_allclose(result.states()["state0"]["mean"], states, atol=tolerance)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_the_pure_functions_a_stream_and_a_fit_agree_on_two_sequences_with_known_regimes():
    rng = np.random.default_rng(0)
    tables = [pd.DataFrame({"y": rng.normal(size=9), "s": np.nan}) for _ in range(2)]
    tables[0].loc[3, "s"], tables[1].loc[4, "y"] = 1, np.nan
    model, data = reverting([0.9, 0.1]), jh.design(tables, known_regimes="s")
    value, gradient = jax.value_and_grad(
        lambda theta: jh.log_likelihood(unflatten(model, theta), data)
    )(flatten(model))
    with jax.numpy_rank_promotion("allow"):
        result = jh.apply(model, data)
        assert value == pytest.approx(result.score(by_sequence=True).sum())
        assert result.regimes(kind="predicted").iloc[9].tolist() == pytest.approx([0.9, 0.1])
        assert_allclose(result.states().iloc[:9], result.states(tables[0]))
        first = jh.apply(model, jh.design(tables[0][:2], known_regimes="s"))
        state = jh.stream(first).update(tables[0][2:])
        assert first.log_likelihood + state.log_likelihood == pytest.approx(result.score(tables[0]))
        step = 1e-6 * rng.normal(size=len(gradient))
        ahead, behind = (
            jh.apply(unflatten(model, flatten(model) + s * step), data) for s in (1, -1)
        )
    assert gradient @ step == pytest.approx(
        (ahead.log_likelihood - behind.log_likelihood) / 2, rel=1e-5
    )


class Twice(jh.StateSpace):
    """A random walk with a fixed slope, which two very precise instruments measure."""

    def matrices(self):
        return jh.Matrices([[1, 1], [0, 1]], [1, 0], [[1, 0], [1, 0]], 1e-8, diffuse=[True, True])


def test_variances_stay_positive_in_float32_where_the_noise_is_below_its_rounding():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(1000, 1)).cumsum(0) / 10 + 1e-4 * rng.normal(size=(1000, 2))
    model, data = jh.Switching(Twice([0.0, 0.0])), jh.design(y.astype(np.float32))
    with jax.enable_x64(False):
        low = jh.log_likelihood(model, data)
    assert low.dtype == np.float32
    assert low == pytest.approx(jh.apply(model, data).log_likelihood, rel=1e-3)


def test_a_simulated_network_follows_its_dynamics_and_not_their_tangent():
    class Bent(Reverting):
        def bend(self, state):
            return 2 * jnp.cos(2 * state)

    y = jh.simulate(
        jh.Switching(Bent(0.0, *np.zeros((3, 1))[:, 0, ...])), 20_000, key=jax.random.key(0)
    ).observations[:, 0]
    rng, state = np.random.default_rng(0), np.zeros(20_000)
    for _ in range(20):
        state = 2 * np.cos(2 * state) + rng.normal(size=20_000)
    assert stats.ks_2samp(y, state + np.sqrt(0.5) * rng.normal(size=20_000)).statistic < 0.02


def test_an_explosive_state_has_no_likelihood():
    model = jh.Switching(Reverting(0.0, np.array(1.0), np.array(0.0), np.array(0.0)))
    assert np.isnan(jh.log_likelihood(model, jh.design(np.arange(9.0))))
    with pytest.raises(ValueError, match="no stationary distribution"):
        jh.apply(model, jh.design(np.arange(9.0)))


# The figures of Kim and Nelson (1999), and the optima that an independent filter reaches on their data.


def output(shared, quarters=152):
    return 100 * np.log(pd.read_csv(shared / "reference/gnp-1947.csv")["gnp"][:quarters])


def growth(shared):
    changes = 100 * np.log(pd.read_csv(shared / "reference/coincident.csv", index_col=0)).diff()[1:]
    return (changes - changes.mean()).reset_index(drop=True)


LAM = {"regimes": 2, "level": True, "cycle": 2, "noise": False}


@pytest.mark.slow
def test_lams_model_has_the_published_likelihood(shared):
    values = {
        "p[0->0]": 0.442799,
        "p[1->1]": 0.950262,
        "level.drift[0]": -1.291663,
        "level.drift[1]": 0.945767,
    }
    values |= {
        "cycle.L1": 1.260842,
        "cycle.L2": -0.353435,
        "cycle.variance": 0.801414**2,
        "level.variance": 0,
    }
    result = applied(output(shared), values, **LAM)
    assert result.log_likelihood - result.score(output(shared, 23)) == pytest.approx(
        -178.915776, abs=1e-4
    )


@pytest.mark.slow
def test_lams_model_reaches_its_optimum_with_no_starting_values(shared):
    data = jh.design(output(shared))
    result = jh.fit(jh.build_state_space(data, fixed={"level.variance": 0}, **LAM), data)
    assert result.log_likelihood == pytest.approx(-217.3918, abs=1e-3)
    assert_allclose(result.params["estimate"].filter(like="drift"), [-1.184, 0.963], atol=2e-3)


class KimYoo(jh.StateSpace):
    """Employment also loads on two lags of the factor."""

    shift: jax.Array = jh.parameter("shift")

    def matrices(self):
        factor = linalg.companion([1, -0.3459, 0.0299, 0])
        weights = [(-0.0169, -0.0001), (-0.3199, -0.0256), (-0.3612, -0.0326), (-0.1044, 0.264)]
        transition = linalg.block_diag(factor, *([own, (1, 0)] for own in weights))
        shocks, loadings = np.eye(1, 11)[0], np.zeros((4, 11))
        shocks[3::2], loadings[:, 3::2] = np.square([0.5082, 0.5535, 0.8029, 0.136]), np.eye(4)
        loadings[:, 0], loadings[3, 1:3] = [0.5584, 0.2151, 0.4468, 0.1223], [0.0114, 0.011]
        return jh.Matrices(transition, shocks, loadings, intercept=self.shift * np.eye(1, 11)[0])


@pytest.mark.slow
def test_kim_and_yoos_model_has_the_published_likelihood_and_probabilities(shared):
    regimes = [KimYoo(np.zeros(4), np.array(shift)) for shift in (-1.4986, 0.2619)]
    table = growth(shared)
    result = jh.apply(jh.Switching(regimes, [[0.8409, 0.1591], [0.0272, 0.9728]]), jh.design(table))
    # The published -1292.7289 is from unrounded values.
    assert result.log_likelihood - result.score(table[:1]) == pytest.approx(-1292.69, abs=0.01)
    assert_allclose(result.regimes(kind="filtered")[0][5:8], [0.417, 0.999, 0.428], atol=1e-3)

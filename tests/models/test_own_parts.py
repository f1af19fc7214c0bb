"""One contract for every expert and every transition, built in or written by a user."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxhmm as jh
from jaxhmm.models.values import Affine, flatten
from tests.own_parts import Bumps, Egarch, Gru, Threshold

KEY = jax.random.key(0)


def threshold_series(rows=240):
    """Two autoregressions, and an input near 500 that switches between them."""
    rng, y, regime = np.random.default_rng(0), np.zeros(rows), 0
    z = 500 + 20 * rng.normal(size=rows)
    for t in range(1, rows):
        regime = int(rng.random() < special.expit((z[t] - 505) / 8 + 2 * regime - 1))
        y[t] = 0.4 * y[t - 1] + 4 * regime + 0.6 * rng.normal()
    return pd.DataFrame({"y": y, "z": z})


TABLE = threshold_series()
PLAIN = jh.design(TABLE["y"], lags=2)
DRIVEN = jh.design(TABLE, target="y", lags=2, transition_inputs="z")
MODULE = eqx.nn.Linear(1, 4, key=KEY)
PARTS = {
    "linear": (PLAIN, {}),
    "network": (PLAIN, {"hidden": 1, "skip": True}),
    "gru": (PLAIN, {"expert": Gru(1, KEY)}),
    "bumps": (PLAIN, {"expert": Bumps(2, [-1, 1])}),
    "table": (PLAIN, {"regimes": 2}),
    "logit": (DRIVEN, {"regimes": 2}),
    "threshold": (DRIVEN, {"regimes": 2, "transition": Threshold(500, 10)}),
    "module in a logit": (
        jh.design(
            TABLE.assign(z=(TABLE["z"] - 500) / 20), target="y", lags=2, transition_inputs="z"
        ),
        {"regimes": 2, "transition": jh.Logit(MODULE)},
    ),
}


def built(name):
    data, options = PARTS[name]
    return jh.build_model(data, **options), data


@pytest.mark.parametrize("name", PARTS)
def test_every_parameter_has_a_name_and_units_change_no_function(name, x64):
    model, data = built(name)
    result = jh.apply(model, data)
    assert result.params.index.is_unique
    assert set(result.params.index) <= set(jh.params(result.model, data))

    expert, x = result.model.regimes[0].expert, data.regressors[:5].T
    inputs, outputs = (
        Affine(np.array([1.0, -2]), np.array([3, 0.5])),
        Affine(*np.array([[7], [2.0]])),
    )
    assert_allclose(expert.rescale(inputs, outputs)(inputs.to_new(x)), outputs.to_new(expert(x)))
    chain, z = result.model.chain, data.transition_inputs[:5].T
    units = Affine(np.full(len(z), 400.0), np.full(len(z), 30.0))
    assert_allclose(chain.rescale(units)(units.to_new(z)), chain(z))
    assert_allclose(np.sum(chain(z), -1), 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTS)
def test_every_part_gets_starts_a_prior_errors_a_summary_forecasts_and_a_file(name, tmp_path):
    model, data = built(name)
    result = jh.fit(model, data, prior="auto", restarts=4)
    line = jh.fit(jh.build_model(PLAIN), PLAIN)
    assert result.log_likelihood == pytest.approx(result.score())
    assert result.log_likelihood > line.log_likelihood + (50 if model.n_regimes > 1 else -3)
    assert result.log_prior < 0
    assert (result.params["std_error"] > 0).all()
    assert result.params.index[-1] in result.summary()
    assert ("for standardised regressors" in " ".join(result.summary().split())) == (
        name in ("gru", "bumps")
    )

    inputs = {"z": data.transition_inputs[:3, 0]} if data.transition_inputs.size else None
    table = result.forecast(3, inputs=inputs, quantiles=(0.05, 0.95))
    assert (table["q0.05"] > -4).all()
    assert (table["q0.95"] < 11).all()
    assert 0.8 < result.evaluate()["coverage"] < 0.99
    result.save(tmp_path / "fit")
    again = jh.load(tmp_path / "fit", template=built(name)[0])
    pd.testing.assert_frame_equal(again.forecast(3, inputs=inputs, quantiles=(0.05, 0.95)), table)


@pytest.mark.slow
def test_a_threshold_is_found_in_the_users_units():
    result = jh.fit(*built("threshold"), restarts=4)
    found = result.params.loc[["threshold", "width", "persistence"]]
    assert (np.abs(found["estimate"] - [505, 8, 1]) < 3 * found["std_error"]).all()
    assert (found["std_error"] < [4, 3, 0.4]).all()
    at = result.transition_intervals({"z": [found["estimate"].iloc[0]]})["estimate"]
    assert at.iloc[0] == pytest.approx(special.expit(found["estimate"].iloc[2]))
    fixed = jh.build_model(DRIVEN, regimes=2, transition=Threshold(500, 10), fixed={"width": 3})
    assert jh.params(fixed)["width"] == pytest.approx(3)


@pytest.mark.slow
def test_frozen_arrays_stay_and_listed_connections_are_pruned():
    rng = np.random.default_rng(1)
    a, b, noise = rng.normal(size=(3, 200))
    b -= noise * (b @ noise) / (noise @ noise)  # So that it explains nothing, even by chance.
    table = pd.DataFrame({"y": a + 2 * np.exp(-(a**2)) + 0.2 * noise, "a": a, "b": b})
    data = jh.design(table, inputs=["a", "b"])
    model = jh.Switching(jh.Gaussian(Bumps(2, [0.0])))
    result = jh.prune(jh.fit(model, data, restarts=2), starts=1)
    assert result.dropped == ["b"]
    assert result.model.regimes[0].expert.centres.tolist() == [0]
    regressors = np.column_stack([a, np.exp(-(a**2)), np.ones(200)])
    assert_allclose(
        result.params["estimate"][:3], np.linalg.lstsq(regressors, table["y"])[0], atol=1e-3
    )
    assert len(flatten(model)) == sum(each.size for each in jax.tree.leaves(model)) - 1


def egarch_by_hand(y, level, beta, alpha, gamma):
    log_sd, total = level, 0
    for value in y:
        total += stats.norm.logpdf(value, 0, np.exp(log_sd))
        z = value / np.exp(log_sd)
        log_sd = level + beta * (log_sd - level) + alpha * (abs(z) - np.sqrt(2 / np.pi)) + gamma * z
    return total, np.exp(log_sd)


def test_an_egarch_on_public_names_equals_a_loop():
    y, values = 0.01 * np.random.default_rng(2).standard_t(5, 80), (-4.5, 0.8, 0.1, -0.05)
    result = jh.apply(jh.Switching(Egarch(0.0, *values)), jh.design(y))
    total, following = egarch_by_hand(y, *values)
    assert result.log_likelihood == pytest.approx(total)
    assert result.forecast(1, quantiles=stats.norm.cdf(1)).iloc[0, 1] == pytest.approx(following)


@pytest.mark.slow
def test_an_egarch_is_recovered():
    truth = jh.Switching(Egarch(0.0, -4.5, 0.9, 0.15, -0.08))
    data = jh.design(np.asarray(jh.simulate(truth, 2000, key=KEY).observations))
    found = jh.fit(jh.build_model(data, family=Egarch), data).params.iloc[1:]
    assert (np.abs(found["estimate"] - [-4.5, 0.9, 0.15, -0.08]) < 3 * found["std_error"]).all()
    assert (found["std_error"] < 0.06).all()


def test_wrong_parts_are_refused_by_name():
    class Sideways(Threshold):
        def __call__(self, drivers):
            return super().__call__(drivers).swapaxes(1, 2)

    for options, words in [
        ({"regimes": 2, "transition": Sideways(500, 10)}, "Sideways must give probabilities"),
        ({"regimes": 3, "transition": Threshold(500, 10)}, r"Threshold gives .* 3 regime"),
        ({"regimes": 3, "transition": jh.Logit(MODULE)}, "4 output.*3 regimes need 9"),
        (
            {"regimes": 3, "transition": Threshold(500, 10), "dwell": "poisson"},
            "Threshold cannot hold",
        ),
    ]:
        with pytest.raises(ValueError, match=words):
            jh.build_model(DRIVEN, **options)
    with pytest.raises(TypeError, match=r"inside jh\.Logit"):
        jh.build_model(DRIVEN, regimes=2, transition=MODULE)
    with pytest.raises(TypeError, match=r"Forgetful.starting_values .* weights, rng\)"):

        class Forgetful(jh.Gaussian):
            def starting_values(self, regressors, targets, weights):
                return self


def test_an_expert_that_cannot_take_the_regressors_is_named():
    data = jh.design(np.arange(30.0) % 7, lags=2)
    with pytest.raises(TypeError, match=r"Bumps fails on the design's 2 regressor"):
        jh.build_model(data, expert=Bumps(1, [0.0]))
    with pytest.raises(TypeError, match=r"an instance, such as Bumps\("):
        jh.build_model(data, expert=Bumps)

"""Whole studies of models with a memory."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxhmm as jh
from jaxhmm.cli import main

pytestmark = pytest.mark.slow


def simulated(model, rows, seed=0):
    with jax.enable_x64(True):
        return np.array(jh.simulate(model, rows, key=jax.random.key(seed)).observations[:, 0])


def returns(rows=2000):
    return simulated(jh.Switching(jh.MovingAverage(jh.Garch(0.05, 0.05, 0.1, 0.85), [0.3])), rows)


def test_a_garch_study_recovers_its_model_in_any_units(tmp_path):
    y = returns()
    y[[100, 101, 700]] = np.nan
    data = jh.design(y)
    model = jh.build_model(data, garch=True, moving_average=1)
    result = jh.fit(model, data)
    table = result.params
    assert table.index.tolist() == ["intercept", "omega", "alpha", "beta", "error.L1"]
    assert (np.abs(table["estimate"] - [0.05, 0.05, 0.1, 0.85, 0.3]) < 3 * table["std_error"]).all()
    small = jh.design(y / 100)
    in_fractions = jh.fit(jh.build_model(small, garch=True, moving_average=1), small).params[
        "estimate"
    ]
    np.testing.assert_allclose(in_fractions * [100, 1e4, 1, 1, 1], table["estimate"], rtol=1e-4)

    result.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        jh.load(tmp_path / "fit").forecast(3, risk=0.01), result.forecast(3, risk=0.01)
    )
    test = jh.backtest(model, data, start=-1000, refit_every=500, risk=0.05, quantiles=())
    assert test.exceedances().loc[0.05, "rows"] == 1000
    assert test.exceedances().loc[0.05, "kupiec_p"] > 0.01
    with warnings.catch_warnings():  # Only how near it comes is at issue.
        warnings.filterwarnings("ignore", ".*had not converged")
        online = jh.fit(model, data, method="recursive", restarts=1)
    assert online.log_likelihood > result.log_likelihood - 1


def test_no_regime_sits_on_the_zeros_of_holidays():
    y = returns(1000)
    y[np.random.default_rng(0).random(len(y)) < 0.05] = 0
    data = jh.design(y)
    narrow = jh.Switching([jh.Garch(0.0, 1e-4, 1e-4, 0.1), jh.Garch(0.0)], [[0.05, 0.95]] * 2)
    narrow = jh.constrain(
        narrow, data, fixed={"omega[0]": 1e-4}
    )  # So it stays far above the floor.
    with pytest.warns(jh.FitWarning) as caught:
        assert not jh.fit(narrow, data, restarts=0).converged
    assert "repeated value 0" in str(caught[0].message)
    result = jh.fit(jh.build_model(data, regimes=2, garch=True, garch_start="sample"), data)
    assert result.converged
    assert result.predict(volatility=True, experts=True)["volatility"].min() > 0.3
    shares = result.regimes()
    assert (shares[y == 0].sum() < shares.sum() / 2).all()


def test_the_sub_states_grow_to_the_stays_or_are_said_to_be_too_few():
    truth = jh.Switching([jh.Gaussian(0.0), jh.Gaussian(3.0)], dwell=jh.Dwell([6, 20]))
    data = jh.design(simulated(truth, 1000))
    result = jh.fit(jh.build_model(data, regimes=2, dwell="poisson"), data, restarts=4)
    assert result.model.dwell.sub_states in (32, 64)
    np.testing.assert_allclose(result.expected_durations, [6, 20], rtol=0.15)
    assert result.log_likelihood > jh.apply(truth, data).log_likelihood
    assert result.regimes().shape == (1000, 2)
    with pytest.warns(jh.FitWarning, match="16 sub-states are too few for regime 1"):
        jh.fit(jh.build_model(data, regimes=2, dwell="poisson", sub_states=16), data, restarts=4)


def test_the_command_line_fits_and_forecasts_risk(tmp_path, capsys):
    pd.DataFrame({"y": returns()}).to_csv(file := tmp_path / "returns.csv", index=False)
    saved, output = str(tmp_path / "fit"), str(tmp_path / "risk.csv")
    main(["fit", str(file), "--garch", "--moving-average", "1", "--save", saved])
    assert "omega" in capsys.readouterr().out
    main(["forecast", saved, "--steps", "3", "--volatility", "--risk", "0.01", "--output", output])
    expected = jh.load(saved).forecast(3, volatility=True, risk=0.01)
    np.testing.assert_allclose(
        pd.read_csv(output, index_col=0)[expected.columns], expected, rtol=1e-6
    )

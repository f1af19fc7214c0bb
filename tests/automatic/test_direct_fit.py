"""A `DirectFit` keeps the invariants of every other result, alone and with the older features."""

import io
import os
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from jaxhmm.sktime import DirectForecaster
from tests.automatic.shops import (
    DAYS,
    FUTURE,
    HORIZON,
    PAST,
    SMALL,
    TABLE,
    brief_fit,
    days,
    fit_shops,
    shops,
    shops_fit,
)

ASKED = {"inputs": FUTURE, "quantiles": (0.1, 0.9)}


@pytest.mark.slow
def test_the_columns_of_a_forecast_agree():
    one = PAST[PAST["shop"] == "shop003"]
    edge = float(one["sales"].mean())
    table = shops_fit().forecast(
        HORIZON,
        data=one,
        exceed=edge,
        regimes=True,
        experts=True,
        volatility=True,
        samples=4000,
        **ASKED,
    )
    draws = table.filter(like="sample").to_numpy()
    assert (np.abs(draws.mean(1) - table["mean"]) < 5 * draws.std(1) / np.sqrt(4000)).all()
    # A rare wide regime can swell the deviation of any one step's draws.
    assert_allclose(np.median(draws.std(1) / table["volatility"]), 1, rtol=0.15)
    assert_allclose((draws < table[["q0.1"]].to_numpy()).mean(1), 0.1, atol=0.025)
    assert_allclose((draws > edge).mean(1), table.filter(like="P(>").iloc[:, 0], atol=0.04)
    shares = table.filter(like="regime").to_numpy()
    assert_allclose(shares.sum(1), 1)
    assert_allclose((shares * table.filter(like="expert")).sum(axis=1), table["mean"])


@pytest.mark.parametrize("horizon", [1, 4])
@pytest.mark.slow
def test_a_prediction_is_the_forecast_from_its_origin_whatever_comes_later(horizon):
    changed, is_later = TABLE.copy(), TABLE.index > PAST.index.max()
    changed.loc[is_later, ["sales", "queue"]] *= -2
    forecast = shops_fit().forecast(horizon, **ASKED).groupby("shop").tail(1)
    for table in TABLE, changed:
        predicted = shops_fit().predict(table, horizon=horizon, quantiles=(0.1, 0.9))
        assert_allclose(predicted.loc[forecast.index], forecast, rtol=1e-7)


def test_the_scores_are_those_of_the_predictions():
    result = shops_fit()
    scores = result.evaluate(TABLE, last=10, horizon=2, quantiles=(0.1, 0.9))
    predicted = result.predict(TABLE, horizon=2, quantiles=(0.1, 0.9)).groupby("shop").tail(10)
    truth = TABLE.groupby("shop").tail(10)["sales"].to_numpy()
    assert scores["rmse"] == pytest.approx(np.sqrt(np.square(predicted["mean"] - truth).mean()))
    assert scores["coverage"] == pytest.approx(
        ((predicted["q0.1"] < truth) & (truth < predicted["q0.9"])).mean()
    )
    assert np.isfinite(scores).all()
    assert np.isfinite(result.evaluate(last=None)).all()


def test_appended_rows_are_the_whole_history_and_survive_saving(tmp_path):
    result, new = shops_fit(), days(TABLE, DAYS - 2, DAYS + 3)
    expected = result.forecast(3, data=days(TABLE, 0, DAYS + 3), samples=2, **ASKED)
    longer = result.append(new)
    longer.save(tmp_path / "fit")
    loaded = jh.load(tmp_path / "fit")
    for each in longer, loaded, pickle.loads(pickle.dumps(longer)):
        assert_frame_equal(each.forecast(3, samples=2, **ASKED), expected)
    assert_frame_equal(result.forecast(3, data=new, samples=2, **ASKED), expected)
    assert loaded.summary() == longer.summary()
    assert "72 row(s)" in loaded.summary()
    with pytest.raises(ValueError, match="sales"):
        result.append(new.assign(sales=1.0))


def test_what_it_cannot_do_is_refused_by_name():
    from_nothing = brief_fit(**SMALL)
    with pytest.raises(ValueError, match="steps=8 is beyond the horizon of this fit, 7"):
        from_nothing.forecast(8, inputs=FUTURE)
    with pytest.raises(ValueError, match="horizon=8 is beyond"):
        from_nothing.predict(horizon=8)
    with pytest.raises(ValueError, match="future values of 'offer'"):
        shops_fit().forecast(3)
    with pytest.raises(ValueError, match="average="):
        shops_fit().predict(average=2)


@pytest.mark.slow
def test_it_combines_with_a_switching_model(tmp_path):
    direct, data = brief_fit(), jh.design(PAST, target="sales", by="shop", lags=1)
    linear = jh.fit(jh.build_model(data), data)
    assert_allclose(
        jh.combine([direct], weights=[1]).forecast(3, **ASKED), direct.forecast(3, **ASKED)
    )
    mixed = jh.combine({"direct": direct, "linear": linear}, weights=[3, 1])
    expected = 0.75 * direct.forecast(1, inputs=FUTURE) + 0.25 * linear.forecast(1)
    assert_allclose(mixed.forecast(1, inputs=FUTURE), expected)
    mixed.append(days(TABLE, DAYS, DAYS + 1)).save(tmp_path / "mixed")
    again = jh.load(tmp_path / "mixed")
    assert again.forecast(2, samples=2, **ASKED).index[0][1] == FUTURE.index[1]
    assert isinstance(again.members["direct"], jh.DirectFit)
    # One unscaled model is no match for shops whose sizes differ a thousandfold.
    assert jh.combine({"direct": direct, "linear": linear}).weights["direct"] > 0.9


@pytest.mark.slow
def test_a_backtest_trains_afresh_on_the_rows_before_each_origin():
    test = jh.backtest(brief_fit(), TABLE, start=DAYS - 7, horizon=2, refit_every=14)
    assert len(test.fits) == 2
    expected = fit_shops(days(TABLE, 0, DAYS + 7)).predict(TABLE, horizon=2).groupby("shop").tail(3)
    assert_allclose(test.predictions.loc[expected.index, "mean"], expected["mean"])
    with pytest.raises(ValueError, match="takes no restarts="):
        jh.backtest(shops_fit(), TABLE, start=DAYS, restarts=2)


def test_its_forecast_is_plotted():
    from matplotlib.figure import Figure

    one, axes = PAST[PAST["shop"] == "shop003"], Figure().subplots()
    jh.plot.forecast(shops_fit(), 5, data=one, inputs=FUTURE, ax=axes)
    median = shops_fit().forecast(5, data=one, inputs=FUTURE, quantiles=0.5)
    drawn = [np.asarray(line.get_ydata(), float)[-5:] for line in axes.lines]
    assert any(
        np.allclose(each, median[name]) for each in drawn if len(each) == 5 for name in median
    )
    with pytest.raises(ValueError, match="not a DirectFit"):
        jh.plot.regimes(shops_fit())


@pytest.mark.slow
def test_the_sktime_adapter_gives_the_forecasts_of_one_fit_to_the_whole_panel():
    table = (
        TABLE.set_index("shop", append=True)
        .swaplevel()
        .assign(region=lambda t: 1.0 * (t["region"] == "south"))
    )
    is_past = table.index.get_level_values("day") <= PAST.index.max()
    y, X = table[["sales"]], table[["offer", "region", "queue"]]
    options = {"past_inputs": "queue", "max_iterations": 20}
    adapter = DirectForecaster(**options).fit(y[is_past], X[is_past], fh=[1, 2, HORIZON])
    result = fit_shops(table[is_past])
    expected = result.forecast(HORIZON, **ASKED).groupby("shop").nth([0, 1, HORIZON - 1])
    means = adapter.predict(X=X[~is_past])
    assert means.index.equals(expected.index)
    assert_allclose(means["sales"], expected["mean"])
    assert_allclose(
        adapter.predict_interval(X=X[~is_past], coverage=0.8), expected[["q0.1", "q0.9"]]
    )
    is_next = table.index.get_level_values("day") == FUTURE.index[0]
    adapter.update(y[is_next], X[is_next], update_params=False)
    later = result.append(table[is_next]).forecast(1, inputs=FUTURE)
    assert_allclose(adapter.predict(1, X[~is_past & ~is_next])["sales"], later["mean"])


@pytest.mark.slow
@pytest.mark.parametrize("names", [["shop000"], ["shop000", "shop001"]])
def test_the_sktime_adapter_forecasts_from_its_cutoff(names):
    y = PAST[PAST["shop"].isin(names)].set_index("shop", append=True).swaplevel()[["sales"]]
    y = y if len(names) > 1 else y.droplevel("shop").asfreq("D")
    earlier = y[y.index.get_level_values("day") < "2023-06-01"]
    adapter = DirectForecaster(max_iterations=5, **SMALL).fit(y, fh=[1, 2])
    found = adapter.update(earlier, update_params=False).predict()
    days = pd.to_datetime(["2023-06-01", "2023-06-02"]).tolist()
    assert found.index.get_level_values(-1).tolist() == days * len(names)
    assert_allclose(found["sales"], adapter.result_.forecast(2, data=earlier)["mean"])


@pytest.mark.slow
def test_it_fits_under_a_callers_strict_settings_and_mesh():
    script = """
import jax, numpy as np, jaxhmm as jh
y = np.random.default_rng(0).poisson(3, 300)
def means():
    result = jh.fit_direct(y, horizon=2, max_iterations=3, members=2, hidden=8)
    return result.forecast(2, samples=2)["mean"]
with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
    with jax.set_mesh(jax.make_mesh((2,), ("x",))):
        strict = means()
np.testing.assert_allclose(strict, means(), rtol=1e-5)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


@pytest.mark.slow
def test_the_command_line_fits_saves_and_goes_on_the_next_day(run, monkeypatch):
    fit_direct = jh.fit_direct
    monkeypatch.setattr(
        jh, "fit_direct", lambda *a, **k: fit_direct(*a, **k | {"max_iterations": 20})
    )
    used = ["shop", "sales", "offer", "region", "queue"]
    PAST[used].to_csv("past.csv")
    days(TABLE, DAYS, DAYS + 1)[used].to_csv("new.csv")
    days(TABLE, DAYS)[["shop", "offer", "region"]].to_csv("offers.csv")
    common = "--by shop --inputs offers.csv --quantiles 0.1 0.9"
    status, out, err = run(
        f"forecast past.csv --direct --target sales --past-inputs queue --steps 7 --save fit {common}"
    )
    assert (status, "Past inputs" in err) == (0, True)
    assert_allclose(
        pd.read_csv(io.StringIO(out)).iloc[:, 2:], brief_fit().forecast(7, **ASKED), rtol=1e-4
    )
    status, out, _ = run(f"forecast fit --append new.csv --steps 2 --regimes {common}")
    expected = jh.load("fit").append(days(TABLE, DAYS, DAYS + 1)).forecast(2, regimes=True, **ASKED)
    assert_allclose(pd.read_csv(io.StringIO(out)).iloc[:, 2:], expected, rtol=1e-4)
    assert run("predict fit --horizon 3")[0] == 0
    for command, words in [
        ("regimes fit", "forecast --regimes"),
        ("simulate fit --steps 3", "DirectFit"),
        ("forecast fit --steps 3 --direct", "--direct is for a file of data"),
    ]:
        status, _, err = run(command)
        assert status
        assert words in err


@pytest.mark.parametrize("rows", [1, 2, 8])
def test_a_series_of_very_few_rows_gets_a_band_that_covers(rows):
    table = shops(150, 20, seed=5)
    future = days(table, rows, rows + 1)
    found = shops_fit().forecast(
        1, data=days(table, 0, rows), inputs=future[["shop", "offer"]], quantiles=(0.05, 0.95)
    )
    sales = future["sales"].to_numpy()
    assert ((found["q0.05"] < sales) & (sales < found["q0.95"])).mean() > 0.7


def test_rows_at_another_frequency_and_a_changed_constant_get_a_warning():
    one = PAST[PAST["shop"] == "shop000"]
    hourly = one.set_axis(pd.date_range("2030", periods=len(one), freq="h"))
    with pytest.warns(jh.DataWarning, match="1:00:00 apart.*1 day"):
        shops_fit().forecast(1, data=hourly, inputs={"offer": [0]})
    with pytest.warns(jh.DataWarning, match="'region'.*not used"):
        shops_fit().forecast(1, data=one, inputs={"offer": [0], "region": ["south"]})
    with warnings.catch_warnings(action="error"):
        shops_fit().forecast(2, inputs=days(TABLE, DAYS))

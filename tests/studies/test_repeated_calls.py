"""The backtest of `autofit`, against the same calls made by hand on the earlier rows."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from jaxhmm.automatic import further
from jaxhmm.support.messages import gathered_warnings

DAYS = pd.date_range("2025-03-10", periods=70, name="day")
ROLES = {"target": "units", "by": "sku", "inputs": "price", "absent": 0}
PLAN = {"start": 60, "horizon": 3, "refit_every": 4, "quantiles": (0.1, 0.9)}


def sales():
    """An export with no row for a zero. One product is launched during the backtest.

    It has two rows at the origin that is compared. One row alone would not show that they are days.
    """
    rng, parts = np.random.default_rng(0), []
    for sku, rate, first in ("a", 200, 0), ("b", 2, 3), ("c", 30, 61):
        price = rng.choice([0.7, 1.0], len(DAYS))
        units = rng.poisson(rate / price * (1 + 0.5 * (DAYS.day_of_week == 5)))
        parts.append(pd.DataFrame({"sku": sku, "units": units, "price": price}, DAYS)[first:])
    return pd.concat(parts).query("units > 0")


TABLE = sales()


@cache
def result():
    return jh.autofit(TABLE, **ROLES)


@cache
def backtested():
    return jh.backtest(result(), TABLE, **PLAN)


@pytest.mark.parametrize(("fitted", "origin"), [(60, 60), (60, 63), (64, 67)])
def test_each_forecast_is_that_of_the_same_call_on_the_earlier_rows(fitted, origin):
    by_hand = jh.autofit(TABLE[TABLE.index < DAYS[fitted]], **ROLES).append(
        TABLE[TABLE.index < DAYS[origin]]
    )
    prices = result().data.labels.table[["price"]]
    expected = by_hand.forecast(3, inputs=prices, quantiles=(0.1, 0.9))
    found = backtested().forecasts
    found = found[
        DAYS.get_indexer(found.index.get_level_values("day")) - found["step"] + 1 == origin
    ]
    assert_frame_equal(found[list(expected)].dropna(), expected, rtol=1e-6)


def test_the_last_steps_are_the_predictions():
    test = backtested()
    assert test.fits.index.tolist() == [DAYS[59], DAYS[63]]
    assert_allclose(test.forecasts.query("step == 3")["mean"], test.predictions["mean"])


def test_the_scores_follow_their_formulas():
    y, rows = result().data.labels.table["units"], []
    for (sku, day), row in backtested().forecasts.dropna(subset="mean").iterrows():
        past = y[sku][: day - pd.Timedelta(days=row["step"])].to_numpy()
        naive = y[sku].get(day - pd.Timedelta(days=7), past[-1])
        scale = np.abs(past[7:] - past[:-7]).mean() if len(past) > 7 else np.nan
        is_within = row["q0.1"] <= y[sku, day] <= row["q0.9"]
        rows.append([sku, row["step"], y[sku, day], row["mean"], naive, scale, is_within])
    rows = pd.DataFrame(rows, columns=["sku", "step", "y", "", "naive_", "scale", "is_within"])

    def scores(rows):
        found = {"rows": len(rows), "coverage": rows["is_within"].mean()}
        for name in "", "naive_":
            errors = rows[name] - rows["y"]
            found[f"{name}mase"] = (errors.abs() / rows["scale"]).mean()
            found[f"{name}wape"] = errors.abs().sum() / rows["y"].sum()
            found[f"{name}bias"] = rows[name].sum() / rows["y"].sum() - 1
        return pd.Series(found)[backtested().accuracy.index]

    assert_allclose(backtested().accuracy, scores(rows))
    assert_allclose(backtested().by_step, [scores(own) for _, own in rows.groupby("step")])
    assert_allclose(backtested().by_series, [scores(own) for _, own in rows.groupby("sku")])
    assert backtested().by_series.index.tolist() == ["a", "b", "c"]
    assert backtested().accuracy["wape"] < backtested().accuracy["naive_wape"]


def test_the_naive_forecast_goes_back_over_gaps_and_whole_seasons():
    y = np.arange(20.0) ** 2
    y[[14, 16]] = np.nan
    test = jh.backtest(jh.autofit(y, season=3), start=16, horizon=4)
    assert test.forecasts["naive"].tolist() == [13**2, 11**2, 15**2, 13**2]
    assert test.by_step["rows"].tolist() == [0, 1, 1, 1]


@pytest.mark.parametrize("options", [{}, {"holidays": "DE"}])
def test_later_rows_change_no_earlier_forecast(options):
    """They become fractions of another size, at other prices, and the result is fitted to them."""
    changed = TABLE.astype({"units": float})
    changed.loc[changed.index >= DAYS[66], "units"] *= -10.1
    changed.loc[changed.index >= DAYS[66], "price"] = 1.1
    found = []
    for table in TABLE, changed:
        with gathered_warnings():
            test = jh.backtest(jh.autofit(table, **ROLES, **options), **PLAN)
        found.append(test.forecasts)
    is_earlier = found[0].index.get_level_values("day") < DAYS[66]
    assert_frame_equal(found[0][is_earlier], found[1][is_earlier], rtol=1e-9)
    assert not np.allclose(found[0]["mean"][-1:], found[1]["mean"][-1:])


@pytest.mark.slow
def test_each_refit_decides_anew_whether_to_train_further(monkeypatch, tmp_path):
    monkeypatch.setattr(further, "LONG", 300)
    monkeypatch.setattr(further, "USUAL_ITERATIONS", 20)
    y = jh.datasets.load("laser")[:330]
    expected = jh.autofit(y[:320]).predict(y)["mean"][320:]
    for rows in 100, 330:  # The result itself was not trained further, or was.
        jh.autofit(y[:rows]).save(tmp_path / "fit")
        test = jh.backtest(jh.load(tmp_path / "fit"), y, start=280, refit_every=40)
        assert test.fits["validation_loss"].notna().tolist() == [False, True]
        assert_allclose(test.predictions["mean"][-10:], expected, rtol=1e-6)


def test_a_result_whose_call_is_unknown_is_refused():
    given = jh.apply(jh.Switching(jh.Gaussian(0.0)), jh.design(np.arange(9.0)))
    with pytest.raises(ValueError, match=r"behind this Fit\. Give it the fit's model"):
        jh.backtest(given, start=5)
    with pytest.raises(ValueError, match="each model on its own"):
        jh.backtest(jh.combine({"a": given, "b": given}, weights=[1, 1]), start=5)


def test_the_command_takes_a_saved_result_or_a_file(run):
    TABLE.to_csv("sales.csv")
    result().save("fit")
    plan = "--start 60 --horizon 3 --refit-every 4 --quantiles 0.1 0.9 --by-series a.csv --by-step b.csv"
    for source in "fit", "sales.csv --autofit --target units --by sku --inputs price --absent 0":
        status, out, err = run(f"backtest {source} {plan}")
        assert (status, "naive_mase" in err) == (0, True)
        assert_allclose(pd.read_csv(io.StringIO(out), index_col=[0, 1]), backtested().forecasts)
        assert_allclose(pd.read_csv("a.csv", index_col="sku"), backtested().by_series)
        assert_allclose(pd.read_csv("b.csv", index_col="step"), backtested().by_step)
    for command, message in [
        ("fit --absent 0", "--absent does not go with a saved fit"),
        ("sales.csv --autofit --lags 2", "--lags does not go with --autofit"),
        ("data.csv --by-step b.csv", "go with --autofit"),
    ]:
        status, _, err = run(f"backtest {command} --start 60")
        assert (status, message in err) == (1, True)


def test_each_refit_learns_the_holidays_from_the_earlier_rows():
    days = pd.date_range("2023", "2025-05-31")
    y = pd.Series(np.random.default_rng(0).poisson(100, len(days)), days)
    y[["2023-05-18", "2024-05-09", "2025-05-29"]] = 20
    test = jh.backtest(jh.autofit(y, holidays="DE"), start=-4, horizon=4)
    assert_allclose(test.forecasts[["mean"]], jh.autofit(y[:-4], holidays="DE").forecast(4))
    assert test.forecasts.loc["2025-05-29", "mean"] < 60

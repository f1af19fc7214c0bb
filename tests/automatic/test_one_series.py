"""What `autofit` makes of series whose kind is known."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxhmm as jh
from jaxhmm.cli import main
from jaxhmm.data.times.clock import periods_of
from tests.automatic.marks import reached_and_wanted

NOISE = np.random.default_rng(0).normal(size=400)
WAVE = np.sin(2 * np.pi * np.arange(400) / 12)
DAYS, HOURS = pd.date_range("2024", periods=126), pd.date_range("2024", periods=700, freq="h")
BAND = {"quantiles": (0.05, 0.5, 0.95)}


@pytest.mark.parametrize(
    ("index", "periods"),
    [
        (pd.period_range("2000", periods=50, freq="M"), (12,)),
        (pd.date_range("2000", periods=50, freq="QE"), (4,)),
        (pd.date_range("2000", periods=50, freq="D"), (7, 365.25)),
        (pd.date_range("2000", periods=50, freq="h"), (24, 168)),
        (pd.date_range("2000", periods=50, freq="W"), (52.1786,)),
        (pd.date_range("2000", periods=50, freq="YS"), ()),
        (pd.Index(1990 + np.arange(50) / 12), (12,)),
        (pd.RangeIndex(50), ()),
        (DAYS[DAYS.day_of_week < 6], (6, 313.0714)),
        (HOURS[(HOURS.hour >= 9) & (HOURS.hour <= 17)], (9, 63)),
        (HOURS[(HOURS.hour >= 9) & (HOURS.hour <= 17) & (HOURS.day_of_week < 5)], (9, 45)),
    ],
)
def test_the_season_follows_from_the_index(index, periods):
    assert periods_of(index) == periods


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (NOISE, "real values"),
        (100 + NOISE, "amounts that are never negative"),
        (NOISE.clip(0), "amounts that are never negative"),
        (np.round(np.exp(NOISE)), "counts"),
        (np.append(np.round(np.exp(NOISE)), -1), "counts"),
        (1.0 * (NOISE > 0), "zeros and ones"),
    ],
)
def test_the_summary_tells_the_kind_of_series(y, words):
    assert re.search(f"Values +{words}", jh.autofit(y).summary())


def test_an_outlier_is_named_and_a_seasonal_peak_or_a_shift_is_not_one():
    y = 200 + 6 * NOISE[:96] + 900 * (np.arange(96) % 12 == 11)
    assert not jh.autofit(y + 500 * (np.arange(96) > 40), season=12).notes
    for row, factor in [(95, 100), (94, 0), (20, 10)]:
        with pytest.warns(jh.DataWarning, match=rf"1 value.* at {row}\."):
            jh.autofit(np.where(np.arange(96) == row, factor * y, y), season=12)


@pytest.mark.parametrize("rows", [1, 2, 3, 8, 25])
@pytest.mark.parametrize("season", [1, 12, [24, 168]])
def test_a_series_of_any_length_is_forecast_near_its_level(rows, season):
    found = jh.autofit(100 + NOISE[:rows], season=season).forecast(30, **BAND)
    assert (found["q0.05"] < found["q0.5"]).all()
    assert (found["q0.5"] < found["q0.95"]).all()
    np.testing.assert_allclose(found["q0.5"][:1], 100, rtol=0.1)


@pytest.mark.parametrize("value", [0, 3, 0.25, 1000, -7e9])
def test_a_constant_series_stays_where_it_is(value):
    found = jh.autofit(np.full(50, value)).forecast(6, quantiles=0.5)
    np.testing.assert_allclose(found["q0.5"], value, rtol=1e-3)
    np.testing.assert_allclose(found["mean"], value, rtol=0.05, atol=0.1)


@pytest.mark.parametrize("factor", [1e-30, 7.3, 1e30])
@pytest.mark.parametrize("level", [0, 20])
def test_a_forecast_is_in_the_units_of_its_series(level, factor):
    y = level + 2 * WAVE[:100] + NOISE[:100]
    first, second = (jh.autofit(each, season=12).forecast(14, **BAND) for each in (y, factor * y))
    np.testing.assert_allclose(second / factor, first, atol=1e-6)


@pytest.mark.parametrize("factor", [1e-200, 1e200])
@pytest.mark.parametrize("kind", ["real", "with an input", "with zeros", "with one negative"])
def test_no_square_overflows_in_extreme_units(kind, factor):
    x, inputs = NOISE[100:183], "x" if kind == "with an input" else None
    y = {"with zeros": NOISE.clip(0), "with one negative": np.append(-0.1, np.abs(NOISE))}
    y = y.get(kind, NOISE.cumsum())[:80] + (3 * x[:80] if inputs else 0)

    def in_units(unit):
        result = jh.autofit(pd.DataFrame({"y": unit * y, "x": x[:80]}), target="y", inputs=inputs)
        ahead = pd.DataFrame({"x": x[80:]}) if inputs else None
        found = result.forecast(3, inputs=ahead, volatility=True, exceed=unit * y[-1])
        scores, trial = result.evaluate(), result.scores
        sizes = [*found["mean"], *found["volatility"], *trial["rmse"], scores["rmse"]]
        gain = [] if kind == "with zeros" else trial["log_score"] + np.log(unit)
        return [*np.divide(sizes, unit), *found.iloc[:, 1], *gain, scores["nmse"]]

    np.testing.assert_allclose(in_units(factor), in_units(1), rtol=1e-5)


@pytest.mark.slow
def test_a_long_series_of_zeros_and_ones_is_forecast_at_its_own_rates():
    is_wet = np.random.default_rng(0).random(4000) < np.tile([0.1, 0.1, 0.8, 0.8], 1000)
    found = jh.autofit(1.0 * is_wet, season=4).predict(quantiles=0.999)[-400:]
    means = found["mean"].to_numpy().reshape(-1, 4)
    assert np.abs(means - [0.1, 0.1, 0.8, 0.8]).mean() < 0.1
    assert (found["q0.999"] == 1).all()


def test_counts_that_have_a_season_stay_near_its_own_values():
    weeks = pd.date_range("2019-01-06", periods=208, freq="W")
    rates = np.where((weeks.month >= 5) & (weeks.month <= 7), 2.0, 0)
    sales = pd.Series(np.minimum(4, np.random.default_rng(0).poisson(rates)), weeks)
    found = jh.autofit(sales).forecast(52, **BAND)
    means = found["mean"].groupby(found.index.month).mean()
    assert means[[5, 6, 7]].between(1, 3).all()
    assert (means[[1, 2, 3, 9, 10, 11, 12]] < 0.3).all()
    assert found["q0.95"].max() < 10


def test_the_forecast_follows_a_lasting_shift():
    y = pd.Series(50 + lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=1200)))
    later = jh.autofit(y[:600]).append(y[600:] + 20)
    assert later.forecast(12)["mean"].iloc[-1] == pytest.approx(70, abs=1)
    assert later.evaluate(last=300, horizon=12)["coverage"] > 0.85


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (np.full(9, np.nan), {}, "no value"),
        (NOISE, {"absent": 1}, "absent"),
        (NOISE, {"absent": 0}, "no dates"),
        (NOISE.reshape(-1, 2), {}, "target="),
        (NOISE, {"season": 1.5}, "season is"),
        (NOISE, {"horizon": 0}, "horizon"),
        (pd.Series(list("ab" * 20)), {}, "holds text"),
        (NOISE[:100].reshape(-1, 2), {"past_inputs": 1}, "trained further reads past_inputs"),
        (NOISE.reshape(-1, 2), {"inputs": 1, "past_inputs": 1}, "both inputs and past_inputs"),
    ],
)
def test_what_cannot_be_forecast_is_refused(table, options, words):
    with pytest.raises(ValueError, match=words):
        jh.autofit(table, **options)


def test_a_raw_file_of_thirty_rows_with_a_hole_is_forecast(tmp_path, capsys):
    truth = np.exp(3 + np.arange(34) / 25 + 0.3 * np.tile([1, 0, -1.5, 0.5], 9)[:34])
    dates = pd.date_range("2010", periods=34, freq="QS", name="date")
    table = pd.DataFrame({"sales": truth * np.exp(NOISE[:34] / 30)}, dates)[:30].drop(dates[9])
    table.to_csv(file := tmp_path / "sales.csv")
    saved, figure = tmp_path / "fit", tmp_path / "sales.png"
    options = ["--steps", "4", "--horizon", "1", "--plot", str(figure), "--save", str(saved)]
    assert main(["forecast", str(file), *options]) == 0
    output = capsys.readouterr()
    found = pd.read_csv(io.StringIO(output.out), index_col=0, parse_dates=True)
    assert found.index.tolist() == dates[30:].tolist()
    np.testing.assert_allclose(found["mean"], truth[30:], rtol=0.15)
    assert ((found["q0.05"] < truth[30:]) & (truth[30:] < found["q0.95"])).all()
    assert "every 4 steps" in output.err
    assert figure.read_bytes().startswith(b"\x89PNG")

    result, again = jh.load(saved), jh.autofit(jh.read_table(file))
    assert result.summary() == again.summary()
    assert all(isinstance(member, jh.DirectFit) for member in result.members.values())
    assert result.weights.sum() == pytest.approx(1)


@reached_and_wanted(0.4, 0.25)
def test_a_series_that_switches_is_forecast_by_regimes(tolerance):
    """A calm spell about 0 and a rough one about 10 take turns. The last is calm."""
    is_rough = np.repeat(np.arange(10) % 2 == 0, [14, 9, 17, 12, 10, 16, 11, 15, 13, 13])
    result = jh.autofit(np.where(is_rough, 10 + 1.5 * NOISE[:130], 0.3 * NOISE[:130]))
    found = result.forecast(1, quantiles=(0.25, 0.75), exceed=(2, 6)).iloc[0]
    np.testing.assert_allclose(found[["q0.25", "q0.75"]], [-0.2, 0.2], atol=tolerance)
    # If it leaves the calm, the other level is likelier than a value between.
    assert 0.03 < found["P(>6)"] < 0.2
    assert found["P(>2)"] - found["P(>6)"] < found["P(>6)"]


def test_a_curved_relation_to_the_past_is_found():
    def step(y):
        return 1.6 * np.cos(1.6 * y)

    y = np.zeros(260)
    for t in range(1, len(y)):
        y[t] = step(y[t - 1]) + 0.15 * NOISE[t]
    result = jh.autofit(y[:200])
    errors = result.predict(y)["mean"].tail(60) - step(y[199:-1])
    assert np.sqrt(np.mean(errors**2)) < 0.1


@reached_and_wanted(2, 0.5)
def test_one_sale_and_a_late_launch_get_forecasts_of_their_size(tolerance):
    once = jh.autofit(np.where(np.arange(40) == 22, 4, 0), season=12, horizon=6)
    np.testing.assert_allclose(once.forecast(6)["mean"], 0.1, rtol=tolerance)
    launched = jh.autofit(np.append(np.zeros(30), [4, 6, 5, 9, 8, 11, 9, 10]), season=12)
    assert launched.forecast(3)["mean"].between(6, 13).all()


@pytest.mark.parametrize(("row", "factor"), [(-1, 100), (-1, 0), (-9, 100)])
def test_a_mistyped_value_is_named_and_leaves_the_forecast_near_the_level(row, factor):
    truth = 300 + 40 * WAVE[:96]
    y = pd.Series(truth + 7 * NOISE[:96], pd.period_range("2012-01", periods=96, freq="M"))[:84]
    y.iloc[row] *= factor
    with pytest.warns(jh.DataWarning, match=f"far from their neighbours.* at {y.index[row]}"):
        found = jh.autofit(y, horizon=12).forecast(12, **BAND)
    np.testing.assert_allclose(found["mean"], truth[84:], rtol=0.15)
    assert ((found["q0.05"] < truth[84:]) & (truth[84:] < found["q0.95"])).all()
    assert (found["q0.95"] - found["q0.05"]).max() < 200


def test_a_price_that_seldom_changes_gets_a_band_as_wide_as_its_jumps():
    rng = np.random.default_rng(0)
    jumps = (rng.random((5001, 90)) < 0.15) * rng.normal(0, 4, (5001, 90))
    y = 150.5 + jumps[0].cumsum()
    last = jh.autofit(y, season=12, horizon=12).forecast(12, **BAND).iloc[-1]
    # The band of a random walk with the variance of these jumps.
    width = 2 * 1.645 * np.sqrt(12 * np.mean(np.diff(y) ** 2))
    assert last["q0.95"] - last["q0.05"] == pytest.approx(width, rel=0.2)


def test_a_shop_that_closes_on_sundays_keeps_its_week():
    days = DAYS[DAYS.day_of_week < 6]
    usual = pd.Series(90.5 + np.array([0, 5, 0, 10, 25, 70])[days.day_of_week], days)
    result = jh.autofit((usual + 3 * NOISE[:108])[:96])
    found = result.forecast(12)["mean"]
    assert found.index.equals(days[96:])
    np.testing.assert_allclose(found, usual[96:], atol=4)
    assert "every 6 steps" in result.summary()


@reached_and_wanted(5e-3, 1e-3)
def test_a_pattern_with_no_noise_is_continued(tolerance):
    y = np.tile([10.5, 20, 30, 40, 50, 80, 5], 8)
    np.testing.assert_allclose(
        jh.autofit(y[:48], season=7).forecast(8)["mean"], y[48:], rtol=tolerance
    )


@pytest.mark.parametrize("level", [-1e4, 0, 10, 100, 1e4, 1e9])
@pytest.mark.parametrize("rows", [50, 200])
def test_the_band_of_plain_noise_does_not_depend_on_its_level(level, rows):
    series = level + np.random.default_rng(0).normal(size=(10, rows))
    found = jh.autofit(list(series)).forecast(12, **BAND)
    widths = (found["q0.95"] - found["q0.05"]).to_numpy().reshape(10, 12)
    np.testing.assert_allclose(np.median(widths, 0), 3.29, rtol=0.5)


def test_a_large_shift_is_followed():
    found = jh.autofit(np.append(np.full(100, 100), np.full(10, 200)) + NOISE[:110]).forecast(
        1, **BAND
    )
    np.testing.assert_allclose(found["q0.5"], 200, atol=3)


def test_counts_take_a_later_return_but_not_a_run_of_negative_values():
    result = jh.autofit(np.round(np.exp(NOISE[:60])))
    assert (result.append([-1]).forecast(2, **BAND) >= 0).all(axis=None)
    with pytest.raises(ValueError, match="fitted to counts, but 'y' is -5 at row 60"):
        result.append([-5, -3, -4])

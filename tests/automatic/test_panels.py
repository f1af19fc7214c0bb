"""`autofit` on several series and on a long one: each series keeps its own kind, units and calendar."""

import io
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from jaxhmm.automatic.autofit import FURTHER, PRETRAINED
from tests.automatic.marks import reached_and_wanted
from tests.automatic.shops import DAYS, FUTURE, HORIZON, PAST, TABLE, days

NOISE = np.random.default_rng(0).normal(size=(3, 72))
MONTHS = pd.period_range("2015-01", periods=72, freq="M")
USUAL = np.array([[10], [1e4], [-1e-3]]) * (1 + 1.5 * np.sin(np.arange(72) * np.pi / 6))
VALUES = USUAL + 0.2 * np.array([[10], [1e4], [1e-3]]) * NOISE


def panel(rows):
    return {
        name: pd.DataFrame({"y": y}, MONTHS)[:rows] for name, y in zip("abc", VALUES, strict=True)
    }


def test_each_series_of_a_small_panel_is_forecast_in_its_own_scale():
    result = jh.autofit(panel(60), horizon=12)
    found = result.forecast(12, quantiles=(0.05, 0.95)).to_numpy().reshape(3, 12, 3)
    units = np.abs(USUAL[:, :1])
    assert_allclose(found[..., 0] / units, USUAL[:, 60:] / units, atol=0.4)
    assert_allclose((found[..., 2] - found[..., 1]) / units, 3.29 * 0.2, rtol=0.7)
    assert result.weights.to_dict() == {PRETRAINED: 1}


@pytest.mark.parametrize("horizon", [1, 5])
def test_a_prediction_is_the_forecast_from_its_origin(horizon):
    result = jh.autofit(panel(60))
    forecast = result.forecast(horizon, quantiles=0.9).groupby(level=0).tail(1)
    predicted = result.predict(panel(72), horizon=horizon, quantiles=0.9)
    assert_allclose(predicted.loc[forecast.index], forecast, rtol=1e-7)


def test_the_bands_cover_walks_and_noise():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(300, 66)).cumsum(1) * (np.arange(300) % 2)[:, None] + rng.normal(
        size=(300, 66)
    )
    member = jh.autofit(panel(60)).members[PRETRAINED]
    data = [pd.Series(each[:60], MONTHS[:60]) for each in y]
    low, high = member.forecast(6, data=data, quantiles=(0.1, 0.9)).to_numpy().T[1:]
    assert np.mean((low < y[:, 60:].ravel()) & (y[:, 60:].ravel() < high)) == pytest.approx(
        0.8, abs=0.05
    )


@pytest.mark.parametrize("inputs", ["offer", {"offer": [0, 1]}])
def test_a_panel_of_counts_follows_its_input(inputs):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"shop": np.repeat(["a", "b"], 44), "offer": rng.integers(2, size=88)})
    table["sold"] = rng.poisson(4 + 8 * table["offer"])
    result = jh.autofit(table, target="sold", inputs=inputs, by="shop")
    found = result.forecast(2, inputs={"offer": [0, 1]}, quantiles=(0.05, 0.95))
    assert_allclose(found["mean"], [4, 12, 4, 12], rtol=0.35)
    assert (found[["q0.05", "q0.95"]] % 1 == 0).all(axis=None)
    assert result.scores["rmse"].iloc[0] < result.scores["rmse"]["naive forecast"]


def test_rare_sales_keep_their_mean():
    y = np.random.default_rng(0).poisson(0.15, (3, 60))
    found = jh.autofit(dict(enumerate(map(pd.DataFrame, y)))).forecast(3, quantiles=0.05)
    assert found["mean"].mean() == pytest.approx(y.mean(), rel=0.5)
    assert (found["q0.05"] == 0).all()


@cache
def with_networks():
    roles = {"target": "sales", "by": "shop", "inputs": ["offer", "region"]}
    return jh.autofit(PAST, past_inputs="queue", horizon=2, **roles)


@pytest.mark.slow
def test_further_training_wins_where_only_it_reads_what_matters():
    result = with_networks()
    assert result.weights.to_dict() == {FURTHER: 1}
    assert result.scores["relative_crps"][FURTHER] < 0.95


def test_steps_beyond_the_further_training_are_left_to_the_pretrained_network():
    asked = {"inputs": FUTURE, "quantiles": (0.1, 0.9)}
    found = with_networks().forecast(HORIZON, **asked)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxhmm.automatic.further.LONG", np.inf)
        alone = jh.autofit(PAST, target="sales", by="shop", inputs="offer")
    expected, is_far = alone.forecast(HORIZON, **asked), found.groupby("shop").cumcount() >= 2
    assert_allclose(found[is_far], expected[is_far], rtol=1e-7)
    assert not np.allclose(found[~is_far], expected[~is_far], rtol=1e-3)


def test_it_takes_later_rows_and_survives_saving(tmp_path):
    result, asked = with_networks(), {"inputs": FUTURE, "quantiles": 0.9, "samples": 2}
    expected = result.forecast(3, data=days(TABLE, 0, DAYS + 3), **asked)
    longer = result.append(days(TABLE, DAYS, DAYS + 3))
    longer.save(tmp_path / "fit")
    for each in longer, jh.load(tmp_path / "fit"), pickle.loads(pickle.dumps(longer)):
        assert_frame_equal(each.forecast(3, **asked), expected)
    assert jh.load(tmp_path / "fit").summary() == longer.summary()
    again = jh.combine(result.members, weights=result.weights)
    assert_frame_equal(again.forecast(3, **asked), result.forecast(3, **asked))


def test_a_member_has_what_a_fit_has_or_says_why_not():
    member, one = with_networks().members[FURTHER], PAST[PAST["shop"] == "shop001"]
    assert member.n_obs == len(PAST)
    scores = member.evaluate(one)
    assert member.score(one) == pytest.approx(scores["log_score"] * scores["rows"])
    assert member.residuals().groupby("shop").tail(DAYS - 30).std().iloc[0] == pytest.approx(
        1, abs=0.25
    )
    assert len(member.diagnostics(one)) == 10
    for lacking in "params", "regimes", "model", "bic":
        with pytest.raises(AttributeError, match=f"no '{lacking}': it predicts from the window"):
            getattr(member, lacking)


@pytest.mark.slow
def test_a_long_series_is_trained_further():
    rng = np.random.default_rng(0)
    lead = rng.normal(size=3201)
    table = pd.DataFrame({"y": 3 * lead[:-1] + 0.5 * rng.normal(size=3200), "lead": lead[1:]})
    result = jh.autofit(table[:3100], past_inputs="lead")
    assert list(result.members) == [FURTHER]
    assert result.evaluate(table, last=100)["rmse"] < 1.5
    assert np.isfinite(result.forecast(5, quantiles=0.9, samples=2)).all(axis=None)


def ending_together(freq="D", **series):
    tables = {
        name: pd.DataFrame({"y": y}, pd.date_range(end="2024-05-31", periods=len(y), freq=freq))
        for name, y in series.items()
    }
    return pd.concat(tables, names=["shop", None]).reset_index("shop")


@pytest.mark.parametrize("freq", ["ME", "B", "h", "W-FRI"])
@pytest.mark.parametrize("rows", [1, 2])
def test_a_new_series_goes_on_by_the_calendar_of_the_others(freq, rows):
    table = ending_together(freq, old=100 + NOISE[0, :40], new=50 + NOISE[1, :rows])
    found = jh.autofit(table, by="shop").forecast(3)
    assert found.loc["new"].index.tolist() == found.loc["old"].index.tolist()


@pytest.mark.parametrize("row", [-1, -20])
def test_a_mistyped_value_in_a_panel_is_named_and_leaves_the_forecast_near_the_level(row):
    y = 100 + 5 * NOISE[0, :40]
    spoilt = np.where(np.arange(-40, 0) == row, 1e6, y)
    with pytest.warns(jh.DataWarning, match=r"1e\+06 at .* 'bad'"):
        result = jh.autofit(ending_together(bad=spoilt, good=y), by="shop")
    assert_allclose(result.forecast(7, quantiles=(0.05, 0.95)), 100, atol=25)


def test_a_mistyped_value_does_not_mislead_the_networks():
    networks, one = with_networks().members[FURTHER], PAST[PAST["shop"] == "shop001"]
    spoilt = one.assign(sales=one["sales"] * np.where(np.arange(DAYS) == DAYS - 7, 100, 1))
    before, after = (networks.forecast(2, data=each, inputs=FUTURE) for each in (one, spoilt))
    assert_allclose(after, before, rtol=0.1)


@reached_and_wanted(5, 3)
def test_a_plain_trend_is_continued_and_not_taken_for_a_season(tolerance):
    lines = 100 + 2.0 * np.arange(72) + np.array([[0], [10], [20]])
    table = ending_together("ME", **dict(zip("abc", (lines + NOISE)[:, :60], strict=True)))
    found = jh.autofit(table, by="shop").forecast(12)["mean"]
    assert_allclose(found.to_numpy().reshape(3, 12), lines[:, 60:], atol=tolerance)


@reached_and_wanted(0.08, 0.01)
def test_demand_that_comes_in_dozens_is_a_dozen_or_nothing(tolerance):
    y = 12 * (np.arange(48) % 9 == 3)
    found = jh.autofit(ending_together(a=y, b=y[::-1]), by="shop", season=1)
    found = found.forecast(1, counts=[0, 12])
    assert_allclose(found["P(=0)"], 8 / 9, atol=0.07)
    assert_allclose(found["P(=0)"] + found["P(=12)"], 1, atol=tolerance)


RARE, WALK = np.random.default_rng(1).poisson(0.5, 70), 100 + NOISE[1, :70].cumsum()
OTHERS = {
    "a return": ending_together(z=np.where(np.arange(70) == 10, -1, RARE)),
    "a huge series": ending_together(z=1e12 * NOISE[2, :70]),
    "a dead series": ending_together(z=np.zeros(70)),
    "one that sorts first, with holes": ending_together(A=WALK).iloc[np.r_[:20, 25:40, 41:70]],
    "weeks": ending_together("W-FRI", z=NOISE[2]),
    "working days": ending_together("B", z=NOISE[2]),
    "one row": ending_together(z=[5.5]),
}


@pytest.mark.filterwarnings("ignore::jaxhmm.DataWarning")
@pytest.mark.parametrize("other", OTHERS)
def test_no_series_changes_the_forecast_of_another(other):
    def forecast(table):
        return jh.autofit(table, by="shop").forecast(9, quantiles=(0.05, 0.95), exceed=0)

    weekly = 20.5 + 9 * (np.arange(70) % 7 == 0) + NOISE[0, :70]
    table = ending_together(rare=RARE, walk=WALK, weekly=weekly, zero=np.zeros(70))
    table = table[table.index != "2024-05-01"]
    expected = forecast(table)
    found = forecast(pd.concat([OTHERS[other], table]))
    assert_allclose(found.loc[expected.index], expected, rtol=1e-7)
    renamed = forecast(table.replace({"shop": {"rare": "zz"}})).rename({"zz": "rare"})
    assert_allclose(renamed.loc[expected.index], expected, rtol=1e-7)
    assert (expected.loc["rare", ["q0.05", "q0.95"]] % 1 == 0).all(axis=None)
    assert (expected.loc["zero", "mean"] < 0.1).all()


@pytest.mark.parametrize("gap", [5, 30])
def test_steps_count_from_the_last_value_that_was_seen(gap):
    shorter, longer = (
        jh.autofit(np.append(WALK, np.full(each, np.nan))).forecast(gap + 1, quantiles=0.9)
        for each in (0, gap)
    )
    assert_allclose(longer.iloc[0], shorter.iloc[-1], rtol=1e-7)


@pytest.mark.parametrize("day", ["2024-03-30", "2024-03-31", "2024-04-01", "2024-04-02"])
def test_the_shape_of_a_day_follows_the_local_clock(day):
    hours = pd.date_range("2024-03-01", day, freq="h", tz="Europe/London", inclusive="left")
    noise = np.random.default_rng(0).normal(size=len(hours))
    y = pd.Series(50 + 30 * ((hours.hour >= 9) & (hours.hour < 17)) + noise, hours)
    found = jh.autofit(y).forecast(24)["mean"]
    assert_allclose(found[found.index.hour.isin([8, 9, 16, 17])], [50, 80, 80, 50], atol=3)


def test_a_day_with_no_midnight_is_forecast():
    dates = pd.date_range(end="2024-09-06", periods=40, tz="America/Santiago")
    found = jh.autofit({"a": pd.Series(WALK[:40], dates), "b": pd.Series(WALK[30:], dates)})
    assert found.forecast(3).loc["a"].index.day.tolist() == [7, 8, 9]


def test_a_list_a_dictionary_and_the_columns_of_a_table_each_get_every_forecast(tmp_path):
    expected = np.concatenate([jh.autofit(y).forecast(2)["mean"] for y in VALUES])
    wide = pd.DataFrame(dict(zip("abc", VALUES, strict=True)))
    result = jh.autofit(wide[:70], target=list("abc"))
    result.save(tmp_path / "fit")
    for each in (
        jh.autofit(list(VALUES)).forecast(2),
        jh.autofit(dict(zip("abc", VALUES, strict=True))).forecast(2),
        jh.autofit(wide, target=list("abc")).forecast(2),
        result.forecast(2, data=wide),
        jh.load(tmp_path / "fit").append(wide[70:]).forecast(2),
    ):
        assert_allclose(each["mean"], expected, rtol=1e-7)
    longer = jh.autofit({"a": VALUES[0], "b": VALUES[1, :70]}).append({"b": VALUES[1, 70:]})
    assert_allclose(longer.forecast(2)["mean"], expected[:4], rtol=1e-7)


def test_an_export_with_no_row_for_a_zero_is_refused_until_it_is_told_what_those_mean(run):
    rng, months = (
        np.random.default_rng(0),
        pd.date_range("2021", periods=38, freq="MS", name="month"),
    )
    units = (rng.random((12, 38)) < 0.35) * (1 + rng.poisson(2, (12, 38)))
    units[:, 0] = 1
    table = pd.concat(pd.DataFrame({"part": i, "units": y}, months) for i, y in enumerate(units))
    earlier, roles = table[table.index < months[36]], {"target": "units", "by": "part"}
    with pytest.raises(ValueError, match="give absent=0"):
        jh.autofit(earlier.query("units > 0"), **roles)
    result = jh.autofit(earlier.query("units > 0"), absent=0, **roles)
    expected = jh.autofit(earlier, **roles)
    assert_frame_equal(result.forecast(3), expected.forecast(3))
    later = table[table.index >= months[36]]
    assert_frame_equal(
        result.append(later.query("units > 0")).forecast(3), expected.append(later).forecast(3)
    )

    earlier.query("units > 0").to_csv("sold.csv")
    status, _, err = run("forecast sold.csv --by part --steps 3")
    assert (status, "--absent=0" in err) == (1, True)
    out = run("forecast sold.csv --by part --steps 3 --absent 0")[1]
    assert_allclose(pd.read_csv(io.StringIO(out))["mean"], result.forecast(3)["mean"], rtol=1e-4)


@pytest.mark.parametrize("flags", ["--target =level x", "--every-column"])
def test_the_command_line_forecasts_several_columns(run, flags):
    status, out, _ = run(f"forecast data.csv --steps 2 {flags}")
    expected = jh.autofit(jh.read_table("data.csv")["x"]).forecast(2)["mean"]
    assert status == 0
    assert_allclose(pd.read_csv(io.StringIO(out))["mean"][2:], expected, rtol=1e-4)


def test_several_columns_of_a_panel_share_its_future_inputs():
    table = PAST[PAST["shop"] < "shop003"][["shop", "sales", "usual", "offer"]]
    result = jh.autofit(table, target=["sales", "usual"], by="shop", inputs="offer")
    found = result.forecast(HORIZON, inputs=FUTURE)["mean"]["usual"]
    truth = days(TABLE[TABLE["shop"] < "shop003"], DAYS, DAYS + HORIZON)["usual"]
    assert_allclose(found, truth, rtol=0.02)

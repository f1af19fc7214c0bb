"""`autofit` on several series and on a long one: simple models of each, and `fit_direct` beside them."""

import pickle
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from jaxhmm.selection.automatic import contest
from jaxhmm.selection.automatic.contest import NETWORKS, SIMPLE
from tests.direct.shops import DAYS, FUTURE, HORIZON, PAST, SMALL, TABLE, days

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
    assert list(result.members) == [SIMPLE]
    assert "fit_direct needs at least 200 values" in " ".join(result.summary().split())


@pytest.mark.parametrize("horizon", [1, 5])
def test_a_prediction_of_the_simple_models_is_the_forecast_from_its_origin(horizon):
    result = jh.autofit(panel(60))
    forecast = result.forecast(horizon, quantiles=0.9).groupby(level=0).tail(1)
    predicted = result.predict(panel(72), horizon=horizon, quantiles=0.9)
    assert_allclose(predicted.loc[forecast.index], forecast, rtol=1e-7)


def test_the_simple_models_bands_cover_walks_and_noise():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(300, 66)).cumsum(1) * (np.arange(300) % 2)[:, None] + rng.normal(
        size=(300, 66)
    )
    member = jh.autofit(panel(60)).members[SIMPLE]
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


@pytest.mark.parametrize("rows", [1, 2])
def test_a_new_series_takes_its_noise_from_the_others(rows):
    table = pd.DataFrame({"shop": np.repeat(["a", "b", "new"], [26, 14, rows])})
    table["y"] = NOISE[0, : 40 + rows] + np.repeat([100, 130, 80], [26, 14, rows])
    found = jh.autofit(table, by="shop").forecast(1, quantiles=(0.05, 0.95))
    assert_allclose(found["mean"], [100, 130, 80], atol=4)
    assert 2 < np.ptp(found.iloc[2, 1:]) < 8


@cache
def with_networks():
    with pytest.MonkeyPatch.context() as patch:
        small = partial(contest.default_options, max_iterations=500, **SMALL)
        patch.setattr(contest, "default_options", small)
        roles = {"target": "sales", "by": "shop", "inputs": ["offer", "region"]}
        return jh.autofit(PAST, past_inputs="queue", horizon=2, **roles)


@pytest.mark.slow
def test_the_networks_win_where_only_they_read_what_matters():
    result = with_networks()
    assert isinstance(result.members[NETWORKS], jh.DirectFit)
    assert result.weights[NETWORKS] > 0.5
    assert "Best on smoothing of each series," in " ".join(result.summary().split())


@pytest.mark.slow
def test_steps_beyond_the_networks_are_left_to_the_simple_models():
    result, asked = with_networks(), {"inputs": FUTURE, "quantiles": (0.1, 0.9)}
    found = result.forecast(HORIZON, samples=3, **asked)
    networks, simple = (result.members[name] for name in (NETWORKS, SIMPLE))
    means = [each.forecast(2, **asked)["mean"] for each in (networks, simple)]
    assert_allclose(
        found.groupby("shop").head(2)["mean"], result.weights[[NETWORKS, SIMPLE]] @ means
    )
    far = simple.forecast(HORIZON, **asked).groupby("shop").tail(HORIZON - 2)
    assert_allclose(found.loc[far.index, far.columns], far, rtol=1e-7)
    assert found.notna().all(axis=None)
    assert_allclose(result.predict(horizon=4)[-9:], simple.predict(horizon=4)[-9:])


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


@pytest.mark.parametrize("name", [NETWORKS, SIMPLE])
def test_a_member_has_what_a_fit_has_or_says_why_not(name):
    member, one = with_networks().members[name], PAST[PAST["shop"] == "shop001"]
    assert member.n_obs == len(PAST)
    scores = member.evaluate(one)
    assert member.score(one) == pytest.approx(scores["log_score"] * scores["rows"])
    assert member.residuals(one)[30:].std().iloc[0] == pytest.approx(1, abs=0.25)
    assert len(member.diagnostics(one)) == 10
    for lacking in "params", "regimes", "model", "bic":
        with pytest.raises(AttributeError, match=f"no '{lacking}': it predicts from the window"):
            getattr(member, lacking)


@pytest.mark.slow
def test_a_long_series_gets_the_networks_and_keeps_a_fit_for_further_steps(monkeypatch):
    small = partial(contest.default_options, max_iterations=300, **SMALL)
    monkeypatch.setattr(contest, "default_options", small)
    rng = np.random.default_rng(0)
    lead = rng.normal(size=3201)
    table = pd.DataFrame({"y": 3 * lead[:-1] + 0.5 * rng.normal(size=3200), "lead": lead[1:]})
    result = jh.autofit(table[:3100], past_inputs="lead")
    assert result.weights[NETWORKS] > 0.9
    assert any(isinstance(member, jh.Fit) for member in result.members.values())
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
    with pytest.warns(jh.DataWarning, match=r"1e\+06 at \('bad'"):
        result = jh.autofit(ending_together(bad=spoilt, good=y), by="shop")
    assert_allclose(result.forecast(7, quantiles=(0.05, 0.95)), 100, atol=25)


def test_a_mistyped_value_does_not_mislead_the_networks():
    networks, one = with_networks().members[NETWORKS], PAST[PAST["shop"] == "shop001"]
    spoilt = one.assign(sales=one["sales"] * np.where(np.arange(DAYS) == DAYS - 7, 100, 1))
    before, after = (networks.forecast(2, data=each, inputs=FUTURE) for each in (one, spoilt))
    assert_allclose(after, before, rtol=0.1)


def test_a_plain_trend_is_continued_and_not_taken_for_a_season():
    lines = 100 + 2.0 * np.arange(72) + np.array([[0], [10], [20]])
    table = ending_together("ME", **dict(zip("abc", (lines + NOISE)[:, :60], strict=True)))
    found = jh.autofit(table, by="shop").forecast(12)["mean"]
    assert_allclose(found.to_numpy().reshape(3, 12), lines[:, 60:], atol=3)


def test_demand_that_comes_in_dozens_is_a_dozen_or_nothing():
    y = 12 * (np.arange(48) % 9 == 3)
    found = jh.autofit(ending_together(a=y, b=y[::-1]), by="shop", season=1)
    found = found.forecast(1, counts=[0, 12])
    assert_allclose(found["P(=0)"], 8 / 9, atol=0.07)
    assert_allclose(found["P(=0)"] + found["P(=12)"], 1, atol=0.01)

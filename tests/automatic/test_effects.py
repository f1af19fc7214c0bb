"""The effects of inputs, on simulated series whose true effects are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh


@pytest.fixture(autouse=True)
def no_further_training(monkeypatch):
    monkeypatch.setattr("jaxhmm.automatic.further.LONG", np.inf)


def test_a_feast_that_comes_once_a_year_is_learnt_from_the_whole_history():
    rng, days = np.random.default_rng(1), pd.date_range("2021-01-01", "2025-04-20")
    feasts = pd.to_datetime(["2021-04-02", "2022-04-15", "2023-04-07", "2024-03-29", "2025-04-18"])
    feast = 1 * days.isin(feasts)
    table = pd.DataFrame({"feast": feast, "units": rng.poisson(100 * (1 + 2 * feast))}, days)
    result = jh.autofit(table[:-5], target="units", inputs="feast")
    found = result.forecast(5, inputs=table[["feast"]])["mean"]
    assert_allclose(found, [100, 100, 300, 100, 100], rtol=0.15)


def test_a_tenth_off_does_the_same_for_a_cheap_product_as_for_a_dear_one():
    rng, prices = np.random.default_rng(1), pd.Series({"bun": 1.0, "loaf": 3.0, "cake": 300.0})
    shares = {name: rng.choice([1, 1, 0.9, 0.8], 104) for name in prices.index}
    tables = {
        name: pd.DataFrame({"price": prices[name] * own, "units": rng.poisson(200 / own**2)})
        for name, own in shares.items()
    }
    result = jh.autofit(tables, target="units", inputs="price")

    def demand(share):
        plans = {name: pd.DataFrame({"price": [share * price]}) for name, price in prices.items()}
        return result.forecast(1, inputs=plans)["mean"]

    assert_allclose(demand(0.8) / demand(1), 1 / 0.8**2, rtol=0.05)


@pytest.mark.parametrize("level", [200, -50])
def test_an_effect_bends(level):
    def load(heat):
        return level + 2 * np.maximum(15 - heat, 0) + 6 * np.maximum(heat - 25, 0)

    rng = np.random.default_rng(1)
    heat = rng.normal(20, 7, 400)
    table = pd.DataFrame({"heat": heat, "load": load(heat) + 3 * rng.normal(size=400)})
    asked = np.array([8.0, 20, 36])
    found = jh.autofit(table, target="load", inputs="heat").forecast(3, inputs={"heat": asked})
    assert_allclose(found["mean"], load(asked), atol=7)


def test_an_effect_that_cannot_be_told_from_the_level_is_not_believed_and_widens_the_band():
    rng, rows = np.random.default_rng(1), np.arange(300)
    level = 100 + 1.5 * rng.normal(size=300).cumsum() + 15 * (rows >= 200)
    table = pd.DataFrame(
        {"price": 1 + 0.05 * (rows >= 200), "units": level + 3 * rng.normal(size=300)}
    )
    result = jh.autofit(table, target="units", inputs="price")
    usual, cut = (
        result.forecast(1, inputs={"price": [price]}, quantiles=(0.05, 0.95)).iloc[0]
        for price in (1.05, 0.99)
    )
    assert cut["mean"] == pytest.approx(usual["mean"], rel=0.03)
    assert cut["q0.95"] - cut["q0.05"] > 1.05 * (usual["q0.95"] - usual["q0.05"])


def test_an_input_far_outside_its_own_series_range_gets_a_warning():
    rng = np.random.default_rng(1)
    tables = {
        name: pd.DataFrame({"price": size * rng.uniform(0.8, 1, 60), "y": rng.normal(size=60)})
        for name, size in (("bun", 1), ("cake", 30))
    }
    with pytest.warns(jh.DataWarning, match="'price' of series 'bun' reaches 28"):
        jh.autofit(tables, target="y", inputs="price").forecast(1, inputs={"price": [28]})


@pytest.mark.parametrize("change", [-1, 1])
def test_a_later_change_in_a_constant_input_moves_no_earlier_prediction(change):
    rng = np.random.default_rng(1)
    prices, days = rng.uniform(1, 3, 30), pd.date_range("2024", periods=41)
    table = pd.concat(
        pd.DataFrame(
            {"shop": i, "price": price, "y": price * np.arange(41) + rng.normal(size=41)}, days
        )
        for i, price in enumerate(prices)
    )
    roles = {"target": "y", "by": "shop", "inputs": "price", "hidden": 8, "max_iterations": 20}
    result = jh.fit_direct(table[table.index < days[-1]], horizon=3, **roles)
    before = result.predict()
    after = result.append(table.loc[days[-1]].assign(price=prices + change)).predict()
    assert_allclose(after.loc[before.index], before, rtol=1e-7)


def test_in_hourly_data_an_effect_may_linger():
    rng, hours = np.random.default_rng(1), pd.date_range("2024", periods=1224, freq="h")
    heat = pd.Series(rng.normal(size=51).repeat(24) + rng.normal(size=1224), hours)
    truth = 2 * heat + 6 * heat.rolling(24, min_periods=1).mean()
    table = pd.DataFrame({"heat": heat, "load": truth + 0.3 * rng.normal(size=1224)})
    result = jh.autofit(table[:-24], target="load", inputs="heat")
    assert_allclose(result.forecast(24, inputs=table[["heat"]])["mean"], truth[-24:], atol=0.6)


@pytest.mark.parametrize("share", [0.2, 0.8])
def test_the_zeros_of_closed_days_do_not_lower_the_open_ones(share):
    rng = np.random.default_rng(0)
    is_open = 1 * (rng.random(300) < share)
    table = pd.DataFrame({"y": rng.poisson(100, 300) * is_open, "open": is_open})
    found = jh.autofit(table, target="y", inputs="open").forecast(2, inputs={"open": [1, 0]})
    assert_allclose(found["mean"], [100, 0], atol=8)


def test_absent_zeros_count_although_their_inputs_are_absent_too():
    rng = np.random.default_rng(0)
    columns = {"y": np.append(rng.poisson(0.5, 299), 1), "price": rng.normal(10, 1, 300)}
    sold = pd.DataFrame(columns, pd.date_range("2024", periods=300)).query("y > 0")
    result = jh.autofit(sold, target="y", inputs="price", absent=0)
    assert result.forecast(7, inputs={"price": [10] * 7})["mean"].mean() == pytest.approx(
        0.5, abs=0.15
    )


def test_a_series_too_short_to_show_its_noise_is_forecast_in_its_own_units():
    x, noise = np.random.default_rng(0).normal(size=(2, 101))

    def in_units(unit):
        table = pd.DataFrame({"y": unit * (3 * x + noise - 20), "x": x})
        result = jh.autofit({"old": table[:100], "new": table[98:100]}, target="y", inputs="x")
        return result.forecast(1, inputs=table[["x"]][100:], quantiles=0.9) / unit

    assert_allclose(in_units(1e-6), in_units(1), rtol=1e-6)


@pytest.mark.parametrize("prices", [[2, 2.5, 2.5, 2.5, 2.5], [2, 2.49, 2.49, 2.5, 2.5]])
def test_a_new_price_follows_the_line_through_the_few_old_ones(prices):
    days = pd.date_range("2024-03-01", periods=340)
    for seed in range(10):
        price = (rng := np.random.default_rng(seed)).choice(prices, 2 * len(days))
        columns = {"sku": np.repeat([1, 2], len(days)), "price": price}
        table = pd.DataFrame(columns | {"y": rng.poisson(400 * np.exp(-price))}, np.tile(days, 2))
        result = jh.autofit(table, target="y", by="sku", inputs="price")
        for new in 1.5, 3:
            found = result.forecast(1, inputs={"price": [new]})["mean"]
            assert_allclose(found, 400 * np.exp(-new), rtol=0.25)

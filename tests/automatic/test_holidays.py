"""Holidays, components and the table of effects, on simulated series whose true effects are known."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from jaxhmm.automatic import holiday_effects, holidays
from jaxhmm.automatic.direct import trained_again
from jaxhmm.cli import main

SUNDAYS = pd.to_datetime([easter(year) for year in range(2000, 2030)])
WEEK = np.array([0.8, 0.9, 1, 1, 1.1, 1.4, 0.8])
ROLES = {"target": "units", "by": "shop", "inputs": "price", "holidays": "DE"}


@pytest.fixture(autouse=True)
def no_further_training(monkeypatch):
    monkeypatch.setattr("jaxhmm.automatic.further.LONG", np.inf)


def from_easter(days):
    return SUNDAYS + pd.Timedelta(days=days)


def shops():
    """Up to the Tuesday after Easter. They close on Good Friday, and sell twice as much on the day before."""
    rng, days, tables = np.random.default_rng(1), pd.date_range("2022", "2025-04-22"), []
    feast = (1 + days.isin(from_easter(-3))) * ~days.isin(from_easter(-2))
    for shop, size in enumerate([400, 800, 1600]):
        share = rng.choice([1, 1, 0.8], len(days))
        share[-7:] = [0.8, 1, 1, 1, 0.8, 1, 1]
        mean = size * WEEK[days.day_of_week] * feast / share**2
        columns = {"shop": shop, "price": (shop + 1) * share, "units": rng.poisson(mean)}
        tables.append(pd.DataFrame(columns | {"mean": mean, "size": size}, days))
    return pd.concat(tables)


TABLE = shops()
PAST, FUTURE = TABLE[TABLE.index < "2025-04-16"], TABLE[TABLE.index >= "2025-04-16"]
PLANS = FUTURE[["shop", "price"]]


@cache
def fitted():
    return jh.autofit(PAST, **ROLES)


def test_a_forecast_knows_easter_and_the_day_before():
    assert_allclose(fitted().forecast(7, inputs=PLANS)["mean"], FUTURE["mean"], rtol=0.06, atol=8)
    assert "9 of DE, with the rows before and after" in fitted().summary()


def test_the_components_are_the_true_ones_and_add_up():
    found = fitted().forecast(7, inputs=PLANS, components=True)
    assert list(found) == ["mean", "base", "season", "holidays", "price"]
    assert_allclose(found.iloc[:, 1:].sum(axis=1), found["mean"], rtol=1e-12, atol=1e-10)
    week = WEEK[FUTURE.index.day_of_week]
    feast, offer = np.tile([[0, 1, -1, 0, 0, 0, 0], [0.5625, 0, 0, 0, 0.5625, 0, 0]], 3)
    shares = found.iloc[:, 1:] / FUTURE[["size"]].to_numpy()
    assert_allclose(shares.T, [np.ones(21), week - 1, week * feast, week * offer], atol=0.09)


def test_the_effects_are_in_per_cent_between_two_prices():
    found = fitted().effects()
    assert found.index.names == ["shop", "cause"]
    price = found.xs("price", level="cause")
    assert_allclose(price[["from", "to"]], [[0.8, 1], [1.6, 2], [2.4, 3]])
    assert_allclose(price["effect"], -36, atol=1)
    for name, truth in {"Good Friday": -100, "day before Good Friday": 100, "Labor Day": 0}.items():
        assert_allclose(found.xs(name, level="cause")["effect"], truth, atol=6)
    assert (found["unit"] == "%").all()
    half = fitted().effects(level=0.5)
    widths = [np.log((100 + each["upper"]) / (100 + each["lower"])) for each in (found, half)]
    assert_allclose(widths[0] / widths[1], 1.644854 / 0.674490, rtol=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e100])
def test_effects_that_add_are_in_the_targets_units(unit):
    rng, days = np.random.default_rng(1), pd.date_range("2021", "2025-04-17")
    offer = 1.0 * (rng.random(len(days)) < 0.05)
    values = 20 * days.isin(from_easter(-2)) + 5 * offer + rng.normal(size=len(days))
    table = pd.DataFrame({"flow": unit * values, "season": offer}, days)
    result = jh.autofit(table, target="flow", inputs="season", holidays="de")
    found = result.effects().loc[["season", "Good Friday"]]
    assert_allclose(found["effect"] / unit, [5, 20], atol=1)
    # Least squares would have the standard errors 1 / √78 and 1 / √4.
    assert_allclose((found["upper"] - found["effect"]) / unit / 1.645, [0.113, 0.5], rtol=0.2)
    assert found["unit"].tolist() == ["flow", "flow"]
    parts = result.forecast(1, inputs={"season": [1]}, components=True)
    assert_allclose(parts[["season (input)", "holidays"]].iloc[0], found["effect"])


def test_blocks_of_series_share_one_prior(monkeypatch):
    whole = fitted().effects()
    monkeypatch.setattr(holiday_effects, "BLOCK", 2000)
    assert_allclose(jh.autofit(PAST, **ROLES).effects()["effect"], whole["effect"], atol=4)


def test_hours_go_by_the_local_day():
    hours = pd.date_range("2023-03", "2024-03-30", freq="h", tz="Europe/Berlin", inclusive="left")
    is_feast = hours.tz_localize(None).normalize().isin(from_easter(-2))
    truth = (100 + 20 * np.sin(hours.hour.to_numpy() / 24 * 2 * np.pi)) * (1 - 0.4 * is_feast)
    load = pd.Series(truth + np.random.default_rng(1).normal(size=len(hours)), hours)
    found = jh.autofit(load[:-30], holidays="DE").forecast(30)
    assert_allclose(found["mean"], truth[-30:], rtol=0.04)


@pytest.mark.parametrize("step", ["W-SUN", "M"])
@pytest.mark.parametrize("labels", ["periods", "start_time", "end_time"])
def test_easter_moves_between_weeks_and_between_months(step, labels):
    periods = pd.period_range("2004", "2024-04-30", freq=step)
    shares = [periods.isin(from_easter(day).to_period(step)) for day in (-2, 1)]
    truth = 100 * 1.4 ** (np.mean(shares, 0) if step == "M" else shares[0])
    index = periods if labels == "periods" else getattr(periods, labels).normalize()
    sales = pd.Series(truth + np.random.default_rng(1).normal(size=len(truth)), index)
    result = jh.autofit(sales[:-8], holidays="DE")
    assert_allclose(result.forecast(8)["mean"], truth[-8:], rtol=0.03)
    found = result.effects()["effect"]
    assert found[
        "Good Friday and Easter Monday" if step == "M" else "Good Friday"
    ] == pytest.approx(40, abs=3)
    assert step != "M" or not found.index.str.contains("Christmas|Labor").any()


def test_yearly_rows_have_no_holiday():
    sales = pd.Series(np.arange(20.0) % 3, pd.date_range("2000", periods=20, freq="YS"))
    result = jh.autofit(sales, holidays="DE")
    assert_frame_equal(result.forecast(2), jh.autofit(sales).forecast(2))
    assert result.effects().empty
    assert "none of those of DE" in result.summary()


def test_a_region_has_its_own_days_in_english_whatever_the_locale(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "de")
    holidays._holidays.cache_clear()
    sales = PAST.query("shop == 0")["units"]
    names = [set(jh.autofit(sales, holidays=each).effects().index) for each in ("DE", "DE-BY")]
    assert {"Epiphany", "Corpus Christi"} <= names[1] - names[0]


def test_a_holiday_that_the_package_renames_keeps_its_effect(monkeypatch):
    expected, usual = fitted().forecast(7, inputs=PLANS), holidays._holidays

    def renamed(*given):
        return {name.replace("Good", "Holy"): days for name, days in usual(*given).items()}

    monkeypatch.setattr(holidays, "_holidays", renamed)
    assert_frame_equal(fitted().forecast(7, inputs=PLANS), expected)
    monkeypatch.setattr(holidays, "_holidays", lambda *given: {})
    with pytest.raises(ValueError, match=r"has no .* in DE"):
        fitted().forecast(7, inputs=PLANS)


@pytest.mark.slow
def test_it_outlasts_saving_appending_new_data_and_training_again(tmp_path):
    expected = fitted().forecast(7, inputs=PLANS, components=True)
    fitted().save(tmp_path / "fit")
    loaded = jh.load(tmp_path / "fit")
    assert_frame_equal(loaded.forecast(7, inputs=PLANS, components=True), expected)
    assert_frame_equal(loaded.effects(), fitted().effects())
    [member] = loaded.members.values()
    assert_frame_equal(trained_again(member, member.data).effects(), fitted().effects())

    later, truth = loaded.append(FUTURE.loc["2025-04-16"]), FUTURE.drop(pd.Timestamp("2025-04-16"))
    assert_allclose(later.forecast(6, inputs=PLANS)["mean"], truth["mean"], rtol=0.06, atol=8)
    predicted = loaded.predict(TABLE).groupby("shop").tail(7)
    assert_allclose(predicted["mean"], FUTURE["mean"], rtol=0.08, atol=8)
    new, plans = (each.query("shop == 0").assign(shop=9) for each in (PAST, PLANS))
    found = loaded.forecast(7, data=new[-60:], inputs=plans)["mean"]
    assert_allclose(found, FUTURE["mean"][:7], rtol=0.1, atol=8)


@pytest.mark.slow
def test_a_network_that_is_trained_further_has_them_too():
    result = jh.fit_direct(PAST, horizon=7, max_iterations=50, **ROLES)
    found = result.forecast(7, inputs=PLANS, components=True)
    assert_allclose(found["mean"], FUTURE["mean"], rtol=0.08, atol=8)
    assert_allclose(found.iloc[:, 1:].sum(axis=1), found["mean"], atol=1e-9)
    assert_frame_equal(result.effects(), fitted().effects())


def test_a_holiday_that_the_rows_never_held_is_named():
    with pytest.warns(jh.DataWarning, match="less than a year.*Christmas Day"):
        jh.autofit(PAST[PAST.index >= "2025"], **ROLES)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ("Germany", "Unknown country 'GERMANY'"),
        ("DE-XX", "region 'XX' of DE"),
        (True, "such as 'DE'"),
    ],
)
def test_an_unknown_region_is_refused(region, message):
    with pytest.raises(ValueError, match=message):
        jh.autofit(PAST, **ROLES | {"holidays": region})


def test_rows_without_dates_are_refused():
    undated = PAST.reset_index(drop=True)
    with pytest.raises(ValueError, match="holidays= needs dates"):
        jh.autofit(undated, **ROLES)
    with pytest.raises(ValueError, match="holidays= needs dates"):
        fitted().predict(undated[:20])


def test_other_results_refuse_by_name():
    data = jh.design(jh.datasets.load("earthquakes"))
    other, plain = jh.apply(jh.build_model(data), data), jh.autofit(np.arange(20.0))
    with pytest.raises(ValueError, match="components= needs the result of autofit"):
        other.forecast(1, components=True)
    with pytest.raises(ValueError, match=r"effects\(\) needs the result of autofit"):
        other.effects()
    with pytest.raises(ValueError, match="needs a model with holidays="):
        plain.effects()
    with pytest.raises(ValueError, match="level must lie"):
        fitted().effects(level=90)
    assert list(plain.forecast(1, components=True)) == ["mean", "base", "season"]


def test_the_figures_show_the_tables():
    ax = jh.plot.effects(fitted(), sequence=1, ax=Figure().subplots())
    assert_allclose(ax.lines[-1].get_xdata(), fitted().effects().loc[1, "effect"])
    assert ax.get_yticklabels()[0].get_text() == "price, from 1.6 to 2"
    ax = jh.plot.components(fitted(), 7, sequence=1, inputs=PLANS, ax=Figure().subplots())
    table = fitted().forecast(7, inputs=PLANS, components=True).loc[1]
    heights = [[bar.get_height() for bar in bars] for bars in ax.containers]
    assert_allclose(heights, table[["season", "holidays", "price"]].T, atol=1e-6)


def test_the_command_writes_both_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PAST[["shop", "price", "units"]].to_csv("sales.csv", index_label="day")
    PLANS.to_csv("plans.csv", index_label="day")
    words = "forecast sales.csv --by shop --target units --inputs plans.csv --steps 7 --holidays DE"
    words += " --components --effects effects.csv --level 0.8 --output out.csv --quiet"
    assert main(words.split()) == 0
    assert_allclose(pd.read_csv("effects.csv")["upper"], fitted().effects(level=0.8)["upper"])
    expected = fitted().forecast(7, inputs=PLANS, components=True)
    assert_allclose(pd.read_csv("out.csv")[list(expected)], expected, atol=1e-6)


@pytest.mark.parametrize("constant", [0, 1, 5])
def test_a_product_that_never_changes_leaves_the_effects_of_the_others(constant):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        price = rng.choice([2, 2.5], (3, 100))
        units = np.vstack([np.full(100, constant), rng.poisson(60 / price[1:] ** 2)])
        index = pd.MultiIndex.from_product([list("abc"), pd.date_range("2025", periods=100)])
        table = pd.DataFrame({"price": price.ravel(), "units": units.ravel()}, index)
        effects = jh.autofit(table, inputs="price").effects()["effect"].to_numpy()
        np.testing.assert_allclose(effects[1:], -36, atol=13)
        assert not constant or abs(effects[0]) < 0.5

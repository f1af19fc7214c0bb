"""Products come and go: revised values, dropped series, and series that have ended."""

import io
from functools import cache

import holidays
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from jaxhmm.data.leaving import have_ended

DAYS = pd.date_range("2025-01-01", periods=64, name="day")
ROLES = {"target": "units", "by": "sku"}
BAND = {"quantiles": (0.1, 0.9)}


def sales():
    """Each product has a kind and an effect of the price of its own."""
    rng, parts = np.random.default_rng(0), []
    for sku, rate, slope in ("a", 500.5, 0), ("b", 20, -2), ("c", 0.7, 1):
        price = rng.choice([0.7, 1.0], len(DAYS))
        units = rng.poisson(rate * price**slope) + rate % 1 * (sku == "a")
        parts.append(pd.DataFrame({"sku": sku, "units": units, "price": price}, DAYS))
    return pd.concat(parts)


TABLE = sales()
PAST, PRICES = TABLE[TABLE.index < DAYS[60]], TABLE[TABLE.index >= DAYS[60]][["sku", "price"]]


@cache
def fitted(**options):
    return jh.autofit(PAST, inputs="price", **ROLES, **options)


def ending(lasts, freq="MS", rows=30):
    """A panel whose series end so many steps before its last date."""
    dates = pd.date_range("2000", periods=rows + max(lasts), freq=freq)[::-1]
    values = np.random.default_rng(0).poisson(20, rows)
    return {i: pd.DataFrame({"y": values}, dates[n : n + rows][::-1]) for i, n in enumerate(lasts)}


@pytest.mark.parametrize(
    ("lasts", "freq", "expected"),
    [
        ([0, 0, 28], "MS", [2]),
        ([0, 4, 3, 1], "MS", [1]),
        ([0, 2, 14, 15], "D", [3]),
        ([0, 0, 100], "h", []),
        ([0, 0, 0, 10, 20, 30, 40, 50, 60], "MS", [3, 4, 5, 6, 7, 8]),  # An old catalogue.
        ([0, 9, 9, 9, 30, 31, 100], "MS", []),  # Unrelated dates.
        ([0, 0, 17, 40, 77, 120], "QS", []),
    ],
)
def test_which_series_have_ended(lasts, freq, expected):
    assert np.flatnonzero(have_ended(jh.design(ending(lasts, freq)))).tolist() == expected


def test_a_series_is_late_by_its_own_steps_and_needs_dates_to_end():
    months = pd.DataFrame({"y": 1.0}, pd.date_range("2023", "2025-01", freq="MS"))
    days = pd.DataFrame({"y": 1.0}, DAYS)
    assert not have_ended(jh.design({"a": days, "b": days, "c": months})).any()
    undated = {
        name: table[: 30 - 25 * name].reset_index(drop=True)
        for name, table in ending([0, 0]).items()
    }
    assert not have_ended(jh.design(undated)).any()


def test_a_series_that_has_ended_is_named_and_gets_no_forecast():
    last = PAST["sku"].map({"a": DAYS[59], "b": DAYS[57], "c": DAYS[30]})
    table = PAST[PAST.index <= last]
    result = jh.autofit(table, inputs="price", **ROLES)
    prices = TABLE.loc[TABLE["sku"] != "c", ["sku", "price"]]
    with pytest.warns(jh.DataWarning, match=r"1 series ended .*: 'c'"):
        found = result.forecast(1, inputs=prices)
    assert found.index.tolist() == [("a", DAYS[60]), ("b", DAYS[58])]
    assert "which get no forecast: 'c'" in result.summary()
    assert_frame_equal(result.drop("c").forecast(1, inputs=prices), found)
    with pytest.warns(jh.DataWarning, match="1 series ended"):
        total = result.forecast(1, inputs=prices, totals=True)
    assert_frame_equal(total, result.drop("c").forecast(1, inputs=prices, totals=True))
    assert total.index.tolist() == [DAYS[60]]
    alone = result.forecast(1, data=table[table["sku"] == "c"], inputs={"price": [1.0]})
    assert alone.index.tolist() == [("c", DAYS[31])]
    again = result.append(TABLE[TABLE.index == DAYS[60]]).forecast(1, inputs=PRICES)
    assert again.index.tolist() == [(sku, DAYS[61]) for sku in "abc"]


def test_dropping_leaves_the_others_as_they_were_even_after_saving(tmp_path):
    expected = fitted().forecast(3, inputs=PRICES, **BAND).drop(index="a")
    fitted().drop("a").save(tmp_path / "fit")
    result = jh.load(tmp_path / "fit")
    assert_frame_equal(result.forecast(3, inputs=PRICES, **BAND), expected)
    assert "1 series, which the other figures count: 'a'" in result.summary()
    assert_frame_equal(result.effects(), fitted().effects().drop(index="a"))
    assert "Appended" not in result.summary()
    today = TABLE[(TABLE.index == DAYS[60]) & (TABLE["sku"] != "a")]
    expected = fitted().append(today).forecast(2, inputs=PRICES).drop(index="a")
    assert_frame_equal(result.append(today).forecast(2, inputs=PRICES), expected)
    # With absent=0 too, it stays away.
    assert fitted(absent=0).drop(["a"]).append(today).data.first.sum() == 2


def test_what_drop_takes_and_refuses():
    table = pd.concat([PAST.assign(state="north"), PAST.assign(state="south")])
    result = jh.autofit(table, target="units", by=["state", "sku"])

    def gone(names):
        return set(result.forecast(1).index.droplevel(-1)) - set(
            result.drop(names).forecast(1).index.droplevel(-1)
        )

    assert gone(("north", "b")) == gone({"state": "north", "sku": ["b"]}) == {("north", "b")}
    assert (
        gone({"sku": "c"})
        == gone([("north", "c"), ("south", "c")])
        == {("north", "c"), ("south", "c")}
    )
    for names, message in [
        ("c", "give {'sku': 'c'}"),
        ("z", "Unknown series 'z'"),
        ({"sku": "d"}, "Unknown sku 'd'"),
        ({"shop": "a"}, "Unknown column of by 'shop'"),
        ({"state": ["north", "south"]}, "every series"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.drop(names)
    with pytest.raises(ValueError, match="no named series"):
        jh.autofit(np.arange(9.0)).drop(0)


@pytest.mark.parametrize("absent", [None, 0, "missing"])
def test_a_revised_value_replaces_the_old_one_and_no_other(absent):
    table = TABLE[TABLE.index <= DAYS[60]].copy()
    is_revised = (table.index == DAYS[50]) & (table["sku"] == "b")
    table.loc[is_revised, "units"] += 7
    rows = table[is_revised | (table.index == DAYS[60])]
    result = fitted(absent=absent)
    with pytest.raises(ValueError, match=r"'units' of sequence 'b'.*revise=True"):
        result.append(rows)
    found = result.append(rows, revise=True).data
    assert_frame_equal(found.labels.table, jh.design(table, inputs="price", **ROLES).labels.table)


def test_a_day_with_no_sale_has_a_zero_and_the_last_inputs():
    today = pd.DataFrame({"sku": ["b", "new"], "units": [3, 1], "price": 2.0}, DAYS[[61, 60]])
    found = fitted(absent=0).append(today).data.labels.table.query("day >= @DAYS[60]")
    a, b, c = PAST.loc[DAYS[59], "price"]
    assert found.to_numpy().tolist() == [
        [0, a],
        [0, a],
        [0, b],
        [3, 2],
        [0, c],
        [0, c],
        [1, 2],
        [0, 2],
    ]
    with pytest.raises(ValueError, match="of sequence 'b' occurs more than once"):
        fitted(absent=0).append(pd.concat([today, today[:1]]))


def test_a_return_of_a_new_product_stops_no_forecast():
    result = jh.autofit(PAST[PAST["sku"] != "a"], **ROLES)
    today = pd.DataFrame({"sku": ["b", "c", "new"], "units": [-1, 0, -1]}, DAYS[[60] * 3])
    with pytest.warns(jh.DataWarning, match="sequence 'new'.*too few values"):
        found = result.append(today).forecast(1, **BAND)
    assert found.notna().all(axis=None)
    assert (found.loc[["b", "c"]] >= 0).all(axis=None)


def test_the_daily_run_of_the_command_line(run):
    table = pd.concat([TABLE.assign(shop=1), TABLE.assign(shop=2)]).drop(columns="price")
    is_gone = (table["sku"] == "c") & (table["shop"] == 2) & (table.index > DAYS[20])
    past = table[(table.index < DAYS[60]) & ~is_gone]
    today = table[table.index.isin(DAYS[59:61]) & ~is_gone].assign(units=lambda t: t["units"] + 1)
    past.to_csv("past.csv"), today.to_csv("today.csv")
    status, first, err = run(
        "forecast past.csv --target units --by shop sku --steps 2 --save fit --quiet"
    )
    assert (status, "use --drop=2,c." in err) == (0, True)
    status, _, err = run("forecast fit --append today.csv --steps 2")
    assert (status, "append with --revise." in err) == (1, True)
    status, out, err = run(
        "forecast fit --append today.csv --revise --drop 2,c sku=a --steps 2 --save fit"
    )
    assert (status, err, out.splitlines()[0]) == (0, "", first.splitlines()[0])
    expected = jh.autofit(past, target="units", by=["shop", "sku"], horizon=2).append(
        today, revise=True
    )
    expected = expected.drop([(2, "c"), (1, "a"), (2, "a")]).forecast(2)["mean"]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["mean"], expected)
    assert run("forecast fit --drop 1,b --steps 2 --save fit")[0] == 0
    assert jh.load("fit").data.first.sum() == 2
    first = "forecast past.csv --target units --by shop sku --steps 1 --drop sku=a --save new"
    assert (run(first)[0], jh.load("new").data.first.sum()) == (0, 4)
    for command, message in [
        ("fit --revise", "--revise goes with --append"),
        ("fit --drop 1,b", "Unknown series '1,b'"),
    ]:
        status, _, err = run(f"forecast {command} --steps 1")
        assert (status, message in err) == (1, True)


def test_days_of_closing_are_days_with_no_sales():
    days = pd.date_range("2023-01-02", "2025-04-09")
    feasts = holidays.country_holidays("DE")
    days = days[(days.day_of_week < 6) & [day not in feasts for day in days]]
    units = pd.Series(np.random.default_rng(0).poisson(30, len(days)), days)
    found = jh.autofit(units, absent=0, holidays="DE").forecast(14)["mean"]
    assert found.index.equals(pd.date_range("2025-04-10", periods=14))
    closed = pd.to_datetime(["2025-04-13", "2025-04-18", "2025-04-20", "2025-04-21"])
    assert (found[closed] < 2).all()
    np.testing.assert_allclose(found.drop(closed), 30, rtol=0.2)


@pytest.mark.parametrize("products", [2, 110])
def test_a_price_list_serves_every_shop_whether_its_codes_are_text_or_numbers(products):
    rng, codes = np.random.default_rng(0), [f"{i:03}" for i in range(products)]
    rows = pd.MultiIndex.from_product([[*"ab"], codes, DAYS[:13]], names=["shop", "sku", "day"])
    table = pd.DataFrame({"price": np.tile(rng.uniform(1, 2, len(rows) // 2), 2)}, rows)
    table = table.assign(units=rng.poisson(90 / table["price"])).reset_index(["shop", "sku"])
    past, future = table[table.index < DAYS[11]], table[table.index >= DAYS[11]]
    result = jh.autofit(past, target="units", by=["shop", "sku"], inputs="price")
    price_list = future.query("shop == 'a'")[["sku", "price"]]
    for given in price_list, price_list.astype({"sku": int}), price_list.reset_index():
        assert_frame_equal(result.forecast(2, inputs=given), result.forecast(2, inputs=future))
    with pytest.raises(ValueError, match="Add the column 'shop'"):
        result.forecast(2, inputs=future[["sku", "price"]].reset_index(drop=True))

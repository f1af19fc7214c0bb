"""The order of rows, the labels of a forecast, and the rows of its inputs."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxhmm as jh
from jaxhmm.data.times.calendar import continue_index

DAYS = pd.date_range("2022-10-26", periods=8)
ZONED = DAYS.tz_localize("Europe/Rome")
MONTHS = pd.period_range("2021-09", periods=8, freq="M")


def newest_first(times):
    return pd.DataFrame({"when": times, "y": np.arange(8.0)})[::-1].reset_index(drop=True)


@pytest.mark.parametrize(
    "table",
    [
        newest_first(DAYS).convert_dtypes(dtype_backend="pyarrow"),
        newest_first(ZONED).convert_dtypes(dtype_backend="pyarrow").set_index("when"),
        newest_first(DAYS.date).astype({"when": pd.ArrowDtype(pa.date32())}),
        newest_first(DAYS.astype(str)).astype({"when": pd.ArrowDtype(pa.string())}),
        newest_first(DAYS.astype(str)).astype({"when": "category"}),
        newest_first(ZONED.astype(str)),
        newest_first(MONTHS.astype(str)).set_index("when"),
        newest_first(MONTHS.strftime("%Y%m").astype(int)).set_index("when"),
        newest_first(DAYS - DAYS[0]).set_index("when"),
        newest_first(range(1990, 1998)).set_index("when").rename_axis("Year"),
    ],
)
def test_times_of_every_kind_are_put_oldest_first(table):
    assert jh.design(table, target="y").targets[:, 0].tolist() == list(range(8))


@pytest.mark.parametrize(
    "table",
    [
        newest_first(DAYS.strftime("%m/%d/%Y")),
        newest_first(DAYS.strftime("%d %b %y")).set_index("when"),
        newest_first(MONTHS),
        newest_first(DAYS).assign(until=lambda table: table["when"]),
        newest_first(DAYS).rename_axis("row"),
        newest_first(range(1990, 1998)).rename(columns={"when": "year"}),
        newest_first(MONTHS.year).assign(month=MONTHS.month[::-1]).rename(columns={"when": "year"}),
    ],
)
def test_other_times_that_run_backwards_are_pointed_out(table):
    with pytest.warns(jh.DataWarning, match="not oldest first"):
        jh.design(table, target="y")
    assert jh.design(table[::-1], target="y").targets[:, 0].tolist() == list(range(8))


def test_other_tables_get_a_clear_answer():
    table = newest_first(DAYS)
    with pytest.raises(ValueError, match=r"'when' is the table's time index.*numeric column"):
        jh.design(table, target="y", inputs="when")
    quotes = pd.concat({"Close": table.set_index("when"), "Open": -table.set_index("when")}, axis=1)
    assert jh.design(quotes, target="Close").targets[:, 0].tolist() == list(range(8))
    with pytest.raises(ValueError, match=r"'y' stands over 2 columns.*\('y', 'Close'\)"):
        jh.design(quotes.swaplevel(axis=1), target="y")


def open_hours(start, days, first, last, step="h", **options):
    times = pd.date_range(start, periods=days, **options)
    clock = pd.date_range(times[0], times[-1] + pd.Timedelta(days=1), freq=step)
    clock = clock[clock.normalize().isin(times)]
    return clock[clock.indexer_between_time(first, last)]


def calendars():
    days, hours = pd.date_range("2015", "2019"), pd.date_range("2024-01-07", periods=1500, freq="h")
    week_hour = 24 * hours.day_of_week + hours.hour
    yield "twice a month", pd.date_range("2010", periods=90, freq="SMS")
    yield "middle and end", pd.date_range("2010", periods=90, freq="SME")
    yield "dekads", days[days.day.isin([1, 11, 21])]
    yield "Sunday to Thursday", days[~days.day_of_week.isin([4, 5])][:200]
    yield "three days a week", days[days.day_of_week.isin([0, 2, 5])][:100]
    yield "summers", days[days.month.isin([6, 7, 8])][:-70]
    yield "last weekdays, one absent", pd.date_range("2010", periods=90, freq="BME").delete(7)
    yield "third Fridays, one absent", pd.date_range("2010", periods=90, freq="WOM-3FRI").delete(7)
    yield "the 30th", pd.date_range("2010-01-30", periods=90, freq=pd.DateOffset(months=1, day=30))
    yield "exchange", open_hours("2024-02-05", 30, "09:30", "16:00", "30min", freq="B")
    yield (
        "zoned",
        open_hours("2024-02-12", 23, "10:00", "15:00", freq="B").tz_localize("US/Eastern"),
    )
    yield "Sunday evening to Friday", hours[(week_hour < 113) | (week_hour >= 161)][:-50]
    yield "hourly, with holes", hours.delete([5, 50, 51])
    yield "weekdays as periods", pd.bdate_range("2020", periods=100).to_period("D")
    yield "yyyymm", pd.period_range("2001-01", periods=90, freq="M").strftime("%Y%m").astype(int)
    yield "yyyymmdd", pd.bdate_range("2020-09", periods=100).strftime("%Y%m%d").astype(int)
    yield "yyyyww", pd.date_range("2019", periods=120, freq="W-MON").strftime("%G%V").astype(int)
    yield "yyyyq", pd.period_range("2001", periods=90, freq="Q").strftime("%Y%q").astype(int)
    yield "yyyyddd", pd.date_range("2022-10", periods=100).strftime("%Y%j").astype(int)
    yield "durations", pd.to_timedelta(np.arange(90), "s")


@pytest.mark.parametrize("times", [pytest.param(times, id=name) for name, times in calendars()])
def test_a_forecast_follows_the_series_own_calendar(times):
    times = pd.Index(list(times))  # As from a file, with no frequency attached.
    assert continue_index(times[:-40], 40, None).tolist() == times[-40:].tolist()


def echo(table, rows):
    """A model whose forecast is its input."""
    model = jh.Switching(jh.Gaussian(jh.Linear([1.0])))
    return jh.apply(model, jh.design(table.iloc[:rows], target="y", inputs="x"))


def numbered(index=None):
    length = 30 if index is None else len(index)
    return pd.DataFrame({"x": np.arange(length) + 0.5, "y": np.sin(np.arange(length))}, index)


@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2023-11-27", periods=25).delete(20),  # The first step would be Christmas.
        pd.bdate_range("2023-11-27", periods=25).delete(20).strftime("%Y%m%d").astype(int),
        pd.Timestamp("2020")
        + pd.to_timedelta(np.random.default_rng(0).integers(2, 9, 24).cumsum(), "min"),
        pd.Index(np.random.default_rng(0).uniform(1, 2, 24).cumsum(), name="depth"),
        pd.Index([f"run {i}" for i in range(24)]),
    ],
)
def test_the_users_future_index_is_kept(index):
    table = numbered(index)
    for inputs in (table, table.iloc[19:]):
        future = echo(table, 20).forecast(3, inputs=inputs)
        assert future["mean"].to_dict() == table["x"].iloc[20:23].to_dict()


def test_a_model_without_inputs_takes_a_future_index_too():
    days = pd.bdate_range("2023-11-27", periods=25).delete(20)
    result = jh.apply(jh.Switching(jh.Gaussian(0.0)), jh.design(numbered(days)["y"][:20]))
    assert result.forecast(4, inputs=days[20:]).index.equals(days[20:])


def test_undated_inputs_are_matched_by_label_or_refused():
    table = numbered()
    gapped, revised = table.copy(), table.copy()
    gapped.loc[18, "x"], revised.loc[19, "x"] = np.nan, -1
    for past in (table, gapped):
        for inputs in (
            table,
            gapped,
            revised,
            table[19:],
            table[::-1],
            table.round(7),
            table["x"].to_numpy(),
        ):
            assert echo(past, 20).forecast(2, inputs=inputs)["mean"].tolist() == [20.5, 21.5]
    assert echo(table, 20).forecast(2, inputs=table.assign(x=-table["x"]))["mean"].tolist() == [
        -20.5,
        -21.5,
    ]
    for wrong in (table[:20], table[:10], table[21:23], table[23:]):
        with pytest.raises(ValueError, match="no value for 20"):
            echo(table, 20).forecast(2, inputs=wrong)
    with pytest.raises(ValueError, match=r"labelled from 25.*reset_index"):
        echo(table, 20).forecast(2, inputs=table[25:27])
    with pytest.raises(ValueError, match=r"'x' repeats the data, but not exactly.*only the 2"):
        echo(table, 20).forecast(2, inputs=revised["x"].to_numpy())


def test_an_even_series_does_not_skip_to_the_users_dates():
    table = numbered(pd.date_range("2020", periods=30))
    with pytest.raises(ValueError, match="no value for 2020-01-22"):
        echo(table, 20).forecast(3, inputs=table.drop(table.index[21]))
    with pytest.raises(ValueError, match="zone"):
        echo(table, 20).forecast(3, inputs=table.tz_localize("UTC"))
    whole = table.reset_index(drop=True)
    assert echo(table, 20).forecast(1, inputs=whole)["mean"].tolist() == [20.5]


def test_a_trading_calendar_skips_only_holidays():
    table = numbered(pd.bdate_range("2020", periods=30))
    hourly = table[:3].set_axis(table.index[19] + pd.to_timedelta([1, 2, 3], "h"))
    for wrong in (table[27:], hourly):
        with pytest.raises(ValueError, match="no value for 2020-01-29"):
            echo(table, 20).forecast(3, inputs=wrong)


def test_inputs_are_found_by_their_own_times_or_by_the_rows_that_they_repeat():
    yearly, daily = (
        numbered(pd.Index(range(1990, 2020), name="year")),
        numbered(pd.date_range("2020", periods=30)),
    )
    written = daily.index.strftime("%d/%m/%Y")
    for table, inputs in [
        (yearly, yearly[::-1].rename_axis("Year").reset_index()),
        (daily, daily.set_axis(written)[::-1]),
        (daily, daily.assign(when=written)[::-1].reset_index(drop=True)),
        (daily, daily["x"].to_numpy()[15:]),
    ]:
        assert echo(table, 20).forecast(2, inputs=inputs)["mean"].tolist() == [20.5, 21.5]


def test_mostly_zero_inputs_are_not_mistaken_for_the_past():
    table = numbered().assign(x=np.isin(np.arange(30), [3, 8]) * 1.0)
    assert echo(table, 20).forecast(2, inputs={"x": [0, 1] + [0] * 12})["mean"].tolist() == [0, 1]

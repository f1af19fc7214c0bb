"""Times in parts, several frequencies in one file, intervals, remarks, and a series on each line."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxhmm as jh
from jaxhmm.cli.output import with_flags

MONTHS = pd.date_range("1997-01", periods=24, freq="MS")
HOURS = pd.date_range("2016-02-28 20:00", periods=30, freq="h")
SEASONS = ["DJF", "JFM", "FMA", "MAM", "AMJ", "MJJ", "JJA", "JAS", "ASO", "SON", "OND", "NDJ"]


@pytest.fixture(params=[",", ";", "\t", "   "], ids=["comma", "semicolon", "tab", "spaces"])
def read(tmp_path, request):
    """Each row is a list of cells, or a string of them with bars between."""

    def read(rows, *expected, **options):
        rows = [row.split("|") if isinstance(row, str) else map(str, row) for row in rows]
        quote = '"{}"' if request.param == "," else "{}"
        lines = [request.param.join(quote.format(c) if "," in c else c for c in r) for r in rows]
        (tmp_path / "table").write_text("\n".join(lines), encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = jh.read_table(tmp_path / "table", **options)
        messages = [str(each.message) for each in caught]
        assert len(messages) == len(expected), messages
        assert all(map(re.search, expected, messages)), messages
        return table

    read.aligned = request.param == "   "
    return read


def assert_counts(table, times):
    """The last column holds 0.5, 1.5 and so on at these times."""
    assert table.index.tolist() == list(times)
    assert_array_equal(table.iloc[:, -1], np.arange(len(times)) + 0.5)


def numbered(cells):
    return [f"{cell}|{i + 0.5}" for i, cell in enumerate(cells)]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("names", "month", "total"),
    [
        ("year|period", "%Y|M%m", "{}|M13"),
        ("Jahr|code", "%Y|M%m", "{}|M13"),
        ("year|month", "%Y|%m", "{}|13"),
        ("year|month", "%Y|%m", "{}|Annual"),
        ("fiscal_year|when", "%Y|%B", "{}|Total"),
        ("when", "%YM%m", "{}M13"),
        ("when", "%Y %b", "{}"),
        ("YYYYMM", "%Y%m", "{}13"),
        ("month", "%Y%m", "{}"),
    ],
)
def test_a_year_among_its_months_is_left_out(read, names, month, total, step):
    rows = numbered(MONTHS.strftime(month))
    rows = [*rows[:12], total.format(1997) + "|6", *rows[12:], total.format(1998) + "|18"]
    assert_counts(read([f"{names}|y", *rows[::step]], r"2 row\(s\) for a whole year"), MONTHS)


@pytest.mark.parametrize("order", ["yqm", "mqy", "qmy", "y q m", "m y"])
def test_the_finest_of_stacked_frequencies_is_kept(read, order):
    blocks = {
        "y": [f"{year}|7.5" for year in range(1950, 1999)],
        "q": [f"1998 Q{i}|8.5" for i in range(1, 5)],
        "m": numbered(MONTHS.strftime("%Y %b").str.upper()),
        " ": [""],
    }
    rows = ["when|y", *(row for key in order for row in blocks[key])]
    assert_counts(read(rows, "finest was kept"), MONTHS)
    assert_counts(read(rows, "finest was kept", time="when"), MONTHS)


@pytest.mark.parametrize(
    ("names", "cells", "times"),
    [
        ("SEAS|YR", [f"{s}|{y}" for y in (1997, 1998) for s in SEASONS], MONTHS),
        ("which|year", [f"{s}|{y}" for y in (1997, 1998) for s in SEASONS[::3]], MONTHS[::3]),
        (
            "year|season",
            [f"{y}|{s}" for y in (1997, 1998) for s in ("MAM", "JJA", "SON", "DJF")],
            pd.date_range("1997-04", periods=8, freq="3MS"),
        ),
        ("when", [f"{s} {y}" for y in (1997, 1998) for s in SEASONS], MONTHS),
        ("when", MONTHS.strftime("%Y-%B"), MONTHS),
        ("year|period", ["1997|S01", "1997|S02", "1998|S01", "1998|S02"], MONTHS[::6]),
        (
            "year|part",
            [f"{y}|Q0{q}" for y in (1997, 1998) for q in range(1, 5)],
            MONTHS[::3].to_period("Q"),
        ),
        ("year|doy", ["2016|365", "2016|366", "2017|1"], pd.date_range("2016-12-30", periods=3)),
        ("YY|MM|DD|hh|mm", HOURS.strftime("%y|%m|%d|%H|%M"), HOURS),
    ],
)
def test_a_year_and_its_parts(read, names, cells, times):
    for step in (1, -1):
        table = read([f"{names}|y", *numbered(cells)[::step]])
        assert_counts(table, times)
    assert jh.design(table).first.sum() == 1


@pytest.mark.parametrize(
    ("names", "form"),
    [
        ("year|week", "%G|%V"),
        ("ISO_YEAR|ISO_WEEK", "%G|W%V"),
        ("when", "%G W%V"),
        ("yearweek", "%G%V"),
        ("year_week", "%G-%V"),
    ],
)
def test_a_year_and_a_week(read, names, form):
    mondays = pd.date_range("2015-12-07", periods=8, freq="7D")
    assert_counts(read([f"{names}|y", *numbered(mondays.strftime(form))]), mondays)


@pytest.mark.parametrize("form", ["%G%V", "%G-%V"])
def test_a_whole_year_of_weeks_needs_no_name(read, form):
    mondays = pd.date_range("2018-06-04", periods=70, freq="7D")
    assert_counts(read(["when|y", *numbered(mondays.strftime(form))]), mondays)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("start", [0, 3])
def test_seasons_by_name_are_parts_in_the_order_of_the_file(read, start, step):
    quarters = pd.period_range("1997Q1", periods=12, freq="Q")[start:]
    words = ["Summer", "Autumn", "Winter", "Spring"]
    rows = numbered(f"{each.year}|{words[each.quarter - 1]}" for each in quarters)
    assert_counts(read(["year|season|y", *rows[::step]], "'Summer' begins in January"), quarters)


def test_a_run_of_months_is_known_by_its_first(read):
    cells = [f"{month:%b}-{month + pd.DateOffset(months=2):%b %Y}" for month in MONTHS]
    assert_counts(read(["when|y", *numbered(cells)]), MONTHS)


def test_weeks_of_other_calendars(read):
    """2014 has a 53rd week if weeks begin on Sundays, and 2017 has none either way."""
    table = read(["year|week|y", *numbered(["2014|52", "2014|53", "2015|1"])])
    assert_counts(table, pd.date_range("2014-12-21", periods=3, freq="7D"))
    table = read(["year|week|y", *numbered(["2017|52", "2017|53", "2018|1"])], "1 January")
    assert_counts(table, pd.to_datetime(["2017-12-24", "2017-12-31", "2018-01-01"]))


def test_names_of_series_are_not_parts_of_a_year(read):
    cells = [f"{shop}|{year}" for shop in ("S1", "S2") for year in range(2001, 2005)]
    assert read(["shop|year|y", *numbered(cells)], "No time").shape == (8, 3)


@pytest.mark.parametrize(
    "form",
    [
        "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}",
        "{0:%d/%m/%Y %H:%M:%S} (CET) - {1:%d/%m/%Y %H:%M:%S} (CET)",
        "{0:%Y-%m-%dT%H:%M}/{1:%Y-%m-%dT%H:%M}",
        "{0:%Y-%m-%d %H:%M} to {1:%H:%M}",
        "{0:%Y-%m-%d %H:%M}-{1:%H:%M}",
        "{0:%Y-%m-%d}|{0:%H:%M}-{1:%H:%M}",
        "{0:%Y-%m-%d}|{0:%H:%M} – {1:%H:%M}",
    ],
)
def test_an_interval_is_known_by_its_start(read, form):
    cells = [form.format(hour, hour + pd.Timedelta(hours=1)) for hour in HOURS]
    assert_counts(read(["day|slot|y" if "|" in form else "slot|y", *numbered(cells)]), HOURS)


@pytest.mark.parametrize("mark", ["#", "# ", ""])
@pytest.mark.parametrize("units", ["m/s|m/s", "degC|m"])
def test_names_above_units_and_a_mark_that_is_also_a_name(read, mark, units):
    cells = [f"{t:%Y|%m|%d|%H|%M}|{'MM' if i == 3 else 1.5}" for i, t in enumerate(HOURS)]
    rows = [f"{mark}YY|MM|DD|hh|mm|a|b", f"{mark}yr|mo|dy|hr|mn|{units}", *numbered(cells)[::-1]]
    with pytest.raises(ValueError, match=r"column 'a'.*missing='MM'"):
        read(rows)
    table = read(rows, missing="MM")
    assert_counts(table, HOURS)
    assert list(table) == ["a", "b"]
    with pytest.raises(ValueError, match=r"column 5\."):
        read(rows, header=False)
    assert_counts(read(rows, header=False, missing="MM"), HOURS)


@pytest.mark.parametrize("count", [1, 3, 20])
@pytest.mark.parametrize("words", ["Provisional", "site moved in 1998"])
def test_words_after_some_rows(read, count, words):
    rows = numbered(MONTHS.strftime("%Y|%m"))
    rows[-count:] = [f"{row}#|{words}" for row in rows[-count:]]
    assert_counts(read(["yyyy|mm|y", *rows], f"{count} row.*'{words}'"), MONTHS)
    table = read(["yyyy|mm|y|note", *rows])
    assert_counts(table[["y"]], MONTHS)
    assert table["note"].dropna().tolist() == [words] * count


def test_lists_of_codes_stay_text(read):
    def rows(name, codes):
        cells = [f"{day:%Y-%m-%d}|{code}" for day, code in zip(MONTHS, codes, strict=False)]
        return [f"day|{name}|y", *numbered(cells)]

    for codes in (["5", "5", "1,5", "5"], ["5", "1,5,C", "7", "5"]):
        assert read(rows("flag", codes))["flag"].tolist() == codes
        assert read(rows("x", codes), "list of codes")["x"].tolist() == codes


def test_spaces_within_cells_that_tabs_part(tmp_path):
    rows = [f"Mill on the old Weir\t{t.year}\tM{t:%m}\t{i + 0.5}" for i, t in enumerate(MONTHS)]
    (tmp_path / "table").write_text("\n".join(["site\tyear\tperiod\ty", *rows]))
    assert_counts(jh.read_table(tmp_path / "table"), MONTHS)


def test_a_blank_time_of_day(read):
    blank = "-" if read.aligned else ""
    for names, form in [("day", "%Y-%m-%d"), ("year|month|day", "%Y|%m|%d")]:
        cells = [f"{day:{form}}|{blank if day.month == 1 else '06:15'}" for day in MONTHS]
        assert_counts(read([f"{names}|clock|y", *numbered(cells)]), MONTHS)
    for names, day, hour in [("day|clock", "%Y-%m-%d", "%H:%M"), ("yr|mo|dy|hr", "%Y|%m|%d", "%H")]:
        rows = numbered(f"{t:{day}}|{blank if t.hour in (0, 9) else f'{t:{hour}}'}" for t in HOURS)
        for step in (1, -1):
            table = read([f"{names}|y", *rows[::step]], "2 row.*at midnight", "1 row.*left out")
            assert table["y"].to_dict() == {t: i + 0.5 for i, t in enumerate(HOURS) if t.hour != 9}


@pytest.mark.parametrize(
    "header", [[f"V{i}" for i in range(1, 11)], ["id", *range(1, 10)], ["id", *range(9)], None]
)
@pytest.mark.parametrize("lengths", [[9, 9], [9, 8, 7], [9, 8, 7, 6] * 5])
def test_a_series_on_each_line(read, header, lengths):
    series = {f"N{i + 1}": np.arange(n) * 1.5 + i for i, n in enumerate(lengths)}
    rows = [header] * bool(header) + [[name, *values] for name, values in series.items()]
    table = read(rows, "read as a series.*time=False")
    pd.testing.assert_frame_equal(table, pd.DataFrame({k: pd.Series(v) for k, v in series.items()}))


def test_rows_that_are_times_are_not_turned(read):
    for label in ("week_{}", "2001-01-{:02}"):
        rows = [[label.format(i), *np.arange(7) + 0.5] for i in range(1, 5)]
        assert len(read(rows, *["No time"] * ("week" in label))) == 4


@pytest.mark.parametrize(("word", "freq"), [("monthly", "MS"), ("10_minutes", "10min")])
def test_series_with_a_start_and_a_frequency(tmp_path, word, freq):
    times = pd.date_range("2003-04-01", periods=9, freq=freq)
    lines = ["# Sales", "@attribute name string", f"@frequency {word}", "@data"]
    lines += [f"a:north:{times[0]:%Y-%m-%d %H-%M-%S}:1,2,?,4,5,6,7"]
    lines += [f"b:north:{times[1]:%Y-%m-%d %H-%M-%S}:1.5,2,3,4,5,6,7,8"]
    (tmp_path / "table").write_text("\n".join(lines))
    table = jh.read_table(tmp_path / "table")
    assert (table.index.tolist(), list(table)) == (list(times), ["a", "b"])
    assert_array_equal(table["a"], [1, 2, np.nan, 4, 5, 6, 7, np.nan, np.nan])
    assert_array_equal(table["b"], [np.nan, 1.5, 2, 3, 4, 5, 6, 7, 8])


def test_names_that_look_alike_are_one(read):
    names = ["Café Sud", "Café\xa0Sud", "Cafe\u0301 Sud\u200b", "Café\u202fSud"]
    cells = [f"{name}|{day:%Y-%m-%d}" for name, day in zip(names, MONTHS, strict=False)]
    assert set(read(["shop|day|y", *numbered(cells)])["shop"]) == {"Café Sud"}


def test_no_time_is_pointed_out_once(read):
    rows = ["tick|y", "30|2.5", "20|1.5", "10|0.5"]
    read(rows, "No time was found.*time=")
    read(rows, time=False)
    assert_counts(read(rows, time="tick"), [10, 20, 30])
    assert_counts(read(["ds|y", *rows[1:]]), [10, 20, 30])
    assert with_flags("with time=. Or time=False ends it") == "with --time. Or --no-time ends it"

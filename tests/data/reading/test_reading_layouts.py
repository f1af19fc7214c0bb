"""Files as agencies and brokers lay them out: what stands around the data, and which way they run."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxhmm as jh

pytestmark = pytest.mark.filterwarnings("ignore:No time was found")

DAYS = pd.date_range("2019-05-29", periods=6)
MONTHS = pd.date_range("2015-10", periods=6, freq="MS")
VALUES = np.array([[1.5, 20], [2.5, 10], [0.5, 40], [4.5, 30], [3.5, 60], [6.5, 50]])


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        (tmp_path / "table").write_text("\n".join(lines), encoding="utf-8")
        return jh.read_table(tmp_path / "table", **options)

    return read


def body(times=DAYS, form="%Y-%m-%d"):
    return [f"{time:{form}},{a:g},{b:g}" for time, (a, b) in zip(times, VALUES, strict=True)]


def assert_clean(table, times=DAYS, names=("a", "b")):
    assert list(table) == list(names)
    assert table.index.tolist() == list(times)
    assert_array_equal(table, VALUES)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d"])
@pytest.mark.parametrize(
    "top",
    [
        ["when,a,b", "10d,8n,12n"],
        ["date,a,b", "date,float,int"],
        ["TIMESTAMP,a,b", "TS,volts,metres", ",Avg,Max"],
        ["obs,a,b", "-,-,-"],
        ["Weather office", "# when,a,b", ""],
        ["date,a,b", "Transform:,1,2"],
        ["date,a,b", "factors,1,0", "transform,5,2"],
        ["Field,a,b", "Ticker,QQ,QQ", "Date,,"],
        [",a,b", ",First series,Second series", "Digits,1,0", "Scale,one,ten", "As of,2020-01-02,"],
        ["Station,North,Field", "", "when,a,b"],
        ["Station,North,Field", "date,a,b"],
        ["2020-02-03", "Start,2019-05-29", "End,2019-06-03", "when,a,b"],
        ["lat,lon,height", "48.1,2.5,30", "", "when,a,b"],
        [*(f"Item {letter},{i}," for i, letter in enumerate("abcdefghijklmnop")), "when,a,b"],
    ],
    ids=lambda top: top[-1],
)
def test_rows_above_the_first_time_are_not_data(read, top, form):
    assert_clean(read(*top, *body(form=form)))


def test_rows_of_names_are_joined_where_one_is_not_enough(read):
    rows = [f"{row},1,2" for row in body()]
    table = read("Field,Low,Low,High,High", "Ticker,P,Q,P,Q", "Date,,,,", *rows)
    assert [table.index.name, *table] == ["Date", "Low P", "Low Q", "High P", "High Q"]


def test_pages_are_one_table(read):
    top, rows = ["Daily report", "date,a,b", ",(m),(kg)"], body()
    assert_clean(read(*top, *rows[:3], "", *top, *rows[3:]))
    assert_clean(read("date,a,b", *rows[:3], "", *rows[3:], "", "Mean,3,35", "Most,6.5,60"))


def test_a_panel_in_blocks_is_one_table(read):
    blocks = [["id,date,a,b", *(f"{name},{row}" for row in body()), ""] for name in "PQ"]
    assert read(*blocks[0], *blocks[1])["id"].tolist() == ["P", "Q"] * 6


@pytest.mark.parametrize("word", ["Dry", "***"])
@pytest.mark.parametrize(
    "times", [["2019-05-0" + d for d in "1234567"], range(1990, 1997), range(7)]
)
def test_marks_at_the_ends_keep_their_rows(read, word, times):
    cells = [f"{word},{word},{word}"] * 2 + ["1.5,2,3"] * 4 + [f"{word},{word},{word}"]
    lines = ["t,a,b,c", *(f"{time},{row}" for time, row in zip(times, cells, strict=True))]
    with pytest.raises(ValueError, match=r"Line 2 has .* missing="):
        read(*lines)
    assert read(*lines, missing=word)["a"].isna().tolist() == [1, 1, 0, 0, 0, 0, 1]


def test_marks_at_the_end_of_a_table_without_times(read):
    with pytest.raises(ValueError, match="Line 4 has 'Dry'"):
        read("a,b", "1.5,2", "2.5,3", "Dry,Dry")


@pytest.mark.parametrize(
    "lines",
    [
        ["date,a,b", *body(), "2019-06-04 (early),1,2"],
        ["date,a,b", *body(), ",19,210"],
        ["date,a,b", ",1,2", *body()],
        ["2019-05-28,1,2", "date,a,b", *body()],
    ],
)
def test_no_row_of_numbers_vanishes_without_a_word(read, lines):
    with pytest.warns(jh.DataWarning, match="Line .* left out"):
        assert_clean(read(*lines))


YEARS = [f"{year},7.5,70" for year in range(2000, 2016)]


@pytest.mark.parametrize("form", ["%Y%m", "%Y-%m"])
@pytest.mark.parametrize(
    "second",
    [
        lambda rows: ["", "Yearly", ",a,b", *YEARS],
        lambda rows: ["", "Weighted", ",a,b", *rows],
        lambda rows: [",a,b", *rows],
        lambda rows: ["", *rows],
        lambda rows: [",c,d", *rows],
        lambda rows: ["", "place,p,q,r,s", *["North,1,2,3,4"] * 20],
    ],
)
def test_a_second_table_is_left_out_and_pointed_out(read, second, form):
    rows = body(MONTHS, form)
    with pytest.warns(jh.DataWarning, match="second table begins on line [89]"):
        assert_clean(read(",a,b", *rows, *second(rows)), MONTHS)


@pytest.mark.parametrize("form", ["%Y%m", "%Y-%m"])
@pytest.mark.parametrize("second", [["", ",a,b", *YEARS], ["", *YEARS], YEARS, YEARS[:1]])
def test_years_below_the_months_are_left_out_and_pointed_out(read, second, form):
    with pytest.warns(jh.DataWarning, match="whole year were left out.*'2000'"):
        assert_clean(read(",a,b", *body(MONTHS, form), *second), MONTHS)


def test_a_second_table_below_one_without_times(read):
    with pytest.warns(jh.DataWarning, match="second table.*header=5"):
        assert read("a,b", "1.5,2", "3,4", "", "c,d", "5,6", "7,8", "9,1").shape == (2, 2)


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("1998,1999,2000", [1998, 1999, 2000]),
        ("Y1990,Y1995,Y2000", [1990, 1995, 2000]),
        ("1998 [YR1998],1999 [YR1999],2000 [YR2000]", [1998, 1999, 2000]),
        ("2015M10,2015M11,2015M12", MONTHS[:3]),
        ("201510,201511,201512", MONTHS[:3]),
        ("Oct 2015,Nov 2015,Dec 2015", MONTHS[:3]),
        ("2015-Q4,2016-Q1,2016-Q2", pd.period_range("2015Q4", periods=3, freq="Q")),
        ("5/29/19,5/30/19,5/31/19", DAYS[:3]),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_time_that_runs_across_becomes_the_index(read, names, times, step):
    rows = [names.split(","), ["1.5 p", ": c", "3"], ["4", "5 b", "6 e"]]
    labels = ["unit,place", "kg,North", "kg,South"]
    lines = [",".join([label, *row[::step]]) for label, row in zip(labels, rows, strict=True)]
    table = read("Updated,2020-01-02", "", *lines, "", "Source: us")
    assert (list(table), table.index.tolist()) == (["North", "South"], list(times))
    assert_array_equal(table.T, [[1.5, np.nan, 3], [4, 5, 6]])


@pytest.mark.parametrize(
    "lines",
    [
        [",2001,2002,2003", "P,1.5,2,3"],
        ["2001,2002,2003", "1.5,2,3"],
        [",Year,Year,Year", "place,2001,2002,2003p", "Q,,,", "P,1.5,2,3"],
    ],
)
def test_one_series_across(read, lines):
    assert read(*lines).squeeze().to_dict() == {2001: 1.5, 2002: 2, 2003: 3}


def test_times_across_that_are_not_all_alike(read):
    with pytest.warns(jh.DataWarning, match="'2020'.* left out"):
        table = read("place,2020Q3,2020Q4,2020,2021Q1", "P,1,2,3,4")
    assert table["P"].tolist() == [1, 2, 4]
    with pytest.raises(ValueError, match="time seems to run across"):
        read(",2020,,2021,", ",Q1,Q2,Q1,Q2", "P,1.5,2,3,4", "Q,1.5,2,3,4")


def test_named_rows_may_be_missing_anywhere(read):
    assert len(read("name,y", "P,NA", "Q,1.5", "", "R,NA", "S,2.5", "T,NA")) == 5


def test_years_as_values_do_not_run_across(read):
    assert read("name,a,b,c", "P,2001,2002,2003", "Q,5,6,7").shape == (2, 4)
    assert read("P,2001,2002,2003", "Q,2002,2003,2004").shape == (2, 4)


def test_lines_around_a_table_of_years_by_months(read):
    rows = [f"{year} " + " ".join(f"{i}.5" for i in range(12)) for year in (1990, 1991, 1992)]
    with pytest.warns(jh.DataWarning, match="months seem to run across"):
        table = read("1990 1992", *rows, "-9.9", "An index")
    assert (table.index.tolist(), table.shape[1]) == ([1990, 1991, 1992], 12)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["2.01K", "3M", "4.5B", "1.25T"], [2010, 3e6, 4.5e9, 1.25e12]),
        (["950", "1.1k", "-", "-2.5k"], [950, 1100, np.nan, -2500]),
        (["12K", "7K", "130K"], [12e3, 7e3, 130e3]),
        (["$1.5 bn", "$200 mn"], [1.5e9, 2e8]),
        (["1,5K", "2,25M"], [1500, 2.25e6]),
        (["7 b", "8", "9 ep", "10*", "11 (r)"], [7, 8, 9, 10, 11]),
        (["7.5 p", "8.5 p"], [7.5, 8.5]),
        (["1M", "3M", "6M"], ["1M", "3M", "6M"]),
        (["12A", "14B"], ["12A", "14B"]),
    ],
)
def test_suffixes_and_flags(read, cells, values):
    table = read("x;y", *(f"{i};{cell}" for i, cell in enumerate(cells)))
    assert_array_equal(table["y"].tolist(), values)


@pytest.mark.parametrize("cell", ["12.5B", "12 m", "<0.5"])
def test_a_doubtful_suffix_is_neither_read_nor_called_missing(read, cell):
    with pytest.raises(ValueError, match=r"Line 4 has .* plain number"):
        read("x,y", "1,11.5", "2,12.25", f"3,{cell}", "4,13")


@pytest.mark.parametrize("cells", [["273.1 K", "280.5 K"], ["1.5k", "2.25m"]])
def test_a_column_of_doubtful_suffixes_is_pointed_out(read, cells):
    with pytest.warns(jh.DataWarning, match="'y' was kept as text .* line 2"):
        assert read("x,y", f"1,{cells[0]}", f"2,{cells[1]}")["y"].tolist() == cells


def test_the_guard_against_formulas_comes_off(read):
    table = read("row,'=1+1,' @b,'-c,'d", "0,1.5,2,'+up,'tis", "1,2.5,3,'-down,x")
    assert list(table) == ["row", "=1+1", "@b", "-c", "'d"]
    assert table.iloc[:, 3:].to_numpy().tolist() == [["+up", "'tis"], ["-down", "x"]]
    assert list(read("'=1+1", "1.5", "2")) == ["=1+1"]

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxhmm as jh
from jaxhmm.data.reading import formats

pytestmark = pytest.mark.filterwarnings("ignore:No time was found")

DAYS = pd.date_range("2021-03-10", periods=6)
VALUES = np.array([[1.5, 1200], [-2.25, 1300.5], [np.nan, 900], [4, 2500], [0.125, 1e4], [7, 15]])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "table"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jh.read_table(path, **options)

    return read


def lines(separator=",", decimal=".", dates="%Y-%m-%d", missing="NA", number="{:g}"):
    def cell(value):
        marks = str.maketrans(".,", ".," if decimal == "." else ",.")
        return missing if np.isnan(value) else number.format(value).translate(marks)

    rows = [[day.strftime(dates), *map(cell, row)] for day, row in zip(DAYS, VALUES, strict=True)]
    quoted = [[f'"{c}"' if separator[0] in c else c for c in row] for row in rows]
    return [separator.join(row) for row in [["date", "température", "sales"], *quoted]]


def assert_clean(table):
    assert list(table) == ["température", "sales"]
    assert table.index.tolist() == DAYS.tolist()
    assert_array_equal(table, VALUES)


@pytest.mark.filterwarnings("ignore:The file is not Unicode.*'température'")
@given(
    separator=st.sampled_from([",", ";", "\t", "|", "   "]),
    decimal=st.sampled_from(".,"),
    dates=st.sampled_from(
        ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d"]
    ),
    missing=st.sampled_from(["NA", "nan", "#N/A", ".", "-", "NULL"]),
    number=st.sampled_from(["{:g}", "{:,.3f}", "{:e}"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    above=st.sampled_from([[], ["Sales report, 2021", ""], ['# a "comment', "#"]]),
    below=st.sampled_from([[], ["", "Source: the shop"]]),
    newest_first=st.booleans(),
)
def test_ordinary_files_read_like_a_clean_one(
    read, encoding, newline, above, below, newest_first, **form
):
    header, *body = lines(**form)
    text = newline.join([*above, header, *body[:: -1 if newest_first else 1], *below])
    assert_clean(read(text.encode(encoding)))


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: ["sep=,", *rows],
        lambda rows: [f",{row},," for row in [*rows[:3], ",,", *rows[3:], ",,"]],
        lambda rows: ["Title,,", "Exported,2024-01-01,", *rows, "Total,10.375,15915.5"],
        lambda rows: [rows[0], ",[°C],(EUR)", *rows[1:]],
        lambda rows: [*rows[:4], rows[0], *rows[4:]],
        lambda rows: [f"{i - 1 if i else ''},{row}" for i, row in enumerate(rows)],
        lambda rows: ["# " + rows[0], *rows[1:]],
    ],
)
def test_what_surrounds_the_data(read, change):
    assert_clean(read("\n".join(change(lines()))))


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("year,month,day,hour,y\n2020,1,2,23,1\n2020,1,2,24,2", ["2020-01-02 23:00", "2020-01-03"]),
        (
            "Date;Time;y\n13/03/2004;18.00.00;2,6\n13/03/2004;19.00.00;2",
            ["2004-03-13 18:00", "2004-03-13 19:00"],
        ),
        ("t y\n2020-01-02 01:30 1\n2020-01-02 02:30 2", ["2020-01-02 01:30", "2020-01-02 02:30"]),
        (
            "t,y\n1/13/2020 12:30 AM,1\n1/13/2020 1:30 PM,2",
            ["2020-01-13 00:30", "2020-01-13 13:30"],
        ),
        (
            "t,y\n2020-03-29T01:00+01:00,1\n2020-03-29T03:00+02:00,2",
            ["2020-03-29 00:00Z", "2020-03-29 01:00Z"],
        ),
        (
            "t,y\n29/03/2020 01:00+01:00,1\n29/03/2020 03:00+02:00,2",
            ["2020-03-29 00:00Z", "2020-03-29 01:00Z"],
        ),
        ("t,y\n31/12/68,1\n31/01/69,2", ["1968-12-31", "1969-01-31"]),
        ("t,y\n03.01.00,1\n31.12.99,2", ["1999-12-31", "2000-01-03"]),
        ("t,y\nJan-21,1\nFeb-21,2", ["2021-01-01", "2021-02-01"]),
        ("t,y\n1990M02,1\n1990M01,2", ["1990-01-01", "1990-02-01"]),
        (
            "# notes\n1958  11  315.7\n1958  12  317.4\n1959   1  317.5",
            ["1958-11-01", "1958-12-01", "1959-01-01"],
        ),
    ],
)
def test_forms_of_time(read, text, times):
    table = read(text)
    assert table.index.tolist() == list(map(pd.Timestamp, times))
    assert table.shape[1] == 1


def test_quarters_and_years(read):
    for text in ("q,y\n1990 Q4,1\n1991 Q1,2", "Year,Quarter,y\n1990,4,1\n1991,1,2"):
        assert read(text).index.astype(str).tolist() == ["1990Q4", "1991Q1"]
    assert read("year,y\n2001,5\n2000,7")["y"].to_dict() == {2000: 7, 2001: 5}
    assert read("year,y\n2001,5\n2000,7", time=False)["year"].tolist() == [2001, 2000]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1.5\n2\n-3", [1.5, 2, -3]),
        ("y\n1,5\n2,25\n3,5", [1.5, 2.25, 3.5]),
        ("1,5\n2\n-3,25", [1.5, 2, -3.25]),
        ('y\nNA\n1\n""\n3\nNA', [np.nan, 1, np.nan, 3, np.nan]),
        ('y\n"$1,200.50"\n(3.5)\n−2\n4.5-', [1200.5, -3.5, -2, -4.5]),
    ],
)
def test_a_lone_column(read, text, values):
    assert_array_equal(read(text).iloc[:, 0], values)


def test_a_row_that_is_all_missing_is_still_a_step(read):
    assert len(read("a,b\nNA,NA\n1.5,2\nNA,NA\n3,4\nNA,NA")) == 5


@pytest.mark.parametrize(
    ("text", "message", "option", "last"),
    [
        ("d,y\n01/02/2024,1\n01/03/2024,2", "either way round.*dayfirst=", {"dayfirst": False}, 2),
        (
            'a,y\nx,"1,234"\nx,"2,500"',
            "decimals or for thousands.*decimal=",
            {"decimal": "."},
            2500,
        ),
        ("a;y\nx;1.234\nx;2.500", "decimals or for thousands", {"decimal": ","}, 2500),
        ("1,5\n7,25\n3,5", "one number or several.*separator=", {"separator": ";"}, 3.5),
        ("a,y\n1,2\n2,3\n3,oops\n4,5", "Line 4 has 'oops'.*missing=", {"missing": "oops"}, 5),
        ("y\n1\n2\n3\noops\n4", "Line 5 has 'oops'", {"missing": "oops"}, 4),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, text, message, option, last):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **option).iloc[-1, -1] == last


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("a,b\n", "no rows of numbers"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "Line 4 has 2 cells"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9", "Line 3 has 3 cells"),
        ("a b c\n1 2 3\n4   6\n7 8 9", "Line 3 has 2 cells"),
        ("a,a\n1,2", "two columns 'a'"),
        ("y\nabout 1.5\n2\n3", "Line 2 has 'about 1.5'"),
        ('a,b\n1,2\n3,"4\n5,6\n7,8\n', "quote left open"),
        ("Á,è\n1,2\n".encode() + b"3,\xff", "not utf-8 text.*0xff in position 12"),
        ("air temp wind speed\n1.5 2\n3.5 4", "4 names for 2 columns"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (b"PK\x03\x04 cut short", "not an intact xlsx"),
        (b"\xd0\xcf\x11\xe0", "not an intact xlsx or xls"),
        (",".join(["1"] * 10_001), "10,000 columns"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_broken_files_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(formats.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="the limit"):
        jh.read_table(tmp_path / "huge.csv")


def test_doubts_are_pointed_out(read):
    text = "y\n2.5\n-200\n3\n1\n-200\n4"
    with pytest.warns(jh.DataWarning, match="missing=-200"):
        assert read(text)["y"].min() == -200
    assert read(text, missing=-200)["y"].isna().sum() == 2
    with pytest.warns(jh.DataWarning, match="empty line.*line 3"):
        assert len(read("y\n1\n  \n2")) == 2
    with pytest.warns(jh.DataWarning, match="empty line.*line 3"):
        read("a,b\n1.5,2\n,\n3,4")
    russian = "дата измерения,температура воздуха в городе\n2020-01-01,1".encode("cp1251")
    with pytest.warns(jh.DataWarning, match="a guess.*encoding="):
        read(russian)
    assert list(read(russian, encoding="cp1251")) == ["температура воздуха в городе"]


def test_xlsx_and_parquet(tmp_path):
    table = pd.DataFrame(VALUES, DAYS.rename("date"), ["température", "sales"])[::-1]
    table.to_parquet(tmp_path / "t.parquet")
    assert_clean(jh.read_table(tmp_path / "t.parquet"))
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame(["About this file"]).to_excel(
            book, sheet_name="notes", index=False, header=False
        )
        table.to_excel(book, sheet_name="data", startrow=2, startcol=1)
    assert_clean(jh.read_table(tmp_path / "t.xlsx"))
    with pd.ExcelWriter(tmp_path / "t.xlsx", mode="a") as book:
        (2 * table).to_excel(book, sheet_name="twice")
    with pytest.raises(ValueError, match="sheet="):
        jh.read_table(tmp_path / "t.xlsx")
    assert_allclose(jh.read_table(tmp_path / "t.xlsx", sheet="twice"), 2 * VALUES)


@pytest.mark.parametrize(
    ("name", "options", "column", "rows", "missing", "first"),
    [
        ("PRSA_Data_Changping_20130301-20170228.csv", {}, "O3", 35_064, 604, "2013-03-01"),
        ("AirQualityUCI.csv", {"missing": -200}, "T", 9357, 366, "2004-03-10 18:00"),
        ("DCOILWTICO.csv", {}, "DCOILWTICO", 8574, 284, "1986-01-02"),
        ("co2_mm_mlo.txt", {"missing": -99.99}, 3, 719, 7, "1958-03-01"),
        ("aapl.csv", {}, "Adj Close", 6081, 0, "1984-09-07"),
    ],
)
def test_files_as_published(shared, name, options, column, rows, missing, first):
    data = jh.design(jh.read_table(shared / "as-published" / name, **options), target=column)
    assert (len(data), len(data) - data.n_obs, data.index[0]) == (
        rows,
        missing,
        pd.Timestamp(first),
    )

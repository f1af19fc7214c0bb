"""No row or column of a file is dropped without a word."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxhmm as jh

pytestmark = pytest.mark.filterwarnings("ignore:No time was found", "ignore:Each line was read")


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        (tmp_path / "table").write_text("\n".join(lines))
        return jh.read_table(tmp_path / "table", **options)

    return read


@pytest.mark.parametrize("separator", [",", ";", "\t", "   "])
@pytest.mark.parametrize(
    "names",
    [["#1", "B"], ["B", "#2"], ["#1", "#2"], ["B", "//c", "D"], ["# of visits", "% new", "B"]],
)
def test_a_line_with_the_tables_cells_is_a_row(read, names, separator):
    rows = [[name, f"2024-01-{13 + i}", str(i + 0.5)] for name in names for i in range(3)]
    lines = [
        ["Report", "2024"],
        ["# made", "2024-02-01", "3"],
        ["shop", "day", "y"],
        *rows,
        ["# The end"],
    ]
    table = read(*map(separator.join, lines))
    assert table.groupby("shop")["y"].agg(list).to_dict() == {n: [0.5, 1.5, 2.5] for n in names}


def test_such_a_row_may_have_quotes_or_no_value_and_be_in_any_layout(read, tmp_path):
    table = read("shop,day,y", '#1,2024-01-13,"1,200.5"', "#1,2024-01-14,", "B,2024-01-15,3")
    assert_array_equal(table["y"], [1200.5, np.nan, 3])
    assert list(read("item,2001,2002,2003", "#1,1,2,3", "B,4,5,6")) == ["#1", "B"]
    assert list(read("#1,3,1,4,1,5,9,2", "B,4,5,6,7,8,9,9")) == ["#1", "B"]
    table.reset_index()[["shop", "day", "y"]].to_excel(tmp_path / "book.xlsx", index=False)
    pd.testing.assert_frame_equal(jh.read_table(tmp_path / "book.xlsx"), table)


def test_a_row_that_was_commented_out_is_pointed_out(read):
    with pytest.warns(jh.DataWarning, match="1 line.* as comments.* line 3"):
        table = read("day,y", "2024-01-13,1", "#2024-01-14,2", "# checked,2", "2024-01-15,3")
    assert table["y"].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        (["day,y,tide", "2024-01-13,1,NA", "2024-01-14,2,"], "'tide'"),
        (["item,price,2001,2002,2003", "A,9.5,1,2,3", "B,9.5,4,5,6"], "'price'"),
        (["item,aisle,2001,2002,2003", "A,food,1,2,3", "B,toys,4,5,6"], "'aisle'"),
        (["item,2001,2002,2003,note", "A,1,2,3,new", "B,4,5,6,old"], "'note'"),
        (["item,2001,2002,2003", "A,1,2,3", "B,NA,NA,NA", "C,4,5,6"], "'B'"),
        (["item,price,V1,V2,V3,V4,V5,V6", "A,9.5,1,2,3,4,5,6", "B,8,4,5,6,7,8,9"], "'price'"),
    ],
)
def test_a_column_that_is_left_out_is_named(read, lines, named):
    with pytest.warns(jh.DataWarning, match=f"{named}.* left out"):
        read(*lines)


def test_a_short_series_at_either_end_of_a_list_is_kept(read):
    table = read("id,V1,V2,V3,V4,V5,V6", "A,1,2", "B,1,2,3,4,5,6", "C,7")
    assert table.count().to_dict() == {"A": 2, "B": 6, "C": 1}


def test_none_is_a_value_in_a_column_that_is_kept_as_text(read):
    table = read("day,y,offer", "2024-01-13,1,None", "2024-01-14,2,", text="offer")
    assert table["offer"].fillna("?").tolist() == ["None", "?"]


def test_marks_for_one_column(read):
    lines = "day,a,b", "2024-01-13,5,5", "2024-01-14,x,2", "2024-01-15,1,3"
    assert_array_equal(read(*lines, missing={"a": [5, "x"]}), [[np.nan, 5], [np.nan, 2], [1, 3]])
    with pytest.raises(ValueError, match=r"Unknown column.* 'c'"):
        read(*lines, missing={"c": 5})


def test_codes_that_would_become_one_number_stay_apart(tmp_path):
    (tmp_path / "t.csv").write_text("date,sku,y\n2020-01-13,007,1\n2020-01-14,07,2\n2020-01-15,8,3")
    with pytest.warns(jh.DataWarning, match="'07' on line 3.*the same as '007'"):
        assert jh.read_table(tmp_path / "t.csv")["sku"].tolist() == ["007", "07", "8"]

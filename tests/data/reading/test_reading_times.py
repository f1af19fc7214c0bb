"""Which column is the time, and numbers that are or are not dates."""

import numpy as np
import pandas as pd
import pytest

import jaxhmm as jh

pytestmark = pytest.mark.filterwarnings("ignore:No time was found")

FORMS = {
    "%Y%m": "MS",
    "%Y%m%d": "B",
    "%Y%m%d%H": "6h",
    "%Y%m%d%H%M": "10min",
    "%Y%m%d%H%M%S": "30s",
    '"%Y%m%d"': "D",
    "%Y%m%dT%H%M%S": "h",
    "%Y%m%d %H:%M": "h",
    "%Y%m%d:%H%M": "h",
    "%G-W%V": "W-MON",
}


@pytest.fixture
def read(tmp_path):
    def read(header, *columns, **options):
        rows = [",".join(map(str, row)) for row in zip(*columns, strict=True)]
        (tmp_path / "table").write_text("\n".join([header, *rows]))
        return jh.read_table(tmp_path / "table", **options)

    return read


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("header", ["id,OBS_DATE,y", "id,stamp,y", "id,,y", ""])
def test_compact_times_in_any_order(read, form, header):
    times = pd.date_range("1999-12-28", periods=8, freq=FORMS[form])
    cells, y = list(times.strftime(form)), list(np.arange(8) + 0.5)
    for step in (1, -1):
        table = read(header, ["P"] * 8, cells[::step], y[::step])
        assert (table.index.tolist(), table.iloc[:, 1].tolist()) == (list(times), y)
    panel = read(header, ["P"] * 8 + ["Q"] * 8, cells * 2, y * 2)
    assert panel.index.tolist() == list(times.repeat(2))
    assert panel.iloc[:, 0].tolist() == ["P", "Q"] * 8


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("order_id", range(20190301, 20190309)),
        ("price", range(200101, 200109)),
        ("x", range(200108, 200116)),
        ("x", range(20190326, 20190334)),
        ("x", [200103, 199911, 201207, 200402, 198805, 200910, 200101, 199512]),
        ("x", [20190301] * 8),
        ("x", range(43_000, 43_008)),
        ("sales_to_date", [30_100, 30_950, 33_000, 33_020, 37_777, 41_000, 41_009, 50_000]),
    ],
)
def test_numbers_that_only_look_like_dates(read, name, numbers):
    assert read(f"{name},y", numbers, np.arange(8) + 0.5)[name].tolist() == list(numbers)


@pytest.mark.parametrize(
    ("name", "numbers"),
    [("timestamp", range(1_601_010_100, 1_601_010_108)), ("date", range(201908, 201916))],
)
def test_seconds_and_weeks_stay_counts(read, name, numbers):
    assert read(f"{name},y", numbers, range(8)).index.tolist() == list(numbers)


def test_a_slip_among_compact_dates_is_named(read):
    with pytest.raises(ValueError, match="Line 4 has '20190230'"):
        read("obs_date,y", [20190227, 20190228, 20190230, 20190301], range(4))


@pytest.mark.parametrize(
    ("header", "columns", "times"),
    [
        ("Date", [[43_832, 43_831]], ["2020-01-02", "2020-01-01"]),
        ("date", [[43_831.25, 43_831.291667]], ["2020-01-01 06:00", "2020-01-01 07:00"]),
        ("date", [["31122019", "01012020"]], ["2019-12-31", "2020-01-01"]),
        ("date", [[191231, 200101]], ["2019-12-31", "2020-01-01"]),
        ("MESS_DATUM", [[2019123123, 2019123124]], ["2019-12-31 23:00", "2020-01-01"]),
        ("YYYYMMDD,HH", [[20191231] * 2, [1, 2]], ["2019-12-31 01:00", "2019-12-31 02:00"]),
        (
            "<DATE>,<TIME>",
            [[20191231] * 2, ["093000", 100000]],
            ["2019-12-31 09:30", "2019-12-31 10:00"],
        ),
    ],
)
def test_other_numbers_that_are_times(read, header, columns, times):
    table = read(f"{header},y", *columns, [0.5, 1.5])
    assert table["y"].to_dict() == dict(zip(map(pd.Timestamp, times), [0.5, 1.5], strict=True))


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d/%m/%Y"])
def test_months_over_a_new_year_settle_which_is_the_day(read, form):
    months = pd.date_range("1984-09", periods=7, freq="MS")
    assert read("d,y", months.strftime(form), range(7)).index.tolist() == list(months)
    with pytest.raises(ValueError, match="either way round"):
        read("d,y", months[:4].strftime(form), range(4))


@pytest.mark.parametrize("name", ["LAST UPDATE", "stamp"])
@pytest.mark.parametrize("stamps", [["2024-05-20"] * 4, ["2024-05-20"] * 2 + ["2024-06-20"] * 2])
def test_the_time_is_the_column_that_tells_rows_apart(read, name, stamps):
    months = ["2020-01", "2020-02", "2020-03", "2020-04"]
    for times in (months, range(2001, 2005)):
        table = read(f"{name},TIME_PERIOD,y", stamps, times, [0.5, 1.5, 2.5, 3.5])
        assert table.index.name == "TIME_PERIOD"


def test_a_panel_keeps_its_time_beside_a_finer_one(read):
    days, saved = ["2020-01-01", "2020-01-02"], [f"2020-02-0{i}" for i in range(1, 5)]
    assert read("id,day,saved,y", "PPQQ", days * 2, saved, range(4)).index.name == "day"
    table = read("updated,id,day,y", sorted(saved[:2] * 2), "PPQQ", days * 2, range(4))
    assert table.index.name == "day"


def test_a_date_takes_every_part_of_its_time_of_day(read):
    parts = ["2020-01-13"] * 2, [9, 9], [15, 45], [0, 30]
    table = read("date,h,m,s,y", *parts, [1.5, 2.5], time=["date", "h", "m", "s"])
    assert table.index.astype(str).tolist() == ["2020-01-13 09:15:00", "2020-01-13 09:45:30"]

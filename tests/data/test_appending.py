"""A design with appended rows must be the design of the whole table."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_index_equal

import jaxhmm as jh
from jaxhmm.data.appending import History, appended, continued

DAYS = pd.date_range("2023-03-01", periods=60, name="day")
MONTHS = pd.date_range("2001-01-01", periods=60, freq="MS")
INDEXES = {
    "days": DAYS,
    "days with no frequency": pd.DatetimeIndex(DAYS.to_numpy()),
    "business days": pd.DatetimeIndex(pd.bdate_range("2023-03-01", periods=60).to_numpy()),
    "six days a week": pd.bdate_range("2023", periods=60, freq="C", weekmask="1111110")._with_freq(
        None
    ),
    "hours into summer time": pd.date_range(
        "2023-03-24 06:00", periods=60, freq="h", tz="Europe/Rome"
    ),
    "days into summer time": pd.date_range("2023-02-10", periods=60, tz="Europe/Rome"),
    "month ends": pd.date_range("2001-01-31", periods=60, freq="ME"),
    "quarters": pd.period_range("1990Q1", periods=60, freq="Q"),
    "days as text": DAYS.strftime("%Y-%m-%d"),
    "months as text": MONTHS.strftime("%Y-%m"),
    "months as numbers": pd.Index(MONTHS.strftime("%Y%m").astype(int)),
    "dates": pd.Index([datetime.date(2023, 3, 1) + datetime.timedelta(i) for i in range(60)]),
    "years": pd.Index(np.arange(1700, 2000, 5), name="year"),
    "row numbers": pd.RangeIndex(60),
    "fractions": pd.Index(1990 + np.arange(60) / 4),
    "durations": pd.to_timedelta(np.arange(60) * 10, unit="s"),
    "year and month": pd.MultiIndex.from_arrays(
        np.array([MONTHS.year, MONTHS.month], int), names=["year", "month"]
    ),
}
LAYOUT = {"target": "y", "lags": 2, "inputs": {"x": [0, 1]}, "harmonics": {7: 1}}


def table_on(index, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {"y": rng.gamma(9, size=len(index)), "x": rng.normal(size=len(index))}, index
    )


def panel():
    parts = [table_on(DAYS, seed).assign(shop=shop) for seed, shop in enumerate("abc")]
    return pd.concat(parts).reset_index()


def assert_same(found, expected):
    assert_index_equal(found.index, expected.index)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("kind", INDEXES)
def test_rows_go_where_their_labels_say(kind):
    table = table_on(INDEXES[kind])
    old, whole = jh.design(table.iloc[:40], **LAYOUT), jh.design(table, **LAYOUT)
    for rows in (table.iloc[40:], table.iloc[35:], table, whole[38:], table.iloc[:39:-1]):
        assert_same(appended(old, rows), whole)
    assert_same(appended(old, table.iloc[40:].reset_index(drop=True)), whole)
    assert_same(appended(appended(old, table.iloc[40:41]), table.iloc[41]), whole[:40])
    assert_same(appended(old, table.iloc[20:30]), old)
    assert_same(appended(old, table.iloc[:0]), old)
    assert_same(continued(old, table.iloc[40:41]), whole[:39])

    holed = table.copy()
    holed.iloc[np.r_[40:46, 50]] = np.nan
    with_gaps = appended(old, holed.iloc[40:].dropna())
    assert_same(with_gaps, jh.design(holed, **LAYOUT))
    assert_same(appended(with_gaps, table.iloc[40:]), whole)


def test_a_contradiction_is_refused_by_row_and_column():
    for index, row in (DAYS, "2023-04-05"), (pd.RangeIndex(60), "35"):
        table = table_on(index)
        old = jh.design(table[:40], **LAYOUT)
        table.iloc[35, 1] += 1e-6
        for rows in table, table[30:]:
            with pytest.raises(ValueError, match=f"contradict.*column 'x' has .* at row {row}"):
                appended(old, rows)
        with pytest.raises(ValueError, match="contradict"):
            appended(old, 2 * table)


def test_rows_that_cannot_belong_are_refused():
    table = table_on(DAYS)
    old, row = jh.design(table[:40], **LAYOUT), table[40:41]
    for rows, message in [
        (row.shift(12, freq="h"), "not on the calendar"),
        (row.tz_localize("UTC"), "Give both a zone"),
        (row.set_axis([7]), "Label them alike"),
        (row.shift(200_000, freq="D") if row.index.unit != "ns" else None, "Check its label"),
        (pd.concat([row, row]), "more than once"),
        (row[["y"]], "lack the column 'x'"),
        (row.assign(y=np.inf), "not a finite number"),
        ([row, row], "2 sequence"),
    ]:
        if rows is not None:
            with pytest.raises(ValueError, match=message):
                appended(old, rows)
    with pytest.raises(ValueError, match="only positive"):
        appended(jh.design(table[:40], transform="log", target="y"), row.assign(y=-1.0))


def test_rows_that_were_sliced_off_do_not_count():
    table = table_on(DAYS)
    whole = jh.design(table, **LAYOUT)
    assert np.isnan(appended(whole[:30], table[40:]).targets[30:38]).all()
    with pytest.warns(jh.DataWarning, match=r"10 row\(s\) come before"):
        assert_same(appended(whole[10:30], table), whole[10:])


def test_holidays_and_irregular_times_leave_no_gap():
    days = pd.bdate_range("2023-01-02", periods=90).delete([10, 35, 60, 61 + 9])
    visits = DAYS[0] + pd.to_timedelta(np.random.default_rng(0).integers(1, 900, 86).cumsum(), "h")
    for table in table_on(days), table_on(visits):
        assert_same(appended(jh.design(table[:50], lags=1), table[50:]), jh.design(table, lags=1))
    table = table_on(days)
    assert np.isnan(appended(jh.design(table[:45]), table[55:]).targets[:, 0]).sum() == 10


def test_rows_without_labels_come_next():
    values = table_on(DAYS).to_numpy()
    y, whole = values[:, 0], jh.design(values[:, 0], lags=1)
    old = jh.design(y[:40], lags=1)
    for rows in y[40:], y[40:].tolist(), y, pd.Series(y[40:]):
        assert_same(appended(old, rows), whole)
        assert continued(old, rows) is rows
    for row in y[40], y[40:41], [y[40]], {"y": y[40]}:
        assert_same(appended(old, row), whole[:40])
    for row in values[40], values[40:41], values[40].tolist(), values[40:41].tolist():
        assert_same(appended(jh.design(values[:40]), row), jh.design(values[:41]))
    # Counts agree with the first old rows by chance.
    counts = [0, 0, 1, 0, 0, 0, 2, 0, 0, 0]
    for rows in [0], [0, 0, 1], [0] * 12:
        assert_same(appended(jh.design(counts), rows), jh.design(counts + rows))


def test_every_kind_of_column_and_scale():
    rng = np.random.default_rng(0)
    table = table_on(DAYS).assign(
        sky=rng.choice(["sun", "rain", "fog"], 60), state=rng.choice(["calm", "wild", None], 60)
    )
    layout = LAYOUT | {"inputs": "sky", "transition_inputs": "x", "known_regimes": "state"}
    layout |= {"transform": "log", "difference": [1, 7], "freq": "D"}
    old = jh.design(table[:59], **layout)
    for row in table[59:], table.iloc[59], table.reset_index().iloc[59].to_dict():
        assert_same(appended(old, row), jh.design(table, **layout))
    assert len(appended(old, table[59:].drop(columns="state"))) == len(old) + 1
    with pytest.raises(ValueError, match="knows only"):
        appended(old, table[59:].assign(sky="snow"))


def test_polars_tables():
    pl = pytest.importorskip("polars")
    table = pl.DataFrame({name: column.to_numpy() for name, column in panel().items()})
    for whole, by in (table[:60], None), (table[:60].drop("day"), None), (table, "shop"):
        old = jh.design(whole[:-5], by=by, **LAYOUT)
        assert_same(
            appended(appended(old, whole[-5]), whole[-4:]), jh.design(whole, by=by, **LAYOUT)
        )


def test_a_panel_takes_rows_for_some_sequences_and_new_ones():
    table, layout = panel(), LAYOUT | {"by": "shop"}
    is_old = (table["day"] < DAYS[40]) & (table["shop"] != "b")
    old, whole = jh.design(table[is_old], **layout), jh.design(table, **layout)
    for rows in table[~is_old], table, table[~is_old].set_index(["shop", "day"]), whole:
        assert_same(appended(old, rows), whole)
    some = is_old | (table["shop"] == "c")
    assert_same(appended(old, table[some & ~is_old]), jh.design(table[some], **layout))
    with pytest.raises(ValueError, match="which of the 2 sequences"):
        appended(old, table[40:41].drop(columns="shop"))
    with pytest.raises(ValueError, match="'y' of sequence 'c'"):
        appended(old, table[130:].assign(y=1.0))

    from_c = continued(old, table[160:161])
    assert_same(from_c, jh.design(table[120:161], **layout))


def test_a_new_sequence_grows_on_the_panels_calendar():
    table = pd.concat({"a": table_on(MONTHS), "b": table_on(MONTHS[-5:], 1)}, names=["shop", "day"])
    table.iloc[-4] = np.nan
    with pytest.warns(jh.DataWarning, match="no predictions yet"):
        data = appended(jh.design(table[:60], **LAYOUT), table[60:61])
    assert_same(appended(data, table[62:]), jh.design(table, **LAYOUT))


def test_sequences_without_times():
    table = panel().drop(columns="day")
    is_old = table.groupby("shop").cumcount() < 40
    old, whole = (
        jh.design(table[is_old], by="shop", **LAYOUT),
        jh.design(table, by="shop", **LAYOUT),
    )
    for rows in table[~is_old], table, table[~is_old].reset_index(drop=True):
        assert_allclose(appended(old, rows).regressors, whole.regressors)
    parts = [table_on(pd.RangeIndex(30), seed) for seed in range(2)]
    old, whole = jh.design([part[:20] for part in parts], lags=1), jh.design(parts, lags=1)
    assert_same(appended(old, [part[20:] for part in parts]), whole)
    assert_same(appended(old, parts[1][20:]), jh.design([parts[0][:20], parts[1]], lags=1))


def test_only_rows_that_go_on_are_continued():
    table = table_on(DAYS)
    old = jh.design(table[:40], **LAYOUT)
    assert_same(continued(old, table[35:]), jh.design(table, **LAYOUT))
    for rows in (
        table,
        table[10:30],
        table[30:40],
        table[40:].set_axis(range(5, 25)),
    ):
        assert continued(old, rows) is rows


def test_a_few_other_values_are_revisions_and_many_are_another_series():
    table = table_on(DAYS)
    old, revised = jh.design(table[:40], **LAYOUT), table.copy()
    revised.loc[DAYS[39], "y"] += 0.001
    assert_same(continued(old, revised[35:]), jh.design(revised, **LAYOUT))
    with pytest.warns(jh.DataWarning, match="a series of their own"):
        assert continued(old, rows := table[35:] + 1) is rows


@pytest.mark.parametrize(("old", "new"), [("1", 1), ("007", 7), (1, "1")])
def test_a_name_is_the_same_whether_it_was_read_as_text_or_as_a_number(old, new):
    other = "A4" if isinstance(old, str) else 2
    table = pd.concat(
        pd.DataFrame({"shop": name, "y": np.arange(60.0)}, DAYS) for name in (old, other)
    )
    row = table[59:60].assign(shop=new)
    found = appended(jh.design(table[table.index < DAYS[59]], by="shop", lags=1), row)
    assert_index_equal(found.index, jh.design(table[:-1], by="shop", lags=1).index)


def test_a_number_that_could_be_either_of_two_names_is_refused():
    table = pd.concat(
        pd.DataFrame({"shop": name, "y": np.arange(60.0)}, DAYS) for name in ("1", "01")
    )
    data = jh.design(table, by="shop")
    with pytest.raises(ValueError, match="could be"):
        appended(data, table[:1].assign(shop=1))
    assert appended(data, table[:1].assign(shop="001")).first.sum() == 3


@pytest.mark.parametrize("kind", INDEXES)
def test_revised_values_replace_old_ones_but_gaps_do_not(kind):
    table = table_on(INDEXES[kind])
    old = jh.design(table.iloc[:40], **LAYOUT)
    table.iloc[37, 0], table.iloc[38, 1] = 1.0, 2.0
    rows = table.iloc[35:].copy()
    rows.iloc[1, 0] = np.nan
    assert_same(appended(old, rows, revise=True), jh.design(table, **LAYOUT))


@pytest.mark.parametrize("kind", list(INDEXES)[:8])
@pytest.mark.parametrize("revise", [False, True])
def test_a_panel_is_joined_at_once_as_it_is_one_by_one(kind, revise, monkeypatch):
    """Among its series, one begins late, one has ended and comes back, one skips rows, and one is new."""
    old = {"a": np.r_[:50], "c": np.r_[20:50], "d": np.r_[5:30], "e": np.r_[:49]}
    new = {"a": np.r_[48:53], "b": np.r_[47:52], "c": np.r_[53, 51], "d": np.r_[52]}
    old, new = (
        pd.concat(
            {name: table_on(INDEXES[kind]).iloc[at] for name, at in each.items()},
            names=["shop", "day"],
        )
        for each in (old, new)
    )
    data, new = jh.design(old, target="y", lags=2, inputs="x"), new + revise
    with monkeypatch.context() as patch:
        patch.delattr(History, "joined")
        found = appended(data, new, revise)
    monkeypatch.setattr(History, "joined_at_once", lambda *_: None)
    assert_same(found, appended(data, new, revise))


def test_a_series_with_a_calendar_of_its_own_keeps_it_among_the_others():
    steps = {"a": 1, "new": 7, "slow": 2, "z": 1}
    table = pd.concat({name: table_on(DAYS)[::n] for name, n in steps.items()}, names=["shop"])
    days, shops = table.index.get_level_values("day"), table.index.get_level_values("shop")
    is_old = (days < DAYS[40]) & (shops != "new")
    old = jh.design(table[is_old], target="y")
    assert_same(appended(old, table[~is_old]), jh.design(table, target="y"))
    assert_same(
        appended(old, table.loc[["z"]]), jh.design(table[is_old | (shops == "z")], target="y")
    )
    with pytest.warns(jh.DataWarning, match=r"20 row\(s\) of sequence 'a' come before"):
        appended(jh.design(table[is_old & (days >= DAYS[20])], target="y"), table.loc[["a"]])
    with pytest.raises(ValueError, match=r"sequence 'z'.*more than once"):
        appended(old, table.iloc[[-1, -1]])

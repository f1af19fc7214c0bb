"""A panel that is read all at once must give what each of its series gives alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxhmm as jh
from jaxhmm.data import future
from jaxhmm.data.design import series_design
from jaxhmm.data.sequences import each_sequence
from jaxhmm.data.stacked import Stacked, on_shared_calendar

HOURS = pd.date_range("2024-03-20", periods=600, freq="h", tz="Europe/Rome")
CALENDARS = {
    "days": pd.date_range(end="2024-05-31", periods=90),
    "working days": pd.bdate_range(end="2024-05-31", periods=90),
    "weeks": pd.date_range(end="2024-05-31", periods=90, freq="W-FRI"),
    "months": pd.period_range("2001-01", periods=90, freq="M"),
    "hours into summer time": HOURS,
    "opening hours": HOURS[(HOURS.hour > 8) & (HOURS.hour < 17)],
    "counted": pd.RangeIndex(90),
}
ROLES = {"target": "y", "inputs": ["x", "kind"]}


def shops(*calendars):
    rng, parts = np.random.default_rng(0), []
    for shop, calendar in enumerate(calendars):
        table = pd.DataFrame({"shop": shop, "time": CALENDARS[calendar][3 * shop :]})
        y, x = rng.normal(size=(2, len(table)))
        parts.append(table.assign(y=y, x=x, kind=rng.choice(["a", "b"], len(table))))
    return pd.concat(parts, ignore_index=True)


def with_holes(table):
    return table[np.random.default_rng(0).random(len(table)) > 0.03].sample(frac=1, random_state=0)


def assert_read_as_alone(table):
    data = jh.design(table, by="shop", lags=1, **ROLES)
    for found, (_, own) in zip(each_sequence(data), table.groupby("shop"), strict=True):
        alone = jh.design(own.set_index("time").sort_index(), lags=1, **ROLES)
        assert found.index.get_level_values("time").equals(alone.index)
        assert_array_equal(found.targets, alone.targets)
        assert_array_equal(found.regressors, alone.regressors)


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("form", [pd.DataFrame, with_holes])
def test_series_on_one_calendar_need_no_loop(calendar, form):
    table = form(shops(*[calendar] * 4))
    assert_read_as_alone(table)
    tables = Stacked.of([own.set_index("time")[["y"]] for _, own in table.groupby("shop")])
    is_shuffled_count = calendar == "counted" and form is with_holes
    assert on_shared_calendar(tables, None)[1].all() or is_shuffled_count


def test_each_series_keeps_its_own_calendar():
    assert_read_as_alone(with_holes(shops("days", "working days", "days", "weeks")))


FORMS = {
    "long": lambda table: table,
    "shuffled, with holes": with_holes,
    "dated": lambda table: table.set_index("time"),
    "periods": lambda table: table.set_index("time").to_period("D"),
    "numbered": lambda table: table.drop(columns="time").set_axis(
        table.groupby("shop").cumcount().to_numpy()
    ),
    "two levels": lambda table: table.set_index(["shop", "time"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_futures_that_are_found_at_once_are_those_of_each_series(form, monkeypatch):
    whole = shops(*["days"] * 4)
    past = FORMS[form](whole[whole["time"] < CALENDARS["days"][-3]])
    inputs = whole if "holes" in form else FORMS[form](whole)
    data = series_design(past, by="shop", **ROLES)
    expected = future.future_design(data, 3, inputs)
    monkeypatch.setattr(future, "MANY", 3)
    found = future.future_design(data, 3, inputs)
    assert found.index.equals(expected.index)
    assert_array_equal(found.regressors, expected.regressors)
    assert_array_equal(found.first, expected.first)


def test_many_series_that_end_together_keep_their_own_calendars():
    tables = [
        pd.DataFrame({"y": 1.0}, CALENDARS[each]) for each in ("days", "working days", "weeks")
    ]
    long = pd.concat(dict(enumerate(tables * 70)), names=["shop", "time"])
    ahead = future.future_design(series_design(long, target="y", by="shop"), 1, None)
    assert ahead.index.get_level_values("time").day.tolist() == [1, 3, 7] * 70


def test_a_list_of_arrays_is_a_panel_of_their_places():
    arrays = [np.arange(5.0), [1, 2, 3], pd.Series([4.0, 5.0], name="other")]
    data = series_design(arrays, target="sold", by=None)
    expected = jh.design({i: pd.DataFrame({"sold": list(y)}) for i, y in enumerate(arrays)})
    assert data.index.equals(expected.index)
    assert data.labels.columns == expected.labels.columns
    assert_array_equal(data.targets, expected.targets)


def test_a_column_that_one_table_lacks_is_not_taken_for_missing_values():
    tables = {"a": pd.DataFrame({"y": [1.0, 2], "x": 0}), "b": pd.DataFrame({"y": [3.0, 4]})}
    with pytest.raises(ValueError, match="Unknown column 'x' of sequence 'b'"):
        jh.design(tables, inputs="x")
    assert jh.design(tables, target="y").n_obs == 4


@pytest.mark.parametrize("times", [np.arange(1990, 2000), np.arange(10) / 2])
def test_one_sequence_out_of_order_is_noticed_among_many(times):
    tables = [pd.DataFrame({"time": times, "y": np.arange(10.0) % 3}) for _ in range(60)]
    jh.design(tables, target="y", lags=1)
    tables[47] = tables[47][::-1].reset_index(drop=True)
    with pytest.warns(jh.DataWarning, match="not oldest first"):
        jh.design(tables, target="y", lags=1)

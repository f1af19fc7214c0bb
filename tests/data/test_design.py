import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxhmm as jh
from jaxhmm.data.rows import padded_length


def table(index=None, length=30):
    values = np.random.default_rng(0).normal(size=(length if index is None else len(index), 3))
    return pd.DataFrame(values, index, ["a", "b", "x"])


@given(
    lags=st.sets(st.integers(1, 8)),
    input_lags=st.sets(st.integers(0, 9), min_size=1),
    holes=st.sets(st.integers(0, 29), max_size=4),
)
def test_rows_equal_pandas_shifts(lags, input_lags, holes):
    frame = table()
    frame.loc[list(holes), "b"] = np.nan
    data = jh.design(frame, lags=lags, inputs={"x": input_lags})
    shifts = [frame[name].shift(lag) for lag in sorted(lags) for name in "ab"]
    shifts += [frame["x"].shift(lag) for lag in sorted(input_lags)]
    start = max(lags | input_lags)
    assert_array_equal(data.regressors, pd.concat(shifts, axis=1)[start:])
    assert_array_equal(data.targets, frame[["a", "b"]][start:])
    assert list(data.index) == list(range(start, 30))
    assert data.n_obs == len(pd.concat([frame, *shifts], axis=1).dropna())


@pytest.mark.parametrize(
    "form", [list, tuple, np.array, np.float32, pd.Series, lambda y: pd.Series(y, dtype="Int64")]
)
def test_every_form_of_a_series(form):
    data = jh.design(form([3, 1, 4, 1, 5]), lags=2)
    assert data.targets.dtype == np.float64
    assert data.regressors.tolist() == [[1, 3], [4, 1], [1, 4]]
    assert data.regressor_names == ["y.L1", "y.L2"]


def test_slices_keep_lags_and_labels():
    data = jh.design(table(pd.date_range("2020", periods=30)), target="a", lags=3)
    part = data[-5:]
    assert_array_equal(part.regressors, data.regressors[-5:])
    assert part.index[0] == pd.Timestamp("2020-01-26")
    assert part.first.tolist() == [True, False, False, False, False]
    with pytest.raises(TypeError, match="consecutive"):
        data[::2]


def test_no_lag_crosses_between_sequences():
    data = jh.design([[1, 2, 3], [10, 20]], lags=1)
    assert data.regressors.tolist() == [[1], [2], [10]]
    assert data.first.tolist() == [True, False, True]
    assert list(data.index) == [(0, 1), (0, 2), (1, 1)]


def test_a_traced_array_gives_the_same_rows(x64):
    values = table().to_numpy()
    traced = jax.jit(lambda v: jh.design(v, lags=2, inputs=[2]))(values)
    assert_allclose(traced.regressors, jh.design(values, lags=2, inputs=[2]).regressors)


def test_newest_first_dates_are_put_in_order():
    frame = table(pd.date_range("2020", periods=30, name="day"))
    as_text = frame[::-1].reset_index().astype({"day": str})
    for backwards in (frame[::-1], frame[::-1].reset_index(), as_text):
        assert_array_equal(jh.design(backwards, lags=1).regressors, frame[:-1])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=40, freq="h"),
        pd.date_range("2020", periods=40, freq="D"),
        pd.date_range("2020-03-10", periods=40, freq="D", tz="Europe/Paris"),
        pd.date_range("2020", periods=40, freq="W"),
        pd.date_range("2020", periods=40, freq="MS"),
        pd.date_range("2020", periods=40, freq="QE"),
        pd.period_range("2020", periods=40, freq="Q"),
    ],
)
def test_holes_in_even_dates_are_missing_rows_which_no_lag_crosses(index):
    whole = table(index)
    frame = whole.drop(index[[7, 8, 20]])
    expected = jh.design(whole.where(whole.isin(frame)), lags=1)
    for rows in (frame, frame[::-1]):
        data = jh.design(rows, lags=1)
        assert (len(data), data.n_obs) == (39, 34)
        assert data.index.equals(index[1:])
        np.testing.assert_array_equal(data.regressors, expected.regressors)
    assert len(jh.design(frame.reset_index(drop=True))) == 37


def test_a_hole_that_may_be_a_day_of_closing_is_pointed_out_and_not_filled():
    frame = table(pd.to_datetime(["2020-01-08", "2020-01-09", "2020-01-10", "2020-01-12"]))
    with pytest.warns(jh.DataWarning, match="jump from 2020-01-10.*freq='D'"):
        assert len(jh.design(frame)) == 4
    assert len(jh.design(frame, freq="D")) == 5


def test_trading_calendars_get_no_warning():
    days = pd.bdate_range("2020", periods=60).delete([12, 33])
    hours = pd.date_range("2020-01-06", periods=96, freq="h")
    for index in (days, hours[(hours.hour > 8) & (hours.hour < 17)]):
        assert len(jh.design(table(index))) == len(index)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (pd.DataFrame({"a": [1, np.inf]}, ["p", "q"]), {}, "'a' has inf at row q"),
        (pd.DataFrame({"a": [1, 2, 3], "b": ["1", "2", "n/a"]}), {}, "'b' has 'n/a' at row 2"),
        ([[1.0, 2.0], [1.0, -np.inf]], {}, "has -inf at row 1 of sequence 1"),
        ([], {}, "0 rows, but needs at least 1"),
        ([1, 2, 3], {"lags": 5}, "3 rows.*longest lag is 5"),
        (table(), {"target": "A"}, "Did you mean 'a'"),
        (table(), {"target": "a", "inputs": "a"}, "both a target and an input"),
        (table(), {"inputs": ["x", "x"]}, "'x' twice"),
        (table(), {"inputs": table()}, "column names, not data"),
        (table(), {"lags": [0, 1]}, "1 or more, not 0"),
        (table(), {"lags": 1.5}, "whole number"),
        (table(), {"freq": "D"}, "needs dates"),
        (table(pd.to_datetime(["2020", "2020"])), {}, "more than once"),
        (table(pd.date_range("2020", periods=3, freq="h")), {"freq": "D"}, "not on the grid"),
        (np.zeros((2, 3, 4)), {}, "list of tables"),
    ],
)
def test_bad_input_names_the_cause(frame, options, message):
    with pytest.raises(ValueError, match=message):
        jh.design(frame, **options)


def test_padding_has_few_sizes_and_little_waste():
    assert len({padded_length(n) for n in range(1, 2049)}) == 4
    assert all(n <= padded_length(n) <= 1.125 * n for n in range(8192, 2_000_000, 997))


def test_bundled_series():
    load = jh.datasets.load
    assert (len(load("laser")), load("laser")["intensity"].sum()) == (10_093, 603_880)
    assert load("earthquakes")["count"].loc[1900:2006].sum() == 2072
    assert load("sunspots").index[[0, -1]].tolist() == [1700, 2008]
    assert (len(load("gnp")), str(load("gnp").index[0])) == (135, "1951Q2")
    assert (len(load("fedfunds")), str(load("fedfunds").index[0])) == (226, "1954Q3")
    assert list(load("fedfunds")) == ["fedfunds", "ogap", "inf"]


def test_a_design_is_no_table():
    with pytest.raises(TypeError, match="a design already"):
        jh.design(jh.design([1.0, 2, 3, 5]), lags=1)


@pytest.mark.parametrize(
    "call",
    [
        lambda model, table: jh.build_model(table),
        lambda model, table: jh.select(table),
        lambda model, table: jh.fit_quantiles(table, levels=0.5),
        lambda model, table: jh.backtest(model, table, start=30),
        *(jh.fit, jh.apply, jh.fit_each, jh.constrain, jh.estimate, jh.stream, jh.params),
    ],
)
def test_a_table_in_place_of_a_design_is_refused(call):
    table = pd.DataFrame({"y": np.arange(50.0) % 7})
    with pytest.raises(TypeError, match=r"must come from jh\.design"):
        call(jh.build_model(jh.design(table)), table)


@pytest.mark.parametrize(
    "call", [jh.log_likelihood, jh.least_squares, jh.filter, jh.fit, jh.params]
)
def test_a_model_and_its_data_the_wrong_way_round_are_refused(call):
    data = jh.design(np.arange(50.0) % 7)
    with pytest.raises(TypeError, match="must come from jh"):
        call(data, jh.build_model(data))

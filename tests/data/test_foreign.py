import datetime
import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import jaxhmm as jh

DAYS = pd.date_range("2024-03-28", periods=8, name="when", unit="us")
TABLE = pd.DataFrame(
    {"when": DAYS, "y": [1, 2, np.nan, 4, 5, 6, 7, 9], "x": range(8), "shop": list("aaaabbbb")}
)
KINDS = {
    "polars": pl.from_pandas,
    "lazy polars": lambda table: pl.from_pandas(table).lazy(),
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "arrow batch": lambda table: pa.RecordBatch.from_pandas(table, preserve_index=False),
}
each_kind = pytest.mark.parametrize("convert", KINDS.values(), ids=KINDS)


def assert_same(ours, expected):
    assert ours.index.equals(expected.index)
    assert ours.index.names == expected.index.names
    assert (ours.target_names, ours.regressor_names) == (
        expected.target_names,
        expected.regressor_names,
    )
    assert_array_equal(ours.targets, expected.targets)
    assert_array_equal(ours.regressors, expected.regressors)


@each_kind
@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
@pytest.mark.parametrize("options", [{"inputs": ["x", "shop"]}, {"by": "shop"}])
def test_a_table_gives_the_design_that_pandas_does(convert, zone, options):
    table, options = TABLE.assign(when=DAYS.tz_localize(zone))[::-1], options | {"lags": 1}
    ours = jh.design(convert(table), target="y", **options)
    assert_same(ours, jh.design(table, target="y", **options))
    assert ours.index.get_level_values("when")[0] == DAYS.tz_localize(zone)[1]


@each_kind
def test_lists_and_dictionaries_of_tables_are_sequences(convert):
    parts = {"a": TABLE[:5], "b": TABLE[5:]}
    foreign = {name: convert(part) for name, part in parts.items()}
    assert_same(jh.design(foreign, target="y"), jh.design(parts, target="y"))
    assert_same(
        jh.design([*foreign.values()], target="y"), jh.design([*parts.values()], target="y")
    )


@each_kind
def test_new_data_and_future_inputs_may_be_foreign(convert):
    model = jh.Switching(jh.Gaussian(jh.Linear([2.0])))
    result = jh.apply(model, jh.design(TABLE[:6], target="y", inputs="x"))
    assert_frame_equal(result.predict(convert(TABLE)), result.predict(TABLE))
    forecast = result.forecast(2, inputs=convert(TABLE))
    assert forecast["mean"].to_dict() == {DAYS[6]: 12, DAYS[7]: 14}


@pytest.mark.parametrize("convert", [lambda table: table, pl.DataFrame.to_arrow])
def test_dates_decimals_flags_and_ordered_levels_are_kept(convert):
    table = pl.DataFrame(
        {
            "day": [datetime.date(2024, 1, day) for day in (3, 2, 1)],
            "price": [decimal.Decimal("1.5"), None, decimal.Decimal("3.25")],
            "open": [True, None, False],
            "size": pl.Series(["small", "large", "small"], dtype=pl.Enum(["small", "large"])),
        }
    )
    data = jh.design(convert(table), target="price", inputs=["open", "size"])
    assert list(data.index) == list(pd.date_range("2024-01-01", periods=3))
    assert data.regressor_names == ["open", "size=large"]
    assert_array_equal(data.targets[:, 0], [3.25, np.nan, 1.5])
    assert_array_equal(data.regressors, [[0, 0], [np.nan, 1], [1, 0]])


def test_a_series_keeps_its_name_and_an_arrow_table_its_pandas_index():
    assert jh.design(pl.Series("sales", [1, 2])).target_names == ["sales"]
    assert jh.design(pl.Series([1, 2])).target_names == ["y"]
    assert jh.design(pa.chunked_array([[1], [None, 3]])).n_obs == 2
    table = pd.DataFrame({"y": [1.0, 2]}, pd.period_range("2020Q1", periods=2, freq="Q"))
    assert jh.design(pa.Table.from_pandas(table)).index.equals(table.index)


@pytest.mark.slow
def test_the_package_imports_no_adapter_and_polars_needs_no_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import jaxhmm
assert not {"sklearn", "sktime", "narwhals", "polars", "arviz"} & set(sys.modules)
import datetime, polars
table = polars.DataFrame({"day": [datetime.date(2024, 1, 1)], "y": [1.0], "name": ["a"]})
assert jaxhmm.design(table).index[0].year == 2024
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_stacked_series_in_arrows_types_are_told_to_be_split():
    days = pd.date_range("2021", periods=30)
    shops = [pd.DataFrame({"shop": s, "date": days, "y": np.arange(30) / 7}) for s in "ab"]
    table = pd.concat(shops, ignore_index=True).convert_dtypes(dtype_backend="pyarrow")
    with pytest.raises(ValueError, match="by='shop'"):
        jh.design(table, target="y", lags=1)

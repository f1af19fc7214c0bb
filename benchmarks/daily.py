"""The time of appending a day to many series: `python -m benchmarks.daily`."""

from functools import partial

import numpy as np
import pandas as pd

import jaxhmm as jh
from benchmarks.report import compare, publish, seconds, table

COUNTS, DAYS = (3000, 30_000), pd.date_range("2025", periods=201, name="day")


def next_day(count, absent):
    """The call that appends the last day. The products begin on different days."""
    rng = np.random.default_rng(0)
    units = rng.poisson(rng.lognormal(0, 1, (count, 1)), (count, len(DAYS)))
    index = pd.MultiIndex.from_product(
        [[f"sku{i:05}" for i in range(count)], DAYS], names=["sku", "day"]
    )
    has_row = np.arange(len(DAYS)) >= rng.integers(-100, 100, (count, 1))
    if absent == 0:
        has_row &= units > 0
    sales = pd.DataFrame({"units": units.ravel()}, index)[has_row.ravel()].reset_index()
    is_today = sales["day"] == DAYS[-1]
    result = jh.autofit(sales[~is_today], target="units", by="sku", absent=absent, progress=False)
    return partial(result.append, sales[is_today])


def appending():
    rows = []
    for absent, title in (None, "A row for each day"), (0, "Sales alone, with `absent=0`"):
        few, many = compare([next_day(count, absent) for count in COUNTS], rounds=5)[2]
        rows.append([title, seconds(few), seconds(many)])
    header = ["The table", *(f"{count:,} series" for count in COUNTS)]
    print(table(header, rows))
    publish("appending", f"It takes {rows[0][2]}, or {rows[1][2]} with `absent=0`.")


if __name__ == "__main__":
    appending()

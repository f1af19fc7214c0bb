"""Six sets of series. Their sources are in docs/data.md."""

from importlib.resources import files

import pandas as pd

from jaxhmm.support.messages import require_known

__all__ = ["NAMES", "load"]

NAMES = ("earthquakes", "economy", "fedfunds", "gnp", "laser", "sunspots")
PERIODS = {"quarter": "Q", "month": "M"}


def load(name: str) -> pd.DataFrame:
    """The series `name`, indexed by year, quarter or month where it has dates."""
    require_known("data set", name, NAMES)
    with (files("jaxhmm.data") / "series" / f"{name}.csv").open("rb") as file:
        table = pd.read_csv(file)
    if (first := table.columns[0]) in PERIODS:
        return table.set_index(pd.PeriodIndex(table.pop(first), freq=PERIODS[first]))
    return table.set_index("year") if "year" in table else table

"""Five classic series. Their sources are in docs/data.md."""

from importlib.resources import files

import pandas as pd

from jaxhmm.support.messages import require_known

__all__ = ["NAMES", "load"]

NAMES = ("earthquakes", "fedfunds", "gnp", "laser", "sunspots")


def load(name: str) -> pd.DataFrame:
    """The series `name`, indexed by year or by quarter where it has dates."""
    require_known("data set", name, NAMES)
    with (files("jaxhmm.data") / "series" / f"{name}.csv").open("rb") as file:
        table = pd.read_csv(file)
    if "quarter" in table:
        return table.set_index(pd.PeriodIndex(table.pop("quarter"), freq="Q"))
    return table.set_index("year") if "year" in table else table

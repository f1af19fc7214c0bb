"""What the figures share."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from jaxhmm.data.design import Design
from jaxhmm.data.times.dates import as_dates
from jaxhmm.support.messages import require_known

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"


def axes(ax: "Axes | None", width: float = 8, height: float = 3.5) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    new = plt.subplots(figsize=(width, height), layout="constrained")[1]
    new.spines[["top", "right"]].set_visible(False)
    return new


def target_number(data: Design, target: Hashable | None) -> int:
    """The place of `target` among the targets; by default the first."""
    targets = data.labels.columns.targets
    require_known("target", targets[0] if target is None else target, targets)
    return 0 if target is None else targets.index(target)


def require_numbers(data: Design, target: Hashable | None) -> None:
    if data.labels.columns.symbols[target_number(data, target)]:
        raise ValueError("This figure needs a target of numbers. For symbols, see plot.regimes.")


def times(index: pd.Index) -> Any:
    """Positions on the horizontal axis: the index if it holds times or numbers, else a count."""
    index = index if (dates := as_dates(index)) is None else dates
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind in "Miuf" else pd.RangeIndex(len(index))


def literal(name: Any) -> str:
    """A user's name, safe from being read as mathematics."""
    return str(name).replace("$", r"\$")

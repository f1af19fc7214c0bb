"""What the figures share."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import ArrayLike

from jaxhmm.data.design import Design
from jaxhmm.results.fit import Fit, require_fit
from jaxhmm.support.messages import require_known

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"


def axes(ax: "Axes | None", width: float = 8, height: float = 3.5) -> Axes:
    """`ax`, or else those of a new figure of this size in inches."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    new = plt.subplots(figsize=(width, height), layout="constrained")[1]
    new.spines[["top", "right"]].set_visible(False)
    return new


def band(
    ax: Axes,
    x: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    color: str,
    alpha: float = 0.15,
    **style: Any,
) -> None:
    ax.fill_between(x, low, high, color=color, alpha=alpha, linewidth=0, **style)


def fit_and_design(result: Fit, data: Any) -> tuple[Fit, Design]:
    """The one fit behind `result`, and `data` under its columns; by default its own rows."""
    fit = require_fit(result)
    return fit, fit.at_estimate.conformed(data)


def columns_of(table: Any, data: Design, number: int) -> Any:
    """The columns of one target, from a table that has a level of targets if there are several."""
    targets = data.labels.columns.targets
    return table[targets[number]] if len(targets) > 1 else table


def target_number(data: Design, target: Hashable | None, *, is_numeric: bool = False) -> int:
    """The place of `target` among the targets; by default the first. `is_numeric` refuses symbols."""
    columns = data.labels.columns
    target = columns.targets[0] if target is None else target
    require_known("target", target, columns.targets)
    if is_numeric and columns.symbols[columns.targets.index(target)]:
        raise ValueError("This figure needs a target of numbers. For symbols, see plot.regimes.")
    return columns.targets.index(target)


def literal(name: Hashable) -> str:
    """A user's name, safe from being read as mathematics."""
    return str(name).replace("$", r"\$")

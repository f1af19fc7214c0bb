"""Figures along time."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.design import labels
from jaxhmm.plot.canvas import Axes, axes, literal, target_number, times
from jaxhmm.results.fit import Fit


def regimes(
    result: Fit,
    data: Any = None,
    *,
    kind: Any = "smoothed",
    target: Hashable | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """The series, over bands whose heights are the regimes' probabilities."""
    _, data = result._applied_to(data)
    ax, number, x = axes(ax), target_number(data, target), times(data.index)
    edges = np.pad(result.regimes(data, kind=kind).to_numpy().cumsum(1), [(0, 0), (1, 0)])
    for k in range(result.model.n_regimes):
        style = {"color": f"C{k}", "alpha": 0.3, "linewidth": 0, "label": f"regime {k}"}
        ax.fill_between(
            x, edges[:, k], edges[:, k + 1], step="mid", transform=ax.get_xaxis_transform(), **style
        )
    ax.plot(x, data.targets[:, number], color="black", linewidth=0.8)
    ax.set(ylabel=literal(data.target_names[number]), xlabel=literal(x.name or ""))
    ax.margins(x=0)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False)
    return ax


def forecast(
    result: Fit,
    steps: int,
    *,
    past: int | None = None,
    target: Hashable | None = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> Axes:
    """The last `past` rows, then the forecast's mean and its 50% and 90% bands.

    `options` go to `Fit.forecast`, such as `inputs` or `data`.
    """
    table: Any = result.forecast(steps, quantiles=(0.05, 0.25, 0.75, 0.95), **options)
    _, data = result._applied_to(options.get("data"))
    data = data[np.flatnonzero(data.first)[-1] :][-(past or max(3 * steps, 30)) :]
    ax, number = axes(ax), target_number(data, target)
    if len(data.target_names) > 1:
        table = table[labels(data).columns.targets[number]]
    known = data.index.get_level_values(-1) if isinstance(data.index, pd.MultiIndex) else data.index
    x = times(known.append(table.index))
    ax.plot(x[:-steps], data.targets[:, number], color="black", linewidth=1, label="observed")
    # The fan opens from the last observation, so that even one step has a width.
    fan = {name: np.append(data.targets[-1, number], table[name]) for name in table}
    ax.plot(x[-steps - 1 :], fan["mean"], color="C0", label="mean")
    for low, high, alpha, label in [
        ("q0.25", "q0.75", 0.35, "50%"),
        ("q0.05", "q0.95", 0.15, "90%"),
    ]:
        ax.fill_between(
            x[-steps - 1 :], fan[low], fan[high], color="C0", alpha=alpha, linewidth=0, label=label
        )
    ax.set(ylabel=literal(data.target_names[number]), xlabel=literal(x.name or ""))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    return ax

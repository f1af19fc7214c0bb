"""Figures of what the season, the holidays and the inputs add, for `autofit` and `fit_direct`."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxhmm.data.sequences import sequence_names, without_names
from jaxhmm.plot.canvas import Axes, axes, literal
from jaxhmm.plot.series import in_words, label, positions, refuse_sums, rows_before
from jaxhmm.results.base import Result, require_result
from jaxhmm.support.messages import require_known


def components(
    result: Result,
    steps: int,
    *,
    ax: "Axes | None" = None,
    sequence: Hashable | None = None,
    **options: Any,
) -> Axes:
    """A forecast's base and its mean, with bars from the base for what each of the other components adds.

    `options` go to `Fit.forecast`, such as `inputs` or `data`.

    Args:
        result: that of `autofit` or `fit_direct`.
        steps, ax, sequence: as for `forecast`.
    """
    refuse_sums(options)
    data = rows_before(result, options.pop("data", None), None, sequence)
    table: Any = result.forecast(steps, data=data, components=True, **options)
    x = positions(without_names(table.index, data.labels) if data.labels.is_panel else table.index)
    ax, base = axes(ax), table["base"].to_numpy()
    # Rises are stacked above the base, and falls below it.
    top, bottom, width = (
        base.copy(),
        base.copy(),
        0.8 * (x[1:] - x[:-1]).min() if steps > 1 else 0.8,
    )
    added = table.loc[:, "season":].drop(
        columns=[f"sample{i}" for i in range(options.get("samples", 0))]
    )
    for number, (name, column) in enumerate(added.items()):
        heights = column.to_numpy()
        starts = np.where(heights > 0, top, bottom)
        bars = ax.bar(x, heights, width, starts, color=f"C{number}", alpha=0.7, label=literal(name))
        for bar in bars:
            bar.sticky_edges.y.clear()
        top, bottom = top + heights.clip(0), bottom + heights.clip(max=0)
    ax.plot(x, base, "--", color="grey", label="base")
    ax.plot(x, table["mean"], ".-", color="black", linewidth=1, label="mean")
    label(ax, data, 0, x)
    return ax


def effects(
    result: Result,
    *,
    level: float = 0.9,
    ax: "Axes | None" = None,
    sequence: Hashable | None = None,
) -> Axes:
    """`effects()` of one series, each as a point within its interval.

    Args:
        result, ax, sequence: as for `components`.
        level: that of the intervals.
    """
    table: Any = require_result(result).effects(level=level)
    title = ""
    if result.training.labels.is_panel:
        names = sequence_names(result.training).tolist()
        require_known("sequence", sequence := names[-1] if sequence is None else sequence, names)
        size = len(table) // len(names)
        title = f"{in_words(tuple(table.index.names[:-1]))}: {in_words(sequence)}"
        table = table.iloc[size * names.index(sequence) :][:size]
    if not len(table):
        raise ValueError("No holiday can be told from the season, so there is no effect to draw.")
    ax, places = axes(ax, 7, min(max(2.5, 1 + 0.2 * len(table)), 14)), np.arange(len(table))
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.hlines(places, table["lower"], table["upper"], "C0")
    ax.plot(table["effect"], places, "o", color="C0")
    rows = zip(table.index.get_level_values(-1), table["from"], table["to"], strict=True)
    texts = [name if np.isnan(a) else f"{name}, from {a:.4g} to {b:.4g}" for name, a, b in rows]
    ax.set_yticks(places, list(map(literal, texts)))
    unit = " in %" if table["unit"].iloc[0] == "%" else ""
    words = f"effect on {result.training.target_names[0]}{unit}, with a {100 * level:g}% interval"
    ax.set(xlabel=literal(words), ylim=(len(table) - 0.5, -0.5), title=literal(title))
    return ax

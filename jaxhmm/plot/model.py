"""Figures of what a fitted model says: its network, what matters in it, its responses and its curves."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.fitting.estimation import GIVEN
from jaxhmm.forecasting.tables import as_levels, quantile_name
from jaxhmm.models.experts.base import connections_of
from jaxhmm.models.parameters.units import standard_units
from jaxhmm.plot.canvas import Axes, axes, band, columns_of, literal, target_number
from jaxhmm.results.fit import Fit, require_fit
from jaxhmm.support.messages import require_known


def network(result: Fit, *, regime: int = 0, ax: "Axes | None" = None) -> Axes:
    """One regime's expert. Blue weights are positive, red negative, and wide ones large.

    Widths refer to standardised units. Pruned weights are absent, and unused nodes are hollow.
    Skip connections are dashed, and bend around the hidden units.

    Args:
        result, ax: as for `regimes`.
        regime: its number.
    """
    result = require_fit(result)
    require_known("regime", regime, range(result.model.n_regimes))
    standard = result.model.in_units(*standard_units(result.model, result.data))
    connections = connections_of(standard.regimes[regime].expert)
    if not connections or not connections[0].weight.size:
        raise ValueError(
            "Only a linear or MLP expert with regressors, or one that lists its connections, can be drawn."
        )
    counts = {each.target: len(each.weight) for each in connections}
    counts[0] = connections[0].weight.shape[1]
    sizes = [counts[group] for group in range(len(counts))]
    used = [np.full(size, group == len(sizes) - 1) for group, size in enumerate(sizes)]
    heights = [1 - (np.arange(size) + 0.5) / size for size in sizes]
    ax = axes(ax, 6, min(max(2.5, 0.32 * max(sizes)), 14))
    for below, above, weight, _ in connections:
        used[below] |= weight.any(0)
        for to, source in np.argwhere(weight):
            width = 0.5 + 2.5 * np.sqrt(abs(weight[to, source]) / np.abs(weight).max())
            ends = float(heights[below][source]), float(heights[above][to])
            is_skip, color = above - below > 1, "C0" if weight[to, source] > 0 else "C3"
            x, y = _around(above, *ends) if is_skip else ([below, above], ends)
            ax.plot(x, y, "--" if is_skip else "-", color=color, linewidth=width, alpha=0.75)
    for depth, height in enumerate(heights):
        faces = np.where(used[depth], "black", "white")
        ax.scatter([depth] * len(height), height, s=110, c=faces, edgecolors="grey", zorder=3)
    for name, height, is_used in zip(result.data.regressor_names, heights[0], used[0], strict=True):
        color = "black" if is_used else "darkgrey"
        ax.text(-0.07, height, literal(name), ha="right", va="center", color=color)
    names = result.model.regimes[regime].output_names(result.data.target_names)
    for i, height in enumerate(heights[-1]):
        ax.text(len(sizes) - 0.93, height, literal(names[i]), va="center")
    has_skip = len(connections) >= len(sizes)
    ax.set(xlim=(-0.6, len(sizes) - 0.5), ylim=(-0.12, 1.12) if has_skip else (0, 1))
    ax.set_axis_off()
    return ax


def _around(depth: int, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """An arc from an input to an output, which passes above or below all the units between."""
    along = np.linspace(0, 1, 41)
    edge = float(start >= 0.5) + 0.2 * (start - 0.5)
    pull = np.sin(np.pi * along) ** (2 / depth)
    return depth * along, (1 - pull) * (start + (end - start) * along) + pull * edge


def importance(result: Fit, *, target: Hashable | None = None, ax: "Axes | None" = None) -> Axes:
    """`Fit.importance`, as a bar for each regressor in each regime.

    Args:
        result, target, ax: as for `regimes`.
    """
    result = require_fit(result)
    name, table = result.data.target_names[target_number(result.data, target)], result.importance()
    table = table.loc[name] if table.index.nlevels > 1 else table
    places, height = np.arange(len(table)), 0.8 / table.shape[1]
    ax = axes(ax, 6, min(max(2.5, 1 + 0.1 * (table.size + len(table))), 14))
    for k in table:
        middles = places - 0.4 + height * (k + 0.5)
        ax.barh(middles, table[k], height, color=f"C{k}", label=f"regime {k}")
    ax.set_yticks(places, list(map(literal, table.index)))
    ax.set(xlabel=literal(f"importance for {name}"), ylim=(len(table) - 0.5, -0.5))
    if table.shape[1] > 1:
        ax.legend(frameon=False)
    return ax


def impulse_response(
    result: Fit,
    steps: int,
    *,
    shock: Hashable | None = None,
    target: Hashable | None = None,
    quantiles: Iterable[float] = (0.05, 0.95),
    ax: "Axes | None" = None,
    **options: Any,
) -> Axes:
    """The response of one target to one shock, with a band between two `quantiles`.

    By default there is a line for each regime, which is held. Given `regime`, or `hold=False`, there is one.
    `options` go to `Fit.impulse_response`.

    Args:
        result, steps, shock: as for `Fit.impulse_response`. By default the shock is the first target's.
        target, ax: as for `regimes`.
    """
    result = require_fit(result)
    targets = result.data.labels.columns.targets
    require_known("shock", targets[0] if shock is None else shock, targets)
    shock, number = targets[target_number(result.data, shock)], target_number(result.data, target)
    cases = [{"regime": k, "hold": True} for k in range(result.model.n_regimes)]
    levels, ax = as_levels(quantiles), axes(ax, 6)
    if result.method == GIVEN:  # Parameters that were not estimated have no band.
        levels = ()
    for case in [{}] if "regime" in options or not options.get("hold", True) else cases:
        asked: Any = case | options
        table = result.impulse_response(steps, shock=shock, quantiles=levels, **asked)
        table, k = columns_of(table, result.data, number), asked.get("regime")
        label, color = f"{'in' if asked.get('hold') else 'from'} regime {k}", f"C{k or 0}"
        ax.plot(table["mean"], color=color, label="from the last row" if k is None else label)
        if levels:
            low, high = table[quantile_name(min(levels))], table[quantile_name(max(levels))]
            band(ax, table.index, low, high, color)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel="step", ylabel=literal(targets[number]), title=literal(f"A shock to {shock}"))
    ax.locator_params("x", integer=True)
    ax.margins(x=0)
    if result.model.n_regimes > 1:
        ax.legend(frameon=False)
    return ax


def curve(result: Fit, name: Hashable, *, long_run: bool = False, ax: "Axes | None" = None) -> Axes:
    """How each regime's mean varies with an input, with 95% bands; for a transition input, each move.

    Args:
        result, name: as for `Fit.curve`.
        long_run: draw the share of time that the chain would spend in each regime, if the input stayed there.
        ax: as for `regimes`.
    """
    table: Any = require_fit(result).curve(name)
    table = table if table.columns.nlevels > 1 else pd.concat({"mean": table}, axis=1)
    titles = table.columns.unique(0)
    kind = "long_run" if long_run else "mean" if titles[0].startswith("mean") else "p["
    stays = {f"p[{k}->{k}]" for k in range(len(titles))}
    if not (shown := [title for title in titles if title.startswith(kind) and title not in stays]):
        raise ValueError(
            f"{name!r} drives no transition, so the regimes' long-run shares do not vary with it."
        )
    ax = axes(ax, 6)
    for k, title in enumerate(shown):
        own = table[title]
        ax.plot(own["estimate"], color=f"C{k}", label=literal(title))
        band(ax, own.index, own["lower"], own["upper"], f"C{k}")
    ax.set(xlabel=literal(name), ylabel="mean" if kind == "mean" else "probability")
    ax.margins(x=0)
    if len(shown) > 1:
        ax.legend(frameon=False)
    return ax

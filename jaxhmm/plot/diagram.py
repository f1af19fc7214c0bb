"""A network as a diagram."""

import numpy as np

from jaxhmm.models.experts.base import connections_of
from jaxhmm.models.parameters.units import rescaled, standard_units
from jaxhmm.plot.canvas import Axes, axes, literal
from jaxhmm.results.fit import Fit
from jaxhmm.results.posterior import fit_behind
from jaxhmm.support.messages import require_known


def network(result: Fit, *, regime: int = 0, ax: "Axes | None" = None) -> Axes:
    """One regime's expert. Blue weights are positive, red negative, and wide ones large.

    Widths refer to standardised units. Pruned weights are absent, and unused nodes are hollow.
    Skip connections are dashed, and bend around the hidden units.

    Args:
        result, ax: as for `regimes`.
        regime: its number.
    """
    result = fit_behind(result)
    require_known("regime", regime, range(result.model.n_regimes))
    standard = rescaled(result.model, standard_units(result.model, result.data))
    connections = connections_of(standard.regimes[regime].expert)
    if not connections or not connections[0].weight.size:
        raise ValueError(
            "Only a linear or MLP expert with regressors, or one that lists its connections, can be drawn."
        )
    counts = {0: connections[0].weight.shape[1]} | {
        each.target: len(each.weight) for each in connections
    }
    sizes = [counts[group] for group in range(len(counts))]
    used = [np.full(size, group == len(sizes) - 1) for group, size in enumerate(sizes)]
    heights = [1 - (np.arange(size) + 0.5) / size for size in sizes]
    ax = axes(ax, 6, min(max(2.5, 0.32 * max(sizes)), 14))
    for below, above, weight, _ in connections:
        used[below] |= weight.any(0)
        for to, source in np.argwhere(weight):
            width = 0.5 + 2.5 * np.sqrt(abs(weight[to, source]) / np.abs(weight).max())
            ends = float(heights[below][source]), float(heights[above][to])
            is_skip = above - below > 1
            ax.plot(
                *(_around(above, *ends) if is_skip else ([below, above], ends)),
                linestyle="--" if is_skip else "-",
                color="C0" if weight[to, source] > 0 else "C3",
                linewidth=width,
                alpha=0.75,
            )
    for depth, height in enumerate(heights):
        ax.scatter(
            [depth] * len(height),
            height,
            s=110,
            c=np.where(used[depth], "black", "white"),
            edgecolors="grey",
            zorder=3,
        )
    for name, height, is_used in zip(result.data.regressor_names, heights[0], used[0], strict=True):
        ax.text(
            -0.07,
            height,
            literal(name),
            ha="right",
            va="center",
            color="black" if is_used else "darkgrey",
        )
    names = result.model.regimes[regime].output_names(result.data.target_names)
    for i, height in enumerate(heights[-1]):
        ax.text(
            len(sizes) - 0.93,
            height,
            literal(names[i]),
            va="center",
        )
    ax.set(
        xlim=(-0.6, len(sizes) - 0.5),
        ylim=(-0.12, 1.12) if len(connections) >= len(sizes) else (0, 1),
    )
    ax.set_axis_off()
    return ax


def _around(depth: int, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """An arc from an input to an output, which passes above or below all the units between."""
    along = np.linspace(0, 1, 41)
    edge = float(start >= 0.5) + 0.2 * (start - 0.5)
    pull = np.sin(np.pi * along) ** (2 / depth)
    return depth * along, (1 - pull) * (start + (end - start) * along) + pull * edge

"""A network as a diagram."""

import numpy as np

from jaxhmm.messages import require_known
from jaxhmm.models.experts import layers_of
from jaxhmm.models.units import standard_units
from jaxhmm.plot.canvas import Axes, axes, literal
from jaxhmm.results.fit import Fit


def network(result: Fit, *, regime: int = 0, ax: "Axes | None" = None) -> Axes:
    """One regime's expert. Blue weights are positive, red negative, and wide ones large.

    Widths refer to standardised units. Pruned weights are absent, and unused nodes are hollow.
    """
    require_known("regime", regime, range(result.model.n_regimes))
    standard = result.model._rescale(standard_units(result.model, result.data))
    weights = [np.asarray(layer.weight) for layer in layers_of(standard.regimes[regime].expert)]
    if not weights or not weights[0].size:
        raise ValueError("Only a linear or MLP expert with regressors can be drawn.")
    sizes = [weights[0].shape[1], *map(len, weights)]
    heights = [1 - (np.arange(size) + 0.5) / size for size in sizes]
    ax = axes(ax, 6, min(max(2.5, 0.32 * max(sizes)), 14))
    for depth, weight in enumerate(weights):
        for to, source in np.argwhere(weight):
            width = 0.5 + 2.5 * np.sqrt(abs(weight[to, source]) / np.abs(weight).max())
            ends = heights[depth][source], heights[depth + 1][to]
            ax.plot(
                [depth, depth + 1],
                ends,
                color="C0" if weight[to, source] > 0 else "C3",
                linewidth=width,
                alpha=0.75,
            )
    used = [*(weight.any(0) for weight in weights), np.ones(sizes[-1], bool)]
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
    names = result.data.target_names
    for i, height in enumerate(heights[-1]):
        ax.text(
            len(weights) + 0.07,
            height,
            literal(names[i]) if len(names) == sizes[-1] else f"code {i + 1}",
            va="center",
        )
    ax.set(xlim=(-0.6, len(weights) + 0.5), ylim=(0, 1))
    ax.set_axis_off()
    return ax

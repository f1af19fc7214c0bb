"""The regimes' distributions, over the data's histogram."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhmm.data.design import Design, untransformed
from jaxhmm.forecasting.paths import Levels, exact_distribution
from jaxhmm.models.families.traits import are_discrete, have_zero_mass
from jaxhmm.plot.canvas import Axes, axes, literal, target_number
from jaxhmm.results.fit import Fit
from jaxhmm.results.posterior import fit_behind
from jaxhmm.results.record import at_estimate
from jaxhmm.support.arrays import wrapped
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import require_count

POINTS, MAX_ROWS = 200, 1024


def densities(
    result: Fit,
    data: Any = None,
    *,
    target: Hashable | None = None,
    bins: int = 30,
    ax: "Axes | None" = None,
) -> Axes:
    """Each regime's fitted density, scaled by its share of the rows, and their sum, over the histogram.

    With regressors, a regime's density is the mean of those on its rows. A mass at zero is left out.

    Args:
        result, data, target, ax: as for `regimes`.
        bins: of the histogram.
    """
    result = fit_behind(result)
    data = at_estimate(result).conformed(data)
    number, regimes = target_number(data, target), result.model.regimes
    given = untransformed(data)
    rows = np.flatnonzero(data.observed & ~np.isnan(given.targets[:, number]))
    if not len(rows):
        raise ValueError(f"No row has a usable value of {data.target_names[number]!r}.")
    values, bins = given.targets[rows, number], require_count("bins", bins, 1)
    is_discrete = are_discrete(regimes, data.targets.shape[1])[number]
    low, high = values.min(), values.max()
    if is_discrete:  # A curve then has a point for each bar.
        width = (high - low) // (2 * bins) + 1
        edges = grid = np.arange(low - 0.5, high + width, width)
    else:
        if at_estimate(result).support.circular[number]:
            values, low, high = wrapped(values), -np.pi, np.pi
        elif have_zero_mass(regimes, data.targets.shape[1])[number]:
            low = np.finfo(float).tiny
        edges, grid = (np.linspace(low, high + (low == high), n + 1) for n in (bins, POINTS))

    ax = axes(ax, 6, 3.5)
    heights = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color="lightgrey")
    curves = np.diff(_cdfs(result, data, rows, grid)[..., number]) / np.diff(grid)
    middles, style = (
        (grid[1:] + grid[:-1]) / 2,
        {"marker": "o" if is_discrete else "", "markersize": 4},
    )
    for k, curve in enumerate(curves):
        ax.plot(middles, curve, color=f"C{k}", label=f"regime {k}", **style)
    if len(curves) > 1:
        ax.plot(middles, curves.sum(0), "--", color="black", linewidth=1, label="all")
    if symbols := data.labels.columns.symbols[number]:
        ax.set_xticks(range(len(symbols)), list(map(literal, symbols)))
    ax.set(
        xlabel=literal(data.target_names[number]),
        ylabel="probability" if is_discrete else "density",
    )
    ax.set_ylim(0, min(ax.get_ylim()[1], 3 * heights.max()) or 1)
    ax.legend(frameon=False)
    return ax


def _cdfs(
    result: Fit, data: Design, rows: np.ndarray, grid: np.ndarray
) -> Float[np.ndarray, "regime point target"]:
    """P(regime, target <= point), over the `rows`."""
    forecaster, smoothed = at_estimate(result), result.regimes(data).to_numpy()[rows]
    chosen = np.linspace(0, len(rows) - 1, min(len(rows), MAX_ROWS)).astype(int)
    inference, cdfs = forecaster.applied_to(data), []
    past = inference.past().at(rows[chosen])
    states = past.predicted + 1e-300
    for k, shares in enumerate(smoothed.T):
        own = states * (inference.models.models.regime_of(np.arange(states.shape[2])) == k)
        weights = (shares[chosen] + 1e-300) * shares.mean() / (shares[chosen] + 1e-300).sum()
        with float64():
            given = past._replace(predicted=own / own.sum(2, keepdims=True))
            alone = exact_distribution(
                inference, given, rows[chosen], forecaster.support, Levels(data)
            )
            cdfs.append([weights @ np.nan_to_num(alone.cdf(point)) for point in grid])
    return np.array(cdfs)

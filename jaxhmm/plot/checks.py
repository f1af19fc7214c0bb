"""Figures that check a fit: against its data, and by the starts and the search that found it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from jaxhmm.data.design import Design, untransformed
from jaxhmm.forecasting.paths import Levels, exact_distribution
from jaxhmm.models.families.catalogue import are_discrete, have_zero_mass
from jaxhmm.plot.canvas import Axes, axes, band, columns_of, fit_and_design, literal, target_number
from jaxhmm.results.fit import Fit, require_fit
from jaxhmm.results.summary import endings
from jaxhmm.support.arrays import wrapped
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import require_count

# A density is drawn at so many points, and is averaged over at most so many rows.
POINTS, MAX_ROWS = 200, 1024
# The colour and the marker of each way that a start can end.
STYLES = {
    "converged": ("C0", "o"),
    "capped": ("C1", "s"),
    "dropped early": ("C8", "."),
    "degenerate": ("C3", "x"),
    "non-finite": ("C7", "v"),
}
CRITERIA = {
    "likelihood": "log-likelihood",
    "least_squares": "mean squared error",
    "log_det": "log-det",
}


def experts(
    result: Fit, data: Any = None, *, target: Hashable | None = None, ax: "Axes | None" = None
) -> Axes:
    """Observed against predicted, each row by the expert of its most probable regime.

    Args:
        result, data, target, ax: as for `regimes`.
    """
    result, data = fit_and_design(result, data)
    number, ax = target_number(data, target, is_numeric=True), axes(ax, 4.5, 4.5)
    table = columns_of(result.predict(data, experts=True), data, number)
    observed = untransformed(data).targets[:, number]
    is_angle = result.at_estimate.support.circular[number]
    regime = result.regimes(data).to_numpy().argmax(1)
    for k in range(result.model.n_regimes):
        own, predicted = data.observed & (regime == k), table[f"expert{k}"].to_numpy()
        x, y = predicted[own], (wrapped(observed, predicted) if is_angle else observed)[own]
        ax.scatter(x, y, s=10, alpha=0.5, color=f"C{k}", linewidths=0, label=f"expert {k}")
    middle = float(np.nanmean(observed))
    ax.axline((middle, middle), slope=1, color="black", linewidth=0.8)
    name = literal(data.target_names[number])
    ax.set(xlabel=f"predicted {name}", ylabel=f"observed {name}")
    ax.legend(frameon=False, markerscale=2)
    return ax


def residuals(
    result: Fit, data: Any = None, *, target: Hashable | None = None, ax: "Axes | None" = None
) -> Axes:
    """The pseudo-residuals against normal quantiles, with a pointwise 95% band.

    Args:
        result, data, target, ax: as for `regimes`.
    """
    result = require_fit(result)
    ax, number = axes(ax, 4.5, 4.5), target_number(result.data, target)
    ordered = np.sort(result.residuals(data).iloc[:, number].dropna())
    ranks = np.arange(1, len(ordered) + 1)
    low, middle, high = scipy.special.ndtri(
        scipy.special.betaincinv(ranks, ranks[::-1], [[0.025], [0.5], [0.975]])
    )
    band(ax, middle, low, high, "grey", alpha=0.25)
    ax.scatter(middle, ordered, s=10, linewidths=0)
    ax.set(xlabel="normal quantile", ylabel="pseudo-residual")
    return ax


def autocorrelation(
    result: Fit,
    data: Any = None,
    *,
    lags: int = 20,
    target: Hashable | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """The pseudo-residuals' autocorrelation, with a 95% band and the Ljung–Box test.

    Args:
        result, data, target, ax: as for `regimes`.
        lags: how many to draw.
    """
    result, data = fit_and_design(result, data)
    ax, number = axes(ax, 6, 3), target_number(data, target)
    table = columns_of(result.diagnostics(data, lags=lags), data, number)
    edge = 1.96 / np.sqrt(data.n_obs)
    ax.axhspan(-edge, edge, color="grey", alpha=0.25, linewidth=0)
    ax.bar(table.index, table["autocorrelation"], width=0.4)
    ax.locator_params(axis="x", integer=True)
    title = f"Ljung–Box p = {table['p_value'].iloc[-1]:.3f}"
    ax.set(xlabel="lag", ylabel="autocorrelation", title=title)
    return ax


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
    result, data = fit_and_design(result, data)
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
        if result.at_estimate.support.circular[number]:
            values, low, high = wrapped(values), -np.pi, np.pi
        elif have_zero_mass(regimes, data.targets.shape[1])[number]:
            low = np.finfo(float).tiny
        edges, grid = (np.linspace(low, high + (low == high), n + 1) for n in (bins, POINTS))

    ax = axes(ax, 6, 3.5)
    heights = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color="lightgrey")
    curves = np.diff(_cdfs(result, data, rows, grid)[..., number]) / np.diff(grid)
    middles, marker = (grid[1:] + grid[:-1]) / 2, "o" if is_discrete else ""
    for k, curve in enumerate(curves):
        ax.plot(middles, curve, color=f"C{k}", marker=marker, markersize=4, label=f"regime {k}")
    if len(curves) > 1:
        ax.plot(middles, curves.sum(0), "--", color="black", linewidth=1, label="all")
    if symbols := data.labels.columns.symbols[number]:
        ax.set_xticks(range(len(symbols)), list(map(literal, symbols)))
    ax.set_xlabel(literal(data.target_names[number]))
    ax.set_ylabel("probability" if is_discrete else "density")
    ax.set_ylim(0, min(ax.get_ylim()[1], 3 * heights.max()) or 1)
    ax.legend(frameon=False)
    return ax


def _cdfs(
    result: Fit, data: Design, rows: np.ndarray, grid: np.ndarray
) -> Float[np.ndarray, "regime point target"]:
    """P(regime, target <= point), over the `rows`."""
    forecaster, smoothed = result.at_estimate, result.regimes(data).to_numpy()[rows]
    chosen = np.linspace(0, len(rows) - 1, min(len(rows), MAX_ROWS)).astype(int)
    inference, cdfs = forecaster.applied_to(data), []
    past = inference.past().at(rows[chosen])
    states = past.predicted + 1e-300
    for k, shares in enumerate(smoothed.T):
        own = states * (inference.models.filters.regime_of(np.arange(states.shape[2])) == k)
        weights = (shares[chosen] + 1e-300) * shares.mean() / (shares[chosen] + 1e-300).sum()
        with float64():
            given = past._replace(predicted=own / own.sum(2, keepdims=True))
            alone = exact_distribution(
                inference, given, rows[chosen], forecaster.support, Levels(data)
            )
            cdfs.append([weights @ np.nan_to_num(alone.cdf(point)) for point in grid])
    return np.array(cdfs)


def restarts(result: Fit, *, ax: "Axes | None" = None) -> Axes:
    """Where each start ended, best first. A long flat run at the left is a well-found optimum.

    Args:
        result, ax: as for `regimes`.
    """
    result = require_fit(result)
    ax = axes(ax, 6, 3.5)
    table = _starts(result).sort_values("criterion", ascending=result.criterion != "likelihood")
    for status, rows in table.assign(rank=np.arange(1, len(table) + 1)).groupby("status"):
        (color, marker), label = STYLES[str(status)], f"{status} ({len(rows)})"
        ax.scatter(rows["rank"], rows["criterion"], color=color, marker=marker, s=20, label=label)
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="start, by rank", ylabel=CRITERIA[result.criterion])
    ax.legend(frameon=False)
    return ax


def traces(result: Fit, *, ax: "Axes | None" = None) -> Axes:
    """Each start's criterion against its iterations, coloured by how it ended.

    Args:
        result, ax: as for `regimes`.
    """
    result = require_fit(result)
    ax, labelled = axes(ax, 6, 3.5), set()
    for start, status in _starts(result)["status"].items():
        color, label = STYLES[str(status)][0], None if status in labelled else status
        ax.plot(result.traces[start], color=color, alpha=0.6, linewidth=0.9, label=label)
        labelled.add(status)
    # One wild start would flatten all the rest.
    values = result.traces.to_numpy()
    finite, sign = np.isfinite(values), 1 if result.criterion == "likelihood" else -1
    worst, best = np.median(sign * values[0][finite[0]]), (sign * values[finite]).max()
    if best > worst:
        ax.set_ylim(*sorted([sign * worst, sign * (best + 0.05 * (best - worst))]))
    ax.set_xscale("symlog", linthresh=1)
    ax.set(xlabel="iteration", ylabel=CRITERIA[result.criterion], xlim=(0, None))
    ax.legend(frameon=False)
    return ax


def _starts(result: Fit) -> Any:
    table: Any = result.restarts
    if table.empty:
        raise ValueError("This fit has no starts to draw: its parameters were given.")
    return table.assign(status=endings(table))


def search(result: Fit, *, ax: "Axes | None" = None) -> Axes:
    """The criterion against the number of parameters, along the search of `prune` or `select`.

    Args:
        result, ax: as for `regimes`.
    """
    history: Any = require_fit(result).history
    if history is None:
        raise ValueError(
            "This fit has no search to draw. Pass the result of jh.prune or jh.select."
        )
    ax = axes(ax, 6.5, 4)
    criterion = next(name for name in ("bic", "aic", "bic_star") if name in history)
    counts = history.filter(["transform", "regimes", "lags", "hidden"]).nunique()
    sizes = list(counts.index[counts > 1])
    is_whole = history["step"].isna()
    whole, chosen = history[is_whole], history[history["chosen"]]
    if len(whole):
        ax.scatter("n_params", criterion, data=whole, c="black", zorder=3, label="before pruning")
    above: Any = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
    for _, row in whole.iterrows():
        text = ", ".join(f"{name} {row[name]}" for name in sizes)
        ax.annotate(text, (row["n_params"], row[criterion]), fontsize=8, **above)
    taken = history[~is_whole & history["accepted"].fillna(False)]
    for number, (_, descent) in enumerate(taken.groupby([*sizes, "descent"])):
        label = None if number else "pruning"
        ax.plot(descent["n_params"], descent[criterion], ".-", color="C0", alpha=0.6, label=label)
    star: Any = {"marker": "*", "s": 200, "color": "C3", "zorder": 4}
    ax.scatter("n_params", criterion, data=chosen, label="chosen", **star)
    ax.locator_params(axis="x", integer=True)
    ax.margins(0.1)
    ax.set(xlabel="free parameters", ylabel=criterion.upper().replace("_STAR", "*"))
    ax.legend(frameon=False)
    return ax

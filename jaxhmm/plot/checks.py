"""Figures that check a fit against its data."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy

from jaxhmm.data.design import untransformed
from jaxhmm.plot.canvas import Axes, axes, literal, require_numbers, target_number
from jaxhmm.results.fit import Fit
from jaxhmm.results.posterior import fit_behind
from jaxhmm.results.record import at_estimate
from jaxhmm.support.arrays import wrapped


def experts(
    result: Fit, data: Any = None, *, target: Hashable | None = None, ax: "Axes | None" = None
) -> Axes:
    """Observed against predicted, each row by the expert of its most probable regime.

    Args:
        result, data, target, ax: as for `regimes`.
    """
    result = fit_behind(result)
    data = at_estimate(result).conformed(data)
    require_numbers(data, target)
    ax, number = axes(ax, 4.5, 4.5), target_number(data, target)
    table = _of_target(result.predict(data, experts=True), result, number)
    observed = untransformed(data).targets[:, number]
    is_angle = at_estimate(result).support.circular[number]
    regime = result.regimes(data).to_numpy().argmax(1)
    for k in range(result.model.n_regimes):
        own = data.observed & (regime == k)
        ax.scatter(
            table[f"expert{k}"][own],
            (wrapped(observed, table[f"expert{k}"].to_numpy()) if is_angle else observed)[own],
            s=10,
            alpha=0.5,
            color=f"C{k}",
            linewidths=0,
            label=f"expert {k}",
        )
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
    result = fit_behind(result)
    ax, number = axes(ax, 4.5, 4.5), target_number(result.data, target)
    ordered = np.sort(result.residuals(data).iloc[:, number].dropna())
    ranks = np.arange(1, len(ordered) + 1)
    low, middle, high = scipy.special.ndtri(
        scipy.special.betaincinv(ranks, ranks[::-1], [[0.025], [0.5], [0.975]])
    )
    ax.fill_between(middle, low, high, color="grey", alpha=0.25, linewidth=0)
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
    result = fit_behind(result)
    data = at_estimate(result).conformed(data)
    ax, number = axes(ax, 6, 3), target_number(data, target)
    table = _of_target(result.diagnostics(data, lags=lags), result, number)
    edge = 1.96 / np.sqrt(data.n_obs)
    ax.axhspan(-edge, edge, color="grey", alpha=0.25, linewidth=0)
    ax.bar(table.index, table["autocorrelation"], width=0.4)
    ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel="lag",
        ylabel="autocorrelation",
        title=f"Ljung–Box p = {table['p_value'].iloc[-1]:.3f}",
    )
    return ax


def _of_target(table: Any, result: Fit, number: int) -> Any:
    targets = result.data.labels.columns.targets
    return table[targets[number]] if len(targets) > 1 else table

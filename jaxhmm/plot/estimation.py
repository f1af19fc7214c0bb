"""Figures of how a fit was found."""

from typing import Any

import numpy as np

from jaxhmm.plot.canvas import Axes, axes
from jaxhmm.results.fit import Fit
from jaxhmm.results.posterior import fit_behind
from jaxhmm.results.summary import endings

STYLES = {
    "converged": ("C0", "o"),
    "capped": ("C1", "s"),
    "dropped early": ("C8", "."),
    "degenerate": ("C3", "x"),
    "non-finite": ("C7", "v"),
}
NAMES = {
    "likelihood": "log-likelihood",
    "least_squares": "mean squared error",
    "log_det": "log-det",
}


def restarts(result: Fit, *, ax: "Axes | None" = None) -> Axes:
    """Where each start ended, best first. A long flat run at the left is a well-found optimum.

    Args:
        result, ax: as for `regimes`.
    """
    result = fit_behind(result)
    ax = axes(ax, 6, 3.5)
    table = _starts(result).sort_values("criterion", ascending=result.criterion != "likelihood")
    for status, rows in table.assign(rank=np.arange(1, len(table) + 1)).groupby("status"):
        colour, marker = STYLES[str(status)]
        ax.scatter(
            rows["rank"],
            rows["criterion"],
            color=colour,
            marker=marker,
            s=20,
            label=f"{status} ({len(rows)})",
        )
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel="start, by rank", ylabel=NAMES[result.criterion])
    ax.legend(frameon=False)
    return ax


def traces(result: Fit, *, ax: "Axes | None" = None) -> Axes:
    """Each start's criterion against its iterations, coloured by how it ended.

    Args:
        result, ax: as for `regimes`.
    """
    result = fit_behind(result)
    ax, labelled = axes(ax, 6, 3.5), set()
    for start, status in _starts(result)["status"].items():
        label = None if status in labelled else status
        ax.plot(
            result.traces[start],
            color=STYLES[str(status)][0],
            alpha=0.6,
            linewidth=0.9,
            label=label,
        )
        labelled.add(status)
    # One wild start would flatten all the rest.
    values = result.traces.to_numpy()
    finite, sign = np.isfinite(values), 1 if result.criterion == "likelihood" else -1
    worst, best = np.median(sign * values[0][finite[0]]), (sign * values[finite]).max()
    if best > worst:
        ax.set_ylim(*sorted([sign * worst, sign * (best + 0.05 * (best - worst))]))
    ax.set_xscale("symlog", linthresh=1)
    ax.set(xlabel="iteration", ylabel=NAMES[result.criterion], xlim=(0, None))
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
    result = fit_behind(result)
    history: Any = result.history
    if history is None:
        raise ValueError(
            "This fit has no search to draw. Pass the result of jh.prune or jh.select."
        )
    ax, criterion = (
        axes(ax, 6.5, 4),
        next(name for name in ("bic", "aic", "bic_star") if name in history),
    )
    sizes = [
        name
        for name in ("regimes", "lags", "hidden")
        if name in history and history[name].nunique() > 1
    ]
    fitted = history["step"].isna()
    if fitted.any():
        ax.scatter(
            "n_params",
            criterion,
            data=history[fitted],
            color="black",
            zorder=3,
            label="before pruning",
        )
    for _, row in history[fitted].iterrows():
        text = ", ".join(f"{name} {row[name]}" for name in sizes)
        ax.annotate(
            text,
            (row["n_params"], row[criterion]),
            xytext=(0, 6),
            textcoords="offset points",
            fontsize=8,
            ha="center",
        )
    taken = history[~fitted & history["accepted"].fillna(False)]
    for number, (_, descent) in enumerate(taken.groupby([*sizes, "descent"])):
        ax.plot(
            descent["n_params"],
            descent[criterion],
            ".-",
            color="C0",
            alpha=0.6,
            label=None if number else "pruning",
        )
    ax.scatter(
        "n_params",
        criterion,
        data=history[history["chosen"]],
        marker="*",
        s=200,
        color="C3",
        zorder=4,
        label="chosen",
    )
    ax.locator_params(axis="x", integer=True)
    ax.margins(0.1)
    ax.set(xlabel="free parameters", ylabel=criterion.upper().replace("_STAR", "*"))
    ax.legend(frameon=False)
    return ax

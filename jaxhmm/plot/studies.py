"""Figures of impulse responses, of regimes as they were known at the time, and of curves."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from jaxhmm.fitting.estimation import GIVEN
from jaxhmm.forecasting.filtering import assigned
from jaxhmm.forecasting.tables import as_levels, quantile_name
from jaxhmm.plot.canvas import Axes, axes, literal, target_number, times
from jaxhmm.results.fit import Fit
from jaxhmm.results.posterior import fit_behind
from jaxhmm.studies.backtesting import Backtest
from jaxhmm.support.messages import require_known


def impulse_response(
    result: Fit,
    steps: int,
    *,
    shock: Hashable | None = None,
    target: Hashable | None = None,
    quantiles: Any = (0.05, 0.95),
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
    result = fit_behind(result)
    targets = result.data.labels.columns.targets
    require_known("shock", targets[0] if shock is None else shock, targets)
    shock, target = (targets[target_number(result.data, each)] for each in (shock, target))
    cases = [{"regime": k, "hold": True} for k in range(result.model.n_regimes)]
    band, ax = as_levels(quantiles) * (result.method != GIVEN), axes(ax, 6)
    for case in [{}] if "regime" in options or not options.get("hold", True) else cases:
        asked: Any = case | options
        table: Any = result.impulse_response(steps, shock=shock, quantiles=band, **asked)
        table, k = table[target] if len(targets) > 1 else table, asked.get("regime")
        label = f"{'in' if asked.get('hold') else 'from'} regime {k}"
        ax.plot(
            table["mean"], color=f"C{k or 0}", label="from the last row" if k is None else label
        )
        if band:
            ends = table[quantile_name(min(band))], table[quantile_name(max(band))]
            ax.fill_between(table.index, *ends, color=f"C{k or 0}", alpha=0.15, linewidth=0)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel="step", ylabel=literal(target), title=literal(f"A shock to {shock}"))
    ax.locator_params("x", integer=True)
    ax.margins(x=0)
    if result.model.n_regimes > 1:
        ax.legend(frameon=False)
    return ax


def real_time(
    test: Backtest,
    result: Fit,
    *,
    regime: int = 0,
    ax: "Axes | None" = None,
    sequence: Hashable | None = None,
) -> Axes:
    """One regime's probability as it was known at each origin, against that with hindsight.

    Args:
        test: from `backtest(regimes=True)`.
        result: a fit to all the rows, whose smoothed probabilities are the hindsight.
        regime: its number in `result`. The backtest's regimes are matched to those.
        ax: as for `regimes`.
        sequence: which one of a panel; by default the last.
    """
    from jaxhmm.plot.labelling import label_dates, legend_above

    if test.regimes is None:
        raise ValueError("This figure needs the result of backtest(..., regimes=True).")
    result = fit_behind(result)
    require_known("regime", regime, range(result.model.n_regimes))
    table: Any = test.regimes
    filtered, smoothed = table["filtered"].align(result.regimes(), "inner", 0)
    if filtered.shape != smoothed.shape or not len(filtered):
        raise ValueError("The fit must have the backtest's rows, and as many regimes.")
    own = assigned(smoothed.to_numpy(), filtered.to_numpy())[regime]
    both: Any = pd.DataFrame({"known": filtered[own], "smoothed": smoothed[regime]})
    if result.data.labels.depth:
        names = (
            both.index.droplevel(list(range(result.data.labels.depth, both.index.nlevels)))
            .unique()
            .tolist()
        )
        require_known("sequence", names[-1] if sequence is None else sequence, names)
        both = both.loc[names[-1] if sequence is None else sequence]
    ax, x = axes(ax), times(both.index)
    style = {"color": f"C{regime}", "alpha": 0.3, "linewidth": 0, "label": "hindsight"}
    ax.fill_between(x, both["smoothed"], step="mid", **style)
    ax.step(x, both["known"], where="mid", color="black", linewidth=1, label="at the time")
    ax.set(ylabel=f"probability of regime {regime}", xlabel=literal(x.name or ""), ylim=(0, 1.02))
    ax.margins(x=0)
    legend_above(ax)
    if isinstance(x, pd.DatetimeIndex):
        label_dates(ax, x.tz)
    return ax


def curve(result: Fit, name: Hashable, *, long_run: bool = False, ax: "Axes | None" = None) -> Axes:
    """How each regime's mean varies with an input, with 95% bands; for a transition input, each move.

    Args:
        result, name: as for `Fit.curve`.
        long_run: draw the share of time that the chain would spend in each regime, if the input stayed there.
        ax: as for `regimes`.
    """
    table: Any = fit_behind(result).curve(name)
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
        ax.fill_between(
            own.index, own["lower"], own["upper"], color=f"C{k}", alpha=0.15, linewidth=0
        )
    ax.set(xlabel=literal(name), ylabel="mean" if kind == "mean" else "probability")
    ax.margins(x=0)
    if len(shown) > 1:
        ax.legend(frameon=False)
    return ax

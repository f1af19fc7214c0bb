"""Figures of impulse responses, and of regimes as they were known at the time."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from jaxhmm.data.design import labels
from jaxhmm.data.sequences import sequence_names
from jaxhmm.evaluation.backtesting import Backtest
from jaxhmm.forecasting.filtering import assigned
from jaxhmm.plot.canvas import Axes, axes, literal, target_number, times
from jaxhmm.results.fit import Fit
from jaxhmm.results.posterior import fit_behind
from jaxhmm.results.record import GIVEN
from jaxhmm.support.messages import require_known


def impulse_response(
    result: Fit,
    steps: int,
    *,
    shock: Hashable | None = None,
    target: Hashable | None = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> Axes:
    """The response of one target to one shock, with its 90% band.

    By default there is a line for each regime, which is held. Given `regime` or `hold`, there is one line.
    `options` go to `Fit.impulse_response`.

    Args:
        result, steps, shock: as for `Fit.impulse_response`. By default the shock is the first target's.
        target, ax: as for `regimes`.
    """
    result = fit_behind(result)
    targets = labels(result.data).columns.targets
    shock, target = (targets[target_number(result.data, each)] for each in (shock, target))
    cases = [{"regime": k, "hold": True} for k in range(result.model.n_regimes)]
    band, ax = (0.05, 0.95) * (result.method != GIVEN), axes(ax, 6)
    for case in [{}] if {"regime", "hold"} & options.keys() else cases:
        asked: Any = case | options
        table: Any = result.impulse_response(steps, shock=shock, quantiles=band, **asked)
        table, k = table[target] if len(targets) > 1 else table, asked.get("regime")
        label = f"{'in' if asked.get('hold') else 'from'} regime {k}"
        ax.plot(
            table["mean"], color=f"C{k or 0}", label="from the last row" if k is None else label
        )
        if band:
            ends = table["q0.05"], table["q0.95"]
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
    if labels(result.data).depth:
        names = sequence_names(result.data).tolist()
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

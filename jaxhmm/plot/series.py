"""Figures along time: the regimes, as they are known now or were then, and a forecast."""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.sequences import each_sequence, sequence_names, without_names
from jaxhmm.data.times.dates import as_dates, is_dated
from jaxhmm.forecasting.filtering import assigned
from jaxhmm.forecasting.tables import quantile_name
from jaxhmm.plot.canvas import Axes, axes, band, columns_of, fit_and_design, literal, target_number
from jaxhmm.results.base import Result, require_result
from jaxhmm.results.fit import Fit, require_fit
from jaxhmm.studies.backtesting import Backtest
from jaxhmm.support.messages import require_known

# The quantiles that a forecast's figure shows.
FAN = (0.05, 0.25, 0.75, 0.95)


def regimes(
    result: Fit,
    data: Any = None,
    *,
    kind: Literal["smoothed", "filtered", "predicted"] = "smoothed",
    target: Hashable | None = None,
    ax: "Axes | None" = None,
    sequence: Hashable | None = None,
) -> Axes:
    """The series, over bands whose heights are the regimes' probabilities.

    Several sequences are laid end to end over their names, unless one `sequence` is named.

    Args:
        result: a `Fit`.
        data: a design or a table; by default the training data.
        kind: as for `Fit.regimes`.
        target: which one, where there are several.
        ax: the axes to draw on; by default new ones. They are returned.
    """
    result, data = fit_and_design(result, data)
    data = data if sequence is None else _named(data, sequence)
    ax, number = axes(ax), target_number(data, target)
    x = _over_regimes(ax, result.regimes(data, kind=kind), data)
    _draw_observed(ax, x, untransformed(data).targets[:, number], linewidth=0.8)
    if symbols := data.labels.columns.symbols[number]:
        ax.set_yticks(range(len(symbols)), list(map(literal, symbols)))
    label(ax, data, number, x)
    return ax


def states(
    result: Fit,
    data: Any = None,
    *,
    state: str | None = None,
    kind: Literal["smoothed", "filtered", "predicted"] = "smoothed",
    ax: "Axes | None" = None,
    sequence: Hashable | None = None,
) -> Axes:
    """One continuous state with its 90% band, over the regimes' probabilities if there are several.

    Args:
        state: its name in `Fit.states`; by default the first.
        result, data, kind, ax, sequence: as for `regimes`.
    """
    result, data = fit_and_design(result, data)
    data = data if sequence is None else _named(data, sequence)
    table = result.states(data, kind=kind, quantiles=(0.05, 0.95))
    names = table.columns.unique(0).tolist()
    require_known("state", state := names[0] if state is None else state, names)
    ax, (mean, low, high) = axes(ax), table[state].to_numpy().T
    shares = result.regimes(data, kind=kind)
    x = _over_regimes(ax, shares if result.model.n_regimes > 1 else shares.iloc[:, :0], data)
    band(ax, x, low, high, "black", label="90% band")
    ax.plot(x, mean, color="black", linewidth=0.8)
    label(ax, data, 0, x)
    ax.set_ylabel(literal(state))
    return ax


def _draw_observed(ax: Axes, x: pd.Index, values: np.ndarray, **style: Any) -> None:
    """A line cannot show a value that has a gap on both sides, so that gets a dot."""
    is_gap = np.pad(np.isnan(values), 1, constant_values=True)
    if (is_alone := ~is_gap[1:-1] & is_gap[:-2] & is_gap[2:]).any():
        style |= {"marker": ".", "markevery": is_alone}
    ax.plot(x, values, color="black", **style)


def _over_regimes(ax: Axes, shares: pd.DataFrame, data: Design) -> pd.Index:
    """Draw a band for each regime, and a line between sequences. It returns the place of each row."""
    alone = data.first.sum() == 1
    x = positions(without_names(data.index, data.labels) if alone else data.index)
    edges = np.pad(shares.to_numpy().cumsum(1), [(0, 0), (1, 0)])
    style = {"alpha": 0.3, "step": "mid", "transform": ax.get_xaxis_transform()}
    for k in range(shares.shape[1]):
        band(ax, x, edges[:, k], edges[:, k + 1], f"C{k}", label=f"regime {k}", **style)
    for begin in np.flatnonzero(data.first)[1:]:
        place = begin - 0.5 if data.labels.depth else x[begin]
        ax.axvline(place, color="white", linewidth=1.5, zorder=3)
    ax.margins(x=0)
    return x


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
    if test.regimes is None:
        raise ValueError("This figure needs the result of backtest(..., regimes=True).")
    result = require_fit(result)
    require_known("regime", regime, range(result.model.n_regimes))
    table: Any = test.regimes
    filtered, smoothed = table["filtered"].align(result.regimes(), "inner", 0)
    if filtered.shape != smoothed.shape or not len(filtered):
        raise ValueError("The fit must have the backtest's rows, and as many regimes.")
    own = assigned(smoothed.to_numpy(), filtered.to_numpy())[regime]
    both: Any = pd.DataFrame({"known": filtered[own], "smoothed": smoothed[regime]})
    if depth := result.data.labels.depth:
        names = both.index.droplevel(list(range(depth, both.index.nlevels))).unique().tolist()
        sequence = names[-1] if sequence is None else sequence
        require_known("sequence", sequence, names)
        both = both.loc[sequence]
    ax, x = axes(ax), positions(both.index)
    band(ax, x, both["smoothed"], 0, f"C{regime}", alpha=0.3, step="mid", label="hindsight")
    ax.step(x, both["known"], where="mid", color="black", linewidth=1, label="at the time")
    ax.set(ylabel=f"probability of regime {regime}", ylim=(0, 1.02))
    ax.margins(x=0)
    _label_times(ax, x)
    return ax


def forecast(
    result: Result,
    steps: int,
    *,
    past: int | None = None,
    target: Hashable | None = None,
    ax: "Axes | None" = None,
    sequence: Hashable | None = None,
    **options: Any,
) -> Axes:
    """The last `past` rows, then the forecast's mean and its 50% and 90% bands.

    It is that of the last sequence, unless one `sequence` is named, and the title says which.
    `options` go to `Fit.forecast`, such as `inputs` or `data`.

    Args:
        result: a `Fit`, an `Ensemble` or a `DirectFit`.
        steps: how far to forecast.
        target, ax: as for `regimes`.
    """
    refuse_sums(options)
    data = rows_before(result, options.pop("data", None), target, sequence)
    table = result.forecast(steps, quantiles=FAN, data=data, **options)
    return draw_forecast(result, data, table, past, target, ax)


def refuse_sums(options: dict[str, Any]) -> None:
    if options.get("totals") not in (None, False) or options.get("cumulative"):
        raise ValueError(
            "A plot draws one series' own forecast, and takes no totals= or cumulative=."
        )


def rows_before(
    result: Result,
    data: Any,
    target: Hashable | None,
    sequence: Hashable | None = None,
) -> Design:
    """The one sequence whose forecast is drawn."""
    data = require_result(result).predictor.continued(data)
    target_number(data, target, is_numeric=True)
    return (
        each_sequence(result.predictor.running(data))[-1]
        if sequence is None
        else _named(data, sequence)
    )


def draw_forecast(
    result: Result,
    data: Design,
    table: Any,
    past: int | None,
    target: Hashable | None,
    ax: "Axes | None",
) -> Axes:
    """`table` is the forecast of the one sequence `data`, with the quantiles `FAN`."""
    steps = len(table)
    data = untransformed(data[-(past or max(3 * steps, 30)) :])
    ax, number = axes(ax), target_number(data, target)
    table = columns_of(table, data, number)
    before, after = without_names(data.index, data.labels), table.index
    after = without_names(after, data.labels) if data.labels.is_panel else after
    is_text = before.dtype.kind == "O" and is_dated(after) and not is_dated(before)
    x = positions((as_dates(before) if is_text else before).append(after))
    _draw_observed(ax, x[:-steps], data.targets[:, number], linewidth=1, label="observed")
    shown = ["mean", *map(quantile_name, FAN)]
    # The fan opens from the last observation, so that even one step has a width.
    fan = {name: np.append(data.targets[-1, number], table[name]) for name in shown}
    if require_result(result).predictor.support.circular[number]:  # The fan goes on across ±π.
        turns = np.unwrap(np.nan_to_num(fan["mean"])) - np.nan_to_num(fan["mean"])
        fan = {name: values + turns for name, values in fan.items()}
    ahead = x[-steps - 1 :]
    ax.plot(ahead, fan["mean"], color="C0", label="mean")
    band(ax, ahead, fan["q0.25"], fan["q0.75"], "C0", alpha=0.35, label="50%")
    band(ax, ahead, fan["q0.05"], fan["q0.95"], "C0", label="90%")
    label(ax, data, number, x)
    return ax


def positions(index: pd.Index) -> Any:
    """On the horizontal axis: the index if it holds times or numbers, else a count."""
    index = index if (dates := as_dates(index)) is None else dates
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind in "Miuf" else pd.RangeIndex(len(index))


def _label_times(ax: Axes, x: pd.Index) -> float:
    """Label the horizontal axis and draw the legend, whose height in points is returned."""
    from jaxhmm.plot.labelling import label_dates, legend_above

    ax.set_xlabel(literal(x.name or ""))
    if isinstance(x, pd.DatetimeIndex):
        label_dates(ax, x.tz)
    return legend_above(ax)


def label(ax: Axes, data: Design, target: int, x: pd.Index) -> None:
    """The axes, the legend, and the names of the sequences."""
    from jaxhmm.plot.labelling import label_sequences

    ax.set_ylabel(literal(data.target_names[target]))
    height = _label_times(ax, x)
    if not data.labels.depth:
        return
    names = sequence_names(data)
    kind, texts = in_words(tuple(names.names)), [in_words(name) for name in names]
    if len(texts) == 1:
        ax.set_title(literal(f"{kind}: {texts[0]}"), pad=height)
    else:
        edges = np.append(np.flatnonzero(data.first), len(data))
        label_sequences(ax, ((edges[:-1] + edges[1:] - 1) / 2).tolist(), texts)
        ax.set_xlabel(literal(kind))


def in_words(name: Hashable) -> str:
    parts = name if isinstance(name, tuple) else (name,)
    return ", ".join(str(part).removesuffix(" 00:00:00") for part in parts)


def _named(data: Design, sequence: Hashable) -> Design:
    names = sequence_names(data).tolist()
    require_known("sequence", sequence, names)
    return each_sequence(data)[names.index(sequence)]

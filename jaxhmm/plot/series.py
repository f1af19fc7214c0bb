"""Figures along time."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.automatic.result import DirectFit
from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.sequences import each_sequence, sequence_names, without_names
from jaxhmm.data.times.dates import as_dates, is_dated
from jaxhmm.forecasting.tables import quantile_name
from jaxhmm.plot.canvas import Axes, axes, literal, require_numbers, target_number, times
from jaxhmm.results.fit import Fit
from jaxhmm.results.posterior import fit_behind
from jaxhmm.results.predicting import Ensemble, predictor_of
from jaxhmm.results.record import at_estimate
from jaxhmm.support.messages import require_known

# The quantiles that a forecast's figure shows.
FAN = (0.05, 0.25, 0.75, 0.95)


def regimes(
    result: Fit,
    data: Any = None,
    *,
    kind: Any = "smoothed",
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
    result = fit_behind(result)
    data = at_estimate(result).conformed(data)
    data = data if sequence is None else _named(data, sequence)
    alone = data.first.sum() == 1
    index = without_names(data.index, data.labels) if alone else data.index
    ax, number, x = axes(ax), target_number(data, target), times(index)
    edges = np.pad(result.regimes(data, kind=kind).to_numpy().cumsum(1), [(0, 0), (1, 0)])
    for k in range(result.model.n_regimes):
        style = {"color": f"C{k}", "alpha": 0.3, "linewidth": 0, "label": f"regime {k}"}
        ax.fill_between(
            x, edges[:, k], edges[:, k + 1], step="mid", transform=ax.get_xaxis_transform(), **style
        )
    ax.plot(x, untransformed(data).targets[:, number], color="black", linewidth=0.8)
    for begin in np.flatnonzero(data.first)[1:]:
        ax.axvline(begin - 0.5 if data.labels.depth else x[begin], color="white", linewidth=1.5)
    if symbols := data.labels.columns.symbols[number]:
        ax.set_yticks(range(len(symbols)), list(map(literal, symbols)))
    ax.margins(x=0)
    _label(ax, data, number, x)
    return ax


def forecast(
    result: Fit | Ensemble | DirectFit,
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
    data = rows_before(result, options.pop("data", None), target, sequence)
    table = result.forecast(steps, quantiles=FAN, data=data, **options)
    return draw_forecast(result, data, table, past, target, ax)


def rows_before(
    result: Fit | Ensemble | DirectFit,
    data: Any,
    target: Hashable | None,
    sequence: Hashable | None = None,
) -> Design:
    """The one sequence whose forecast is drawn."""
    predictor = predictor_of(result)
    data = predictor.continued(data)
    require_numbers(data, target)
    return each_sequence(data)[-1] if sequence is None else _named(data, sequence)


def draw_forecast(
    result: Fit | Ensemble | DirectFit,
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
    if len(data.target_names) > 1:
        table = table[data.labels.columns.targets[number]]
    before, after = without_names(data.index, data.labels), table.index
    after = without_names(after, data.labels) if data.labels.is_panel else after
    is_text = before.dtype.kind == "O" and is_dated(after) and not is_dated(before)
    x = times((as_dates(before) if is_text else before).append(after))
    ax.plot(x[:-steps], data.targets[:, number], color="black", linewidth=1, label="observed")
    shown = ["mean", *map(quantile_name, FAN)]
    # The fan opens from the last observation, so that even one step has a width.
    fan = {name: np.append(data.targets[-1, number], table[name]) for name in shown}
    if predictor_of(result).support.circular[number]:  # The fan goes on across ±π.
        turns = np.unwrap(np.nan_to_num(fan["mean"])) - np.nan_to_num(fan["mean"])
        fan = {name: values + turns for name, values in fan.items()}
    ax.plot(x[-steps - 1 :], fan["mean"], color="C0", label="mean")
    for low, high, alpha, label in [
        ("q0.25", "q0.75", 0.35, "50%"),
        ("q0.05", "q0.95", 0.15, "90%"),
    ]:
        ax.fill_between(
            x[-steps - 1 :], fan[low], fan[high], color="C0", alpha=alpha, linewidth=0, label=label
        )
    _label(ax, data, number, x)
    return ax


def _label(ax: Axes, data: Design, target: int, x: pd.Index) -> None:
    """The axes, the legend, and the names of the sequences."""
    from jaxhmm.plot.labelling import label_dates, label_sequences, legend_above

    ax.set(ylabel=literal(data.target_names[target]), xlabel=literal(x.name or ""))
    height = legend_above(ax)
    if isinstance(x, pd.DatetimeIndex):
        label_dates(ax, x.tz)
    if not data.labels.depth:
        return
    names = sequence_names(data)
    kind, texts = _in_words(tuple(names.names)), [_in_words(name) for name in names]
    if len(texts) == 1:
        ax.set_title(literal(f"{kind}: {texts[0]}"), pad=height)
    else:
        edges = np.append(np.flatnonzero(data.first), len(data))
        label_sequences(ax, ((edges[:-1] + edges[1:] - 1) / 2).tolist(), texts)
        ax.set_xlabel(literal(kind))


def _in_words(name: Hashable) -> str:
    parts = name if isinstance(name, tuple) else (name,)
    return ", ".join(str(part).removesuffix(" 00:00:00") for part in parts)


def _named(data: Design, sequence: Hashable) -> Design:
    names = sequence_names(data).tolist()
    require_known("sequence", sequence, names)
    return each_sequence(data)[names.index(sequence)]

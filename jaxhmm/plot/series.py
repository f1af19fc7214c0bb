"""Figures along time."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxhmm.data.design import Design, labels, untransformed
from jaxhmm.data.sequences import each_sequence, sequence_names, without_names
from jaxhmm.plot.canvas import Axes, axes, literal, require_numbers, target_number, times
from jaxhmm.results.ensemble import Ensemble
from jaxhmm.results.fit import Fit
from jaxhmm.results.predicting import predictor_of
from jaxhmm.results.record import at_estimate
from jaxhmm.support.messages import require_known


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

    Several sequences are laid end to end, unless one `sequence` is named.

    Args:
        result: a `Fit`.
        data: a design or a table; by default the training data.
        kind: as for `Fit.regimes`.
        target: which one, where there are several.
        ax: the axes to draw on; by default new ones. They are returned.
    """
    data = at_estimate(result).conformed(data)
    data = data if sequence is None else _named(data, sequence)
    alone = data.first.sum() == 1
    index = without_names(data.index, labels(data)) if alone else data.index
    ax, number, x = axes(ax), target_number(data, target), times(index)
    edges = np.pad(result.regimes(data, kind=kind).to_numpy().cumsum(1), [(0, 0), (1, 0)])
    for k in range(result.model.n_regimes):
        style = {"color": f"C{k}", "alpha": 0.3, "linewidth": 0, "label": f"regime {k}"}
        ax.fill_between(
            x, edges[:, k], edges[:, k + 1], step="mid", transform=ax.get_xaxis_transform(), **style
        )
    ax.plot(x, untransformed(data).targets[:, number], color="black", linewidth=0.8)
    for begin in np.flatnonzero(data.first)[1:]:
        ax.axvline(begin - 0.5, color="white", linewidth=1.5)
    if symbols := labels(data).columns.symbols[number]:
        ax.set_yticks(range(len(symbols)), list(map(literal, symbols)))
    ax.set(ylabel=literal(data.target_names[number]), xlabel=literal(x.name or ""))
    ax.margins(x=0)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False)
    return ax


def forecast(
    result: Fit | Ensemble,
    steps: int,
    *,
    past: int | None = None,
    target: Hashable | None = None,
    ax: "Axes | None" = None,
    sequence: Hashable | None = None,
    **options: Any,
) -> Axes:
    """The last `past` rows, then the forecast's mean and its 50% and 90% bands.

    It is that of the last sequence, unless one `sequence` is named. `options` go to `Fit.forecast`,
    such as `inputs` or `data`.

    Args:
        result: a `Fit` or an `Ensemble`.
        steps: how far to forecast.
        target, ax: as for `regimes`.
    """
    predictor = predictor_of(result)
    data = predictor.conformed(options.pop("data", None))
    require_numbers(data, target)
    data = each_sequence(data)[-1] if sequence is None else _named(data, sequence)
    table: Any = result.forecast(steps, quantiles=(0.05, 0.25, 0.75, 0.95), data=data, **options)
    data = untransformed(data[-(past or max(3 * steps, 30)) :])
    ax, number = axes(ax), target_number(data, target)
    if len(data.target_names) > 1:
        table = table[labels(data).columns.targets[number]]
    x = times(data.index.get_level_values(-1).append(table.index.get_level_values(-1)))
    ax.plot(x[:-steps], data.targets[:, number], color="black", linewidth=1, label="observed")
    # The fan opens from the last observation, so that even one step has a width.
    fan = {name: np.append(data.targets[-1, number], table[name]) for name in table}
    if predictor.support.circular[number]:  # The fan goes on across ±π.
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
    ax.set(ylabel=literal(data.target_names[number]), xlabel=literal(x.name or ""))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    return ax


def _named(data: Design, sequence: Hashable) -> Design:
    names = sequence_names(data).tolist()
    require_known("sequence", sequence, names)
    return each_sequence(data)[names.index(sequence)]

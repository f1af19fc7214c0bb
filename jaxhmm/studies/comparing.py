"""Whether one backtest is better than another by more than chance."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.

from jaxhmm.studies.backtesting import Backtest, measures_behind
from jaxhmm.studies.measures import require_jacobians, require_one_kind
from jaxhmm.support.arrays import wrapped
from jaxhmm.support.messages import require_known

LOSSES = {
    "crps": lambda rows: rows["crps"],
    "log_score": lambda rows: -rows["log_score"],
    "squared_error": lambda rows: rows["error"] ** 2,
    "absolute_error": lambda rows: rows["error"].abs(),
}


def diebold_mariano(
    first: Backtest, second: Backtest, *, loss: str = "crps", target: Hashable | None = None
) -> pd.Series:
    """The test of Diebold and Mariano (1995) that two backtests have the same expected loss.

    It gives the `rows` that both predict, the mean `difference` of the first's loss less the second's,
    the `statistic` and its two-sided `p_value`. So a negative difference favours the first. The statistic
    allows for the overlap of predictions several steps ahead, and has the correction of Harvey, Leybourne
    and Newbold (1997) for short samples. A panel's losses are first averaged at each time.

    Args:
        first, second: the results of `backtest`.
        loss: `"crps"`, `"squared_error"`, `"absolute_error"`, or `"log_score"` for minus that score.
            An angle's errors are taken the shorter way round.
        target: which one, where there are several.
    """
    require_known("loss", loss, LOSSES)
    if not (isinstance(first, Backtest) and isinstance(second, Backtest)):
        raise TypeError("diebold_mariano compares two results of jh.backtest.")
    if (horizon := first.horizon) != second.horizon:
        raise ValueError(
            f"The backtests look {horizon} and {second.horizon} steps ahead. Give them one horizon."
        )
    ours, theirs = _rows(first, target).align(_rows(second, target), "inner", 0)
    if not ours["observed"].equals(theirs["observed"]):
        raise ValueError("The backtests are of different data: their observed values differ.")
    if loss != "log_score" and "mean" not in ours:
        raise ValueError("A target of text has no errors. Use loss='log_score'.")
    if loss == "log_score":
        _require_comparable_log_scores(first, second, ours.index)
    elif _is_angle(first, target) != _is_angle(second, target):
        raise ValueError(
            "One backtest is of a model of angles, and the other is not. Only one measures its errors "
            "the shorter way round, so their losses cannot be compared. Use loss='log_score'."
        )
    each = (LOSSES[loss](ours) - LOSSES[loss](theirs)).dropna()
    differences = np.asarray(each.groupby(level=-1).mean() if each.index.nlevels > 1 else each)
    if (count := len(differences)) <= 2 * horizon:
        raise ValueError(
            f"The backtests have {count} times in common, too few at a horizon of {horizon}."
        )
    centred = differences - differences.mean()
    terms = np.array(
        [(1 + (lag > 0)) * centred[lag:] @ centred[: count - lag] for lag in range(horizon)]
    )
    # The plain sum can be negative, where Bartlett's weights never are.
    total = terms.sum() if terms.sum() > 0 else terms @ (1 - np.arange(horizon) / horizon)
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    statistic = differences.sum() * np.sqrt(correction / max(total, 1e-300))
    p_value = 2 * scipy.special.stdtr(count - 1, -abs(statistic))
    return pd.Series(
        {
            "rows": len(each),
            "difference": differences.mean(),
            "statistic": statistic,
            "p_value": p_value,
        }
    )


def _rows(test: Backtest, target: Hashable | None) -> Any:
    """The predictions of one target, with each row's `error` as the backtest's own scores take it."""
    rows: Any = test.predictions
    if rows.columns.nlevels > 1:
        require_known("target", target, rows.columns.unique(0))
        rows = rows[target]
    if "mean" not in rows:
        return rows
    errors = (rows["observed"] - rows["mean"]).to_numpy()
    return rows.assign(error=wrapped(errors) if _is_angle(test, target) else errors)


def _is_angle(test: Backtest, target: Hashable | None) -> bool:
    columns: Any = test.predictions.columns
    place = columns.unique(0).get_loc(target) if columns.nlevels > 1 else 0
    return bool(measures := measures_behind(test)) and bool(measures[place].is_angle)


def _require_comparable_log_scores(first: Backtest, second: Backtest, rows: Any) -> None:
    """A log score is that of all the targets together."""
    ours, theirs = measures_behind(first), measures_behind(second)
    if not (ours and theirs):
        return
    if max(len(ours), len(theirs)) > 1:
        by_name = {each.target: each for each in theirs}
        if set(by_name) != {each.target for each in ours}:
            raise ValueError(
                "The backtests have different targets, and a log score is that of all together. "
                "Use loss='crps'."
            )
        theirs = tuple(by_name[each.target] for each in ours)
    table: Any = first.predictions[first.predictions.index.isin(rows)]
    observed = table.loc[:, table.columns.get_level_values(-1) == "observed"].to_numpy()
    measures = {"the first": ours, "the second": theirs}
    require_one_kind(measures)
    require_jacobians(measures, observed, "use loss='crps'")

"""Whether one backtest is better than another by more than chance."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.

from jaxhmm.fitting.backtesting import Backtest
from jaxhmm.support.messages import require_known

LOSSES = {
    "crps": lambda rows: rows["crps"],
    "log_score": lambda rows: -rows["log_score"],
    "squared_error": lambda rows: (rows["observed"] - rows["mean"]) ** 2,
    "absolute_error": lambda rows: (rows["observed"] - rows["mean"]).abs(),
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
    if test.predictions.columns.nlevels == 1:
        return test.predictions
    require_known("target", target, test.predictions.columns.unique(0))
    return test.predictions[target]

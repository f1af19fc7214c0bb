"""Tests of whether one model is better than another by more than chance: in its fit, or in a backtest."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.data.design import untransformed
from jaxhmm.fitting.bootstrap import Study, estimated, refitted
from jaxhmm.fitting.estimation import Estimation, Multistart
from jaxhmm.results.fit import Fit
from jaxhmm.studies.backtesting import Backtest
from jaxhmm.studies.measures import require_jacobians, require_one_kind
from jaxhmm.support.arrays import wrapped
from jaxhmm.support.messages import FitWarning, as_python, require_known, row_name, warn

# Statistics closer than this differ only by where a search stopped, and so count as equal.
TIE = 1e-4
LOSSES = {
    "crps": lambda rows: rows["crps"],
    "log_score": lambda rows: -rows["log_score"],
    "squared_error": lambda rows: rows["error"] ** 2,
    "absolute_error": lambda rows: rows["error"].abs(),
}


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatio:
    """What `likelihood_ratio_test` returns.

    Attributes:
        statistic: twice the gain in log-likelihood of the larger fit.
        replicates: the same statistic on each simulated data set, or NaN where a fit failed.
    """

    statistic: float
    replicates: Float[np.ndarray, " replicate"]

    @property
    def failed(self) -> int:
        """The number of replicates that could not be fitted. The p-value leaves them out."""
        return int(np.isnan(self.replicates).sum())

    @property
    def p_value(self) -> float:
        """(1 + the replicates that reach `statistic`) / (1 + those that were fitted)."""
        reaching = np.count_nonzero(self.replicates >= self.statistic - TIE)
        return float((1 + reaching) / (1 + len(self.replicates) - self.failed))

    def __repr__(self) -> str:
        return (
            f"LikelihoodRatio(statistic {self.statistic:.3f}, p-value {self.p_value:.3g}, from "
            f"{len(self.replicates)} replicates, of which {self.failed} failed)"
        )


def likelihood_ratio_test(
    small: Fit,
    large: Fit,
    *,
    replicates: int = 199,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> LikelihoodRatio:
    """Test the fit `small` against the fit `large`, by a parametric bootstrap (McLachlan, 1987).

    When a regime is added, the statistic is not χ². So data are drawn from `small`, with the lengths, gaps,
    inputs and first lags of the real data, and both models are fitted to them with the options that each fit
    had. A small p-value is evidence against `small`. Under a prior, the likelihoods are those at the modes.

    Args:
        small, large: fits of the same rows. Their regressors may differ.
        replicates: how many data sets to draw. The least possible p-value is 1 / (replicates + 1).
        seed, progress, checkpoint: as for `fit`. With more replicates, a checkpoint still serves.

    Examples:
        >>> quakes = jh.design(jh.datasets.load("earthquakes"))
        >>> models = (jh.build_model(quakes, regimes=k, family="poisson") for k in (1, 2))
        >>> jh.likelihood_ratio_test(*(jh.fit(m, quakes) for m in models), replicates=19).p_value
        0.05
    """
    fits = estimated(small, "small"), estimated(large, "large")
    _require_comparable(*fits)
    statistic = 2 * (fits[1].log_likelihood - fits[0].log_likelihood)
    if statistic < -TIE and fits[1].prior is None and not fits[1].weight_decay:
        warn(
            "The larger fit has the lower likelihood. Either it does not contain the smaller model, or its "
            "search missed the maximum: then raise its restarts.",
            FitWarning,
        )

    def of_replicate(smaller: Multistart, larger: Multistart) -> float:
        return 2 * (larger.log_likelihood() - smaller.log_likelihood())

    found = refitted(fits, of_replicate, Study(replicates, seed, progress, checkpoint))
    return LikelihoodRatio(statistic, np.array(found, float))


def _require_comparable(small: Estimation, large: Estimation) -> None:
    if large.n_params <= small.n_params:
        raise ValueError(
            f"small has {small.n_params} parameters, and large has {large.n_params}. "
            "Give the smaller fit first."
        )
    ours, theirs = (untransformed(fit.data) for fit in (small, large))
    if (names := ours.labels.columns.targets) != (others := theirs.labels.columns.targets):
        raise ValueError(
            f"The fits are of different targets: {as_python(list(names))} and {as_python(list(others))}."
        )
    if not ours.index.equals(theirs.index):
        raise ValueError(
            f"The fits have different rows: {len(ours)} from {row_name(ours.index[0])}, and "
            f"{len(theirs)} from {row_name(theirs.index[0])}. If their lags differ, drop the first rows "
            "of one design, as in data[2:]."
        )
    if not np.array_equal(ours.targets, theirs.targets, equal_nan=True):
        raise ValueError("The fits are of different data: their targets' values differ.")
    count_alike = small.model.partial_rows == large.model.partial_rows
    if not (count_alike and np.array_equal(small.data.observed, large.data.observed)):
        raise ValueError(
            f"The likelihoods count different rows, {small.n_obs} and {large.n_obs}. Where there are gaps, "
            "give both the same design, and fix the smaller model's weights at zero. For GARCH, give both "
            "the same garch_start."
        )
    if (ours.known_regimes is None) != (theirs.known_regimes is None):
        raise ValueError(
            "Only one fit has known regimes, so their likelihoods are of different things."
        )
    if len({fit.data.usage.exact and fit.data.usage.exact.regimes for fit in (small, large)}) > 1:
        raise ValueError("The fits differ in exact=, so their likelihoods are of different things.")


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
    terms = np.array([centred[lag:] @ centred[: count - lag] for lag in range(horizon)])
    terms[1:] *= 2
    # The plain sum can be negative, where Bartlett's weights never are.
    total = terms.sum() if terms.sum() > 0 else terms @ (1 - np.arange(horizon) / horizon)
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    statistic = differences.sum() * np.sqrt(correction / max(total, 1e-300))
    p_value = 2 * scipy.special.stdtr(count - 1, -abs(statistic))
    figures = [len(each), differences.mean(), statistic, p_value]
    return pd.Series(figures, ["rows", "difference", "statistic", "p_value"])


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
    return bool(test.measures and test.measures[place].is_angle)


def _require_comparable_log_scores(first: Backtest, second: Backtest, rows: pd.Index) -> None:
    """A log score is that of all the targets together."""
    ours, theirs = first.measures, second.measures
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

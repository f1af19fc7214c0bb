"""Whether a larger model fits better than a smaller one by more than chance."""

import os
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxhmm.data.design import untransformed
from jaxhmm.fitting.bootstrap import Study, estimated, refitted
from jaxhmm.fitting.estimation import Estimation
from jaxhmm.fitting.multistart import Results
from jaxhmm.results.fit import Fit
from jaxhmm.support.messages import FitWarning, as_python, row_name, warn

# Statistics closer than this differ only by where a search stopped, and so count as equal.
TIE = 1e-4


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

    def of_replicate(smaller: Results, larger: Results) -> float:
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
            f"{len(theirs)} from "
            f"{row_name(theirs.index[0])}. If their lags differ, drop the first rows of one design, "
            "as in data[2:]."
        )
    if not np.array_equal(ours.targets, theirs.targets, equal_nan=True):
        raise ValueError("The fits are of different data: their targets' values differ.")
    if not np.array_equal(small.data.observed, large.data.observed) or (
        small.model.partial_rows != large.model.partial_rows
    ):
        raise ValueError(
            f"The likelihoods count different rows, {small.n_obs} and {large.n_obs}. Where there are gaps, "
            "give both the same design, and fix the smaller model's weights at zero. For GARCH, give both "
            "the same garch_start."
        )
    if (ours.known_regimes is None) != (theirs.known_regimes is None):
        raise ValueError(
            "Only one fit has known regimes, so their likelihoods are of different things."
        )

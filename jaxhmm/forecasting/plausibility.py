"""Warnings where simulated paths, or the inputs of a prediction, leave all plausible range."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhmm.data.design import Design
from jaxhmm.data.scales import Scale
from jaxhmm.forecasting.distribution import Distribution, Draws, Support, Values
from jaxhmm.forecasting.horizons import BLOCK, in_blocks
from jaxhmm.forecasting.predictor import Predictor
from jaxhmm.support.messages import DataWarning, FitWarning, row_name, warn

# Distances from the data, as multiples of their range.
FAR, ABSURD, DRIFT = 2, 20, 1e4
# Fewer rows than this say little about what is plausible, so their range counts `DRIFT` times.
LEAST_ROWS = 20


class Watch:
    """It warns once, if any distribution that `forecaster` gives for `data` explodes."""

    def __init__(self, forecaster: Predictor, data: Design):
        self._forecaster, self._data = forecaster, data
        # Stray paths mislead through the mean, so they are watched where that comes from.
        self._has_warned = forecaster.for_points() is not forecaster

    def over(self, distribution: Distribution) -> Distribution:
        if not self._has_warned and (
            note := self._unbounded(distribution) or self._explosion(distribution)
        ):
            warn(note, FitWarning)
            self._has_warned = True
        return distribution

    def _unbounded(self, distribution: Distribution) -> str | None:
        powers = [s.transform for s in self._forecaster.scales if isinstance(s.transform, float)]
        if min(powers, default=0) >= 0:
            return None
        if (beyond := np.nan_to_num(1 - distribution.cdf(Scale.LARGEST / 2)).max()) < 1e-6:
            return None
        return (
            f"With a probability of {beyond:.2g}, a prediction lies beyond the range of the Box–Cox power "
            f"{min(powers):g}, which stands for infinity. Its mean and its CRPS do not exist. Use the "
            "quantiles, or transform='log'."
        )

    def _explosion(self, distribution: Distribution) -> str | None:
        may_drift = any(scale.differences for scale in self._forecaster.scales)
        if not (fault := _fault(distribution, self._data, may_drift)):
            return None
        cures = ["refit with prior='auto', and for a network skip=True"]
        cures *= not self._forecaster.is_bayesian
        cures += ["give design() difference=1 if the series trends"] * (not may_drift)
        cures += ["look less far ahead"]
        return f"Some simulated paths explode: {fault}. To mend that, {'; or '.join(cures)}."


def _fault(distribution: Distribution, data: Design, may_drift: bool) -> str | None:
    seen, rows = data.labels.table.iloc[:, : data.targets.shape[1]], distribution.is_simulated
    if not (rows.any() and seen.count().all()):
        return None
    mean, draws = distribution.mean(), distribution.sample(1000, rows)
    # The furthest steps come first. Few are taken at a time, since each has thousands of draws.
    blocks = reversed(in_blocks(np.flatnonzero(rows), BLOCK))
    faults = (
        _fault_among(
            Draws(*(part[own] for part in draws)), mean[own], distribution.support, data, may_drift
        )
        for own in blocks
    )
    return next(filter(None, faults), None)


def _fault_among(
    draws: Draws, mean: Values, support: Support, data: Design, may_drift: bool
) -> str | None:
    seen = data.labels.table.iloc[:, : data.targets.shape[1]]
    low, high = seen.min().to_numpy(), seen.max().to_numpy()
    margin = FAR * np.maximum(high - low, 4 * support.scale)
    extremes = np.array([draws.values.min(2), draws.values.max(2), mean])
    if ((low - margin <= extremes) & (extremes <= high + margin)).all():
        return None
    with np.errstate(invalid="ignore", over="ignore"):
        lower, middle, upper = draws.quantiles([0.05, 0.5, 0.95])
        # A steady trend is no explosion, and it is what differences are for.
        reach = DRIFT * (high - low) * may_drift
        drift = np.nan_to_num(middle).clip(low - reach, high + reach)
        least, most = np.minimum(low, drift)[..., None], np.maximum(high, drift)[..., None]
        span = np.maximum(most - least, 4 * support.scale[:, None])
        span *= DRIFT if seen.count().min() < LEAST_ROWS else 1
        # The mean may be wild where no draw is, since it also averages over the last step's noise.
        values = np.dstack([np.where(draws.weights[:, None] > 0, draws.values, least), mean])
        beyond = np.nan_to_num(np.maximum(least - values, values - most) / span, nan=np.inf)
        beyond[:, support.circular] = 0
        is_absurd = draws.average(beyond[..., :-1] > ABSURD) > 0.01
        # The mean of a rare count lies outside its band, and that is no fault.
        is_near = np.abs(mean - middle) <= (upper - lower) / 2 + span[..., 0] / 20
    if not (faults := is_absurd | ((beyond > FAR).any(2) & ~is_near)).any():
        return None
    row, target = np.argwhere(faults)[-1]
    furthest = values[row, target, beyond[row, target].argmax()]
    trust = (
        "the bands widen to match" if is_absurd.any() else "they pull the mean, so use the median"
    )
    return (
        f"{data.target_names[target]!r} reaches {furthest:.3g}, where the data lie between "
        f"{low[target]:.4g} and {high[target]:.4g}, and {trust}"
    )


def warn_of_far_inputs(forecaster: Predictor, designs: Sequence[Design]) -> None:
    """Warn if `designs` have an input far outside the range from which its effect was estimated."""
    for fitted in forecaster.fitted_inputs():
        columns, past = fitted.labels.columns, _rows_in_use(fitted)
        terms = columns.inputs + columns.transition_inputs
        for name in dict.fromkeys(term.column for term in terms if not term.frequency):
            if name in columns.targets or name in columns.levels:
                continue
            tables = [_rows_in_use(each) for each in designs if name in each.labels.table]
            low, high = past[name].min(), past[name].max()
            reach = max(FAR * (high - low), 1e-9 * max(abs(low), abs(high)))
            for values in (table[name] for table in tables):
                if len(far := values[(values < low - reach) | (values > high + reach)]):
                    was = f"always {low:g}" if high - low < reach / FAR else f"{low:g} to {high:g}"
                    return warn(
                        f"The input {name!r} is {far.iloc[0]:g} at {row_name(far.index[0])}, but on "
                        "the rows that "
                        f"were fitted it was {was}. They say little of its effect so far out.",
                        DataWarning,
                    )


def _rows_in_use(data: Design) -> Any:
    return data.labels.table.iloc[data.labels.in_use]

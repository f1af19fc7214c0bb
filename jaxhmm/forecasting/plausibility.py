"""Warnings where simulated paths or a prediction's inputs leave all plausible range, or paths are too few."""

from collections.abc import Sequence

import numpy as np

from jaxhmm.data.design import Design
from jaxhmm.data.scales import Scale
from jaxhmm.forecasting.distribution import (
    ByRow,
    Distribution,
    Support,
    Values,
    WeightedDraws,
    in_blocks,
)
from jaxhmm.forecasting.paths import BLOCK
from jaxhmm.forecasting.predictor import Predictor
from jaxhmm.support.messages import DataWarning, FitWarning, row_name, warn

# Distances from the data, as multiples of their range.
FAR, ABSURD, DRIFT = 2, 20, 1e4
# Fewer rows than this say little about what is plausible, so their range counts `DRIFT` times.
LEAST_ROWS = 20


class Watch:
    """It warns once, if any distribution that `predictor` gives for `data` explodes."""

    def __init__(self, predictor: Predictor, data: Design):
        self._predictor, self._data = predictor, data
        self._may_drift = any(scale.differences for scale in predictor.scales)
        # Stray paths mislead through the mean, so they are watched where that comes from.
        self._is_done = predictor.for_points() is not predictor

    def over(self, each: Distribution) -> Distribution:
        if not self._is_done and (note := self._unbounded(each) or self._explosion(each)):
            warn(note, FitWarning)
            self._is_done = True
        return each

    def _unbounded(self, distribution: Distribution) -> str | None:
        powers = [s.transform for s in self._predictor.scales if isinstance(s.transform, float)]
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
        if not (rows := distribution.is_simulated).any():
            return None
        mean, draws = distribution.mean(), distribution.sample(1000, rows)
        # The furthest steps come first. Few are taken at a time, since each has thousands of draws.
        for own in reversed(in_blocks(np.flatnonzero(rows), BLOCK)):
            if fault := self._fault(draws.on(own), mean[own], distribution.support):
                cures = ["look less far ahead"]
                if not self._may_drift:
                    cures.insert(0, "give design() difference=1 if the series trends")
                if not self._predictor.is_bayesian:
                    cures.insert(0, "refit with prior='auto', and for a network skip=True")
                advice = "; or ".join(cures)
                return f"Some simulated paths explode: {fault}. To mend that, {advice}."
        return None

    def _fault(self, draws: WeightedDraws, mean: Values, support: Support) -> str | None:
        """What shows that the paths of some rows explode, if anything does."""
        seen = self._data.labels.table.iloc[:, : mean.shape[1]]
        low, high, count = seen.min().to_numpy(), seen.max().to_numpy(), seen.count().min()
        margin = FAR * np.maximum(high - low, 4 * support.scale)
        extremes = np.array([draws.values.min(2), draws.values.max(2), mean])
        if not count or ((low - margin <= extremes) & (extremes <= high + margin)).all():
            return None
        with np.errstate(invalid="ignore", over="ignore"):
            lower, middle, upper = draws.quantiles([0.05, 0.5, 0.95])
            # A steady trend is no explosion, and it is what differences are for.
            reach = DRIFT * (high - low) if self._may_drift else 0
            drift = np.nan_to_num(middle).clip(low - reach, high + reach)
            least, most = np.minimum(low, drift)[..., None], np.maximum(high, drift)[..., None]
            span = np.maximum(most - least, 4 * support.scale[:, None])
            span *= DRIFT if count < LEAST_ROWS else 1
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
        harm = "they pull the mean, so use the median"
        if is_absurd.any():
            harm = "the bands widen to match"
        return (
            f"{self._data.target_names[target]!r} reaches {furthest:.3g}, where the data lie between "
            f"{low[target]:.4g} and {high[target]:.4g}, and {harm}"
        )


def warn_of_far_inputs(predictor: Predictor, designs: Sequence[Design]) -> None:
    """Warn if `designs` have an input far outside the range from which its effect was estimated."""
    for fitted in predictor.fitted_inputs():
        columns = fitted.labels.columns
        terms = columns.inputs + columns.transition_inputs
        for name in dict.fromkeys(term.column for term in terms if not term.frequency):
            if name in columns.targets or name in columns.levels:
                continue
            sources = [each.labels for each in (fitted, *designs) if name in each.labels.table]
            past, *later = (source.table.iloc[source.in_use][name] for source in sources)
            low, high = past.min(), past.max()
            reach = max(FAR * (high - low), 1e-9 * max(abs(low), abs(high)))
            for values in later:
                if len(far := values[(values < low - reach) | (values > high + reach)]):
                    was = f"always {low:g}" if high - low < reach / FAR else f"{low:g} to {high:g}"
                    return warn(
                        f"The input {name!r} is {far.iloc[0]:g} at {row_name(far.index[0])}, but on the rows "
                        f"that were fitted it was {was}. They say little of its effect so far out.",
                        DataWarning,
                    )


def warn_of_far_targets(earlier: Design, data: Design) -> None:
    """Warn if `data` has a value far outside the `earlier` ones, as a level is among growth rates."""
    if len(earlier) < LEAST_ROWS:
        return
    low, high = np.fmin.reduce(earlier.targets), np.fmax.reduce(earlier.targets)
    is_far = np.abs(data.targets - (low + high) / 2) > (FAR + 1 / 2) * (high - low)
    if len(far := np.argwhere(is_far & (low < high))):
        row, target = far[0]
        name = data.labels.columns.scale.name_of(data.target_names[target])
        warn(
            f"{name!r} is {data.targets[row, target]:g} at {row_name(data.index[row])}, but on the earlier "
            f"rows it was {low[target]:.4g} to {high[target]:.4g}. See that the new rows have the "
            "same units, and were transformed in the same way.",
            DataWarning,
        )


def warn_of_rough_densities(errors: ByRow, what: str, cure: str) -> None:
    """The log of a density that rests on one or two paths is too low, on average."""
    if (rough := np.sum(errors > 2**-0.5)) > max(1, 0.02 * len(errors)):
        warn(
            f"{what} may be far too low: on {rough} of {len(errors)} rows, fewer than two simulated "
            f"paths came near the value. {cure}.",
            FitWarning,
        )

"""A warning where simulated paths leave all plausible range."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxhmm.data.design import Design, labels
from jaxhmm.data.scales import Scale
from jaxhmm.forecasting.predictive import Predictive
from jaxhmm.support.messages import FitWarning, warn

# Distances from the data, as multiples of their range.
FAR, ABSURD, DRIFT = 2, 20, 1e4
# Fewer rows than this say too little about what is plausible.
LEAST_ROWS = 20


def watched(
    laws: Iterable[Predictive], data: Design, scale: Scale, has_posterior: bool
) -> Iterator[Predictive]:
    """The same `laws`, with one warning if they explode. `data` are as given, and modelled on `scale`."""
    has_warned = False
    for law in laws:
        if not has_warned and (
            note := _unbounded(law, scale) or _explosion(law, data, scale, has_posterior)
        ):
            warn(note, FitWarning)
            has_warned = True
        yield law


def _unbounded(law: Predictive, scale: Scale) -> str | None:
    if not (isinstance(scale.transform, float) and scale.transform < 0):
        return None
    if (beyond := np.nan_to_num(1 - law.cdf(scale.LARGEST / 2)).max()) < 1e-6:
        return None
    return (
        f"With a probability of {beyond:.2g}, a prediction lies beyond the range of the Box–Cox power "
        f"{scale.transform:g}, which stands for infinity. Its mean and its CRPS do not exist. Use the "
        "quantiles, or transform='log'."
    )


def _explosion(law: Predictive, data: Design, scale: Scale, has_posterior: bool) -> str | None:
    if law.draws is None or not (fault := _fault(law, data, bool(scale.differences))):
        return None
    cures = ["refit with prior='auto', and for a network skip=True"] * (not has_posterior)
    cures += ["give design() difference=1 if the series trends"] * (not scale.differences)
    cures += ["look less far ahead"]
    return f"Some simulated paths explode: {fault}. To mend that, {'; or '.join(cures)}."


def _fault(law: Predictive, data: Design, may_drift: bool) -> str | None:
    source = labels(data)
    seen = source.table.iloc[:, : data.targets.shape[1]]
    if len(seen) < LEAST_ROWS:
        return None
    low, high = (np.asarray(end)[:, None] for end in (seen.min(), seen.max()))
    draws = np.concatenate(np.asarray(law.draws)[:, : len(law.valid)][:, law.valid], 2)
    with np.errstate(invalid="ignore", over="ignore"):
        least, most = low[None], high[None]
        if may_drift:  # A steady trend is no explosion, and it is what differences are for.
            reach = DRIFT * (high - low)
            drift = np.nan_to_num(np.median(draws, 2, keepdims=True)).clip(
                low - reach, high + reach
            )
            least, most = np.minimum(low, drift), np.maximum(high, drift)
        span = np.maximum(most - least, 4 * law.scale[:, None])
        beyond = np.nan_to_num(np.maximum(least - draws, draws - most) / span, nan=np.inf)
        beyond[:, law.circular] = 0
        if not (beyond > FAR).any():
            return None
        is_absurd = (beyond > ABSURD).mean(2) > 0.01
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=2, method="nearest")
        middle, mean = np.median(draws, 2), draws.mean(2)
        # A law with few values, as of a rare count, has its mean outside its band and is no fault.
        is_pulled = (beyond > FAR).any(2) & ~(
            np.abs(mean - middle) <= (upper - lower) / 2 + span[..., 0] / 20
        )
    if not (faults := is_absurd | is_pulled).any():
        return None
    row, target = np.argwhere(faults)[-1]
    furthest = draws[row, target, beyond[row, target].argmax()]
    trust = (
        "the bands widen to match" if is_absurd.any() else "they pull the mean, so use the median"
    )
    return (
        f"{data.target_names[target]!r} reaches {furthest:.3g}, where the data lie between "
        f"{low[target, 0]:.4g} and {high[target, 0]:.4g}, and {trust}"
    )

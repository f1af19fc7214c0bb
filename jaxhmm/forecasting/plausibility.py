"""A warning where simulated paths leave all plausible range."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxhmm.data.design import Design, labels
from jaxhmm.forecasting.predictive import Predictive
from jaxhmm.support.messages import FitWarning, warn

# Distances from the data, as multiples of their range.
FAR, ABSURD = 2, 20
# Fewer rows than this say too little about what is plausible.
LEAST_ROWS = 20


def watched(laws: Iterable[Predictive], data: Design, has_posterior: bool) -> Iterator[Predictive]:
    """The same `laws`, with one warning if those that are simulated explode."""
    has_warned = False
    for law in laws:
        if not has_warned and law.draws is not None and (fault := _fault(law, data)):
            cures = ["refit with prior='auto', and for a network skip=True"] * (not has_posterior)
            cures += ["give design() difference=1 if the series trends", "look less far ahead"]
            warn(
                f"Some simulated paths explode: {fault}. To mend that, {'; or '.join(cures)}.",
                FitWarning,
            )
            has_warned = True
        yield law


def _fault(law: Predictive, data: Design) -> str | None:
    source = labels(data)
    seen = source.table.iloc[:, : data.targets.shape[1]]
    if len(seen) < LEAST_ROWS:
        return None
    low, high = (np.asarray(end)[:, None] for end in (seen.min(), seen.max()))
    span = np.maximum(high - low, 4 * law.scale[:, None])
    draws = np.concatenate(np.asarray(law.draws)[:, : len(law.valid)][:, law.valid], 2)
    with np.errstate(invalid="ignore", over="ignore"):
        beyond = np.nan_to_num(np.maximum(low - draws, draws - high) / span, nan=np.inf)
        if not (beyond > FAR).any():
            return None
        is_absurd = (beyond > ABSURD).mean(2) > 0.01
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=2, method="nearest")
        middle, mean = np.median(draws, 2), draws.mean(2)
        # A law with few values, as of a rare count, has its mean outside its band and is no fault.
        is_pulled = (beyond > FAR).any(2) & ~(
            np.abs(mean - middle) <= (upper - lower) / 2 + span[:, 0] / 20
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

"""Forecasts from the earlier rows that are most like the last. They find dynamics that are not linear."""

import numpy as np

from jaxhmm.automatic.features.reading import (
    ByWindow,
    Reading,
    Rows,
    Seen,
    Steps,
    at,
    latest,
    log_ratio,
    mean,
    ratio,
)

# So many neighbours are sought, among so many of the latest rows.
NEIGHBOURS, MOST_ROWS = 24, 640
# The weights of the last values in a distance. One likeness goes by the last value, and one by the last few.
LIKENESSES = (1, 0.05), (1, 0.7, 0.4)
# The slopes of the local regression are shrunk by this share of the neighbours' squared distance.
RIDGE = 0.05


def analogues(
    values: Rows,
    seen: Seen,
    likeness: tuple[float, ...],
    steps: Steps,
    level: ByWindow,
    unit: ByWindow,
) -> Reading:
    """What followed the neighbours: its mean, its median and its regression (Cleveland, 1979)."""
    lags = len(likeness)
    length = max(min(len(values), MOST_ROWS), NEIGHBOURS + lags + 2)
    values, seen = latest(values - level, length) / unit, latest(seen, length)
    gaps = [
        np.sqrt(weight) * (values[lags - lag - 1 : -lag - 1] - values[-lag - 1])
        for lag, weight in enumerate(likeness)
    ]
    distances = np.where(seen[lags - 1 : -1] & seen[:-lags], sum(gap**2 for gap in gaps), np.inf)
    nearest = np.argpartition(distances.T, NEIGHBOURS, 1)[:, : NEIGHBOURS + 1].T
    distances, gaps = at(distances, nearest), np.array([at(gap, nearest) for gap in gaps])
    is_known = np.isfinite(distances)
    distances = np.where(is_known, distances, 0)
    # The weights fall to zero at the next neighbour, so that no tie decides a forecast.
    closeness = (1 - distances / np.maximum(distances.max(0), 1e-6)) * is_known
    rows = nearest[:, None] + lags - 1 + steps
    weights = closeness[:, None] * ((rows < length) & at(seen, rows))
    followed = at(values, rows)
    centre, distance = mean(followed, weights), mean(distances, closeness)
    followed -= centre

    offset = mean(gaps, closeness, -2)
    gaps -= offset[:, None]
    gram = np.einsum("inw,jnw->wij", gaps * closeness, gaps)
    ridge = (RIDGE * distance + 1e-3) * (closeness.sum(0) + 1)
    inverse = np.linalg.inv(gram + ridge[:, None, None] * np.eye(lags))
    slopes = np.einsum("wij,jsw->isw", inverse, np.einsum("inw,nsw->isw", gaps, weights * followed))
    errors = followed - np.einsum("inw,isw->nsw", gaps, slopes)
    local = centre - (slopes * offset[:, None]).sum(0)
    low, median, high = _quartiles(followed, weights > 0)
    one = np.ones(1)
    of_steps = {
        "spread": log_ratio(mean(np.abs(followed), weights), one),
        "inner spread": log_ratio(high - low, one),
        "errors": log_ratio(mean(np.abs(errors), weights), one),
        "lean": 2 * mean(errors / (1 + np.abs(errors)), weights),
        "count": np.log1p(ratio(weights.sum(0) ** 2, np.square(weights).sum(0))),
    }
    context = {"distance": log_ratio(np.sqrt(distance), one)}
    anchors = {"mean": centre, "median": centre + median, "regression": local}
    return Reading(context, of_steps, {name: each * unit for name, each in anchors.items()})


def _quartiles(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Over the neighbours. They show a calm regime, whose rare jumps would hide it from a mean."""
    counts = seen.sum(0)
    places = (np.array([0.25, 0.5, 0.75])[:, None, None] * counts).astype(int)
    found = np.take_along_axis(np.sort(np.where(seen, values, np.inf), 0), places, 0)
    return np.where(counts > 0, found, 0)

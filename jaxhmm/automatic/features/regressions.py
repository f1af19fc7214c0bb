"""Forecasts by regressions on the window's own past.

The autoregressions are linear. The analogues, which are the earlier rows most like the last, find dynamics
that are not.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxhmm.automatic.features.reading import (
    ByWindow,
    Reading,
    Rows,
    Seen,
    Steps,
    at,
    decaying,
    latest,
    log_ratio,
    mean,
    ratio,
)

# A regression has so many lags of the changes, and at most so many rows, whose weights decay.
ORDER, MOST_ROWS, DECAY = 12, 640, 0.997
# The prior precision of the weight of each lag in turn, of the level, and of the constant.
PRECISIONS = np.array([3, 6, 10, 8, 12, 16, 16, 20, 20, 25, 30, 35, 1, 4.0])
# A path stays within so many times the window's greatest distance from its mean.
REACH = 100
# Beyond so many steps, a path stays where it is.
MOST_STEPS = 1000
# So many neighbours are sought, among the same rows.
NEIGHBOURS = 24
# The weights of the last values in a distance. One likeness goes by the last value, and one by the last few.
LIKENESSES = (1, 0.05), (1, 0.7, 0.4)
# The slopes of the local regression are shrunk by this share of the neighbours' squared distance.
RIDGE = 0.05


def _lags(seasons: tuple[int, int]) -> list[int]:
    """The first three, those of the seasons, and then the next in turn."""
    short, long = seasons
    seasonal = [short, 2 * short, long, 3 * short, short + 1, short - 1] if short > 1 else []
    return list(dict.fromkeys([1, 2, 3, *seasonal, *range(4, ORDER + 1)]))[:ORDER]


def autoregressions(
    values: Rows,
    seen: Seen,
    seasons: tuple[int, int],
    steps: Steps,
    level: ByWindow,
    unit: ByWindow,
) -> tuple[Reading, Float[np.ndarray, "step window"]]:
    """Each change is regressed on earlier ones; in the first model, on the distance from the mean too.

    So the first can return to its mean, and the second has a unit root. `values` are carried through gaps.
    The array is the mean of their responses to a shock, from the first step up to the furthest.
    """
    centre, lags = mean(values[-MOST_ROWS:], seen[-MOST_ROWS:]), _lags(seasons)
    heights = (values - centre) / unit
    changes = np.diff(heights, axis=0, prepend=heights[:1])
    counts = seen & np.vstack([np.zeros_like(seen[:1]), seen[:-1]])
    weights, variances = _fitted(heights, changes, counts, lags)
    paths, responses = _ahead(weights, lags, heights, changes, min(int(steps.max()), MOST_STEPS))
    spreads = np.sqrt(variances[:, None] * np.square(responses).cumsum(1))
    context = {
        "first weights": 2 * weights[:, :4].reshape(-1, len(unit)).clip(-2, 2),
        "sum of the weights": weights[:, :ORDER].sum(1).clip(-4, 4),
        "pull to the mean": np.arcsinh(20 * weights[0, ORDER]),
        "errors": np.log(variances + 1e-3) / 2,
    }
    of_steps = {"spreads": np.log(np.array([at(each, steps - 1) for each in spreads]) + 0.02)}
    forecasts = np.array([at(each, steps - 1) for each in paths]) * unit + centre - level
    return Reading(context, of_steps, {"forecasts": forecasts}), responses.mean(0)


def _fitted(
    heights: Rows, changes: Rows, counts: Seen, lags: list[int]
) -> tuple[Float[np.ndarray, "model regressor window"], Float[np.ndarray, "model window"]]:
    """By ridge regression. The regressors are the lags, the height and a one."""
    rows, windows = min(len(changes), MOST_ROWS), changes.shape[1]
    roots = np.ascontiguousarray((np.sqrt(decaying(rows, (DECAY,))).T * counts[-rows:]).T)
    earlier = np.ascontiguousarray(latest(changes, rows + max(lags)).T)
    table = np.empty((windows, ORDER + 3, rows))
    for place, lag in zip([*range(ORDER), -1], [*lags, 0], strict=True):
        np.multiply(earlier[:, max(lags) - lag :][:, :rows], roots, out=table[:, place])
    table[:, ORDER], table[:, ORDER + 1] = latest(heights, rows + 1)[:-1].T * roots, roots
    moments = table @ table.mT
    gram, products, squares = moments[:, :-1, :-1], moments[:, :-1, -1], moments[:, -1, -1]
    total = gram[:, -1, -1]
    is_used = np.arange(ORDER + 2) != np.array([-1, ORDER])[:, None, None]
    gram, products = gram * is_used[..., None] * is_used[..., None, :], products * is_used
    # The prior is relative to the noise, which a first pass finds.
    variances = np.tile((squares + 1) / (total + 1), (2, 1))
    weights = products
    for _ in range(2):
        ridge = (variances + 1e-4)[..., None] * PRECISIONS
        ridge[..., -1] = PRECISIONS[-1]
        precision = gram + ridge[..., None] * np.eye(ORDER + 2)
        weights = np.linalg.solve(precision, products[..., None])[..., 0]
        variances = ((squares - (weights * products).sum(2)).clip(0) + variances) / (total + 1)
    return weights.mT, variances


def _ahead(
    weights: np.ndarray, lags: list[int], earlier: Rows, changes: Rows, steps: int
) -> np.ndarray:
    """The forecasts, and the responses to a shock at the first step, each as `[model, step, window]`."""
    longest, back, reach = max(lags), np.array(lags), REACH * (1 + np.abs(earlier).max(0))
    past = np.zeros((longest + steps, 2, *weights.shape[::2]))
    past[:longest, 0], past[longest, 1] = latest(changes, longest)[:, None], 1
    heights, found = np.zeros(past.shape[1:]), np.empty((steps, *past.shape[1:]))
    heights[0] = earlier[-1]
    past[longest:, 0] = weights[:, -1]
    for step in range(steps):
        now = longest + step
        change = np.einsum("lpmw,mlw->pmw", past[now - back], weights[:, :ORDER])
        reached = heights + past[now] + change + weights[:, ORDER] * heights
        found[step] = reached.clip(-reach, reach)
        past[now], heights = found[step] - heights, found[step]
    return found.transpose(1, 2, 0, 3)


def analogues(
    values: Rows, seen: Seen, likeness: Sequence, steps: Steps, level: ByWindow, unit: ByWindow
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
    of_steps = {
        "spread": log_ratio(mean(np.abs(followed), weights)),
        "inner spread": log_ratio(high - low),
        "errors": log_ratio(mean(np.abs(errors), weights)),
        "lean": 2 * mean(errors / (1 + np.abs(errors)), weights),
        "count": np.log1p(ratio(weights.sum(0) ** 2, np.square(weights).sum(0))),
    }
    context = {"distance": log_ratio(np.sqrt(distance))}
    anchors = {"mean": centre, "median": centre + median, "regression": local}
    return Reading(context, of_steps, {name: each * unit for name, each in anchors.items()})


def _quartiles(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Over the neighbours. They show a calm regime, whose rare jumps would hide it from a mean."""
    counts = seen.sum(0)
    places = (np.array([0.25, 0.5, 0.75])[:, None, None] * counts).astype(int)
    found = np.take_along_axis(np.sort(np.where(seen, values, np.inf), 0), places, 0)
    return np.where(counts > 0, found, 0)

"""Forecasts by regressions on the window's own past."""

import itertools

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
    mean,
)

# A regression has so many lags of the changes, and at most so many rows, whose weights decay.
ORDER, MOST_ROWS, DECAY = 12, 640, 0.997
# The prior precision of the weight of each lag in turn, of the level, and of the constant.
PRECISIONS = np.array([3, 6, 10, 8, 12, 16, 16, 20, 20, 25, 30, 35, 1, 4.0])
# A path stays within so many times the window's greatest distance from its mean.
REACH = 100
# Beyond so many steps, a path stays where it is.
MOST_STEPS = 1000


def lags_for(seasons: tuple[int, int]) -> list[int]:
    """The first three, those of the seasons, and then the next in turn."""
    short, long = seasons
    seasonal = [short, 2 * short, long, 3 * short, short + 1, short - 1] if short > 1 else []
    wanted = dict.fromkeys(itertools.chain([1, 2, 3], seasonal, range(4, ORDER + 1)))
    return list(wanted)[:ORDER]


def autoregressions(
    values: Rows, seen: Seen, lags: list[int], steps: Steps, level: ByWindow, unit: ByWindow
) -> tuple[Reading, Float[np.ndarray, "step window"]]:
    """Each change is regressed on earlier ones; in the first model, on the distance from the mean too.

    So the first can return to its mean, and the second has a unit root. `values` are carried through gaps.
    The array is the mean of their responses to a shock, from the first step up to the furthest.
    """
    centre = mean(values[-MOST_ROWS:], seen[-MOST_ROWS:])
    heights = (values - centre) / unit
    changes = np.diff(heights, axis=0, prepend=heights[:1])
    counts = seen & np.vstack([np.zeros_like(seen[:1]), seen[:-1]])
    weights, variances = _fitted(heights, changes, counts, lags)
    reach = REACH * (1 + np.abs(heights).max(0))
    paths, responses = _ahead(
        weights, lags, heights[-1], changes, min(int(steps.max()), MOST_STEPS), reach
    )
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
        weights = np.linalg.solve(gram + ridge[..., None] * np.eye(ORDER + 2), products[..., None])[
            ..., 0
        ]
        variances = ((squares - (weights * products).sum(2)).clip(0) + variances) / (total + 1)
    return weights.mT, variances


def _ahead(
    weights: Float[np.ndarray, "model regressor window"],
    lags: list[int],
    height: ByWindow,
    changes: Rows,
    steps: int,
    reach: ByWindow,
) -> tuple[np.ndarray, np.ndarray]:
    """Each model's forecasts, and its responses to a shock at the first step, as `[model, step, window]`."""
    longest, back = max(lags), np.array(lags)
    past = np.zeros((longest + steps, 2, *weights.shape[::2]))
    past[:longest, 0], past[longest, 1] = latest(changes, longest)[:, None], 1
    heights, found = np.zeros(past.shape[1:]), np.empty((steps, *past.shape[1:]))
    heights[0] = height
    past[longest:, 0] = weights[:, -1]
    for step in range(steps):
        now = longest + step
        change = np.einsum("lpmw,mlw->pmw", past[now - back], weights[:, :ORDER])
        found[step] = (heights + past[now] + change + weights[:, ORDER] * heights).clip(
            -reach, reach
        )
        past[now], heights = found[step] - heights, found[step]
    forecasts, responses = found.transpose(1, 2, 0, 3)
    return forecasts, responses

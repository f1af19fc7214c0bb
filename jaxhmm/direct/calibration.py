"""What the validation period says of the errors: their size, their tails and their correlation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float, Int

from jaxhmm.direct import noise
from jaxhmm.direct.network import Prediction, Targets, mixed

DEGREES = 4, 6, 10, 30
# A network that has few rows to learn from may still be gaining when its scales are three times too small.
LOG_WIDTHS = 0, 0.15, 0.3, 0.5, 0.75, 1, 1.3


class Calibration(NamedTuple):
    """The network's scales are multiplied by `widths`, and its noise has these `degrees` of freedom.

    `correlation` is that of the steps' normal scores. `order` lists the regimes of each member in turn,
    from the calmest up. A window of only `few` values has its scales multiplied by `few_widths` too.
    """

    widths: Float[np.ndarray, " step"]
    degrees: int
    correlation: Float[np.ndarray, "step step"]
    order: Int[np.ndarray, " component"]
    few: tuple[int, ...]
    few_widths: Float[np.ndarray, "step few"]

    def factors(self, n_values: Int[np.ndarray, " window"]) -> Float[np.ndarray, "step window"]:
        shares = np.array([np.interp(n_values, self.few, row) for row in np.eye(len(self.few))])
        return self.widths[:, None] * (self.few_widths @ shares)


def validation_loss(prediction: Prediction, targets: Targets) -> float:
    """Minus the mean log-density, at the best of a few widths, since calibration will mend the width."""
    each = [_loss(prediction, targets, np.array([log_width])) for log_width in LOG_WIDTHS]
    return float(np.nan_to_num(min(each), nan=np.inf))


def calibrated(
    prediction: Prediction, targets: Targets, members: int, rng: np.random.Generator
) -> Calibration:
    """The log of the width is a line in the log of the step. It and the degrees maximise the likelihood."""
    from scipy.optimize import minimize  # It is slow to import.

    steps = np.log(np.arange(1, len(targets.values) + 1))
    basis = np.column_stack([np.ones(len(steps)), steps - steps.mean()])

    def best_line(degrees: int) -> tuple[float, int, np.ndarray]:
        found = minimize(
            lambda line: _loss(prediction, targets, basis @ line, degrees),
            [0.1, 0],
            method="COBYLA",
            options={"rhobeg": 0.1, "tol": 0.005, "maxiter": 25},
        )
        return found.fun, degrees, basis @ found.x

    _, degrees, log_widths = min(map(best_line, DEGREES), key=lambda found: found[0])
    errors = (targets.values - prediction.locations) / np.exp(
        prediction.log_scales + log_widths[:, None]
    )
    ranks = (np.exp(prediction.log_shares)[:, None] * noise.cdf(errors, degrees)).sum(0)
    if targets.is_censored is not None:
        ranks = np.where(targets.is_censored, ranks * rng.random(ranks.shape), ranks)
    scores = np.where(targets.is_seen, scipy.special.ndtri(ranks.clip(1e-4, 1 - 1e-4)), 0)
    calmness = np.asarray(prediction.log_scales).mean((1, 2)).reshape(members, -1)
    order = calmness.argsort(1) + calmness.shape[1] * np.arange(members)[:, None]
    correlation, ones = _correlation(scores, targets.is_seen), np.ones((len(steps), 1))
    return Calibration(np.exp(log_widths), degrees, correlation, order.ravel(), (1,), ones)


def widened_for_few(
    calibration: Calibration, season: int, shortened: Callable[[int], tuple[Prediction, Targets]]
) -> Calibration:
    """A new series tells less than the windows of the training did, and least before its second cycle.

    `shortened(n)` has validation windows that keep only their last n rows.
    """
    few = sorted({1, 2, season, season + 1, season + 3, 2 * season + 2})

    tried = 2 ** (np.arange(11) / 2)

    def best_widths(prediction: Prediction, targets: Targets) -> Float[np.ndarray, " step"]:
        each = [
            _log_densities(prediction, targets, np.log(k * calibration.widths), calibration.degrees)
            for k in tried
        ]
        return tried[np.where(targets.is_seen, each, 0).sum(2).argmax(0)]

    widths = [*(best_widths(*shortened(count)) for count in few), np.ones_like(calibration.widths)]
    return calibration._replace(few=(*few, 3 * season + 3), few_widths=np.column_stack(widths))


def carried_over(calibration: Calibration, before: Prediction, after: Prediction) -> Calibration:
    """The widths for a network `after` it has trained on the validation rows, less what its scales grew.

    It has then learnt how large their errors are, and the widths from `before` would count that twice.
    Scales that shrink are left so, since more training also makes the errors smaller.
    """
    old, new = (
        (np.exp(each.log_shares)[:, None] * each.log_scales).sum(0) for each in (before, after)
    )
    growth = np.exp(np.median(new - old, 1).clip(0))
    return calibration._replace(widths=calibration.widths / growth)


def _loss(
    prediction: Prediction, targets: Targets, log_widths: np.ndarray, degrees: int = DEGREES[0]
) -> float:
    each = _log_densities(prediction, targets, log_widths, degrees)
    return -float(each[targets.is_seen].mean(dtype=float))


def _log_densities(
    prediction: Prediction, targets: Targets, log_widths: np.ndarray, degrees: int
) -> Float[np.ndarray, "step window"]:
    log_widths = log_widths.astype(prediction.log_scales.dtype)
    widened = prediction._replace(log_scales=prediction.log_scales + log_widths[:, None])
    return np.asarray(mixed(widened, targets, degrees))


def _correlation(scores: Float[np.ndarray, "step window"], is_seen: Any) -> np.ndarray:
    """The mean products of the scores, which minimise the log-det criterion, as a correlation.

    With few windows it is drawn towards the matrix that depends only on the distance between two steps.
    """
    steps, windows = scores.shape
    sums = np.square(scores) @ is_seen.T
    found = scores @ scores.T / np.sqrt(sums * sums.T).clip(1e-12)
    by_distance = scipy.linalg.toeplitz([found.diagonal(k).mean() for k in range(steps)])
    found += (by_distance - found) * steps / (steps + windows)
    values, vectors = np.linalg.eigh(found)  # Gaps can leave it indefinite.
    found = vectors * values.clip(1e-6) @ vectors.T
    return found / np.sqrt(np.outer(found.diagonal(), found.diagonal()))

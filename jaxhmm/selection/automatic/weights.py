"""The CRPS of predictions and of their mixtures, and the weights that follow from it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhmm.data.design import Design
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.combined import for_member
from jaxhmm.forecasting.distribution import Cost
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.forecasting.scores import Trial
from jaxhmm.support.compiling import float64

# A prediction stands as equal masses at these quantiles. If it is simulated, it has so many paths.
LEVELS, PATHS = ((np.arange(10) + 0.5) / 10).tolist(), 256
# On one forecast, a CRPS that is 1% lower is worth about 0.01 of log-likelihood. Only this share of that is
# trusted, since the best model of one period is seldom the best of the next.
EVIDENCE = 0.5


class Predictions(NamedTuple):
    """Of the rows held out. NaN is no prediction."""

    trial: Trial
    quantiles: Float[np.ndarray, "level row"]


@float64()
def predictions_of(
    forecaster: Predictor, data: Design, rows: RowNumbers, horizon: int, seed: int
) -> Predictions:
    """`data` is the common design."""
    own, places = for_member(forecaster, data)
    blocks, begin = [], 0
    for each in forecaster.distributions(own, places[rows], horizon, Sampling(PATHS, seed), None):
        observed = data.targets[rows[begin : (begin := begin + len(each.valid))]]
        quantiles = each.quantiles(LEVELS, Cost.LOW)[..., 0].T
        blocks.append((*each.log_density_with_error(observed), each.mean(), quantiles))
    *trial, quantiles = map(np.concatenate, zip(*blocks, strict=True))
    return Predictions(Trial(*trial), quantiles.T)


class Distances(NamedTuple):
    """The mean distance of each model's draws from the value, and from each other model's draws.

    Each series is in its own unit, in which the models' CRPS is one on average.
    """

    to_value: Float[np.ndarray, "model row"]
    between: Float[np.ndarray, "model model row"]

    @classmethod
    def of(
        cls,
        quantiles: Float[np.ndarray, "model level row"],
        observed: Float[np.ndarray, " row"],
        series: Int[np.ndarray, " row"],
    ) -> "Distances":
        """Where a gap hides a row from a model, it is taken to do as the others did."""
        draws = quantiles - observed
        is_known = np.isfinite(draws).all(1, keepdims=True)
        draws = np.where(is_known, draws, 0)
        draws = np.where(is_known, draws, draws.sum(0) / is_known.sum(0).clip(1))
        between = [np.abs(own[:, None] - draws[:, None]).mean((1, 2)) for own in draws]
        found = cls(np.abs(draws).mean(1), np.array(between))
        # The median, so that one absurd model does not make the others look alike.
        totals = np.median([np.bincount(series, own) for own in found.crps], 0)
        unit = np.where(totals > 0, totals / np.bincount(series).clip(1), np.inf)[series]
        return cls(found.to_value / unit, found.between / unit)

    @property
    def crps(self) -> Float[np.ndarray, "model row"]:
        return self.to_value - self.between.diagonal().T / 2


def stacked(
    distances: Distances, usual: Float[np.ndarray, " model"], forecasts: float
) -> Float[np.ndarray, " model"]:
    """The weights that minimise the mixture's CRPS, plus their divergence from the `usual` ones.

    That divergence counts for less, the more separate `forecasts` the trial had. The problem is convex.
    """
    to_value, between = (EVIDENCE * forecasts * each.mean(-1) for each in distances)

    def loss(log_weights: np.ndarray) -> float:
        weights = np.exp(log_weights)
        return weights @ (to_value - between @ weights / 2 + log_weights - np.log(usual))

    def normalised(log_weights: np.ndarray) -> np.ndarray:
        return log_weights - np.logaddexp.reduce(log_weights)

    now, rate = normalised(np.log(usual)), 1.0
    for _ in range(300):  # Mirror descent, whose rate halves whenever a step fails.
        step = np.log(usual) - to_value + between @ np.exp(now) - now
        if loss(proposed := normalised(now + rate * step)) <= loss(now):
            now, rate = proposed, min(1.5 * rate, 1)
        else:
            rate /= 2
    return np.exp(now)

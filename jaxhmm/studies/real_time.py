"""The regimes as they could have been known at each origin of a backtest."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.filtering import matched, run_smoother
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.models.switching import Switching
from jaxhmm.results.fit import Fit
from jaxhmm.results.record import at_estimate
from jaxhmm.support.compiling import float64


class StableLabels:
    """It numbers the regimes of each fit so that they agree best with the last fit's, on the rows fitted."""

    def __init__(self) -> None:
        self.model: Switching | None = None
        self._order = np.zeros(1, int)

    @float64()
    def follow(self, result: Fit) -> Switching:
        """The model of `result`, with its regimes under those numbers."""
        same = np.arange(result.model.n_regimes)
        # A model that cannot be renumbered is never put in order, so a refit keeps the numbers it began with.
        is_fixed = (
            result.model.effects is not None or result.model.chain.permuted(same, same) is None
        )
        if self.model is None or len(same) == 1 or is_fixed:
            self.model, self._order = result.model, same
        else:
            earlier = run_smoother(self.model, result.data).probabilities
            self.model, self._order = matched(result.model, result.data, earlier)
        return self.model

    @float64()
    def probabilities(
        self, result: Fit, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling
    ) -> Float[np.ndarray, "row 2 regime"]:
        """From the origin of each of `rows`: the regime at that origin, and the one on the row."""
        forecaster = at_estimate(result)
        inference = forecaster.applied_to(data := forecaster.conformed(data))
        filtered = inference.models.filters.by_regime(inference.filtered()[0, rows - horizon])
        blocks = forecaster.distributions(data, rows, horizon, sampling, None)
        predicted = np.concatenate([block.regimes() for block in blocks])
        return np.stack([filtered, predicted], 1)[..., self._order]


def regime_table(
    probabilities: Float[np.ndarray, "row 2 regime"], data: Design, rows: RowNumbers, horizon: int
) -> tuple[pd.DataFrame, int]:
    """A row for each origin, and how often the likeliest regime there differs from that at the last."""
    # The first row of a sequence is predicted from no row at all.
    sequence, origins = data.first.cumsum(), rows - horizon
    is_inside = (origins >= 0) & (sequence[origins] == sequence[rows])
    probabilities, origins = probabilities[is_inside], origins[is_inside]
    kinds = ["filtered", "predicted"], range(probabilities.shape[2])
    columns = pd.MultiIndex.from_product(kinds, names=[None, "regime"])
    table = pd.DataFrame(probabilities.reshape(len(origins), -1), data.index[origins], columns)
    changes = np.diff(probabilities[:, 0].argmax(1)) != 0
    return table, int(np.count_nonzero(changes & (np.diff(sequence[origins]) == 0)))

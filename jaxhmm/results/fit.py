"""The result of estimation."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design, conform, labels
from jaxhmm.estimators.problem import Criterion
from jaxhmm.messages import require_known
from jaxhmm.models.compatibility import require_supported
from jaxhmm.models.logit import Logit
from jaxhmm.models.space import Space
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve
from jaxhmm.results import summary
from jaxhmm.results.posterior import best_path, posterior


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. Everything is in the user's units, as NumPy and pandas objects.

    A method that takes `data` accepts a design or a table, matches its columns by name, and by
    default uses the training data.

    Attributes:
        model: the best start's model, ready for the pure functions.
        data: the training data.
        log_likelihood: their total log-likelihood, conditional on the first lags.
        converged: whether the best start met its tolerance, with no regime collapsed.
        restarts: one row per start: its final `criterion`, its `iterations` and its `status`,
            which is converged, capped, non-finite or degenerate.
        traces: one column per start, holding the criterion after each iteration.
        method, criterion, weight_decay: how it was estimated.
        notes: the warnings that the fit raised.
        history: the search of `prune` or `select`, and otherwise None.
    """

    model: Switching
    data: Design
    log_likelihood: float
    converged: bool
    restarts: pd.DataFrame
    traces: pd.DataFrame
    method: str
    criterion: Criterion
    weight_decay: float
    notes: tuple[str, ...] = ()
    history: pd.DataFrame | None = None
    # The flat parameters of the other sound starts, best first.
    _runners_up: Float[np.ndarray, "start parameter"] = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def n_obs(self) -> int:
        return self.data.n_obs

    @cached_property
    def n_params(self) -> int:
        """The number of free parameters: fixed and pruned ones do not count, shared ones once."""
        return int(Space.of(self.model, self.data).free.sum())

    @property
    def aic(self) -> float:
        return -2 * self.log_likelihood + 2 * self.n_params

    @property
    def bic(self) -> float:
        return -2 * self.log_likelihood + self.n_params * float(np.log(self.n_obs))

    @property
    def transition(self) -> Float[np.ndarray, "regime regime"]:
        """P(next regime j | regime i); if covariates drive it, its mean over the training rows."""
        matrices = np.asarray(self.model.chain(self.data.transition_inputs.T))  # pyright: ignore
        return matrices.mean(0) if isinstance(self.model.chain, Logit) else matrices

    @property
    def expected_durations(self) -> Float[np.ndarray, " regime"]:
        """The mean number of steps that a visit to each regime lasts."""
        leaving = (self.transition * (1 - np.eye(self.model.n_regimes))).sum(1)
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / leaving

    def score(self, data: Any = None) -> float:
        """The total log-likelihood of `data`."""
        return posterior(*self._applied_to(data)).log_likelihood

    def regimes(
        self, data: Any = None, *, kind: Literal["smoothed", "filtered", "predicted"] = "smoothed"
    ) -> pd.DataFrame:
        """Each regime's probability on each row.

        `smoothed` uses all the data, `filtered` the rows up to this one, `predicted` those before.
        """
        require_known("kind", kind, ("smoothed", "filtered", "predicted"))
        model, data = self._applied_to(data)
        probabilities = model._by_regime(getattr(posterior(model, data), kind))
        return pd.DataFrame(probabilities, data.index, pd.RangeIndex(model.n_regimes, name="regime"))

    def decode(self, data: Any = None) -> pd.Series:
        """The most probable regime path, by Viterbi's algorithm."""
        model, data = self._applied_to(data)
        return pd.Series(best_path(model, data), data.index, name="regime")

    def summary(self) -> str:
        """The fit as a table, for a terminal or a notebook."""
        return summary.summarise(self)

    def __repr__(self) -> str:
        return (
            f"Fit({self.model.n_regimes} regime(s), {self.n_params} parameters, {self.n_obs} "
            f"observations, log-likelihood {self.log_likelihood:.3f}, converged={self.converged})"
        )

    def _applied_to(self, data: Any, model: Switching | None = None) -> tuple[Switching, Design]:
        """`data` laid out like the training data, and the model to run on them.

        An estimated initial distribution says where the training sequences began, often with
        certainty. Data that begin elsewhere get it blended with one uniform pseudo-sequence.
        """
        model = self.model if model is None else model
        if data is None:
            return model, self.data
        data = conform(data, labels(self.data).columns)
        if not len(data):
            raise ValueError("The data have 0 rows.")
        require_supported(model, data)
        if model.start is None or _begin_alike(data, self.data):
            return model, data
        blended = self.data.first.sum() * model.start() + 1 / model.n_regimes
        return evolve(model, start=model.start.start(np.asarray(blended))), data


def _begin_alike(data: Design, training: Design) -> bool:
    def openings(rows: Design) -> np.ndarray:
        return np.hstack([rows.targets[rows.first], rows.regressors[rows.first]])

    ours, theirs = openings(data), openings(training)
    same_values = np.array_equal(ours, theirs[: len(ours)], equal_nan=True)
    return same_values and str(data[:1].index[0]) == str(training[:1].index[0])

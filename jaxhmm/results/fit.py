"""The result of estimation."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design, labels
from jaxhmm.data.sequences import each_sequence, last_rows, sequence_names
from jaxhmm.forecasting.filtering import best_path, run_filter, run_smoother, score
from jaxhmm.forecasting.scores import average_scores
from jaxhmm.forecasting.tables import Request, as_frame, as_levels
from jaxhmm.forecasting.weighted import WeightedModels
from jaxhmm.models.switching import Switching
from jaxhmm.parameters.free import FreeParameters
from jaxhmm.parameters.names import describe
from jaxhmm.results.diagnostics import ljung_box, pseudo_residuals
from jaxhmm.results.record import Record, error_scatter, forecaster, runners_up, with_runners_up
from jaxhmm.results.summary import summarise
from jaxhmm.storage.fits import read_fit, write_fit
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import require_count, require_known

Numbers = float | Iterable[float]


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Record):
    """A fitted model. Everything is in the user's units, as NumPy and pandas objects.

    A method that takes `data` accepts a design or a table, matches its columns by name, and by
    default uses the training data.

    Attributes:
        model: the best start's model, ready for the pure functions.
        data: the training data.
        log_likelihood: their total log-likelihood, conditional on the first lags.
        converged: whether the best start met its tolerance, with no regime collapsed.
        restarts: one row per start: its final `criterion`, its `iterations` and its `status`,
            which is converged, capped, non-finite or degenerate. A capped start was
            `dropped_early` if `method="auto"` went on with better ones instead.
        traces: one column per start, holding the criterion after each iteration.
        method, criterion, weight_decay: how it was estimated.
        notes: the warnings that the fit raised.
        history: the search of `prune` or `select`, and otherwise None.
    """

    def bic_star(self, gamma: float | None = None) -> float:
        """Mangeas's BIC*: mean squared error + gamma · weights · ln(n) / n.

        `gamma` should be about the noise variance, and the same for all the models compared. By
        default it is this fit's mean squared error.
        """
        error = float(np.trace(self._error_scatter))
        return error + (error if gamma is None else gamma) * self._weight_penalty

    @property
    def log_det_bic(self) -> float:
        """ln det of the errors' covariance + weights · ln(n) / n (thesis 4.4.2)."""
        return float(np.linalg.slogdet(self._error_scatter)[1]) + self._weight_penalty

    def score(self, data: Any = None, *, by_sequence: bool = False) -> Any:
        """The total log-likelihood of `data`; or `by_sequence`, a Series with that of each."""
        model, data = self._applied_to(data)
        if not by_sequence:
            return score(model, data)
        scores = [self.score(part) for part in each_sequence(data)]
        return pd.Series(scores, sequence_names(data), name="log_likelihood")

    def regimes(
        self, data: Any = None, *, kind: Literal["smoothed", "filtered", "predicted"] = "smoothed"
    ) -> pd.DataFrame:
        """Each regime's probability on each row.

        `smoothed` uses all the data, `filtered` the rows up to this one, `predicted` those before.
        """
        require_known("kind", kind, ("smoothed", "filtered", "predicted"))
        model, data = self._applied_to(data)
        if kind == "smoothed":
            probabilities = run_smoother(model, data).probabilities
        else:
            models = WeightedModels.of([model])
            probabilities = models.models.by_regime(getattr(run_filter(models, data), kind)[0])
        return pd.DataFrame(
            probabilities, data.index, pd.RangeIndex(model.n_regimes, name="regime")
        )

    def decode(self, data: Any = None) -> pd.Series:
        """The most probable regime path, by Viterbi's algorithm."""
        model, data = self._applied_to(data)
        return pd.Series(best_path(model, data), data.index, name="regime")

    def predict(
        self,
        data: Any = None,
        *,
        horizon: int = 1,
        quantiles: Numbers = (),
        exceed: Numbers = (),
        counts: Numbers = (),
        experts: bool = False,
        regimes: bool = False,
        average: int = 1,
        paths: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """For each row, the prediction made `horizon` steps before it: `mean`, and what is asked.

        No later target is used, for the lags or for the regime; inputs count as known. It is exact
        unless some lag is shorter than `horizon`. A row with a needed value missing gets NaN. A
        target of text has no mean, and gets the probability of each symbol, as `P(=rain)`.

        Args:
            quantiles: levels, giving columns such as `q0.05`.
            exceed: thresholds, giving columns such as `P(>120)`.
            counts: values of a discrete target, giving columns such as `P(=3)`.
            experts: add each regime's own prediction, as `expert0`, `expert1`, …
            regimes: add each regime's probability, as `regime0`, `regime1`, …
            average: mix the laws of this many of the best starts, with equal weights.
            paths, seed: for a simulation; by default 1,000 paths for each row.
        """
        request = Request.parse(self.data, quantiles, exceed, counts, experts, regimes)
        mixture = forecaster(self, average)
        return mixture.predict(mixture.conformed(data), request, horizon, paths, seed)

    def forecast(
        self,
        steps: int,
        *,
        inputs: Any = None,
        quantiles: Numbers = (),
        seed: int = 0,
        data: Any = None,
        exceed: Numbers = (),
        counts: Numbers = (),
        experts: bool = False,
        regimes: bool = False,
        samples: int = 0,
        average: int = 1,
        paths: int | None = None,
    ) -> pd.DataFrame:
        """The `steps` rows after the end of `data`, on continued dates.

        A panel gets them for each sequence, under its name, and a list of tables for its last.
        It is exact as long as the lags are known, and simulated from there, by default along up to
        20,000 paths. The other options are those of `predict`.

        Args:
            inputs: the future values of the inputs and transition inputs: a table, a dictionary or
                an array. Rows are matched by their dates or labels, and those with neither are taken
                in order. For a panel, give them by name as the data were, or once for all.
            samples: add this many whole future paths, as `sample0`, `sample1`, …
        """
        request = Request.parse(self.data, quantiles, exceed, counts, experts, regimes)
        mixture = forecaster(self, average)
        return mixture.forecast(
            mixture.conformed(data), request, steps, inputs, samples, paths, seed
        )

    def evaluate(
        self,
        data: Any = None,
        *,
        last: int | None = None,
        horizon: int = 1,
        quantiles: Numbers = (0.05, 0.95),
        average: int = 1,
        paths: int | None = None,
        seed: int = 0,
    ) -> pd.Series | pd.DataFrame:
        """Scores of `predict`: `rmse`, `nmse`, `log_score`, `crps`, `pinball` and `coverage`.

        `last` scores only that many final rows, in a panel of each sequence, the earlier ones
        serving as their past. `coverage` is that of the outermost `quantiles`, and `log_score` is
        the mean log-density of whole rows. A target of text gets `log_score` and `accuracy`.
        """
        levels, mixture = as_levels(quantiles), forecaster(self, average)
        data = mixture.conformed(data)
        rows = last_rows(data, require_count("last", len(data) if last is None else last, 1))
        return average_scores(
            mixture.scores(data, rows, levels, horizon, paths, seed), levels, data
        )

    def residuals(self, data: Any = None, *, seed: int = 0) -> pd.DataFrame:
        """One-step pseudo-residuals: under a right model, independent and standard normal.

        Those of counts are randomised, by `seed`.
        """
        mixture = forecaster(self)
        data = mixture.conformed(data)
        with float64():
            [law] = mixture.laws(data, np.arange(len(data)))
            values = pseudo_residuals(law, data.targets, seed)
        return pd.DataFrame(values, data.index, pd.Index(labels(data).columns.targets))

    def diagnostics(self, data: Any = None, *, lags: int = 10, seed: int = 0) -> pd.DataFrame:
        """By lag: the `autocorrelation` of `residuals`, the `ljung_box` statistic and its `p_value`."""
        _, data = self._applied_to(data)
        residuals = self.residuals(data, seed=seed).to_numpy()
        columns = ljung_box(residuals, data.first, require_count("lags", lags, 1))
        return as_frame(columns, data[:lags]).set_axis(pd.RangeIndex(1, lags + 1, name="lag"))

    def summary(self) -> str:
        """The fit as a table, for a terminal or a notebook."""
        return summarise(self)

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, atomically, for `jh.load`. It holds the training data, and no code."""
        write_fit(path, vars(self) | {"runners_up": runners_up(self)})

    def __repr__(self) -> str:
        return (
            f"Fit({self.model.n_regimes} regime(s), {self.n_params} parameters, {self.n_obs} "
            f"observations, log-likelihood {self.log_likelihood:.3f}, converged={self.converged})"
        )

    @cached_property
    def _error_scatter(self) -> Float[np.ndarray, "target target"]:
        return error_scatter(self)

    @property
    def _weight_penalty(self) -> float:
        is_coefficient = np.array([p.is_coefficient for p in describe(self.model, self.data)])
        weights = np.sum(FreeParameters.of(self.model, self.data).free & is_coefficient)
        return float(weights * np.log(self.n_obs) / self.n_obs)

    def _applied_to(self, data: Any) -> tuple[Switching, Design]:
        """The model to run on `data`, and those laid out like the training data."""
        best = forecaster(self)
        data = best.conformed(data)
        return best.models_for(data)[0], data


def load(path: str | os.PathLike, *, template: Switching | None = None) -> Fit:
    """Open what `Fit.save` wrote. Nothing in the file is run.

    A fit that uses a module or a family of your own needs a `template`: a model built the same
    way, with any values.
    """
    fields = read_fit(path, template)
    others = fields.pop("runners_up")
    return with_runners_up(Fit(**fields), others)

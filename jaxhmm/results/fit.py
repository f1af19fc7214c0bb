"""The result of estimation."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.compiling import float64
from jaxhmm.data.design import Design, conform, labels
from jaxhmm.data.future import extended, joined_futures
from jaxhmm.data.sequences import RowNumbers, each_sequence, last_rows, sequence_names
from jaxhmm.estimators.information import INFORMATIONS, Information
from jaxhmm.estimators.problem import Criterion
from jaxhmm.estimators.task import Task
from jaxhmm.limits import require_memory
from jaxhmm.messages import require_count, require_known
from jaxhmm.models.compatibility import require_supported
from jaxhmm.models.logit import Logit
from jaxhmm.models.parameters import unflatten
from jaxhmm.models.space import Space, describe, unused_regressors
from jaxhmm.models.switching import Switching
from jaxhmm.results.diagnostics import ljung_box, pseudo_residuals
from jaxhmm.results.estimates import estimate_table, given_table
from jaxhmm.results.forecasts import Future
from jaxhmm.results.horizons import predictive_laws, states_ahead
from jaxhmm.results.openings import for_data
from jaxhmm.results.posterior import best_path, run_filter, run_smoother
from jaxhmm.results.predictive import Predictive
from jaxhmm.results.scores import average_scores, row_scores
from jaxhmm.results.stability import Stability, stability
from jaxhmm.results.summary import summarise
from jaxhmm.results.tables import Request, as_frame, as_levels, join_blocks
from jaxhmm.storage.fits import read_fit, write_fit

Numbers = float | Iterable[float]
# The `method` of a fit whose parameters are known.
GIVEN = "given"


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
            which is converged, capped, non-finite or degenerate. A capped start was
            `dropped_early` if `method="auto"` went on with better ones instead.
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
    _runners_up: Float[np.ndarray, "start parameter"] = field(
        default_factory=lambda: np.zeros((0, 0))
    )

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

    @cached_property
    def params(self) -> pd.DataFrame:
        """`estimates()` with its defaults."""
        return self.estimates()

    def estimates(
        self, *, information: Information = "observed", level: float = 0.95
    ) -> pd.DataFrame:
        """One row per free parameter: `estimate`, `std_error`, `z`, `p_value`, `lower`, `upper`.

        Where there is no standard error, `note` says why.

        Args:
            information: `"observed"`, `"gauss_newton"`, `"outer_product"` or `"sandwich"`.
            level: of the confidence interval.
        """
        require_known("information", information, INFORMATIONS)
        with float64():
            [level] = as_levels(level, "level")
            if self.method == GIVEN:
                return given_table(self.model, self.data)
            options = self.criterion, self.weight_decay
            task = Task.of(self.model, self.data, *options, is_sound=not self._is_degenerate)
            return estimate_table(task, information, level)

    def stability(self, moment: float = 2) -> Stability:
        """A sufficient condition for an ergodic process with that `moment` finite (thesis 8.1.3)."""
        return stability(self.model, moment)

    @property
    def dropped(self) -> list[str]:
        """The regressors that the model does without, all their weights being fixed at zero."""
        return list(compress(self.data.regressor_names, unused_regressors(self.model, self.data)))

    @property
    def transition(self) -> Float[np.ndarray, "regime regime"]:
        """P(next regime j | regime i); if covariates drive it, its mean over the training rows."""
        matrices = np.asarray(self.model.chain(self.data.transition_inputs.T))
        return matrices.mean(0) if isinstance(self.model.chain, Logit) else matrices

    @property
    def expected_durations(self) -> Float[np.ndarray, " regime"]:
        """The mean number of steps that a visit to each regime lasts."""
        leaving = (self.transition * (1 - np.eye(self.model.n_regimes))).sum(1)
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / leaving

    def score(self, data: Any = None, *, by_sequence: bool = False) -> Any:
        """The total log-likelihood of `data`; or `by_sequence`, a Series with that of each."""
        model, data = self._applied_to(data)
        if not by_sequence:
            return run_filter(model, data).log_likelihood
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
            probabilities = model._by_regime(getattr(run_filter(model, data), kind))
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
        request = Request.parse(self.data, quantiles, exceed, counts, experts)
        models, data = self._ensemble(data, average, labelled=experts or regimes)
        with float64():
            laws = self._laws(models, data, np.arange(len(data)), horizon, paths, seed)
            columns = join_blocks(map(request.answer, laws))
            states = states_ahead(models[0], data, horizon) if regimes else None
        return as_frame(columns, data, None if states is None else self.model._by_regime(states))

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
        request = Request.parse(self.data, quantiles, exceed, counts, experts)
        steps, seed = require_count("steps", steps, 1), require_count("seed", seed)
        paths = None if paths is None else require_count("paths", paths, 1)
        size = self.model._n_states + self.data.regressors.shape[1] + 3 * len(self._scale)
        drawn = max(require_count("samples", samples), paths or 1, 1000 * bool(self.model.lags))
        require_memory(
            4 * steps * size * drawn,
            f"{drawn:,} path(s) of {steps:,} steps",
            "Ask for fewer steps, paths or samples.",
        )
        _, data = self._applied_to(data)
        tables = []
        for number, rows in enumerate(extended(data, steps, inputs)):
            models = self._models_for(rows, average, labelled=experts or regimes)
            with float64():
                future = Future(models, rows, steps, seed)
                columns = join_blocks(map(request.answer, future.laws(self._scale, paths)))
                if samples:
                    draws = request.as_values(future.samples(samples, number))
                    columns |= {f"sample{i}": draws[..., i] for i in range(samples)}
            shares = self.model._by_regime(future.predicted[0][-steps:]) if regimes else None
            tables.append(as_frame(columns, rows[-steps:], shares))
        return joined_futures(tables, data)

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
        levels = as_levels(quantiles)
        models, data = self._ensemble(data, average)
        rows = last_rows(data, require_count("last", len(data) if last is None else last, 1))
        with float64():
            laws = self._laws(models, data, rows, horizon, paths, seed)
            return average_scores(row_scores(laws, data, rows, levels), levels, data)

    def residuals(self, data: Any = None, *, seed: int = 0) -> pd.DataFrame:
        """One-step pseudo-residuals: under a right model, independent and standard normal.

        Those of counts are randomised, by `seed`.
        """
        models, data = self._ensemble(data)
        with float64():
            values = pseudo_residuals(
                next(self._laws(models, data, np.arange(len(data)))), data.targets, seed
            )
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
        write_fit(path, self)

    def __repr__(self) -> str:
        return (
            f"Fit({self.model.n_regimes} regime(s), {self.n_params} parameters, {self.n_obs} "
            f"observations, log-likelihood {self.log_likelihood:.3f}, converged={self.converged})"
        )

    @property
    def _is_degenerate(self) -> bool:
        statuses = set(self.restarts["status"])
        return bool(statuses) and not statuses & {"converged", "capped"}

    @cached_property
    def _scale(self) -> Float[np.ndarray, " target"]:
        spread = pd.DataFrame(self.data.targets).std(ddof=0).to_numpy()
        return np.where(spread > 0, spread, 1)

    @cached_property
    def _error_scatter(self) -> Float[np.ndarray, "target target"]:
        if labels(self.data).columns.symbols:
            raise ValueError("A target of text has no squared error. Use the BIC or the AIC.")
        means = self.predict().to_numpy()
        errors = (self.data.targets - means)[self.data.observed]
        return errors.T @ errors / self.n_obs

    @property
    def _weight_penalty(self) -> float:
        of_expert = [p.role in ("weight", "bias", "other") for p in describe(self.model, self.data)]
        weights = np.sum(Space.of(self.model, self.data).free & np.array(of_expert))
        return float(weights * np.log(self.n_obs) / self.n_obs)

    def _laws(
        self,
        models: list[Switching],
        data: Design,
        rows: RowNumbers,
        horizon: int = 1,
        paths: int | None = None,
        seed: int = 0,
    ) -> Iterator[Predictive]:
        paths = -(-require_count("paths", 1000 if paths is None else paths, 1) // len(models))
        horizon, seed = require_count("horizon", horizon, 1), require_count("seed", seed)
        return predictive_laws(models, data, rows, horizon, self._scale, paths, seed)

    def _ensemble(
        self, data: Any, average: int = 1, labelled: bool = False
    ) -> tuple[list[Switching], Design]:
        """The best `average` starts' models, and `data` laid out for them."""
        _, data = self._applied_to(data)
        return self._models_for(data, average, labelled), data

    def _models_for(
        self, data: Design, average: int = 1, labelled: bool = False
    ) -> list[Switching]:
        """The best `average` starts' models, each ready to run on `data`."""
        if require_count("average", average, 1) > len(self._runners_up) + 1:
            raise ValueError(
                f"average={average}, but this fit keeps {len(self._runners_up) + 1} sound start(s)."
            )
        if labelled and average > 1:
            raise ValueError(
                "Regimes differ between starts, so experts= and regimes= need average=1."
            )
        others = [unflatten(self.model, values) for values in self._runners_up[: average - 1]]
        if data is self.data or self.method == GIVEN:
            return [self.model, *others]
        return [for_data(model, data, self.data) for model in (self.model, *others)]

    def _applied_to(self, data: Any) -> tuple[Switching, Design]:
        """The model to run on `data`, and those laid out like the training data."""
        if data is None or data is self.data:
            return self.model, self.data
        data = conform(data, labels(self.data).columns)
        if not len(data):
            raise ValueError("The data have 0 rows.")
        require_supported(self.model, data)
        return self._models_for(data)[0], data


def load(path: str | os.PathLike, *, template: Switching | None = None) -> Fit:
    """Open what `Fit.save` wrote. Nothing in the file is run.

    A fit that uses a module or a family of your own needs a `template`: a model built the same
    way, with any values.
    """
    return Fit(**read_fit(path, template))

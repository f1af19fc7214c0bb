"""The result of estimation."""

import os
from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.appending import appended
from jaxhmm.data.sequences import each_sequence, sequence_names
from jaxhmm.fitting.bootstrap import Study, bootstrap_table
from jaxhmm.fitting.estimation import Estimation
from jaxhmm.forecasting.filtering import Inference
from jaxhmm.forecasting.predictor import Predictor
from jaxhmm.models.parameters.table import table_of
from jaxhmm.results.dynamics import impulse_responses, variance_shares
from jaxhmm.results.posterior import posterior
from jaxhmm.results.predicting import Ensemble, Numbers, Predicting, diagnostics_of, residuals_of
from jaxhmm.results.record import (
    Record,
    at_estimate,
    error_scatter,
    fields_of,
    forecaster,
    with_appended,
)
from jaxhmm.results.reporting import coefficient_table, spell_table
from jaxhmm.results.storage.fits import encode_fit
from jaxhmm.results.summary import appended_facts, summarise
from jaxhmm.results.uncertainty.curvature import Information
from jaxhmm.support.messages import require_known
from jaxhmm.support.progress import waiting


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Record, Predicting):
    """A fitted model. Everything is in the user's units, as NumPy and pandas objects.

    A method that takes `data` accepts a design or a table, matches its columns by name, and by
    default uses the fit's own `data`. It takes them as a series of their own, whose filter starts
    afresh; only `forecast` lets later rows continue the fit's. For the others, use `append`.

    Attributes:
        model: the best start's model, ready for the pure functions.
        data: the training data, and any rows that were appended.
        log_likelihood: their total log-likelihood, conditional on the first lags. It has no
            part of the prior, and is on the user's scale whatever the design's transform. Random
            effects are integrated out of it, and splines are at their estimates.
        prior, log_prior: the `Prior` or None, and its log-density at the estimate, up to a constant.
        converged: whether the best start met its tolerance, with no regime collapsed.
        restarts: one row per start: its final `criterion`, with any penalty or prior, its `iterations`
            and its `status`, which is converged, capped, non-finite or degenerate. A capped start was
            `dropped_early` if `method="auto"` went on with better ones instead.
        traces: one column per start, holding the criterion after each iteration.
        method, criterion, weight_decay: how it was estimated.
        notes: the warnings that the fit raised.
        history: the search of `prune` or `select`, and otherwise None.
        runners_up: the flat parameters of the other sound starts, best first.
        options: the other arguments of `fit`, by which it is fitted again.
        before_append: if rows were appended, the fit as it was before any of them.
    """

    @classmethod
    def of(cls, found: Estimation) -> Self:
        """The fit that an estimation gives."""
        return cls(**{each.name: getattr(found, each.name) for each in fields(found)})

    def append(self, rows: Any) -> "Fit":
        """The same parameters, with `rows` added to the data. Nothing is refitted, and this fit is unchanged.

        `data`, `n_obs`, `log_likelihood` and every method's default rows are then the whole history, as
        from `apply`. Standard errors, a prior's posterior and the start of a GARCH or moving-average
        recursion remain those of the rows that were fitted.

        Rows are placed by their dates or labels, and those that have none come straight after the old
        ones. Steps that they skip become missing rows. They may repeat old rows and fill in missing
        values, but a value that contradicts an old one is refused.

        Args:
            rows: a table with the same columns, a design, or one row. A panel's go by name: they may be
                of some sequences only, or begin a new one. After a list of tables, a lone table
                continues the last.

        Examples:
            >>> quakes = jh.datasets.load("earthquakes")
            >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
            >>> jh.apply(model, jh.design(quakes[:100])).append(quakes[100:]).n_obs
            107
        """
        return with_appended(self, appended(self.data, rows))

    def bic_star(self, gamma: float | None = None) -> float:
        """Mangeas's BIC*: mean squared error + gamma · weights · ln(n) / n.

        `gamma` should be about the noise variance, and the same for all the models compared. By
        default it is this fit's mean squared error.
        """
        error = float(np.trace(self._error_scatter))
        return error + (error if gamma is None else gamma) * self._weight_penalty

    @property
    def log_det_bic(self) -> float:
        """ln det of the errors' covariance + weights · ln(n) / n (Rynkiewicz, 2000, section 4.4.2)."""
        return float(np.linalg.slogdet(self._error_scatter)[1]) + self._weight_penalty

    def score(self, data: Any = None, *, by_sequence: bool = False) -> Any:
        """The total log-likelihood of `data`; or `by_sequence`, a Series with that of each."""
        inference = self._applied_to(data)
        if not by_sequence:
            return inference.log_likelihood()
        scores = [self.score(part) for part in each_sequence(inference.data)]
        return pd.Series(scores, sequence_names(inference.data), name="log_likelihood")

    def regimes(
        self, data: Any = None, *, kind: Literal["smoothed", "filtered", "predicted"] = "smoothed"
    ) -> pd.DataFrame:
        """Each regime's probability on each row.

        `smoothed` uses all the data, `filtered` the rows up to this one, `predicted` those before.
        """
        require_known("kind", kind, ("smoothed", "filtered", "predicted"))
        inference = self._applied_to(data)
        if kind == "smoothed":
            probabilities = inference.smoothed().probabilities
        else:
            states = inference.filtered()[0] if kind == "filtered" else inference.predicted()
            probabilities = inference.models.filters.by_regime(states)
        regimes = pd.RangeIndex(self.model.n_regimes, name="regime")
        return pd.DataFrame(probabilities, inference.data.index, regimes)

    def decode(self, data: Any = None) -> pd.Series:
        """The most probable regime path, by Viterbi's algorithm."""
        inference = self._applied_to(data)
        return pd.Series(inference.best_path(), inference.data.index, name="regime")

    def spells(self, data: Any = None) -> pd.DataFrame:
        """Each stay along the path of `decode`: its `regime`, its `start` and `end` rows, and its `length`.

        Several sequences are under their names. The first and last stays of each are cut short by the data.
        """
        inference = self._applied_to(data)
        return spell_table(inference.best_path(), inference.data)

    def coefficients(
        self, *, std_errors: bool = False, information: Information = "observed"
    ) -> pd.DataFrame:
        """The estimates with a column for each regime, ready for `to_latex`.

        With several targets, the rows are under their equations. A shared parameter is in every column, and
        a fixed one in none. The last rows are of the moves out of each regime: all the probabilities of a
        constant chain, such as `p[->1]`, or else its parameters.

        Args:
            std_errors: give each regime two columns, `estimate` and `std_error`.
            information: as for `estimates`.
        """
        return coefficient_table(self, std_errors, information)

    @waiting("finding the responses")
    def impulse_response(
        self,
        steps: int,
        *,
        shock: Hashable | None = None,
        regime: int | None = None,
        hold: bool = False,
        quantiles: Numbers = (),
        data: Any = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """How a shock moves the `mean` of each target, from step 0, the impact, to step `steps`.

        A shock s is one standard deviation of a target's error e, in the regime of the impact, and is added
        to that error: the response is E[y(e + s)] - E[y(e)]. Shocks are orthogonalised in the targets' order,
        so none moves an earlier target on impact. The response is exact for linear Gaussian regimes.
        Otherwise it is simulated from the end of the data, with the inputs at their last values, and with
        the same random numbers with and without the shock. It is on the user's scale, whatever the design's
        transform and differences.

        Args:
            shock: the target whose error is shocked. By default each is, under an outer level of the index.
            regime: the regime of the impact. By default each has the probability that the data leave it.
            hold: stay in that regime. By default the chain moves on.
            quantiles: add these quantiles of the response, over Laplace's approximation to the posterior.
            data: begin from the end of these rows, as for `forecast`; of several sequences, from the last.
            seed: for the simulation and the posterior's draws.
        """
        return impulse_responses(
            self, steps, shock, quantiles, seed, data=data, regime=regime, hold=hold
        )

    @waiting("finding the responses")
    def variance_decomposition(
        self,
        steps: int,
        *,
        regime: int | None = None,
        hold: bool = False,
        data: Any = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Under each target, each shock's share of its squared responses up to each step.

        In one linear regime that is the share of the forecast's error variance. Otherwise it is the
        generalised decomposition of Lanne and Nyberg (2016), which leaves out the variance that comes from
        the switching itself. The options are those of `impulse_response`.
        """
        return variance_shares(self, steps, seed, data=data, regime=regime, hold=hold)

    def bootstrap(
        self,
        replicates: int = 199,
        *,
        seed: int = 0,
        progress: bool | None = None,
        checkpoint: str | os.PathLike | None = None,
    ) -> pd.DataFrame:
        """The parameters refitted to data drawn from this fit, with a row for each replicate.

        The regimes of each are numbered to match this fit's. A replicate that fails is a row of NaN, and a
        warning counts those. The data are drawn and refitted as in `likelihood_ratio_test`, whose options
        these are.
        """
        return bootstrap_table(self, Study(replicates, seed, progress, checkpoint))

    def residuals(self, data: Any = None, *, seed: int = 0) -> pd.DataFrame:
        """One-step pseudo-residuals: under a right model, independent and standard normal.

        Those of counts are randomised, by `seed`.
        """
        return residuals_of(at_estimate(self), data, seed)

    def diagnostics(self, data: Any = None, *, lags: int = 10, seed: int = 0) -> pd.DataFrame:
        """By lag: the `autocorrelation` of `residuals`, the `ljung_box` statistic and its `p_value`."""
        return diagnostics_of(at_estimate(self), data, lags, seed)

    @waiting("drawing from the posterior")
    def posterior(
        self,
        method: Literal["laplace", "nuts"] = "laplace",
        *,
        draws: int | None = None,
        chains: int = 4,
        warmup: int = 500,
        seed: int = 0,
    ) -> Ensemble:
        """Draws of the parameters, whose predictions carry their uncertainty.

        Without a prior it is under a flat one. A fit with a prior already predicts as its default
        posterior does. One without has bands that are drawn about its best start alone.

        Args:
            method: `"laplace"` is a normal approximation about each good start, with networks
                linearised. `"nuts"` samples around the best start, and needs blackjax.
            draws: how many; by default 4,000 for Laplace, and 500 from each chain. Predictions use at
                most 400, and Laplace's by default at most 128.
            chains, warmup: for NUTS, how many chains, and the steps in which each tunes itself.
        """
        return posterior(self, method, draws, chains, warmup, seed)

    def summary(self, *, information: Information = "observed") -> str:
        """The fit as a table. `information="sandwich"` gives it robust errors, as in `estimates`."""
        return summarise(self, information)

    @property
    def appended_facts(self) -> dict[str, str]:
        """What a summary says of any appended rows."""
        return appended_facts(self)

    def _document(self) -> dict[str, Any]:
        return encode_fit(fields_of(self))

    def __repr__(self) -> str:
        return (
            f"Fit({self.model.n_regimes} regime(s), {self.n_params} parameters, {self.n_obs} "
            f"observations, log-likelihood {self.log_likelihood:.3f}, converged={self.converged})"
        )

    def _forecaster(self, average: int) -> Predictor:
        return forecaster(self, average)

    @cached_property
    def _error_scatter(self) -> Float[np.ndarray, "target target"]:
        return error_scatter(self)

    @property
    def _weight_penalty(self) -> float:
        table = table_of(self.model, self.data)
        weights = np.sum(table.free & table.is_coefficient)
        return float(weights * np.log(self.n_obs) / self.n_obs)

    def _applied_to(self, data: Any) -> Inference:
        """The estimate on `data`, laid out like the training data."""
        best = at_estimate(self)
        return best.applied_to(best.conformed(data))

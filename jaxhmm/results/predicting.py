"""What a `Fit` and an `Ensemble` have in common: their predictions."""

import abc
import dataclasses
import os
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.sequences import last_rows, sequence_names, take
from jaxhmm.forecasting.diagnostics import ljung_box, pseudo_residuals
from jaxhmm.forecasting.mixture import joined
from jaxhmm.forecasting.predictions import forecast, predict
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.forecasting.scores import average_scores, exceedance_table, risk_hits, row_scores, trial
from jaxhmm.forecasting.tables import Request, as_frame, as_levels, as_numbers
from jaxhmm.results.storage import archive
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import require_count
from jaxhmm.support.progress import waiting

Numbers = float | Iterable[float]


class Predicting(abc.ABC):
    """Each method takes a design or a table, matched by name, and by default the training data."""

    @abc.abstractmethod
    def _forecaster(self, average: int) -> Predictor: ...

    @abc.abstractmethod
    def _document(self) -> dict[str, Any]:
        """What is saved."""

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the fields alone, and nothing that was worked out from them."""
        return _of_fields(self, vars(self))

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, atomically, for `jh.load`. It holds the training data, and no code."""
        archive.write(path, self._document())

    @waiting("predicting")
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
        volatility: bool = False,
        risk: Numbers = (),
    ) -> pd.DataFrame:
        """For each row, the prediction made `horizon` steps before it: `mean`, and what is asked.

        No later target is used, for the lags or for the regime; inputs count as known. It is exact
        unless some lag is shorter than `horizon`, or a memory must be carried beyond one step. A row with
        a needed value missing gets NaN. A target of text has no mean, and gets the probability of each
        symbol, as `P(=rain)`. An angle's mean is a direction between -π and π, and its quantiles lie
        within half a turn of that.

        Args:
            quantiles: levels, giving columns such as `q0.05`.
            exceed: thresholds, giving columns such as `P(>120)`.
            counts: values of a discrete target, giving columns such as `P(=3)`.
            experts: add each regime's own prediction, as `expert0`, `expert1`, …
            regimes: add each regime's probability, as `regime0`, `regime1`, … Under a posterior, these
                and the experts' columns are those of the estimate.
            average: mix the distributions of this many of the best starts, with equal weights. Under a prior
                the good starts are mixed already, and this overrides their choice.
            paths, seed: for a simulation; by default 1,000 paths for each row.
            volatility: add the standard deviation of the prediction, as `volatility`.
            risk: levels, giving the value at risk and the expected shortfall, such as `VaR0.01` and
                `ES0.01`. The first is that quantile, and the second the mean of all beyond it. Both keep
                the sign of the data, so a loss is negative. A level above a half is of the upper tail.
        """
        mixture = self._forecaster(average)
        request = Request.parse(
            mixture.training, quantiles, exceed, counts, experts, regimes, volatility, risk
        )
        return predict(
            mixture, mixture.conformed(data), request, horizon, Sampling.parse(paths, seed)
        )

    @waiting("forecasting")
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
        volatility: bool = False,
        risk: Numbers = (),
        given: Any = None,
    ) -> pd.DataFrame:
        """The `steps` rows after the end of `data`, on continued dates.

        A panel gets them for each sequence, under its name, and a list of tables for its last.
        It is exact as long as the lags and any memory are known, and simulated from there, by default
        along up to 20,000 paths. The other options are those of `predict`.

        Args:
            steps: how many rows.
            data: forecast from the end of these, and not of the training data. Nothing is refitted.
                If their labels go on from the fit's own rows, they continue those, as in `append`.
                Any other rows are a series of their own.
            inputs: the future values of the inputs and transition inputs: a table, a dictionary or
                an array. Rows are matched by their dates or labels, and those with neither are taken
                in order. For a panel, give them by name as the data were, or once for all.
            samples: add this many whole future paths, as `sample0`, `sample1`, …
            given: future values of some targets, as a table or a dictionary, on which the rest are
                conditioned. NaN leaves a step free, and one number holds for every step. It is exact for
                linear Gaussian regimes, and otherwise simulated, with a warning if few draws count.

        Examples:
            >>> spots = jh.design(jh.datasets.load("sunspots"), lags=2)
            >>> result = jh.fit(jh.build_model(spots), spots)
            >>> list(result.forecast(3, quantiles=(0.05, 0.95), exceed=100))
            ['mean', 'q0.05', 'q0.95', 'P(>100)']
        """
        mixture = self._forecaster(average)
        request = Request.parse(
            mixture.training, quantiles, exceed, counts, experts, regimes, volatility, risk
        )
        data = mixture.continued(data)
        mixture = mixture if given is None else mixture.conditioned_on(given)
        sampling = Sampling.parse(paths, seed)
        return forecast(mixture, data, request, steps, inputs, samples, sampling)

    @waiting("scoring")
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
        exceed: Numbers = (),
    ) -> pd.Series | pd.DataFrame:
        """Scores of `predict`: `rmse`, `nmse`, `log_score`, `crps`, `pinball` and `coverage`.

        `last` scores only that many final rows, in a panel of each sequence, the earlier ones
        serving as their past. `coverage` is that of the outermost `quantiles`, and `log_score` is
        the mean log-density of whole rows. A target of text gets `log_score` and `accuracy`. Each
        threshold of `exceed` adds the Brier score of its probability, such as `brier(>120)`.
        """
        request = Request(as_levels(quantiles), as_numbers("exceed", exceed))
        mixture = self._forecaster(average)
        data = mixture.conformed(data)
        rows = last_rows(data, require_count("last", len(data) if last is None else last, 1))
        each, _ = row_scores(mixture, data, rows, request, horizon, Sampling.parse(paths, seed))
        return average_scores(each, request, data, mixture.support.circular)

    @waiting("scoring")
    def exceedances(
        self,
        data: Any = None,
        *,
        last: int | None = None,
        horizon: int = 1,
        risk: Numbers = (0.01, 0.05),
        paths: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """For each level of `risk`, how often the data went beyond their value at risk.

        `kupiec_p` tests the number of `exceedances` against that `expected` (Kupiec, 1995).
        `independence_p` tests that one exceedance makes the next no likelier, and `christoffersen_p`
        tests both at once (Christoffersen, 1998). They assume one step ahead: further ahead, even a right
        model's exceedances come in runs. A count exceeds its quantile less often than the level says, so
        the tests use each row's own probability. The other options are those of `evaluate`.
        """
        mixture = self._forecaster(1)
        data, request = mixture.conformed(data), Request.parse(mixture.training, (), risk=risk)
        rows = last_rows(data, require_count("last", len(data) if last is None else last, 1))
        hits = risk_hits(mixture, data, rows, request.risk, horizon, Sampling.parse(paths, seed))
        targets = data.labels.columns.targets
        return exceedance_table(hits, request.risk, targets, ~take(data, rows).first)


def predictor_of(result: Any) -> Any:
    if not isinstance(result, Predicting):
        raise TypeError(
            f"This needs one Fit or an Ensemble, and not a {type(result).__name__}. "
            "From the result of fit_each, take one series by its name."
        )
    return result._forecaster(1)


def document_of(result: Predicting) -> dict[str, Any]:
    return result._document()


def total_score(forecaster: Predictor, data: Design, is_counted: Any, by_sequence: bool) -> Any:
    each = trial(forecaster, data, np.arange(len(data)), 1, Sampling()).log_densities
    each = np.where(is_counted & ~np.isnan(each), each, 0)
    if not by_sequence:
        return float(each.sum())
    totals = np.add.reduceat(each, np.flatnonzero(data.first))
    return pd.Series(totals, sequence_names(data), name="log_likelihood")


@float64()
def residuals_of(forecaster: Predictor, data: Any, seed: int) -> pd.DataFrame:
    data = forecaster.conformed(data)
    blocks = forecaster.distributions(data, np.arange(len(data)), 1, Sampling(), None)
    values = pseudo_residuals(joined(list(blocks)), untransformed(data).targets, seed)
    return pd.DataFrame(values, data.index, pd.Index(data.labels.columns.targets))


def diagnostics_of(forecaster: Predictor, data: Any, lags: int, seed: int) -> pd.DataFrame:
    data = forecaster.conformed(data)
    residuals = residuals_of(forecaster, data, seed).to_numpy()
    columns = ljung_box(residuals, data.first, require_count("lags", lags, 1))
    return as_frame(columns, data[:lags]).set_axis(pd.RangeIndex(1, lags + 1, name="lag"))


def _of_fields(result: Any, state: dict[str, Any]) -> dict[str, Any]:
    return {
        each.name: state[each.name] for each in dataclasses.fields(result) if each.name in state
    }


class Ensemble(Predicting):
    """Weighted models, whose predictions are the mixture of theirs.

    It has `predict`, `forecast`, `evaluate`, `exceedances`, `append` and `save`, which are those of `Fit`.

    One from `Fit.posterior` holds draws of the parameters, and has `draws`, `chains`, `params` and
    `divergences`.
    One from `combine` or `autofit` holds whole fits, and has `members`, `weights` and `scores`.

    Attributes:
        method: `"laplace"` or `"nuts"`; or how the fits were weighed, `"stacking"` or `"given"`.
        notes: the warnings that it raised.
    """

    @cached_property
    @abc.abstractmethod
    def _mixture(self) -> Any: ...

    @abc.abstractmethod
    def summary(self) -> str:
        """The ensemble as text, for a terminal or a notebook."""

    @abc.abstractmethod
    def append(self, rows: Any) -> "Ensemble":
        """The same models and weights, with `rows` added to the data, as in `Fit.append`."""

    def score(self, data: Any = None, *, by_sequence: bool = False) -> Any:
        """The total log-density of the one-step predictions; or `by_sequence`, a Series with each's.

        A row that has no prediction, as when one of its lags is missing, adds nothing.
        """
        data = self._mixture.conformed(data)
        return total_score(self._mixture.for_points(), data, self._counted(data), by_sequence)

    def _counted(self, data: Any) -> Any:
        return data.observed

    def _forecaster(self, average: int) -> Predictor:
        if average != 1:
            raise ValueError("average= chooses among a fit's starts. An ensemble mixes its own.")
        return self._mixture

"""`Result`: what every fitted forecaster can do, written once over its `Predictor`."""

import abc
import dataclasses
import os
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.leaving import Names
from jaxhmm.data.sequences import last_rows, sequence_names, take
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.data.tables import TableLike
from jaxhmm.fitting.estimation import Estimation
from jaxhmm.forecasting.batching import Steps, alone, at_once
from jaxhmm.forecasting.diagnostics import exceedance_table, ljung_box, pseudo_residuals, risk_hits
from jaxhmm.forecasting.distribution import joined
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.forecasting.scores import average_scores, row_scores, trial
from jaxhmm.forecasting.sums import Sums, Totals, forecast_of_sums
from jaxhmm.forecasting.tables import Request, as_frame, as_levels, as_numbers, forecast, predict
from jaxhmm.results.storage import archive
from jaxhmm.results.storage.archive import Document
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import require_count, waiting

Numbers = float | Iterable[float]


class Outlook(NamedTuple):
    """The options of `Result.forecast`. `asked` holds those that choose its columns, for `Request.parse`."""

    steps: int
    asked: tuple
    samples: int
    average: int
    # These may differ from one series to the next.
    inputs: TableLike
    given: TableLike
    sampling: Sampling
    totals: Totals = None
    cumulative: bool = False


class Result(abc.ABC):
    """The base of `Fit`, `Ensemble`, `Fits` and `DirectFit`, each of which is a frozen dataclass.

    A method that takes `data` accepts a design or a table, matched by name, and by default the result's own.

    Attributes:
        training: the rows that it was fitted to.
        data: those, and any rows that were appended.
    """

    training: Design
    data: Design

    @property
    @abc.abstractmethod
    def predictor(self) -> Predictor:
        """The source of the distributions behind `predict`, `forecast` and `evaluate`."""

    @property
    def single_fit(self) -> Estimation | None:
        """The one `Fit` that it is or is drawn from, which has a chain and parameters; or else None."""
        return None

    @abc.abstractmethod
    def append(self, rows: TableLike, *, revise: bool = False) -> Self:
        """The same models and weights, with `rows` added to the data, as in `Fit.append`."""

    @abc.abstractmethod
    def drop(self, names: Names) -> Self:
        """The same models and weights, without some series of a panel, as in `Fit.drop`."""

    @abc.abstractmethod
    def summary(self) -> str:
        """The result as text, for a terminal or a notebook."""

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, atomically, for `jh.load`. It holds the training data, and no code."""
        archive.write(path, self._document())

    @waiting("predicting")
    def predict(
        self,
        data: TableLike = None,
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
        log_density: bool = False,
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
            log_density: add the log-density of what was observed, as `log_density`. It is of the whole row,
                in the user's units, and its mean is the `log_score` of `evaluate`. For counts and text it
                is a log-probability. A row with no prediction, or no observation, gets NaN.
        """
        asked = quantiles, exceed, counts, experts, regimes, volatility, risk
        predictor = self._averaging(average)
        request = Request.parse(predictor.training, *asked, log_density=log_density)
        sampling = Sampling.parse(paths, seed)
        return predict(predictor, predictor.conformed(data), request, horizon, sampling)

    @waiting("forecasting")
    def forecast(
        self,
        steps: int,
        *,
        inputs: TableLike = None,
        quantiles: Numbers = (),
        seed: int = 0,
        data: TableLike = None,
        exceed: Numbers = (),
        counts: Numbers = (),
        experts: bool = False,
        regimes: bool = False,
        samples: int = 0,
        average: int = 1,
        paths: int | None = None,
        volatility: bool = False,
        risk: Numbers = (),
        given: TableLike = None,
        totals: Totals = None,
        cumulative: bool = False,
        components: bool = False,
    ) -> pd.DataFrame:
        """The `steps` rows after the end of `data`, on continued dates.

        A panel gets them for each sequence, under its name, and a list of tables for its last. After
        `autofit`, `fit_direct` or `fit_each`, a series that ended long before the others gets only a warning.
        It is exact as long as the lags and any memory are known, and simulated from there, by default
        along up to 20,000 paths. The other options are those of `predict`, but for `log_density`.

        Args:
            steps: how many rows.
            data: forecast from the end of these, and not of the training data. Nothing is refitted.
                If their labels go on from the fit's own rows, they continue those, as in `append`, and
                may revise up to half of the values that they repeat. Other rows are a series of their own.
            inputs: the future values of the inputs and transition inputs: a table, a dictionary or
                an array. Rows are matched by their dates or labels, and those with neither are taken
                in order. For a panel, give them by name as the data were, by some of the columns that name
                the series, or once for all.
            samples: add this many whole future paths, as `sample0`, `sample1`, … Those of a panel's
                sequences are independent, except after `autofit` and `fit_direct`.
            given: future values of some targets, as a table or a dictionary, on which the rest are
                conditioned. NaN leaves a step free, and one number holds for every step. It is exact for
                linear Gaussian regimes, and otherwise simulated, with a warning if few draws count.
            totals: for `autofit` and `fit_direct`, forecast the sum of the series within each value of a
                column of `by`, or of a list of them; or for True, of all. It begins after their last date.
            cumulative: forecast the running sum over the steps, as of demand over a lead time. The mean of
                any sum is exact, and the rest comes from 200 to 10,000 `paths`, fewer for larger panels.
            components: for `autofit` and `fit_direct`, add columns that sum to the mean: `base`, `season`,
                `holidays`, and one for each input that is known ahead. Each is what it adds to those before
                it, and an input adds nothing at its usual value.

        Examples:
            >>> spots = jh.design(jh.datasets.load("sunspots"), lags=2)
            >>> result = jh.fit(jh.build_model(spots), spots)
            >>> list(result.forecast(3, quantiles=(0.05, 0.95), exceed=100))
            ['mean', 'q0.05', 'q0.95', 'P(>100)']
        """
        asked = quantiles, exceed, counts, experts, regimes, volatility, risk, components
        sampling = Sampling.parse(paths, seed)
        outlook = Outlook(
            steps, asked, samples, average, inputs, given, sampling, totals, cumulative
        )
        with float64():
            return alone(self._forecast(data, outlook))

    def effects(self, *, level: float = 0.9) -> pd.DataFrame:
        """For `autofit` and `fit_direct`: what each input and each holiday does to each series.

        A row has the `effect`, and the `lower` and `upper` end of an interval at this `level`. Their `unit`
        is `%` for a series that is never negative, and otherwise the target's. An input's effect is that of
        going `from` a low value `to` a high one: its 10% and 90% quantiles in that series, or else its range.
        """
        if len(levels := as_levels(level, "level")) != 1:
            raise ValueError(f"level takes one number, such as 0.9, not {level!r}.")
        return self.predictor.effects(*levels)

    @waiting("scoring")
    def evaluate(
        self,
        data: TableLike = None,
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
        sampling, predictor = Sampling.parse(paths, seed), self._averaging(average)
        data = predictor.conformed(data)
        each, _ = row_scores(predictor, data, scored_rows(data, last), request, horizon, sampling)
        return average_scores(each, request, data, predictor.support.circular)

    @waiting("scoring")
    def exceedances(
        self,
        data: TableLike = None,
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
        predictor = self.predictor
        data = predictor.conformed(data)
        levels = Request.parse(predictor.training, (), risk=risk).risk
        rows = scored_rows(data, last)
        hits = risk_hits(predictor, data, rows, levels, horizon, Sampling.parse(paths, seed))
        return exceedance_table(hits, levels, data.labels.columns.targets, ~take(data, rows).first)

    def score(self, data: TableLike = None, *, by_sequence: bool = False) -> Any:
        """The total log-density of the one-step predictions; or `by_sequence`, a Series with each's.

        A row that has no prediction, as when one of its lags is missing, adds nothing.
        """
        predictor = self._one_step_predictor
        data = predictor.conformed(data)
        each = trial(predictor, data, np.arange(len(data)), 1, Sampling()).log_densities
        each = np.where(self._counted(data) & ~np.isnan(each), each, 0)
        if not by_sequence:
            return float(each.sum())
        totals = np.add.reduceat(each, np.flatnonzero(data.first))
        return pd.Series(totals, sequence_names(data), name="log_likelihood")

    @float64()
    def residuals(self, data: TableLike = None, *, seed: int = 0) -> pd.DataFrame:
        """One-step pseudo-residuals: under a right model, independent and standard normal.

        Those of counts are randomised, by `seed`.
        """
        predictor = self._one_step_predictor
        data = predictor.conformed(data)
        blocks = predictor.distributions(data, np.arange(len(data)), 1, Sampling(), None)
        values = pseudo_residuals(joined(list(blocks)), untransformed(data).targets, seed)
        return pd.DataFrame(values, data.index, pd.Index(data.labels.columns.targets))

    def diagnostics(self, data: TableLike = None, *, lags: int = 10, seed: int = 0) -> pd.DataFrame:
        """By lag: the `autocorrelation` of `residuals`, the `ljung_box` statistic and its `p_value`.

        The test's degrees of freedom are its lags, with nothing taken off for fitted parameters.
        """
        data = self._one_step_predictor.conformed(data)
        residuals = self.residuals(data, seed=seed).to_numpy()
        columns = ljung_box(residuals, data.first, require_count("lags", lags, 1))
        return as_frame(columns, data[:lags]).set_axis(pd.RangeIndex(1, lags + 1, name="lag"))

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds the fields alone, and nothing that was worked out from them."""
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}  # pyright: ignore

    @abc.abstractmethod
    def _document(self) -> Document:
        """What is saved."""

    def _forecast(self, data: TableLike, outlook: Outlook) -> Steps[pd.DataFrame]:
        """The work of `forecast`. `Fits` does it for each series, with an `outlook` of that one's own."""
        steps, asked, samples, average, inputs, given, sampling, totals, cumulative = outlook
        predictor = self._averaging(average)
        request, data = Request.parse(predictor.training, *asked), predictor.continued(data)
        data = predictor.running(data)
        if given is not None:
            predictor = predictor.conditioned_on(given)
        asked = predictor, data, request, steps, inputs, samples, sampling
        if sums := Sums.parse(data, totals, cumulative):
            return at_once(forecast_of_sums(*asked, sums))
        return forecast(*asked)

    def _averaging(self, starts: int) -> Predictor:
        """The predictor that mixes so many of the best starts."""
        if starts != 1:
            raise ValueError(
                "average= chooses among a fit's starts. An ensemble or a DirectFit mixes its own members."
            )
        return self.predictor

    @property
    def _one_step_predictor(self) -> Predictor:
        """The predictor whose one-step distributions give `score` and `residuals`."""
        return self.predictor.for_points()

    def _counted(self, data: Design) -> np.ndarray | bool:
        """Which rows count in `score`."""
        return True


def require_result(result: object) -> Result:
    if not isinstance(result, Result):
        raise TypeError(f"This needs one Fit or an Ensemble, and not a {type(result).__name__}.")
    return result


def scored_rows(data: Design, last: int | None) -> RowNumbers:
    """The `last` rows of each sequence, or for None all."""
    return last_rows(data, require_count("last", len(data) if last is None else last, 1))

"""`predict` and `forecast`, as functions of any forecaster."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.design import Design
from jaxhmm.data.future import joined_futures
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.distribution import Distribution
from jaxhmm.forecasting.plausibility import Watch, warn_of_far_inputs
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.forecasting.tables import Request, as_frame, join_blocks, sample_columns
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import require_count


def distributions(
    forecaster: Predictor, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling
) -> Iterator[tuple[RowNumbers, Distribution]]:
    """Blocks of `rows`, each with its distribution. There is a warning if their paths explode."""
    watch, begin = Watch(forecaster, data), 0
    horizon = require_count("horizon", horizon, 1)
    for each in forecaster.distributions(data, rows, horizon, sampling, None):
        yield rows[begin : (begin := begin + len(each.valid))], watch.over(each)


@float64()
def predict(
    forecaster: Predictor, data: Design, request: Request, horizon: int, sampling: Sampling
) -> pd.DataFrame:
    def table(each: Predictor, asked: Request) -> pd.DataFrame:
        blocks = distributions(each, data, np.arange(len(data)), horizon, sampling)
        return as_frame(join_blocks(asked.answer(block) for _, block in blocks), data)

    warn_of_far_inputs(forecaster, [data])
    return _with_regimes(forecaster, request, table)


@float64()
def forecast(
    forecaster: Predictor,
    data: Design,
    request: Request,
    steps: int,
    inputs: Any,
    samples: int,
    sampling: Sampling,
) -> pd.DataFrame:
    steps, samples = require_count("steps", steps, 1), require_count("samples", samples)

    def table(each: Predictor, asked: Request) -> pd.DataFrame:
        tables, rows, watch = [], [], Watch(each, data)
        for future in each.futures_in_blocks(data, steps, inputs, sampling):
            columns = asked.answer(watch.over(future.distribution))
            if samples and each is forecaster:
                columns |= sample_columns(future.sample_paths(samples), asked.symbols)
            tables.append(as_frame(columns, future.rows))
            rows.append(future.rows)
        if each is forecaster:
            warn_of_far_inputs(forecaster, rows)
        return joined_futures(tables, data)

    return _with_regimes(forecaster, request, table)


def _with_regimes(
    forecaster: Predictor, request: Request, table: Callable[[Predictor, Request], pd.DataFrame]
) -> pd.DataFrame:
    """The `table` of `request`. Over a posterior, the columns by regime are those of the estimate."""
    if (
        not (request.experts or request.regimes)
        or (other := forecaster.with_regimes()) is forecaster
    ):
        return table(forecaster, request)
    own = table(forecaster, request._replace(experts=False, regimes=False))
    whole = table(other, request)
    joined = pd.concat([own, whole.loc[:, ~whole.columns.isin(own.columns)]], axis=1)
    names = whole.columns.append(own.columns).unique()
    if names.nlevels > 1:  # Each target's columns stay together.
        names = names[np.argsort(pd.factorize(names.get_level_values(0))[0], kind="stable")]
    return joined.reindex(columns=names)

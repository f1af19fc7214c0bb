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
from jaxhmm.forecasting.tables import Answers, Request, as_frame, join_blocks, sample_columns
from jaxhmm.support.compiling import float64
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import require_count


def distributions(
    forecaster: Predictor, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling
) -> Iterator[tuple[RowNumbers, Distribution]]:
    """Blocks of `rows`, each with its distribution. There is a warning if their paths explode."""
    watch, begin = Watch(forecaster, data), 0
    horizon = require_count("horizon", horizon, 1)
    for each in forecaster.distributions(data, rows, horizon, sampling, None):
        yield rows[begin : (begin := begin + len(each.valid))], watch.over(each)


def answers(
    forecaster: Predictor,
    data: Design,
    rows: RowNumbers,
    request: Request,
    horizon: int,
    sampling: Sampling,
) -> Answers:
    blocks = distributions(forecaster, data, rows, horizon, sampling)
    return join_blocks(request.answer(block) for _, block in blocks)


@float64()
def predict(
    forecaster: Predictor, data: Design, request: Request, horizon: int, sampling: Sampling
) -> pd.DataFrame:
    def table(each: Predictor, asked: Request) -> pd.DataFrame:
        return as_frame(answers(each, data, np.arange(len(data)), asked, horizon, sampling), data)

    warn_of_far_inputs(forecaster, [data])
    return _from_each_source(forecaster, request, table, False)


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
    require_memory(8 * samples * steps, f"{samples:,} paths", "Ask for fewer samples.")
    future_rows = []

    def table(each: Predictor, asked: Request) -> pd.DataFrame:
        tables, watch = [], Watch(each, data)
        future_rows.clear()
        for future in each.futures_in_blocks(data, steps, inputs, sampling):
            columns = asked.answer(watch.over(future.distribution))
            if samples and each is forecaster:
                columns |= sample_columns(future.sample_paths(samples), asked.symbols)
            tables.append(as_frame(columns, future.rows))
            future_rows.append(future.rows)
        return joined_futures(tables, data)

    found = _from_each_source(forecaster, request, table, samples > 0)
    warn_of_far_inputs(forecaster, future_rows)
    return found


def _from_each_source(
    forecaster: Predictor,
    request: Request,
    table: Callable[[Predictor, Request], pd.DataFrame],
    has_samples: bool,
) -> pd.DataFrame:
    """The `table` of `request`, whose points and whose columns by regime may be those of the estimate."""
    by_regime = request.points._replace(experts=request.experts, regimes=request.regimes)
    of_points = forecaster.for_points()
    estimate = of_points if by_regime == request.points else forecaster.with_regimes()
    if estimate is forecaster or (
        estimate is of_points and by_regime == request and not has_samples
    ):
        return table(estimate, request)
    spread = table(forecaster, request._replace(experts=False, regimes=False))
    own = table(estimate, by_regime)
    first, second = (spread, own) if of_points is forecaster else (own, spread)
    joined = pd.concat([first, second.loc[:, ~second.columns.isin(first.columns)]], axis=1)
    names = spread.columns.append(own.columns).unique()
    kinds = names.get_level_values(-1).astype(str)
    # Samples come after the experts, and each target's columns stay together, before the regimes'.
    targets = (
        pd.factorize(names.get_level_values(0))[0] if names.nlevels > 1 else np.zeros(len(names))
    )
    order = np.lexsort([kinds.str.startswith("sample"), targets, kinds.str.startswith("regime")])
    return joined.reindex(columns=names[order])

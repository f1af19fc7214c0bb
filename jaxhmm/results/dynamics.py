"""A fit's impulse responses and its variance decomposition, as tables."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.fitting.estimation import GIVEN
from jaxhmm.forecasting.forecaster import Forecaster
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.forecasting.responses import PATHS, Responses, responses, with_impact_row
from jaxhmm.forecasting.tables import as_levels, quantile_name
from jaxhmm.models.population import population
from jaxhmm.models.switching import varies_by_sequence
from jaxhmm.results.record import Record, announced, at_estimate, bayesian_problem_of
from jaxhmm.results.uncertainty.draws import MAX_MODELS
from jaxhmm.results.uncertainty.laplace import laplace
from jaxhmm.support.compiling import float64
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import FitWarning, require_count, require_known, warn

# The simulated paths behind the response at the estimate.
USUAL_PATHS = 32 * PATHS


@float64()
def impulse_responses(
    fit: Record, steps: int, shock: Hashable | None, quantiles: Any, seed: int, **where: Any
) -> pd.DataFrame:
    targets, levels = fit.data.labels.columns.targets, as_levels(quantiles)
    if shock is not None:
        require_known("shock", shock, targets)
    columns = {"mean": _responses(at_estimate(fit), steps, USUAL_PATHS, seed, **where)[0]}
    if levels:
        each = _responses(_posterior(fit, seed), steps, PATHS, seed, **where)
        if lost := np.count_nonzero(~(is_finite := np.isfinite(each).all((1, 2, 3)))):
            warn(
                f"The band leaves out {lost} of {len(each)} draws, whose noise has no variance or whose "
                "paths explode.",
                FitWarning,
            )
            each = each[is_finite]
        columns |= zip(map(quantile_name, levels), np.quantile(each, levels, 0), strict=True)
    values = np.stack(list(columns.values()), 3)
    table: Any = pd.DataFrame(
        values.reshape(len(targets) * (steps + 1), -1),
        _product(shock=targets, step=range(steps + 1)),
        _product(target=targets, column=columns).set_names([None, None]),
    )
    if len(targets) == 1:
        return table.droplevel(0).droplevel(0, axis=1)
    return table if shock is None else table.loc[shock]


@float64()
def variance_shares(fit: Record, steps: int, seed: int, **where: Any) -> pd.DataFrame:
    targets = fit.data.labels.columns.targets
    squares = np.square(_responses(at_estimate(fit), steps, USUAL_PATHS, seed, **where)[0]).cumsum(
        1
    )
    return pd.DataFrame(
        (squares / squares.sum(0)).transpose(1, 2, 0).reshape(steps + 1, -1),
        pd.RangeIndex(steps + 1, name="step"),
        _product(target=targets, shock=targets),
    )


def _responses(
    forecaster: Forecaster,
    steps: int,
    paths: int,
    seed: int,
    data: Any,
    regime: int | None,
    hold: bool,
) -> Responses:
    count, steps = forecaster.model.n_regimes, require_count("steps", steps)
    if regime is not None:
        require_known("regime", regime, range(count))
    elif hold and count > 1:
        raise ValueError("hold=True keeps the chain in one regime. Say which, as regime=.")
    if varies_by_sequence(forecaster.model):
        forecaster = replace(forecaster, model=population(forecaster.model))
    rows, models = with_impact_row(forecaster.continued(data)), forecaster.each_model()
    size = 4 * len(models) * steps * rows.targets.shape[1] ** 2
    require_memory(size + 100 * steps, f"Responses over {steps:,} steps", "Ask for fewer steps.")
    sampling = Sampling.parse(paths, seed)
    found = responses(forecaster.applied_to(rows), models, steps + 1, regime, bool(hold), sampling)
    if not np.isfinite(found[:, :, 0]).any():
        raise ValueError("The noise has no finite variance, so a shock has no standard size.")
    return found


def _posterior(fit: Record, seed: int) -> Forecaster:
    """About the best start alone, since a regime's number means another thing at each optimum."""
    if fit.method == GIVEN:
        raise ValueError(
            "These parameters were given, so their responses have no band. Estimate them with fit."
        )
    draws = announced(laplace(bayesian_problem_of(fit), [fit.model], MAX_MODELS, seed))
    values, about = draws.for_prediction()
    return replace(at_estimate(fit), values=values, about=about)


def _product(**levels: Any) -> pd.MultiIndex:
    each = [pd.Index(list(values), tupleize_cols=False) for values in levels.values()]
    codes = np.indices([len(own) for own in each]).reshape(len(each), -1)
    # With its levels in the order given, the index counts as sorted, and pandas selects from it quietly.
    return pd.MultiIndex(each, list(codes), names=list(levels))

"""The tables that a paper reports of a fit: coefficients, stays, impulse responses and curves."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxhmm.data.columns import GAP
from jaxhmm.data.design import Design
from jaxhmm.data.sequences import sequence_names, without_names
from jaxhmm.data.tables import TableLike
from jaxhmm.fitting.estimation import GIVEN
from jaxhmm.fitting.problem import Problem
from jaxhmm.forecasting.model_predictor import ModelPredictor
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.forecasting.responses import PATHS, Responses, responses, with_impact_row
from jaxhmm.forecasting.tables import as_levels, as_numbers, quantile_name
from jaxhmm.models.filters.base import Filter
from jaxhmm.models.inference import WeightedModels
from jaxhmm.models.parameters.table import FIXED, table_of
from jaxhmm.models.population import population
from jaxhmm.models.switching import Switching, varies_by_sequence
from jaxhmm.models.transitions.base import matrices_at, stationary
from jaxhmm.models.transitions.softmax import is_table
from jaxhmm.models.values import flatten
from jaxhmm.results.base import Numbers
from jaxhmm.results.fitted import FittedModel, announce, bayesian_problem_of, over_draws
from jaxhmm.results.uncertainty.curvature import Information, symmetric_root
from jaxhmm.results.uncertainty.errors import covariance_of
from jaxhmm.results.uncertainty.laplace import MAX_MODELS, laplace
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over, float64
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import FitWarning, require_count, require_known, warn

# A table of coefficients has these under each regime, and these levels to its index.
FIGURES, LEVELS = ["estimate", "std_error"], ["equation", "parameter"]
# The simulated paths behind the response at the estimate.
USUAL_PATHS = 32 * PATHS
# A curve has so many points by default, and its band rests on so many draws.
CURVE_POINTS, CURVE_DRAWS = 101, 2000


def coefficient_table(fit: FittedModel, std_errors: bool, information: Information) -> pd.DataFrame:
    estimates = fit.params if information == "observed" else fit.estimates(information=information)
    found = by_regime(fit, estimates)
    if fit.model.n_regimes > 1 and is_table(fit.model.chain):
        found = pd.concat([found, _moves(fit, information).set_axis(found.columns, axis=1)])
    if not any(found.index.get_level_values(0)):
        found = found.droplevel(0)
    return found if std_errors else found.xs("estimate", axis=1, level=1)


def by_regime(fit: FittedModel, estimates: pd.DataFrame) -> pd.DataFrame:
    """The `FIGURES` of `estimates` under each regime, with a row for each equation and parameter.

    A parameter that belongs to no one equation is under the equation "". A shared one is in every regime.
    """
    table, targets, cells = table_of(fit.model, fit.data), fit.data.target_names, {}
    for place in np.flatnonzero(table.source != FIXED):
        entry = table.entries[place]
        if entry.regime is None:  # One that drives a move is under the regime that the move leaves.
            if is_table(fit.model.chain) or not (move := re.search(r"\[(\d+)->", entry.name)):
                continue
            entry = entry._replace(name=entry.name.replace(move[0], "[->"), regime=int(move[1]))
        term, arrow, output = entry.name.rpartition("->")
        has_equation = arrow and len(targets) > 1 and output in targets and table.of_expert[place]
        row = cells.setdefault((output, term) if has_equation else ("", entry.name), {})
        figures = estimates.loc[table.names[table.source[place]]]
        row |= {(entry.regime, figure): figures[figure] for figure in FIGURES}
    order = [*targets, ""]
    rows = sorted(cells, key=lambda row: (order.index(row[0]), row[1] != "intercept"))
    regimes = range(fit.model.n_regimes)
    columns = pd.MultiIndex.from_product([regimes, FIGURES], names=["regime", None])
    index = pd.MultiIndex.from_tuples(rows, names=LEVELS)
    values = [[cells[row].get(column, np.nan) for column in columns] for row in rows]
    return pd.DataFrame(np.reshape(values, (len(rows), len(columns))), index, columns)


def _moves(fit: FittedModel, information: Information) -> pd.DataFrame:
    """The probability of each move. That of the one which is not a parameter is one less the others."""
    count = fit.model.n_regimes
    errors, chain = np.full((count, count), np.nan), fit.model.chain
    covariance = pd.DataFrame() if fit.method == GIVEN else fit.covariance(information=information)
    for i, j in np.ndindex(count, count):
        others = [name for k in range(count) if (name := f"p[{i}->{k}]") in covariance]
        if (name := f"p[{i}->{j}]") in others:
            errors[i, j] = np.sqrt(covariance.loc[name, name])
        elif others and j == chain.references[i]:  # pyright: ignore
            errors[i, j] = np.sqrt(covariance.loc[others, others].to_numpy().sum())
    rows = pd.MultiIndex.from_tuples([("", f"p[->{j}]") for j in range(count)], names=LEVELS)
    return pd.DataFrame(np.dstack([fit.transition.T, errors.T]).reshape(count, -1), rows)


def spell_table(path: Int[np.ndarray, " time"], data: Design) -> pd.DataFrame:
    starts = np.flatnonzero(data.first | (np.diff(path, prepend=-1) != 0))
    ends, times = np.append(starts[1:], len(path)), without_names(data.index, data.labels)
    columns = {"regime": path[starts], "start": times[starts], "end": times[ends - 1]}
    table = pd.DataFrame(columns | {"length": ends - starts}).rename_axis("spell")
    if not data.labels.depth:
        return table
    owners = data.first.cumsum()[starts] - 1
    index = sequence_names(data)[owners].to_frame(index=False)
    index["spell"] = table.groupby(owners).cumcount().to_numpy()
    return table.set_axis(pd.MultiIndex.from_frame(index))


class Impulse(NamedTuple):
    """The options that `Fit.impulse_response` and `Fit.variance_decomposition` share."""

    steps: int
    regime: int | None
    hold: bool
    data: TableLike
    seed: int


@float64()
def impulse_responses(
    fit: FittedModel, impulse: Impulse, shock: Hashable | None, quantiles: Numbers
) -> pd.DataFrame:
    targets, levels = fit.data.labels.columns.targets, as_levels(quantiles)
    if shock is not None:
        require_known("shock", shock, targets)
    columns = {"mean": _responses(fit.at_estimate, impulse, USUAL_PATHS)[0]}
    if levels:
        if fit.method == GIVEN:
            raise ValueError(
                "These parameters were given, so their responses have no band. Estimate them with fit."
            )
        # About the best start alone, since a regime's number means another thing at each optimum.
        draws = announce(laplace(bayesian_problem_of(fit), [fit.model], MAX_MODELS, impulse.seed))
        each = _responses(over_draws(fit, draws), impulse, PATHS)
        is_finite = np.isfinite(each).all((1, 2, 3))
        if lost := np.count_nonzero(~is_finite):
            warn(
                f"The band leaves out {lost} of {len(each)} draws, whose noise has no variance or whose "
                "paths explode.",
                FitWarning,
            )
        bands = np.quantile(each[is_finite], levels, 0)
        columns |= zip(map(quantile_name, levels), bands, strict=True)
    rows = _product(shock=targets, step=range(impulse.steps + 1))
    titles = _product(target=targets, column=columns).set_names([None, None])
    table = pd.DataFrame(np.stack(list(columns.values()), 3).reshape(len(rows), -1), rows, titles)
    if len(targets) == 1:
        return table.droplevel(0).droplevel(0, axis=1)
    return table if shock is None else table.loc[shock]


@float64()
def variance_shares(fit: FittedModel, impulse: Impulse) -> pd.DataFrame:
    targets = fit.data.labels.columns.targets
    squares = np.square(_responses(fit.at_estimate, impulse, USUAL_PATHS)[0]).cumsum(1)
    steps = pd.RangeIndex(impulse.steps + 1, name="step")
    shares = (squares / squares.sum(0)).transpose(1, 2, 0).reshape(len(steps), -1)
    return pd.DataFrame(shares, steps, _product(target=targets, shock=targets))


def _responses(forecaster: ModelPredictor, impulse: Impulse, paths: int) -> Responses:
    steps, regime, hold, data, seed = impulse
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


def _product(**levels: Iterable[Hashable]) -> pd.MultiIndex:
    each = [pd.Index(list(values), tupleize_cols=False) for values in levels.values()]
    codes = np.indices([len(own) for own in each]).reshape(len(each), -1)
    # With its levels in the order given, the index counts as sorted, and pandas selects from it quietly.
    return pd.MultiIndex(each, list(codes), names=list(levels))


def curve_table(
    model: Switching,
    data: Design,
    problem: Problem | None,
    name: Hashable,
    at: Numbers | None,
    level: float,
) -> pd.DataFrame:
    """`model` has no random effects. The band is over normal draws of the parameters of `problem`.

    Networks are linearised at the estimate, as they are in a prediction.
    """
    columns = data.labels.columns
    inputs = np.hstack([data.regressors, data.transition_inputs])[data.observed]
    terms = [*columns.regressors, *columns.covariates]
    require_known("input", name, dict.fromkeys(term.name for term in terms if term != GAP))
    is_it, size = np.array([term.name == name for term in terms]), data.regressors.shape[1]
    if at is None:
        seen = inputs[:, is_it.argmax()]
        grid = np.linspace(seen.min(), seen.max(), CURVE_POINTS)
    else:
        grid = np.array(as_numbers("at", at))
    points = np.where(is_it[:, None], grid, inputs.mean(0)[:, None])
    titles, regimes = [], range(model.n_regimes)
    if has_means := bool(is_it[:size].any()):
        _require_means(model, data)
        each = [f"mean({t})" for t in data.target_names] if len(data.target_names) > 1 else ["mean"]
        titles += [f"{own}[{k}]" for k in regimes for own in each] if len(regimes) > 1 else each
    if has_moves := bool(is_it[size:].any()) and len(regimes) > 1:
        titles += [f"p[{i}->{j}]" for i in regimes for j in regimes]
        titles += [f"long_run[{k}]" for k in regimes]
    if not titles:
        raise ValueError(f"{name!r} drives only the transitions, and one regime has none.")
    values = np.asarray(flatten(model))[None]
    values = values if problem is None else np.vstack([values, _normal_draws(problem)])
    require_memory(
        4 * len(values) * len(grid) * (len(titles) + 20),
        f"{len(grid):,} points",
        "Give fewer as at=.",
    )
    models = WeightedModels.of(model, None, values, np.broadcast_to(values[0], values.shape))
    found = np.asarray(_curves(models, points[:size], points[size:], has_means, has_moves))
    ends = [found[0] * np.nan] * 2 if problem is None else _band(found[0], found[1:], level)
    figures = pd.MultiIndex.from_product([titles, ["estimate", "lower", "upper"]])
    table = pd.DataFrame(
        np.stack([found[0], *ends], 1).reshape(-1, len(grid)).T, pd.Index(grid, name=name), figures
    )
    return table.droplevel(0, axis=1) if len(titles) == 1 else table


def _band(
    estimate: Float[np.ndarray, "curve point"],
    draws: Float[np.ndarray, "draw curve point"],
    level: float,
) -> Float[np.ndarray, "2 curve point"]:
    """It holds the share `level` of the draws below the estimate, and that share of those above it."""
    ranked = np.sort(np.concatenate([draws, estimate[None]]), 0)
    below, above = (draws < estimate).sum(0), (draws > estimate).sum(0)
    places = np.array([below * (1 - level), len(draws) - above * (1 - level)])
    return np.take_along_axis(ranked, places.round().astype(int), 0)


def _require_means(model: Switching, data: Design) -> None:
    if any(data.labels.columns.symbols):
        raise ValueError(
            "A target of text has no mean to draw. Use predict, on a table of the inputs."
        )
    if model.mean_adjusted or model.has_memory:
        raise ValueError(
            "A curve needs a mean that the regressors alone decide, with no garch, state or other memory."
        )


def _normal_draws(problem: Problem) -> Float[np.ndarray, "draw parameter"]:
    """They come in mirror images, so that a band of what is linear in the parameters is centred."""
    parameters = problem.objective.parameters
    root = symmetric_root(covariance_of(problem, "observed")[0])
    moves = np.random.default_rng(0).normal(size=(CURVE_DRAWS // 2, len(root))) @ root
    thetas = np.tile(parameters.base, (CURVE_DRAWS, 1))
    thetas[:, parameters.free] += np.vstack([moves, -moves])
    return problem.restored_values(thetas)


@compiled_once_over
def _curves(
    models: WeightedModels, regressors: Array, covariates: Array, has_means: bool, has_moves: bool
) -> Float[Array, "model curve point"]:
    def of_model(model: Filter) -> Array:
        parts = []
        if has_means:
            parts.append(
                model.each_regime(lambda regime: regime.mean(regime.output_at(regressors)))
            )
        if has_moves:
            matrices = matrices_at(model.chain, covariates)
            shares = stationary(matrices) * model.states.rows_per_move()[None]
            parts += [jnp.moveaxis(matrices, 0, 2), (shares / shares.sum(1, keepdims=True)).T]
        return jnp.vstack([part.reshape(-1, part.shape[-1]) for part in parts])

    return models.each(of_model)

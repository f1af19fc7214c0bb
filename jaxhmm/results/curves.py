"""How the regimes' means and the transitions vary with one input, with bands."""

from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.columns import GAP
from jaxhmm.data.design import Design
from jaxhmm.fitting.problem import Problem
from jaxhmm.forecasting.tables import as_numbers
from jaxhmm.models.filters.base import Filter
from jaxhmm.models.inference import WeightedModels
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.base import matrices_at
from jaxhmm.models.transitions.stationary import stationary
from jaxhmm.models.vectors import flatten
from jaxhmm.results.uncertainty.errors import covariance_of
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import compiled_once_over
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import require_known

POINTS, DRAWS = 101, 2000


def curve_table(
    model: Switching, data: Design, problem: Problem | None, name: Hashable, at: Any, level: float
) -> pd.DataFrame:
    """`model` has no random effects. The band is over normal draws of the parameters of `problem`.

    Networks are linearised at the estimate, as they are in a prediction.
    """
    columns = data.labels.columns
    inputs = np.hstack([data.regressors, data.transition_inputs])[data.observed]
    terms = [*columns.regressors, *columns.covariates]
    names = [term.name for term in terms]
    require_known("input", name, dict.fromkeys(term.name for term in terms if term != GAP))
    is_it, size = np.array([each == name for each in names]), data.regressors.shape[1]
    seen = inputs[:, is_it.argmax()]
    at = (
        np.linspace(seen.min(), seen.max(), POINTS)
        if at is None
        else np.array(as_numbers("at", at))
    )
    points = np.where(is_it[:, None], at, inputs.mean(0)[:, None])
    titles, regimes = [], range(model.n_regimes)
    if has_means := bool(is_it[:size].any()):
        _require_means(model, data)
        each = [f"mean({t})" for t in data.target_names] if len(data.target_names) > 1 else ["mean"]
        titles += [own + f"[{k}]" * (len(regimes) > 1) for k in regimes for own in each]
    if has_moves := bool(is_it[size:].any()) and len(regimes) > 1:
        titles += [f"p[{i}->{j}]" for i in regimes for j in regimes] + [
            f"long_run[{k}]" for k in regimes
        ]
    if not titles:
        raise ValueError(f"{name!r} drives only the transitions, and one regime has none.")
    values = np.asarray(flatten(model))[None]
    values = values if problem is None else np.vstack([values, _draws(problem)])
    require_memory(
        4 * len(values) * len(at) * (len(titles) + 20), f"{len(at):,} points", "Give fewer as at=."
    )
    models = WeightedModels.of(model, None, values, np.broadcast_to(values[0], values.shape))
    found = np.asarray(_curves(models, points[:size], points[size:], has_means, has_moves))
    ends = [found[0] * np.nan] * 2 if problem is None else _band(found[0], found[1:], level)
    figures = pd.MultiIndex.from_product([titles, ["estimate", "lower", "upper"]])
    table = pd.DataFrame(
        np.stack([found[0], *ends], 1).reshape(-1, len(at)).T, pd.Index(at, name=name), figures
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
            "A curve needs a mean that the regressors alone decide, with no garch or other memory."
        )


def _draws(problem: Problem) -> Float[np.ndarray, "draw parameter"]:
    """In mirror images, so that a band of what is linear in the parameters is centred."""
    parameters = problem.objective.parameters
    sizes, axes = np.linalg.eigh(covariance_of(problem, "observed")[0])
    moves = np.random.default_rng(0).normal(size=(DRAWS // 2, len(sizes))) @ (
        axes * np.sqrt(sizes.clip(0)) @ axes.T
    )
    thetas = np.tile(parameters.base, (DRAWS, 1))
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

"""Data from which a model cannot be estimated, refused with the reason."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from jaxhmm.data.columns import GAP, Term
from jaxhmm.data.design import Design, value_arrays
from jaxhmm.fitting.problem import Problem
from jaxhmm.models.experts.base import biases, connections_of, input_weights
from jaxhmm.models.families.traits import are_discrete
from jaxhmm.models.parameters.table import FIXED
from jaxhmm.models.transitions.table import known_moves
from jaxhmm.models.vectors import positions
from jaxhmm.support.spreads import varies


def require_estimable(problem: Problem) -> None:
    data, model, columns = problem.data, problem.model, problem.data.labels.columns
    prior = problem.prior
    if data.n_obs * data.targets.shape[1] < problem.n_params and prior is None:
        raise ValueError(
            f"The model has {problem.n_params} free parameters, but the data have only {data.n_obs} "
            "usable rows. Use fewer regimes, units or lags, or give prior='auto'."
        )
    if not np.isfinite(problem.objective.parameters.base).all():
        raise ValueError("The model holds a parameter that is NaN or infinite.")
    if model.start is None and not _communicates(known_moves(model.chain, model.n_regimes) != 0):
        raise ValueError(
            "The zeros in the transition matrix leave some regime unreachable from another, so a "
            "stationary start would rule a regime out. Use initial='free', or a vector such as [1, 0]."
        )
    targets, regressors, covariates = (part[data.observed] for part in value_arrays(data))
    if (is_empty := np.isnan(targets).all(0)).any():
        raise ValueError(
            f"The target {columns.targets[is_empty.argmax()]!r} is missing in every usable row."
        )
    # One count that never moves, such as a silent channel, has a rate like any other.
    least = np.nanmin(targets, 0)
    is_constant = ~varies(targets, 0)
    if (
        is_wrong := is_constant & (is_constant.all() | ~are_discrete(model.regimes, len(least)))
    ).any():
        at = int(is_wrong.argmax())
        raise ValueError(
            f"The target {columns.targets[at]!r} is constant, at {least[at]:g}: there is "
            "nothing to fit."
        )
    # Its lags say nothing, but cannot be left out alone. Nor can the indicator of a value never seen.
    silent = list(compress(columns.targets, is_constant))
    is_silent = np.array([term.column in silent for term in columns.regressors], bool)
    is_silent |= ~_says_something(columns.regressors, regressors)
    whole = targets[~np.isnan(targets).any(1)]
    is_full = len(least) > 1 and problem.table.has_full_covariance()
    if is_full and (len(whole) > len(least) or not model.partial_rows):
        _require_independent("target", whole, data.target_names, True)
    if model.n_regimes > 1:
        if not len(covariates := covariates[~np.isnan(covariates).any(1)]):
            _refuse_without_moves(data)
        used = np.flatnonzero(_says_something(columns.covariates, covariates))
        _require_independent(
            "transition input",
            covariates[:, used],
            [columns.covariates[i].name for i in used],
            True,
        )

    # Weight decay or a prior settles collinear regressors, and so does fixing their weights.
    source = problem.objective.parameters.source
    is_settled = problem.objective.weight_decay or (prior and prior.slope_scale != np.inf)
    for regime in () if is_settled or not regressors.size else positions(model).regimes:
        if (weights := input_weights(regime.expert)) is not None:
            used = np.flatnonzero((source[weights] != FIXED).any(0) & ~is_silent)
            names = [data.regressor_names[i] for i in used]
            first = biases(connections_of(regime.expert), 1)
            intercept = first is not None and bool((source[first] != FIXED).any())
            _require_independent("regressor", regressors[:, used], names, intercept)


def _refuse_without_moves(data: Design) -> None:
    missing = np.isnan(data.transition_inputs).sum(0)
    name = data.labels.columns.covariates[missing.argmax()].name
    raise ValueError(
        f"No usable row has all its transition inputs: {name!r} is missing in {missing.max()} of "
        f"{len(data)} rows. Leave it out."
    )


def _says_something(terms: Sequence[Term], values: np.ndarray) -> np.ndarray:
    says = values.any(0) | np.array([not term.link.startswith("=") for term in terms], bool)
    return says & np.array([term != GAP for term in terms], bool)  # Even gaps are no fault.


def _communicates(allowed: np.ndarray) -> bool:
    steps = (allowed | np.eye(len(allowed), dtype=bool)).astype(float)
    return bool((np.linalg.matrix_power(steps, len(allowed)) > 0).all())


def _require_independent(what: str, values: np.ndarray, names: list[str], intercept: bool) -> None:
    if not names:
        return
    for name, moves, value in zip(names, varies(values, 0), values[0], strict=True):
        if not moves and (intercept or value == 0):
            raise ValueError(f"The {what} {name!r} is constant, at {value:g}. Leave it out.")
    values = values - intercept * values.mean(0)
    factor: Any = np.linalg.qr(values / np.linalg.norm(values, axis=0), "r")
    if len(dependent := np.flatnonzero(np.abs(factor.diagonal()) < 1e-7)):
        i = dependent[0]
        shares = np.linalg.solve(factor[:i, :i], factor[:i, i])
        others = ", ".join(repr(names[j]) for j in np.flatnonzero(np.abs(shares) > 1e-6))
        raise ValueError(
            f"The {what} {names[i]!r} is a linear function of {others}. Leave one out."
        )

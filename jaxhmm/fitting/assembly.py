"""From the outcomes of the starts to a `Fit`, with a warning for whatever went wrong."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design
from jaxhmm.fitting.collapse import collapse_notes
from jaxhmm.fitting.estimation import Estimation
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.overfitting import overfitting_notes
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.stages import Stage, ranking, status, was_dropped
from jaxhmm.fitting.sub_states import sub_state_notes
from jaxhmm.forecasting.filtering import Inference, RegimeShares, impossible_row, levels, ordered
from jaxhmm.models.building.priors import LEAST_PSEUDO_ROWS
from jaxhmm.models.families.traits import is_categorical
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.switching import Switching
from jaxhmm.models.vectors import flatten

MAX_RUNNERS_UP = 31
# Two regimes whose log-densities differ by less than this, on average, cannot be told apart.
ALIKE = 0.01
# No estimate leaves so small a probability to a category that was seen, unless it is fixed at zero.
ZERO_SHARE = 1e-25


def assemble(
    problem: Problem, stages: Sequence[Stage], outcomes: Sequence[Outcome], reorder: bool
) -> Estimation:
    """The fit of the best start. It records its warnings in `notes`, and `announce` raises them."""
    statuses = [status(outcome) for outcome in outcomes]
    best, *others = ranking(outcomes)
    require_finite(problem, outcomes[best], len(outcomes))
    data = problem.data
    model, posterior = ordered(problem.restore(outcomes[best].theta), data, reorder)

    if (
        problem.objective.parameters.forbids_violation
        and max(regime.constraint_violation() for regime in model.regimes) > 1e-3
    ):
        raise ValueError(
            "No invertible moving average, or other estimate that keeps its family's constraint, was found "
            "with the weights that are fixed or shared. Free them, or fix them at smaller values."
        )

    _require_no_zero_share(model, data, posterior)
    notes = collapse_notes(problem, outcomes)
    if statuses[best] == "capped":
        notes.append(
            f"The best start had not converged after {outcomes[best].iterations} iterations. Raise "
            "max_iterations, finish with BFGS as in method=['sgd', 'bfgs'], or for a network give "
            "prior='auto' or a little weight_decay."
        )
    occupancy = posterior.probabilities[data.observed].sum(0)
    notes += regime_notes(model, data, problem.prior, posterior)
    notes += _widened_by_the_prior(problem, model, occupancy)
    notes += sub_state_notes(model)
    for k, regime in enumerate(model.regimes):
        notes += [f"Regime {k}: " * (model.n_regimes > 1) + each for each in regime.cautions()]
    notes += overfitting_notes(problem, model, occupancy)

    sound = [i for i in others if statuses[i] in ("converged", "capped")][:MAX_RUNNERS_UP]
    runners_up = [flatten(problem.restore(outcomes[i].theta)) for i in sound]
    restarts = restarts_table(
        problem.report([outcome.loss for outcome in outcomes]), outcomes, stages
    )
    traces = np.full((max(len(outcome.trace) for outcome in outcomes), len(outcomes)), np.nan)
    for number, outcome in enumerate(outcomes):
        traces[: len(outcome.trace), number] = problem.report(outcome.trace)
    return Estimation(
        model=model,
        data=data,
        log_likelihood=posterior.log_likelihood,
        converged=statuses[best] == "converged",
        restarts=restarts,
        traces=pd.DataFrame(traces, pd.RangeIndex(len(traces), name="iteration"), restarts.index),
        method=", then ".join(dict.fromkeys(stage.estimator.name for stage in stages)),
        criterion=problem.objective.criterion,
        weight_decay=float(problem.objective.weight_decay),
        notes=tuple(notes),
        prior=problem.prior,
        log_prior=problem.log_prior(outcomes[best].theta),
        runners_up=np.reshape(runners_up, (len(sound), len(outcomes[best].theta))),
    )


def require_finite(problem: Problem, best: Outcome, starts: int) -> None:
    if status(best) == "non-finite":
        Inference.of(problem.model, problem.data).refuse_impossible_row()
        raise FloatingPointError(
            f"All {starts} start(s) reached a criterion or gradient that is NaN or infinite. The model "
            "cannot produce these data from where it started, or the learning rate is too high."
        )


def _require_no_zero_share(model: Switching, data: Design, posterior: RegimeShares) -> None:
    """A category's probability of zero is stored as a tiny one, which leaves the likelihood finite."""
    if posterior.log_densities is None or not all(map(is_categorical, model.regimes)):
        return
    if posterior.probabilities[posterior.log_densities < np.log(ZERO_SHARE)].sum() > 1 / 2:
        inference = Inference.of(model, data)
        predicted = inference.models.filters.by_regime(inference.predicted())
        chances = (predicted * np.exp(posterior.log_densities)).sum(1)
        if (chances < ZERO_SHARE).any():
            raise impossible_row(data, int((chances < ZERO_SHARE).argmax()))


def restarts_table(
    values: Any, outcomes: Sequence[Outcome], stages: Sequence[Stage]
) -> pd.DataFrame:
    columns = {
        "criterion": np.array(values, float),
        "iterations": np.array([outcome.iterations for outcome in outcomes], int),
        "status": np.array([status(outcome) for outcome in outcomes], object),
        "dropped_early": np.array([was_dropped(outcome, stages) for outcome in outcomes], bool),
    }
    return pd.DataFrame(columns, pd.RangeIndex(len(outcomes), name="start"))


def rows_needed(
    model: Switching, data: Design, prior: Prior | None
) -> Float[np.ndarray, " regime"]:
    """The fewest from which each regime can be estimated: its own parameters for one target, and four.

    A full covariance counts as one for each target, since with fewer rows it is singular.
    """
    if prior is not None:
        return np.ones(model.n_regimes)
    table, targets = table_of(model, data), data.targets.shape[1]
    owned = [table.free & ~table.is_shared & (table.regime == k) for k in range(model.n_regimes)]
    return np.array(
        [
            own.sum() / targets + table.has_full_covariance(own) * (targets - 1) / 2 + 4
            for own in owned
        ]
    )


def regime_notes(
    model: Switching, data: Design, prior: Prior | None, posterior: RegimeShares
) -> list[str]:
    occupancy = posterior.probabilities[data.observed].sum(0)
    return _empty_regimes(model, data, prior, occupancy) + _identical_regimes(data, posterior)


def _empty_regimes(
    model: Switching, data: Design, prior: Prior | None, occupancy: Float[np.ndarray, " regime"]
) -> list[str]:
    if len(occupancy) == 1:
        return []
    return [
        f"Regime {k} is empty or nearly so: it explains {occupancy[k]:.1f} of {data.n_obs} "
        "rows, too few to estimate it. Try fewer regimes."
        for k in np.flatnonzero(occupancy < rows_needed(model, data, prior))
    ]


def _widened_by_the_prior(
    problem: Problem, model: Switching, occupancy: Float[np.ndarray, " regime"]
) -> list[str]:
    """A warning where the rows that keep a variance from collapsing make up over a tenth of it."""
    if (prior := problem.objective.prior) is None:
        return []
    excess = np.asarray(prior.exponent * (problem.theta_of(model) - prior.centre))
    parameters, table = problem.objective.parameters, table_of(model, problem.data)
    rows = parameters.pool(occupancy[table.regime] * (table.regime >= 0))
    is_held = (prior.pseudo_rows > 0) & parameters.free & (rows >= 1)
    is_held &= np.log(LEAST_PSEUDO_ROWS) - excess > np.log(rows.clip(1) / 10)
    if not is_held.any():
        return []
    names = ", ".join(table.names[is_held][:5])
    return [
        f"The prior holds {names} well above what the rows show, since those vary far less than "
        "the series as a whole. If that is real, and not a repeated value, give "
        "prior=jh.Prior(noise_scale=math.inf)."
    ]


def _identical_regimes(data: Design, posterior: RegimeShares) -> list[str]:
    if posterior.log_densities is None:
        return []
    rows = np.flatnonzero(data.observed)[:: 1 + data.n_obs // 1000]
    densities, notes = posterior.log_densities[rows], []
    for i, j in combinations(range(densities.shape[1]), 2):
        with np.errstate(invalid="ignore"):  # Both may rule a row out.
            if np.nan_to_num(np.abs(densities[:, i] - densities[:, j]), posinf=1e9).mean() >= ALIKE:
                continue
        [level] = levels(data, posterior.probabilities[:, [i, j]].sum(1, keepdims=True) + 1e-300)
        notes.append(
            f"Regimes {i} and {j} are identical or nearly so, both with {data.target_names[0]!r} "
            f"around {level:.6g}. The data do not tell them apart, so the transitions between them "
            "mean nothing. Try fewer regimes, or more restarts."
        )
    return notes[:3]

"""Splitting and merging regimes, after Ueda, Nakano, Ghahramani and Hinton (2000).

With many regimes, a start nearly always ends with two of them sharing one true regime, while another
covers two. No small step leads out of that. So the two are merged, the other is split, and the move is
kept if a short run from there ends higher.
"""

from itertools import product

import numpy as np
from jaxtyping import Float, Int

from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.plans import Plan
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.runner import Job
from jaxhmm.fitting.stages import Stage, joined, ranking, start_at, status
from jaxhmm.forecasting.filtering import run_smoother
from jaxhmm.models.building.starts import pooled_errors, start_from_labels
from jaxhmm.models.experts.base import Sample
from jaxhmm.support.spreads import scale_of, varies

# Each round tries so many of the likeliest merges, with each of so many of the likeliest splits.
MERGES, SPLITS = 2, 2
TRIAL_ITERATIONS = 12

Labels = Int[np.ndarray, " row"]


def regrouped(stage: Stage, problem: Problem, best: Outcome, seed: int) -> Plan[Outcome]:
    """`best` after every move that gains at least one in log-likelihood."""
    objective, rng = problem.objective, np.random.default_rng(seed)
    parameters = objective.parameters
    for _ in range(problem.model.n_regimes):
        if status(best) not in ("converged", "capped"):
            break
        models = [
            start_from_labels(parameters.template, objective.rows, labels, rng)
            for labels in _proposals(problem, best)
        ]
        starts = [start_at(problem, parameters.nearest(model), seed) for model in models]
        trials = yield Job(stage.estimator, objective, starts, TRIAL_ITERATIONS)
        to_beat = best._replace(loss=best.loss - 1 / objective.n_obs)
        if (winner := ranking([to_beat, *trials])[0]) == 0:
            break
        best = joined(best, trials[winner - 1])
    return best


def _proposals(problem: Problem, best: Outcome) -> list[Labels]:
    """New regimes for the observed rows."""
    rows, observed = problem.objective.rows, np.flatnonzero(problem.data.observed)
    _, shares, log_densities = run_smoother(problem.restore(best.theta), problem.data)
    shares = np.asarray(shares)[observed]
    labels = shares.argmax(1)
    costs = _merging_costs(shares, np.asarray(log_densities)[observed])
    inputs, outputs = (np.asarray(each)[:, observed] for each in (rows.regressors, rows.targets))
    gains, halves = zip(
        *(_split(inputs, outputs, labels == k) for k in range(shares.shape[1])), strict=True
    )
    proposals = []
    for place, rank in product(np.argsort(costs, None)[:MERGES], range(SPLITS)):
        gone, kept = np.unravel_index(place, costs.shape)
        divided = [k for k in np.argsort(gains)[::-1] if k not in (gone, kept)][rank]
        proposals.append(np.where(labels == gone, kept, labels))
        proposals[-1][halves[divided]] = gone
    return proposals


def _merging_costs(
    shares: Float[np.ndarray, "row regime"], log_densities: Float[np.ndarray, "row regime"]
) -> Float[np.ndarray, "gone kept"]:
    """About what the likelihood loses if one regime's rows go to another. Each pair has one entry.

    Where the chain flits between the two, they are a mixture and not two regimes, which costs little.
    """
    fits = shares.T @ log_densities.clip(-1e10)
    sizes, moves = shares.sum(0) + 1e-9, shares[:-1].T @ shares[1:]
    by_chance = 2 * np.outer(sizes, sizes) / np.add.outer(sizes, sizes)
    costs = (fits.diagonal()[:, None] - fits) * (1 - (moves + moves.T) / by_chance).clip(0.01) ** 2
    return np.where(costs < costs.T, costs, np.inf)


def _split(inputs: np.ndarray, outputs: np.ndarray, is_own: np.ndarray) -> tuple[float, Labels]:
    """About what splitting a regime gains, and the rows of one half.

    If it covers two lasting regimes, its errors on consecutive rows are correlated, along the direction
    that tells them apart.
    """
    own = np.flatnonzero(is_own)
    if len(own) < 4 * (len(inputs) + len(outputs) + 1):
        return -np.inf, own[: len(own) // 2]
    errors = pooled_errors(Sample(inputs[:, own], outputs[:, own], np.ones(len(own))))
    errors *= (varies(outputs[:, own], 1) / scale_of(errors, 1))[:, None]
    lagged = errors[:, :-1] * (np.diff(own) == 1) @ errors[:, 1:].T
    gains, directions = np.linalg.eigh(lagged + lagged.T)
    return gains[-1], own[np.convolve(directions[:, -1] @ errors, np.ones(3), "same") > 0]

"""The observed information of linear Gaussian regimes on a long series, by the identity of Louis (1982).

It is the information that the rows would hold if their regimes were known, less the variance of their
score over the paths that the regimes may have taken. Differentiating the filter twice would pass over
all the rows once for each parameter. Here the first part needs only each regime's moments, and the second
only the rows whose regime is in doubt.

A regime's log-density is quadratic in a row's regressors and targets. So its values at a few fixed rows,
the probes, determine it, and autodiff need see no other rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.chain.semirings import safe_log
from jaxhmm.data.rows import Rows
from jaxhmm.fitting.objective import Objective
from jaxhmm.models.experts.linear import is_linear
from jaxhmm.models.families.traits import is_normal
from jaxhmm.models.filters.base import Passes
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.transitions.table import is_table
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import Compiled

# A row's regime is in doubt if the others together have more than this probability.
DOUBT = 1e-10
# Log-densities beyond this at the probes would lose the rows' own in rounding.
STEEP = 1e8
# The most numbers in one array, for the rows that are taken together.
CHUNK = 1 << 19


class Logs(NamedTuple):
    """What the log-likelihood of rows with known regimes is linear in; or its weights; or their slopes."""

    probes: Float[Array, "*parameter probe regime"]
    moves: Float[Array, "*parameter regime regime"]
    openings: Float[Array, "*parameter regime"]


class Paths(NamedTuple):
    """The distribution of the regimes given all the rows, which is a Markov chain that runs backwards."""

    smoothed: Float[np.ndarray, "time regime"]
    filtered: Float[np.ndarray, "time regime"]
    transition: Float[np.ndarray, "regime regime"]

    def moves(self, first: Bool[np.ndarray, " time"]) -> Float[np.ndarray, "regime regime"]:
        """The expected number of each."""
        revisions = self.smoothed[1:] / (self.filtered[:-1] @ self.transition + 1e-300)
        return self.filtered[:-1].T @ (revisions * ~first[1:, None]) * self.transition

    def backwards(self, rows: Int[np.ndarray, " row"]) -> Float[np.ndarray, "row now before"]:
        joint = self.filtered[rows - 1, None] * self.transition.T
        return joint / (joint.sum(2, keepdims=True) + 1e-300)


def suits(objective: Objective) -> bool:
    """Whether the identity applies, and would be the quicker way."""
    model, rows = objective.parameters.template, objective.rows
    size = len(rows.regressors) + len(rows.targets) + 1
    return (
        all(is_normal(each) and is_linear(each.expert) for each in model.regimes)
        and is_table(model.chain)
        and model.states.n_states == model.n_regimes
        and rows.present is None
        and size <= 50
        and rows.length >= max(10 * size**2, 4096)
        and len(objective.parameters.source) > 32
    )


def observed_information(
    objective: Objective, at: Theta
) -> Float[np.ndarray, "parameter parameter"] | None:
    """Minus the Hessian of the log-likelihood and the prior. None if a regime is too quiet for it."""
    rows = objective.rows
    # The padding is left out, since its regimes are all in doubt.
    end = np.flatnonzero(rows.observed | (rows.known is not None and rows.known > 0))[-1] + 1
    points = np.vstack([np.ones(rows.length), rows.regressors, rows.targets])[:, :end]
    points[:, ~rows.observed[:end]], first = 0, np.asarray(rows.first[:end])
    pairs = np.triu_indices(len(points))
    probes = np.eye(len(points))[:, pairs[0]] + np.eye(len(points))[:, pairs[1]]
    probes[0] = 1
    # From a quadratic's values at the probes, to its coefficient for each pair of coordinates.
    to_coefficients = np.linalg.inv((probes[pairs[0]] * probes[pairs[1]]).T)

    smoothed, filtered, transition = jax.device_get(_paths(objective, at))
    paths = Paths(smoothed[:end], filtered[:end], transition)
    moments = np.array([(points * shares @ points.T)[pairs] for shares in paths.smoothed.T])
    weights = Logs((moments @ to_coefficients).T, paths.moves(first), paths.smoothed[first].sum(0))
    logs, slopes, complete = jax.device_get(
        _if_regimes_were_known(evolve(objective, rows=_as_rows(probes, rows)), at, weights)
    )
    if not np.abs(logs.probes).max() < STEEP:
        return None
    slopes = slopes._replace(probes=to_coefficients @ slopes.probes)
    return complete - _variance_of_score(paths, points, first, slopes)


def _as_rows(probes: Float[np.ndarray, "coordinate probe"], like: Rows) -> Rows:
    regressors, targets = np.split(probes[1:], [len(like.regressors)])
    every = np.ones(probes.shape[1], bool)
    return Rows(targets, regressors, probes[:0], every, every)


@Compiled
def _paths(objective: Objective, at: Theta) -> tuple[Array, ...]:
    model, rows, passes = objective.parameters.filter(at), objective.rows, Passes("floored", False)
    found = model.infer(rows, ["smoothed", "filtered"], passes)
    return found.smoothed, found.filtered, model.dynamics_under(rows, passes)[0].exits


@Compiled
def _if_regimes_were_known(
    objective: Objective, at: Theta, weights: Logs
) -> tuple[Logs, Logs, Array]:
    """On an objective whose rows are the probes: the logs, their slopes, and the information."""

    def loss(theta: Theta) -> tuple[Array, Logs]:
        model, rows = objective.parameters.filter(theta), objective.rows
        transition, initial = model.dynamics_under(rows, objective.passes)
        logs = Logs(model.log_evidence(rows), safe_log(transition.exits), safe_log(initial))
        total = sum((weight * log).sum() for weight, log in zip(weights, logs, strict=True))
        return objective.penalty(theta) * objective.n_obs - total, logs

    (_, logs), along = jax.linearize(jax.grad(loss, has_aux=True), at)
    information, slopes = jax.lax.map(along, jnp.eye(len(at)))
    return logs, slopes, information


def _variance_of_score(
    paths: Paths,
    points: Float[np.ndarray, "coordinate time"],
    first: Bool[np.ndarray, " time"],
    slopes: Logs,
) -> Float[np.ndarray, "parameter parameter"]:
    """The score is a sum over the rows, each term of which depends on the regime there and before.

    So its variance is twice the sum of each term's covariance with half itself and all earlier terms.
    `past` is the mean of those earlier terms, less their overall mean, given the regime on a row.
    """
    size, regimes = slopes.openings.shape
    in_doubt = paths.smoothed.max(1) < 1 - DOUBT
    follows_doubt = np.roll(in_doubt, 1) & ~first
    needed = np.flatnonzero(in_doubt | follows_doubt)
    pairs = np.triu_indices(len(points))
    # Each regime has its own few parameters, and with a diagonal covariance few pairs count.
    is_used = np.abs(slopes.probes) > 1e-12 * np.abs(slopes.probes).max(1, keepdims=True)
    owned = [np.flatnonzero(each) for each in is_used.any(1).T]
    counted = np.flatnonzero(is_used.any((0, 2)))
    coefficients = [slopes.probes[own][:, counted, k].T for k, own in enumerate(owned)]
    of_chain = np.flatnonzero(slopes.moves.any((1, 2)) | slopes.openings.any(1))
    # A sequence's first row comes from one more regime, which stands for there being none before.
    moves = np.concatenate([slopes.moves, slopes.openings[:, None]], 1)[of_chain].T

    half, past = np.zeros((size, size)), np.zeros((regimes, size))
    step = max(1, CHUNK // (regimes * size))
    for rows in (needed[i : i + step] for i in range(0, len(needed), step)):
        shares, is_first = paths.smoothed[rows], first[rows, None, None]
        origins = np.concatenate(
            [paths.backwards(rows) * ~is_first, is_first.repeat(regimes, 1)], 2
        )
        products = (points[:, rows][pairs[0][counted]] * points[:, rows][pairs[1][counted]]).T
        scores = [products @ each for each in coefficients]
        # Each row's term given its regime, less its mean.
        terms = np.zeros((len(rows), regimes, size))
        of_move = (origins.swapaxes(0, 1) @ moves).swapaxes(0, 1)
        terms[..., of_chain] = of_move
        for k, own in enumerate(owned):
            terms[:, k, own] += scores[k]
        terms -= shares[:, None] @ terms

        carried = origins[..., :-1] * follows_doubt[rows, None, None]
        earlier, pasts = np.empty_like(terms), np.empty_like(terms)
        for i in range(len(rows)):
            pasts[i] = past
            past = np.matmul(carried[i], past, out=earlier[i]) + terms[i]

        given_regime = (earlier + terms / 2) * shares[..., None]
        for k, own in enumerate(owned):
            half[own] += scores[k].T @ given_regime[:, k]
        # For each kind of move, the sum over its rows of half the term and all the earlier ones.
        joint = origins * shares[..., None]
        given_move = joint.transpose(1, 2, 0) @ terms.swapaxes(0, 1) / 2
        given_move[:, :-1] += (
            (carried * shares[..., None]).transpose(2, 1, 0) @ pasts.swapaxes(0, 1)
        ).swapaxes(0, 1)
        given_move[..., of_chain] += (
            joint.sum(0)[..., None] * moves - joint.transpose(1, 2, 0) @ of_move.swapaxes(0, 1)
        ) / 2
        half[of_chain] += np.tensordot(moves, given_move, ([0, 1], [0, 1]))
    return half + half.T

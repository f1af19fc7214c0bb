"""Sufficient statistics of linear Gaussian and plain Poisson regimes, and their exact M-step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxhmm.arrays import Array, put
from jaxhmm.chain.semirings import safe_log
from jaxhmm.data.rows import Rows
from jaxhmm.estimators.closed_form import fit_noise, minimise_quadratic, pooled_ratio
from jaxhmm.estimators.problem import Problem
from jaxhmm.models.elliptical import Gaussian
from jaxhmm.models.experts import Linear, is_constant
from jaxhmm.models.logit import Logit
from jaxhmm.models.parameters import positions
from jaxhmm.models.poisson import Poisson
from jaxhmm.models.space import Space, Theta
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions import stationary


class Statistics(NamedTuple):
    """Expected sums over the rows: of `features · featuresᵀ`, of moves, and of first regimes."""

    moments: Float[Array, "regime feature feature"]
    moves: Float[Array, "regime regime"]
    first: Float[Array, " regime"]


def features(rows: Rows) -> Float[Array, "feature time"]:
    """The regressors, a one and the targets; all zero in a row that is not observed."""
    stacked = jnp.concatenate([rows.regressors, jnp.ones_like(rows.targets[:1]), rows.targets])
    return jnp.where(rows.observed[None], stacked, 0)


def has_exact_regimes(model: Switching) -> bool:
    gaussian = all(type(r) is Gaussian and isinstance(r.expert, Linear) for r in model.regimes)
    poisson = all(type(r) is Poisson and is_constant(r.expert) for r in model.regimes)
    return (gaussian or poisson) and not model.mean_adjusted


def has_exact_chain(model: Switching) -> bool:
    return not isinstance(model.chain, Logit) and not model.mean_adjusted


def require_statistics(name: str, model: Switching) -> None:
    if not (has_exact_regimes(model) and has_exact_chain(model)):
        raise ValueError(
            f"Method {name!r} keeps only sufficient statistics, which exist for linear Gaussian or "
            "plain Poisson regimes with constant transitions. For this model use 'em' or 'recursive'."
        )


def maximise_regimes(problem: Problem, theta: Theta, moments: Array) -> Theta:
    """The best experts given the noise, then the best noise given the experts."""
    space, inputs = problem.space, len(problem.rows.regressors) + 1
    places: Any = positions(space.template).regimes
    counts = moments[:, inputs - 1, inputs - 1]
    if type(places[0]) is Poisson:
        rates = np.concatenate([regime.expert.bias for regime in places])
        totals = moments[:, 0, 1:]
        return pooled_ratio(space, theta, rates, totals.ravel(), counts.repeat(totals.shape[1]), 1)

    curvatures, pulls = [], []
    regimes: Any = space.model(theta).regimes
    for regime, moment in zip(regimes, moments, strict=True):
        whiten = regime._whiten(jnp.eye(regime._n_targets, dtype=theta.dtype))
        precision = whiten.T @ whiten
        curvatures.append(jnp.kron(precision, moment[:inputs, :inputs]))
        pulls.append((precision @ moment[inputs:, :inputs]).ravel())
    slots = np.concatenate([_coefficients(regime, np).ravel() for regime in places])
    penalty = problem.weight_decay * problem.n_obs
    theta = minimise_quadratic(
        space, theta, slots, block_diag(*curvatures), jnp.concatenate(pulls), penalty
    )

    scatters = []
    for regime, moment in zip(space.model(theta).regimes, moments, strict=True):
        to_error = jnp.hstack(
            [-_coefficients(regime, jnp), jnp.eye(regime._n_targets, dtype=theta.dtype)]
        )
        scatters.append(to_error @ moment @ to_error.T)
    return fit_noise(space, theta, scatters, counts)


def maximise_chain(space: Space, theta: Theta, moves: Array, first: Array | None) -> Theta:
    """Probabilities in proportion to the counts. Without `first`, the start is left out of account."""
    model: Any = space.model(theta)
    places: Any = positions(space.template)
    if model.n_regimes == 1:
        return theta
    # The trace of the old values keeps a row that was never visited where it was.
    trace = float(jnp.finfo(theta.dtype).eps) ** 2
    moves = moves + trace * model.chain()
    if first is not None and model.start is None:
        return put(theta, places.chain.logits, _stationary_step(model.chain, moves, first))
    theta = put(theta, places.chain.logits, model.chain.to_logits(moves))
    if first is None:
        return theta
    return theta.at[places.start.logits].set(
        model.start.to_logits(first[None] + trace * model.start())
    )


def _stationary_step(table: Any, moves: Array, first: Array) -> Array:
    """With a stationary start the first regime speaks of the transitions too, and no closed form exists.

    Its gradient is added to the counts, which has the right fixed point, and the step is shortened
    until it gains, so that the likelihood still never falls.
    """

    def from_start(logits: Array) -> Array:
        return first @ safe_log(stationary(table.normalise(logits)))

    def gain(logits: Array) -> Array:
        return (moves * safe_log(table.normalise(logits))).sum() + from_start(logits)

    free = np.isnan(table.known)
    current = table() * free
    current *= (moves * free).sum(1, keepdims=True) / current.sum(1, keepdims=True).clip(1e-30)
    proposed = jnp.maximum(moves + jax.grad(from_start)(table.logits), moves / 10)
    lengths = jnp.array([1, 0.5, 0.2, 0.02, 0], moves.dtype)
    candidates = jax.vmap(lambda step: table.to_logits(step * proposed + (1 - step) * current))(
        lengths
    )
    return candidates[jax.vmap(gain)(candidates).argmax()]


def _coefficients(regime: Any, xp: Any) -> Any:
    return xp.hstack([regime.expert.weight, regime.expert.bias[:, None]])

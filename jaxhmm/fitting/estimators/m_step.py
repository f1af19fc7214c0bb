"""EM's exact updates, under any fixed and shared parameters, and with any targets missing."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.chain.semirings import safe_log
from jaxhmm.data.rows import Rows
from jaxhmm.fitting.problem import Objective
from jaxhmm.models import criteria
from jaxhmm.models.experts.layers import is_constant, is_linear
from jaxhmm.models.families.base import Family, offers
from jaxhmm.models.families.elliptical import are_partial, over_partial_rows
from jaxhmm.models.filters.base import Filter
from jaxhmm.models.parameters.free import FreeParameters, Theta
from jaxhmm.models.transitions.base import stationary
from jaxhmm.models.transitions.softmax import Table, is_table
from jaxhmm.models.values import Present, Targets, count, flatten, member, over, positions
from jaxhmm.support.arrays import Array, namespace, put

Moments = Float[Array, "regime feature feature"]
Scatter = Float[Array, "target target"]


class Statistics(NamedTuple):
    """Expected sums over the rows: of `features · featuresᵀ`, of moves, and of first regimes."""

    moments: Moments
    moves: Float[Array, "regime regime"]
    first: Float[Array, " regime"]


class RegimeSums(NamedTuple):
    """Each regime's expected number of rows, and over those the sums of what `Family.m_step` takes."""

    rows: Float[Array, " regime"]
    statistics: Float[Array, "regime statistic"]
    errors: Float[Array, "regime statistic statistic"] | None


def features(regime: Family, rows: Rows) -> Float[Array, "feature time"]:
    """The regressors, a one and the sufficient statistics; all zero in a row that is not observed."""
    ones, statistics = jnp.ones_like(rows.targets[:1]), regime.sufficient_statistics(rows.targets)
    return jnp.where(rows.observed[None], jnp.concatenate([rows.regressors, ones, statistics]), 0)


def moments_of(model: Filter, rows: Rows, weights: Float[Array, "time regime"]) -> Moments:
    """Each regime's expected sum of `features · featuresᵀ`, over rows with these `weights`."""
    if rows.present is None:
        return _of_whole_rows(features(member(model.stacks[0], 0), rows), weights)

    def of_regime(regime: Family, weights: Float[Array, " time"]) -> Array:
        targets, scatter = filled_in(regime, rows, weights)
        z = features(regime, rows._replace(targets=targets))
        products = jnp.matmul(z * weights[None], z.T, precision="highest")
        return products + jnp.pad(scatter, (len(z) - len(scatter), 0))

    return model.each_regime(of_regime, weights.T)


def _of_whole_rows(
    z: Float[Array, "feature time"], weights: Float[Array, "time regime"]
) -> Moments:
    if len(z) <= 5:  # Then one product serves all regimes; with more it would take too much memory.
        left, right = np.triu_indices(len(z))
        products = jnp.stack([z[i] * z[j] for i, j in zip(left, right, strict=True)])
        place = np.zeros((len(z), len(z)), int)
        place[left, right] = place[right, left] = np.arange(len(left))
        return jnp.moveaxis(jnp.matmul(products, weights, precision="highest")[place], 2, 0)
    return jax.lax.map(lambda each: jnp.matmul(z * each[None], z.T, precision="highest"), weights.T)


def has_exact_noise(parameters: FreeParameters) -> bool:
    """Whether each regime's own parameters have an exact update, given its expert."""
    return _has_m_step(parameters) and offers(parameters.template.regimes[0], "precision")


def has_exact_regimes(parameters: FreeParameters) -> bool:
    """Whether the experts have one too."""
    experts = [regime.expert for regime in parameters.template.regimes]
    if has_exact_noise(parameters):
        return all(map(is_linear, experts))
    return _has_m_step(parameters) and all(map(is_constant, experts))


def has_exact_chain(parameters: FreeParameters) -> bool:
    model = parameters.template
    return is_table(model.chain) and model.states.are_regimes


def _has_m_step(parameters: FreeParameters) -> bool:
    """The regimes must all be of one family, which offers one."""
    model = parameters.template
    if parameters.hinders_m_step or model.mean_adjusted:
        return False
    first, *others = model.regimes
    return offers(first, "m_step") and all(type(r) is type(first) for r in others)


def require_statistics(name: str, parameters: FreeParameters) -> None:
    if not (has_exact_regimes(parameters) and has_exact_chain(parameters)):
        raise ValueError(
            f"Method {name!r} keeps only sufficient statistics, so it needs constant transitions and "
            "regimes with an exact M-step, under the prior if there is one, such as linear Gaussian "
            "or plain Poisson ones, with no garch, moving_average or dwell. For this "
            "model use 'em' or 'recursive'."
        )


def maximise_regimes(objective: Objective, theta: Theta, moments: Moments) -> Theta:
    """The best experts given the noise, then the best noise given the experts."""
    parameters, one = objective.parameters, len(objective.rows.regressors)
    sums = RegimeSums(moments[:, one, one], moments[:, one, one + 1 :], None)
    if not has_exact_noise(parameters):
        return maximise_families(objective, theta, sums)

    def error_scatter(regime: Family, moment: Array) -> Array:
        coefficients = coefficients_of(regime)
        to_error = jnp.hstack([-coefficients, jnp.eye(len(coefficients), dtype=theta.dtype)])
        return to_error @ moment @ to_error.T

    theta = _regress(objective, theta, moments)
    errors = parameters.filter(theta).each_regime(error_scatter, moments)
    return maximise_families(objective, theta, sums._replace(errors=errors))


def maximise_families(objective: Objective, theta: Theta, sums: RegimeSums) -> Theta:
    """Each family's `m_step`. A parameter's comes from the rows of all the regimes that share it."""
    parameters = objective.parameters
    model, regimes = parameters.filter(theta), parameters.template.regimes
    begins = np.cumsum([0, *map(count, regimes)])
    # Where each regime's parameters are, less its expert's if that is already fitted.
    entries = [np.arange(0 if sums.errors is None else count(r.expert), count(r)) for r in regimes]
    places = [begin + own for begin, own in zip(begins, entries, strict=False)]
    width = max(map(len, places))
    sources = parameters.source[np.array([np.resize(each, width) for each in places])]

    def updated(regime: Family, place: Array, entry: Array) -> Array:
        pool = (sources == place).any(1).astype(theta.dtype)
        rows, *totals = jax.tree.map(lambda each: jnp.tensordot(pool, each, 1), sums)
        seen = rows > jnp.finfo(theta.dtype).eps
        means = jax.tree.map(lambda total: total / jnp.where(seen, rows, 1), totals)
        return jnp.where(seen, flatten(regime.m_step(*means))[entry], theta[place])

    def of_regime(regime: Family, places: Array, entries: Array) -> Array:
        return over(partial(updated, regime), len(places), places, entries)

    changed = theta
    for members, stack in zip(model.members, model.stacks, strict=True):
        at, own = (np.array([each[k] for k in members]) for each in (places, entries))
        if at.size:
            changed = put(changed, at, over(of_regime, len(members), stack, at, own))
    if objective.prior is None or sums.errors is None:
        return changed
    owner = np.repeat(np.arange(len(regimes)), np.diff(begins))
    rows = parameters.pool(jnp.pad(sums.rows[owner], (0, len(theta) - len(owner))))
    return objective.prior.best_spreads(changed, rows)


def refit_noise(objective: Objective, theta: Theta, weights: Float[Array, "time regime"]) -> Theta:
    """The best noise around experts of any kind, for regimes with these `weights` on the rows."""
    rows = objective.rows

    def sums(regime: Family, weights: Array) -> RegimeSums:
        targets, scatter = filled_in(regime, rows, weights)
        statistics = regime.sufficient_statistics(targets)
        errors = jnp.where(rows.observed[None], statistics - regime.output_at(rows.regressors), 0)
        scatter += (errors * weights[None]) @ errors.T
        return RegimeSums(weights.sum(), statistics @ weights, scatter)

    totals = objective.parameters.filter(theta).each_regime(sums, weights.T * rows.observed[None])
    return maximise_families(objective, theta, totals)


def with_fitted_noise(objective: Objective, theta: Theta) -> Theta:
    """For one Gaussian regime: `theta` with the noise that best explains its errors."""
    scatter = criteria.error_scatter(objective.parameters.filter(theta), objective.rows)[None]
    # Without a prior only the mean counts, and one row keeps it to the last bit.
    rows = jnp.ones(1, theta.dtype) * (1 if objective.prior is None else objective.n_obs)
    sums = RegimeSums(rows, jnp.zeros_like(scatter[:, 0]), rows[0] * scatter)
    return maximise_families(objective, theta, sums)


def maximise_chain(objective: Objective, theta: Theta, moves: Array, first: Array | None) -> Theta:
    """Probabilities in proportion to the counts. Without `first`, the start is left out of account."""
    parameters, prior = objective.parameters, objective.prior
    model: Any = parameters.filter(theta)
    places: Any = positions(parameters.template)
    if model.n_regimes == 1:
        return theta
    if prior is not None:
        moves, first = moves + prior.moves, None if first is None else first + prior.openings
    # The trace of the old values keeps a row that was never visited where it was.
    trace = float(jnp.finfo(theta.dtype).eps) ** 2
    moves = moves + trace * model.chain()
    if first is not None and model.start is None:
        return put(theta, places.chain.logits, _stationary_step(model.chain, moves, first))
    theta = put(theta, places.chain.logits, model.chain.to_logits(moves))
    if first is None:
        return theta
    first = first[None] + trace * model.start()
    return put(theta, places.start.logits, model.start.to_logits(first))


def _regress(objective: Objective, theta: Theta, moments: Moments) -> Theta:
    """Generalised least squares for all the linear experts at once, since they may share weights.

    It is one Newton step, very slightly damped, so what the data do not determine stays put.
    """
    parameters, inputs = objective.parameters, len(objective.rows.regressors) + 1

    def quadratic(regime: Family, moment: Array) -> tuple[Array, Array]:
        precision = regime.precision()
        pull = precision @ moment[inputs:, :inputs]
        return jnp.kron(precision, moment[:inputs, :inputs]), pull.ravel()

    model: Filter = parameters.filter(theta)
    blocks, pull = model.each_regime(quadratic, moments)
    diagonal = jnp.eye(len(blocks), dtype=theta.dtype)[:, None, :, None]
    curvature = (blocks[:, :, None] * diagonal).reshape(pull.size, pull.size)
    places: Int[np.ndarray, " size"] = np.concatenate(
        [coefficients_of(regime).ravel() for regime in positions(parameters.template).regimes]
    )
    values = parameters.values(theta, places)
    reads = (parameters.source[places][:, None] == places[None]).astype(theta.dtype)
    decay = 2 * objective.n_obs * objective.decay[places]
    hessian = reads.T @ curvature @ reads + jnp.diag(decay)
    gradient = reads.T @ (pull.ravel() - curvature @ values) - decay * values
    if (prior := objective.prior) is not None:

        def residuals(weights: Array) -> Array:
            return prior.residuals(parameters, put(theta, places, weights))

        slopes = jax.jacfwd(residuals)(values)
        hessian, gradient = hessian + slopes.T @ slopes, gradient - slopes.T @ residuals(values)
    damping = 100 * jnp.finfo(theta.dtype).eps * (hessian.diagonal() + 1)
    return put(theta, places, values + jnp.linalg.solve(hessian + jnp.diag(damping), gradient))


def _stationary_step(table: Table, moves: Array, first: Array) -> Array:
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
    steps = jnp.array([1, 0.5, 0.2, 0.02, 0], moves.dtype)
    candidates = jax.vmap(lambda s: table.to_logits(s * proposed + (1 - s) * current))(steps)
    return candidates[jax.vmap(gain)(candidates).argmax()]


def coefficients_of(regime: Any) -> Float[Array, "target regressor+1"]:
    """A linear expert's weights, with a last column for its biases."""
    weight, bias = regime.expert.weight, regime.expert.bias
    return namespace(weight, bias).hstack([weight, bias[:, None]])


def filled_in(
    regime: Family, rows: Rows, weights: Float[Array, " time"]
) -> tuple[Targets, Scatter]:
    """The targets, with each missing one at its mean under `regime`, given the others of its row.

    The matrix is the weighted sum of the covariances about those means. Only normal noise needs it
    (Little and Rubin, 2002, section 11.2).
    """
    targets, present = rows.targets, rows.present
    scatter = jnp.zeros((len(targets), len(targets)), weights.dtype)
    if present is None:
        return targets, scatter
    means = regime.mean(jnp.where(rows.observed[None], regime.output_at(rows.regressors), 0))
    if offers(regime, "precision"):
        errors = jnp.where(present, targets - means, 0)
        precision = regime.precision()
        shifts, scatter = over_partial_rows(
            lambda *chunk: _given_the_others(precision, *chunk), present, errors, weights[None]
        )
        means += shifts
    return jnp.where(present, targets, means), scatter


def _given_the_others(
    precision: Scatter, present: Present, errors: Targets, weights: Float[Array, "1 time"]
) -> tuple[Targets, Scatter]:
    """The covariance of the missing errors is the inverse of their block of the `precision`."""
    is_missing = (~present & are_partial(present)[None]).T
    in_block = is_missing[:, :, None] & is_missing[:, None]
    blocks = jnp.where(in_block, precision[None], np.eye(len(errors), dtype=errors.dtype)[None])
    covariances = jnp.where(in_block, jnp.linalg.inv(blocks), 0)
    shifts = -jnp.einsum("tij,jt->it", covariances, precision @ errors)
    return shifts, jnp.tensordot(weights[0], covariances, 1)

"""One run of any estimator as a pure function, for the user's own `jit`, `vmap` and `grad`."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows, as_rows
from jaxhmm.fitting.estimators import MethodLike, as_estimator
from jaxhmm.fitting.estimators.base import Estimator, solve
from jaxhmm.fitting.estimators.m_step import with_fitted_noise
from jaxhmm.fitting.problem import (
    Criterion,
    Objective,
    for_criterion,
    require_applicable,
    scale_floor,
    under_prior,
)
from jaxhmm.models.building.priors import Reference
from jaxhmm.models.parameters.free import FreeParameters, Theta
from jaxhmm.models.parameters.prior import Prior, as_prior
from jaxhmm.models.parameters.units import (
    Units,
    in_units,
    log_scale_of_densities,
    restore,
    standard_units,
)
from jaxhmm.models.switching import Switching, as_used
from jaxhmm.models.values import Affine, evolve, unflatten
from jaxhmm.support.arrays import Array, derivatives, spread_of, without_derivatives
from jaxhmm.support.compiling import full_precision, in_numpy, unchecked


class Estimate(eqx.Module):
    """`loss` is the criterion per observation, lower being better: minus the mean log-likelihood.

    `trace[i]` is the loss after i iterations, and NaN past the last.
    """

    model: Switching
    loss: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    degenerate: Bool[Array, ""]
    trace: Float[Array, " iteration"]


class Standardising(NamedTuple):
    """For a prior: the standard units, the `reference` in them, and what they add to a mean log-density."""

    units: Units
    reference: Reference
    log_scale: Float[Array, ""]


@unchecked()
def estimate(
    model: Switching,
    data: Design,
    *,
    method: MethodLike = "bfgs",
    key: PRNGKeyArray | None = None,
    criterion: Criterion = "likelihood",
    weight_decay: float = 0.0,
    prior: Prior | Literal["auto"] | None = None,
) -> Estimate:
    """Run one method from `model`, in JAX's current precision.

    Unlike `fit`, it does not inspect the data. Without a prior it does not standardise them either, so give
    it values of order one. `key` seeds the stochastic methods.

    Its derivative is that of the optimum, by the implicit function theorem, whatever the start and the
    method. So it holds only where the run has converged.

    Args:
        model: the start.
        data: from `design`. It may be traced.
        method, criterion, weight_decay: as for `fit`.
        prior: as for `fit`. Its numbers may be traced, and are then taken to be finite. It is sized by the
            data, and a derivative with respect to the data holds that sizing fixed.

    Examples:
        >>> quakes = jh.design(jh.datasets.load("earthquakes"))
        >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
        >>> bool(jh.estimate(model, quakes, method="em").converged)
        True
    """
    estimator, prior = as_estimator(method), as_prior(prior)
    data = as_used(for_criterion(model, criterion), data) if isinstance(data, Design) else data
    rows = as_rows(data)
    if prior is None:
        standard, standardising, penalty = model, None, None
        parameters = FreeParameters.of(model, rows)
    else:
        standardising = in_numpy(_standardising, _outline(model, rows), model, data)
        standard, rows = model.in_units(*standardising.units), in_units(data, standardising.units)
        parameters = FreeParameters.of(standard, rows)
        parameters, penalty = under_prior(prior, parameters, rows, standardising.reference)
    decay: Any = weight_decay
    unused: Any = None  # The checks look at structure alone.
    outline = Objective(
        parameters, rows, decay, unused, unused, criterion, n_obs=unused, prior=penalty
    )
    require_applicable(outline)
    estimator.check(outline)
    key = jax.random.key(0) if key is None else key
    outline = evolve(outline, weight_decay=jnp.asarray(weight_decay, float))
    return _estimate(model, standard, outline, estimator, key, standardising)


@eqx.filter_jit
@full_precision()
def _estimate(
    model: Switching,
    start: Switching,
    outline: Objective,
    estimator: Estimator,
    key: PRNGKeyArray,
    standardising: Standardising | None,
) -> Estimate:
    rows = outline.rows
    spread = spread_of(jnp.where(rows.cells & rows.observed[None], rows.targets, jnp.nan), 1).min()
    log_floor = jnp.log(spread * scale_floor(model))
    parameters = evolve(outline.parameters, lower=FreeParameters.of(start, rows, log_floor).lower)
    objective = evolve(outline, parameters=parameters, log_floor=log_floor, n_obs=rows.n_obs)
    objective = evolve(objective, target_weights=jnp.ones(len(rows.targets)))
    outcome = solve(estimator, *without_derivatives((objective, parameters.nearest(start))), key)
    theta, loss = _at_optimum(objective, outcome.theta, outcome.loss)
    if standardising is None:
        fitted, trace = unflatten(model, parameters.values(theta)), outcome.trace
    else:
        units, _, log_scale = standardising
        fitted = restore(parameters.model(theta), units, model, FreeParameters.of(model, rows))
        loss, trace = loss + log_scale, outcome.trace + log_scale
    return Estimate(fitted, loss, outcome.iterations, outcome.converged, outcome.collapsed, trace)


@eqx.filter_custom_jvp
def _at_optimum(objective: Objective, theta: Theta, loss: Array) -> tuple[Theta, Array]:
    """`theta` and its `loss`, as functions of the `objective` that they minimise."""
    return theta, loss


@_at_optimum.def_jvp
@full_precision()
def _implicit_derivative(primals: tuple[Objective, Theta, Array], tangents: PyTree) -> PyTree:
    """The gradient stays zero, so the optimum moves by minus the inverse Hessian times the gradient's change.

    What is fixed, on a bound or not identified does not move.
    """
    objective, parameters = primals[0], primals[0].parameters
    theta, loss = _at_optimum(*primals)

    def slope(objective: Objective, theta: Theta = theta) -> tuple[Array, Theta]:
        return jax.value_and_grad(objective.loss)(theta)

    _, (loss_change, pull) = eqx.filter_jvp(slope, (objective,), tangents[:1])
    moves = parameters.free & (parameters.lower < theta) & (theta < parameters.upper)
    hessian = derivatives(lambda theta: slope(objective, theta)[1], theta) * jnp.outer(moves, moves)
    sizes = jax.lax.stop_gradient(jnp.where(hessian.diagonal() > 0, hessian.diagonal(), 1) ** -0.5)
    scaled = (hessian + hessian.T) / 2 * jnp.outer(sizes, sizes)
    inverse = jnp.linalg.pinv(scaled, rtol=jnp.finfo(theta.dtype).eps ** 0.6, hermitian=True)
    change = -sizes * (inverse @ (sizes * pull * moves))
    if objective.criterion != "likelihood":  # The noise is not in the loss, but follows from it.
        change = eqx.filter_jvp(with_fitted_noise, (objective, theta), (tangents[0], change))[1]
    return (theta, loss), (change, loss_change)


def _standardising(model: Switching, data: Design) -> Standardising:
    units = standard_units(model, data)
    log_scale = log_scale_of_densities(model.regimes[0], data.targets[data.observed], units).mean()
    return Standardising(units, Reference.of(model, in_units(data, units)), np.asarray(log_scale))


def _outline(model: Switching, rows: Rows) -> Standardising:
    """Zeros in the shapes of what `_standardising` gives."""
    sizes = len(rows.targets), len(rows.regressors), len(rows.transition_inputs)
    units = Units(*map(Affine.identity, sizes))
    return Standardising(units, Reference.outline(model, *sizes), np.zeros(()))

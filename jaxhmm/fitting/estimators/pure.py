"""Random starts and any estimator as pure functions, for the user's own `jit`, `vmap` and `grad`."""

from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxhmm.data.design import Design
from jaxhmm.data.rows import as_rows
from jaxhmm.fitting.estimators import MethodLike, as_estimator
from jaxhmm.fitting.estimators.base import Estimator, Outcome, solve
from jaxhmm.fitting.estimators.m_step import with_fitted_noise
from jaxhmm.fitting.estimators.solvers import BFGS, NETWORK_TOLERANCE
from jaxhmm.fitting.problem import (
    Criterion,
    Objective,
    for_criterion,
    refuse_effects,
    require_applicable,
    scale_floor,
    under_prior,
)
from jaxhmm.models import criteria
from jaxhmm.models.building.priors import Reference
from jaxhmm.models.building.starts import random_thetas
from jaxhmm.models.parameters.free import FreeParameters, Theta
from jaxhmm.models.parameters.prior import Prior, as_prior
from jaxhmm.models.parameters.table import batch_shape
from jaxhmm.models.parameters.units import (
    Units,
    in_units,
    log_scale_of_densities,
    restore,
    standard_units,
)
from jaxhmm.models.switching import Switching, as_used
from jaxhmm.models.values import Affine, count, evolve, member, unflatten
from jaxhmm.support.arrays import Array, derivatives, spread_of
from jaxhmm.support.compiling import full_precision, platform, unchecked
from jaxhmm.support.host import each_on_its_own, in_numpy
from jaxhmm.support.messages import FAULTS, require_count


class Estimate(eqx.Module):
    """What `estimate` returns.

    Attributes:
        loss: the criterion per observation, lower being better. By default it is minus the mean
            log-likelihood. A prior or weight decay adds its penalty.
        converged: whether the loss stopped falling. With no prior, a network's weights may still be growing.
        degenerate: whether a regime's noise reached its floor, where the likelihood means nothing.
        trace: `trace[i]` is the loss after i iterations, and NaN past the last.
    """

    model: Switching
    loss: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    degenerate: Bool[Array, ""]
    trace: Float[Array, " iteration"]


class Standardised(NamedTuple):
    """What NumPy makes of the data: their standard `units`, and the rest in those.

    `log_scale` is what the units add to a mean log-density. There is a `reference` only for a prior.
    """

    units: Units
    log_scale: Float[Array, ""]
    starts: Float[Array, "start parameter"]
    reference: Reference | None


@unchecked()
def random_start(model: Switching, data: Design, *, key: PRNGKeyArray) -> Switching:
    """A model of the same shape, with starting values as `fit` draws them. It is pure.

    The rows are shared among the regimes by a random rule, and each regime roughly fits its share. What is
    fixed or shared stays so. Where the data allow no start, as when every row is missing, the values are NaN.

    Args:
        model: gives the shape and the constraints.
        data: from `design`. It may be traced.
        key: decides the rule and every draw.

    Examples:
        >>> import jax
        >>> quakes = jh.design(jh.datasets.load("earthquakes"))
        >>> model = jh.build_model(quakes, regimes=2, family="poisson")
        >>> start = jh.random_start(model, quakes, key=jax.random.key(0))
        >>> bool(jh.estimate(start, quakes).converged)
        True
    """
    data = as_used(model, data)
    refuse_effects(model)
    if batch_shape(model):
        raise ValueError(
            "random_start takes one model, and not a batch. For many starts, vmap over key."
        )
    rows, (seed, number) = as_rows(data), jax.random.bits(key, (2,), np.uint32)
    jax.eval_shape(lambda: criteria.log_likelihood(model, data))  # It names any wrong shape.
    units, _, [theta], _ = _standardised(model, data, 1, seed, number)
    standard = FreeParameters.of(model.in_units(*units), rows).model(theta)
    return restore(standard, units, model, FreeParameters.of(model, rows))


@unchecked()
def estimate(
    model: Switching,
    data: Design,
    *,
    method: MethodLike = "auto",
    restarts: int = 0,
    key: PRNGKeyArray | None = None,
    criterion: Criterion = "likelihood",
    weight_decay: float = 0.0,
    prior: Prior | Literal["auto"] | None = None,
) -> Estimate:
    """Run one method from `model`, or from random starts, in JAX's current precision.

    Unlike `fit`, it does not inspect the data. Without `restarts` or a prior it does not standardise them
    either, so give it values of order one.

    Its derivative is that of the optimum, by the implicit function theorem, whatever the start and the
    method. So it holds only where the run has converged.

    Args:
        model: the start. With `restarts` it gives only the shape and the constraints.
        data: from `design`. It may be traced.
        restarts: run from so many starts, drawn as `fit` draws them, and return the best that is not
            degenerate. Its regimes are in the order found, so compare it with another by `align`.
        key: seeds the starts and the stochastic methods.
        method: as for `fit`, but only one. `"auto"` is BFGS.
        criterion, weight_decay: as for `fit`.
        prior: as for `fit`. Its numbers may be traced, and are then taken to be finite. It is sized by the
            data, and a derivative with respect to the data holds that sizing fixed.

    Examples:
        >>> quakes = jh.design(jh.datasets.load("earthquakes"))
        >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
        >>> bool(jh.estimate(model, quakes, method="em").converged)
        True
    """
    estimator, prior = as_estimator(method), as_prior(prior)
    restarts, key = require_count("restarts", restarts), jax.random.key(0) if key is None else key
    data = as_used(for_criterion(model, criterion), data) if isinstance(data, Design) else data
    if restarts and isinstance(method, str) and method == "auto" and not model.is_linear:
        estimator = BFGS(tolerance=NETWORK_TOLERANCE)
    refuse_effects(model)
    jax.eval_shape(lambda: criteria.log_likelihood(model, data))  # It names any wrong shape.
    start, rows, standard, penalty = model, as_rows(data), None, None
    if restarts or prior is not None:
        seed = jax.random.bits(key, (), np.uint32)
        standard = _standardised(
            model, data, restarts, seed, np.zeros((), np.uint32), prior is not None
        )
        start, rows = model.in_units(*standard.units), in_units(data, standard.units)
    parameters = FreeParameters.of(start, rows)
    if prior is not None and standard and standard.reference:
        parameters, penalty = under_prior(prior, parameters, rows, standard.reference)
    decay: Any = weight_decay
    unused: Any = None  # The checks look at structure alone.
    outline = Objective(
        parameters, rows, decay, unused, unused, criterion, n_obs=unused, prior=penalty
    )
    require_applicable(outline)
    estimator.check(outline)
    outline = evolve(outline, weight_decay=jnp.asarray(weight_decay, float))
    return _estimate(model, start, outline, estimator, key, standard)


@eqx.filter_jit
@full_precision()
def _estimate(
    model: Switching,
    start: Switching,
    outline: Objective,
    estimator: Estimator,
    key: PRNGKeyArray,
    standard: Standardised | None,
) -> Estimate:
    rows = outline.rows
    spread = spread_of(jnp.where(rows.cells & rows.observed[None], rows.targets, jnp.nan), 1).min()
    log_floor = jnp.log(spread * scale_floor(model))
    parameters = evolve(outline.parameters, lower=FreeParameters.of(start, rows, log_floor).lower)
    objective = evolve(outline, parameters=parameters, log_floor=log_floor, n_obs=rows.n_obs)
    scale = standard.units.targets.scale if standard else None
    weights = jnp.ones(len(rows.targets)) if scale is None else scale / jnp.linalg.norm(scale)
    objective = evolve(objective, target_weights=weights)
    starts, keys = parameters.nearest(start)[None], key[None]
    if standard and len(standard.starts):
        starts, keys = standard.starts, jax.random.split(key, len(standard.starts))
        starts = jax.vmap(objective.prior.off_the_cliff)(starts) if objective.prior else starts
    best_of = partial(_best_of, estimator, kind_of_key=jax.random.key_impl(key))
    outcome = each_on_its_own(best_of, objective, starts, jax.random.key_data(keys))
    theta, loss = _at_optimum(objective, outcome.theta, outcome.loss)
    if standard is None:
        fitted, trace = unflatten(model, parameters.values(theta)), outcome.trace
    else:
        free = FreeParameters.of(model, rows)
        fitted = restore(parameters.model(theta), standard.units, model, free)
        loss, trace = (_reported(each, objective, standard) for each in (loss, outcome.trace))
    return Estimate(fitted, loss, outcome.iterations, outcome.converged, outcome.collapsed, trace)


def _best_of(
    estimator: Estimator,
    objective: Objective,
    starts: Float[Array, "start parameter"],
    keys: UInt32[Array, "start _"],
    kind_of_key: Any,
) -> Outcome:
    """A degenerate start loses to any sound one, whatever its loss. On a CPU they run in turn."""

    def run(start: tuple[Theta, Array]) -> Outcome:
        theta, key = start[0], jax.random.wrap_key_data(jnp.asarray(start[1]), impl=kind_of_key)
        return solve(estimator, objective, theta, key)._replace(gradient=None)

    in_turn = platform() == "cpu" or len(starts) == 1
    outcomes = jax.lax.map(run, (starts, keys)) if in_turn else jax.vmap(run)((starts, keys))
    is_finite = jnp.isfinite(outcomes.loss) & jnp.isfinite(outcomes.theta).all(1)
    return member(outcomes, jnp.lexsort((outcomes.loss, outcomes.collapsed, ~is_finite))[0])


def _reported(loss: Array, objective: Objective, standard: Standardised) -> Array:
    """A loss in standard units, in the user's."""
    scale = standard.units.targets.scale
    if objective.criterion == "least_squares":
        return loss * jnp.square(scale).sum()
    return loss + (
        2 * jnp.log(scale).sum() if objective.criterion == "log_det" else standard.log_scale
    )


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


def _standardised(
    model: Switching, data: Design, starts: int, seed: Array, first: Array, has_prior: bool = False
) -> Standardised:
    """With so many `starts` from number `first`, as `fit` would draw them from that `seed`."""
    sizes = [each.shape[1] for each in data.value_arrays()]
    reference = Reference.outline(model, *sizes) if has_prior else None
    blank = np.full((starts, count(model)), np.nan)
    unknown = Standardised(Units(*map(Affine.identity, sizes)), np.array(np.nan), blank, reference)

    def find(model: Switching, data: Design, seed: Array, first: Array) -> Standardised:
        if not data.n_obs:
            return unknown
        units = standard_units(model, data)
        rows, targets = in_units(data, units), data.targets[data.observed]
        log_scale = np.asarray(log_scale_of_densities(model.regimes[0], targets, units).mean())
        found = unknown._replace(units=units, log_scale=log_scale)
        if has_prior:
            found = found._replace(reference=Reference.of(model, rows))
        if starts:
            parameters = FreeParameters.of(model.in_units(*units), rows)
            with suppress(*FAULTS):  # A pure function does not raise on values.
                drawn = random_thetas(model, data, parameters, rows, int(seed), int(first))
                found = found._replace(starts=np.array(list(islice(drawn, starts))))
        return found

    return in_numpy(find, unknown, model, data, seed, first)

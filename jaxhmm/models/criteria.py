"""The criteria and the regimes, as pure functions for `jit`, `grad`, `hessian` and `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxhmm.chain.loops import LONG
from jaxhmm.data.design import Design, require_design
from jaxhmm.data.rows import Rows, as_rows
from jaxhmm.models.families.catalogue import are_circular
from jaxhmm.models.families.state_space import has_state
from jaxhmm.models.filters.base import Filter, Outputs
from jaxhmm.models.switching import Switching, as_used, require_model
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array
from jaxhmm.support.batching import member_by_member
from jaxhmm.support.compiling import full_precision

Criterion = TypeVar("Criterion", bound=Callable[..., Array])


def _compiled(criterion: Criterion) -> Criterion:
    """Check the arguments before `jit` sees them, since it would refuse a table in its own words."""
    program = eqx.filter_jit(full_precision()(criterion))

    @functools.wraps(criterion)
    def checked(model: Switching, data: Design | Rows) -> Array:
        if not isinstance(data, Rows):
            require_design(data)
        require_model(model)
        return program(model, data)

    return cast(Criterion, checked)


@_compiled
def log_likelihood(model: Switching, data: Design | Rows) -> Float[Array, ""]:
    """The total log-likelihood, conditional on the first lags, every constant included.

    It is that of the targets as they were given, whatever the design's transform.

    Args:
        model, data: a `Switching` and a `Design`. Either may be traced.

    Examples:
        >>> quakes = jh.design(jh.datasets.load("earthquakes"))
        >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
        >>> import jax
        >>> value, gradient = jax.value_and_grad(jh.log_likelihood)(model, quakes)
    """
    jacobian = 0
    if not isinstance(data, Rows):
        data = as_used(model, data)
        jacobian = data.log_jacobian()
    rows = as_rows(data)

    def total() -> Float[Array, ""]:
        return model.as_filter().log_likelihood(rows)

    return jacobian + (member_by_member(total) if rows.length > LONG else total())


@_compiled
def filter(model: Switching, data: Design) -> Float[Array, "time regime"]:
    """Each regime's probability on each row, given the rows up to that one. It is pure.

    Args:
        model, data: as for `log_likelihood`.

    Examples:
        >>> model = jh.Switching([jh.Poisson(15), jh.Poisson(26)], [[0.9, 0.1], [0.1, 0.9]])
        >>> jh.filter(model, jh.design([13, 14, 30, 27])).argmax(1).tolist()
        [0, 0, 1, 1]
    """
    rows, own = as_rows(as_used(model, data)), model.as_filter()
    return own.by_regime(own.infer(rows, ["filtered"]).filtered)


@_compiled
def smooth(model: Switching, data: Design) -> Float[Array, "time regime"]:
    """Each regime's probability on each row, given all the rows of its sequence. It is pure.

    Args:
        model, data: as for `log_likelihood`.
    """
    rows, own = as_rows(as_used(model, data)), model.as_filter()
    return own.by_regime(own.infer(rows, ["smoothed"]).smoothed)


@_compiled
def least_squares(model: Switching, data: Design | Rows) -> Float[Array, ""]:
    """The mean of ‖error‖² over the observed rows, for one-step predictions from the past alone.

    A row that only fixes a diffuse state has no prediction, and is left out, here and in `log_det`.

    Args:
        model, data: as for `log_likelihood`.
    """
    residuals, counted = _counted_errors(model.as_filter(), _whole_rows(model, data))
    return jnp.square(residuals).sum() / counted.sum()


@_compiled
def log_det(model: Switching, data: Design | Rows) -> Float[Array, ""]:
    """ln det of the mean of error · errorᵀ: the Gaussian likelihood with its covariance solved for.

    Args:
        model, data: as for `log_likelihood`.
    """
    return log_determinant(error_scatter(model.as_filter(), _whole_rows(model, data)))


def pinball(errors: Any, level: Any) -> Any:
    """The loss that the `level` quantile minimises, for each of `errors` = observed - quantile."""
    return errors * (level - (errors < 0))


def require_squared_errors(model: Switching) -> None:
    if are_circular(model.regimes, model.regimes[0].count_targets()).any():
        raise ValueError("An angle has no squared error. Use the likelihood, the BIC or the AIC.")


def _whole_rows(model: Switching, data: Design | Rows) -> Rows:
    require_squared_errors(model)
    if not isinstance(data, Rows):
        data = as_used(evolve(model, partial_rows=False), data)
    return as_rows(data)


def errors(model: Filter, rows: Rows) -> Float[Array, "target time"]:
    """Targets less their one-step predictions, and zero in a row that is not observed or not predicted."""
    return _counted_errors(model, rows)[0]


def _counted_errors(
    model: Filter, rows: Rows
) -> tuple[Float[Array, "target time"], Bool[Array, " time"]]:
    """The `errors`, and the rows that have one."""
    outputs: Outputs
    if model.n_regimes == 1:
        (outputs, memory), shares = model.along(rows), 1
    else:
        found = model.infer(rows, ["predicted"])
        outputs = [jnp.moveaxis(each, 0, -1) for each in found.outputs]
        memory = found.memory.T
        shares = model.by_component(found.predicted).T[:, None]
    means = model.each_component(lambda family, output: family.mean(output), outputs)
    if means.shape[1] != len(rows.targets):
        raise ValueError(f"The model has {means.shape[1]} target(s), the data {len(rows.targets)}.")
    counted = rows.observed
    if has_state(model.stacks[0]):
        # A diffuse state gives no mean, though its belief is sound. A filter that has failed stays NaN.
        counted = counted & ~(jnp.isnan(means).any((0, 1)) & jnp.isfinite(memory).all(0))
        means = jnp.where(counted[None, None], means, 0)
    return jnp.where(counted[None], rows.targets - (shares * means).sum(0), 0), counted


def error_scatter(model: Filter, rows: Rows) -> Float[Array, "target target"]:
    residuals, counted = _counted_errors(model, rows)
    return jnp.matmul(residuals, residuals.T, precision="highest") / counted.sum()


def log_determinant(matrix: Float[Array, "size size"]) -> Float[Array, ""]:
    if len(matrix) == 1:
        return jnp.log(matrix[0, 0])
    return 2 * jnp.log(jnp.linalg.cholesky(matrix).diagonal()).sum()

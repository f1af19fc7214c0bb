"""The steps of Kalman's filter and smoother, on one normal belief about a continuous state.

The start may be exactly diffuse (Koopman and Durbin, 2000), and any cell of a row may be missing.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Bool, Float

from jaxhmm.support.arrays import Array

Vector = Float[Array, " state"]
Square = Float[Array, "state state"]
Loadings = Float[Array, "target state"]
Terms = tuple[Square, Vector, Square]
ByTarget = Float[Array, " target"]
# A stationary distribution adds up the shocks of two to this power of steps.
DOUBLINGS = 30
# A loop over at most so many targets is unrolled.
UNROLLED = 4
LOG_TWO_PI = math.log(2 * math.pi)


class Belief(NamedTuple):
    """A normal distribution, whose covariance also has an infinite multiple of `diffuse`."""

    mean: Vector
    covariance: Square
    diffuse: Square | None = None

    def moved(self, mean: Vector, slope: Square, shocks: Square) -> "Belief":
        """The belief one step on, by a move that takes this mean to `mean`, with that `slope`."""
        diffuse = None if self.diffuse is None else slope @ self.diffuse @ slope.T
        return Belief(mean, slope @ self.covariance @ slope.T + shocks, diffuse)

    def margins(self, loadings: Loadings) -> tuple[ByTarget, ByTarget]:
        """The means and the variances of these combinations of the state. They are NaN if it is unknown."""
        moments = loadings @ self.mean, (loadings @ self.covariance * loadings).sum(1)
        return jax.tree.map(
            lambda each: jnp.where(self.is_unknown(loadings), jnp.nan, each), moments
        )

    def is_unknown(self, loadings: Loadings) -> Bool[Array, " target"]:
        """Whether each of these combinations of the state has an infinite variance."""
        if self.diffuse is None:
            return np.zeros(len(loadings), bool)
        size = jnp.square(loadings) @ jnp.diagonal(self.diffuse)
        return (loadings @ self.diffuse * loadings).sum(1) > _rounding(size) * size


def stationary(slope: Square, intercept: Vector, shocks: Square) -> Belief:
    """The long-run distribution of `slope @ state + intercept + shock`. It is NaN if there is none."""

    def double(carry: Terms, _: None) -> tuple[Terms, None]:
        power, mean, covariance = carry
        return (power @ power, mean + power @ mean, covariance + power @ covariance @ power.T), None

    power, mean, covariance = jax.lax.scan(double, (slope, intercept, shocks), length=DOUBLINGS)[0]
    has_settled = jnp.abs(power).sum() < 1e-6
    return Belief(mean, jnp.where(has_settled, covariance, jnp.nan))


def observed(
    belief: Belief,
    loadings: Loadings,
    noise: ByTarget,
    values: ByTarget,
    present: Bool[Array, " target"],
    if_unknown: ByTarget,
) -> tuple[Belief, Float[Array, ""]]:
    """The belief given the `present` cells of `values = loadings @ state + noise`, and their log-density.

    `noise` holds variances. A cell whose variance is infinite has the log-density `if_unknown`.
    """
    loadings, noise = jnp.where(present[:, None], loadings, 0), jnp.where(present, noise, 1)
    values = jnp.where(present, values, 0)
    # The cells all at once are quicker. One at a time they need no inverse, which a diffuse belief lacks,
    # and which in float32 may be rounding error.
    if belief.diffuse is None and len(values) > 1 and belief.mean.dtype == jnp.float64:
        belief, log_density = _given_row(belief, loadings, noise, values)
    else:
        cells = loadings, noise, values, if_unknown
        belief, each = jax.lax.scan(_given_cell, belief, cells, unroll=len(values) == 1)
        log_density = each.sum()
    return belief, log_density + LOG_TWO_PI / 2 * (~present).sum(dtype=log_density.dtype)


def _given_row(
    belief: Belief, loadings: Loadings, noise: ByTarget, values: ByTarget
) -> tuple[Belief, Array]:
    errors, cross = values - loadings @ belief.mean, loadings @ belief.covariance
    precision, log_determinant = _inverted(cross @ loadings.T + jnp.diag(noise))
    weighted = precision @ errors
    after = Belief(
        belief.mean + weighted @ cross, belief.covariance - cross.T @ (precision @ cross)
    )
    return after, -(log_determinant + errors @ weighted + len(values) * LOG_TWO_PI) / 2


def normal_log_density(errors: ByTarget, covariance: Float[Array, "target target"]) -> Array:
    precision, log_determinant = _inverted(covariance)
    return -(log_determinant + errors @ precision @ errors + len(errors) * LOG_TWO_PI) / 2


def _given_cell(belief: Belief, cell: tuple[Array, ...]) -> tuple[Belief, Array]:
    loading, noise, value, if_unknown = cell
    mean, covariance, diffuse = belief
    error, cross = value - loading @ mean, covariance @ loading
    [is_unknown] = belief.is_unknown(loading[None])
    variance = jnp.where(is_unknown, 1, cross @ loading + noise + least_variance(noise))
    gain, log_density = (
        cross / variance,
        -(jnp.log(variance) + error**2 / variance + LOG_TWO_PI) / 2,
    )
    if diffuse is not None:
        pull = jnp.where(is_unknown, diffuse @ loading, 0)
        gain = jnp.where(is_unknown, pull / jnp.where(is_unknown, pull @ loading, 1), gain)
        log_density = jnp.where(is_unknown, if_unknown, log_density)
        left, sizes = diffuse - jnp.outer(gain, pull), jnp.diagonal(diffuse)
        is_left = jnp.square(left) > _rounding(left) ** 2 * jnp.outer(sizes, sizes)
        diffuse = jnp.where(
            is_left & is_left.diagonal()[None] & is_left.diagonal()[:, None], left, 0
        )
    # Joseph's form, which holds for any gain, and keeps a variance positive however small it becomes.
    half = covariance - gain[:, None] * cross[None]
    covariance = half - (half @ loading - noise * gain)[:, None] * gain[None]
    return Belief(mean + gain * error, covariance, diffuse), log_density


# The next two are loops, and not calls to LAPACK. On a CPU, a large batch of those holds one of XLA's
# threads while it waits for the others, so that two batches at once can wait for ever.


def cholesky(matrix: Square) -> Square:
    """The lower triangular root of a covariance matrix, which may be singular."""

    def eliminate(left: Square, k: Array) -> tuple[Square, Vector]:
        sizes = jnp.sqrt(jnp.diagonal(left).clip(0))
        column = (left[k] / jnp.where(sizes[k] > 0, sizes[k], jnp.inf)).clip(-sizes, sizes)
        column = jnp.where(jnp.arange(len(left)) >= k, column, 0)
        return left - jnp.outer(column, column), column

    return jax.lax.scan(eliminate, matrix, np.arange(len(matrix)), unroll=len(matrix) <= UNROLLED)[
        1
    ].T


@jax.custom_jvp
def _inverted(matrix: Float[Array, "target target"]) -> tuple[Array, Array]:
    """The inverse and the log-determinant of a covariance. Their derivative solves nothing again."""

    def sweep(left: Array, k: Array) -> tuple[Array, Array]:
        is_own, pivot = jnp.arange(len(left)) == k, left[k, k]
        row = jnp.where(is_own, -1, left[k])
        others = jnp.where(is_own[:, None] | is_own[None], 0, left)
        return others - jnp.outer(row, row / pivot), pivot

    swept, pivots = jax.lax.scan(
        sweep, matrix, np.arange(len(matrix)), unroll=len(matrix) <= UNROLLED
    )
    return -swept, jnp.log(pivots).sum()


@_inverted.defjvp
def _change_of_inverse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (inverse, log_determinant), (change,) = _inverted(*primals), tangents
    return (inverse, log_determinant), (-inverse @ change @ inverse, (inverse * change).sum())


def merged(beliefs: Belief, weights: Float[Array, " belief"]) -> Belief:
    """The normal distribution with the mean and the covariance of a mixture of stacked `beliefs`."""
    mean = (weights[:, None] * beliefs.mean).sum(0)
    gaps = beliefs.mean - mean[None]
    spreads = beliefs.covariance + gaps[:, :, None] * gaps[:, None]
    covariance = (weights[:, None, None] * spreads).sum(0)
    diffuse = None if beliefs.diffuse is None else beliefs.diffuse.mean(0)
    return Belief(mean, (covariance + covariance.T) / 2, diffuse)


def revised(
    filtered: Belief, ahead: Belief, slope: Square, shocks: Square, later: Belief, sizes: Vector
) -> Belief:
    """A step back of Rauch, Tung and Striebel's smoother: `filtered`, given the `later` belief too.

    `ahead` is `filtered` one step on, by that `slope` and those `shocks`. Some of its combinations may be
    certain, which shows beside the states' usual standard deviations, `sizes`.
    """
    size, scale = len(sizes), sizes[:, None] * sizes[None]
    system, wanted = ahead.covariance / scale, slope @ filtered.covariance / sizes[:, None]
    if filtered.diffuse is not None:
        # The gain is then the best of those that leave nothing of what is unknown, as in kriging.
        unknown = filtered.diffuse
        border = slope @ unknown / sizes[:, None]
        lengths = jnp.linalg.norm(border, axis=0)
        lengths = jnp.where(lengths > 0, lengths, 1)
        border, unknown = border / lengths[None], unknown / lengths[:, None]
        system = jnp.block([[system, border], [border.T, jnp.zeros_like(system)]])
        wanted = jnp.vstack([wanted, unknown])
    inverse = sequential_vmap(partial(jnp.linalg.pinv, rtol=_rounding(system), hermitian=True))(
        system
    )
    gain = ((inverse @ wanted)[:size] / sizes[:, None]).T
    kept = jnp.eye(size, dtype=gain.dtype) - gain @ slope
    return Belief(
        filtered.mean + gain @ (later.mean - ahead.mean),
        kept @ filtered.covariance @ kept.T + gain @ (shocks + later.covariance) @ gain.T,
        None if later.diffuse is None else gain @ later.diffuse @ gain.T,
    )


def least_variance(like: Array) -> float:
    """It stands for a variance of zero, so that a simulation can pass a value that is certain."""
    return float(np.finfo(like.dtype).tiny) ** 0.4


def _rounding(like: Array) -> float:
    """What is left of a number beyond this share of it may be rounding error."""
    return float(np.finfo(like.dtype).eps) ** 0.7

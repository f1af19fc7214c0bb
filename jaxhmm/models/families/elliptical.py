"""Noise of a constant shape around the expert's output, which Gaussian and Student-t regimes share.

A row with some targets missing has a matrix of its own. Such partial rows are taken in chunks.
"""

import abc
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxhmm.data.design import Design
from jaxhmm.models.declarations import Parameter, Unit, declarations, parameter
from jaxhmm.models.experts.base import ExpertLike
from jaxhmm.models.experts.layers import as_expert
from jaxhmm.models.families.base import Family, NewExpert
from jaxhmm.models.values import (
    Affine,
    Data,
    LogDensities,
    Numeric,
    Output,
    Present,
    Rng,
    Targets,
    evolve,
)
from jaxhmm.support.arrays import Array, as_floats, namespace, product

Matrix = Float[Array, "target target"]
# The matrices of a chunk of partial rows have at most so many entries between them.
CHUNK_ENTRIES = 1 << 18


class Elliptical(Family):
    """Noise whose scatter matrix is held as a chain of regressions.

    Target i's error is regressed on the errors before it, with coefficients `coupling`, and what
    is left has scale `exp(log_scale[i])`. Any values give a valid matrix, and the density needs
    no linear solve. A diagonal matrix has no couplings, and a spherical one also has only one scale.
    """

    log_scale: Float[Array, " target"] = parameter("variance", transform="log_sqrt", unit=2)
    coupling: Float[Array, " pair"] = parameter("covariance", group="variance")

    output_units: ClassVar[Mapping[str, Unit | None]] = {"mean": "location"}

    def __init__(self, expert: ExpertLike, scatter: Numeric, *, spherical: bool = False):
        self.expert = as_expert(expert)
        targets = self.expert.count_outputs() or 1
        self.log_scale, self.coupling = _decompose(scatter, targets, spherical)

    @classmethod
    def for_data(cls, data: Design, new_expert: NewExpert, **options: Any) -> Self:
        targets, is_full = data.targets.shape[1], options["covariance"] == "full"
        if options["covariance"] == "spherical":
            return cls(new_expert(targets), 1.0, spherical=True)
        return cls(new_expert(targets), np.eye(targets) if is_full else np.ones(targets))

    # The matrix.

    @property
    def is_spherical(self) -> bool:
        return self.log_scale.ndim < self.coupling.ndim

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each coupling."""
        return np.tril_indices(self.count_targets() if self.coupling.shape[-1] else 0, -1)

    def cholesky_factor(self) -> Matrix:
        xp = namespace(self.log_scale)
        rows = list(xp.diag(xp.exp(self._log_scales)))
        for coefficient, i, j in zip(self.coupling, *self.pairs, strict=True):
            rows[i] = rows[i] + coefficient * rows[j]
        return xp.stack(rows)

    def scatter_matrix(self) -> Matrix:
        factor = self.cholesky_factor()
        return factor @ factor.T

    def marginal_scales(self) -> Float[Array, "target 1"]:
        return namespace(self.log_scale).sqrt(self.scatter_matrix().diagonal())[:, None]

    def whiten(self, errors: Targets) -> Targets:
        """The errors, made uncorrelated and of unit scale."""
        if len(errors) != (targets := self.count_targets()):
            raise ValueError(f"The noise has {targets} target(s), the data {len(errors)}.")
        xp = namespace(self.log_scale, errors)
        if self.coupling.size:
            errors = errors - product(self._regressions[:, :-1], errors[:-1])
        return errors * xp.exp(-self._log_scales)[:, None]

    @property
    def _log_scales(self) -> Float[Array, " target"]:
        if not self.is_spherical:
            return self.log_scale
        return namespace(self.log_scale).full(self.count_targets(), self.log_scale)

    @property
    def _regressions(self) -> Matrix:
        """`coupling` as a strictly lower triangular matrix."""
        slots = np.zeros((self.count_targets(),) * 2, int)
        slots[self.pairs] = np.arange(1, len(self.coupling) + 1)
        xp = namespace(self.coupling)
        return xp.concatenate([xp.zeros(1, self.coupling.dtype), self.coupling])[slots]

    # The distribution.

    @abc.abstractmethod
    def radial_log_density(
        self, distance: Array, log_scale: Array | float, size: Array | int
    ) -> LogDensities:
        """That of `size` targets at a squared `distance`. `log_scale` is half the log-determinant."""

    def log_density(self, output: Output, targets: Targets) -> LogDensities:
        distance = self._squared_distance(targets - output)
        return self.radial_log_density(distance, self._log_scales.sum(), len(targets))

    def marginal_log_density(self, output: Output, targets: Targets, present: Present) -> Array:
        errors = jnp.where(present, targets - output, 0)
        if not self.coupling.size:
            distance = self._squared_distance(errors)
            log_scale = (present * self._log_scales[:, None]).sum(0)
        else:
            of_chunk = partial(_terms_row_by_row, self.scatter_matrix())
            (distance, log_scale), _ = over_partial_rows(of_chunk, present, errors)
            if not fits_one_chunk(present):
                distance = jnp.where(present.all(0), self._squared_distance(errors), distance)
                log_scale = jnp.where(present.all(0), self._log_scales.sum(), log_scale)
        return self.radial_log_density(distance, log_scale, present.sum(0, dtype=distance.dtype))

    def mean(self, output: Output) -> Targets:
        return output

    def drawn_given(self, draws: Targets, present: Bool[Array, " target"]) -> tuple[Targets, Array]:
        """`draws` of the noise, moved to where they would lie given its cells that are `present`.

        Those cells hold the errors that were seen. The map is affine in the others, and exact for normal
        noise. The log of its determinant on each row is returned too.
        """
        scatter, same = self.scatter_matrix(), np.eye(len(present), dtype=draws.dtype)
        errors, absent = jnp.where(present[:, None], draws, 0), ~present[:, None]
        precision = jnp.linalg.inv(jnp.where(present[:, None] & present[None], scatter, same))
        slopes = scatter @ jnp.where(present[None], precision, 0)
        free = jnp.linalg.cholesky(jnp.where(absent & absent.T, scatter, same))
        given = jnp.linalg.cholesky(jnp.where(absent & absent.T, scatter - slopes @ scatter, same))
        # Student's t is the wider, the further out the errors that are present.
        distance, dof = (errors * (precision @ errors)).sum(0), getattr(self, "dof", np.inf)
        stretch = jnp.sqrt(1 + (distance - present.sum()) / (dof + present.sum()))
        moved = slopes @ errors + stretch[None] * (given @ jnp.linalg.solve(free, draws))
        log_ratio = jnp.log(given.diagonal() / free.diagonal()).sum()
        return jnp.where(absent, moved, errors), log_ratio + absent.sum() * jnp.log(stretch)

    def _squared_distance(self, errors: Targets) -> Float[Array, " time"]:
        if len(errors) <= 3 or not self.coupling.size:
            return _squared_norm(self.whiten(errors))
        # With more targets, one matrix product is quicker than what `whiten` does to long arrays.
        return _squared_norm(product(self.whiten(np.eye(len(errors), dtype=errors.dtype)), errors))

    # Its shape and its estimation.

    def count_targets(self) -> int:
        return (self.expert.count_outputs() or 1) if self.is_spherical else self.log_scale.shape[-1]

    def standard_units(self, centred: Affine, scaled: Affine) -> Affine:
        units = super().standard_units(centred, scaled)
        if not self.is_spherical:
            return units
        return units._replace(scale=np.full(len(units.scale), np.sqrt(np.mean(units.scale**2))))

    def in_units(self, regressors: Affine, targets: Affine) -> Self:
        if self.is_spherical:  # Its targets all change by one scale.
            apart = evolve(self, log_scale=self._log_scales).in_units(regressors, targets)
            return evolve(apart, log_scale=apart.log_scale[0, ...])
        i, j = self.pairs
        coupling = self.coupling * targets.scale[j] / targets.scale[i]
        return evolve(super().in_units(regressors, targets), coupling=coupling)

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        started = super().starting_values(regressors, targets, weights, rng)
        errors = targets - np.asarray(started.expert(regressors))
        scatter = (errors * weights) @ errors.T / weights.sum()
        if not np.isfinite(scatter).all():
            return started
        scatter += np.diag(1e-6 * np.diag(scatter) + 1e-16)
        return started._with_scatter(scatter if self.coupling.size else np.diag(scatter))

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        described = super().describe(regressors, targets)
        if self.coupling.size:
            cross = declarations(self)["coupling"]
            begin = next(i for i, p in enumerate(described) if p.log_scale_factor)
            noise = described[begin : begin + len(targets)]
            for i, j in zip(*self.pairs, strict=True):
                noise.append(cross._replace(name=f"{cross.name}({targets[j]},{targets[i]})"))
            described[begin : begin + len(noise)] = [p._replace(is_joint=True) for p in noise]
        return described

    def as_reported(self) -> Self:
        matrix = self.scatter_matrix()
        variances = matrix[0, 0, ...] if self.is_spherical else matrix.diagonal()
        return evolve(super().as_reported(), log_scale=variances, coupling=matrix[self.pairs])

    def from_reported(self) -> Self:
        lower = self._regressions
        matrix = np.diag(self.log_scale) + lower + lower.T if self.coupling.size else self.log_scale
        return super().from_reported()._with_scatter(matrix)

    def _with_scatter(self, matrix: Array) -> Self:
        log_scale, coupling = _decompose(matrix, spherical=self.is_spherical)
        return evolve(self, log_scale=log_scale, coupling=coupling)


def _terms_row_by_row(scatter: Matrix, present: Present, errors: Targets) -> tuple[Array, tuple]:
    """On each row, the squared distance and half the log-determinant, of the targets that are present.

    Each row has its own matrix, in which a missing target stands alone with a variance of one.
    """
    alone = np.eye(len(errors), dtype=errors.dtype)[..., None]
    matrix = jnp.where(present[:, None] & present[None], scatter[..., None], alone)
    distance = log_scale = jnp.zeros_like(errors[0])
    while len(errors):  # Take the first target, then condition the others on it.
        variance, slopes = matrix[0, 0], matrix[1:, 0] / matrix[:1, 0]
        distance += errors[0] ** 2 / variance
        log_scale += jnp.log(variance) / 2
        errors = errors[1:] - slopes * errors[:1]
        matrix = matrix[1:, 1:] - slopes[:, None] * matrix[:1, 1:]
    return jnp.stack([distance, log_scale]), ()


@jax.custom_jvp
def _squared_norm(errors: Targets) -> Float[Array, " time"]:
    # Added row by row, so that XLA fuses the sum with the arithmetic around it.
    return reduce(operator.add, [errors[i] ** 2 for i in range(len(errors))])


@_squared_norm.defjvp
def _all_rows_at_once(primals: tuple[Targets], tangents: tuple[Targets]) -> tuple[Array, Array]:
    return _squared_norm(*primals), (2 * primals[0] * tangents[0]).sum(0)


def _decompose(given: Numeric, targets: int = 1, spherical: bool = False) -> tuple[Array, Array]:
    """`log_scale` and `coupling` for a matrix, for the vector of a diagonal one, or for a number.

    A `spherical` one takes the mean of the vector.
    """
    matrix = as_floats(given)
    matrix = matrix * np.ones(targets) if matrix.ndim == 0 else matrix
    xp = namespace(matrix)
    if xp is np and not _is_covariance(matrix):
        raise ValueError(f"A covariance must be symmetric and positive definite, not {matrix}.")
    if spherical and matrix.ndim > 1:
        raise ValueError("A spherical covariance is one number, and not a matrix.")
    if spherical:
        return xp.asarray(xp.log(matrix.mean()) / 2), xp.zeros(0)
    if matrix.ndim == 1:
        return xp.log(matrix) / 2, xp.zeros(0)
    factor = xp.linalg.cholesky(matrix)
    scale = factor.diagonal()
    return xp.log(scale), -(scale[:, None] * xp.linalg.inv(factor))[np.tril_indices(len(scale), -1)]


def _is_covariance(matrix: np.ndarray) -> bool:
    if matrix.ndim == 1:
        return bool(((matrix > 0) & (matrix < np.inf)).all())
    if matrix.ndim != 2 or matrix.shape != matrix.T.shape:
        return False
    return np.allclose(matrix, matrix.T, atol=0) and np.linalg.eigvalsh(matrix).min() > 0


def fits_one_chunk(present: Present) -> bool:
    return present.shape[1] * len(present) ** 2 <= CHUNK_ENTRIES


def over_partial_rows(
    function: Callable[..., tuple[Output, PyTree]], present: Present, *columns: Targets
) -> tuple[Output, PyTree]:
    """`function(present, *columns)`, which gives values for each row and some sums over the rows.

    Only its values on partial rows are to be used, and it must sum over those alone. They are taken in
    chunks, so the memory is bounded, and the time grows with their number and not with that of all the rows.
    """
    if fits_one_chunk(present):
        return function(present, *columns)
    targets, length = present.shape
    is_partial = are_partial(present)
    size = max(CHUNK_ENTRIES // targets**2, 1)
    [places] = jnp.nonzero(is_partial, size=-(-length // size) * size, fill_value=length)
    cells = [jnp.asarray(each).at[:, places.reshape(-1, size)] for each in (present, *columns)]
    chunks = [each.get(mode="fill", fill_value=0).swapaxes(0, 1) for each in cells]
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *(each[0] for each in chunks)))

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def of_chunk(chunk: list[Array]) -> tuple[Output, PyTree]:
        return jax.lax.cond(chunk[0].any(), lambda: function(*chunk), lambda: nothing)

    values, sums = jax.lax.map(of_chunk, chunks)
    values = values.swapaxes(0, 1).reshape(values.shape[1], -1)
    in_place = jnp.zeros((len(values), length), values.dtype).at[:, places].set(values, mode="drop")
    return in_place, jax.tree.map(lambda each: each.sum(0), sums)


def are_partial(present: Present) -> Array:
    return (present.sum(0) > 0) & (present.sum(0) < len(present))

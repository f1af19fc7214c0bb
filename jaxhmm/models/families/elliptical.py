"""Noise of a constant shape around the expert's output, which Gaussian and Student-t regimes share."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxhmm.data.design import Design
from jaxhmm.models.declarations import Parameter, Unit, declarations, parameter
from jaxhmm.models.experts.base import Expert
from jaxhmm.models.families.base import Family, Output, Present, Targets
from jaxhmm.models.families.partial import fits_one_chunk, over_partial_rows
from jaxhmm.models.values import Affine, evolve
from jaxhmm.support.arrays import Array, as_floats, namespace, product

Matrix = Float[Array, "target target"]


class Elliptical(Family):
    """Noise whose scatter matrix is held as a chain of regressions.

    Target i's error is regressed on the errors before it, with coefficients `coupling`, and what
    is left has scale `exp(log_scale[i])`. Any values give a valid matrix, and the density needs
    no linear solve. A diagonal matrix has no couplings, and a spherical one also has only one scale.
    """

    log_scale: Float[Array, " target"] = parameter("variance", transform="log_sqrt", unit=2)
    coupling: Float[Array, " pair"] = parameter("covariance", group="variance")

    output_units: ClassVar[Mapping[str, Unit | None]] = {"mean": "location"}

    @classmethod
    def for_data(cls, data: Design, new_expert: Callable[..., Expert], **options: Any) -> Self:
        make: Any = cls
        targets, is_full = data.targets.shape[1], options["covariance"] == "full"
        if options["covariance"] == "spherical":
            return make(new_expert(targets), 1.0, spherical=True)
        return make(new_expert(targets), np.eye(targets) if is_full else np.ones(targets))

    def mean(self, output: Output) -> Targets:
        return output

    def count_targets(self) -> int:
        return (
            (self.expert.count_outputs() or 1) if is_spherical(self) else self.log_scale.shape[-1]
        )

    def standard_units(self, centred: Affine, scaled: Affine) -> Affine:
        units = super().standard_units(centred, scaled)
        if not is_spherical(self):
            return units
        return units._replace(scale=np.full(len(units.scale), np.sqrt(np.mean(units.scale**2))))

    def in_units(self, regressors: Affine, targets: Affine) -> Self:
        if is_spherical(self):  # Its targets all change by one scale.
            apart = evolve(self, log_scale=log_scales(self)).in_units(regressors, targets)
            return evolve(apart, log_scale=apart.log_scale[0, ...])
        i, j = pairs(self)
        coupling = self.coupling * targets.scale[j] / targets.scale[i]
        return evolve(super().in_units(regressors, targets), coupling=coupling)

    def starting_values(self, regressors: Any, targets: Any, weights: Any, rng: Any) -> Self:
        started = super().starting_values(regressors, targets, weights, rng)
        errors = targets - np.asarray(started.expert(regressors))
        scatter = (errors * weights) @ errors.T / weights.sum()
        if not np.isfinite(scatter).all():
            return started
        scatter += np.diag(1e-6 * np.diag(scatter) + 1e-16)
        log_scale, coupling = decompose(
            scatter if self.coupling.size else np.diag(scatter), spherical=is_spherical(self)
        )
        return evolve(started, log_scale=log_scale, coupling=coupling)

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        described = super().describe(regressors, targets)
        if self.coupling.size:
            cross = declarations(self)["coupling"]
            begin = next(i for i, p in enumerate(described) if p.log_scale_factor)
            noise = described[begin : begin + len(targets)] + [
                cross._replace(name=f"{cross.name}({targets[j]},{targets[i]})")
                for i, j in zip(*pairs(self), strict=True)
            ]
            described[begin : begin + len(noise)] = [p._replace(is_joint=True) for p in noise]
        return described

    def as_reported(self) -> Self:
        matrix = scatter_matrix(self)
        variances = matrix[0, 0, ...] if is_spherical(self) else matrix.diagonal()
        return evolve(super().as_reported(), log_scale=variances, coupling=matrix[pairs(self)])

    def from_reported(self) -> Self:
        lower = _regressions(self)
        matrix = np.diag(self.log_scale) + lower + lower.T if self.coupling.size else self.log_scale
        log_scale, coupling = decompose(matrix, spherical=is_spherical(self))
        return evolve(super().from_reported(), log_scale=log_scale, coupling=coupling)


def is_spherical(family: Elliptical) -> bool:
    return family.log_scale.ndim < family.coupling.ndim


def log_scales(family: Elliptical) -> Float[Array, " target"]:
    if not is_spherical(family):
        return family.log_scale
    return namespace(family.log_scale).full(family.count_targets(), family.log_scale)


def pairs(family: Elliptical) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each coupling."""
    return np.tril_indices(family.count_targets() if family.coupling.shape[-1] else 0, -1)


def whiten(family: Elliptical, errors: Targets) -> Targets:
    if len(errors) != family.count_targets():
        raise ValueError(
            f"The noise has {family.count_targets()} target(s), the data {len(errors)}."
        )
    xp = namespace(family.log_scale, errors)
    if family.coupling.size:
        errors = errors - product(_regressions(family)[:, :-1], errors[:-1])
    return errors * xp.exp(-log_scales(family))[:, None]


def squared_distance(family: Elliptical, errors: Targets) -> Float[Array, " time"]:
    if len(errors) <= 3 or not family.coupling.size:
        return _squared_norm(whiten(family, errors))
    # With more targets, one matrix product is quicker than what `whiten` does to long arrays.
    return _squared_norm(product(whiten(family, np.eye(len(errors), dtype=errors.dtype)), errors))


def marginal_terms(family: Elliptical, errors: Targets, present: Present) -> tuple[Array, Array]:
    """On each row, the squared distance and half the log-determinant, of the targets that are present."""
    errors = jnp.where(present, errors, 0)
    if not family.coupling.size:
        return squared_distance(family, errors), (present * log_scales(family)[:, None]).sum(0)
    scatter = scatter_matrix(family)
    (distance, log_scale), _ = over_partial_rows(
        lambda *chunk: (_terms_row_by_row(scatter, *chunk), ()), present, errors
    )
    if fits_one_chunk(present):
        return distance, log_scale
    is_whole = present.all(0)
    return (
        jnp.where(is_whole, squared_distance(family, errors), distance),
        jnp.where(is_whole, log_scales(family).sum(), log_scale),
    )


def _terms_row_by_row(scatter: Matrix, present: Present, errors: Targets) -> Float[Array, "2 time"]:
    """Each row has its own matrix, in which a missing target stands alone with a variance of one."""
    alone = np.eye(len(errors), dtype=errors.dtype)[..., None]
    matrix = jnp.where(present[:, None] & present[None], scatter[..., None], alone)
    distance = log_scale = jnp.zeros_like(errors[0])
    while len(errors):  # Take the first target, then condition the others on it.
        variance, slopes = matrix[0, 0], matrix[1:, 0] / matrix[:1, 0]
        distance, log_scale = (
            distance + errors[0] ** 2 / variance,
            log_scale + jnp.log(variance) / 2,
        )
        errors, matrix = (
            errors[1:] - slopes * errors[:1],
            matrix[1:, 1:] - slopes[:, None] * matrix[:1, 1:],
        )
    return jnp.stack([distance, log_scale])


@jax.custom_jvp
def _squared_norm(errors: Targets) -> Float[Array, " time"]:
    # Added row by row, so that XLA fuses the sum with the arithmetic around it.
    return reduce(operator.add, [errors[i] ** 2 for i in range(len(errors))])


@_squared_norm.defjvp
def _all_rows_at_once(primals: tuple[Targets], tangents: tuple[Targets]) -> tuple[Array, Array]:
    return _squared_norm(*primals), (2 * primals[0] * tangents[0]).sum(0)


def cholesky_factor(family: Elliptical) -> Matrix:
    xp = namespace(family.log_scale)
    rows = list(xp.diag(xp.exp(log_scales(family))))
    for coefficient, i, j in zip(family.coupling, *pairs(family), strict=True):
        rows[i] = rows[i] + coefficient * rows[j]
    return xp.stack(rows)


def scatter_matrix(family: Elliptical) -> Matrix:
    factor = cholesky_factor(family)
    return factor @ factor.T


def marginal_scales(family: Elliptical) -> Float[Array, "target 1"]:
    return namespace(family.log_scale).sqrt(scatter_matrix(family).diagonal())[:, None]


def decompose(matrix: Any, targets: int = 1, spherical: bool = False) -> tuple[Any, Any]:
    """`log_scale` and `coupling` for a matrix, for the vector of a diagonal one, or for a number.

    A `spherical` one takes the mean of the vector.
    """
    matrix = as_floats(matrix)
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
    is_square = matrix.ndim == 2 and matrix.shape == matrix.T.shape
    return (
        is_square and np.allclose(matrix, matrix.T, atol=0) and np.linalg.eigvalsh(matrix).min() > 0
    )


def _regressions(family: Elliptical) -> Matrix:
    """`coupling` as a strictly lower triangular matrix."""
    slots = np.zeros((family.count_targets(),) * 2, int)
    slots[pairs(family)] = np.arange(1, len(family.coupling) + 1)
    xp = namespace(family.coupling)
    return xp.concatenate([xp.zeros(1, family.coupling.dtype), family.coupling])[slots]


def drawn_given(
    family: Elliptical, draws: Targets, present: Bool[Array, " target"]
) -> tuple[Targets, Float[Array, " time"]]:
    """`draws` of the noise, moved to where they would lie given its cells that are `present`.

    Those cells hold the errors that were seen. The map is affine in the others, and exact for normal
    noise. The log of its determinant is returned too.
    """
    scatter, same = scatter_matrix(family), np.eye(len(present), dtype=draws.dtype)
    errors, absent = jnp.where(present[:, None], draws, 0), ~present[:, None]
    precision = jnp.linalg.inv(jnp.where(present[:, None] & present[None], scatter, same))
    slopes = scatter @ jnp.where(present[None], precision, 0)
    free, given = (
        jnp.linalg.cholesky(jnp.where(absent & absent.T, each, same))
        for each in (scatter, scatter - slopes @ scatter)
    )
    # Student's t is the wider, the further out the errors that are present.
    distance, dof = (errors * (precision @ errors)).sum(0), getattr(family, "dof", np.inf)
    stretch = jnp.sqrt(1 + (distance - present.sum()) / (dof + present.sum()))
    moved = slopes @ errors + stretch[None] * (given @ jnp.linalg.solve(free, draws))
    log_ratio = jnp.log(given.diagonal() / free.diagonal()).sum() + absent.sum() * jnp.log(stretch)
    return jnp.where(absent, moved, errors), log_ratio

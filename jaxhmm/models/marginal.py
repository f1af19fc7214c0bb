"""The likelihood with its random effects integrated out, by Laplace's approximation.

Sequence i has the parameters `base + directions @ (spreads * z[i])`, where z[i] is standard normal. The first
`common` entries of z, which are the coefficients of splines, are the same in all. With f the sum of
the sequences' losses, J = f + |z|² / 2 and H its Hessian, minus the marginal log-likelihood is

    J + log det(H) / 2, at the z that minimises J.

H has a block for each sequence, and a border for the common entries. So the cost is linear in the sequences.
In this form a spread of zero is an ordinary point.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhmm.models.sequence_losses import SequenceLosses, Slopes

ByEffect = Float[np.ndarray, "sequence effect"]
Blocks = Float[np.ndarray, "sequence effect effect"]
# Newton's method stops once it expects to gain less than this, or after so many steps.
TOLERANCE, MAX_STEPS = 1e-13, 60
# The prior alone gives H eigenvalues of one. Far below that, a mode is about to split, and no normal fits it.
LEAST_CURVATURE = 0.01


class Hessian:
    """H, solved through the Schur complement of its blocks. Away from a mode it is made positive."""

    def __init__(self, curvatures: Blocks, spreads: Float[np.ndarray, " effect"], common: int):
        scaled, self._common = spreads[:, None] * curvatures * spreads, common
        self._inverses, self.log_dets = _inverted(scaled[:, common:, common:])
        self._pulls = self._inverses @ scaled[:, common:, :common]
        border = scaled[:, :common, :common] - scaled[:, :common, common:] @ self._pulls
        self._border, self.log_det_of_border = _inverted(border.sum(0))

    def solve(self, parts: ByEffect) -> ByEffect:
        """H⁻¹ times a vector, whose common entries are the sums of those of the `parts`."""
        shared, own = np.split(parts, [self._common], 1)
        shared = self._border @ (shared.sum(0) - np.einsum("nqm,nq->m", self._pulls, own))
        own = np.einsum("nqr,nr->nq", self._inverses, own) - self._pulls @ shared
        return np.hstack([np.tile(shared, (len(own), 1)), own])

    @cached_property
    def covariances(self) -> Blocks:
        """The block of H⁻¹ that each sequence's entries have."""
        across = -self._pulls @ self._border
        border = np.broadcast_to(self._border, (len(across), *self._border.shape))
        return np.block([[border, across.mT], [across, self._inverses - across @ self._pulls.mT]])


class Mode(NamedTuple):
    """The `z` that minimises J, with the `slopes` of the losses and the `hessian` there.

    Under quadrature it has the `integral` that was laid about it.
    """

    base: Float[np.ndarray, " parameter"]
    spreads: Float[np.ndarray, " effect"]
    z: ByEffect
    slopes: Slopes
    hessian: Hessian
    integral: tuple | None = None


@dataclass(frozen=True)
class Marginal:
    losses: SequenceLosses
    directions: Float[np.ndarray, "parameter effect"]
    common: int = 0

    def values(self, base: np.ndarray, spreads: np.ndarray, z: np.ndarray) -> np.ndarray:
        return base + (spreads * z) @ self.directions.T

    def loss(self, mode: Mode) -> Float[np.ndarray, " sequence"]:
        """Each sequence's part of minus the marginal log-likelihood."""
        log_dets = mode.hessian.log_dets + mode.hessian.log_det_of_border / len(mode.z)
        return self._joint(mode.slopes, mode.z) + log_dets / 2

    def gradient(self, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
        """That of the total `loss`, by the base and by the spreads. The mode moves with both."""
        base, spreads, z, slopes, hessian, _ = mode
        sizes, axes = np.linalg.eigh(hessian.covariances)
        posterior_axes = (
            spreads[:, None] * axes * np.sqrt(sizes.clip(0))[:, None]
        ).mT @ self.directions.T
        of_log_det = (
            self.losses.gradient_of_bends(self.values(base, spreads, z), posterior_axes) / 2
        )
        pull = hessian.solve(spreads * (of_log_det @ self.directions))
        # By each sequence's own parameters, at fixed spreads.
        total = slopes.gradient + of_log_det - np.einsum("nep,ne->np", slopes.bends, spreads * pull)
        curvatures = slopes.bends @ self.directions
        of_spreads = z * (total @ self.directions) - pull * (slopes.gradient @ self.directions)
        of_spreads += np.einsum("nef,f,nfe->ne", curvatures, spreads, hessian.covariances)
        return total.sum(0), of_spreads.sum(0)

    def variances(self, mode: Mode) -> ByEffect:
        """The posterior mean square of each entry of z about its mode."""
        return mode.hessian.covariances.diagonal(0, 1, 2)

    def mode_near(self, base: np.ndarray, spreads: np.ndarray, last: Mode) -> Mode:
        """It begins where the quadratic model about the `last` mode puts the new one."""
        curvatures = last.slopes.bends @ self.directions
        slopes = last.slopes.gradient @ self.directions + last.slopes.bends @ (base - last.base)
        slopes -= np.einsum("nef,nf->ne", curvatures, last.spreads * last.z)
        z = -Hessian(curvatures, spreads, self.common).solve(spreads * slopes)
        # A nearly flat block would send it far beyond where that model holds.
        reach = 2 * np.abs(last.z) + 3
        return self.mode(base, spreads, z.clip(-reach, reach))

    def mode_beside(self, base: np.ndarray, spreads: np.ndarray, last: Mode) -> Mode:
        """As `mode_near`, for a step so small that only its derivative matters."""
        return self.mode_near(base, spreads, last)

    def best_mode(self, base: np.ndarray, spreads: np.ndarray, starts: list[ByEffect]) -> Mode:
        """For each sequence, the lowest of the modes from these `starts`. No entry may be common."""
        count, owners = len(self.losses), np.tile(np.arange(len(self.losses)), len(starts))
        each = Marginal(self.losses.take(owners), self.directions).mode(
            base, spreads, np.vstack(starts)
        )
        joint = np.nan_to_num(self._joint(each.slopes, each.z), nan=np.inf).reshape(-1, count)
        best = (joint < joint.min(0) + 1e-9).argmax(0) * count + np.arange(count)
        slopes = Slopes(*(part[best] for part in each.slopes))
        return Mode(base, spreads, each.z[best], slopes, self._hessian(slopes, spreads))

    def mode(self, base: np.ndarray, spreads: np.ndarray, z: ByEffect) -> Mode:
        """By Newton's method from `z`. With no common entries, each sequence goes at its own pace."""
        z, lengths = np.array(z), np.ones(len(z))
        slopes = self.losses.slopes(self.values(base, spreads, z), self.directions)
        for _ in range(MAX_STEPS):
            pulls = spreads * (slopes.gradient @ self.directions) + self._shares(z) * z
            step = np.nan_to_num(self._hessian(slopes, spreads).solve(pulls))
            going = np.flatnonzero(self._together((step * pulls).sum(1)) * lengths > TOLERANCE)
            if not len(going):
                break
            trial = z[going] - lengths[going, None] * step[going]
            found = self.losses.take(going).slopes(
                self.values(base, spreads, trial), self.directions
            )
            before = self._joint(Slopes(*(part[going] for part in slopes)), z[going])
            change = self._together(self._joint(found, trial) - before)
            is_finite = self._together(found.bends.sum((1, 2)) * 0) == 0
            is_better = is_finite & (change < 1e-14 * self._together(np.abs(before)) + 1e-12)
            z[going[is_better]] = trial[is_better]
            for whole, part in zip(slopes, found, strict=True):
                whole[going[is_better]] = part[is_better]
            lengths[going] = np.where(
                is_better, np.minimum(4 * lengths[going], 1), lengths[going] / 4
            )
        return Mode(base, spreads, z, slopes, self._hessian(slopes, spreads))

    def _hessian(self, slopes: Slopes, spreads: np.ndarray) -> Hessian:
        return Hessian(
            np.nan_to_num(slopes.bends @ self.directions, posinf=0, neginf=0), spreads, self.common
        )

    def _joint(self, slopes: Slopes, z: ByEffect) -> Float[np.ndarray, " sequence"]:
        return slopes.loss + np.square(z) @ self._shares(z) / 2

    def _shares(self, z: ByEffect) -> Float[np.ndarray, " effect"]:
        """Each sequence bears an equal share of the prior of a common entry."""
        return np.where(np.arange(z.shape[1]) < self.common, 1 / len(z), 1)

    def _together(self, values: Float[np.ndarray, " sequence"]) -> Float[np.ndarray, " sequence"]:
        return np.full(len(values), values.sum()) if self.common else values


def _inverted(curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the identity plus each matrix, and its log-determinant."""
    values, vectors = np.linalg.eigh((curvatures + curvatures.mT) / 2)
    values = np.abs(1 + values).clip(LEAST_CURVATURE)
    return vectors / values[..., None, :] @ vectors.mT, np.log(values).sum(-1)


def usual_starts(count: int, levels: Float[np.ndarray, " effect"]) -> list[ByEffect]:
    """At the population, and with all the `levels` raised or lowered, since regimes can trade rows."""
    return [
        np.tile(shift * levels, (count, 1)) for shift in ((0, 1.5, -1.5) if levels.any() else (0,))
    ]

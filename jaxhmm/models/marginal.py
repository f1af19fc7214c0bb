"""The likelihood with its random effects integrated out, by Laplace's approximation or by quadrature.

Sequence i has the parameters `base + directions @ (spreads * z[i])`, where z[i] is standard normal. The first
`common` entries of z, which are the coefficients of splines, are the same in all. Let f be the sum of
the sequences' losses, J = f + |z|² / 2, and H its Hessian. By Laplace's approximation, minus the marginal
log-likelihood is

    J + log det(H) / 2, at the z that minimises J.

H has a block for each sequence, and a border for the common entries. So the cost is linear in the sequences.
In this form a spread of zero is an ordinary point.

`Marginal` finds that z and gives this approximation. `Quadrature` betters it by summing over a lattice.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.models.population import SequenceLosses, Slopes
from jaxhmm.support.limits import require_memory

ByEffect = Float[np.ndarray, "sequence effect"]
Blocks = Float[np.ndarray, "sequence effect effect"]
# Newton's method stops once it expects to gain less than this, or after so many steps.
TOLERANCE, MAX_STEPS = 1e-13, 60
# The prior alone gives H eigenvalues of one. Far below that, a mode is about to split, and no normal fits it.
LEAST_CURVATURE = 0.01

# Under quadrature, a cell or an error is negligible if it is below exp(-depth) of the peak. The depth is less
# for two effects than for one, since there it takes many more nodes.
DEPTHS = {1: 12.0, 2: 8.0}
# The mean slope per step may be so many times that error, since it is 2π times a term of the error.
LOPSIDED = 10
# The widest spacing at the end, in the standard deviations of the best mode.
SPACING = 1.2
# The first lattice reaches so many of the population's standard deviations.
REACH = 4
# Its shear takes no mode to be narrower than this, below which rounding would decide it.
NARROWEST = 1e-6
# A node with less of the posterior than this is left out of a derivative.
WEIGHTLESS = 1e-6
# How many steps each node is from the mode, along each axis of its lattice.
Offsets = Int[np.ndarray, "node axis"]
# How one step along each axis of a lattice moves z.
Axes = Float[np.ndarray, "sequence effect axis"]
ByAxis = Bool[np.ndarray, "sequence axis"]


class Hessian:
    """H, solved through the Schur complement of its blocks. Away from a mode it is made positive."""

    def __init__(self, curvatures: Blocks, spreads: Float[np.ndarray, " effect"], common: int):
        self._common = common
        scaled = spreads[:, None] * curvatures * spreads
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


class Modes(NamedTuple):
    """The `z` that minimises J, with the `slopes` of the losses and the `hessian` there.

    Under quadrature it has the `integral` that was laid about it.
    """

    base: Float[np.ndarray, " parameter"]
    spreads: Float[np.ndarray, " effect"]
    z: ByEffect
    slopes: Slopes
    hessian: Hessian
    integral: "Integral | None" = None


@dataclass(frozen=True)
class Marginal:
    """Laplace's approximation. Each column of `directions` is how one entry of z moves the parameters."""

    losses: SequenceLosses
    directions: Float[np.ndarray, "parameter effect"]
    common: int = 0

    def values(self, base: np.ndarray, spreads: np.ndarray, z: np.ndarray) -> np.ndarray:
        return base + (spreads * z) @ self.directions.T

    def loss(self, mode: Modes) -> Float[np.ndarray, " sequence"]:
        """Each sequence's part of minus the marginal log-likelihood."""
        log_dets = mode.hessian.log_dets + mode.hessian.log_det_of_border / len(mode.z)
        return self._joint(mode.slopes, mode.z) + log_dets / 2

    def gradient(self, mode: Modes) -> tuple[np.ndarray, np.ndarray]:
        """That of the total `loss`, by the base and by the spreads. The mode moves with both."""
        base, spreads, z, slopes, hessian, _ = mode
        sizes, axes = np.linalg.eigh(hessian.covariances)
        axes = (spreads[:, None] * axes * np.sqrt(sizes.clip(0))[:, None]).mT @ self.directions.T
        of_log_det = self.losses.gradient_of_bends(self.values(base, spreads, z), axes) / 2
        pull = hessian.solve(spreads * (of_log_det @ self.directions))
        # By each sequence's own parameters, at fixed spreads.
        total = slopes.gradient + of_log_det - np.einsum("nep,ne->np", slopes.bends, spreads * pull)
        curvatures = slopes.bends @ self.directions
        of_spreads = z * (total @ self.directions) - pull * (slopes.gradient @ self.directions)
        of_spreads += np.einsum("nef,f,nfe->ne", curvatures, spreads, hessian.covariances)
        return total.sum(0), of_spreads.sum(0)

    def variances(self, mode: Modes) -> ByEffect:
        """The posterior mean square of each entry of z about its mode."""
        return mode.hessian.covariances.diagonal(0, 1, 2)

    def mode_near(self, base: np.ndarray, spreads: np.ndarray, last: Modes) -> Modes:
        """It begins where the quadratic model about the `last` mode puts the new one."""
        curvatures = last.slopes.bends @ self.directions
        slopes = last.slopes.gradient @ self.directions + last.slopes.bends @ (base - last.base)
        slopes -= np.einsum("nef,nf->ne", curvatures, last.spreads * last.z)
        z = -Hessian(curvatures, spreads, self.common).solve(spreads * slopes)
        # A nearly flat block would send it far beyond where that model holds.
        reach = 2 * np.abs(last.z) + 3
        return self.mode(base, spreads, z.clip(-reach, reach))

    def mode_beside(self, base: np.ndarray, spreads: np.ndarray, last: Modes) -> Modes:
        """As `mode_near`, for a step so small that only its derivative matters."""
        return self.mode_near(base, spreads, last)

    def best_mode(self, base: np.ndarray, spreads: np.ndarray, starts: list[ByEffect]) -> Modes:
        """For each sequence, the lowest of the modes from these `starts`. No entry may be common."""
        count, owners = len(self.losses), np.tile(np.arange(len(self.losses)), len(starts))
        repeated = Marginal(self.losses.take(owners), self.directions)
        each = repeated.mode(base, spreads, np.vstack(starts))
        joint = np.nan_to_num(self._joint(each.slopes, each.z), nan=np.inf).reshape(-1, count)
        best = (joint < joint.min(0) + 1e-9).argmax(0) * count + np.arange(count)
        slopes = Slopes(*(part[best] for part in each.slopes))
        return Modes(base, spreads, each.z[best], slopes, self._hessian(slopes, spreads))

    def mode(self, base: np.ndarray, spreads: np.ndarray, z: ByEffect) -> Modes:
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
            values = self.values(base, spreads, trial)
            found = self.losses.take(going).slopes(values, self.directions)
            before = self._joint(Slopes(*(part[going] for part in slopes)), z[going])
            change = self._together(self._joint(found, trial) - before)
            is_finite = self._together(~np.isfinite(found.bends.sum((1, 2)))) == 0
            is_better = is_finite & (change < 1e-14 * self._together(np.abs(before)) + 1e-12)
            z[going[is_better]] = trial[is_better]
            for whole, part in zip(slopes, found, strict=True):
                whole[going[is_better]] = part[is_better]
            lengths[going] = np.minimum(lengths[going] * np.where(is_better, 4, 1 / 4), 1)
        return Modes(base, spreads, z, slopes, self._hessian(slopes, spreads))

    def _hessian(self, slopes: Slopes, spreads: np.ndarray) -> Hessian:
        curvatures = np.nan_to_num(slopes.bends @ self.directions, posinf=0, neginf=0)
        return Hessian(curvatures, spreads, self.common)

    def _joint(self, slopes: Slopes, z: ByEffect) -> Float[np.ndarray, " sequence"]:
        return slopes.loss + np.square(z) @ self._shares(z) / 2

    def _shares(self, z: ByEffect) -> Float[np.ndarray, " effect"]:
        """Each sequence bears an equal share of the prior of a common entry."""
        return np.where(np.arange(z.shape[1]) < self.common, 1 / len(z), 1)

    def _together(self, values: Float[np.ndarray, " sequence"]) -> Float[np.ndarray, " sequence"]:
        """Sequences that have entries in common are judged by their total."""
        return np.full(len(values), values.sum()) if self.common else values


def _inverted(curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the identity plus each matrix, and its log-determinant."""
    values, vectors = np.linalg.eigh((curvatures + curvatures.mT) / 2)
    values = np.abs(1 + values).clip(LEAST_CURVATURE)
    return vectors / values[..., None, :] @ vectors.mT, np.log(values).sum(-1)


def usual_starts(count: int, levels: Float[np.ndarray, " effect"]) -> list[ByEffect]:
    """At the population, and with all the `levels` raised or lowered, since regimes can trade rows."""
    shifts = (0, 1.5, -1.5) if levels.any() else (0,)
    return [np.tile(shift * levels, (count, 1)) for shift in shifts]


class Nodes(NamedTuple):
    """Points of the lattices, each with its sequence, J, and the gradient of that sequence's loss."""

    owners: Int[np.ndarray, " node"]
    places: Offsets
    z: Float[np.ndarray, "node effect"]
    joint: Float[np.ndarray, " node"]
    gradient: Float[np.ndarray, "node parameter"]

    def take(self, chosen: np.ndarray) -> "Nodes":
        return Nodes(*(part[chosen] for part in self))


class Integral(NamedTuple):
    """Each sequence's `loss`, and its posterior as `weights` on `nodes`.

    A sequence `is_rough` if its lattice would have needed more nodes than it may have.
    """

    loss: Float[np.ndarray, " sequence"]
    nodes: Nodes
    weights: Float[np.ndarray, " node"]
    axes: Axes
    is_rough: Bool[np.ndarray, " sequence"]


@dataclass(frozen=True)
class Quadrature(Marginal):
    """Adaptive quadrature, for one or two departures of each sequence and no common entry.

    With regimes, a departure can be taken for a change of regime. Its posterior then has several modes, and
    perhaps ridges, which no rule about one mode can follow. So exp(-J) is summed over a lattice. That is the
    trapezoidal rule, whose error on a normal bump is about exp(-2π² / h²) at a spacing of h standard
    deviations.

    Each sequence's lattice is centred on its best mode, and sheared to suit the curvature there. It begins
    coarse, over the whole population. It spreads from every node whose cell may hold some mass, and its
    spacing is halved along any axis on which the error would be too large, up to about `most_nodes`.
    """

    most_nodes: int = 0

    def loss(self, mode: Modes) -> Float[np.ndarray, " sequence"]:
        return _integral(mode).loss

    def gradient(self, mode: Modes) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean of the gradient at given departures, by Fisher's identity."""
        _, nodes, weights, *_ = _integral(mode)
        return weights @ nodes.gradient, weights @ (nodes.z * (nodes.gradient @ self.directions))

    def variances(self, mode: Modes) -> ByEffect:
        _, nodes, weights, *_ = _integral(mode)
        squares = np.square(nodes.z - mode.z[nodes.owners])
        return np.add.reduceat(weights[:, None] * squares, _firsts(nodes.owners))

    def best_mode(self, base: np.ndarray, spreads: np.ndarray, starts: list[ByEffect]) -> Modes:
        """A lattice may come upon a better mode than the `starts` lead to."""
        integral = self._integral_about(super().best_mode(base, spreads, starts))
        nodes = integral.nodes
        best = nodes.z[np.lexsort([nodes.joint, nodes.owners])[_firsts(nodes.owners)]]
        return self.mode(base, spreads, best)._replace(integral=integral)

    def mode_near(self, base: np.ndarray, spreads: np.ndarray, last: Modes) -> Modes:
        mode = super().mode_near(base, spreads, last)
        return mode._replace(integral=self._integral_about(mode))

    def mode_beside(self, base: np.ndarray, spreads: np.ndarray, last: Modes) -> Modes:
        """The `last` nodes that have any weight move with the mode, and no others are sought."""
        mode = super().mode_near(base, spreads, last)
        _, nodes, weights, axes, is_rough = _integral(last)
        axes = _roots(mode) @ np.linalg.solve(_roots(last), axes)
        owners, places, *_ = nodes.take(~(weights < WEIGHTLESS))
        nodes = self._evaluated(mode, axes, owners, places)
        return mode._replace(integral=_summed(nodes, axes, is_rough))

    @np.errstate(all="ignore")
    def _integral_about(self, mode: Modes) -> Integral:
        index, axes = _Index(*mode.z.shape), _first_axes(mode)
        pending, is_rough = _first_keys(mode, axes, index), np.zeros(len(axes), bool)
        nodes, finished = None, []
        while len(pending):
            new = self._evaluated(mode, axes, *index.nodes(pending))
            nodes = _in_order([new] if nodes is None else [nodes, new], index)
            owners, keys = nodes.owners, index.keys(nodes.owners, nodes.places)
            is_live, is_coarse, is_lopsided = self._examined(mode, axes, nodes, index)
            live, added = np.bincount(owners, is_live, len(axes)), keys.searchsorted(pending)
            is_live &= (live <= self.most_nodes)[owners]
            frontier = added[is_live[added]]
            wanted = np.setdiff1d(index.around(keys[frontier]), keys, assume_unique=True)
            # A lattice that has yet to spread is lopsided for that reason alone.
            is_lopsided[index.nodes(wanted)[0]] = False
            is_coarse |= is_lopsided
            is_rough |= live * 2 ** is_coarse.sum(1) > self.most_nodes
            is_rough[owners[2 * np.abs(nodes.places).max(1) >= index.limit]] = True
            is_halved = is_coarse & ~is_rough[:, None]
            axes = np.where(is_halved[:, None], axes / 2, axes)
            nodes = nodes._replace(places=nodes.places << is_halved[owners])
            # The nodes that have just been added spread, and so do all those of a lattice that is halved.
            does_spread = is_live & is_halved.any(1)[owners]
            does_spread[frontier] = True
            keys = index.keys(owners, nodes.places)
            pending = np.setdiff1d(index.around(keys[does_spread]), keys, assume_unique=True)
            goes_on = np.isin(owners, index.nodes(pending)[0])
            nodes, finished = nodes.take(goes_on), [*finished, nodes.take(~goes_on)]
        return _summed(_in_order(finished, index), axes, is_rough)

    def _evaluated(self, mode: Modes, axes: Axes, owners: np.ndarray, places: Offsets) -> Nodes:
        require_memory(
            4 * len(owners) * len(mode.base),
            f"Integrating the departures of {len(mode.z):,} sequences",
            "Pass fewer sequences.",
        )
        z = mode.z[owners] + np.einsum("nea,na->ne", axes[owners], places)
        loss, gradient = self.losses.at_many(owners, self.values(mode.base, mode.spreads, z))
        is_finite = np.isfinite(loss + gradient.sum(1))
        joint = np.where(is_finite, loss + np.square(z).sum(1) / 2, np.inf)
        return Nodes(owners, places, z, joint, np.where(is_finite[:, None], gradient, 0))

    def _examined(
        self, mode: Modes, axes: Axes, nodes: Nodes, index: "_Index"
    ) -> tuple[Bool[np.ndarray, " node"], ByAxis, ByAxis]:
        """Which nodes' cells may hold some mass, and two signs that a lattice is too coarse on an axis.

        J may bend too much from one node to the next. Or the posterior mean of its slope, which is zero,
        may not come out so. That reveals a narrow bump on the back of a broad one.
        """
        pulls = mode.spreads * (nodes.gradient @ self.directions) + nodes.z
        slopes = np.einsum("ne,nea->na", pulls, axes[nodes.owners])
        peaks, is_coarse = np.full(len(axes), np.inf), np.zeros(mode.z.shape, bool)
        np.minimum.at(peaks, nodes.owners, nodes.joint)
        # Where J is convex it lies above its tangent, so this is the least that it can be in the cell.
        depths = (nodes.joint - peaks[nodes.owners] - np.abs(slopes).sum(1) / 2).clip(0)
        keys, deepest = index.keys(nodes.owners, nodes.places), DEPTHS[len(index.strides)]
        for axis, stride in enumerate(index.strides):
            nexts = keys.searchsorted(keys + stride).clip(max=len(keys) - 1)
            # On a normal bump, the slope per step rises by h² from one node to the next.
            rises = np.where(keys[nexts] == keys + stride, slopes[nexts, axis] - slopes[:, axis], 0)
            room = (deepest - np.minimum(depths, depths[nexts])).clip(0)
            is_coarse[nodes.owners[rises * room > 2 * np.pi**2], axis] = True
        weights, tilts = np.exp(peaks[nodes.owners] - nodes.joint), np.zeros(mode.z.shape)
        np.add.at(tilts, nodes.owners, weights[:, None] * slopes)
        allowed = LOPSIDED * np.exp(-deepest) * np.bincount(nodes.owners, weights, len(axes))
        return depths < deepest, is_coarse, np.abs(tilts) > allowed[:, None]


class _Index:
    """Each node as one whole number, so that NumPy can sort and find them. They sort by their owners."""

    def __init__(self, count: int, size: int):
        self.limit = 1 << (min((62 - count.bit_length()) // size, 40) - 1)
        self._shape = (count, *[2 * self.limit] * size)
        self.strides = (2 * self.limit) ** np.arange(size)[::-1]

    def keys(self, owners: np.ndarray, places: np.ndarray) -> np.ndarray:
        return (owners * 2 * self.limit) * self.strides[0] + (places + self.limit) @ self.strides

    def around(self, keys: np.ndarray) -> np.ndarray:
        """In order, those of these nodes and of their neighbours."""
        for stride in self.strides:
            keys = np.sort(np.concatenate([keys - stride, keys, keys + stride]), kind="stable")
            keys = keys[_firsts(keys)]
        return keys

    def nodes(self, keys: np.ndarray) -> tuple[np.ndarray, Offsets]:
        owners, *places = np.unravel_index(keys, self._shape)
        return owners, np.column_stack(places) - self.limit


def marginal_of(
    losses: SequenceLosses, directions: np.ndarray, nodes: int, common: int = 0
) -> Marginal:
    """By quadrature, unless a sequence has one node or some entries are common."""
    if nodes == 1 or common:
        return Marginal(losses, directions, common)
    return Quadrature(losses, directions, most_nodes=nodes)


def _integral(mode: Modes) -> Integral:
    assert mode.integral is not None
    return mode.integral


def _summed(nodes: Nodes, axes: Axes, is_rough: Bool[np.ndarray, " sequence"]) -> Integral:
    peaks = np.minimum.reduceat(nodes.joint, _firsts(nodes.owners))
    weights = np.exp(peaks[nodes.owners] - nodes.joint)
    totals = np.bincount(nodes.owners, weights)
    loss = peaks - np.log(totals) - np.linalg.slogdet(axes / np.sqrt(2 * np.pi))[1]
    return Integral(loss, nodes, weights / totals[nodes.owners], axes, is_rough)


def _roots(mode: Modes) -> Axes:
    """Those of the covariances at the mode, though none is taken to be wider than the population's."""
    variances, vectors = np.linalg.eigh(mode.hessian.covariances)
    return np.linalg.cholesky(vectors * variances.clip(NARROWEST**2, 1)[:, None] @ vectors.mT)


def _first_axes(mode: Modes) -> Axes:
    """Steps of at most about one of the population's standard deviations, which halve to `SPACING`."""
    axes = SPACING * _roots(mode)
    return axes * 2 ** np.floor(-np.log2(np.linalg.norm(axes, axis=1, keepdims=True))).clip(0)


def _first_keys(mode: Modes, axes: Axes, index: _Index) -> np.ndarray:
    """The mode, and the nodes that are nearest to a grid over the population."""
    grid = np.array(list(product(range(-REACH, REACH + 1), repeat=mode.z.shape[1])))
    moves = grid[np.linalg.norm(grid, axis=1) <= REACH] - mode.z[:, None]
    places = np.pad(moves @ np.linalg.inv(axes).mT, [(0, 0), (0, 1), (0, 0)])
    places = places.round().clip(-index.limit // 2, index.limit // 2).astype(np.int64)
    return np.unique(index.keys(np.arange(len(axes))[:, None], places))


def _in_order(parts: list[Nodes], index: _Index) -> Nodes:
    nodes = Nodes(*map(np.concatenate, zip(*parts, strict=True)))
    return nodes.take(index.keys(nodes.owners, nodes.places).argsort(kind="stable"))


def _firsts(owners: np.ndarray) -> np.ndarray:
    """Where each run of equal values begins."""
    return np.flatnonzero(np.diff(owners, prepend=-1))

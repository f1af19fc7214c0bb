"""The likelihood with one or two departures of each sequence integrated out, by adaptive quadrature.

With regimes, a departure can be taken for a change of regime. Its posterior then has several modes, and
perhaps ridges, which no rule about one mode can follow. So exp(-J), in the notation of `marginal`, is summed
over a lattice. That is the trapezoidal rule, whose error on a normal bump is about exp(-2π² / h²) at a
spacing of h standard deviations.

Each sequence's lattice is centred on its best mode, and sheared to suit the curvature there. It begins
coarse, over the whole population. It spreads from every node whose cell may hold some mass, and its
spacing is halved along any axis on which the error would be too large.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.models.marginal import ByEffect, Marginal, Mode
from jaxhmm.models.sequence_losses import SequenceLosses
from jaxhmm.support.limits import require_memory

# A cell, or an error, is negligible if it is below exp(-depth) of the peak. With two effects, depth is dear.
DEPTHS = {1: 12.0, 2: 8.0}
# The mean slope per step may be so many times that error, since it is 2π times a term of the error.
LOPSIDED = 10
# The widest spacing at the end, in the standard deviations of the best mode.
SPACING = 1.2
# The first lattice reaches so many of the population's standard deviations.
REACH = 4
# Its shear takes no mode to be narrower than this, below which rounding would decide it.
NARROWEST = 1e-6
WEIGHTLESS = 1e-6
Places = Int[np.ndarray, "node axis"]
# How one step along each axis of a lattice moves z.
Axes = Float[np.ndarray, "sequence effect axis"]
ByAxis = Bool[np.ndarray, "sequence axis"]


class Nodes(NamedTuple):
    """Points of the lattices, each with its sequence, J, and the gradient of that sequence's loss."""

    owners: Int[np.ndarray, " node"]
    places: Places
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

    def mean(
        self, values: Float[np.ndarray, "node column"]
    ) -> Float[np.ndarray, "sequence column"]:
        return np.add.reduceat(self.weights[:, None] * values, _firsts(self.nodes.owners))


@dataclass(frozen=True)
class Quadrature(Marginal):
    """No entry is common. A sequence has at most about `most_nodes`, and each mode carries its `integral`."""

    most_nodes: int = 0

    def loss(self, mode: Mode) -> Float[np.ndarray, " sequence"]:
        return _integral(mode).loss

    def gradient(self, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean of the gradient at given departures, by Fisher's identity."""
        _, nodes, weights, *_ = _integral(mode)
        return weights @ nodes.gradient, weights @ (nodes.z * (nodes.gradient @ self.directions))

    def variances(self, mode: Mode) -> ByEffect:
        integral = _integral(mode)
        return integral.mean(np.square(integral.nodes.z - mode.z[integral.nodes.owners]))

    def best_mode(self, base: np.ndarray, spreads: np.ndarray, starts: list[ByEffect]) -> Mode:
        """A lattice may come upon a better mode than the `starts` lead to."""
        integral = self._integral_about(super().best_mode(base, spreads, starts))
        nodes = integral.nodes
        best = nodes.z[np.lexsort([nodes.joint, nodes.owners])[_firsts(nodes.owners)]]
        return self.mode(base, spreads, best)._replace(integral=integral)

    def mode_near(self, base: np.ndarray, spreads: np.ndarray, last: Mode) -> Mode:
        mode = super().mode_near(base, spreads, last)
        return mode._replace(integral=self._integral_about(mode))

    def mode_beside(self, base: np.ndarray, spreads: np.ndarray, last: Mode) -> Mode:
        """The `last` nodes that have any weight move with the mode, and no others are sought."""
        mode, (_, nodes, weights, axes, is_rough) = (
            super().mode_near(base, spreads, last),
            _integral(last),
        )
        axes = _roots(mode) @ np.linalg.solve(_roots(last), axes)
        owners, places, *_ = nodes.take(~(weights < WEIGHTLESS))
        return mode._replace(
            integral=_summed(self._evaluated(mode, axes, owners, places), axes, is_rough)
        )

    @np.errstate(all="ignore")
    def _integral_about(self, mode: Mode) -> Integral:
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

    def _evaluated(self, mode: Mode, axes: Axes, owners: np.ndarray, places: Places) -> Nodes:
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
        self, mode: Mode, axes: Axes, nodes: Nodes, index: "_Index"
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

    def nodes(self, keys: np.ndarray) -> tuple[np.ndarray, Places]:
        owners, *places = np.unravel_index(keys, self._shape)
        return owners, np.column_stack(places) - self.limit


def marginal_of(
    losses: SequenceLosses, directions: np.ndarray, nodes: int, common: int = 0
) -> Marginal:
    """By quadrature, unless a sequence has one node or some entries are common."""
    if nodes == 1 or common:
        return Marginal(losses, directions, common)
    return Quadrature(losses, directions, most_nodes=nodes)


def _integral(mode: Mode) -> Integral:
    assert isinstance(mode.integral, Integral)
    return mode.integral


def _summed(nodes: Nodes, axes: Axes, is_rough: Bool[np.ndarray, " sequence"]) -> Integral:
    peaks = np.minimum.reduceat(nodes.joint, _firsts(nodes.owners))
    weights = np.exp(peaks[nodes.owners] - nodes.joint)
    totals = np.bincount(nodes.owners, weights)
    loss = peaks - np.log(totals) - np.linalg.slogdet(axes / np.sqrt(2 * np.pi))[1]
    return Integral(loss, nodes, weights / totals[nodes.owners], axes, is_rough)


def _roots(mode: Mode) -> Axes:
    """Those of the covariances at the mode, though none is taken to be wider than the population's."""
    variances, vectors = np.linalg.eigh(mode.hessian.covariances)
    return np.linalg.cholesky(vectors * variances.clip(NARROWEST**2, 1)[:, None] @ vectors.mT)


def _first_axes(mode: Mode) -> Axes:
    """Steps of at most about one of the population's standard deviations, which halve to `SPACING`."""
    axes = SPACING * _roots(mode)
    return axes * 2 ** np.floor(-np.log2(np.linalg.norm(axes, axis=1, keepdims=True))).clip(0)


def _first_keys(mode: Mode, axes: Axes, index: _Index) -> np.ndarray:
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
    return np.flatnonzero(np.diff(owners, prepend=-1))

"""Tail probabilities too small for a cdf to hold, as the logs of sums of the density."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float

from jaxhmm.forecasting import pointwise
from jaxhmm.forecasting.components import ByComponent, Components
from jaxhmm.forecasting.distribution import FAR_TAIL, Support
from jaxhmm.models.batching import member
from jaxhmm.support.arrays import wrapped

# A number for each component of one target.
Cells = Float[np.ndarray, "model component row path"]
LogDensity = Callable[[Cells], Cells]

# A tail ends where the log-density has fallen by so much, and no further out than this.
FALL, FURTHEST = 70, 1e300
# The nodes of the trapezoid rule are the logits of shares of the way to the end of the tail.
STEP = 0.5
LOGITS = np.arange(-80, 36, STEP)
# Counts are summed singly at first, and then in ever wider cells, each an odd number of them.
WIDTHS = 1 + 2 * np.floor(np.geomspace(1e-3, 1e12, 2000))
# So many halvings find the end of a tail to rounding error.
HALVINGS = 64


def far_log_tails(
    components: Components,
    support: Support,
    target: int,
    levels: Float[np.ndarray, " row"],
    side: int,
    parts: Float[np.ndarray, " row"],
    ends: Float[np.ndarray, " row"] | None,
) -> Float[np.ndarray, " row"]:
    """`Distribution.log_tail` of one target, at these `levels`. For an angle, the tails have `ends`."""
    values = np.broadcast_to(
        levels[:, None] - components.shift[:, :, target], components.weights.shape
    )

    def cdf(at: Cells) -> Cells:
        return components.each(pointwise.cdf, at[:, :, None])[:, :, target]

    if ends is not None:
        by_cdf = side * (cdf(ends[:, None] + 0 * values) - cdf(values))
        reach = np.abs(ends[:, None] - values)
    else:
        below = cdf(values - 1 if side < 0 and support.discrete[target] else values)
        by_cdf = below if side < 0 else 1 - below
        reach = np.full(values.shape, FURTHEST)
    density = _log_density(components, support, target)
    if support.discrete[target]:
        steps, log_widths = WIDTHS.cumsum() - (WIDTHS - 1) / 2, np.log(WIDTHS)
        summed = _summed(components, support, target, values, side + 0 * values, steps, log_widths)
    else:
        reach = _length_of_tail(density, values, side, reach)
        shares = scipy.special.expit(LOGITS)
        log_widths = np.log(STEP * shares * scipy.special.expit(-LOGITS))
        summed = _summed(components, support, target, values, side * reach, shares, log_widths)
        summed += np.log(reach)
        if side < 0 and support.has_atoms[target]:  # The mass at zero is not part of the density.
            by_cdf = np.where(values > 0, by_cdf, 0)
            summed = np.where(values > 0, np.logaddexp(summed, density(0 * values)), -np.inf)
    each = np.where(by_cdf > FAR_TAIL, np.log(by_cdf), summed)
    own = np.where(parts[:, None] > 0, np.log(parts[:, None]) + density(values), -np.inf)
    return components.summed(np.logaddexp(each, own))[:, 0]


def on_rows(components: Components, rows: Bool[np.ndarray, " row"]) -> Components:
    arrays = components.weights, components.outputs, components.shift
    weights, outputs, shift = jax.tree.map(lambda array: array[..., rows, :], arrays)
    return replace(components, weights=weights, outputs=outputs, shift=shift, shares=None)


def _log_density(components: Components, support: Support, target: int) -> LogDensity:
    """That of the `target` alone. It is -inf where no regime can take the value."""
    targets = len(support.scale)
    function = pointwise.log_density if targets == 1 else pointwise.marginal_log_density
    families = [member(each, (0, 0)) for each in components.models.filters.stacks]

    def at(values: Cells) -> Cells:
        values = wrapped(values, 0) if support.circular[target] else values
        alone: ByComponent = np.where(
            np.arange(targets)[:, None, None] == target, values[:, :, None], np.nan
        )
        found = components.each(function, alone)[:, :, 0]
        cells = np.tile(values.ravel(), (targets, 1))
        is_possible = np.any([family.supports(cells)[target] for family in families], 0)
        return np.where(is_possible.reshape(values.shape) & np.isfinite(found), found, -np.inf)

    return at


def _length_of_tail(density: LogDensity, values: Cells, side: int, reach: Cells) -> Cells:
    """How far it goes on from each value, up to `reach`. The trapezoid rule must not cross a bound."""
    near, far, least = np.full(values.shape, np.finfo(float).tiny), reach, density(values) - FALL
    for _ in range(HALVINGS):
        middle = np.sqrt(near) * np.sqrt(far)
        is_within = density(values + side * middle) >= least
        near, far = np.where(is_within, middle, near), np.where(is_within, far, middle)
    return near


def _summed(
    components: Components,
    support: Support,
    target: int,
    values: Cells,
    units: Cells,
    steps: Float[np.ndarray, " node"],
    log_widths: Float[np.ndarray, " node"],
) -> Cells:
    """The log of the sum of the density at `values + units * steps`, times the widths."""
    totals = []
    for rows, repeated in components.repeated(len(steps)):
        nodes = values[:, :, rows, :, None] + units[:, :, rows, :, None] * steps
        logs = _log_density(repeated, support, target)(nodes.reshape(repeated.weights.shape))
        totals.append(scipy.special.logsumexp(logs.reshape(nodes.shape) + log_widths, -1))
    return np.concatenate(totals, 2)

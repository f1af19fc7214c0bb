"""A linear expert with a penalised spline of some of its inputs (Eilers and Marx, 1996)."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import WEIGHT, Parameter
from jaxhmm.models.experts.base import Connection, Expert, Sample
from jaxhmm.models.experts.layers import Linear
from jaxhmm.models.values import Affine, Rng, evolve, frozen
from jaxhmm.support.arrays import Array, namespace, product

# The number of even intervals between the knots: over the range of the data, and over one period.
INTERVALS, CYCLIC_INTERVALS = 17, 12
# An interval is divided if it holds more than so many times its share of the data.
CROWDED = 3
# Values that agree to so many decimals of their range are ties.
DECIMALS = 12
# On uneven knots, the prior size of a steady rise from knot to knot, beside one for all the bends.
RISE = 3.0
Knots = Float[Array, " knot"]
# Each function of a basis, as a combination of B-splines.
Combinations = Float[np.ndarray, "basis spline"]


class Additive(Expert):
    """`weight @ x + bias + coefficients @ basis(x)`.

    The input at each of `places` has a spline that begins at its origin, and spans a range or a period. Its
    `knots` are shares of that span, and None stands for even ones. The basis is scaled so that the spline's
    roughness is the sum of its squared coefficients, and it leaves out what has no roughness: a constant,
    and a line. An input that has a period has no line.
    """

    weight: Float[Array, "output input"]
    bias: Float[Array, " output"]
    coefficients: Float[Array, "output basis"]
    places: tuple[int, ...] = eqx.field(static=True)
    are_cyclic: tuple[bool, ...] = eqx.field(static=True)
    origins: Float[Array, " spline"] = frozen()
    spans: Float[Array, " spline"] = frozen()
    knots: tuple[Knots | None, ...] | None = frozen()

    def __init__(self, line: Linear, splines: Sequence[tuple[int, np.ndarray, float | None]]):
        """Each of `splines` is the place of an input, its values, and its period or None."""
        self.weight, self.bias = line.weight, line.bias
        self.places = tuple(place for place, _, _ in splines)
        self.are_cyclic = tuple(period is not None for _, _, period in splines)
        self.origins = np.array([0 if period else x.min() for _, x, period in splines], float)
        self.spans = np.array([period or np.ptp(x) for _, x, period in splines], float)
        self.knots = tuple(None if period else knots_for(x) for _, x, period in splines)
        size = sum(len(combinations) for _, combinations in self._splines)
        self.coefficients = np.zeros((len(line.bias), size))

    @property
    def line(self) -> Linear:
        return Linear(self.weight, self.bias)

    def with_line(self, line: Linear) -> Self:
        return evolve(self, weight=line.weight, bias=line.bias)

    def __call__(self, x: Float[Array, "input time"]) -> Float[Array, "output time"]:
        return self.line(x) + product(self.coefficients, self.basis(x))

    def basis(self, x: Float[Array, "input time"]) -> Float[Array, "basis time"]:
        parts = []
        for i, (knots, combinations) in enumerate(self._splines):
            shares = (x[self.places[i]] - self.origins[i]) / self.spans[i]
            splines = b_splines(shares % 1 if self.are_cyclic[i] else shares, knots)
            parts.append(product(combinations.astype(splines.dtype), splines))
        return namespace(parts).concatenate(parts)

    def start(self, sample: Sample, rng: Rng) -> Self:
        x = sample.inputs * self._has_line[:, None]
        both = sample._replace(inputs=np.vstack([x, self.basis(sample.inputs)]))
        fitted = self.line.start(both, rng, ridge=1e-3)
        weight, coefficients = np.split(fitted.weight, [len(x)], 1)
        return evolve(self, weight=weight, bias=fitted.bias, coefficients=coefficients)

    def rescale(self, inputs: Affine, outputs: Affine) -> Self:
        shift, scale = inputs.of(np.array(self.places))
        return evolve(
            self.with_line(self.line.rescale(inputs, outputs)),
            coefficients=self.coefficients / outputs.scale[:, None],
            origins=(self.origins - shift) / scale,
            spans=self.spans / scale,
        )

    def with_outputs(self, change: Callable[[Array], Array]) -> Self:
        changed = self.with_line(self.line.with_outputs(change))
        return evolve(changed, coefficients=change(self.coefficients))

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Parameter]:
        described = self.line.describe(inputs, outputs)
        for i in np.flatnonzero(~np.tile(self._has_line, len(outputs))):
            described[i] = described[i]._replace(is_held=True)
        for arrow in [f"->{name}" for name in outputs] if len(outputs) > 1 else [""]:
            for i, (place, (_, basis)) in enumerate(zip(self.places, self._splines, strict=True)):
                name, group = f"s({inputs[place]})", described[place].group
                has_line = not self.are_cyclic[i]
                own = WEIGHT._replace(group=group, curve=name + arrow, has_line=has_line)
                described += [own._replace(name=f"{name}.{k}{arrow}") for k in range(len(basis))]
        return described

    def count_outputs(self) -> int:
        return self.bias.shape[-1]

    def connections(self) -> tuple[Connection, ...]:
        return (Connection(0, 1, self.weight, self.bias),)

    def in_words(self) -> str:
        return "splines"

    @property
    def _has_line(self) -> np.ndarray:
        cyclic = [place for place, own in zip(self.places, self.are_cyclic, strict=True) if own]
        return ~np.isin(np.arange(self.weight.shape[-1]), cyclic)

    @property
    def _splines(self) -> list[tuple[Knots, Combinations]]:
        """The knots of each spline, and the combinations of its B-splines that are its basis."""
        given = self.knots or [None] * len(self.places)
        return list(map(_spline, given, self.are_cyclic))


def knots_for(values: Float[np.ndarray, " time"]) -> Float[np.ndarray, " knot"] | None:
    """Knots that follow these `values`, as shares of their range; or None if even ones do.

    The range is cut evenly. The values in a crowded interval are cut evenly in their turn, into as many
    intervals as their share deserves, and empty intervals are merged. A tie counts as the root of its
    number of rows, since no knots can resolve it.
    """
    shares = np.round((values - values.min()) / np.ptp(values), DECIMALS)
    points, counts = np.unique(shares, return_counts=True)
    deserved = INTERVALS * np.sqrt(counts) / np.sqrt(counts).sum()
    knots, pending, rounds = [], [(np.arange(len(points)), INTERVALS)], 0
    while pending:
        members, intervals = pending.pop()
        rounds += 1
        edges = np.linspace(points[members[0]], points[members[-1]], intervals + 1)
        places = edges[1:-1].searchsorted(points[members], "right")
        for place in np.unique(places):
            inside = members[places == place]
            if len(inside) > 1 and (share := deserved[inside].sum()) > CROWDED:
                pending.append((inside, min(int(np.ceil(share)), len(inside))))
            else:
                knots += [edges[place], edges[place + 1]]
    return np.unique(knots) if rounds > 1 else None


def b_splines(shares: Float[Array, " time"], knots: Knots) -> Float[Array, "spline time"]:
    """Cubic B-splines by de Boor's recursion, on `knots` from zero to one. Beyond those they are lines."""
    xp, steps = namespace(shares, knots), np.arange(1, 4)
    before, after = -(knots[1] - knots[0]) * steps[::-1], 1 + (knots[-1] - knots[-2]) * steps
    edges = xp.concatenate([before, knots, after]).astype(shares.dtype)[:, None]
    inside = shares.clip(0, 1)[None]
    splines = ((edges[:-1] <= inside) & (inside < edges[1:])).astype(shares.dtype)
    for degree in 1, 2, 3:
        widths = edges[degree:] - edges[:-degree]
        # Knots that differ in float64 may coincide in float32.
        scaled = splines / xp.where(widths > 0, widths, 1)
        rising, falling = inside - edges[: -degree - 1], edges[degree + 1 :] - inside
        splines = rising * scaled[:-1] + falling * scaled[1:]
    return splines + (shares[None] - inside) * 3 * (scaled[:-1] - scaled[1:])


def _spline(knots: Knots | None, is_cyclic: bool) -> tuple[Knots, Combinations]:
    if is_cyclic:
        return np.linspace(0, 1, CYCLIC_INTERVALS + 1), _waves()
    if knots is None:
        return np.linspace(0, 1, INTERVALS + 1), _bends(INTERVALS + 3)
    # A steady rise has no second differences, but on uneven knots it is no line either.
    count = knots.shape[-1] + 2
    rise = np.linspace(-1, 1, count)
    return knots, np.vstack([RISE * rise / rise.std(), _bends(count)])


@cache
def _bends(count: int) -> Combinations:
    """The combinations of B-splines whose squared second differences add up apart, from the smoothest on.

    They are sized so that standard normal coefficients give a curve whose values have a variance near one.
    """
    _, sizes, directions = np.linalg.svd(np.diff(np.eye(count), 2, 0), full_matrices=False)
    # Saved coefficients depend on the signs, which the decomposition leaves open.
    rows = (directions * np.sign(directions[:, :1]) / sizes[:, None])[::-1]
    return rows * np.sqrt(count) / np.linalg.norm(rows)


@cache
def _waves() -> Combinations:
    """As `_bends`, round a cycle. There the last three B-splines are the first three again."""
    count = CYCLIC_INTERVALS
    turns = 2 * np.pi * np.arange(1, count // 2 + 1)[:, None] / count
    waves = np.stack([np.cos(turns * np.arange(count)), np.sin(turns * np.arange(count))], 1)
    waves = waves.reshape(count, count)[:-1]
    sizes = np.linalg.norm(waves, axis=1, keepdims=True) * (1 - np.cos(turns.repeat(2, 0)[:-1]))
    rows = waves / sizes
    return (rows * np.sqrt(count) / np.linalg.norm(rows))[:, np.arange(-1, count + 2) % count]

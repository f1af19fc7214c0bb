"""A linear expert with a penalised spline of some of its inputs (Eilers and Marx, 1996)."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import Parameter
from jaxhmm.models.experts.base import Connection, Expert, Sample
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.values import Affine, evolve
from jaxhmm.models.vectors import frozen
from jaxhmm.support.arrays import Array, namespace, product

# The number of cubic B-splines over the range of the data, and over one period.
SPLINES = {False: 20, True: 12}


class Additive(Expert):
    """`weight @ x + bias + coefficients @ basis(x)`.

    The input at each of `places` has a spline that begins at its origin, and spans a range or a period. The
    basis is scaled so that the spline's roughness is the sum of its squared coefficients, and it leaves
    out what has no roughness: a constant, and a line. An input that has a period has no line.
    """

    weight: Float[Array, "output input"]
    bias: Float[Array, " output"]
    coefficients: Float[Array, "output basis"]
    places: tuple[int, ...] = eqx.field(static=True)
    are_cyclic: tuple[bool, ...] = eqx.field(static=True)
    origins: Float[Array, " spline"] = frozen()
    spans: Float[Array, " spline"] = frozen()

    def __init__(self, line: Linear, splines: Sequence[tuple[int, float, float, bool]]):
        self.places, origins, spans, self.are_cyclic = zip(*splines, strict=True)
        self.weight, self.bias = line.weight, line.bias
        self.origins, self.spans = np.array(origins, float), np.array(spans, float)
        self.coefficients = np.zeros(
            (len(line.bias), sum(len(_smooth_first(c)) for c in self.are_cyclic))
        )

    @property
    def line(self) -> Linear:
        return Linear(self.weight, self.bias)

    def with_line(self, line: Linear) -> Self:
        return evolve(self, weight=line.weight, bias=line.bias)

    def __call__(self, x: Float[Array, "input time"]) -> Float[Array, "output time"]:
        return self.line(x) + product(self.coefficients, self.basis(x))

    def basis(self, x: Float[Array, "input time"]) -> Float[Array, "basis time"]:
        parts = []
        for i, (place, is_cyclic) in enumerate(zip(self.places, self.are_cyclic, strict=True)):
            splines = b_splines((x[place] - self.origins[i]) / self.spans[i], is_cyclic)
            parts.append(product(_smooth_first(is_cyclic).astype(splines.dtype), splines))
        return namespace(parts).concatenate(parts)

    def start(self, sample: Sample, rng: np.random.Generator) -> Self:
        x = sample.inputs * self._has_line[:, None]
        both = sample._replace(inputs=np.vstack([x, self.basis(sample.inputs)]))
        fitted = self.line.start(both, rng, ridge=1e-3)
        weight, coefficients = np.split(fitted.weight, [len(x)], 1)
        return evolve(self, weight=weight, bias=fitted.bias, coefficients=coefficients)

    def rescale(self, inputs: Affine, outputs: Affine) -> Self:
        shift, scale = (part[np.array(self.places)] for part in inputs)
        return evolve(
            self.with_line(self.line.rescale(inputs, outputs)),
            coefficients=self.coefficients / outputs.scale[:, None],
            origins=(self.origins - shift) / scale,
            spans=self.spans / scale,
        )

    def with_outputs(self, change: Callable[[Any], Any]) -> Self:
        return evolve(
            self.with_line(self.line.with_outputs(change)), coefficients=change(self.coefficients)
        )

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Parameter]:
        described = self.line.describe(inputs, outputs)
        for i in np.flatnonzero(~np.tile(self._has_line, len(outputs))):
            described[i] = described[i]._replace(is_held=True)
        for arrow in [f"->{name}" for name in outputs] if len(outputs) > 1 else [""]:
            for place, is_cyclic in zip(self.places, self.are_cyclic, strict=True):
                name = f"s({inputs[place]})"
                own = Parameter(
                    "", prior="weight", group=described[place].group, is_coefficient=True
                )
                described += [
                    own._replace(
                        name=f"{name}.{k}{arrow}", curve=name + arrow, has_line=not is_cyclic
                    )
                    for k in range(len(_smooth_first(is_cyclic)))
                ]
        return described

    def count_outputs(self) -> int:
        return self.bias.shape[-1]

    def connections(self) -> tuple[Connection, ...]:
        return (Connection(0, 1, self.weight, self.bias),)

    @property
    def _has_line(self) -> np.ndarray:
        cyclic = [place for place, own in zip(self.places, self.are_cyclic, strict=True) if own]
        return ~np.isin(np.arange(self.weight.shape[-1]), cyclic)


def b_splines(shares: Float[Array, " time"], is_cyclic: bool) -> Float[Array, "spline time"]:
    """Cubic B-splines on even knots, at these `shares` of their span. Beyond it they repeat, or are lines."""
    xp, count = namespace(shares), SPLINES[is_cyclic]
    centres = np.arange(count, dtype=shares.dtype)[:, None]
    if is_cyclic:
        distances, beyond = (count * shares[None] - centres + count / 2) % count - count / 2, 0
    else:
        inside = shares.clip(0, 1)[None]
        distances, beyond = (
            (count - 3) * inside + 1 - centres,
            (count - 3) * (shares[None] - inside),
        )
    outer, inner = (xp.maximum(reach - xp.abs(distances), 0) for reach in (2, 1))
    slopes = xp.sign(distances) * (4 * inner**2 - outer**2) / 2
    return (outer**3 - 4 * inner**3) / 6 + beyond * slopes


@cache
def _smooth_first(is_cyclic: bool) -> Float[np.ndarray, "basis spline"]:
    """The combinations of B-splines whose squared second differences add up apart, from the smoothest on.

    They are sized so that standard normal coefficients give a curve whose values have a variance near one.
    """
    count = SPLINES[is_cyclic]
    if is_cyclic:
        turns = 2 * np.pi * np.arange(1, count // 2 + 1)[:, None] / count
        waves = np.stack([np.cos(turns * np.arange(count)), np.sin(turns * np.arange(count))], 1)
        waves = waves.reshape(count, count)[:-1]
        rows = (
            waves
            / np.linalg.norm(waves, axis=1, keepdims=True)
            / (1 - np.cos(turns.repeat(2, 0)[:-1]))
        )
    else:
        _, sizes, directions = np.linalg.svd(np.diff(np.eye(count), 2, 0), full_matrices=False)
        # Saved coefficients depend on the signs, which the decomposition leaves open.
        rows = (directions * np.sign(directions[:, :1]) / sizes[:, None])[::-1]
    return rows * np.sqrt(count) / np.linalg.norm(rows)

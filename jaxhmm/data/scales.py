"""The scale on which the targets are modelled, and the links through which their own lags enter.

A `Scale` is a transform, and then differences. A target also has a tuple of *links*, and each gives one
regressor for each lag: `("log1p",)` for a count, `("sin", "cos")` for an angle, and `("=1", "=2")` for the
indicators of codes. `("",)` is the lag as it is.
"""

import math
import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from jaxhmm.support.arrays import Array, namespace
from jaxhmm.support.messages import require_count, require_known

Values = Float[np.ndarray, "time target"]
Links = tuple[tuple[str, ...], ...]

NAMED = ("log", "log1p", "sqrt")
LINKS = ("", "log", "log1p", "logit", "sin", "cos")
MAX_DIFFERENCES = 8


@dataclass(frozen=True)
class Scale:
    """`transform` is one of `NAMED`, or a Box–Cox power. There is a difference at each of `differences`.

    A transformed series is never negative: whatever would lie below zero counts as zero.
    """

    transform: str | float | None = None
    differences: tuple[int, ...] = ()

    # An explosive path stays between these, so that it can still serve as a lag.
    SMALLEST: ClassVar[float] = 1e-300
    LARGEST: ClassVar[float] = 1e300

    @classmethod
    def parse(
        cls, transform: str | float | None, difference: int | Iterable[int] | None
    ) -> "Scale":
        """Read the arguments of `design`."""
        if isinstance(transform, numbers.Real) and not isinstance(transform, bool):
            if not abs(float(transform)) <= 10:
                raise ValueError(f"A Box–Cox power lies between -10 and 10, unlike {transform}.")
            transform = float(transform) or "log"
        elif transform is not None:
            require_known("transform", transform, NAMED)
        if isinstance(difference, Iterable) and not isinstance(difference, str):
            listed = list(islice(difference, MAX_DIFFERENCES + 1))
        elif difference is None or require_count("difference", difference) == 0:
            listed = []
        else:
            listed = [difference]
        if len(listed) > MAX_DIFFERENCES:
            raise ValueError(f"difference lists more than the limit of {MAX_DIFFERENCES} lags.")
        lags = sorted(require_count("Each of difference", lag, 1) for lag in listed)
        return cls(transform, tuple(lags))

    @property
    def polynomial(self) -> dict[int, int]:
        """The weight of each lag in a differenced value."""
        weights = Counter({0: 1})
        for step in self.differences:
            weights.subtract({lag + step: weight for lag, weight in weights.items()})
        return {lag: weight for lag, weight in sorted(weights.items()) if weight}

    @property
    def takes_zero(self) -> bool:
        return self.transform >= 0 if isinstance(self.transform, float) else self.transform != "log"

    def name_of(self, target: str) -> str:
        if isinstance(self.transform, float):
            target = f"the Box–Cox transform of {target}, of power {self.transform:g}"
        elif self.transform:
            target = f"{self.transform}({target})"
        lags = " and ".join(map(str, self.differences))
        return f"{target}, differenced at lag {lags}" if lags else target

    def differenced(self, at: Callable[[int], Any], lag: int) -> Any:
        """The differenced value at `lag`, from a function that gives the value `at` any lag."""
        return sum(weight * at(lag + step) for step, weight in self.polynomial.items())

    def modelled(self, series: Values) -> Values:
        """A whole series on this scale. Its first differences take the values before it as zero."""
        values = self.forward(series)
        for step in self.differences:
            values = values - np.pad(values, [(step, 0), (0, 0)])[: len(values)]
        return values

    def continued(self, past: Values, modelled: Values) -> Values:
        """The values that follow `past`, if these are they on this scale."""
        values = np.concatenate([self.modelled(past), modelled])
        for step in self.differences:
            for phase in range(step):
                values[phase::step] = values[phase::step].cumsum(0)
        return self.inverse(values[len(past) :])

    def forward(self, values: Any) -> Any:
        if self.transform is None:
            return values
        xp = namespace(values)
        if isinstance(self.transform, str):
            least = 0 if self.takes_zero else self._smallest(values)
            return getattr(xp, self.transform)(xp.maximum(values, least))
        logs = xp.log(xp.maximum(values, self._smallest(values)))
        return xp.expm1(xp.minimum(self.transform * logs, 600)) / self.transform

    def inverse(self, values: Any) -> Any:
        if self.transform is None:
            return values
        xp = namespace(values)
        if self.transform == "sqrt":
            return xp.square(values.clip(0, math.sqrt(self.LARGEST)))
        if isinstance(self.transform, float):
            values = xp.log(xp.maximum(1 + self.transform * values, self.SMALLEST)) / self.transform
            is_beyond = xp.abs(values * self.transform) > 690
            values = xp.where(is_beyond, xp.sign(values) * xp.inf, values)
        undo = xp.expm1 if self.transform == "log1p" else xp.exp
        least = 0 if self.takes_zero else self.SMALLEST
        return undo(xp.minimum(values, 700)).clip(least, self.LARGEST)

    def is_singular(self, values: Array) -> Array:
        """Where the transform's slope is zero or infinite."""
        return (values == 0) & (self.transform not in (None, "log1p", 1.0))

    def log_slope(self, values: Array) -> Array:
        """The log of the transform's derivative, but zero where it `is_singular`."""
        xp = namespace(values)
        if self.transform in (None, "log1p"):
            return -xp.log1p(values) if self.transform else xp.zeros_like(values)
        logs = xp.log(xp.where(values > 0, values, 1))
        if self.transform == "sqrt":
            return xp.where(values > 0, -logs / 2 - math.log(2), 0)
        return (self.transform - 1) * logs if isinstance(self.transform, float) else -logs

    def _smallest(self, values: Array) -> float:
        return max(self.SMALLEST, float(namespace(values).finfo(values.dtype).tiny))


def is_link(name: object) -> bool:
    return name in LINKS or (isinstance(name, str) and name[0] == "=" and name[1:].isdigit())


def through_links(
    values: Float[Array, "column time"], owners: Sequence[int], links: Links
) -> Float[Array, "regressor time"]:
    """`values`, whose first rows are lags of the targets `owners`, with those put through `links`."""
    if not (links and len(owners)):
        return values
    own = [_linked(name, values[i : i + 1]) for i, k in enumerate(owners) for name in links[k]]
    return namespace(values).concatenate([*own, values[len(owners) :]])


def _linked(name: str, x: Array) -> Array:
    """A missing value stays missing. Where a log or a logit does not exist, as at zero, it is zero."""
    xp = namespace(x)
    match name:
        case "":
            return x
        case "log":
            return xp.log(xp.where(x <= 0, 1, x))
        case "log1p":
            return xp.log1p(xp.maximum(x, 0))
        case "logit":
            share = xp.where((x <= 0) | (x >= 1), 0.5, x)
            return xp.log(share) - xp.log1p(-share)
        case "sin" | "cos":
            return getattr(xp, name)(x)
    return xp.where(xp.isnan(x), x, x == int(name[1:]))

"""The functions through which a target's own lags enter a model.

A target has a tuple of them, and each gives one regressor: `("log1p",)` for a count, `("sin", "cos")`
for an angle, and `("=1", "=2")` for the indicators of codes. `("",)` is the lag as it is.
"""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Float

from jaxhmm.support.arrays import Array, namespace

Links = tuple[tuple[str, ...], ...]

NAMES = ("", "log", "log1p", "logit", "sin", "cos")


def is_link(name: Any) -> bool:
    return name in NAMES or (isinstance(name, str) and name[0] == "=" and name[1:].isdigit())


def through_links(
    values: Float[Array, "column time"], owners: Sequence[int], links: Links
) -> Float[Array, "regressor time"]:
    """`values`, whose first rows are lags of the targets `owners`, with those put through `links`."""
    if not (links and len(owners)):
        return values
    own = [_apply(name, values[i : i + 1]) for i, k in enumerate(owners) for name in links[k]]
    return namespace(values).concatenate([*own, values[len(owners) :]])


def _apply(name: str, x: Any) -> Any:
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

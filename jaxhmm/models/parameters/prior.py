"""What the user believes before seeing the data."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import jax

from jaxhmm.support.arrays import is_traced
from jaxhmm.support.messages import as_python


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A prior for `fit`. With its defaults it is `prior="auto"`.

    Its sizes are relative to the data, so it does not depend on units. They refer to standardised
    columns, and to the error that one linear regression leaves. An infinite scale is a flat prior,
    and so are zero pseudo-observations. For `estimate` its numbers may be traced, and it is a pytree.

    Args:
        slope_scale: the standard deviation of each linear weight, which is normal about zero. By
            default a linear regression's evidence chooses it, but not below 1 / √regressors.
        network_scale: the typical size of what the hidden units add, as a multiple of what is left
            for them to explain: the linear error beside a skip, and otherwise the whole target.
        noise_scale: the standard deviation of the log of each regime's noise scale, about that
            of the linear error. If it is finite, no variance can collapse.
        stays, moves: for each regime, pseudo-observations of staying in it, and of leaving it.
        pooling: draws the regimes' linear weights towards their mean, as this many rows for each
            regressor would. A regime with few rows then extrapolates as the others do.
    """

    slope_scale: float | None = None
    network_scale: float = 0.75
    noise_scale: float = 0.75
    stays: float = 8.0
    moves: float = 1.0
    pooling: float = 1.0

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value: Any = getattr(self, name)
            if (name == "slope_scale" and value is None) or is_traced(value):
                continue
            value = value.item() if getattr(value, "shape", None) == () else value
            is_scale = name.endswith("_scale")
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not (is_number and (float(value) > 0 if is_scale else 0 <= float(value) < math.inf)):
                rule = "a positive number" if is_scale else "a finite number, zero or more"
                raise ValueError(f"The prior's {name} must be {rule}, not {as_python(value)!r}.")
            object.__setattr__(self, name, float(value))


def _unchecked_prior(_: Any, values: Iterable[Any]) -> Prior:
    """JAX may put anything in a tree's leaves, such as their derivatives."""
    prior = object.__new__(Prior)
    vars(prior).update(zip((each.name for each in fields(Prior)), values, strict=True))
    return prior


jax.tree_util.register_pytree_node(
    Prior,
    lambda prior: ([getattr(prior, each.name) for each in fields(Prior)], None),
    _unchecked_prior,
)


def as_prior(prior: Any) -> Prior | None:
    if prior is None or isinstance(prior, Prior):
        return prior
    if isinstance(prior, str) and prior == "auto":
        return Prior()
    raise ValueError(f"prior must be 'auto', a jh.Prior or None, not {as_python(prior)!r}.")

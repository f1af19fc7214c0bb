"""How a fit's starts were run, kept so that it can be fitted again in the same way."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhmm.fitting.estimators.methods import METHODS

# The estimators whose options a file can hold.
_PLAIN = {type(each).__name__: type(each) for each in METHODS.values()}


@dataclass(frozen=True, eq=False)
class Options:
    """Those arguments of `fit` that a `Fit` does not show.

    Attributes:
        method: a name, or the methods that ran in turn. It is None if a file could not hold it.
        starts: the flat parameters of the model as it was given, and then of any further starts.
            With none, the estimate stands for the first.
    """

    method: Any
    restarts: int | None
    max_iterations: int | None = None
    tolerance: float | None = None
    starts: tuple[Float[np.ndarray, " parameter"], ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled as it is saved, since an optax optimiser cannot be."""
        return decode_options, (encode_options(self),)


def encode_options(options: Options) -> dict[str, Any]:
    method = options.method
    if isinstance(method, tuple):
        method = [_encode_method(each) for each in method]
        method = None if None in method else method
    return vars(options) | {"method": method, "starts": list(options.starts)}


def decode_options(node: dict[str, Any]) -> Options:
    method = node["method"]
    if isinstance(method, list):
        method = tuple(map(_decode_method, method))
    limits = node["max_iterations"], node["tolerance"]
    return Options(method, node["restarts"], *limits, tuple(node["starts"]))


def options_from_names(method: str, starts: int, is_pruned: bool) -> Options:
    """For a fit saved by jaxhmm 0.2 or earlier, which kept only its methods' names."""
    names = tuple(method.split(", then "))
    return Options(names if set(names) <= set(METHODS) else None, 0 if is_pruned else starts)


def _encode_method(method: Any) -> Any:
    """None for one that holds code: a user's own class, or another library's optimiser."""
    if isinstance(method, str):
        return method
    name = type(method).__name__
    if _PLAIN.get(name) is not type(method):
        return None
    values = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    is_plain = all(isinstance(x, str | int | float | np.generic | None) for x in values.values())
    return [name, values] if is_plain else None


def _decode_method(node: Any) -> Any:
    if isinstance(node, str):
        return node
    name, values = node
    return _PLAIN[name](**values)

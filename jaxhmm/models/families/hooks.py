"""Which of a family's members are its hooks.

A hook that is inherited may not hold for the distribution that a subclass has changed. And a family may have
a field or a helper of its own under a hook's name, from before there was such a hook.
"""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any


def hook(family: Any, name: str) -> Callable[..., Any]:
    """The method `name` of `family`, passing over any member that only shares its name."""
    return functools.partial(vars(_owner(type(family), name))[name], family)


def offers(family: Any, name: str, along_with: str = "log_density") -> bool:
    """Whether `family` has a hook `name` of its own, which is no older than its `along_with`."""
    owner = _owner(type(family), name)
    return owner is not _root(type(family)) and issubclass(owner, _owner(type(family), along_with))


def overrides(family: Any, name: str) -> bool:
    return _owner(type(family), name) is not _root(type(family))


def require_signature(kind: type, member: Any, model: Any) -> None:
    """Raise if `member` has the name and the first arguments of the hook `model`, but cannot stand for it."""
    if not (inspect.isfunction(member) and inspect.isfunction(model)) or _is_like(member, model):
        return
    ours, theirs = (list(inspect.signature(each).parameters)[1:] for each in (model, member))
    if (ours and ours[:2] == theirs[:2]) or (theirs and theirs == ours[: len(theirs)]):
        raise TypeError(
            f"{kind.__name__}.{model.__name__} takes ({', '.join(theirs)}), but that hook is called with "
            f"({', '.join(ours)})."
        )


def _root(kind: type) -> type:
    """`Family`, which gives every hook its signature."""
    return [
        each for each in kind.__mro__ if {"starting_values", "output_units"} <= vars(each).keys()
    ][-1]


@functools.lru_cache(maxsize=1024)
def _owner(kind: type, name: str) -> type:
    model = vars(_root(kind))[name]
    return next(
        each for each in kind.__mro__ if name in vars(each) and _is_like(vars(each)[name], model)
    )


def _is_like(member: Any, model: Any) -> bool:
    if not inspect.isfunction(model):
        return isinstance(member, type(model) | property)
    if not callable(member):
        return False
    ours, theirs = inspect.signature(model), inspect.signature(member)
    try:
        theirs.bind(*ours.parameters)
    except TypeError:
        return False
    # A helper `quantile(p, output)` has as many arguments as the hook, but the other way round.
    first = [*theirs.parameters, "", ""][1]
    return model.__name__ != "quantile" or not re.fullmatch("[pqu]|(level|prob|alpha|tau).*", first)

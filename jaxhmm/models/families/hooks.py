"""Which of its optional hooks a family has.

A hook that is inherited may not hold for the distribution that a subclass has changed.
"""

import inspect
from typing import Any


def overrides(family: Any, name: str) -> bool:
    """Whether `family` has a hook `name` in place of the default."""
    return len(_defining(family, name)) > 1


def offers(family: Any, name: str, along_with: str = "log_density") -> bool:
    """Whether `family` has a hook `name` of its own, which is no older than its `along_with`."""
    return overrides(family, name) and issubclass(
        _defining(family, name)[0], _defining(family, along_with)[0]
    )


def require_no_clash(kind: type, base: type) -> None:
    """Raise if a field or a method of `kind` has the name of a hook of `base`, but cannot stand for it."""
    for name, default in vars(base).items():
        if name.startswith("_") or not inspect.isfunction(default):
            continue
        arguments = list(inspect.signature(default).parameters)
        is_field = name in inspect.get_annotations(kind)
        if is_field or not _takes(vars(kind).get(name, default), arguments):
            raise TypeError(
                f"{kind.__name__}.{name} has the name of a hook, which is a method that is called with "
                f"({', '.join(arguments[1:])}). Give it those arguments, or another name."
            )


def _takes(member: Any, arguments: list[str]) -> bool:
    try:
        inspect.signature(member).bind(*arguments)
    except TypeError:
        return False
    return True


def _defining(family: Any, name: str) -> list[type]:
    """The classes that define the hook, from the family's own to `Family`."""
    return [each for each in type(family).__mro__ if name in vars(each)]

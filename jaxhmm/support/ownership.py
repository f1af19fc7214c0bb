"""Telling the library's own parts from those that a user wrote."""

from typing import Any

import equinox as eqx


def is_ours(kind: Any) -> bool:
    """Whether a class or a function is defined in the library."""
    return getattr(kind, "__module__", "").startswith("jaxhmm.")


def is_built_in(node: Any) -> bool:
    """Whether `node` holds nothing but values and the library's own classes."""
    if isinstance(node, eqx.Module):
        return is_ours(type(node)) and all(map(is_built_in, vars(node).values()))
    if isinstance(node, list | tuple):
        return all(map(is_built_in, node))
    return isinstance(node, str | None) or eqx.is_array_like(node)

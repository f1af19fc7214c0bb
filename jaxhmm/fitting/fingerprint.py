"""Code that is not the library's own, known by what it computes.

A name and fields do not identify a user's family or an optax optimiser: its code, its closures and
the globals that it reads all count. The program that JAX traces from it holds them all.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def listing(node: Any) -> Iterator[Any]:
    """A traced program as a flat run of names, numbers and arrays.

    Its printed form will not do: that leaves out the values of arrays.
    """
    if isinstance(node, Jaxpr):
        yield from listing(getattr(node, "consts", ()))  # Newer JAX has one class for both.
        yield from _equations(node)
    elif isinstance(node, ClosedJaxpr):
        yield from listing((node.consts, node.jaxpr))
    elif isinstance(node, list | tuple):
        yield len(node)
        for each in node:
            yield from listing(each)
    elif isinstance(node, jax.Array) and jnp.issubdtype(node.dtype, jax.dtypes.prng_key):
        yield np.asarray(jax.random.key_data(node))
    elif hasattr(node, "__array__") and not isinstance(node, type):
        yield np.asarray(node)
    else:
        # What is left of a function is a rule for a transformation that has already been applied.
        yield None if callable(node) else str(node)


def calls_back(program: list[Any]) -> bool:
    """Whether a listing runs Python code, of which it shows nothing."""
    return any(isinstance(each, str) and each.endswith("_callback") for each in program)


def _equations(program: Jaxpr) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def named(variables: Any) -> Iterator[Any]:
        yield len(variables)
        for each in variables:
            if isinstance(each, Literal):
                yield np.asarray(each.val)
            else:
                yield f"{numbers.setdefault(each, len(numbers))}:{each.aval}"

    yield from named([*program.constvars, *program.invars])
    for equation in program.eqns:
        yield equation.primitive.name
        yield from listing(sorted(equation.params.items()))
        yield from named([*equation.invars, *equation.outvars])
    yield from named(program.outvars)

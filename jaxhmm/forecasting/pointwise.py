"""A family's mean, cdf, density and draws at any number of outputs, from one compiled program.

The outputs are cut into blocks of a fixed shape, and the family is stripped of its expert. So the program
depends on the family alone, and not on the lags, the regimes, the posterior's size or the rows asked for.
It runs on the host's CPU, because a search for a quantile calls it again and again on few numbers.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, UInt32

from jaxhmm.models.experts.base import Expert, is_expert
from jaxhmm.models.families.base import Family, cdf_of, offers
from jaxhmm.models.families.catalogue import is_catalogued
from jaxhmm.models.values import count, member, over
from jaxhmm.support.arrays import Array, key_from, put
from jaxhmm.support.compiling import compiled_once_over, on_the_host

# A lane is so many outputs of one family. A block has so many groups of lanes, and only those in use are run.
WIDTH, LANES, GROUPS = 64, 32, 16
# It takes a family, its outputs, a value for each target and a key, and gives a number for each target.
Pointwise = Callable[[Family, Array, Array, PRNGKeyArray], Array]
ByColumn = Float[np.ndarray, "family target column"]


def mean(family: Family, output: Array, *_: Array) -> Array:
    return family.mean(output)


def cdf(family: Family, output: Array, values: Array, _: PRNGKeyArray) -> Array:
    return cdf_of(family, output, values)


def log_density(family: Family, output: Array, values: Array, _: PRNGKeyArray) -> Array:
    return family.log_density(output, values)[None]


def marginal_log_density(family: Family, output: Array, values: Array, _: PRNGKeyArray) -> Array:
    """That of the values that are not NaN."""
    present = ~jnp.isnan(values)
    return family.marginal_log_density(output, jnp.nan_to_num(values, nan=1), present)[None]


def quantile(family: Family, output: Array, levels: Array, _: PRNGKeyArray) -> Array:
    """A lane has one level."""
    return family.quantile(output, levels[:, :1])


def sample(family: Family, output: Array, _: Array, key: PRNGKeyArray) -> Array:
    return family.sample(output, key)


def resultant_length(family: Family, output: Array, *_: Array) -> Array:
    return family.mean_resultant_length(output)


def mean_square(family: Family, output: Array, centre: Array, _: PRNGKeyArray) -> Array:
    return family.conditional_variance(output) + (family.mean(output) - centre) ** 2


def deficit(family: Family, output: Array, values: Array, _: PRNGKeyArray) -> Array:
    return family.expected_deficit(output, values)


class Evaluator:
    """Families of one kind, stacked on a first axis, and the `outputs` at which each is evaluated."""

    def __init__(self, families: Family, outputs: Float[np.ndarray, "family output column"]):
        self._count, _, self._columns = outputs.shape
        each = math.ceil(self._columns / WIDTH)
        self._lanes = self._count * each
        lanes = np.arange(self._lanes + -self._lanes % (GROUPS * LANES)).clip(max=self._lanes - 1)
        owners, turns = np.divmod(lanes.reshape(-1, GROUPS, LANES), each)
        # What most predictions need is compiled together. A user's family may not be able to give it all.
        self._usual: tuple[Pointwise, ...] = ()
        if is_catalogued(families):
            self._usual = mean, cdf, log_density
            if offers(families, "quantile"):
                self._usual += (quantile,)
            families = jax.tree.map(_without_weights, families, is_leaf=is_expert)
        self._families = [member(families, own) for own in owners]
        self._outputs = self._in_blocks(outputs)
        self._keys = np.stack([owners, turns], -1).astype(np.uint32)

    def __call__(self, function: Pointwise, values: ByColumn, stream: int = 0) -> ByColumn:
        """Each `stream` has random numbers of its own."""
        functions = self._usual if function in self._usual else (function,)
        shared = functions, np.array(functions.index(function)), np.array(stream)
        groups = np.arange(math.ceil(self._lanes / LANES), 0, -GROUPS).clip(max=GROUPS)
        blocks = groups, self._families, self._outputs, self._in_blocks(values), self._keys
        with on_the_host():
            found = [_evaluate(*shared, *block) for block in zip(*blocks, strict=True)]
        lanes = np.array(found).reshape(-1, values.shape[1], WIDTH)[: self._lanes]
        by_family = lanes.reshape(self._count, -1, *lanes.shape[1:]).swapaxes(1, 2)
        return by_family.reshape(*values.shape[:2], -1)[..., : self._columns]

    def _in_blocks(self, array: np.ndarray) -> Float[np.ndarray, "block group lane _ width"]:
        """What is padded repeats the last column, so that it is a value which the family can take."""
        size = array.shape[1]
        if lacking := -self._columns % WIDTH:
            array = np.concatenate([array, array[..., -1:].repeat(lacking, 2)], 2)
        lanes = np.zeros((len(self._families) * GROUPS * LANES, size, WIDTH))
        by_family = lanes[: self._lanes].reshape(self._count, -1, size, WIDTH)
        by_family[:] = array.reshape(self._count, size, -1, WIDTH).swapaxes(1, 2)
        lanes[self._lanes : self._lanes + LANES] = lanes[self._lanes - 1]
        return lanes.reshape(-1, GROUPS, LANES, size, WIDTH)


class _Blank(Expert):
    outputs: int | None = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        raise TypeError("This expert only says how many outputs there are.")

    def count_outputs(self) -> int | None:
        return self.outputs


def _without_weights(node: Any) -> object:
    return _Blank(node.count_outputs()) if is_expert(node) and count(node) else node


@compiled_once_over
def _evaluate(
    functions: tuple[Pointwise, ...],
    which: Int[Array, ""],
    stream: Int[Array, ""],
    groups: Int[Array, ""],
    families: Family,
    outputs: Float[Array, "group lane output width"],
    values: Float[Array, "group lane target width"],
    keys: UInt32[Array, "group lane 2"],
) -> Float[Array, "group lane target width"]:
    def of_lane(family: Family, output: Array, own: Array, key_data: Array) -> Array:
        key: Any = jax.random.fold_in(key_from(key_data), stream) if sample in functions else None

        def branch(function: Pointwise) -> Array:
            return jnp.broadcast_to(function(family, output, own, key), own.shape).astype(own.dtype)

        return jax.lax.switch(which, [partial(branch, function) for function in functions])

    def of_group(number: Array, found: Array) -> Array:
        group = member((families, outputs, values, keys), number)
        return put(found, number, over(of_lane, LANES, *group))

    return jax.lax.fori_loop(0, groups, of_group, jnp.zeros_like(values))

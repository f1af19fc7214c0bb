"""Nested `jit`, `vmap`, `grad` and `jvp`, against Python loops and finite differences."""

import zlib
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm import chain
from jaxhmm.chain.loops import LONG
from jaxhmm.support.batching import member_by_member
from tests.examples import switching_model, switching_series

pytestmark = pytest.mark.usefixtures("x64")

ROWS = 32  # The fewest for which `chain.loops` marks a scan.
# When a batch is as wide as the series is long, taking one axis for the other raises no error.
WIDTHS = {"vmap": 3, "square": ROWS}
STEP = 1e-3


class Nest(NamedTuple):
    """A function under JAX's transformations, the same without them, and where to call both."""

    actual: Callable
    expected: Callable
    arguments: tuple


def is_real(leaf):
    return leaf.dtype.kind == "f"


def vmapped(nest, rng, width, everywhere):
    """Over all arguments or a random choice of them, each on its first axis or its last."""
    axes = [int(rng.choice([0, -1])) for _ in nest.arguments]
    if not everywhere:
        axes[rng.integers(len(axes))] = None

    def lanes(axis, leaf):
        shape = (width, *leaf.shape)
        if is_real(leaf):
            return np.moveaxis(leaf * rng.uniform(0.7, 1.3, shape), 0, axis)
        return np.moveaxis(rng.integers(0, 1000, shape, leaf.dtype), 0, axis)

    def along(function, arguments):
        pairs = zip(axes, arguments, strict=True)
        return tuple(x if a is None else jax.tree.map(partial(function, a), x) for a, x in pairs)

    def loop(*arguments):
        each = [along(lambda a, x, i=i: x.take(i, a), arguments) for i in range(width)]
        return np.stack([nest.expected(*lane) for lane in each])

    return Nest(jax.vmap(nest.actual, axes), loop, along(lanes, nest.arguments))


def differentiated(nest, rng, reverse):
    """Along a random direction; in reverse mode, of a random sum of the outputs."""
    reals, _ = eqx.partition(nest.arguments, is_real)
    direction = jax.tree.map(lambda x: np.nan_to_num(x) * rng.uniform(-1, 1, x.shape), reals)
    weights = rng.normal(size=np.shape(nest.expected(*nest.arguments)))

    def actual(*arguments):
        reals, keys = eqx.partition(arguments, is_real)

        def function(reals):
            return nest.actual(*eqx.combine(reals, keys))

        if not reverse:
            return jax.jvp(function, (reals,), (direction,))[1]
        gradient = jax.grad(lambda reals: jnp.vdot(weights, function(reals)))(reals)
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, direction)))

    def expected(*arguments):
        def at(steps):
            change = jax.tree.map(lambda x: steps * STEP * x, direction)
            return nest.expected(*eqx.apply_updates(arguments, change))

        slope = (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * STEP)
        return np.vdot(weights, slope) if reverse else slope

    return Nest(actual, expected, nest.arguments)


def newton_step(model, data):
    """A run stops on its loss, about 1e-8 from the optimum, and finite differences would magnify that."""
    values, rebuilt = ravel_pytree(model)
    slope = jax.grad(lambda values: jh.log_likelihood(rebuilt(values), data))
    curvature, gradient = jax.jacfwd(lambda values: (slope(values),) * 2, has_aux=True)(values)
    return rebuilt(values - jnp.linalg.pinv(curvature, rtol=1e-9) @ gradient)


@cache
def plain(name):
    """A pure function, with all its outputs in one vector."""
    rng = np.random.default_rng(0)
    key, model = np.array([0, 1], np.uint32), switching_model()
    arrays = rng.normal(size=(ROWS, 3)), rng.dirichlet([5] * 3, 3), rng.dirichlet([5] * 3)
    y = switching_series(ROWS + 1)
    y[10] = np.nan
    first = np.arange(ROWS) == 20

    def on_series(function):
        return jax.jit(lambda model, y: function(model, jh.design(y, lags=1))), (model, y)

    def em(model, data, polish=False):
        found = jh.estimate(model, data, method=jh.estimators.EM(tolerance=1e-15))
        model = newton_step(found.model, data) if polish else found.model
        return model.regimes, jax.nn.softmax(model.chain.logits), found.loss

    def simulate(regimes, key):
        # The chain stays put, since a drawn regime has no derivative with respect to it.
        return jh.simulate(jh.Switching(regimes, lags=1), ROWS, key=key).observations

    def in_turn(x, matrix, unused, counts):
        return member_by_member(lambda: (jnp.tanh(x @ matrix.T) * jnp.cos(counts.sum())).sum())

    varying = arrays[0], rng.dirichlet([5] * 3, (ROWS, 3)), arrays[2]
    function, arguments = {
        "log_likelihood": on_series(jh.log_likelihood),
        "least_squares": on_series(jh.least_squares),
        "log_det": on_series(jh.log_det),
        "estimate": on_series(em),
        "simulate": (simulate, (model.regimes, key)),
        "member_by_member": (in_turn, (*arrays, key)),
        "chain.log_likelihood": (partial(chain.log_likelihood, arithmetic="scaled"), arrays),
        "chain.filter": (partial(chain.filter, first=first, arithmetic="log"), varying),
        "chain.smooth": (partial(chain.smooth, first=first, arithmetic="scaled"), arrays),
        "chain.viterbi": (partial(chain.viterbi, first=first), arrays),
        "chain.sample": (lambda *a: chain.sample(*a[:3], key=a[3]), (*arrays, key)),
    }[name]

    def flat(function, *arguments):
        return ravel_pytree(function(*arguments))[0]

    reference = on_series(partial(em, polish=True))[0] if name == "estimate" else function
    compiled = jax.jit(partial(flat, reference))
    return Nest(
        partial(flat, function),
        lambda *a: np.asarray(compiled(*a)),
        jax.tree.map(np.asarray, arguments),
    )


# Each case is a compilation, so the rarer orders go to the functions that compile soonest.
NESTINGS = {
    "chain.log_likelihood": [
        "grad vmap",
        "jit square grad",
        "jit jvp grad square",
        "jit grad jit grad vmap",
        "jit grad vmap jvp",
    ],
    "chain.filter": ["jit grad square", "jit vmap jvp", "jit grad vmap jit vmap"],
    "chain.smooth": ["jit grad vmap", "jit vmap grad", "jit jvp square"],
    "chain.viterbi": ["square", "jit vmap jit vmap"],
    "chain.sample": ["square", "jit vmap jit vmap"],
    "member_by_member": [
        "jit vmap grad",
        "jit grad vmap jit vmap",
        "jit vmap jvp grad",
        "jit grad grad square",
        "jit grad vmap jit grad",
        "jit jvp grad vmap jit jvp",
    ],
    "log_likelihood": ["jit jvp grad vmap"],
    "least_squares": ["jit grad square"],
    "log_det": ["jit jvp vmap"],
    "simulate": ["jit grad vmap"],
    "estimate": ["jit grad vmap"],
}


@pytest.mark.parametrize(
    ("name", "nesting"),
    [
        pytest.param(name, each, marks=[pytest.mark.slow] * (name == "estimate"))
        for name in NESTINGS
        for each in NESTINGS[name]
    ],
)
def test_a_nesting_equals_loops_and_finite_differences(name, nesting):
    """`nesting` reads from the outside in."""
    nest, rng = plain(name), np.random.default_rng(zlib.crc32(f"{name} {nesting}".encode()))
    for word in reversed(nesting.split()):
        if word == "jit":
            nest = nest._replace(actual=jax.jit(nest.actual))
        elif word in WIDTHS:
            nest = vmapped(nest, rng, WIDTHS[word], everywhere=word == "square")
        else:
            nest = differentiated(nest, rng, reverse=word == "grad")
    expected = nest.expected(*nest.arguments)
    assert np.isfinite(expected).all()
    assert_allclose(nest.actual(*nest.arguments), expected, atol=1e-6 * np.abs(expected).max())


def test_a_batch_of_models_on_a_long_series_takes_the_memory_of_one():
    data = jh.design(np.random.default_rng(0).normal(size=LONG + 2), lags=1)
    model = jh.build_model(data, hidden=4)
    each = jax.jit(jax.vmap(jax.value_and_grad(jh.log_likelihood), (0, None)))
    program = each.lower(jax.tree.map(lambda x: np.stack([x] * 64), model), data).compile()
    hidden_units_of_the_batch = 64 * 4 * LONG * np.dtype(float).itemsize
    assert program.memory_analysis().temp_size_in_bytes < hidden_units_of_the_batch / 4


def test_what_has_only_a_forward_derivative_keeps_it_when_taken_in_turn():
    def doubled_past_ten(x):
        return member_by_member(lambda: jax.lax.while_loop(lambda x: x < 10, lambda x: 2 * x, x))

    assert_allclose(jax.jit(jax.vmap(jax.jacfwd(doubled_past_ten)))(np.array([1.0, 3.0])), [16, 4])

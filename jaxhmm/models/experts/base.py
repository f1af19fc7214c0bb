"""What an expert is, how a module of the user's becomes one, and the experts that only convert values."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Self, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxhmm.models.declarations import (
    Parameter,
    described_fields,
    named_by_path,
    transformed_fields,
)
from jaxhmm.models.values import Affine, Numeric, Rng, Value, disturbed, evolve
from jaxhmm.support.arrays import Array, is_ours, namespace
from jaxhmm.support.messages import require_count

T = TypeVar("T")
# An expert, or a user's module that maps one row of regressors to one prediction.
ExpertOrModule = Callable[..., Any]
# What a family takes as its expert: one of those, or numbers for a constant.
ExpertLike = ExpertOrModule | Numeric
# What `Expert.connections` lists: a `Connection`, or a plain tuple of the same four.
Connections = Sequence[tuple[int, int, Array, Array | None]]


class Sample(NamedTuple):
    """Weighted rows, from which a regime draws its starting values."""

    inputs: Float[np.ndarray, "input time"]
    outputs: Float[np.ndarray, "output time"]
    weights: Float[np.ndarray, " time"]


class Connection(NamedTuple):
    """The weights from one group of nodes to a later one. Group 0 is the inputs.

    One of the connections into a group holds that group's `bias`.
    """

    source: int
    target: int
    weight: Float[Array, "to from"]
    bias: Float[Array, " to"] | None


class Expert(Value):
    """The function from a regime's regressors to its outputs, such as its mean.

    A new expert defines `__call__`, and every other method has a default. Its floating arrays are its
    parameters, unless they are `frozen`. `jh.parameter` gives one a name, a transform or bounds.
    """

    @abc.abstractmethod
    def __call__(self, x: Float[Array, "input time"]) -> Float[Array, "output time"]:
        """The outputs for many rows at once, with time on the last axis."""

    def start(self, sample: Sample, rng: np.random.Generator) -> Self:
        """Random starting values that roughly fit `sample`. By default the present ones are disturbed.

        `sample` has NumPy `inputs`, `outputs` and `weights`, with time on the last axis.
        """
        return disturbed(self, rng)

    def rescale(self, inputs: Affine, outputs: Affine) -> "Expert":
        """The same function in new units, where each column's old value is `shift + scale * new`.

        By default the parameters stay as they are, and the units are converted on the way in and out.
        """
        return Wrapped(self).rescale(inputs, outputs)

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Parameter]:
        """One entry for each parameter, in the order of the fields. By default they are as declared."""
        declared = described_fields(self, inputs)
        return [p._replace(is_coefficient=p.transform == "identity", unit=0) for p in declared]

    def count_outputs(self) -> int | None:
        """How many outputs it gives. With None, it must give as many as its family needs."""
        return None

    def connections(self) -> Connections:
        """Its weights, as tuples `(source, target, weight, bias)`. They let it be pruned and drawn.

        Nodes come in numbered groups: 0 is the inputs, and the last is the outputs. `weight` is the field
        that leads from the group `source` to the group `target`, with a row for each node of the target.
        `bias` is the field that is added to the target, or None. Return the fields as they are stored.
        """
        return ()

    def node_values(self, x: Float[Array, "input time"]) -> list[Float[Array, "_ time"]]:
        """The values of each group of nodes. Define it if `connections` has hidden groups."""
        return [x, self(x)]

    def in_words(self) -> str:
        """How a summary names it."""
        return type(self).__name__


class Wrapped(Expert):
    """A user's expert, or a module that maps one row to one prediction, with the units it works in."""

    module: ExpertOrModule
    inputs: Affine | None = None
    outputs: Affine | None = None

    @property
    def inner(self) -> Expert | None:
        """The module, if it answers for itself. A built-in expert counts as any other module does."""
        module = self.module
        return module if isinstance(module, Expert) and not is_ours(type(module)) else None

    def __call__(self, x: Float[Array, "input *time"]) -> Float[Array, "output *time"]:
        if x.ndim == 1:
            return self(x[:, None])[:, 0]
        module = jax.tree.map(lambda a: jnp.asarray(a) if eqx.is_array(a) else a, self.module)
        inputs, outputs = jax.lax.stop_gradient((self.inputs, self.outputs))
        x = jnp.asarray(x) if inputs is None else inputs.to_new(jnp.asarray(x))
        try:
            y = module(x) if self.inner else jax.vmap(lambda r: jnp.atleast_1d(module(r)), 1, -1)(x)
        except RuntimeError as error:
            if "requires a key" not in str(error):
                raise
            raise ValueError(
                f"The module {type(self.module).__name__} draws random numbers, as dropout does, but a "
                "likelihood needs one output for each row. Give eqx.nn.inference_mode(module), and "
                "regularise it with prior='auto' or weight_decay."
            ) from error
        # One unit may serve all the outputs, so it does not say how many there are.
        needed = 1 if outputs is None else len(outputs.scale)
        if y.ndim != 2 or needed not in (1, len(y)):
            raise ValueError(
                f"The module {type(self.module).__name__} gives an output of shape {y.shape[:-1]} for "
                f"one row, but the model needs {f'({needed},)' if needed > 1 else 'a vector'}."
            )
        return y if outputs is None else outputs.to_old(y)

    def rescale(self, inputs: Affine, outputs: Affine) -> "Wrapped":
        def compose(change: Affine, own: Affine | None) -> Affine:
            return change.inverse() if own is None else change.inverse().then(own)

        return Wrapped(self.module, compose(inputs, self.inputs), compose(outputs, self.outputs))

    def start(self, sample: Sample, rng: Rng) -> Self:
        if self.inner is None:
            return disturbed(self, rng)
        x = sample.inputs if self.inputs is None else self.inputs.to_new(sample.inputs)
        y = sample.outputs if self.outputs is None else self.outputs.to_new(sample.outputs)
        return evolve(self, module=self.inner.start(Sample(x, y, sample.weights), rng))

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Parameter]:
        return self.inner.describe(inputs, outputs) if self.inner else named_by_path(self.module)

    def count_outputs(self) -> int | None:
        own = self.inner and self.inner.count_outputs()
        return own or (None if self.outputs is None else self.outputs.scale.shape[-1])

    def connections(self) -> Connections:
        return self.inner.connections() if self.inner else ()

    def node_values(self, x: Float[Array, "input time"]) -> list[Float[Array, "_ time"]]:
        if self.inner is None:
            return [x, self(x)]
        return self.inner.node_values(x if self.inputs is None else self.inputs.to_new(x))

    def in_words(self) -> str:
        return type(self.module).__name__


def wrapped_module(module: ExpertOrModule, inputs: int, outputs: int) -> Expert:
    """A user's expert for `build_model`. Unless it can change its own units, it works in standard ones."""
    if isinstance(module, type):
        raise TypeError(f"expert= takes an instance, such as {module.__name__}(...), not a class.")
    wrapped = Wrapped(module, Affine.identity(inputs), Affine.identity(outputs))
    try:
        jax.eval_shape(lambda: wrapped(jnp.zeros((inputs, 2))))
    except TypeError as error:
        raise TypeError(
            f"The expert {type(module).__name__} fails on the design's {inputs} regressor(s): {error}"
        ) from error
    own = wrapped.inner
    return own if own and type(own).rescale is not Expert.rescale else wrapped


def transformed_experts(part: T, way: Literal["to_reported", "to_stored"]) -> T:
    """`part` with the declared arrays of each of its experts taken through their transforms."""

    def of_node(node: object) -> object:
        if isinstance(node, Wrapped):
            return evolve(node, module=of_node(node.inner)) if node.inner else node
        return transformed_fields(node, way) if is_expert(node) else node

    return jax.tree.map(of_node, part, is_leaf=is_expert)


def is_expert(node: object) -> TypeGuard[Expert]:
    return isinstance(node, Expert)


def experts_in(part: PyTree) -> list[Expert]:
    return list(filter(is_expert, jax.tree.leaves(part, is_leaf=is_expert)))


def connections_of(expert: Expert) -> list[Connection]:
    """Those of an expert in `positions(model)` hold each parameter's place in the flat vector."""
    return [Connection(*each) for each in expert.connections()]


def input_weights(expert: Expert) -> Float[np.ndarray, "node input"] | None:
    """Every weight that leaves an input, if the expert lists its connections."""
    weights = [each.weight for each in connections_of(expert) if each.source == 0]
    return np.vstack(weights) if weights else None


def count_inputs(expert: Expert) -> int | None:
    return next((c.weight.shape[-1] for c in connections_of(expert) if c.source == 0), None)


def hidden_groups(expert: Expert) -> list[tuple[list[Connection], list[Connection]]]:
    """For each group of hidden units, the connections into it and those out of it."""
    connections = connections_of(expert)
    return [
        ([c for c in connections if c.target == g], [c for c in connections if c.source == g])
        for g in sorted({c.source for c in connections} - {0})
    ]


def biases(connections: Sequence[Connection], group: int) -> Float[Array, " node"] | None:
    return next((c.bias for c in connections if c.target == group and c.bias is not None), None)


class ScaledOutputs(Expert):
    """`inner`, whose outputs are in the new units of `outputs`, seen in the old ones.

    Estimators use it for a family that does not say how it scales, and so keeps the user's units.
    """

    inner: Expert
    outputs: Affine

    def __call__(self, x: Float[Array, "input time"]) -> Float[Array, "output time"]:
        return self.outputs.to_old(self.inner(x))

    def rescale(self, inputs: Affine, outputs: Affine) -> Expert:
        return self.inner.rescale(inputs, self.outputs.inverse().then(outputs))

    def start(self, sample: Sample, rng: Rng) -> Self:
        inside = sample._replace(outputs=self.outputs.to_new(sample.outputs))
        return evolve(self, inner=self.inner.start(inside, rng))

    def describe(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[Parameter]:
        return self.inner.describe(inputs, outputs)

    def node_values(self, x: Float[Array, "input time"]) -> list[Float[Array, "_ time"]]:
        return self.inner.node_values(x)

    def count_outputs(self) -> int | None:
        return self.inner.count_outputs()

    def connections(self) -> Connections:
        return self.inner.connections()


class Trials(Expert):
    """The number of trials on each row, which is known and not estimated.

    It is a constant `total`, or else the regressor at `place`, which is in `units`. It may be neither.
    """

    total: int | None = eqx.field(static=True, default=None)
    place: int | None = eqx.field(static=True, default=None)
    units: Affine | None = None

    @classmethod
    def of(cls, trials: "Trials | int | None") -> "Trials":
        if isinstance(trials, Trials):
            return trials
        return cls(None if trials is None else require_count("trials", trials, 1))

    @property
    def are_known(self) -> bool:
        return self.total is not None or self.place is not None

    def __call__(self, x: Float[Array, "input *time"]) -> Float[Array, "1 *time"]:
        xp = namespace(x, self)
        if self.units is None:
            return xp.full((1, *x.shape[1:]), self.total or 0, x.dtype)
        trials = xp.round(self.units.shift[0] + self.units.scale[0] * x[self.place])[None]
        return trials if xp is np else jax.lax.stop_gradient(trials)

    def rescale(self, inputs: Affine, outputs: Affine) -> "Trials":
        if self.units is None:
            return self
        return evolve(self, units=self.units.then(inputs.of(np.array([self.place]))))

    def count_outputs(self) -> int:
        return 1

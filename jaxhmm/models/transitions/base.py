"""What a transition is, and the distribution that a transition matrix leaves unchanged."""

import abc
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.models.declarations import Parameter, declarations, described_fields, transformed_fields
from jaxhmm.models.values import Affine, Value, disturbed, evolve
from jaxhmm.support.arrays import Array, namespace

Drivers = Float[Array, "covariate time"]
Matrix = Float[Array, "*time regime regime"]
Probabilities = Float[Array, "*time regime"]
# With more regimes than this, `stationary` is a loop, which is slower to run but no slower to compile.
UNROLLED = 4


class Transition(Value):
    """The probabilities of moving between regimes, as a function of the design's `transition_inputs`.

    A new transition defines `__call__`, and every other method has a default. Its floating arrays are its
    parameters, unless they are `frozen`, and any real values of them must give valid probabilities.
    `jh.parameter` gives one a name, a transform, a unit or bounds.
    """

    @abc.abstractmethod
    def __call__(self, drivers: Drivers) -> Float[Array, "*time regime regime"]:
        """P(regime j at t | regime i at t - 1), as `[t, i, j]`; or as `[i, j]`, if it never varies.

        `drivers` has a row for each transition input, and a column for each time.
        """

    def count_inputs(self) -> int | None:
        """How many transition inputs it takes. With None, it takes as many as the design has."""
        return None

    def start(self, probabilities: np.ndarray, rng: np.random.Generator) -> Self:
        """Random starting values near these `probabilities`. By default the present ones are disturbed."""
        return disturbed(self, rng)

    def rescale(self, drivers: Affine) -> Self:
        """The same function in new units, where each input's old value is `shift + scale * new`.

        By default it follows from the declared units. If those do not give the same function, the inputs
        keep their own units.
        """
        changed = {
            name: own.in_units(value, drivers)
            for name, own in declarations(self).items()
            if eqx.is_array(value := getattr(self, name))
            and len(drivers.scale) in (1, *value.shape[-1:])
        }
        return evolve(self, **changed)

    def describe(self, entries: Sequence[str], drivers: Sequence[str]) -> list[Parameter]:
        """One entry for each parameter, in the order of the fields. By default they are as declared.

        `entries` names the cells of the matrix, row by row, and `drivers` the transition inputs.
        """
        return [each._replace(unit=0, group=None) for each in described_fields(self, drivers)]

    def natural(self) -> Self:
        """The same tree, holding what `describe` names: a rate in place of its log."""
        return transformed_fields(self, "to_reported")

    def permuted(self, rows: np.ndarray, columns: np.ndarray) -> Self | None:
        """With its regimes in another order. With None, a fit leaves its regimes in the order found."""
        return None

    def pin(self, values: dict[tuple[int, int], float]) -> Self:
        """With the probabilities of these moves held at these values. Only `fixed=` and `dwell=` need it."""
        raise ValueError(
            f"{type(self).__name__} cannot hold a move's probability at a value, which fixed= and "
            "dwell= need. Fix one of its own parameters, or define its pin method."
        )


def varies_in_time(transition: Transition) -> bool:
    return transition.count_inputs() != 0


def matrices_at(transition: Transition, drivers: Drivers) -> Float[Array, "#time regime regime"]:
    matrices = transition(drivers)
    return matrices[None] if matrices.ndim == 2 else matrices


def stationary(transition: Matrix) -> Probabilities:
    """By the state reduction of Grassmann, Taksar and Heyman (1985).

    That subtracts nothing, and so stays accurate when the regimes are very persistent.
    """
    xp = namespace(transition)
    if transition.shape[-1] == 1:
        return xp.ones_like(transition[..., 0])
    if xp is not np and transition.shape[-1] > UNROLLED:
        return jnp.vectorize(_in_a_loop, signature="(n,n)->(n)")(transition)
    into, out = transition[..., :-1, -1], transition[..., -1, :-1]
    leaving = out.sum(-1, keepdims=True) + _tiny(transition)
    others = stationary(transition[..., :-1, :-1] + into[..., None] * (out / leaving)[..., None, :])
    entering = (others * into).sum(-1, keepdims=True)
    return xp.concatenate([others * leaving, entering], -1) / (leaving + entering)


def _in_a_loop(transition: Matrix) -> Probabilities:
    """The same steps on a matrix of constant size, in which the regimes that are gone are masked."""
    size, dtype = len(transition), transition.dtype
    lasts, earlier = np.eye(size, dtype=dtype)[1:], np.tri(size, k=-1, dtype=dtype)[1:]

    def reduce(matrix: Array, masks: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        last, kept = masks
        into, out = (matrix * last[None]).sum(1) * kept, (matrix * last[:, None]).sum(0) * kept
        leaving = out.sum() + _tiny(transition)
        return matrix + into[:, None] * (out / leaving)[None], (into, leaving)

    def restore(shares: Array, step: tuple[Array, Array, Array]) -> tuple[Array, None]:
        last, into, leaving = step
        entering = (shares * into).sum()
        return (shares * leaving + last * entering) / (leaving + entering), None

    _, steps = jax.lax.scan(reduce, transition, (lasts, earlier), reverse=True)
    return jax.lax.scan(restore, jnp.eye(size, dtype=dtype)[0], (lasts, *steps))[0]


def _tiny(transition: Matrix) -> float:
    """Below this, the squares in a derivative would overflow."""
    return float(np.finfo(transition.dtype).tiny) ** 0.25

"""The distribution that a transition matrix leaves unchanged.

It is found by the state reduction of Grassmann, Taksar and Heyman (1985), which subtracts nothing and
so stays accurate when the regimes are very persistent.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.support.arrays import Array, namespace

Matrix = Float[Array, "*time regime regime"]
Probabilities = Float[Array, "*time regime"]

# With more regimes than this the reduction is a loop, which is slower to run but no slower to compile.
UNROLLED = 4


def stationary(transition: Matrix) -> Probabilities:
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

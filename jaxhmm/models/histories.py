"""Hamilton's (1989) mean-adjusted autoregression, as a chain over histories of regimes.

    y[t] - mean[s[t]] = Σ weight[s[t], lag] · (y[t - lag] - mean[s[t - lag]]) + noise

A state is `(s[t], s[t - 1], …, s[t - depth])`, numbered with `s[t]` as the leading digit.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.models.experts.linear import is_linear
from jaxhmm.models.families.base import Family, has_recursion
from jaxhmm.models.families.traits import has_constant_noise
from jaxhmm.support.arrays import Array

MAX_STATES = 512


def require_feasible(regimes: Sequence[Family], lags: tuple[int, ...] | None) -> None:
    if not lags:
        raise ValueError("The mean-adjusted form needs lags.")
    if any(map(has_recursion, regimes)):
        raise ValueError(
            "The mean-adjusted form takes no garch, moving_average or other memory. Use the ordinary form."
        )
    if not all(has_constant_noise(r) and is_linear(r.expert) for r in regimes):
        raise ValueError("The mean-adjusted form needs linear experts, Gaussian or Student-t.")
    if (states := len(regimes) ** (max(lags) + 1)) > MAX_STATES:
        raise ValueError(
            f"The mean-adjusted form with {len(regimes)} regimes and lag {max(lags)} has {states} "
            f"states; the limit is {MAX_STATES}. Use fewer lags, or the ordinary form."
        )


def _digits(regimes: int, length: int) -> Int[np.ndarray, "state length"]:
    return np.indices((regimes,) * length).reshape(length, -1).T


def adjustment(
    means: Float[Array, "regime target"], lags: tuple[int, ...]
) -> Callable[[Any, Float[Array, "1 target time"]], Float[Array, "history target time"]]:
    """A function that takes from an expert's `bias + weight @ x` what the earlier regimes' means explain."""
    earlier = _digits(len(means), max(lags))[:, np.array(lags) - 1]
    lagged = means[earlier].reshape(len(earlier), -1)
    return lambda expert, output: (
        output - (lagged @ expert.weight[:, : lagged.shape[1]].T)[:, :, None]
    )


def expand(
    transition: Float[Array, "*time regime regime"],
    initial: Float[Array, "*time regime"],
    depth: int,
) -> tuple[Float[Array, "*time state regime"], Float[Array, "*time state"]]:
    """The exits of `Histories`, and the first state's distribution. `initial` is its oldest regime's."""
    states = _digits(transition.shape[-1], depth + 1)
    path = transition[..., states[:, 1:], states[:, :-1]].prod(-1)
    oldest, path = jnp.broadcast_arrays(initial[..., states[:, -1]], path)
    return transition[..., states[:, 0], :], oldest * path

"""Probabilities that add up to one, held as the log-odds of each but the first against the first."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhmm.support.arrays import Array, namespace


def log_shares(log_odds: Array) -> Array:
    """The logs of all the probabilities, along the first axis."""
    return jax.nn.log_softmax(jnp.concatenate([jnp.zeros_like(log_odds[:1]), log_odds]), axis=0)


def to_log_odds(probabilities: Any, what: str = "The categories' probabilities") -> Any:
    if isinstance(probabilities, np.ndarray):
        valid = probabilities.ndim == 1 and (probabilities >= 0).all() and probabilities.size > 1
        if not (valid and abs(probabilities.sum() - 1) < 1e-4):
            raise ValueError(f"{what} must sum to one, unlike {probabilities}.")
    xp = namespace(probabilities)
    logs = xp.log(xp.maximum(probabilities, 1e-30))
    return logs[1:] - logs[0]


def as_later_shares(log_odds: Array) -> Array:
    """The probabilities but for the first, which is how they are reported."""
    xp = namespace(log_odds)
    peak = xp.maximum(log_odds.max(), 0)
    odds = xp.exp(log_odds - peak)
    return odds / (xp.exp(-peak) + odds.sum())


def from_later_shares(shares: np.ndarray) -> np.ndarray:
    return to_log_odds(np.append(max(1 - shares.sum(), 0), shares))

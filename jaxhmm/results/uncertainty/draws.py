"""Equally weighted draws from a posterior."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

# A prediction averages over at most this many.
MAX_MODELS = 400


class Draws(NamedTuple):
    """Flat parameters in the user's units. Draw i comes from the start or the chain `origins[i]`.

    Where there are `modes`, each draw's networks are linearised about that of its start.
    """

    values: Float[np.ndarray, "draw parameter"]
    origins: Int[np.ndarray, " draw"]
    modes: Float[np.ndarray, "start parameter"] | None = None
    divergences: int = 0
    notes: tuple[str, ...] = ()

    def for_prediction(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The values that a prediction averages over, and those about which each is linearised."""
        chosen: Any = np.arange(len(self.values))
        if len(chosen) > MAX_MODELS:  # In pairs, since neighbours may be mirror images.
            pairs = np.linspace(0, len(chosen) // 2 - 1, MAX_MODELS // 2).astype(int)
            chosen = (2 * pairs[:, None] + [0, 1]).ravel()
        return self.values[chosen], None if self.modes is None else self.modes[self.origins[chosen]]

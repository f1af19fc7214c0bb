"""Equally weighted draws, and the models that they stand for."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhmm.models.experts.linearised import linearised
from jaxhmm.models.switching import Switching
from jaxhmm.models.vectors import unflatten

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

    def models(self, template: Switching) -> list[Switching]:
        chosen: Any = np.arange(len(self.values))
        if len(chosen) > MAX_MODELS:  # In pairs, since neighbours may be mirror images.
            pairs = np.linspace(0, len(chosen) // 2 - 1, MAX_MODELS // 2).astype(int)
            chosen = (2 * pairs[:, None] + [0, 1]).ravel()
        models = [unflatten(template, self.values[i]) for i in chosen]
        if self.modes is None:
            return models
        modes = [unflatten(template, each) for each in self.modes]
        return [linearised(m, modes[self.origins[i]]) for m, i in zip(models, chosen, strict=True)]

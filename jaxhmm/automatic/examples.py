"""Windows with the values that followed them, as the network learns from them."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxhmm.automatic.features.reading import ByStep
from jaxhmm.automatic.features.windows import Features, History, Windows
from jaxhmm.automatic.network import Targets

# A value is taken to be no further from the base forecast than so many units, which float16 can hold.
FURTHEST = 1e4


class Examples(NamedTuple):
    """Each array has the window first."""

    features: Features
    targets: Targets

    @classmethod
    def of(cls, history: History, windows: Windows, values: ByStep) -> "Examples":
        """`values` are those of the history's steps, or NaN. The features are kept in half precision."""
        is_censored = history.is_bounded & (values <= 0)
        errors = (np.where(is_censored, 0, values) - windows.base) / windows.unit
        is_seen = ~np.isnan(errors)
        targets = Targets(
            np.where(is_seen, errors, 0).clip(-FURTHEST, FURTHEST).T.astype(np.float32),
            (history.is_count / 2 / windows.unit).T.astype(np.float32),
            is_censored.T,
            is_seen.T,
        )
        features = Features(*(np.ascontiguousarray(each, np.float16) for each in windows.features))
        return cls(features, targets)

    @classmethod
    def joined(cls, parts: Iterable["Examples"]) -> "Examples":
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)

    @property
    def size(self) -> int:
        return len(self.targets.values)

    def take(self, windows: Int[np.ndarray, " window"] | slice) -> "Examples":
        return jax.tree.map(lambda each: each[windows], self)

"""The number of trials on each row, which is known and not estimated."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxhmm.models.experts.base import Expert
from jaxhmm.models.values import Affine, evolve
from jaxhmm.support.arrays import Array, namespace
from jaxhmm.support.messages import require_count


class Trials(Expert):
    """A constant `total`, or else the regressor at `place`, which is in `units`. It may be neither."""

    total: int | None = eqx.field(static=True, default=None)
    place: int | None = eqx.field(static=True, default=None)
    units: Affine | None = None

    @classmethod
    def of(cls, trials: Any) -> "Trials":
        if isinstance(trials, Trials):
            return trials
        return cls(None if trials is None else require_count("trials", trials, 1))

    @classmethod
    def from_regressor(cls, place: int) -> "Trials":
        return cls(place=place, units=Affine.identity(1))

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
        own = Affine(*(part[self.place][None] for part in inputs))
        return evolve(self, units=self.units.then(own))

    def count_outputs(self) -> int:
        return 1

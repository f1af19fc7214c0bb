"""A model that takes the targets' past as it is, so that it can be fed its own draws."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from jaxhmm.chain.wiring import moved
from jaxhmm.data.links import Links, through_links
from jaxhmm.models.experts.base import count_inputs
from jaxhmm.models.stacked import Outputs, StackedModel
from jaxhmm.models.transitions.logit import Logit
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array

Regressors = Float[Array, "regressor time"]


class FromPast(StackedModel):
    """Its regressors begin with every one of `lags` that the experts or the transitions need.

    The experts take the `own_lags` among them, and the transitions the `feedback`, both through `links`.
    """

    own_lags: tuple[int, ...] = eqx.field(static=True)
    links: Links = eqx.field(static=True)
    feedback: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @classmethod
    def around(cls, model: StackedModel, lags: tuple[int, ...], **fields: Any) -> Any:
        return cls(**vars(model) | {"lags": lags}, own_lags=model.lags or (), **fields)

    @property
    def follows_targets(self) -> bool:
        return bool(self.feedback) and isinstance(self.chain, Logit)

    def lagged(self, regressors: Regressors, lag: int) -> Float[Array, "target time"]:
        """The values that are modelled, `lag` steps before."""
        targets, place = self.target_counts[0], (self.lags or ()).index(lag)
        return regressors[place * targets : (place + 1) * targets]

    def expert_outputs(self, regressors: Regressors) -> Outputs:
        targets = self.target_counts[0]
        own = [self.lagged(regressors, lag) for lag in self.own_lags]
        plain = jnp.concatenate([*own, regressors[len(self.lags or ()) * targets :]])
        linked = through_links(plain, list(range(targets)) * len(own), self.links)
        return StackedModel.expert_outputs(evolve(self, lags=self.own_lags), linked)

    def drivers(
        self, regressors: Regressors, given: Float[Array, " driver"]
    ) -> Float[Array, "driver time"]:
        """The transition inputs: the targets' own, and then as many of the last of `given` as it takes."""
        if not (self.feedback and isinstance(self.chain, Logit)):
            return given[:, None]
        own = jnp.stack([self.lagged(regressors, lag)[target] for target, lag in self.feedback])
        own = through_links(own, [target for target, _ in self.feedback], self.links)
        others = given[len(given) + len(own) - (count_inputs(self.chain.network) or 0) :]
        return jnp.vstack([own, others[:, None].repeat(own.shape[1], 1)])

    def moved(self, filtered: Array, regressors: Regressors, drivers: Array) -> Array:
        if not self.follows_targets:
            return super().moved(filtered, regressors, drivers)
        return moved(filtered, self.dynamics(self.drivers(regressors, drivers))[0])

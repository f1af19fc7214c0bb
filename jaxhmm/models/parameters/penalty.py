"""A prior as a function of the parameters: minus its log-density, up to a constant."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.models.families.elliptical import is_spherical
from jaxhmm.models.families.traits import is_normal
from jaxhmm.models.parameters.free import FreeParameters, Theta
from jaxhmm.models.parameters.table import FIXED
from jaxhmm.models.transitions.base import matrices_at
from jaxhmm.models.values import Value
from jaxhmm.models.vectors import count
from jaxhmm.support.arrays import Array, is_traced, namespace


class Penalty(Value):
    """A prior for one model on one design, in standard units. Only free parameters bear it.

    Attributes:
        centre, precision: of a normal distribution on each parameter, as it is stored.
        pseudo_rows, exponent: a spread also has so many rows whose errors are as large as at its
            `centre`. Its variance is proportional to exp(exponent · stored value).
        slopes: where each regime's linear weights are. Their deviations from the mean over regimes,
            times `pooling[output]`, are standard normal.
        moves, openings: pseudo-observations of the chain at its `typical` covariates, and of its start.
        rows: the number of observations, over which a loss per observation spreads the penalty.
    """

    centre: Theta
    precision: Theta
    pseudo_rows: Theta
    exponent: Theta
    slopes: Int[Array, "regime output regressor"]
    pooling: Float[Array, "output regressor regressor"]
    moves: Float[Array, "regime regime"]
    openings: Float[Array, " regime"]
    typical: Float[Array, " covariate"]
    rows: Float[Array, ""]

    def __call__(self, parameters: FreeParameters, theta: Theta) -> Float[Array, ""]:
        xp = namespace(theta, parameters)
        excess = self.exponent * (parameters.values(theta) - self.centre)
        spreads = (self.pseudo_rows * parameters.free * (excess + xp.expm1(-excess))).sum()
        normal = xp.square(self.residuals(parameters, theta)).sum()
        return (normal + spreads) / 2 + self._of_chain(parameters, theta)

    def residuals(self, parameters: FreeParameters, theta: Theta) -> Float[Array, " residual"]:
        """What the normal part of the prior takes to be independent and standard."""
        xp, values = namespace(theta, parameters), parameters.values(theta)
        own = xp.sqrt(self.precision) * parameters.free * (values - self.centre)
        if not self.slopes.size:
            return own
        counts = parameters.source[self.slopes] != FIXED
        slopes = values[self.slopes] * counts
        mean = slopes.sum(0, keepdims=True) / xp.maximum(counts.sum(0, keepdims=True), 1)
        pooled = xp.einsum("oij,koj->koi", self.pooling, (slopes - mean) * counts)
        return xp.concatenate([own, pooled.ravel()])

    def best_spreads(self, fitted: Theta, rows: Theta) -> Theta:
        """The posterior mode of each log standard deviation, where so many normal `rows` gave `fitted`."""
        is_spread = self.pseudo_rows > 0
        total, excess = rows + self.pseudo_rows + ~is_spread, (fitted - self.centre) * is_spread
        pooled = jnp.log((rows * jnp.exp(2 * excess) + self.pseudo_rows + ~is_spread) / total) / 2

        def newton(_: Any, value: Theta) -> Theta:
            ratio = jnp.exp(2 * (pooled - value))
            slope = total * (1 - ratio) + self.precision * value
            return value - (slope / (2 * total * ratio + self.precision)).clip(-1, 1)

        return jnp.where(is_spread, self.centre + jax.lax.fori_loop(0, 20, newton, pooled), fitted)

    def _of_chain(self, parameters: FreeParameters, theta: Theta) -> Any:
        if parameters.template.n_regimes == 1:
            return 0.0
        model = parameters.filter(theta)
        total = _divergence(self.moves, matrices_at(model.chain, self.typical[:, None])[0])
        return total + (
            0 if model.start is None else _divergence(self.openings[None], model.start())
        )


def _divergence(counts: Array, probabilities: Array) -> Array:
    """Minus the log-likelihood of `counts`, beyond its least value."""
    xp, tiny = namespace(counts, probabilities), float(np.finfo(probabilities.dtype).tiny) ** 0.5
    expected = counts.sum(-1, keepdims=True) * probabilities
    return (counts * (xp.log(counts + tiny) - xp.log(expected + tiny))).sum()


def m_step_takes(prior: Penalty, parameters: FreeParameters) -> bool:
    """Whether the prior leaves alone what each family's `m_step` sets. Normal noise has an update for it."""
    begin = 0
    for regime in parameters.template.regimes:
        own = slice(begin + count(regime.expert), begin := begin + count(regime))
        is_plain = is_normal(regime) and not is_spherical(regime)  # pyright: ignore
        precision = prior.precision[own]
        if not is_plain and (
            precision.size if is_traced(precision) else np.asarray(precision).any()
        ):
            return False
    return True

"""What the user believes before seeing the data, and that belief as a penalty on the parameters."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.models.families.catalogue import is_normal
from jaxhmm.models.parameters.free import FreeParameters, Theta
from jaxhmm.models.parameters.table import FIXED
from jaxhmm.models.transitions.base import matrices_at
from jaxhmm.models.values import Value, count
from jaxhmm.support.arrays import Array, is_traced, namespace
from jaxhmm.support.messages import as_python


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A prior for `fit`. With its defaults it is `prior="auto"`.

    Its sizes are relative to the data, so it does not depend on units. They refer to standardised
    columns, and to the error that one linear regression leaves. An infinite scale is a flat prior,
    and so are zero pseudo-observations. For `estimate` its numbers may be traced, and it is a pytree.

    The other parameters have priors with no option. An intercept's is wide, and a constant Poisson rate's
    flat. Weights with no unit, such as a logit's, have the variance 1 / inputs. A bounded parameter is drawn
    gently towards the middle of its range, GARCH terms towards `alpha` = 0.1 and `beta` = 0.8, and a moving
    average towards zero. A mean stay lies between about 1.4 and 140 rows.

    Args:
        slope_scale: the standard deviation of each linear weight, which is normal about zero. By
            default a linear regression's evidence chooses it, but not below 1 / √regressors.
        network_scale: the typical size of what the hidden units add, as a multiple of what is left
            for them to explain: the linear error beside a skip, and otherwise the whole target.
        noise_scale: the standard deviation of the log of each regime's noise scale, about that
            of the linear error. If it is finite, no variance can collapse.
        stays, moves: for each regime, pseudo-observations of staying in it, and of leaving it. With
            transition inputs, they count at the inputs' means.
        pooling: draws the regimes' linear weights towards their mean, as this many rows for each
            regressor would. A regime with few rows then extrapolates as the others do.
        hidden_scale: the typical size of a hidden unit's input. At one the units bend gently, and at ten
            they can make a step, as a threshold needs.
    """

    slope_scale: float | None = None
    network_scale: float = 0.75
    noise_scale: float = 0.75
    stays: float = 8.0
    moves: float = 1.0
    pooling: float = 1.0
    hidden_scale: float = 1.0

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value: Any = getattr(self, name)
            if (name == "slope_scale" and value is None) or is_traced(value):
                continue
            value = value.item() if getattr(value, "shape", None) == () else value
            is_scale = name.endswith("_scale")
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not (is_number and (float(value) > 0 if is_scale else 0 <= float(value) < math.inf)):
                rule = "a positive number" if is_scale else "a finite number, zero or more"
                raise ValueError(f"The prior's {name} must be {rule}, not {as_python(value)!r}.")
            object.__setattr__(self, name, float(value))


def _unchecked_prior(_: None, values: Iterable[object]) -> Prior:
    """JAX may put anything in a tree's leaves, such as their derivatives."""
    prior = object.__new__(Prior)
    vars(prior).update(zip((each.name for each in fields(Prior)), values, strict=True))
    return prior


jax.tree_util.register_pytree_node(Prior, lambda p: ([*vars(p).values()], None), _unchecked_prior)


def as_prior(prior: object) -> Prior | None:
    if prior is None or isinstance(prior, Prior):
        return prior
    if isinstance(prior, str) and prior == "auto":
        return Prior()
    raise ValueError(f"prior must be 'auto', a jh.Prior or None, not {as_python(prior)!r}.")


class Penalty(Value):
    """Minus the log-density of a prior, up to a constant, for one model and design in standard units.

    Only free parameters bear it.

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

    def off_the_cliff(self, start: Theta) -> Theta:
        """A `start` that fits its share of the rows exactly has a spread at which the prior is too steep."""
        xp = namespace(self, start)
        lowest = xp.where(self.exponent > 0, self.centre - 6 / self.exponent.clip(1e-9), -np.inf)
        return xp.maximum(start, lowest)

    def best_spreads(self, fitted: Theta, rows: Theta) -> Theta:
        """The posterior mode of each log standard deviation, where so many normal `rows` gave `fitted`."""
        is_spread = self.pseudo_rows > 0
        total, excess = rows + self.pseudo_rows + ~is_spread, (fitted - self.centre) * is_spread
        pooled = jnp.log((rows * jnp.exp(2 * excess) + self.pseudo_rows + ~is_spread) / total) / 2

        def newton(_: int, value: Theta) -> Theta:
            ratio = jnp.exp(2 * (pooled - value))
            slope = total * (1 - ratio) + self.precision * value
            return value - (slope / (2 * total * ratio + self.precision)).clip(-1, 1)

        return jnp.where(is_spread, self.centre + jax.lax.fori_loop(0, 20, newton, pooled), fitted)

    def _of_chain(self, parameters: FreeParameters, theta: Theta) -> Float[Array, ""] | float:
        if parameters.template.n_regimes == 1:
            return 0.0
        model = parameters.filter(theta)
        total = _divergence(self.moves, matrices_at(model.chain, self.typical[:, None])[0])
        return total + (_divergence(self.openings[None], model.start()) if model.start else 0)


def _divergence(counts: Array, probabilities: Array) -> Array:
    """Minus the log-likelihood of `counts`, beyond its least value."""
    xp, tiny = namespace(counts, probabilities), float(np.finfo(probabilities.dtype).tiny) ** 0.5
    expected = counts.sum(-1, keepdims=True) * probabilities
    return (counts * (xp.log(counts + tiny) - xp.log(expected + tiny))).sum()


def m_step_takes(prior: Penalty, parameters: FreeParameters) -> bool:
    """Whether the prior leaves alone what each family's `m_step` sets. Normal noise has an update for it."""
    begin = 0
    for regime in parameters.template.regimes:
        precision = prior.precision[begin + count(regime.expert) : begin + count(regime)]
        begin += count(regime)
        is_plain = is_normal(regime) and not regime.is_spherical
        has_prior = precision.size if is_traced(precision) else np.asarray(precision).any()
        if has_prior and not is_plain:
            return False
    return True

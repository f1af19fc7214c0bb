"""What every estimator minimises."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxhmm.data.rows import Rows
from jaxhmm.models import criteria
from jaxhmm.models.families.traits import is_normal
from jaxhmm.models.filters.base import Passes
from jaxhmm.models.parameters.free import FreeParameters, Theta
from jaxhmm.models.parameters.penalty import Penalty
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import Value, evolve
from jaxhmm.support.arrays import Array, is_traced
from jaxhmm.support.messages import require_known

Criterion = Literal["likelihood", "least_squares", "log_det"]
CRITERIA = ("likelihood", "least_squares", "log_det")


class Objective(Value):
    """A criterion per observation, as a function of the free parameters.

    `target_weights` multiplies each target's errors under least squares, and `log_floor` is the
    log of the noise scale at which a regime counts as collapsed.
    """

    parameters: FreeParameters
    rows: Rows
    weight_decay: Float[Array, ""]
    target_weights: Float[Array, " target"]
    log_floor: Float[Array, ""]
    criterion: Criterion = eqx.field(static=True)
    parallel: bool | None = eqx.field(static=True, default=None, kw_only=True)
    # Counted once, since XLA would widen every flag to an integer at each evaluation.
    n_obs: Int[Array, ""] = eqx.field(kw_only=True)
    prior: Penalty | None = eqx.field(default=None, kw_only=True)
    is_stream: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def has_known_decay(self) -> bool:
        """Whether there is weight decay, as far as can be told outside a trace."""
        return not is_traced(self.weight_decay) and bool(self.weight_decay)

    @property
    def is_regression(self) -> bool:
        """One Gaussian regime, on whole rows, whose noise has a closed form given the expert."""
        model = self.parameters.template
        return model.n_regimes == 1 and is_normal(model.regimes[0]) and self.rows.present is None

    @property
    def passes(self) -> Passes:
        return Passes("floored", self.parallel)

    def loss(self, theta: Theta) -> Float[Array, ""]:
        model, rows = self.parameters.filter(theta), self.rows
        if self.criterion == "least_squares":
            errors = criteria.errors(model, rows) * self.target_weights[:, None]
            value = jnp.square(errors).sum() / self.n_obs
        elif self.criterion == "log_det":
            scatter = criteria.error_scatter(model, rows)
            floor = jnp.exp(2 * self.log_floor) * jnp.eye(len(scatter), dtype=scatter.dtype)
            value = criteria.log_determinant(scatter + floor)
        else:
            value = -model.log_likelihood(rows, self.passes) / self.n_obs
        return value + self.penalty(theta)

    @property
    def decay(self) -> Theta:
        """Weight decay is the sum of these times the squares of `theta`. All that needs it reads this."""
        return self.weight_decay * (self.parameters.is_weight & self.parameters.free)

    def penalty(self, theta: Theta) -> Float[Array, ""]:
        """The weight decay, and the prior's share of one observation."""
        decay = (self.decay * theta**2).sum()
        if self.parameters.forbids_violation:  # So steep that it acts as a wall.
            model = self.parameters.filter(theta)
            decay += 100 * model.each_regime(lambda regime: regime.constraint_violation()).sum()
        if self.prior is None:
            return decay
        return decay + self.prior(self.parameters, theta) / self.prior.rows

    def has_collapsed(self, theta: Theta) -> Array:
        """Whether some regime's noise has reached the floor, on some observed row."""
        model = self.parameters.filter(theta)
        outputs = model.along(self.rows)[0]
        spreads = model.each_component(lambda family, output: family.log_spread(output), outputs)
        return jnp.any(self.rows.observed[None] & (spreads < self.log_floor + 0.1))


def for_criterion(model: Switching, criterion: Criterion) -> Switching:
    """A criterion of squared errors is that of whole rows."""
    is_squared = criterion != "likelihood" and isinstance(model, Switching)
    return evolve(model, partial_rows=False) if is_squared else model


def require_applicable(objective: Objective) -> None:
    require_known("criterion", objective.criterion, CRITERIA)
    if objective.parameters.template.effects is not None:
        raise ValueError(
            "This call takes no model with random= or smooth=, which only fit can estimate. That rules out "
            "fit_each, select, prune, stream, estimate, posterior, the bootstrap and the bands of responses."
        )
    if objective.has_known_decay and not 0 < objective.weight_decay < float("inf"):
        raise ValueError(f"weight_decay must be zero or more, not {objective.weight_decay}.")
    if objective.criterion != "likelihood" and objective.prior is not None:
        raise ValueError(
            f"A prior goes with the likelihood, and not with criterion={objective.criterion!r}. "
            "Leave one of them out, or use weight_decay."
        )
    if objective.criterion != "likelihood" and not objective.is_regression:
        raise ValueError(
            f"criterion={objective.criterion!r} fits one Gaussian regime. Fit this model by its "
            "likelihood."
        )

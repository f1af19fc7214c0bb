"""What is to be estimated.

An `Objective` is the loss that every estimator minimises. A `Problem` makes one from the user's model and
data, in standard units, and turns its answers back. `require_estimable` refuses data that cannot determine
the parameters, and gives the reason.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxhmm.data.columns import GAP, Term
from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows
from jaxhmm.models import criteria
from jaxhmm.models.building.priors import Reference, penalty_for
from jaxhmm.models.building.starts import log_noise_scale
from jaxhmm.models.compatibility import on_data
from jaxhmm.models.experts.base import biases, connections_of, input_weights
from jaxhmm.models.families.catalogue import are_discrete, is_normal
from jaxhmm.models.families.state_space import count_diffuse
from jaxhmm.models.filters.base import Passes
from jaxhmm.models.inference import WeightedModels, infer
from jaxhmm.models.parameters.free import FreeParameters, Theta
from jaxhmm.models.parameters.prior import Penalty, Prior, m_step_takes
from jaxhmm.models.parameters.table import FIXED, ParameterTable, table_of
from jaxhmm.models.parameters.units import (
    Units,
    in_units,
    log_scale_of_densities,
    restore,
    standard_units,
    standardised,
)
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.softmax import known_moves
from jaxhmm.models.values import Value, evolve, flatten, positions
from jaxhmm.support.arrays import Array, is_built_in, is_traced, varies
from jaxhmm.support.messages import require_known

Criterion = Literal["likelihood", "least_squares", "log_det"]
# Estimators stop a regime's noise scale at this share of a single linear regression's.
SCALE_FLOOR = 1e-5
# In standard units, a smaller scale would be lost in rounding.
LOWEST_LOG_FLOOR = np.log(1e-13)
# A scale whose log is within this of the floor's has reached it.
AT_FLOOR = 0.1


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
        return jnp.any(self.rows.observed[None] & (spreads < self.log_floor + AT_FLOOR))


def for_criterion(model: Switching, criterion: Criterion) -> Switching:
    """A criterion of squared errors is that of whole rows."""
    is_squared = criterion != "likelihood" and isinstance(model, Switching)
    return evolve(model, partial_rows=False) if is_squared else model


def scale_floor(model: Switching) -> float:
    """One regime cannot collapse onto a part of the data, so its floor flags only an exact fit."""
    return SCALE_FLOOR if model.n_regimes > 1 else SCALE_FLOOR**2


def under_prior(
    prior: Prior, parameters: FreeParameters, rows: Rows, reference: Reference
) -> tuple[FreeParameters, Penalty]:
    """`prior` sized as a penalty, and the `parameters` marked if an exact M-step cannot take that."""
    penalty = penalty_for(prior, parameters, rows, reference)
    if not m_step_takes(penalty, parameters):
        parameters = evolve(parameters, hinders_m_step=True)
    return parameters, penalty


def refuse_effects(model: Switching) -> None:
    if model.effects is not None:
        raise ValueError(
            "This call takes no model with random= or smooth=, which only fit can estimate. That rules out "
            "fit_each, select, prune, stream, estimate, random_start, posterior, the bootstrap and the bands "
            "of responses."
        )


def require_applicable(objective: Objective) -> None:
    require_known("criterion", objective.criterion, get_args(Criterion))
    refuse_effects(objective.parameters.template)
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


@dataclass(frozen=True)
class Problem:
    """One estimation: `model` and `data` in the user's units, and their `objective` in standard ones."""

    model: Switching
    data: Design
    units: Units
    objective: Objective
    usual_log_floor: float
    prior: Prior | None = None
    # With random effects: that of the free parameters, and the directions that it leaves out as flat.
    covariance: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(
        cls,
        model: Switching,
        data: Design,
        criterion: Criterion = "likelihood",
        weight_decay: float = 0.0,
        *,
        prior: Prior | None = None,
        centre: bool = True,
        length: int | None = None,
        is_sound: bool = False,
    ) -> "Problem":
        """If the model `is_sound`, the floor under its noise makes way for its quietest regime."""
        model, data = on_data(for_criterion(model, criterion), data)
        if data.n_obs == 0:
            raise ValueError(f"The data have {len(data)} rows, and 0 of them are complete.")
        units = standard_units(model, data, centre)
        rows = in_units(data, units)
        log_floor = log_noise_scale(rows) + np.log(scale_floor(model))
        log_floor = np.asarray(max(log_floor, LOWEST_LOG_FLOOR))
        parameters = FreeParameters.of(standardised(model, units, rows, centre), data, log_floor)
        penalty = None
        if prior is not None:
            reference = Reference.of(parameters.template, rows)
            parameters, penalty = under_prior(prior, parameters, rows, reference)
        objective = Objective(
            parameters,
            rows.padded(length),
            np.asarray(float(weight_decay)),
            units.targets.scale / np.linalg.norm(units.targets.scale),
            log_floor,
            criterion,
            n_obs=rows.n_obs,
            prior=penalty,
        )
        require_applicable(objective)
        problem = cls(model, data, units, objective, float(log_floor), prior)
        quietest = problem.log_scales(parameters.template).min() if is_sound else np.inf
        return problem.with_room_for(quietest) if quietest < log_floor + 1 else problem

    def with_room_for(self, log_scale: float) -> "Problem":
        """With the floor well below a noise of this scale, in standard units."""
        return self.with_floor(max(log_scale - np.log(100), LOWEST_LOG_FLOOR))

    def with_floor(self, log_scale: float) -> "Problem":
        log_floor = np.asarray(log_scale)
        lower = FreeParameters.of(self.model, self.data, log_floor).lower
        parameters = evolve(self.objective.parameters, lower=lower)
        objective = evolve(self.objective, parameters=parameters, log_floor=log_floor)
        return replace(self, objective=objective)

    def log_scales(self, standard: Switching) -> Float[np.ndarray, "regime time"]:
        """The log of each regime's smallest noise scale on each row; infinite if it is not observed."""
        rows = self.objective.rows
        if standard.has_memory:
            models, outputs = WeightedModels.alone(standard, rows), {}
            stacks = infer(models, rows, "outputs").outputs
            for members, each in zip(models.filters.members, stacks, strict=True):
                outputs |= {k: each[0, :, i, 0].T for i, k in enumerate(members)}
        else:
            outputs = [regime.output_at(rows.regressors) for regime in standard.regimes]
        scales = [regime.log_spread(outputs[k]) for k, regime in enumerate(standard.regimes)]
        return np.where(self.data.observed, np.array(scales)[:, : len(self.data)], np.inf)

    @cached_property
    def table(self) -> ParameterTable:
        return table_of(self.model, self.data)

    @property
    def n_params(self) -> int:
        return int(self.objective.parameters.free.sum())

    @cached_property
    def _in_user_units(self) -> FreeParameters:
        return FreeParameters.of(self.model, self.data)

    def restore(self, theta: Theta) -> Switching:
        """The model at `theta`, in the user's units."""
        standard = self.objective.parameters.model(np.asarray(theta, float))
        return restore(standard, self.units, self.model, self._in_user_units)

    def restored_values(
        self, thetas: Float[np.ndarray, "model parameter"]
    ) -> Float[np.ndarray, "model parameter"]:
        """The flat parameters of `restore` at each of many `thetas`.

        In the built-in parts a change of units is affine, so it is enough to restore one for each parameter.
        """
        parameters = self.objective.parameters
        free = np.flatnonzero(parameters.free)
        if len(thetas) <= len(free) + 1 or not is_built_in(parameters):
            restored = [flatten(self.restore(theta)) for theta in thetas]
            return np.reshape(restored, (len(thetas), len(parameters.source)))
        thetas = np.clip(thetas, parameters.lower, parameters.upper)
        first, spans = thetas.min(0), np.ptp(thetas, axis=0)
        corners = np.tile(first, (len(free) + 1, 1))
        corners[1 + np.arange(len(free)), free] += spans[free]
        origin, *ends = self.restored_values(corners)
        shares = (thetas - first)[:, free] / np.where(spans > 0, spans, 1)[free]
        return origin + shares @ (np.reshape(ends, (len(free), len(origin))) - origin)

    def theta_of(self, model: Switching) -> Float[np.ndarray, " parameter"]:
        """The inverse of `restore`."""
        rows = in_units(self.data, self.units)
        return np.asarray(flatten(standardised(model, self.units, rows)))

    def log_prior(self, theta: Theta) -> float:
        """Up to the constant that makes the greatest value of each of the prior's parts zero."""
        penalty, parameters = self.objective.prior, self.objective.parameters
        return 0.0 if penalty is None else -float(penalty(parameters, np.asarray(theta, float)))

    def report(self, loss: ArrayLike) -> Float[np.ndarray, "*shape"]:
        """A loss as the public criterion would give it: in the user's units, and its own sign."""
        loss, scale = np.asarray(loss, float), self.units.targets.scale
        if self.objective.criterion == "least_squares":
            return loss * np.square(scale).sum()
        if self.objective.criterion == "log_det":
            return loss + 2 * np.log(scale).sum()
        return self.data.log_jacobian() - self.log_scale_of(self.data) - self.data.n_obs * loss

    def log_scale_of(self, data: Design) -> float:
        """How much greater the log-likelihood of `data` is in standard units than in the user's."""
        targets = data.targets[data.observed]
        return float(log_scale_of_densities(self.model.regimes[0], targets, self.units).sum())


def require_estimable(problem: Problem) -> None:
    """Raise, with the reason, if the data cannot determine the free parameters."""
    data, model, prior = problem.data, problem.model, problem.prior
    columns = data.labels.columns
    if data.n_obs * data.targets.shape[1] < problem.n_params and prior is None:
        raise ValueError(
            f"The model has {problem.n_params} free parameters, but the data have only {data.n_obs} "
            "usable rows. Use fewer regimes, units or lags, or give prior='auto'."
        )
    if fixing := count_diffuse(model.regimes):
        counts = np.bincount(
            np.cumsum(data.first), (~np.isnan(data.targets)).sum(1) * data.observed
        )
        if (left := int((counts - fixing).clip(0).sum())) < (1 if prior else problem.n_params):
            raise ValueError(
                f"The first {fixing} value(s) of a sequence only fix the diffuse states, such as a level or "
                f"a season. That leaves {left} for {problem.n_params} free parameters. Use fewer states."
            )
    if not np.isfinite(problem.objective.parameters.base).all():
        raise ValueError("The model holds a parameter that is NaN or infinite.")
    if model.start is None and not _communicates(known_moves(model.chain, model.n_regimes) != 0):
        raise ValueError(
            "The zeros in the transition matrix leave some regime unreachable from another, so a "
            "stationary start would rule a regime out. Use initial='free', or a vector such as [1, 0]."
        )
    targets, regressors, covariates = (part[data.observed] for part in data.value_arrays())
    if (is_empty := np.isnan(targets).all(0)).any():
        raise ValueError(
            f"The target {columns.targets[is_empty.argmax()]!r} is missing in every usable row."
        )
    # One count that never moves, such as a silent channel, has a rate like any other.
    least = np.nanmin(targets, 0)
    is_constant = ~varies(targets, 0)
    is_wrong = is_constant & (is_constant.all() | ~are_discrete(model.regimes, len(least)))
    if is_wrong.any():
        name, value = columns.targets[is_wrong.argmax()], least[is_wrong.argmax()]
        raise ValueError(f"The target {name!r} is constant, at {value:g}: there is nothing to fit.")
    # Its lags say nothing, but cannot be left out alone. Nor can the indicator of a value never seen.
    silent = list(compress(columns.targets, is_constant))
    is_silent = np.array([term.column in silent for term in columns.regressors], bool)
    is_silent |= ~_says_something(columns.regressors, regressors)
    whole = targets[~np.isnan(targets).any(1)]
    is_full = len(least) > 1 and problem.table.has_full_covariance()
    if is_full and (len(whole) > len(least) or not model.partial_rows):
        _require_independent("target", whole, data.target_names)
    if model.n_regimes > 1:
        if not len(covariates := covariates[~np.isnan(covariates).any(1)]):
            missing = np.isnan(data.transition_inputs).sum(0)
            raise ValueError(
                f"No usable row has all its transition inputs: {columns.covariates[missing.argmax()].name!r} "
                f"is missing in {missing.max()} of {len(data)} rows. Leave it out."
            )
        used = np.flatnonzero(_says_something(columns.covariates, covariates))
        names = [columns.covariates[i].name for i in used]
        _require_independent("transition input", covariates[:, used], names)

    # Weight decay or a prior settles collinear regressors, and so does fixing their weights.
    source = problem.objective.parameters.source
    is_settled = problem.objective.weight_decay or (prior and prior.slope_scale != np.inf)
    for regime in () if is_settled or not regressors.size else positions(model).regimes:
        if (weights := input_weights(regime.expert)) is not None:
            used = np.flatnonzero((source[weights] != FIXED).any(0) & ~is_silent)
            names = [data.regressor_names[i] for i in used]
            first = biases(connections_of(regime.expert), 1)
            intercept = first is not None and bool((source[first] != FIXED).any())
            _require_independent("regressor", regressors[:, used], names, intercept)


def _says_something(terms: Sequence[Term], values: np.ndarray) -> np.ndarray:
    """False for the indicator of a value that is never seen, and for the gap between rows."""
    says = values.any(0) | np.array([not term.link.startswith("=") for term in terms], bool)
    return says & np.array([term != GAP for term in terms], bool)  # Even gaps are no fault.


def _communicates(allowed: np.ndarray) -> bool:
    steps = (allowed | np.eye(len(allowed), dtype=bool)).astype(float)
    return bool((np.linalg.matrix_power(steps, len(allowed)) > 0).all())


def _require_independent(
    what: str, values: np.ndarray, names: list[str], intercept: bool = True
) -> None:
    if not names:
        return
    for name, moves, value in zip(names, varies(values, 0), values[0], strict=True):
        if not moves and (intercept or value == 0):
            raise ValueError(f"The {what} {name!r} is constant, at {value:g}. Leave it out.")
    if intercept:
        values = values - values.mean(0)
    factor = np.asarray(np.linalg.qr(values / np.linalg.norm(values, axis=0), "r"))
    if len(dependent := np.flatnonzero(np.abs(factor.diagonal()) < 1e-7)):
        i = dependent[0]
        shares = np.linalg.solve(factor[:i, :i], factor[:i, i])
        others = ", ".join(repr(names[j]) for j in np.flatnonzero(np.abs(shares) > 1e-6))
        raise ValueError(
            f"The {what} {names[i]!r} is a linear function of {others}. Leave one out."
        )

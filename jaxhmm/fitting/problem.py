"""A user's model and data turned into an estimator's objective, and its answers turned back."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhmm.data.design import Design, log_jacobian
from jaxhmm.fitting.objective import Criterion, Objective, for_criterion, require_applicable
from jaxhmm.models.building.priors import Reference, penalty_for
from jaxhmm.models.building.starts import log_noise_scale
from jaxhmm.models.compatibility import on_data
from jaxhmm.models.inference import WeightedModels, infer
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.parameters.penalty import m_step_takes
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.parameters.table import ParameterTable, table_of
from jaxhmm.models.parameters.units import (
    Units,
    in_units,
    log_scale_of_densities,
    restore,
    standard_units,
    standardised,
)
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve
from jaxhmm.models.vectors import flatten
from jaxhmm.support.ownership import is_built_in

# Estimators stop a regime's noise scale at this share of a single linear regression's.
SCALE_FLOOR = 1e-5
# In standard units, a smaller scale would be lost in rounding.
LOWEST_LOG_FLOOR = np.log(1e-13)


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
        # One regime cannot collapse onto a part of the data, so only an exact fit is flagged.
        floor = SCALE_FLOOR if model.n_regimes > 1 else SCALE_FLOOR**2
        log_floor = np.asarray(max(log_noise_scale(rows) + np.log(floor), LOWEST_LOG_FLOOR))
        parameters = FreeParameters.of(standardised(model, units, rows, centre), data, log_floor)
        weights = units.targets.scale / np.linalg.norm(units.targets.scale)
        penalty = prior and penalty_for(
            prior, parameters, rows, Reference.of(parameters.template, rows)
        )
        if penalty is not None and not m_step_takes(penalty, parameters):
            parameters = evolve(parameters, hinders_m_step=True)
        objective = Objective(
            parameters,
            rows.padded(length),
            np.asarray(float(weight_decay)),
            weights,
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
        return replace(
            self, objective=evolve(self.objective, parameters=parameters, log_floor=log_floor)
        )

    def log_scales(self, standard: Switching) -> Float[np.ndarray, "regime time"]:
        """The log of each regime's smallest noise scale on each row; infinite if it is not observed."""
        rows = self.objective.rows
        if standard.has_memory:
            models = WeightedModels.alone(standard, rows)
            stacks = zip(
                models.filters.members, infer(models, rows, "outputs").outputs, strict=True
            )
            outputs = {
                k: each[0, :, i, 0].T for members, each in stacks for i, k in enumerate(members)
            }
        else:
            outputs = {
                k: regime.output_at(rows.regressors) for k, regime in enumerate(standard.regimes)
            }
        scales = [regime.log_spread(outputs[k]) for k, regime in enumerate(standard.regimes)]
        scales = np.array(scales)[:, : len(self.data)]
        return np.where(self.data.observed, scales, np.inf)

    @cached_property
    def table(self) -> ParameterTable:
        return table_of(self.model, self.data)

    @property
    def n_params(self) -> int:
        return int(self.objective.parameters.free.sum())

    @cached_property
    def _in_user_units(self) -> FreeParameters:
        return FreeParameters.of(self.model, self.data)

    def restore(self, theta: Any) -> Switching:
        """The model at `theta`, in the user's units."""
        return restore(
            self.objective.parameters.model(np.asarray(theta, float)),
            self.units,
            self.model,
            self._in_user_units,
        )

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

    def log_prior(self, theta: Any) -> float:
        """Up to the constant that makes the greatest value of each of the prior's parts zero."""
        penalty, parameters = self.objective.prior, self.objective.parameters
        return 0.0 if penalty is None else -float(penalty(parameters, np.asarray(theta, float)))

    def report(self, loss: Any) -> Float[np.ndarray, "*shape"]:
        """A loss as the public criterion would give it: in the user's units, and its own sign."""
        loss, scale = np.asarray(loss, float), self.units.targets.scale
        if self.objective.criterion == "least_squares":
            return loss * np.square(scale).sum()
        if self.objective.criterion == "log_det":
            return loss + 2 * np.log(scale).sum()
        return log_jacobian(self.data) - self.log_scale_of(self.data) - self.data.n_obs * loss

    def log_scale_of(self, data: Design) -> float:
        """How much greater the log-likelihood of `data` is in standard units than in the user's."""
        return float(
            log_scale_of_densities(
                self.model.regimes[0], data.targets[data.observed], self.units
            ).sum()
        )

"""A user's model and data turned into an estimator's problem, and its answers turned back."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhmm.data.design import Design
from jaxhmm.estimators.driver import Start
from jaxhmm.estimators.problem import Criterion, Problem, require_applicable
from jaxhmm.models.compatibility import on_data
from jaxhmm.models.space import Space, unused_regressors
from jaxhmm.models.starts import log_noise_scale, random_starts
from jaxhmm.models.switching import Switching, Units
from jaxhmm.models.units import in_units, restore, standard_units
from jaxhmm.models.values import evolve

# Estimators stop a regime's noise scale at this share of a single linear regression's.
SCALE_FLOOR = 1e-5
# In standard units, a smaller scale would be lost in rounding.
LOWEST_LOG_FLOOR = np.log(1e-13)


@dataclass(frozen=True)
class Task:
    """`model` and `data` are in the user's units; `problem` is in standard ones, and padded."""

    model: Switching
    data: Design
    units: Units
    problem: Problem
    usual_log_floor: float

    @classmethod
    def of(
        cls,
        model: Switching,
        data: Design,
        criterion: Criterion = "likelihood",
        weight_decay: float = 0.0,
        *,
        centre: bool = True,
        length: int | None = None,
        is_sound: bool = False,
    ) -> "Task":
        """If the model `is_sound`, the floor under its noise makes way for its quietest regime."""
        model = on_data(model, data)
        if data.n_obs == 0:
            raise ValueError(f"The data have {len(data)} rows, and 0 of them are complete.")
        units = standard_units(model, data, centre)
        rows = in_units(data, units)
        # One regime cannot collapse onto a part of the data, so only an exact fit is flagged.
        floor = SCALE_FLOOR if model.n_regimes > 1 else SCALE_FLOOR**2
        log_floor = np.asarray(max(log_noise_scale(rows) + np.log(floor), LOWEST_LOG_FLOOR))
        space = Space.of(model._rescale(units), data, log_floor)
        weights = units.targets.scale / np.linalg.norm(units.targets.scale)
        problem = Problem(
            space,
            rows.padded(length),
            np.asarray(float(weight_decay)),
            weights,
            log_floor,
            criterion,
            n_obs=rows.n_obs,
        )
        require_applicable(problem)
        task = cls(model, data, units, problem, float(log_floor))
        quietest = task.log_scales(space.template).min() if is_sound else np.inf
        return task.with_room_for(quietest) if quietest < log_floor + 1 else task

    def with_room_for(self, log_scale: float) -> "Task":
        """With the floor well below a noise of this scale, in standard units."""
        log_floor = np.asarray(max(log_scale - np.log(100), LOWEST_LOG_FLOOR))
        lower = Space.of(self.model, self.data, log_floor).lower
        space = evolve(self.problem.space, lower=lower)
        return replace(self, problem=evolve(self.problem, space=space, log_floor=log_floor))

    def log_scales(self, standard: Switching) -> Float[np.ndarray, "regime time"]:
        """The log of each regime's smallest noise scale on each row; infinite if it is not observed."""
        x = self.problem.rows.regressors[:, : len(self.data)]
        scales = [regime._smallest_log_scale(regime._output(x)) for regime in standard.regimes]
        return np.where(self.data.observed, scales, np.inf)

    @property
    def n_params(self) -> int:
        return int(self.problem.space.free.sum())

    @cached_property
    def _user_space(self) -> Space:
        return Space.of(self.model, self.data)

    def starts(self, restarts: int, seed: int) -> list[Start]:
        """`restarts` random starts; for zero, the model as given."""
        space = self.problem.space
        # A regressor whose weights are all fixed at zero must not take a share of the fit.
        rows = self.problem.rows
        rows = rows._replace(
            regressors=rows.regressors * ~unused_regressors(self.model, self.data)[:, None]
        )
        drawn: Iterator[Switching] = random_starts(space.template, rows, seed)
        models = islice(drawn, restarts) if restarts else [space.template]
        return [self.start(space.nearest(model), seed, i) for i, model in enumerate(models)]

    def start(self, theta: Any, seed: int = 0, number: int = 0) -> Start:
        space: Any = self.problem.space
        return Start(
            theta,
            space.source,
            space.base,
            np.random.SeedSequence([seed, number]).generate_state(2),
        )

    def restore(self, theta: Any) -> Switching:
        """The model at `theta`, in the user's units."""
        return restore(
            self.problem.space.model(np.asarray(theta, float)),
            self.units,
            self.model,
            self._user_space,
        )

    def report(self, loss: Any) -> Float[np.ndarray, "*shape"]:
        """A loss as the public criterion would give it: in the user's units, and its own sign."""
        loss, scale = np.asarray(loss, float), self.units.targets.scale
        if self.problem.criterion == "least_squares":
            return loss * np.square(scale).sum()
        if self.problem.criterion == "log_det":
            return loss + 2 * np.log(scale).sum()
        return -self.data.n_obs * (loss + np.log(scale).sum())

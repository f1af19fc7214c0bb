"""A user's model and data turned into an estimator's problem, and its answers turned back."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxhmm.data.design import Design, labels
from jaxhmm.estimators.driver import Start
from jaxhmm.estimators.problem import Criterion, Problem, require_applicable
from jaxhmm.models.compatibility import require_compatible
from jaxhmm.models.parameters import flatten, unflatten
from jaxhmm.models.space import Space, unused_regressors
from jaxhmm.models.starts import log_noise_scale, random_starts
from jaxhmm.models.switching import Switching, Units
from jaxhmm.models.units import in_units, restore, standard_units
from jaxhmm.models.values import evolve

# A regime has collapsed when its noise scale is this share of a single linear regression's.
SCALE_FLOOR = 1e-5


@dataclass(frozen=True)
class Task:
    """`model` and `data` are in the user's units; `problem` is in standard ones, and padded."""

    model: Switching
    data: Design
    units: Units
    problem: Problem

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
    ) -> "Task":
        require_compatible(model, data)
        if data.n_obs == 0:
            raise ValueError(f"The data have {len(data)} rows, and 0 of them are complete.")
        model = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, model)
        model = evolve(
            unflatten(model, flatten(model).astype(float)), lags=labels(data).columns.lags
        )
        units = standard_units(model, data, centre)
        rows = in_units(data, units)
        # One regime cannot collapse onto a part of the data, so only an exact fit is flagged.
        floor = SCALE_FLOOR if model.n_regimes > 1 else SCALE_FLOOR**2
        log_floor = np.asarray(max(log_noise_scale(rows) + np.log(floor), np.log(1e-13)))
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
        return cls(model, data, units, problem)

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

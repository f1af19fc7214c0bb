"""Quantile regression by the pinball loss: predictive bands that assume no distribution for the noise."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.conforming import conform
from jaxhmm.data.design import Design, given_values, require_design, untransformed
from jaxhmm.data.sequences import take
from jaxhmm.data.tables import TableLike
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.estimators.solvers import BFGS
from jaxhmm.fitting.problem import Objective, Problem, require_estimable
from jaxhmm.fitting.runner import Job, Plan, Runner, Start, follow
from jaxhmm.fitting.stages import best_of
from jaxhmm.forecasting.scores import average_scores
from jaxhmm.forecasting.tables import Request, as_frame, as_levels, quantile_name
from jaxhmm.models.building.build import build_model
from jaxhmm.models.building.starts import random_starts
from jaxhmm.models.experts.base import Expert
from jaxhmm.models.experts.layers import MLP, Linear, layers_of
from jaxhmm.models.families.real import Gaussian
from jaxhmm.models.parameters.free import FreeParameters, Theta
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import Affine, evolve, flatten
from jaxhmm.results.base import Numbers, scored_rows
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import FitWarning, require_count, warn


@dataclass(frozen=True, eq=False, repr=False)
class QuantileFit:
    """What `fit_quantiles` returns.

    `expert` maps regressors, in the user's units, to every modelled target at the first of `levels`, then
    every target at the next, and so on.
    """

    expert: Expert
    levels: tuple[float, ...]
    data: Design
    converged: bool

    def predict(self, data: TableLike = None) -> pd.DataFrame:
        """Each row's quantiles, in columns such as `q0.05`. They never cross."""
        data = self._conformed(data)
        return as_frame(self._quantiles(data), data)

    def evaluate(
        self, data: TableLike = None, *, last: int | None = None
    ) -> pd.Series | pd.DataFrame:
        """The `pinball` loss, and the `coverage` of the outermost levels, over the `last` rows."""
        data = self._conformed(data)
        data = data if last is None else take(data, scored_rows(data, last))
        rows = {"observed": untransformed(data).targets} | self._quantiles(data)
        return average_scores(rows, Request(self.levels), data)

    def __repr__(self) -> str:
        return f"QuantileFit(levels {self.levels}, {self.data.n_obs} observations)"

    def _conformed(self, data: TableLike) -> Design:
        return self.data if data is None else conform(data, self.data.labels.columns)

    def _quantiles(self, data: Design) -> dict[str, np.ndarray]:
        outputs = self.expert(np.nan_to_num(data.regressors).T)
        outputs = np.where(np.isnan(data.regressors).any(1), np.nan, outputs)
        # Sorting never raises the loss (Chernozhukov, Fernández-Val and Galichon, 2010).
        ordered = np.sort(outputs.reshape(len(self.levels), data.targets.shape[1], len(data)), 0)
        ordered = given_values(data, ordered.transpose(0, 2, 1))
        return dict(zip(map(quantile_name, self.levels), ordered, strict=True))


class Pinball(Objective):
    """The pinball loss with its corner rounded over about `smoothing`, so that BFGS applies."""

    levels: Float[Array, " output"]
    smoothing: Float[Array, ""]

    def loss(self, theta: Theta) -> Float[Array, ""]:
        rows, expert = self.rows, self.parameters.model(theta).regimes[0].expert
        errors = rows.targets - expert(rows.regressors)
        losses = (self.levels[:, None] - 0.5) * errors + jnp.hypot(errors, self.smoothing) / 2
        return (losses * rows.cells).sum() / self.n_obs + self.penalty(theta)


def fit_quantiles(
    data: Design,
    *,
    levels: Numbers,
    hidden: int = 0,
    depth: int = 1,
    activation: str = "tanh",
    weight_decay: float = 0.0,
    restarts: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> QuantileFit:
    """Regress the quantiles at `levels` on the regressors, linearly or through one shared network.

    Args:
        data: from `design`.
        hidden, depth, activation: as for `build_model`.
        weight_decay, restarts, seed, progress: as for `fit`.

    Examples:
        >>> spots = jh.design(jh.datasets.load("sunspots"), lags=2)
        >>> list(jh.fit_quantiles(spots, levels=(0.1, 0.9)).predict())
        ['q0.1', 'q0.9']
    """
    require_design(data)
    levels = tuple(sorted(as_levels(levels, "levels")))
    if not levels:
        raise ValueError("levels must hold at least one level.")
    restarts = require_count("restarts", (8 if hidden else 1) if restarts is None else restarts, 1)
    model = build_model(
        data, hidden=hidden, depth=depth, activation=activation, covariance="diagonal"
    )
    with float64():
        problem = Problem.of(model, data, weight_decay=weight_decay)
        require_estimable(problem)
        plain = problem.objective
        drawn = random_starts(plain.parameters.template, plain.rows, require_count("seed", seed))
        guesses = list(islice(drawn, restarts))
        objective, best = follow(_plan(plain, guesses, levels, hidden > 0), Runner(), progress)
    if not best.converged:
        warn(f"The quantiles had not converged after {best.iterations} iterations.", FitWarning)
    outputs = Affine(*(np.tile(part, len(levels)) for part in problem.units.targets))
    expert = objective.parameters.model(best.theta).regimes[0].expert
    expert = expert.rescale(problem.units.regressors.inverse(), outputs.inverse())
    return QuantileFit(expert, levels, problem.data, bool(best.converged))


def _plan(
    plain: Objective, guesses: list[Switching], levels: tuple[float, ...], is_network: bool
) -> Plan[tuple[Pinball, Outcome]]:
    """From some regressions of the mean: the loss of all the levels at once, and its best outcome."""
    regimes: list[Any] = [guess.regimes[0] for guess in guesses]
    spread = np.exp(min(regime.log_scale.min() for regime in regimes))
    models = [_fanned_out(regime, levels) for regime in regimes]
    targets, present = jax.tree.map(
        lambda each: np.tile(each, (len(levels), 1)), (plain.rows.targets, plain.rows.present)
    )
    rows = plain.rows._replace(targets=targets, present=present)
    parameters = FreeParameters.of(models[0], rows)
    each = np.repeat(levels, len(plain.rows.targets))
    fields = vars(plain) | {"parameters": parameters, "rows": rows, "target_weights": each}
    objective = Pinball(**fields, levels=each, smoothing=np.asarray(spread / 20))

    solver = BFGS(tolerance=1e-8 if is_network else 1e-14)
    starts = [Start.at(parameters, flatten(model)) for model in models]
    best = best_of((yield Job(solver, objective, starts)))
    # Sharpen the corner by stages: the linear objective has an exact answer to reach.
    for power in range(2, 3 if is_network else 8):
        objective = evolve(objective, smoothing=np.asarray(spread / 10**power))
        [best] = yield Job(solver, objective, [Start.at(parameters, best.theta)])
    return objective, best


def _fanned_out(regime: Any, levels: tuple[float, ...]) -> Switching:
    """A regression with its output repeated for each level, and moved towards that quantile."""
    *hidden, last = layers_of(regime.expert)
    # The quantiles of a logistic distribution with the regression's variance.
    logits = np.log(levels) - np.log1p(np.negative(levels))
    offsets = np.outer(logits, 0.55 * np.exp(regime.log_scale))
    last = Linear(np.tile(last.weight, (len(levels), 1)), (last.bias + offsets).ravel())
    return Switching(Gaussian(MLP([*hidden, last], regime.expert.activation) if hidden else last))

"""The starts of one estimation."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxhmm.building.starts import random_starts
from jaxhmm.estimators.estimation import Estimation
from jaxhmm.models.switching import Switching
from jaxhmm.parameters.free import unused_regressors
from jaxhmm.support.arrays import Array


class Start(NamedTuple):
    """What differs between the runs of one objective. Pruning varies `source` and `base` too."""

    theta: Float[Array, " parameter"]
    source: Int[Array, " parameter"]
    base: Float[Array, " parameter"]
    seed: UInt32[Array, " 2"]


def draw_starts(
    estimation: Estimation, restarts: int, seed: int, also_from: Sequence[Switching] = ()
) -> list[Start]:
    """`restarts` random starts; for zero, the model as given. Then those `also_from` other models."""
    parameters, rows = estimation.objective.parameters, estimation.objective.rows
    # A regressor whose weights are all fixed at zero must not take a share of the fit.
    is_used = ~unused_regressors(estimation.model, estimation.data)
    rows = rows._replace(regressors=rows.regressors * is_used[:, None])
    drawn = random_starts(parameters.template, rows, seed)
    models = islice(drawn, restarts) if restarts else [parameters.template]
    thetas = [*map(parameters.nearest, models), *map(estimation.theta_of, also_from)]
    if restarts and (prior := estimation.objective.prior) is not None:
        # A start that fits its share exactly would begin where the prior is a cliff.
        lowest = np.where(prior.exponent > 0, prior.centre - 6 / prior.exponent.clip(1e-9), -np.inf)
        thetas = [np.maximum(theta, lowest) for theta in thetas]
    return [start_at(estimation, theta, seed, i) for i, theta in enumerate(thetas)]


def start_at(estimation: Estimation, theta: Any, seed: int = 0, number: int = 0) -> Start:
    parameters: Any = estimation.objective.parameters
    state = np.random.SeedSequence([seed, number]).generate_state(2)
    return Start(theta, parameters.source, parameters.base, state)

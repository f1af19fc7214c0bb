"""The starts of one estimation."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from jaxhmm.building.starts import random_starts
from jaxhmm.estimators.estimation import Estimation
from jaxhmm.estimators.program import Start
from jaxhmm.models.switching import Switching
from jaxhmm.parameters.free import unused_regressors


def draw_starts(
    estimation: Estimation,
    restarts: int,
    seed: int,
    also_from: Sequence[Switching] = (),
    first: int = 0,
) -> list[Start]:
    """`restarts` random starts; for zero, the model as given. Then those `also_from` other models.

    The random ones before number `first` are left out.
    """
    parameters, rows = estimation.objective.parameters, estimation.objective.rows
    # A regressor whose weights are all fixed at zero must not take a share of the fit.
    is_used = ~unused_regressors(estimation.model, estimation.data)
    rows = rows._replace(regressors=rows.regressors * is_used[:, None])
    drawn = random_starts(parameters.template, rows, seed, first)
    models = islice(drawn, restarts - first) if restarts else [parameters.template]
    thetas = [*map(parameters.nearest, models), *map(estimation.theta_of, also_from)]
    if restarts and (prior := estimation.objective.prior) is not None:
        # A start that fits its share exactly would begin where the prior is a cliff.
        lowest = np.where(prior.exponent > 0, prior.centre - 6 / prior.exponent.clip(1e-9), -np.inf)
        thetas = [np.maximum(theta, lowest) for theta in thetas]
    return [start_at(estimation, theta, seed, i) for i, theta in enumerate(thetas, first)]


def start_at(estimation: Estimation, theta: Any, seed: int = 0, number: int = 0) -> Start:
    parameters: Any = estimation.objective.parameters
    state = np.random.SeedSequence([seed, number]).generate_state(2)
    return Start(theta, parameters.source, parameters.base, state)

"""What the adapters and the command share: a fit from one set of options, and a simulation's start."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhmm.data.design import Design, design
from jaxhmm.data.future import last_values
from jaxhmm.forecasting.forecasts import Continuation
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.models.building.build import build_model
from jaxhmm.results.fit import Fit, fit


@dataclass(kw_only=True, eq=False, repr=False)
class Recipe:
    """The options of `design`, `build_model` and `fit`, spelt out for editors and for the reference.

    scikit-learn and sktime find an estimator's options in its signature.
    """

    lags: Any = 0
    inputs: Any = None
    transition_inputs: Any = None
    difference: Any = None
    harmonics: Any = None
    transition_harmonics: Any = None
    known_regimes: Any = None
    continuous_time: Any = None

    regimes: int = 1
    hidden: Any = 0
    depth: int = 1
    activation: str = "tanh"
    family: Any = "gaussian"
    covariance: str = "full"
    initial: Any = "stationary"
    shared: Any = ()
    intercept: bool = True
    fixed: Any = None
    expert: Any = None
    variance_hidden: int = 3
    transition_hidden: int = 0
    mean_adjusted: bool = False
    skip: bool = False
    zero_inflated: Any = ()
    link_lags: bool | None = None
    partial_rows: bool | None = None
    components: int | None = None
    trials: int | str | None = None
    garch: bool | str = False
    garch_start: str | None = None
    moving_average: Any = 0
    dwell: str | None = None
    sub_states: int | None = None
    transition: Any = None
    random: Any = ()
    smooth: Any = ()

    method: Any = "auto"
    restarts: int | None = None
    seed: int = 0
    criterion: str = "likelihood"
    weight_decay: float = 0.0
    max_iterations: int | None = None
    tolerance: float | None = None
    progress: bool | None = None
    precision: str | None = None
    batch: int | None = None
    parallel: bool | None = None
    prior: Any = None


def fit_by(recipe: Recipe, table: Any, **layout: Any) -> Fit:
    """`layout` holds further options of `design`, which override the recipe's."""
    options = {field.name: getattr(recipe, field.name) for field in fields(Recipe)}

    def of(function: Callable[..., Any]) -> dict[str, Any]:
        taken = inspect.signature(function).parameters
        return {name: value for name, value in options.items() if name in taken}

    data = design(table, **of(design) | layout)
    return fit(build_model(data, **of(build_model)), data, **of(fit))


def first_lags(
    result: Fit, sequence: Design, sampling: Sampling
) -> Float[np.ndarray, "row target"]:
    """The last values of `sequence`, to start a simulation. A missing one is drawn from its forecast."""

    def draw(rows: Design, steps: int) -> np.ndarray:
        ahead = Continuation(result.at_estimate.for_sequences(rows)[0].applied_to(rows), steps)
        return ahead.sample_paths(sampling.branch(len(rows)), 1)[..., 0]

    return last_values(sequence, draw)

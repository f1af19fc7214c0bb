"""What the adapters and the command share: a fit from one set of options, and a simulation's start."""

import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhmm.data.columns import Inputs, Lags
from jaxhmm.data.design import Design, design
from jaxhmm.data.future import last_values
from jaxhmm.forecasting.forecasts import Continuation
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.models.building.build import build_model
from jaxhmm.models.experts.base import Expert
from jaxhmm.models.families.base import Family
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.results.fit import Fit, fit


@dataclass(kw_only=True, eq=False, repr=False)
class Recipe:
    """The options of `design`, `build_model` and `fit`, spelt out for editors and for the reference.

    scikit-learn and sktime find an estimator's options in its signature.
    """

    lags: Lags = 0
    inputs: Inputs = None
    transition_inputs: Inputs = None
    difference: Lags | None = None
    harmonics: Mapping[float, int] | None = None
    transition_harmonics: Mapping[float, int] | None = None
    known_regimes: Hashable | None = None
    continuous_time: Hashable | None = None
    censored: Mapping[Hashable, Iterable[Hashable]] | None = None

    regimes: int = 1
    hidden: int | Sequence[int] = 0
    depth: int = 1
    activation: str = "tanh"
    family: str | Callable[[Expert], Family] | Mapping[Hashable, Any] = "gaussian"
    covariance: str = "full"
    initial: str | Sequence[float] = "stationary"
    shared: Hashable | Iterable[Hashable] = ()
    intercept: bool = True
    fixed: Mapping[str, float] | None = None
    expert: Any = None
    variance_hidden: int = 3
    transition_hidden: int = 0
    mean_adjusted: bool = False
    skip: bool = False
    zero_inflated: Hashable | Iterable[Hashable] = ()
    link_lags: bool | None = None
    partial_rows: bool | None = None
    components: int | None = None
    trials: int | str | None = None
    garch: bool | str = False
    garch_start: str | None = None
    moving_average: Lags = 0
    dwell: str | None = None
    sub_states: int | None = None
    transition: Any = None
    random: Hashable | Iterable[Hashable] = ()
    smooth: Hashable | Iterable[Hashable] = ()
    exact: Hashable | Iterable[Hashable] = ()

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
    prior: Prior | str | None = None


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

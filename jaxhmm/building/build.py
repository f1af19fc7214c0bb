"""A model sized for the data."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import islice, pairwise
from typing import Any

import numpy as np

from jaxhmm.building.starts import first_guess
from jaxhmm.data.design import Design, labels
from jaxhmm.models.compatibility import require_supported
from jaxhmm.models.experts.base import Expert
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.experts.mlp import ACTIVATIONS, MLP
from jaxhmm.models.experts.wrapped import Wrapped
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.catalogue import FAMILIES
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.logit import Logit
from jaxhmm.models.values import Affine
from jaxhmm.parameters.constraints import constrain
from jaxhmm.parameters.names import describe
from jaxhmm.parameters.units import feed_standard_units
from jaxhmm.support.messages import DataWarning, require_count, require_known, warn

MAX_REGIMES = 64
MAX_PARAMETERS = 1_000_000
MAX_UNITS, MAX_DEPTH = 10_000, 1000


def build_model(
    data: Design,
    *,
    regimes: int = 1,
    hidden: int | Sequence[int] = 0,
    depth: int = 1,
    activation: str = "tanh",
    family: str | Callable[[Expert], Family] = "gaussian",
    covariance: str = "full",
    initial: Any = "stationary",
    shared: Hashable | Iterable[Hashable] = (),
    intercept: bool = True,
    fixed: Mapping[str, float] | None = None,
    expert: Any = None,
    variance_hidden: int = 3,
    transition_hidden: int = 0,
    mean_adjusted: bool = False,
    skip: bool = False,
) -> Switching:
    """A model sized for `data`, holding a first rough guess in the data's units.

    Args:
        regimes: how many. One gives the plain (neural) autoregression.
        hidden: units in each hidden layer; 0 is a linear expert. A list gives one width per regime.
        depth: hidden layers in each MLP.
        activation: `"tanh"`, `"sigmoid"` or `"relu"`.
        family: `"gaussian"`, `"poisson"`, `"student_t"`, `"categorical"`, `"heteroscedastic"`, or
            a function from an expert to a `Family`, such as a class of your own.
        covariance: `"full"` or `"diagonal"`, for several targets.
        initial: `"stationary"`, `"uniform"`, `"free"` or a vector, as for `Switching`.
        shared: what does not switch, as for `constrain`.
        intercept: whether the experts have one.
        fixed: parameters held at given values, as for `constrain`.
        expert: an Equinox module of your own, used in every regime. It maps one row of
            standardised regressors to standardised targets.
        variance_hidden: hidden units in a heteroscedastic regime's variance network.
        transition_hidden: hidden units in the logit of the `transition_inputs`; 0 is linear.
        mean_adjusted: fit Hamilton's (1989) form, as for `Switching`.
        skip: make each regime's network a linear expert plus hidden units. Far from the data it
            then follows a line, where a plain network levels off.
    """
    columns = labels(data).columns
    if require_count("regimes", regimes, 1) > MAX_REGIMES:
        raise ValueError(f"regimes={regimes} is beyond the limit of {MAX_REGIMES}.")
    if require_count("depth", depth, 1) > MAX_DEPTH:
        raise ValueError(f"depth={depth} is beyond the limit of {MAX_DEPTH:,} layers.")
    require_known("activation", activation, ACTIVATIONS)
    require_known("covariance", covariance, ("full", "diagonal"))
    if not callable(family):
        require_known("family", family, FAMILIES)
    widths = (
        list(islice(hidden, MAX_REGIMES + 1))
        if isinstance(hidden, Iterable)
        else [hidden] * regimes
    )
    if len(widths) != regimes:
        raise ValueError(f"hidden lists {len(widths)} widths for {regimes} regime(s).")
    if data.n_obs == 0:
        raise ValueError(f"The data have {len(data)} rows, and 0 of them are complete.")
    inputs = len(columns.regressors)

    def regime(width: int) -> Family:
        if expert is not None and width:
            raise ValueError("Give either expert= or hidden=, not both.")
        if expert is not None and skip:
            raise ValueError("skip=True is for hidden= networks. Add the skip to your own module.")

        def new_expert(outputs: int, hidden: int | None = None) -> Expert:
            if hidden is not None:
                return _network(inputs, hidden, 1, outputs, "tanh")
            if expert is not None:
                return Wrapped(expert, Affine.identity(inputs), Affine.identity(outputs))
            return _network(inputs, width, depth, outputs, activation, skip)

        options = {"covariance": covariance, "variance_hidden": variance_hidden}
        return _new_family(family, data, new_expert, options)

    transition = None
    if (drivers := len(columns.transition_inputs)) and regimes > 1:
        transition = Logit(_network(drivers, transition_hidden, 1, regimes**2, "tanh"))
    families = [regime(width) for width in widths]
    model = Switching(families, transition, initial, lags=columns.lags, mean_adjusted=mean_adjusted)
    require_supported(model, data)
    if len(columns.symbols) > 2 and columns.lags:
        warn(
            f"The lags of {columns.targets[0]!r} enter as the codes 0, 1, … of its symbols, so "
            "the fit depends on their order. For an indicator of each symbol, give a shifted copy "
            "of the column as an input, and predict one step ahead.",
            DataWarning,
        )
    if expert is not None:
        model = feed_standard_units(model, data)
    model = first_guess(model, data)

    fixed = dict(fixed or {})
    if not intercept:
        levels = [
            p.name
            for p in describe(model, data)
            if p.group == "intercept" and p.regime is not None and not p.is_positive
        ]
        if not levels:
            raise ValueError("intercept=False needs a built-in expert with an intercept to remove.")
        fixed = dict.fromkeys(levels, 0.0) | fixed
    return constrain(model, data, fixed=fixed, shared=shared)


def _new_family(
    family: Any, data: Design, new_expert: Callable[..., Expert], options: dict[str, Any]
) -> Family:
    if isinstance(family, str):
        return FAMILIES[family].for_data(data, new_expert, **options)
    # A class that only inherits the hook may have a constructor of its own, for the expert alone.
    if isinstance(family, type) and "for_data" in vars(family) and family not in FAMILIES.values():
        return family.for_data(data, new_expert, **options)
    regime = family(new_expert(data.targets.shape[1]))
    outputs = len(getattr(regime, "output_units", [None]))
    return regime if outputs == 1 else family(new_expert(outputs * data.targets.shape[1]))


def _network(
    inputs: int, width: int, depth: int, outputs: int, activation: str, skip: bool = False
) -> Any:
    if require_count("The number of hidden units", width) and not inputs:
        raise ValueError("A network needs regressors: give design() some lags or inputs.")
    sizes = [inputs, *[width] * (depth if width else 0), outputs]
    if (weights := sum(below * above for below, above in pairwise(sizes))) > MAX_PARAMETERS:
        raise ValueError(
            f"An expert of {weights:,} weights is beyond the limit of {MAX_PARAMETERS:,}."
        )
    if width > MAX_UNITS:
        raise ValueError(f"A layer of {width:,} units is beyond the limit of {MAX_UNITS:,}.")
    layers = [Linear(np.zeros((above, below))) for below, above in pairwise(sizes)]
    direct = np.zeros((outputs, inputs)) if skip else None
    return MLP(layers, activation, skip=direct) if width else layers[0]

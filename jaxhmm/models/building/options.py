"""From the arguments of `build_model` to a regime's family, its recursion and its dwell."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxhmm.data.columns import Term, as_list, parse_lags
from jaxhmm.data.design import Design, of_targets
from jaxhmm.models.experts.base import Expert
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.experts.trials import Trials
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.catalogue import FAMILIES
from jaxhmm.models.families.elliptical import is_spherical
from jaxhmm.models.families.garch import Garch
from jaxhmm.models.families.gaussian import Gaussian
from jaxhmm.models.families.independent import Independent
from jaxhmm.models.families.moving_average import MovingAverage
from jaxhmm.models.families.student_t import StudentT
from jaxhmm.models.families.traits import name_of
from jaxhmm.models.families.zero_inflated import ZeroInflated
from jaxhmm.models.transitions.dwell import KINDS, Dwell
from jaxhmm.models.values import evolve
from jaxhmm.support.messages import as_python, require_count, require_known

NewExpert = Callable[..., Expert]

MAX_COMPONENTS = 64
# Those that `zero_inflated=True` applies to.
INFLATABLE = ("gamma", "lognormal", "beta", "poisson", "negative_binomial", "binomial")
# The sub-states with which a free distribution begins. Each is a parameter in every regime.
FEWEST_HAZARDS = 4


class Choice(NamedTuple):
    """The family of the targets at `places`: a name, or a function from an expert."""

    places: list[int]
    family: Any
    options: dict[str, Any]
    is_zero_inflated: bool = False


def choices_for(
    data: Design, family: Any, zero_inflated: Any, options: dict[str, Any]
) -> list[Choice]:
    """In the order of the targets."""
    targets = data.labels.columns.targets
    groups = (
        _by_column(family, targets)
        if isinstance(family, Mapping)
        else [(range(len(targets)), family)]
    )
    groups = [(places, _named(each)) for places, each in groups]
    names = [each for _, each in groups if isinstance(each, str)]
    for option, users in {
        "components": ["gaussian_mixture"],
        "trials": ["binomial", "multinomial"],
    }.items():
        if (
            options[option] is not None
            and len(names) == len(groups)
            and not set(users) & set(names)
        ):
            raise ValueError(f"{option}= is for family={' or '.join(map(repr, users))}.")
    if (
        options["components"] is not None
        and require_count("components", options["components"], 1) > MAX_COMPONENTS
    ):
        raise ValueError(
            f"components={options['components']} is beyond the limit of {MAX_COMPONENTS}."
        )
    inflated, choices = _inflated(zero_inflated, groups, targets), []
    for places, each in groups:
        is_split = bool(inflated & set(places)) and each != "multinomial"
        for own in [[i] for i in places] if is_split else [list(places)]:
            trials = _trials(data, own, each, options["trials"])
            choices.append(
                Choice(own, each, options | {"trials": trials}, bool(inflated & set(own)))
            )
    return choices


def new_family(choices: list[Choice], data: Design, new_expert: NewExpert) -> Family:
    if len(choices) == 1:
        return _chosen(choices[0], data, new_expert)

    def blank(outputs: int, hidden: int | None = None) -> Expert:
        if hidden is not None:
            return new_expert(outputs, hidden)
        return Linear(np.zeros((outputs, data.regressors.shape[1])))

    family = Independent([_chosen(each, of_targets(data, each.places), blank) for each in choices])
    return evolve(family, expert=new_expert(sum(family.sizes)))


def _chosen(choice: Choice, data: Design, new_expert: NewExpert) -> Family:
    family, options, targets = choice.family, choice.options, data.targets.shape[1]
    if family == "gaussian_mixture" and options["components"] == 1:
        family = "gaussian"
    if isinstance(family, str):
        part = FAMILIES[family].for_data(data, new_expert, **options)
    # A class that only inherits the hook may have a constructor of its own, for the expert alone.
    elif (
        isinstance(family, type) and "for_data" in vars(family) and family not in FAMILIES.values()
    ):
        part = family.for_data(data, new_expert, **options)
    else:
        part = family(new_expert(targets))
        if (outputs := len(getattr(part, "output_units", [None]))) > 1:
            part = family(new_expert(outputs * targets))
    return ZeroInflated(part) if choice.is_zero_inflated else part


def _named(family: Any) -> Any:
    """A built-in class stands for its name, except that the plainest serve as functions of an expert."""
    if not callable(family):
        require_known("family", family, FAMILIES)
    names = {kind: name for name, kind in FAMILIES.items() if kind.link_lags}
    return names.get(family, family) if isinstance(family, type) else family


def _by_column(families: Mapping[Any, Any], targets: tuple[Hashable, ...]) -> list[tuple[Any, Any]]:
    groups = []
    for key, family in families.items():
        names = [key] if key in targets else as_list(key)
        for name in names:
            require_known("target", name, targets)
        places = [targets.index(name) for name in names]
        if not places or (np.diff(places) != 1).any():
            raise ValueError(
                f"The columns {names} share a family, so list them side by side in target=, in that order."
            )
        groups.append((places, family))
    counts = np.bincount([i for places, _ in groups for i in places], minlength=len(targets))
    if (counts != 1).any():
        at = (counts != 1).argmax()
        raise ValueError(
            f"family= gives the target {targets[at]!r} {counts[at]} families, but each target needs one. "
            "The targets are chosen by design(target=)."
        )
    return sorted(groups, key=lambda group: group[0])


def _inflated(asked: Any, groups: list[tuple[Any, Any]], targets: tuple[Hashable, ...]) -> set[int]:
    if asked is True:  # If no column can have one, all are asked to, and the first says why not.
        return {i for places, f in groups for i in places if f in INFLATABLE} or set(
            range(len(targets))
        )
    names = [] if asked is None or asked is False else as_list(asked)
    for name in names:
        require_known("target", name, targets)
    return {targets.index(name) for name in names}


def _trials(data: Design, places: list[int], family: Any, trials: Any) -> Trials | None:
    if trials is None and family == "binomial":
        raise ValueError(
            f"A binomial needs the number of trials behind {data.target_names[places[0]]!r}. Give it as "
            "trials=, a number or an input's name."
        )
    if trials is None or not isinstance(trials, str):
        return None if trials is None else Trials.of(trials)
    inputs = data.labels.columns.inputs
    if Term(trials, 0) not in inputs:
        raise ValueError(
            f"trials={as_python(trials)!r} must name a column of numbers that is an input of the design, "
            f"since predictions take it as known. Give design() inputs={as_python([trials])!r}."
        )
    return Trials.from_regressor(inputs.index(Term(trials, 0)) - len(inputs))


def with_garch(family: Family, garch: Any, start: str | None, regimes: int) -> Family:
    if not isinstance(garch, Hashable) or garch not in (False, True, "gjr", None):
        raise ValueError(
            f"Unknown garch {as_python(garch)!r}. True gives GARCH(1,1), and 'gjr' its asymmetric form."
        )
    if not garch:
        if start is not None:
            raise ValueError("garch_start= is for garch=True or garch='gjr'.")
        return family
    if type(family) not in (Gaussian, StudentT) or not isinstance(family, Gaussian | StudentT):
        raise ValueError(
            f"garch= is for one family='gaussian' or 'student_t', and not for a {name_of(family)} model."
        )
    if family.count_targets() > 1 and (family.coupling.size or is_spherical(family)):
        raise ValueError(
            "garch= gives each target a variance of its own, and the targets no correlation. Give "
            "covariance='diagonal', or model them one at a time."
        )
    return Garch(
        family.expert,
        gamma=0.0 if garch == "gjr" else None,
        dof=8.0 if isinstance(family, StudentT) else None,
        start=default_garch_start(regimes) if start is None else start,
    )


def default_garch_start(regimes: int) -> str:
    """That of the standard benchmark for one regime, and that of MSGARCH for several."""
    return "sample" if regimes == 1 else "unconditional"


def with_moving_average(family: Family, lags: int | Iterable[int]) -> Family:
    lags = parse_lags("moving_average", lags)
    return MovingAverage(family, dict.fromkeys(lags, 0.0)) if lags else family


def new_dwell(kind: str | None, sub_states: int | None, regimes: int) -> Dwell | None:
    require_known("dwell", kind, (*KINDS, None))
    if kind is None and sub_states is not None:
        raise ValueError(f"sub_states= is for dwell={' or '.join(map(repr, KINDS))}.")
    if kind is None or regimes == 1:
        return None
    if kind != "free":
        return Dwell(
            np.full(regimes, 2.0), 0.5 if kind != "poisson" else None, sub_states=sub_states
        )
    size = FEWEST_HAZARDS if sub_states is None else require_count("sub_states", sub_states, 2)
    Dwell([2.0], sub_states=size)  # It refuses too many before they are allocated.
    return evolve(Dwell(hazards=np.full((regimes, size), 0.2)), may_grow=sub_states is None)

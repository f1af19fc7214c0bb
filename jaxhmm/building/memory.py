"""The arguments of `build_model` that give a regime a memory, or the chain one."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from jaxhmm.data.columns import parse_lags
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.elliptical import is_spherical
from jaxhmm.models.families.garch import Garch
from jaxhmm.models.families.gaussian import Gaussian
from jaxhmm.models.families.moving_average import MovingAverage
from jaxhmm.models.families.student_t import StudentT
from jaxhmm.models.families.traits import name_of
from jaxhmm.models.transitions.dwell import KINDS, Dwell
from jaxhmm.models.values import evolve
from jaxhmm.support.messages import require_count, require_known

# The sub-states with which a free law begins. Each is a parameter in every regime.
FEWEST_HAZARDS = 4


def with_garch(law: Family, garch: Any, start: str | None, regimes: int) -> Family:
    if not isinstance(garch, Hashable) or garch not in (False, True, "gjr", None):
        raise ValueError(
            f"Unknown garch {garch!r}. True gives GARCH(1,1), and 'gjr' its asymmetric form."
        )
    if not garch:
        if start is not None:
            raise ValueError("garch_start= is for garch=True or garch='gjr'.")
        return law
    if type(law) not in (Gaussian, StudentT) or not isinstance(law, Gaussian | StudentT):
        raise ValueError(
            f"garch= is for one family='gaussian' or 'student_t', and not for a {name_of(law)} model."
        )
    if law.count_targets() > 1 and (law.coupling.size or is_spherical(law)):
        raise ValueError(
            "garch= gives each target a variance of its own, and the targets no correlation. Give "
            "covariance='diagonal', or model them one at a time."
        )
    return Garch(
        law.expert,
        gamma=0.0 if garch == "gjr" else None,
        dof=8.0 if isinstance(law, StudentT) else None,
        start=default_garch_start(regimes) if start is None else start,
    )


def default_garch_start(regimes: int) -> str:
    """That of the standard benchmark for one regime, and that of MSGARCH for several."""
    return "sample" if regimes == 1 else "unconditional"


def with_moving_average(law: Family, lags: int | Iterable[int]) -> Family:
    lags = parse_lags("moving_average", lags)
    return MovingAverage(law, dict.fromkeys(lags, 0.0)) if lags else law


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

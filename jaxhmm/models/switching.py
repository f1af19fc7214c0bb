"""The one model type: regimes, and a Markov chain that switches between them."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxhmm.data.columns import Usage, parse_lags
from jaxhmm.data.design import Design, with_usage
from jaxhmm.data.links import Links
from jaxhmm.models import histories
from jaxhmm.models.families.base import Family
from jaxhmm.models.families.hooks import hook
from jaxhmm.models.families.traits import name_of, takes_partial_rows
from jaxhmm.models.transitions.logit import Logit
from jaxhmm.models.transitions.stationary import stationary
from jaxhmm.models.transitions.table import Table, sticky
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array, as_floats
from jaxhmm.support.messages import require_known


class Switching(eqx.Module):
    """A hidden Markov chain picks which of `regimes` draws each row.

    Args:
        regimes: one `Family` for each regime. A single one is a plain (neural) autoregression.
        transition: `transition[i, j]` is P(next regime j | regime i), or a `Logit` of covariates.
            A zero is structural, and stays zero. By default each regime lasts ten steps.
        initial: the law of the first regime. `"stationary"` follows the transition matrix,
            `"uniform"` is fixed, and `"free"` or a vector is estimated, the vector's zeros apart.
        lags: the target's lags, written as for `design`. Only `simulate` and the mean-adjusted
            form need them; by default, every regressor that is not an input is one of lags 1, 2, …
        mean_adjusted: use Hamilton's (1989) form, in which a linear expert's bias is the regime's
            mean and its weights apply to the lags' deviations from their own regimes' means.
        link_lags: the experts take the `lags` through the family's link, as for `build_model`.
        partial_rows: a row with some targets missing counts its others, as for `build_model`.
    """

    regimes: tuple[Family, ...]
    chain: Table | Logit
    start: Table | None
    lags: tuple[int, ...] | None = eqx.field(static=True)
    mean_adjusted: bool = eqx.field(static=True)
    # For each parameter: itself if it is free, the one it is shared with, or -1 if it is fixed.
    _source: tuple[int, ...] | None = eqx.field(static=True, repr=False)
    links: Links = eqx.field(static=True, default=())
    # The target and the lag of each transition input that is a target's own past. They come first.
    feedback: tuple[tuple[int, int], ...] = eqx.field(static=True, default=())
    partial_rows: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        regimes: Family | Sequence[Family],
        transition: Any = None,
        initial: Any = "stationary",
        *,
        lags: int | Sequence[int] | None = None,
        mean_adjusted: bool = False,
        link_lags: bool = False,
        partial_rows: bool | None = None,
    ):
        self.regimes = (regimes,) if isinstance(regimes, Family) else tuple(regimes)
        if not self.regimes or not all(isinstance(each, Family) for each in self.regimes):
            raise TypeError("regimes must be one or more families, such as jh.Gaussian(expert).")
        self.chain = _as_chain(transition, len(self.regimes))
        self.start = _as_start(initial, len(self.regimes))
        self.lags = None if lags is None else parse_lags("lags", lags)
        self.mean_adjusted = mean_adjusted
        self._source = None
        if link_lags and self.lags is None:
            raise ValueError("link_lags needs to know which regressors are lags. Give lags= too.")
        self.links = essential(hook(self.regimes[0], "lag_links")()) if link_lags else ()
        self.feedback = ()
        self.partial_rows = _counts_partial_rows(self.regimes, partial_rows)
        if mean_adjusted:
            histories.require_feasible(self.regimes, self.lags)

    @property
    def n_regimes(self) -> int:
        return len(self.regimes)

    @property
    def transition(self) -> Float[Array, "regime regime"]:
        """P(next regime j | regime i)."""
        if isinstance(self.chain, Logit):
            raise ValueError("The transition matrix varies: call model.chain(covariates) for it.")
        return self.chain()

    @property
    def initial(self) -> Float[Array, " regime"]:
        """The law of the first regime."""
        return stationary(self.transition) if self.start is None else self.start()[0]


def as_used(model: Switching, data: Design) -> Design:
    """`data` as `model` takes them: with the lags through its links, and its partial rows counted."""
    usage = Usage(model.links, model.partial_rows)
    return with_usage(data, usage, len(model.lags or ()), model.feedback)


def essential(links: Links) -> Links:
    """No links at all, if they would leave every lag as it is."""
    return () if set(links) == {("",)} else links


def source_of(model: Switching) -> tuple[int, ...] | None:
    """What is fixed or shared, as `Switching` holds it; None if nothing is."""
    return model._source


def with_source(model: Switching, source: Any) -> Switching:
    if source is None or np.array_equal(source, np.arange(len(source))):
        return evolve(model, _source=None)
    return evolve(model, _source=tuple(map(int, source)))


def _counts_partial_rows(regimes: Sequence[Family], asked: bool | None) -> bool:
    if asked is None:
        asked = all(r.partial_rows is True and takes_partial_rows(r) for r in regimes)
    for regime in regimes if asked else ():
        if not takes_partial_rows(regime):
            raise ValueError(
                f"partial_rows=True needs the law of some targets without the others, and "
                f"{name_of(regime)} has no marginal_log_density."
            )
    return bool(asked) and regimes[0].count_targets() > 1


def _as_chain(transition: Any, regimes: int) -> Table | Logit:
    transition = sticky(regimes) if transition is None else transition
    shape = transition.known.shape if isinstance(transition, Logit) else as_floats(transition).shape
    if shape != (regimes, regimes):
        raise ValueError(f"There are {regimes} regime(s), but the transition has shape {shape}.")
    return transition if isinstance(transition, Logit) else Table(transition)


def _as_start(initial: Any, regimes: int) -> Table | None:
    if not isinstance(initial, str):
        initial = as_floats(initial)
        if initial.shape != (regimes,):
            raise ValueError(
                f"There are {regimes} regime(s), but initial has shape {initial.shape}."
            )
        return Table(initial[None], "initial distribution")
    require_known("initial distribution", initial, ("stationary", "uniform", "free"))
    if initial == "stationary":
        return None
    uniform = Table(np.full((1, regimes), 1 / regimes))
    return (
        uniform if initial == "free" else uniform.pin({(0, k): 1 / regimes for k in range(regimes)})
    )

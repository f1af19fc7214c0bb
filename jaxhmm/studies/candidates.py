"""The models among which `select` searches, and how their densities are compared across scales."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxhmm.data.columns import as_list
from jaxhmm.data.conforming import conform
from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.scales import Scale
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.forecasting.distribution import joined
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.forecasting.scores import Trial
from jaxhmm.models.building.build import MAX_REGIMES, build_model
from jaxhmm.models.building.options import default_garch_start
from jaxhmm.models.experts.base import input_weights
from jaxhmm.models.families.base import experts_of
from jaxhmm.models.parameters.constraints import without_regressors
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.switching import Switching, as_used
from jaxhmm.results.fit import Fit
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import FitWarning, require_count, warn

MAX_VALUES = 10_000
Range = int | Iterable[int]
Transform = str | float | None


class Candidate(NamedTuple):
    """One model. Its networks may have a `skip`, and may be `sharper` than the prior has them by a factor."""

    transform: Transform
    regimes: int
    lags: int
    hidden: int
    skip: bool = False
    sharper: int = 1

    def __str__(self) -> str:
        parts = {
            f"{self.regimes} regimes": self.regimes > 1,
            f"{self.hidden} units" if self.hidden else "linear": True,
            "skip": self.skip,
            f"sharper ×{self.sharper}": self.sharper > 1,
            f"{self.lags} lag(s)": True,
            f"{self.transform}": isinstance(self.transform, str),
            f"power {self.transform}": isinstance(self.transform, float),
        }
        return ", ".join(words for words, applies in parts.items() if applies)


@dataclass(frozen=True)
class Candidates:
    """The arguments of `select` that say what to try. Sizes that are None are left to the search.

    Attributes:
        designs: the same rows on each scale.
        zero: if scales are compared where the target has zeros, the value below which it counts as one.
    """

    designs: dict[Transform, Design]
    regimes: list[int] | None
    lags: list[int] | None
    hidden: list[int] | None
    options: dict[str, Any]
    zero: float | None

    @classmethod
    def parse(
        cls,
        data: Design,
        transform: Transform | Iterable[Transform],
        regimes: Range | Literal["auto"],
        lags: Range | None,
        hidden: Range | None,
        options: dict[str, Any],
    ) -> "Candidates":
        counts = None
        if not (isinstance(regimes, str) and regimes == "auto"):
            counts = _enough_for_the_labels(_values("regimes", regimes, least=1), data)
        orders = None if lags is None else _values("lags", lags)
        widths = None if hidden is None else _values("hidden", hidden)
        designs = _on_each_scale(data, transform)
        found = cls(designs, counts, orders, widths, options, _zero_of(list(designs.values())))
        if orders and orders[-1] > found.longest_lag:
            raise ValueError(
                f"lags reaches {orders[-1]}, but the data hold lags only up to {found.longest_lag}."
            )
        if options.get("garch") and options.get("garch_start") is None:
            start = default_garch_start(found.counts[0])  # All must count the same rows.
            return replace(found, options=options | {"garch_start": start})
        return found

    @property
    def data(self) -> Design:
        """The rows on the first scale."""
        return next(iter(self.designs.values()))

    @property
    def longest_lag(self) -> int:
        return max(self.data.labels.columns.lags, default=0)

    @property
    def counts(self) -> list[int]:
        """The numbers of regimes that may be tried, in turn."""
        return self.regimes or [*range(_needed_by_labels(self.data), MAX_REGIMES + 1)]

    def can_have_units(self, order: int) -> bool:
        return bool(order or self.data.labels.columns.inputs) and "expert" not in self.options

    def model(self, candidate: Candidate, share: float | None) -> Switching | None:
        """None if the options rule it out, or if its parameters are over a `share` of the observations.

        A size that the user asked for is never passed over without a word.
        """
        data, (_, regimes, lags, hidden, skip, _) = self.designs[candidate.transform], candidate
        is_asked = (bool(self.hidden) or not hidden) and (bool(self.regimes) or share is None)
        try:
            options: Any = {"skip": skip} | self.options
            model = build_model(data, regimes=regimes, hidden=hidden, **options)
        except ValueError:
            if is_asked:
                raise
            return None  # The options, such as a shared regressor, allow only linear experts.
        model = _up_to_lag(model, data, lags)
        observations = as_used(model, data).n_obs * data.targets.shape[1]
        if share is None or FreeParameters.of(model, data).free.sum() <= share * observations:
            return model
        if is_asked:
            warn(
                f"{regimes} regime(s) of {hidden} hidden units were not tried: they need over "
                f"{share:.0%} as many parameters as there are observations.",
                FitWarning,
            )
        return None

    @float64()
    def predictions(self, fit: Fit, data: Design, rows: RowNumbers) -> Trial:
        """Those of `rows`, one step ahead and at the estimate, with densities in the data's own units.

        A root has no Jacobian at zero. So there each model is scored by its probability of a value that
        would round to zero, which like the other rows' densities is fair to all scales.
        """
        data, observed = fit.at_estimate.conformed(data), untransformed(data).targets[rows]
        found = joined(list(fit.at_estimate.distributions(data, rows, 1, Sampling(), None)))
        log_densities, errors = found.log_density(observed)
        if self.zero is not None:
            limits = np.where(observed == 0, self.zero, np.nan)
            below = found.log_tail(limits, -1, np.ones_like(limits))
            log_densities = np.where(observed[:, 0] == 0, below[:, 0], log_densities)
        return Trial(log_densities, errors, found.mean())


def _values(what: str, values: Any, least: int = 0) -> list[int]:
    is_several = isinstance(values, Iterable) and not isinstance(values, str)
    given = list(islice(values, MAX_VALUES + 1)) if is_several else [values]
    if len(given) > MAX_VALUES:
        raise ValueError(f"{what} holds more than the limit of {MAX_VALUES:,} values to try.")
    listed = sorted({require_count(what, value, least) for value in given})
    if not listed:
        raise ValueError(f"{what} holds no value to try.")
    return listed


def _on_each_scale(
    data: Design, transform: Transform | Iterable[Transform]
) -> dict[Transform, Design]:
    """A scale that the values cannot take is passed over with a warning, unless all are."""
    columns = data.labels.columns
    if transform is None:
        return {columns.scale.transform: data}
    scales = [Scale.parse(each, columns.scale.differences) for each in as_list(transform)]
    if not scales:
        raise ValueError("transform holds no value to try.")
    if any(columns.symbols):
        raise ValueError("A target of text has no transform.")
    designs, faults = {}, {}
    for scale in scales:
        try:
            designs[scale.transform] = conform(data, replace(columns, scale=scale))
        except ValueError as fault:
            faults[scale.transform] = fault
    if not designs:
        raise next(iter(faults.values()))
    for name, fault in faults.items():
        warn(f"transform={name!r} was not tried. {fault}", FitWarning)
    return designs


def _zero_of(designs: list[Design]) -> float | None:
    """Half the least positive value, if some scale has no Jacobian on some row."""
    values, scales = untransformed(designs[0]).targets, [d.labels.columns.scale for d in designs]
    if len(scales) == 1 or not any(scale.is_singular(values).any() for scale in scales):
        return None
    if values.shape[1] > 1:
        raise ValueError(
            "Some values are zero, where a root or a power has no Jacobian. Such scales can be compared "
            "for one target, and not for several. 'log1p' serves for either."
        )
    return float(values[values > 0].min(initial=np.inf)) / 2


def _needed_by_labels(data: Design) -> int:
    known = data.known_regimes
    return 1 if known is None else int(np.nanmax(known, initial=0)) + 1


def _enough_for_the_labels(counts: list[int], data: Design) -> list[int]:
    """The numbers of regimes that have one for every known label. If none has, the fit will say why."""
    needed = _needed_by_labels(data)
    too_few = [count for count in counts if count < needed]
    if too_few in ([], counts):
        return counts
    warn(
        f"regimes={too_few} was not tried: the labels in {data.labels.columns.known_regimes!r} "
        f"need at least {needed} regimes.",
        FitWarning,
    )
    return counts[len(too_few) :]


def _up_to_lag(model: Switching, data: Design, order: int) -> Switching:
    """`model` with the weights of longer lags fixed at zero, so that all orders share their rows."""
    data = as_used(model, data)
    columns = data.labels.columns
    is_longer = [term.column in columns.targets and term.lag > order for term in columns.regressors]
    if not (longer := np.flatnonzero(is_longer).tolist()):
        return model
    if any(input_weights(expert) is None for r in model.regimes for expert in experts_of(r)):
        raise ValueError("Lag orders can be compared only for built-in experts.")
    return without_regressors(model, data, longer)

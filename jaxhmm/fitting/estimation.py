"""What an estimation leaves behind. A `Fit` adds all that can be asked of it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design
from jaxhmm.fitting.objective import Criterion
from jaxhmm.fitting.options import Options, options_from_names
from jaxhmm.forecasting.filtering import ordered
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.switching import Switching
from jaxhmm.models.vectors import unflatten

# The `method` of a fit whose parameters are known.
GIVEN = "given"
MAX_GOOD_STARTS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Estimation:
    """The best start's model, with the record of all the starts. `Fit` explains the attributes."""

    model: Switching
    data: Design
    log_likelihood: float
    converged: bool
    restarts: pd.DataFrame
    traces: pd.DataFrame
    method: str
    criterion: Criterion
    weight_decay: float
    notes: tuple[str, ...] = ()
    history: pd.DataFrame | None = None
    prior: Prior | None = None
    log_prior: float = 0.0
    # The flat parameters of the other sound starts, best first.
    runners_up: Float[np.ndarray, "start parameter"] = field(
        default_factory=lambda: np.zeros((0, 0))
    )
    # If rows were appended to `data`, the estimation as it was before any of them.
    before_append: Self | None = None
    options: Options | None = None

    @property
    def n_obs(self) -> int:
        """The number of rows that count in the likelihood."""
        return self.data.n_obs

    @cached_property
    def n_params(self) -> int:
        """The number of free parameters: fixed and pruned ones do not count, shared ones once."""
        return int(table_of(self.model, self.data).free.sum())

    @property
    def as_fitted(self) -> Self:
        """The same without any appended rows. Errors, posteriors and a recursion's start come from it."""
        return self.before_append or self


def options_of(found: Estimation) -> Options:
    if found.options is not None:
        return found.options
    history: Any = found.history
    is_pruned = history is not None and bool(history["step"][history["chosen"]].count())
    return options_from_names(found.method, len(found.restarts), is_pruned)


def is_degenerate(found: Estimation) -> bool:
    """Whether there were starts, and none was sound."""
    statuses = set(found.restarts["status"])
    return bool(statuses) and not statuses & {"converged", "capped"}


def good_starts(found: Estimation) -> list[Switching]:
    """The best few that ended at distinct optima, not far behind the best. Their regimes are in order."""
    found = found.as_fitted
    table = found.restarts[found.restarts["status"].isin(["converged", "capped"])]
    values = np.asarray(table["criterion"])
    if found.criterion != "likelihood":
        values = (
            -found.n_obs / 2 * (np.log(values) if found.criterion == "least_squares" else values)
        )
    behind = np.sort(values.max(initial=-np.inf) - values)[1:]
    starts, last = [found.model], 0.0
    for gap, others in zip(behind, found.runners_up, strict=False):
        if len(starts) < MAX_GOOD_STARTS and last + 0.01 < gap < 3 + 0.05 * found.n_obs:
            starts.append(ordered(unflatten(found.model, others), found.data, True)[0])
            last = gap
    return starts

"""What an estimation leaves behind, and what follows from that without new data."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design, labels
from jaxhmm.estimators.estimation import Estimation
from jaxhmm.estimators.objective import Criterion
from jaxhmm.forecasting.forecaster import Forecaster
from jaxhmm.forecasting.tables import Request, as_levels
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.logit import Logit
from jaxhmm.models.vectors import unflatten
from jaxhmm.parameters.free import FreeParameters, unused_regressors
from jaxhmm.results.estimates import estimate_table, given_table
from jaxhmm.results.information import INFORMATIONS, Information
from jaxhmm.results.stability import Stability, stability
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import require_count, require_known

# The `method` of a fit whose parameters are known.
GIVEN = "given"


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The part of `Fit` that summaries and files are made from. `Fit` explains the attributes."""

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
    # The flat parameters of the other sound starts, best first.
    _runners_up: Float[np.ndarray, "start parameter"] = field(
        default_factory=lambda: np.zeros((0, 0))
    )

    @property
    def n_obs(self) -> int:
        return self.data.n_obs

    @cached_property
    def n_params(self) -> int:
        """The number of free parameters: fixed and pruned ones do not count, shared ones once."""
        return int(FreeParameters.of(self.model, self.data).free.sum())

    @property
    def aic(self) -> float:
        return -2 * self.log_likelihood + 2 * self.n_params

    @property
    def bic(self) -> float:
        return -2 * self.log_likelihood + self.n_params * float(np.log(self.n_obs))

    @cached_property
    def params(self) -> pd.DataFrame:
        """`estimates()` with its defaults."""
        return self.estimates()

    def estimates(
        self, *, information: Information = "observed", level: float = 0.95
    ) -> pd.DataFrame:
        """One row per free parameter: `estimate`, `std_error`, `z`, `p_value`, `lower`, `upper`.

        Where there is no standard error, `note` says why.

        Args:
            information: `"observed"`, `"gauss_newton"`, `"outer_product"` or `"sandwich"`.
            level: of the confidence interval.
        """
        require_known("information", information, INFORMATIONS)
        with float64():
            [level] = as_levels(level, "level")
            if self.method == GIVEN:
                return given_table(self.model, self.data)
            options = self.criterion, self.weight_decay
            estimation = Estimation.of(
                self.model, self.data, *options, is_sound=not is_degenerate(self)
            )
            return estimate_table(estimation, information, level)

    def stability(self, moment: float = 2) -> Stability:
        """A sufficient condition for an ergodic process with that `moment` finite (thesis 8.1.3)."""
        return stability(self.model, moment)

    @property
    def dropped(self) -> list[str]:
        """The regressors that the model does without, all their weights being fixed at zero."""
        return list(compress(self.data.regressor_names, unused_regressors(self.model, self.data)))

    @property
    def transition(self) -> Float[np.ndarray, "regime regime"]:
        """P(next regime j | regime i); if covariates drive it, its mean over the training rows."""
        matrices = np.asarray(self.model.chain(self.data.transition_inputs.T))
        return matrices.mean(0) if isinstance(self.model.chain, Logit) else matrices

    @property
    def expected_durations(self) -> Float[np.ndarray, " regime"]:
        """The mean number of steps that a visit to each regime lasts."""
        leaving = (self.transition * (1 - np.eye(self.model.n_regimes))).sum(1)
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / leaving


R = TypeVar("R", bound=Record)


def runners_up(record: Record) -> Float[np.ndarray, "start parameter"]:
    return record._runners_up


def with_runners_up(record: R, values: Float[np.ndarray, "start parameter"]) -> R:
    return replace(record, _runners_up=values)


def is_degenerate(record: Record) -> bool:
    """Whether there were starts, and none was sound."""
    statuses = set(record.restarts["status"])
    return bool(statuses) and not statuses & {"converged", "capped"}


def forecaster(record: Record, average: int = 1) -> Forecaster:
    """That of the best `average` starts, with equal weights."""
    others = record._runners_up[: require_count("average", average, 1) - 1]
    if len(others) + 1 < average:
        raise ValueError(f"average={average}, but this fit keeps {len(others) + 1} sound start(s).")
    models = [record.model, *(unflatten(record.model, values) for values in others)]
    return Forecaster(models, record.data, is_estimated=record.method != GIVEN)


def error_scatter(record: Record) -> Float[np.ndarray, "target target"]:
    """The mean outer product of the one-step errors on the training rows."""
    data = record.data
    if labels(data).columns.symbols:
        raise ValueError("A target of text has no squared error. Use the BIC or the AIC.")
    means = forecaster(record).predict(data, Request(()), 1, None, 0).to_numpy()
    errors = (data.targets - means)[data.observed]
    return errors.T @ errors / data.n_obs

"""The forecaster of a fit that has no prior."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jaxhmm.data.design import Design
from jaxhmm.data.scales import Scale
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.distribution import Distribution, Support
from jaxhmm.forecasting.predictor import Future, Predictor, Sampling


@dataclass(frozen=True, eq=False)
class Estimated(Predictor):
    """Its distributions average over draws of the parameters, and its means are those of the `estimate`.

    Under a flat prior the posterior has explosive parameters in its tails, so a mean over it need not exist.
    `over_draws` is called only once a distribution is needed.
    """

    estimate: Predictor
    over_draws: Callable[[], Predictor]

    @property
    def training(self) -> Design:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.estimate.training

    @property
    def support(self) -> Support:
        return self.estimate.support

    def conformed(self, data: Any) -> Design:
        return self.estimate.conformed(data)

    def distributions(
        self, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling, block: int | None
    ) -> Iterator[Distribution]:
        return self._posterior.distributions(data, rows, horizon, sampling, block)

    def futures(
        self, data: Design, steps: int, inputs: Any, sampling: Sampling
    ) -> Iterator[Future]:
        return self._posterior.futures(data, steps, inputs, sampling)

    @property
    def scales(self) -> tuple[Scale, ...]:
        return self.estimate.scales

    def fitted_inputs(self) -> list[Design]:
        return self.estimate.fitted_inputs()

    def conditioned_on(self, given: Any) -> Predictor:
        return Estimated(
            self.estimate.conditioned_on(given), lambda: self._posterior.conditioned_on(given)
        )

    def for_points(self) -> Predictor:
        return self.estimate

    def with_regimes(self) -> Predictor:
        return self.estimate.with_regimes()

    @cached_property
    def _posterior(self) -> Predictor:
        return self.over_draws()

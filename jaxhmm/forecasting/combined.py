"""Predictions from a weighted mixture of forecasters, whatever their lags, transforms and families."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhmm.data.common import conformed_to_common, laid_out_as
from jaxhmm.data.design import Design
from jaxhmm.data.future import needed_inputs
from jaxhmm.data.scales import Scale
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.distribution import Distribution, Support
from jaxhmm.forecasting.horizons import in_blocks
from jaxhmm.forecasting.mixture import common_support, mixture
from jaxhmm.forecasting.predictor import Future, Predictor, Sampling
from jaxhmm.support.compiling import side_by_side

# Rows are mixed so many at a time, which bounds the memory.
BLOCK = 512


@dataclass(frozen=True, eq=False)
class Combined(Predictor):
    """`training` is the common design of the `members`."""

    members: Sequence[Predictor]
    weights: Float[np.ndarray, " member"]
    training: Design

    @property
    def support(self) -> Support:
        return common_support([member.support for member in self.members])

    @property
    def scales(self) -> tuple[Scale, ...]:
        return tuple(scale for member in self.members for scale in member.scales)

    @property
    def is_bayesian(self) -> bool:
        return all(member.is_bayesian for member in self.members)

    def fitted_inputs(self) -> list[Design]:
        return [each for member in self.members for each in member.fitted_inputs()]

    def for_points(self) -> Predictor:
        members = [member.for_points() for member in self.members]
        return self if members == list(self.members) else replace(self, members=members)

    def with_regimes(self) -> Predictor:
        raise ValueError(
            "Each member has regimes of its own. Ask one of .members for regimes= or experts=."
        )

    def conformed(self, data: Any) -> Design:
        if data is None or data is self.training:
            return self.training
        return conformed_to_common(data, self.training.labels.columns)

    def distributions(
        self, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling, block: int | None
    ) -> Iterator[Distribution]:
        each, block = [], block or BLOCK
        for member, own_sampling in zip(
            self._reaching(horizon), self._samplings(sampling), strict=True
        ):
            own, places = for_member(member, data)
            each.append(member.distributions(own, places[rows], horizon, own_sampling, block))
        for _ in in_blocks(rows, block):
            yield mixture(side_by_side(next, each), self.weights)

    def futures(
        self, data: Design, steps: int, inputs: Any, sampling: Sampling
    ) -> Iterator[Future]:
        return self._futures(data, steps, inputs, sampling, False)

    def futures_in_blocks(
        self, data: Design, steps: int, inputs: Any, sampling: Sampling
    ) -> Iterator[Future]:
        in_bulk = all(member.forecasts_in_blocks for member in self.members)
        return self._futures(data, steps, inputs, sampling, in_bulk)

    def _reaching(self, steps: int) -> Sequence[Predictor]:
        """The members. If any reaches so far, those that do not leave it the further steps."""
        if all(each.reach is not None and each.reach < steps for each in self.members):
            return self.members
        return [member.among_others() for member in self.members]

    def _futures(
        self, data: Design, steps: int, inputs: Any, sampling: Sampling, in_bulk: bool
    ) -> Iterator[Future]:
        designs = [for_member(member, data)[0] for member in self.members]
        takes_inputs = np.array([bool(needed_inputs(d.labels.columns, steps)) for d in designs])
        each = [
            (member.futures_in_blocks if in_bulk else member.futures)(
                own, steps, inputs if takes or not takes_inputs.any() else None, drawn
            )
            for member, own, takes, drawn in zip(
                self._reaching(steps), designs, takes_inputs, self._samplings(sampling), strict=True
            )
        ]
        sequence = 0
        futures: list[Any]
        while all(futures := side_by_side(lambda own: next(own, None), each)):
            yield Future(
                futures[takes_inputs.argmax()].rows,
                mixture([future.distribution for future in futures], self.weights),
                partial(self._sample_paths, futures, steps, sampling.branch(len(each), sequence)),
            )
            sequence += 1

    def _samplings(self, sampling: Sampling) -> list[Sampling]:
        """A lone member simulates exactly as it does outside the mixture."""
        if (count := len(self.members)) == 1:
            return [sampling]
        return [sampling._replace(parts=sampling.parts * count).branch(k) for k in range(count)]

    def _sample_paths(
        self, futures: Sequence[Any], steps: int, sampling: Sampling, count: int
    ) -> Float[np.ndarray, "step target sample"]:
        """Each path is one member's, so a member that does not reach the last step gives none."""
        able = np.flatnonzero([(each.reach or steps) >= steps for each in self.members])
        draws = np.array(side_by_side(lambda k: futures[k].sample_paths(count), able))
        shares, size = (
            self.weights[able] / self.weights[able].sum(),
            (draws.shape[1] // steps, count),
        )
        origins = sampling.generator().choice(len(able), size, p=shares).repeat(steps, 0)
        return np.take_along_axis(draws, origins[None, :, None], 0)[0]


def for_member(member: Predictor, data: Design) -> tuple[Design, RowNumbers]:
    """The common design `data` as `member` lays it out, and where the rows of `data` are in that."""
    own, places = laid_out_as(data, member.training.labels.columns)
    return member.conformed(own), places

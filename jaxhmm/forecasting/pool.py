"""Predictions from a weighted pool of fits, whatever their lags, transforms and families."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxhmm.data.common import conformed_to_common, laid_out_as
from jaxhmm.data.design import Design, labels
from jaxhmm.data.future import joined_futures, needed_inputs
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.forecaster import Forecaster
from jaxhmm.forecasting.pooled import Pooled
from jaxhmm.forecasting.predictor import Lawgiver, Predictor
from jaxhmm.forecasting.tables import Request, as_frame, sample_columns
from jaxhmm.support.compiling import float64, side_by_side
from jaxhmm.support.messages import require_count

# Rows are pooled so many at a time, which bounds the memory.
BLOCK = 512
# Each member's paths in a forecast, unless the user says.
PATHS = 4096


@dataclass(frozen=True, eq=False)
class Pool(Predictor):
    """`training` is the common design of the `members`."""

    members: Sequence[Forecaster]
    weights: Float[np.ndarray, " member"]
    training: Design

    def conformed(self, data: Any) -> Design:
        if data is None or data is self.training:
            return self.training
        return conformed_to_common(data, labels(self.training).columns)

    @property
    def circular(self) -> Bool[np.ndarray, " target"]:
        return self.members[0].circular

    def lawgiver(self, data: Design) -> Lawgiver:
        def of_member(member: Forecaster) -> tuple[Lawgiver, RowNumbers]:
            own, places = _for_member(member, data)
            return member.lawgiver(own), places

        givers = side_by_side(of_member, self.members)

        def laws(rows: RowNumbers, horizon: int, paths: int | None, seed: int) -> Iterator[Any]:
            for part in np.split(rows, range(BLOCK, len(rows), BLOCK)):
                yield Pooled(
                    side_by_side(
                        lambda own, part=part: list(own[0](own[1][part], horizon, paths, seed)),
                        givers,
                    ),
                    self.weights,
                )

        return laws

    def predict(
        self, data: Design, request: Request, horizon: int, paths: int | None, seed: int
    ) -> pd.DataFrame:
        _require_no_regimes(request)
        return as_frame(
            self.answers(data, np.arange(len(data)), request, horizon, paths, seed), data
        )

    def forecast(
        self,
        data: Design,
        request: Request,
        steps: int,
        inputs: Any,
        samples: int,
        paths: int | None,
        seed: int,
    ) -> pd.DataFrame:
        _require_no_regimes(request)
        steps, seed = require_count("steps", steps, 1), require_count("seed", seed)
        paths = PATHS if paths is None else paths
        designs = [_for_member(member, data)[0] for member in self.members]
        takes_inputs = np.array(
            [bool(needed_inputs(labels(own).columns, steps)) for own in designs]
        )
        futures = [
            member.futures(
                own, steps, inputs if takes or not takes_inputs.any() else None, samples, paths
            )
            for member, own, takes in zip(self.members, designs, takes_inputs, strict=True)
        ]
        tables = []
        for sequence, each in enumerate(zip(*futures, strict=True)):
            ends = side_by_side(
                lambda k, each=each: self.members[k].ahead(each[k], steps, paths, seed + k),
                range(len(each)),
            )
            with float64():
                law: Any = Pooled([laws for _, laws in ends], self.weights)
                columns = request.answer(law)
                if samples:
                    draws = np.array([future.samples(samples, sequence) for future, _ in ends])
                    origins = np.random.default_rng([seed, sequence]).choice(
                        len(ends), samples, p=self.weights
                    )
                    chosen = np.take_along_axis(draws, origins[None, None, None], 0)[0]
                    columns |= sample_columns(chosen, request.symbols)
            tables.append(as_frame(columns, each[takes_inputs.argmax()][-steps:]))
        return joined_futures(tables, data)


def _for_member(member: Forecaster, data: Design) -> tuple[Design, RowNumbers]:
    own, places = laid_out_as(data, labels(member.training).columns)
    return member.conformed(own), places


def _require_no_regimes(request: Request) -> None:
    if request.regimes or request.experts:
        raise ValueError(
            "Each member has regimes of its own. Ask one of .members for regimes= or experts=."
        )

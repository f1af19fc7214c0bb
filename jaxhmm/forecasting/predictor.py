"""What a predictor must give, for every table, score, plot and combination to work on it."""

import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, UInt32

from jaxhmm.data.appending import continued
from jaxhmm.data.design import Design
from jaxhmm.data.future import extended
from jaxhmm.data.scales import Scale
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.data.tables import TableLike
from jaxhmm.forecasting.batching import Steps, at_once
from jaxhmm.forecasting.distribution import NOT_EXPLAINED, Distribution, Support
from jaxhmm.support.messages import require_count

NOT_JOINT = (
    "totals= needs the result of autofit or fit_direct. This model takes its series to be independent, so "
    "the band of their total would be too narrow. Its means can be added up as they are."
)


class Sampling(NamedTuple):
    """How to simulate: along so many `paths`, or for None along the usual number.

    The members of a combination divide the usual number into `parts`. Each `stream` of one `seed`
    has random numbers of its own. Sample paths have a stream for each series, from number `series` on.
    Unless it `is_joint`, they need not show how the series go together.
    """

    paths: int | None = None
    seed: int = 0
    parts: int = 1
    stream: tuple[int, ...] = ()
    series: int = 0
    is_joint: bool = True

    @classmethod
    def parse(cls, paths: int | None, seed: "int | Sampling") -> "Sampling":
        paths = None if paths is None else require_count("paths", paths, 1)
        if isinstance(seed, Sampling):
            return seed._replace(paths=paths)
        return cls(paths, require_count("seed", seed))

    def branch(self, *numbers: int) -> "Sampling":
        return self._replace(stream=(*self.stream, *numbers))

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=self.stream))

    def key_data(self, count: int) -> UInt32[np.ndarray, "key 2"]:
        """For so many of JAX's keys. Making them here compiles nothing."""
        return self.generator().integers(2**32, size=(count, 2), dtype=np.uint32)


@dataclass(frozen=True)
class Ahead:
    """What a forecast is of: so many `steps` beyond `data`, with these `inputs`."""

    data: Design
    steps: int
    inputs: TableLike | None

    @cached_property
    def sequences(self) -> list[Design]:
        """As `extended` gives them. So every sequence's inputs are checked before the first is simulated."""
        return list(extended(self.data, self.steps, self.inputs))


class Future(NamedTuple):
    """The rows after the end of one sequence. `sample_paths(count)` draws whole paths through them."""

    rows: Design
    distribution: Distribution
    sample_paths: Callable[[int], Float[np.ndarray, "step target sample"]]


class Predictor(abc.ABC):
    """A fitted model as a source of distributions: of rows within some data, and of rows beyond them.

    Its `data` come from `conformed`. Use it, and its distributions, under `float64()`.
    """

    training: Design
    # Whether its `futures` can come in blocks of many sequences. All such predictors cut the same blocks.
    forecasts_in_blocks: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def support(self) -> Support: ...

    @abc.abstractmethod
    def conformed(self, data: TableLike | Design | None) -> Design:
        """A design or a table, laid out like the training data; for None, those."""

    @abc.abstractmethod
    def distributions(
        self, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling, block: int | None
    ) -> Iterator[Distribution]:
        """Those of `rows`, from `horizon` steps before each: `block` rows at a time, or as suits it."""

    @abc.abstractmethod
    def futures(
        self,
        data: Design,
        steps: int,
        inputs: TableLike | None,
        sampling: Sampling,
        in_blocks: bool = False,
    ) -> Iterator[Future]:
        """One for each sequence of a panel, and otherwise one for the last sequence.

        With `in_blocks`, a future may hold the rows of several sequences, under their names.
        """

    def futures_in_steps(self, ahead: Ahead, sampling: Sampling) -> Steps[Iterator[Future]]:
        """Its `futures`, in blocks. A predictor whose work can go into a batch says so here."""
        return at_once(self.futures(ahead.data, ahead.steps, ahead.inputs, sampling, True))

    @property
    def reach(self) -> int | None:
        """The most steps ahead that it takes, if there is a limit."""
        return None

    def among_others(self) -> "Predictor":
        """The same predictor, which does not refuse steps beyond its reach but gives them no prediction."""
        return self

    def continued(self, rows: TableLike | Design | None) -> Design:
        """`conformed`, where a sequence that goes on from the predictor's own rows gets those too."""
        return self.conformed(continued(self.conformed(None), rows))

    def running(self, data: Design) -> Design:
        """The series that get a forecast. Those of one model may be of any eras, so by default all do."""
        return data

    @property
    def scales(self) -> tuple[Scale, ...]:
        """Those on which it models the targets. A warning of explosive paths takes them into account."""
        return ()

    @property
    def is_bayesian(self) -> bool:
        """Whether it averages over the uncertainty of its parameters."""
        return False

    def fitted_inputs(self) -> list[Design]:
        """The designs to whose inputs it was fitted."""
        return [self.training]

    def conditioned_on(self, given: TableLike) -> "Predictor":
        """The predictor whose `futures` pass through these values of some targets."""
        raise ValueError(
            "given= needs one switching model, from fit or its posterior. A combination's weights would "
            "have to change with the given values, and a direct forecast has no steps to condition."
        )

    def require_joint_paths(self) -> None:
        """Refuse, unless its sample paths show how the series of a panel go together."""
        raise ValueError(NOT_JOINT)

    def for_points(self) -> "Predictor":
        """The predictor whose means, and probabilities of symbols, this one reports."""
        return self

    def effects(self, level: float) -> pd.DataFrame:
        """Those of its inputs and holidays, as `Result.effects` gives them."""
        raise ValueError(f"effects() {NOT_EXPLAINED}")

    def with_regimes(self) -> "Predictor":
        """The predictor whose distributions have the regimes that this one reports."""
        raise ValueError("This forecaster has no regimes, so regimes= and experts= do not apply.")

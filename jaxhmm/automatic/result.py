"""`DirectFit`, the result of `fit_direct` and the member of `autofit`'s, and the classes that it saves."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd

from jaxhmm.automatic.catalogue import Inputs, Kinds, Setting
from jaxhmm.automatic.effects import Basis, Effects
from jaxhmm.automatic.forecaster import Learnt, NetworkForecaster
from jaxhmm.automatic.format3.layout import Layout, Steady
from jaxhmm.automatic.format3.network import Calibration, Member, Networks, Projection, Trained
from jaxhmm.automatic.format3.smoothers import Shared, Smoothers
from jaxhmm.automatic.further import DirectOptions, Further
from jaxhmm.automatic.network import Layer, Network
from jaxhmm.automatic.reader import Extras
from jaxhmm.automatic.windowed import WindowForecaster, facts_of, history_of
from jaxhmm.data.appending import appended
from jaxhmm.data.design import Design
from jaxhmm.data.panels import by_place, is_list_of_series
from jaxhmm.data.times.clock import Clock
from jaxhmm.results.base import Result
from jaxhmm.results.fit import Fit
from jaxhmm.results.storage.archive import Document
from jaxhmm.results.storage.codec import Codec
from jaxhmm.results.storage.tables import encode_data
from jaxhmm.results.summary import appended_facts, laid_out

LEARNT = Codec(
    *(Basis, Clock, DirectOptions, Effects, Extras, Further, Inputs, Kinds, Learnt, Setting),
    *(Layout, Steady, Calibration, Trained, Shared),
    Dense=Layer,
    Pretrained=Network,
    Layer=Projection,
    Network=Member,
)


@dataclass(frozen=True, eq=False, repr=False)
class DirectFit(Result):
    """A network that predicts all the steps of a forecast at once, with the data that it was given.

    `predict`, `forecast`, `evaluate`, `exceedances`, `score`, `residuals`, `diagnostics` and `save` are those
    of `Fit`. Their `data` may hold series that the network never saw, of any scale and length. Nothing is
    simulated but `samples`, so `paths` has no effect. Regimes are numbered from the calmest up. The members
    of `Fit` that need a likelihood or a Markov chain raise an error that says so.
    """

    # The options, and what was learnt. A file of format 3 has other parts, which `predictor` tells apart.
    _parts: tuple[Any, ...]
    training: Design
    _appended: Design | None = None

    prior: ClassVar[None] = None
    notes: ClassVar[tuple[str, ...]] = ()

    @property
    def data(self) -> Design:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The training data, and any rows that were appended."""
        return self._appended or self.training

    @cached_property
    def predictor(self) -> WindowForecaster:  # pyright: ignore[reportIncompatibleMethodOverride]
        parts, data = self._parts, (self.training, self._appended)
        if isinstance(parts[1], Learnt):
            return NetworkForecaster(parts[1], *data)
        kind = Networks if isinstance(parts[0], DirectOptions) else Smoothers
        return kind(parts[-2], parts[-1], *data)

    @property
    def options(self) -> DirectOptions:
        """Those by which it is trained again. A panel's smoothing, from a file of format 3, had none."""
        first = self._parts[0]
        return first if isinstance(first, DirectOptions) else DirectOptions(1, max_iterations=0)

    @property
    def n_obs(self) -> int:
        """The number of values in `data`."""
        return int(np.count_nonzero(~np.isnan(self.data.targets)))

    @property
    def horizon(self) -> int:
        """The steps that it was trained for."""
        return self._parts[0].horizon

    @property
    def n_params(self) -> int:
        """The number of weights in all the networks."""
        learnt = self._parts[-1]
        owners = (learnt, learnt.further) if isinstance(learnt, Learnt) else (learnt,)
        networks = [
            getattr(each, name, None) for each in owners for name in ("network", "networks")
        ]
        return sum(leaf.size for leaf in jax.tree.leaves(networks))

    @property
    def history(self) -> pd.DataFrame:
        """The `validation_loss` by iteration: minus the mean log-density of a step, in the windows' units."""
        return history_of(self.predictor)

    def append(self, rows: Any) -> Self:
        """The same model, with `rows` added to the data, as in `Fit.append`. A series may be new."""
        if is_list_of_series(rows) and self.data.labels.is_panel:
            rows = by_place(rows, self.data.labels.columns.targets[0])
        rows = self.predictor.as_series(rows, self.data)
        return replace(self, _appended=self.predictor.conformed(appended(self.data, rows)))

    def summary(self) -> str:
        """What the network reads, and how it was trained, as text."""
        return laid_out(facts_of(self.predictor) | appended_facts(self))

    def __repr__(self) -> str:
        return f"DirectFit({self.data.first.sum():,} series, {len(self.data):,} rows, horizon {self.horizon})"

    def _document(self) -> Document:
        return {"direct": LEARNT.encode(self._parts)} | encode_data(self.training, self.data)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name[0] == "_" or not (name in dir(Fit) or name in Fit.__dataclass_fields__):
                raise AttributeError(f"A DirectFit has no {name!r}.")
            raise AttributeError(
                f"A DirectFit has no {name!r}: it predicts from the window before each origin, with no "
                "Markov chain and no likelihood of a whole series. See summary(), score() and evaluate(), "
                "or use fit for such a model."
            )


def options_behind(result: DirectFit) -> DirectOptions:
    return result.options

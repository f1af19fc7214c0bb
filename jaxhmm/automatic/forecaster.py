"""The forecaster of the pretrained network. It runs on NumPy, so a forecast compiles nothing."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhmm.automatic.calendars import Times
from jaxhmm.automatic.dependence import Dependence
from jaxhmm.automatic.distribution import StudentMixture
from jaxhmm.automatic.effects import Effects
from jaxhmm.automatic.further import LEAST_ROWS, Further
from jaxhmm.automatic.intake import as_panel, on_every_date
from jaxhmm.automatic.kinds import Kinds
from jaxhmm.automatic.network import DEGREES, Network, predict, widened
from jaxhmm.automatic.panel import Catalogue, Future, Numbers, Panel, Setting, Slots
from jaxhmm.automatic.reader import Read, Reader
from jaxhmm.automatic.weights import as_type
from jaxhmm.automatic.windowed import BLOCK, Forecasts, WindowForecaster
from jaxhmm.data.design import Design
from jaxhmm.data.sequences import RowNumbers
from jaxhmm.forecasting.distribution import Support
from jaxhmm.forecasting.plausibility import FAR
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.support.messages import DataWarning, as_python, warn
from jaxhmm.support.spreads import mean_of

# The doubt about an effect that multiplies adds at most this share of a forecast to its scale.
GREATEST_DOUBT = 0.5


class Learnt(NamedTuple):
    """All that a fit holds beside its data. `network` is the pretrained one, or None if it has no part."""

    setting: Setting
    network: Network | None
    effects: Effects | None
    further: Further | None


@dataclass(frozen=True, eq=False)
class NetworkForecaster(WindowForecaster):
    learnt: Learnt
    training: Design
    appended: Design | None = None
    leaves_far_steps: bool = False

    @property
    def known(self) -> tuple[int, ...]:
        return self.learnt.setting.inputs.known

    @property
    def constant(self) -> tuple[int, ...]:
        return self.learnt.setting.inputs.constant

    @property
    def horizon(self) -> int | None:
        return (
            self.learnt.further.reach if self.learnt.further and not self.learnt.network else None
        )

    @cached_property
    def support(self) -> Support:  # pyright: ignore[reportIncompatibleMethodOverride]
        kinds, some = (
            self.learnt.setting.kinds,
            self.training.targets[:: 1 + len(self.training) // 10_000],
        )
        discrete, circular, has_atoms = np.array(
            [[kinds.is_count.all()], [False], [kinds.is_bounded.any()]]
        )
        scale = np.array([mean_of(np.abs(some)) or 1])
        return Support(scale, discrete, circular, has_atoms, partial(_atoms, kinds))

    def fitted_inputs(self) -> list[Design]:
        """It compares each series' inputs in their own units itself."""
        return []

    def with_regimes(self) -> Predictor:
        return self

    def as_series(self, rows: Any, after: Design | None = None) -> Any:
        setting, columns = self.learnt.setting, self.training.labels.columns
        if rows is None or isinstance(rows, Design):
            return rows
        rows = as_panel(
            rows, setting.columns, columns.targets[0], 1 if self.training.labels.is_panel else 2
        )
        return (
            rows if setting.absent is None else on_every_date(rows, columns, setting.absent, after)
        )

    def catalogue_of(self, data: Design) -> Catalogue:
        return (
            self._catalogue
            if data is self.training
            else Catalogue(data, self.training, self.learnt.setting)
        )

    def reader_of(self, panel: Panel) -> Reader:
        further = self.learnt.further
        return Reader(
            panel, self.learnt.effects, further.extras if further and further.share else None
        )

    def distributions(
        self, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling, block: int | None
    ) -> Iterator[StudentMixture]:
        self.require_within("horizon", horizon)
        catalogue, block, is_far = self.catalogue_of(data), block or BLOCK, False
        for begin in range(0, len(rows), block):
            own = rows[begin : begin + block]
            chosen, series = np.unique(catalogue.series_of(own), return_inverse=True)
            panel, places = Panel(catalogue, chosen), own - catalogue.begins[chosen][series]
            slots, origins = (
                panel.slots_at(series, places)[None],
                panel.slots_before(series, places - horizon + 1),
            )
            is_far = is_far or self._warns_of_far_inputs(panel, series, slots)
            yield self._predicted(panel, series, origins, slots, sampling.branch(begin))[0]

    def forecasts(
        self, data: Design, rows: Design, steps: int, size: int, sampling: Sampling
    ) -> Forecasts:
        catalogue, times, count, is_far = (
            self.catalogue_of(data),
            Times.of(rows),
            len(rows) // steps,
            False,
        )
        for begin in range(0, count, size):
            chosen = np.arange(len(catalogue.begins))[-count:][begin : begin + size]
            own = slice(begin * steps, (begin + size) * steps)
            future = Future(steps, rows.regressors[own], times._replace(codes=times.codes[own]))
            panel, series, lengths = (
                Panel(catalogue, chosen, future),
                np.arange(len(chosen)),
                catalogue.lengths[chosen],
            )
            slots = panel.slots_at(series, lengths + np.arange(steps)[:, None])
            is_far = is_far or self._warns_of_far_inputs(panel, series, slots)
            drawn = sampling.branch(sampling.series + begin)
            yield self._predicted(panel, series, panel.slots_before(series, lengths), slots, drawn)

    @cached_property
    def _catalogue(self) -> Catalogue:
        return Catalogue(self.training, self.training, self.learnt.setting)

    @cached_property
    def _networks(self) -> list[Network]:
        """The pretrained one comes first. It has weights of zero for the features that the others add."""
        network, further = self.learnt.network, self.learnt.further
        others = further.networks if further else ()
        first = (
            [] if network is None else [widened(network, *others[0].sizes) if others else network]
        )
        return [as_type(each, float) for each in (*first, *others)]

    def _predicted(
        self, panel: Panel, series: Numbers, origins: Slots, slots: Slots, sampling: Sampling
    ) -> tuple[StudentMixture, Any]:
        """Its rows are each window's steps in turn. The function correlates the steps of a path."""
        (steps, count), regimes = slots.shape, self._networks[0].n_regimes
        components = np.empty((3, count, steps, regimes * len(self._networks)))
        kinds, dependence = np.empty((3, count), bool), np.empty((2, steps, count))
        for own, read in self.reader_of(panel).read(series, origins, slots):
            components[:, own], kinds[:, own] = (found := self._components(read)), read.kinds
            dependence[..., own] = Dependence.of(read, (found[0] * found[2]).sum(2).T)
        shares, locations, scales = np.ascontiguousarray(
            components.reshape(3, count * steps, -1).mT
        )
        mixture = StudentMixture(
            shares,
            locations,
            scales,
            Kinds(*kinds.repeat(steps, 1)),
            DEGREES,
            regimes,
            sampling,
            self.support,
        )
        return mixture, Dependence(*dependence).correlated

    def _components(self, read: Read) -> Float[np.ndarray, "3 window step component"]:
        """The share, the location and the scale of each regime of each network, in the series' own units."""
        further, windows = self.learnt.further, read.windows
        each = [predict(network, windows.features) for network in self._networks]
        weights = [np.ones(read.history.steps.T.shape)] * len(each)
        if further and further.networks:
            # They have seen no further step, and no window of so few rows.
            rows = np.count_nonzero(~np.isnan(read.history.values), 0)[:, None]
            is_theirs = (further.reach >= read.history.steps.T) & (rows >= LEAST_ROWS)
            share = further.share * (is_theirs | (self.learnt.network is None))
            weights = [1 - share] * (len(each) - len(further.networks)) + [
                share / len(further.networks)
            ] * len(further.networks)
        shares = np.concatenate(
            [w[..., None] * np.exp(own.log_shares) for w, own in zip(weights, each, strict=True)], 2
        )
        locations, log_scales = (
            np.concatenate(parts, 2) for parts in list(zip(*each, strict=True))[1:]
        )
        base, unit, shift, factor, doubt = (
            part.T[..., None]
            for part in (windows.base, windows.unit, read.shift, read.factor, read.doubt)
        )
        locations = shift + factor * (base + unit * locations)
        doubt = np.where(
            read.multiplies[:, None, None],
            doubt.clip(max=GREATEST_DOUBT) * locations.clip(0),
            doubt,
        )
        scales = np.hypot(
            np.nan_to_num(factor, nan=1) * unit * np.exp(log_scales), np.nan_to_num(doubt)
        )
        if self.horizon is not None and self.leaves_far_steps:
            locations[self.horizon < read.history.steps.T] = np.nan
        return np.array([shares, locations, scales])

    def _warns_of_far_inputs(self, panel: Panel, series: Numbers, slots: Slots) -> bool:
        inputs, terms = self.learnt.setting.inputs, self.training.labels.columns.inputs
        for place in (place for place in self.known if terms[place].level is None):
            values = panel.inputs[slots, place] * inputs.spreads[place] + inputs.centres[place]
            low, high = inputs.lows[place], inputs.highs[place]
            for step, window in np.argwhere(
                np.maximum(low - values, values - high) > FAR * (high - low)
            )[:1]:
                unit, name = (
                    panel.units[series[window], place],
                    panel.catalogue.names[panel.series[series[window]]],
                )
                whose = (
                    f" of series {as_python(name)!r}"
                    if panel.catalogue.data.labels.is_panel
                    else ""
                )
                warn(
                    f"The input {terms[place].name!r}{whose} reaches {values[step, window] * unit:g}, but "
                    f"the fitted rows tell its effect only from {low * unit:.4g} to {high * unit:.4g}.",
                    DataWarning,
                )
                return True
        return False


def _atoms(kinds: Kinds, values: np.ndarray) -> np.ndarray:
    is_whole = kinds.is_count.any() & (values == np.round(values))
    return kinds.is_count.all() | is_whole | (kinds.is_bounded.any() & (values == 0))

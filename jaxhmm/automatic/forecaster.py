"""The forecaster of the pretrained network, and of any networks that were trained further."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.automatic.catalogue import Kinds, Setting
from jaxhmm.automatic.distribution import Dependence, Normals
from jaxhmm.automatic.effects import InputEffects
from jaxhmm.automatic.explaining import Causes, effects_table
from jaxhmm.automatic.further import LEAST_ROWS, Further
from jaxhmm.automatic.holidays import HolidayEffects
from jaxhmm.automatic.network import DEGREES, Network, as_type, predict, widened
from jaxhmm.automatic.panel import Panel, Queries
from jaxhmm.automatic.reader import Read, Reader
from jaxhmm.automatic.windowed import Mixtures, WindowForecaster, seasons_in_words
from jaxhmm.data.design import Design
from jaxhmm.data.sequences import sequence_names

# The doubt about an effect that multiplies adds at most this share of a forecast to its scale.
GREATEST_DOUBT = 0.5


class Learnt(NamedTuple):
    """All that a fit holds beside its data. `network` is the pretrained one, or None if it has no part."""

    setting: Setting
    network: Network | None
    effects: InputEffects | None
    further: Further | None


@dataclass(frozen=True, eq=False)
class NetworkForecaster(WindowForecaster):
    learnt: Learnt
    training: Design
    appended: Design | None = None
    leaves_far_steps: bool = False

    @property
    def setting(self) -> Setting:
        return self.learnt.setting

    @property
    def horizon(self) -> int | None:
        further = self.learnt.further
        return further.reach if further and not self.learnt.network else None

    def mixtures(self, panel: Panel, queries: Queries) -> Mixtures:
        (steps, count), regimes = queries.slots.shape, self._networks[0].n_regimes
        parts = np.empty((3, count, steps, regimes * len(self._networks)))
        kinds, dependences, further = np.empty((3, count), bool), [], self.learnt.further
        extras = further.extras if further and further.share else None
        reader, season = Reader(panel, self.learnt.effects, extras), np.empty((count, steps))
        for own, read in reader.read(queries):
            parts[:, own] = shares, _, scales = self._components(read)
            kinds[:, own], history, windows = read.kinds, read.history, read.windows
            season[own] = windows.season.T
            spreads = (shares * scales).sum(2).T / windows.noise
            dependences.append((own, Dependence(history.steps, windows.responses, spreads)))

        def correlated(normals: Normals) -> Normals:
            for own, dependence in dependences:
                normals[own] = dependence.correlated(normals[own])
            return normals

        effects = {name: each[queries.slots.T.ravel()] for name, each in reader.causes.items()}
        causes = Causes(season.ravel(), effects, panel.multiplies[queries.series].repeat(steps))
        return Mixtures(parts, Kinds(*kinds), DEGREES, regimes, correlated, causes)

    def effects(self, level: float) -> pd.DataFrame:
        table = effects_table(self.catalogue, self.learnt.effects, level)
        if self.appended is None or not self.training.labels.is_panel:
            return table
        return table.loc[table.index.droplevel(-1).isin(sequence_names(self.appended))]

    def validation_losses(self) -> dict[int, float]:
        further = self.learnt.further
        return {i * further.every: loss for i, loss in enumerate(further.losses)} if further else {}

    def model_facts(self) -> dict[str, str]:
        seasons, idle = self.catalogue.seasons.copy(), ""
        # A longer cycle tells nothing until it has come round.
        seasons[seasons[:, 1] >= self.catalogue.lengths.max(), 1] = 1
        if (effects := self.learnt.effects) is not None:
            names, known = self.training.regressor_names, self.setting.inputs.known
            shown = effects.basis.places[effects.weights.any(0)]
            if listed := ", ".join(names[i] for i in known if i not in shown):
                idle = f"The data do not tell the effect of {listed} from the level and the season."
        return {
            "Values": _kinds_in_words(self.setting.kinds),
            "Seasons": "; or ".join(map(seasons_in_words, np.unique(seasons, axis=0))),
            "Holidays": _holidays_in_words(self.setting.holidays),
            "No effect": idle,
            "Model": _training_in_words(self.learnt.further, self.learnt.network is not None),
        }

    @cached_property
    def _networks(self) -> list[Network]:
        """The pretrained one comes first. It has weights of zero for the features that the others add."""
        network, further = self.learnt.network, self.learnt.further
        networks = list(further.networks) if further else []
        if network is not None:
            networks.insert(0, widened(network, *networks[0].sizes) if networks else network)
        return [as_type(each, float) for each in networks]

    def _components(self, read: Read) -> Float[np.ndarray, "3 window step component"]:
        """The share, the location and the scale of each regime of each network, in the series' own units."""
        further, windows, steps = self.learnt.further, read.windows, read.history.steps.T
        each = [predict(network, windows.features) for network in self._networks]
        log_shares, locations, log_scales = np.concatenate(each, 3)
        shares, regimes = np.exp(log_shares), self._networks[0].n_regimes
        if self.learnt.network is None:
            shares /= len(each)
        elif further and further.networks:
            # Those that were trained further have seen no later step, and no window of so few rows.
            rows = np.count_nonzero(~np.isnan(read.history.values), 0)[:, None]
            share = np.where((steps <= further.reach) & (rows >= LEAST_ROWS), further.share, 0)
            shares[..., :regimes] *= 1 - share[..., None]
            shares[..., regimes:] *= share[..., None] / len(further.networks)
        base, unit, doubt = (part.T[..., None] for part in (windows.base, windows.unit, read.doubt))
        locations = base + unit * locations
        in_proportion = doubt.clip(max=GREATEST_DOUBT) * locations.clip(0)
        doubt = np.where(read.multiplies[:, None, None], in_proportion, doubt)
        scales = np.hypot(unit * np.exp(log_scales), np.nan_to_num(doubt))
        if self.horizon is not None and self.leaves_far_steps:
            locations[steps > self.horizon] = np.nan
        return np.array([shares, locations, scales])


def _kinds_in_words(kinds: Kinds) -> str:
    is_count, is_bounded, is_binary = kinds
    each = {
        "zeros and ones": is_binary,
        "counts": is_count & ~is_binary,
        "amounts that are never negative": is_bounded & ~is_count,
        "real values": ~is_bounded,
    }
    found = {name: f"{own.sum():,} series of {name}" for name, own in each.items() if own.any()}
    return "; ".join(found.values() if len(found) > 1 else found)


def _holidays_in_words(holidays: HolidayEffects | None) -> str:
    if holidays is None:
        return ""
    calendar = holidays.calendar
    if not (count := len(set(calendar.places))):
        return f"none of those of {calendar.region} can be told from the season in these rows"
    around = ", with the rows before and after" if calendar.offsets.any() else ""
    return f"{count} of {calendar.region}{around}. See effects()."


def _training_in_words(further: Further | None, is_pretrained: bool) -> str:
    pretrained = "a network that was trained on simulated series"
    if further is None:
        return pretrained
    held_out = f"the last {further.validation_rows:,} rows"
    if not further.share:
        return f"{pretrained}. Training it on these series gave no gain on {held_out}."
    first, second = further.iterations
    stages = f"{first:,} iterations without {held_out}, which validated it; then {second:,} on all the rows"
    if not is_pretrained:
        count = len(further.networks)
        return f"{count} network(s), trained from nothing for {further.reach} step(s): {stages}"
    return (
        f"{pretrained}, and then on these: {stages}. That training makes {further.share:.0%} of a "
        f"forecast up to step {further.reach}, and none of it beyond."
    )

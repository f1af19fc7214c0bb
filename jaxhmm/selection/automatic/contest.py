"""Which models `autofit` tries on some data, which rows they are tried on, and how each is fitted."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxhmm.data.columns import Columns
from jaxhmm.data.common import conformed_to_common, laid_out_as
from jaxhmm.data.design import Design, labels
from jaxhmm.data.outliers import excess
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import RowNumbers, take
from jaxhmm.direct.layout import Layout, layout_for
from jaxhmm.direct.panel import Origins, Panel
from jaxhmm.direct.settings import require_enough
from jaxhmm.direct.smoothers import shared_by, smoothing_layout
from jaxhmm.fitting.direct import Validated, default_options, validated
from jaxhmm.fitting.fit import quiet_fit
from jaxhmm.fitting.multistart import Settings
from jaxhmm.forecasting.predictor import Predictor
from jaxhmm.results.fit import Fit
from jaxhmm.results.predicting import predictor_of
from jaxhmm.results.record import at_estimate, is_degenerate
from jaxhmm.results.simple import SimpleFits
from jaxhmm.running.runner import Runner
from jaxhmm.selection import stacking
from jaxhmm.selection.automatic.candidates import REDUNDANT, Candidate, candidates_for
from jaxhmm.selection.automatic.profile import Calendar, Profile, kind_of
from jaxhmm.support.messages import FAULTS

NETWORKS, SIMPLE = "fit_direct", "smoothing of each series"
# One series of so many values is worth the wait for `fit_direct`.
LONG = 3000
# Beside it, the other models are fitted to so many of the latest rows, which settle their few parameters.
LATEST_ROWS = 2048
# The most rows that are scored, of one series and of a panel.
MOST_ROWS, MOST_PANEL_ROWS = 512, 8192


class Entry(NamedTuple):
    """A model with its usual `weight`. It is `tried` without the rows held out, and `final` has them all."""

    name: str
    architecture: str
    weight: float
    tried: Callable[[], Predictor]
    final: Callable[[], Any]


@dataclass(frozen=True, eq=False)
class Contest:
    """`given` has no lags of the target. Its inputs are known ahead, but for the columns `past`."""

    given: Design
    seasons: tuple[float, ...] | None
    past: tuple[Hashable, ...]
    horizon: int
    seed: int
    progress: bool | None

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar.of(self.given, self.seasons)

    @cached_property
    def kind(self) -> str:
        return kind_of(self.given.targets[:, 0])

    @cached_property
    def profile(self) -> Profile | None:
        """That of all the rows. Series that may differ in scale have none, as they share no model."""
        if self.given.first.sum() > 1 and self.kind != "binary":
            return None
        return Profile.of(self.given, self.calendar)

    @property
    def cycles(self) -> tuple[float, ...]:
        return tuple(self.profile.cycles) if self.profile else self._simple.seasons

    @property
    def outliers(self) -> RowNumbers:
        """Of a panel, only those in the last window of each series."""
        if self.profile:
            return self.profile.outliers
        panel, span = Panel(self.given, self._simple), self._simple.span
        ends = Origins(np.arange(len(panel.ends)), panel.ends)
        places, series = np.nonzero(excess(panel.targets(ends, -span, 0), self.season))
        return (panel.ends[series] + places - span)[::-1]

    @property
    def season(self) -> int:
        return self.profile.season if self.profile else self._simple.season

    @property
    def unlimited(self) -> list[str]:
        """The models that can look any number of steps ahead."""
        return [name for name in self.entries if name != NETWORKS]

    @cached_property
    def entries(self) -> dict[str, Entry]:
        if self.profile is None:
            entries = [Entry(SIMPLE, SIMPLE, 1, self._simple_tried, self._simple_fits)]
        else:
            entries = [self._entry(*pair) for pair in self._candidates]
        if isinstance(networks := self.networks, Validated):
            weight = sum(each.weight for each in entries)
            entries += [
                Entry(NETWORKS, NETWORKS, weight, lambda: networks.earlier, lambda: networks.result)
            ]
        return {each.name: each for each in entries}

    # The rows of the trial.

    @cached_property
    def is_held_out(self) -> np.ndarray:
        """Of the rows `given`: the last quarter, or the rows on which the networks were validated."""
        if isinstance(self.networks, Validated):
            return self.networks.is_held_out
        return stacking.held_out(self.given)

    @cached_property
    def common(self) -> Design:
        if self.profile is None:
            return self.given
        reach = max(
            self._columns(each, profile).longest_lag
            for pair in self._candidates
            for each, profile in zip(pair, (self._earlier_profile, self.profile), strict=True)
        )
        columns = labels(self.given).columns
        return (
            conformed_to_common(self.given, replace(columns, lags=(reach,)))
            if reach
            else self.given
        )

    @cached_property
    def rows(self) -> RowNumbers:
        """Those of the common design that are scored."""
        most = MOST_ROWS if self.profile else MOST_PANEL_ROWS
        return stacking.to_score(self.common, self._held_out_of(self.common), most)

    def _held_out_of(self, data: Design) -> np.ndarray:
        return np.isin(labels(data).positions, labels(self.given).positions[self.is_held_out])

    # The networks.

    @cached_property
    def networks(self) -> Validated | str | None:
        """Or else why they could not be trained, or None if they are not worth the wait."""
        if self.profile and not self.past and (self.given.n_obs < LONG or self.kind == "binary"):
            return None
        options = default_options(
            horizon=self.horizon, past_inputs=self.past, season=self.seasons, seed=self.seed
        )
        try:
            require_enough(self.given, self.horizon)
            return validated(self.given, options, None, self.progress)
        except FAULTS as error:
            reason = str(error).partition(" Use autofit")[0].replace(", or use autofit", "")
            if self.past:
                raise ValueError(
                    f"Only fit_direct reads past_inputs. {reason} Or give their earlier values as inputs, "
                    f"such as inputs={{{self.past[0]!r}: [{self.horizon}]}}."
                ) from None
            return reason

    # The simple models of a panel.

    @cached_property
    def _known(self) -> Columns:
        columns = labels(self.given).columns
        return replace(
            columns, inputs=tuple(t for t in columns.inputs if t.column not in self.past)
        )

    @cached_property
    def _simple(self) -> Layout:
        return smoothing_layout(layout_for(self.given, 1, self.seasons, None, self.past))

    def _simple_fits(self, held_out: Any = 0) -> SimpleFits:
        """What the series share comes from all but their last rows, so many as are `held_out` of each."""
        panel = Panel(self.given, self._simple)
        ends = Origins(np.arange(len(panel.ends)), panel.ends - held_out)
        return SimpleFits(self._simple, shared_by(panel, ends), self.given)

    def _simple_tried(self) -> Predictor:
        counts = np.add.reduceat(self.is_held_out, np.flatnonzero(self.given.first), dtype=int)
        return predictor_of(self._simple_fits(counts))

    # The models of one series.

    @cached_property
    def _earlier_profile(self) -> Profile:
        """The trial's season, scale and lags owe nothing to the rows that score it."""
        assert self.profile
        return Profile.of(self.given, self.calendar, ~self.is_held_out, self.profile.kind)

    @cached_property
    def _candidates(self) -> list[tuple[Candidate, Candidate]]:
        """Each as it is tried, and as it is fitted in the end. Lags must leave most of each sequence."""
        assert self.profile
        profiles, rows = (self._earlier_profile, self.profile), self.given.n_obs
        earlier, later = ({each.name: each for each in candidates_for(p, rows)} for p in profiles)
        lengths = np.bincount(self.given.first.cumsum())[1:]
        room = min(0.45 * np.median(lengths), lengths.min() - 1)
        if isinstance(self.networks, Validated):
            later = {name: each for name, each in later.items() if name not in REDUNDANT}
        pairs = [(earlier[name], each) for name, each in later.items() if name in earlier]
        return [two for two in pairs if all(max(each.lags, default=-1) < room for each in two)]

    def _columns(self, candidate: Candidate, profile: Profile) -> Columns:
        return candidate.columns(self._known, profile, self.calendar.clock)

    def _entry(self, earlier: Candidate, later: Candidate) -> Entry:
        def tried() -> Predictor:
            result = self._fitted(earlier, self._earlier_profile, True)
            if is_degenerate(result) and result.model.n_regimes > 1:
                raise ValueError("The variance of a regime collapsed.")
            return at_estimate(result)

        final = partial(self._fitted, later, self.profile, False)  # pyright: ignore
        return Entry(later.name, later.architecture, later.weight, tried, final)

    def _fitted(self, candidate: Candidate, profile: Profile, holds_out: bool) -> Fit:
        data, _ = laid_out_as(self.common, self._columns(candidate, profile))
        most = LATEST_ROWS if isinstance(self.networks, Validated) else len(data)
        length = padded_length(min(len(data), most))  # So that both fits share a program.
        data = take(data, np.flatnonzero(~(self._held_out_of(data) & holds_out))[-most:])
        if candidate.lags and data.n_obs < max(0.3 * self.given.n_obs, 4):
            raise ValueError(f"Gaps leave only {data.n_obs} rows with all its lags.")
        settings = Settings(
            restarts=candidate.restarts,
            seed=self.seed,
            prior=candidate.prior,
            max_iterations=candidate.iterations,
        )
        return quiet_fit(candidate.model(data, profile), data, settings, Runner(), length=length)

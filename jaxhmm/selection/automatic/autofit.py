"""`autofit`: from a table to an ensemble that forecasts it."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from jaxhmm.data.columns import Columns
from jaxhmm.data.common import conformed_to_common, laid_out_as
from jaxhmm.data.design import Design, Inputs, labels
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import RowNumbers, each_sequence, openings, sequence_names, without_names
from jaxhmm.data.times.clock import Clock
from jaxhmm.data.times.seasons import as_periods, periods_of
from jaxhmm.fitting.fit import quiet_fit, refit
from jaxhmm.fitting.multistart import Settings
from jaxhmm.results.combination import Combination
from jaxhmm.results.fit import Fit
from jaxhmm.results.predicting import Ensemble
from jaxhmm.results.record import at_estimate, is_degenerate
from jaxhmm.running.runner import Runner
from jaxhmm.selection import stacking
from jaxhmm.selection.automatic.candidates import Candidate, candidates_for
from jaxhmm.selection.automatic.profile import Profile
from jaxhmm.selection.automatic.report import facts_of
from jaxhmm.selection.automatic.table import as_given
from jaxhmm.support.compiling import side_by_side
from jaxhmm.support.messages import DataWarning, require_count, warn
from jaxhmm.support.progress import progress_bar

# Each member costs a forecast time, so the lightest are left out.
MAX_MEMBERS, LEAST_WEIGHT = 5, 0.05


class Tried(NamedTuple):
    """A candidate's design of all the rows, its fit to the earlier ones, and its predictions of the rest."""

    data: Design
    fit: Fit
    trial: stacking.Trial


def autofit(
    table: Any,
    *,
    target: Hashable | None = None,
    inputs: Inputs = None,
    season: float | None = None,
    horizon: int = 1,
    seed: int = 0,
    by: Hashable | Iterable[Hashable] | None = None,
    freq: Any = None,
    progress: bool | None = None,
) -> Ensemble:
    """An ensemble that forecasts one series, or a panel, with no modelling decisions.

    It finds the kind of target, its season and its scale, and fits a short list of candidates under
    `prior="auto"` to the first three quarters. Stacking weighs them on the last quarter, and those that
    keep a weight are fitted again to all the rows. `summary()` says what it chose, and `members`
    holds the fits.

    Args:
        table, target, inputs, by: as for `design`. There is one target. A forecast needs the future
            values of the inputs, so no column is an input unless it is named.
        season: the steps in a cycle, or 1 for none. By default it follows from the dates: 12 for months,
            7 for days, 24 for hours. A season that the series does not show is left out.
        horizon: the steps ahead at which the candidates are weighed, as far as the rows allow.
        seed: the same seed gives the same result.
        freq: as for `design`. By default, times that are absent from an even series become missing rows.
        progress: as for `fit`.

    Examples:
        >>> result = jh.autofit(jh.datasets.load("earthquakes")[:40])
        >>> list(result.forecast(1, quantiles=(0.05, 0.95)))
        ['mean', 'q0.05', 'q0.95']
    """
    horizon, seed = require_count("horizon", horizon, 1), require_count("seed", seed)
    given = as_given(table, target=target, inputs=inputs, by=by, freq=freq)
    sequences = each_sequence(given)
    longest = max(sequences, key=len)
    times = without_names(longest.index, labels(given))
    periods = periods_of(times) if season is None else as_periods(season)
    profile = Profile.of([each.targets[:, 0] for each in sequences], periods)

    columns = labels(given).columns
    # An input's last value enters too, so that a model of changes can follow its changes.
    earlier = [term._replace(lag=term.lag + 1) for term in columns.inputs if profile.is_persistent]
    columns = replace(columns, inputs=tuple(dict.fromkeys([*columns.inputs, *earlier])))
    seasonal = columns.with_harmonics(profile.harmonics or None, None)
    seasonal = replace(seasonal, clock=seasonal.clock and Clock.of(times, labels(given).is_panel))
    candidates, notes = _within_reach(candidates_for(profile, given.n_obs), seasonal, given)
    reach = max(each.columns(seasonal).longest_lag for each in candidates)
    common = conformed_to_common(given, replace(columns, lags=(reach,) * (reach > 0)))
    is_held_out = stacking.held_out(common)
    rows = stacking.to_score(common, is_held_out)

    # Each prediction needs an origin among the rows, which a short series may not have so far back.
    asked, horizon = horizon, min(horizon, int(np.median(rows - openings(common)[rows])) + 1)

    failures: dict[str, Exception] = {}

    def attempt(candidate: Candidate) -> Tried | None:
        try:
            own = laid_out_as(common, candidate.columns(seasonal))
            return _tried(candidate, *own, common, is_held_out, rows, horizon, seed)
        except (ValueError, FloatingPointError) as error:
            failures[candidate.name] = error
            return None
        finally:
            bar.update()

    with progress_bar(progress, total=len(candidates), desc="trying", unit="model") as bar:
        # The slowest architectures go first, and no two threads compile the same one.
        groups = [list(group) for _, group in groupby(candidates, lambda each: each.architecture)]
        groups.sort(key=lambda group: -sum(each.restarts for each in group))
        found = side_by_side(lambda group: {each.name: attempt(each) for each in group}, groups)
        outcomes = {name: outcome for group in found for name, outcome in group.items()}
        tried = {each.name: outcome for each in candidates if (outcome := outcomes[each.name])}
        if not tried:
            raise ValueError(
                "No model could be fitted to the rows before the last quarter, which weighs them. "
                f"{failures[candidates[0].name]}"
            )
        trials = {name: each.trial for name, each in tried.items()}
        scores = stacking.weighed(trials, common, rows, horizon, profile.season)
        kept = _heaviest(scores["weight"])
        scores["weight"] = kept.reindex(list(tried), fill_value=0.0)
        bar.set_description("refitting")
        fits = side_by_side(
            lambda name: refit(tried[name].fit, tried[name].data, seed, restarts_from_estimate=1),
            kept.index,
        )
    members = dict(zip(kept.index, fits, strict=True))
    left_out = {each.name: str(failures[each.name]) for each in candidates if each.name in failures}
    facts = facts_of(profile, periods, given, members, scores, left_out, len(rows), horizon)
    facts["Trial"] += f" The rows are too few to look {asked} steps ahead." * (horizon < asked)
    for note in notes:
        warn(note, DataWarning)
    return Combination(members, scores, "stacking", facts, notes)


def _heaviest(weights: Any) -> Any:
    kept = weights[weights >= min(LEAST_WEIGHT, weights.max())].nlargest(MAX_MEMBERS)
    return kept / kept.sum()


def _within_reach(
    candidates: list[Candidate], columns: Columns, given: Design
) -> tuple[list[Candidate], tuple[str, ...]]:
    """Those whose lags leave most of a typical sequence, and a row of the shortest; with any warning."""
    lengths = np.bincount(given.first.cumsum())[1:] + labels(given).columns.longest_lag
    simplest = next(each for each in candidates if each.lags)._replace(lags=(1,))

    def within(limit: float) -> list[Candidate]:
        return [each for each in candidates if each.columns(columns).longest_lag < limit]

    usual = within(0.45 * np.median(lengths)) or [simplest]
    if max(each.columns(columns).longest_lag for each in usual) < lengths.min():
        return usual, ()
    shortest = (
        f"Sequence {sequence_names(given)[lengths.argmin()]!r} has only {lengths.min()} row(s)"
    )
    if simplest.columns(columns).longest_lag >= lengths.min():
        raise ValueError(f"{shortest}, too few to forecast it from its past. Leave it out.")
    kept = within(lengths.min())
    note = (
        f"{shortest}, so no model with longer lags was tried. The others may do better without it."
    )
    return kept + [simplest] * (not any(each.lags for each in kept)), (note,)


def _tried(
    candidate: Candidate,
    data: Design,
    places: RowNumbers,
    common: Design,
    is_held_out: np.ndarray,
    rows: RowNumbers,
    horizon: int,
    seed: int,
) -> Tried:
    part = stacking.earlier_part(data, places, is_held_out)
    if part.n_obs < max(0.3 * np.count_nonzero(~np.isnan(common.targets[~is_held_out])), 4):
        raise ValueError(f"Gaps leave only {part.n_obs} rows with all its lags.")
    settings = Settings.of(prior="auto", restarts=candidate.restarts, seed=seed)
    result = quiet_fit(
        candidate.model(part), part, settings, Runner(), length=padded_length(len(data))
    )
    if is_degenerate(result):
        raise ValueError("Its variance collapsed, as on a series without noise.")
    trial = stacking.trial_of(at_estimate(result), common, rows, horizon, seed)
    if not np.isfinite(trial.log_densities).any():
        raise ValueError(f"It could predict none of the rows held out, {horizon} step(s) ahead.")
    return Tried(data, result, trial)

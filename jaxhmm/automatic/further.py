"""Training the pretrained network further on a user's series, as far as their last rows show a gain."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from jaxhmm.automatic.catalogue import LONGEST_SEASON, Catalogue, Numbers
from jaxhmm.automatic.effects import InputEffects
from jaxhmm.automatic.features.windows import span_for
from jaxhmm.automatic.holidays import require_region
from jaxhmm.automatic.network import (
    Network,
    as_type,
    initial_network,
    log_densities,
    predict,
    widened,
)
from jaxhmm.automatic.panel import Panel, Queries
from jaxhmm.automatic.reader import Extras, Reader
from jaxhmm.automatic.training import Examples, Learner, Schedule, trained
from jaxhmm.data.design import Design
from jaxhmm.data.sequences import longest_times, sequence_edges
from jaxhmm.data.times.clock import as_seasons, periods_of
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.models.building.build import MAX_DEPTH, MAX_REGIMES, MAX_UNITS
from jaxhmm.models.values import end_to_end
from jaxhmm.support.arrays import varies
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import require_count

# For `autofit`, so many values are worth the wait for further training.
LONG = 3000
# With no horizon, it is trained for a season ahead, but for no fewer and no more steps than these.
USUAL_STEPS = 6, 24
# Fewer values than this, or than so many horizons, cannot both teach a network and validate it.
LEAST_VALUES, LEAST_HORIZONS = 200, 10
MAX_LAGS = 10_000
BATCH, WARM_UP, USUAL_ITERATIONS = 256, 20, 800
# The learning rate from the pretrained weights, and from nothing.
RATE, FRESH_RATE = 6e-4, 3e-3
FRESH_HIDDEN = 128, 128
# The pretrained network has about so many weights.
PRETRAINED_SIZE = 300_000
# The validation loss is checked this often. Training stops after so many checks with no gain.
CHECK_EVERY, PATIENCE = 50, 4
# Of a larger panel, so many series are drawn to learn from.
MOST_SERIES = 4000
# A stage learns from so many windows at most, or fewer if they are longer than this, with so many steps.
MOST_WINDOWS, USUAL_LENGTH, STEPS = 60_000, 600, 8
# The validation period aims at so many forecasts that do not overlap, and at two in each series. It takes
# at most this share of a series, or else one horizon, and so many of its windows are scored.
VALIDATION_FORECASTS, VALIDATION_SHARE, VALIDATION_WINDOWS = 400, 0.15, 3000
# A window has two cycles and so many rows, unless its series is short.
LEAST_ROWS = 8
# An origin lies at u to this power along its series, for a uniform u, which favours the later rows.
RECENCY = 0.6
# The shares of the forecast that are tried for the networks that were trained further.
SHARES = np.array([0, 0.5, 0.75, 1])
# The validation rows flatter the training that they stopped, so a whole share must gain this in log-density.
# With more forecasts to validate on than were aimed at, the flattery falls in proportion.
TOLL = 0.04
# A validation loss that rises by this much after its least shows overfitting.
OVERFIT = 0.04


class DirectOptions(NamedTuple):
    """The options of `fit_direct` as the user gave them, so that other rows can be fitted in the same way."""

    horizon: int
    past_inputs: tuple[Hashable, ...] = ()
    seasons: tuple[float, ...] | None = None
    lags: int | None = None
    regimes: int | None = None
    hidden: tuple[int, ...] | None = None
    members: int = 1
    max_iterations: int | None = None
    seed: int = 0
    # The horizon that `autofit` was given, if it chose `horizon` and `max_iterations` itself.
    asked_horizon: int | None = None
    holidays: str | None = None

    @classmethod
    def parse(
        cls,
        season: float | Iterable[float] | None,
        past_inputs: tuple[Hashable, ...],
        hidden: Any = None,
        holidays: str | None = None,
        **counts: int | None,
    ) -> "DirectOptions":
        if hidden is not None:
            is_list = isinstance(hidden, Iterable)
            widths = list(islice(hidden, MAX_DEPTH + 1)) if is_list else [hidden] * 2
            if len(widths) > MAX_DEPTH:
                raise ValueError(f"hidden lists more than the limit of {MAX_DEPTH:,} layers.")
            hidden = tuple(require_count("hidden", n, 1, MAX_UNITS) for n in widths or [hidden])
        if max((seasons := as_seasons(season)) or [1]) > LONGEST_SEASON:
            raise ValueError(f"season={season!r} is beyond the limit of {LONGEST_SEASON:,} rows.")
        most = {"regimes": MAX_REGIMES, "lags": MAX_LAGS}
        checked: Any = {
            name: require_count(name, value, int(name != "seed"), most.get(name))
            for name, value in counts.items()
            if value is not None or cls._field_defaults.get(name, 0) is not None
        }
        checked["holidays"] = None if holidays is None else require_region(holidays)
        return cls(past_inputs=past_inputs, seasons=seasons, hidden=hidden, **checked)

    @property
    def is_fresh(self) -> bool:
        """Whether the networks have a shape of their own, and so cannot begin from the pretrained weights."""
        return self.regimes is not None or self.hidden is not None

    def require_room(self) -> None:
        widths, lags = self.hidden or FRESH_HIDDEN, self.lags or 0
        weights = 8 * self.members * (max(widths) * (sum(widths) + lags) + PRETRAINED_SIZE)
        outputs = VALIDATION_WINDOWS * (20 * STEPS * (self.regimes or 0) + max(widths))
        advice = "Ask for fewer members, regimes, units or lags."
        require_memory(weights + outputs + MOST_WINDOWS * lags, "Networks of this size", advice)


class Further(NamedTuple):
    """The networks that have been trained further. Up to their `reach`, they have a `share` of a forecast.

    Attributes:
        losses: the first network's validation loss before it was trained, and after `every` so many steps.
        iterations: those that it kept of each stage.
    """

    networks: tuple[Network, ...]
    extras: Extras
    reach: int
    share: float
    losses: Float[np.ndarray, " check"]
    every: int
    iterations: tuple[int, int]
    validation_rows: int


class Validated(NamedTuple):
    """The networks, and as they were `tried` before they saw the rows of the `series` from the `cuts` on."""

    further: Further
    tried: Further
    series: Numbers
    cuts: Numbers


class Progress(NamedTuple):
    """All that a checkpoint holds of a network. `best` is the average at the best of the `losses`."""

    state: Learner
    best: Network
    losses: Float[np.ndarray, " check"]
    second_stage: np.ndarray  # Its iterations so far.


def obstacle(data: Design, horizon: int) -> str | None:
    """Why a network cannot be trained on these `data`, if it cannot."""
    values, needed = data.targets[:, 0], max(LEAST_VALUES, LEAST_HORIZONS * horizon)
    counts = np.add.reduceat(~np.isnan(values), np.flatnonzero(data.first), dtype=np.int32)
    if counts.sum() < needed:
        return (
            f"fit_direct needs at least {needed} values for a horizon of {horizon}, and the data have "
            f"{counts.sum()}. Several series may be given together."
        )
    if counts.max() < 2 * horizon + 2:
        return (
            f"For a horizon of {horizon}, fit_direct needs a series of at least {2 * horizon + 2} values, to "
            f"learn from and to validate on. The longest has {counts.max()}, so shorten the horizon."
        )
    if not varies(np.array([least := np.nanmin(values), np.nanmax(values)])):
        return f"The target {data.target_names[0]!r} is constant, at {least:g}: there is nothing to fit."
    return None


def planned(data: Design, options: DirectOptions) -> DirectOptions:
    """`autofit`'s `options` with the steps to train for; or with no iterations, if the data are too few."""
    options = options._replace(asked_horizon=options.horizon)
    steps, longest = options.horizon, np.diff(sequence_edges(data)).max()
    if steps == 1:
        periods = periods_of(longest_times(data)) if options.seasons is None else options.seasons
        steps = int(max(min(np.clip(min(periods, default=1), *USUAL_STEPS), longest // 5), 1))
    is_wanted = options.past_inputs or np.count_nonzero(~np.isnan(data.targets)) >= LONG
    reason = obstacle(data, steps)
    if reason and options.past_inputs:
        raise ValueError(
            f"Only a network that is trained further reads past_inputs. {reason} Or give their earlier "
            f"values as inputs, such as inputs={{{options.past_inputs[0]!r}: [{options.horizon}]}}."
        )
    if is_wanted and not reason:
        return options._replace(horizon=steps)
    return options._replace(max_iterations=0)


def trained_further(
    network: Network,
    catalogue: Catalogue,
    effects: InputEffects | None,
    options: DirectOptions,
    checkpoint: Checkpoint | None,
    bar: tqdm,
) -> Validated:
    """A first stage stops on the last rows of each series, and a second goes on over all the rows."""
    rng, extras = np.random.default_rng(options.seed), Extras.of(catalogue, effects, options.lags)
    series = np.sort(rng.permutation(len(catalogue.begins))[:MOST_SERIES])
    panel, reach = Panel(catalogue, series), options.horizon
    source = _Source(Reader(panel, effects, extras), reach, rng)
    validation = source.examples(source.cuts, source.ends, VALIDATION_WINDOWS)
    if validation.targets.is_seen.sum() < 10:
        raise ValueError("Gaps leave too few values at the ends of the series to validate on.")
    pool = source.examples(source.firsts, source.cuts, MOST_WINDOWS, RECENCY)
    features = validation.features
    network = widened(as_type(network, np.float32), *(each.shape[-1] for each in features[:2]))
    starts = [network] * options.members
    if options.is_fresh:
        shape = options.regimes or network.n_regimes, options.hidden or FRESH_HIDDEN
        starts = [initial_network(features, *shape, rng) for _ in starts]
    most = options.max_iterations or USUAL_ITERATIONS
    stages = _Stages(options, most, min(CHECK_EVERY, most), validation, checkpoint, bar)
    bar.total = 2 * options.members * most
    done = [stages.first(number, start, pool) for number, start in enumerate(starts)]

    # How much of the forecast they deserve is judged before they learn from the validation rows.
    best = tuple(each.best for each in done)
    rows = int((source.ends - source.cuts).sum())
    toll = TOLL * min(VALIDATION_FORECASTS / min(rows / reach, validation.size), 1)
    share, networks = 1.0 if options.is_fresh else _share(best, network, validation, toll), []
    if share:
        # The later rows matter most, so they are at least a third of the second stage's.
        begins = (source.cuts - reach).clip(source.firsts)
        later = source.examples(begins, source.ends, pool.size // 2)
        pool = pool.take(rng.permutation(pool.size)[: 2 * later.size])
        pool = end_to_end([pool, later])
        networks = [stages.second(number, each, pool) for number, each in enumerate(done)]
    first, second = stages.iterations(done[0])
    record = done[0].losses, stages.every, (first, second if share else 0), rows
    further = Further(tuple(networks), extras, reach, share, *record)
    tried = further._replace(networks=best, share=share or float(SHARES[1]))
    return Validated(further, tried, series, source.cuts - panel.begins)


def _share(
    networks: Iterable[Network], pretrained: Network, validation: Examples, toll: float
) -> float:
    """Of the `SHARES`, the one at which the `networks` mix best with the `pretrained` one."""
    theirs = np.mean([np.exp(_log_densities(each, validation)) for each in networks], 0)
    others = np.exp(_log_densities(pretrained, validation))
    mixtures = np.outer(SHARES, theirs) + np.outer(1 - SHARES, others)
    return float(SHARES[np.argmin(toll * SHARES - np.log(mixtures).mean(1))])


class _Source:
    """It draws examples from each series' slots `firsts` to `ends`. Those from `cuts` on validate."""

    def __init__(self, reader: Reader, reach: int, rng: np.random.Generator):
        self._reader, self._reach, self._rng, panel = reader, reach, rng, reader.panel
        slots, seen = np.arange(len(panel.values)), ~np.isnan(panel.values)
        begins = np.minimum.reduceat(np.where(seen, slots, panel.ends[panel.owners]), panel.begins)
        self.ends = np.maximum(np.maximum.reduceat(slots * seen + 1, panel.begins), begins)
        lengths = self.ends - begins
        wanted = reach * max(math.ceil(VALIDATION_FORECASTS / np.count_nonzero(lengths)), 2)
        held = np.minimum(np.maximum(VALIDATION_SHARE * lengths, reach), wanted).astype(int)
        self.cuts = self.ends - np.minimum(held, lengths // 2)
        least = np.maximum(2 * panel.seasons[:, 0], LEAST_ROWS)
        self.firsts = begins + np.minimum(least, lengths // 3).clip(1)

    def examples(self, starts: Numbers, stops: Numbers, most: int, recency: float = 1) -> Examples:
        """Their values lie from each series' slot in `starts` up to that in `stops`.

        A series comes in proportion to the root of its length, between equal series and equal rows.
        """
        lengths = (stops - starts).clip(0)
        panel, reach, rng = self._reader.panel, self._reach, self._rng
        # Long windows are slower to read. With few steps, a second window at an origin would be the same.
        length = min(span_for(panel.setting.usual_seasons), int((self.ends - self.firsts).max()))
        distinct = min(-(-reach // STEPS), 3) * int(lengths.sum())
        count = max(min(most, most * USUAL_LENGTH // length, distinct), 1)
        reached = np.sqrt(lengths).cumsum()
        series = reached.searchsorted(rng.random(count) * reached[-1], "right")
        # The last origins would have only near steps, so there are fewer of them.
        spans = (lengths - reach // 2).clip(1)[series]
        firsts = starts[series] + (rng.random(count) ** recency * spans).astype(int)
        steps = min(STEPS, reach)
        places = (np.arange(steps)[:, None] + rng.random((steps, count))) / steps
        slots = firsts + (places * reach).astype(int)
        inside = np.minimum(slots, stops[series] - 1)
        values = np.where(slots == inside, panel.values[inside], np.nan)
        reads = self._reader.read(Queries(series, firsts - 1, inside))
        return end_to_end([Examples.of(r.history, r.windows, values[:, own]) for own, r in reads])


@dataclass
class _Stages:
    """The two stages of each member. The first has at `most` so many iterations, checked `every` so often."""

    options: DirectOptions
    most: int
    every: int
    validation: Examples
    checkpoint: Checkpoint | None
    bar: tqdm

    def first(self, member: int, network: Network, pool: Examples) -> Progress:
        """Until the validation loss stops falling."""
        done = Progress(Learner.first(network), network, self._loss(network), np.array(0))
        if leaves := self.checkpoint and self.checkpoint.read_arrays(f"network {member}"):
            done = jax.tree.structure(done).unflatten(leaves)
        for count in range((len(done.losses) - 1) * self.every, self.most, self.every):
            if len(done.losses) - 1 - done.losses.argmin() >= PATIENCE:
                break
            numbers = range(count, min(count + self.every, self.most))
            state = self._run(member, done, pool, numbers, lambda i: min((i + 1) / WARM_UP, 1))
            losses = np.append(done.losses, self._loss(state.average))
            best = state.average if losses[-1] < done.losses.min() else done.best
            done = self._recorded(member, Progress(state, best, losses, np.array(0)))
        return done

    def second(self, member: int, done: Progress, pool: Examples) -> Network:
        """On from the best of the first stage, with a learning rate that falls to zero."""
        first, second = self.iterations(done)
        if not done.second_stage:
            done = done._replace(state=done.state._replace(weights=done.best, average=done.best))
        for count in range(int(done.second_stage), second, self.every):
            stop = min(count + self.every, second)
            numbers = range(first + count, first + stop)
            state = self._run(member, done, pool, numbers, lambda i: 1 - (i - first) / second)
            done = self._recorded(member, done._replace(state=state, second_stage=np.array(stop)))
        return as_type(done.state.average, np.float16)

    def iterations(self, done: Progress) -> tuple[int, int]:
        """Those kept of each stage. The second has no validation, so it is short if the first overfitted."""
        best = int(done.losses.argmin())
        first = min(best * self.every, self.most)
        overfits = done.losses[best:].max() > done.losses[best] + OVERFIT
        return first, min(self.every, first) if overfits else first

    def _run(
        self, member: int, done: Progress, pool: Examples, numbers: range, schedule: Schedule
    ) -> Learner:
        seed = self.options.seed * self.options.members + member
        rate = FRESH_RATE if self.options.is_fresh else RATE
        state = trained(done.state, pool, BATCH, numbers, lambda i: rate * schedule(i), seed)
        self.bar.update(len(numbers))
        return state

    def _recorded(self, member: int, done: Progress) -> Progress:
        if self.checkpoint is not None:
            self.checkpoint.write_arrays(f"network {member}", jax.tree.leaves(done))
        return done

    def _loss(self, network: Network) -> Float[np.ndarray, " 1"]:
        return np.nan_to_num([-_log_densities(network, self.validation).mean()], nan=np.inf)


def _log_densities(network: Network, examples: Examples) -> Float[np.ndarray, " value"]:
    features = jax.tree.map(lambda each: each.astype(np.float32), examples.features)
    found = log_densities(predict(network, features), examples.targets)
    return np.asarray(found, float)[examples.targets.is_seen]

"""Training the pretrained network further on a user's series, as far as their last rows show a gain."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.automatic.effects import Effects
from jaxhmm.automatic.examples import Examples
from jaxhmm.automatic.extras import Extras
from jaxhmm.automatic.features.windows import span_for
from jaxhmm.automatic.network import Network, initial_network, log_densities, predict, widened
from jaxhmm.automatic.panel import Catalogue, Panel
from jaxhmm.automatic.reader import Reader
from jaxhmm.automatic.settings import DirectOptions
from jaxhmm.automatic.training import State, trained
from jaxhmm.automatic.weights import as_type
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.support.limits import require_memory

Places = Int[np.ndarray, " series"]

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
TOLL = 0.04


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
    series: Places
    cuts: Places


class Progress(NamedTuple):
    """All that a checkpoint holds of a network. `best` is the average at the best of the `losses`."""

    state: State
    best: Network
    losses: Float[np.ndarray, " check"]
    second_stage: np.ndarray  # Its iterations so far.


def trained_further(
    network: Network,
    catalogue: Catalogue,
    effects: Effects | None,
    options: DirectOptions,
    checkpoint: Checkpoint | None,
    bar: Any,
) -> Validated:
    reach = options.horizon
    rng, extras = np.random.default_rng(options.seed), Extras.of(catalogue, effects, options.lags)
    series = np.sort(rng.permutation(len(catalogue.begins))[:MOST_SERIES])
    source = _Source(Reader(Panel(catalogue, series), effects, extras), reach)
    validation = source.examples(source.cuts, source.ends, VALIDATION_WINDOWS, rng, 1)
    if validation.targets.is_seen.sum() < 10:
        raise ValueError("Gaps leave too few values at the ends of the series to validate on.")
    earlier = source.examples(source.firsts, source.cuts, MOST_WINDOWS, rng, RECENCY)
    network = widened(
        as_type(network, np.float32), *(each.shape[-1] for each in validation.features[:2])
    )
    stages = _Stages(options, validation, checkpoint, bar)
    starts = [
        initial_network(
            validation.features,
            options.regimes or network.n_regimes,
            options.hidden or FRESH_HIDDEN,
            rng,
        )
        if options.is_fresh
        else network
        for _ in range(options.members)
    ]
    done = [stages.first(number, start, earlier) for number, start in enumerate(starts)]

    # How much of the forecast they deserve is judged before they learn from the validation rows.
    densities = np.mean([np.exp(_log_densities(each.best, validation)) for each in done], 0)
    shares = SHARES[-1:] if options.is_fresh else SHARES
    mixtures = np.outer(shares, densities) + np.outer(
        1 - shares, np.exp(_log_densities(network, validation))
    )
    losses = TOLL * shares - np.log(mixtures).mean(1)
    share, first = float(shares[losses.argmin()]), stages.kept(done[0])
    networks: tuple[Network, ...] = ()
    if share:
        # The later rows matter most, so they are at least a third of the second stage's.
        later = source.examples(
            (source.cuts - reach).clip(source.firsts), source.ends, earlier.size // 2, rng, 1
        )
        pool = Examples.joined(
            [earlier.take(rng.permutation(earlier.size)[: 2 * later.size]), later]
        )
        networks = tuple(
            as_type(stages.second(number, each, pool), np.float16)
            for number, each in enumerate(done)
        )
    iterations = first, stages.more(done[0]) * bool(share)
    rows = int((source.ends - source.cuts).sum())
    further = Further(
        networks, extras, reach, share, done[0].losses, stages.every, iterations, rows
    )
    tried = further._replace(
        networks=tuple(each.best for each in done), share=share or float(SHARES[1])
    )
    panel = source.panel
    return Validated(further, tried, series, source.cuts - panel.begins)


def require_room(options: DirectOptions) -> None:
    widths = options.hidden or FRESH_HIDDEN
    weights = max(widths) * (sum(widths) + (options.lags or 0))
    outputs = 20 * VALIDATION_WINDOWS * STEPS * (options.regimes or 0) + VALIDATION_WINDOWS * max(
        widths
    )
    require_memory(
        8 * options.members * (weights + PRETRAINED_SIZE)
        + outputs
        + MOST_WINDOWS * (options.lags or 0),
        "Networks of this size",
        "Ask for fewer members, regimes, units or lags.",
    )


class _Source:
    """It draws examples from a panel. Each series is validated from its slot in `cuts` on."""

    def __init__(self, reader: Reader, reach: int):
        self._reader, self._reach, self.panel = reader, reach, (panel := reader.panel)
        slots, seen = np.arange(len(panel.values)), ~np.isnan(panel.values)
        begins = np.minimum.reduceat(np.where(seen, slots, panel.ends[panel.owners]), panel.begins)
        self.ends = np.maximum(np.maximum.reduceat(slots * seen + 1, panel.begins), begins)
        lengths = self.ends - begins
        wanted = reach * max(math.ceil(VALIDATION_FORECASTS / np.count_nonzero(lengths)), 2)
        held = np.minimum(np.maximum(VALIDATION_SHARE * lengths, reach), wanted).astype(int)
        self.cuts = self.ends - np.minimum(held, lengths // 2)
        self.firsts = begins + np.minimum(
            np.maximum(2 * panel.seasons[:, 0], LEAST_ROWS), lengths // 3
        ).clip(1)

    def examples(
        self, starts: Places, stops: Places, most: int, rng: np.random.Generator, recency: float
    ) -> Examples:
        """Their values lie from each series' slot in `starts` up to that in `stops`.

        A series comes in proportion to the root of its length, between equal series and equal rows.
        """
        lengths = (stops - starts).clip(0)
        # Long windows are slower to read. With few steps, a second window at an origin would be the same.
        length = min(
            span_for(self.panel.setting.usual_seasons), int((self.ends - self.firsts).max())
        )
        most = min(
            most,
            most * USUAL_LENGTH // length,
            min(-(-self._reach // STEPS), 3) * int(lengths.sum()),
        )
        reached, count = np.sqrt(lengths).cumsum(), max(most, 1)
        series = reached.searchsorted(rng.random(count) * reached[-1], "right")
        # The last origins would have only near steps, so there are fewer of them.
        origins = (
            starts[series]
            - 1
            + (rng.random(count) ** recency * (lengths - self._reach // 2).clip(1)[series]).astype(
                int
            )
        )
        steps = min(STEPS, self._reach)
        places = (np.arange(steps)[:, None] + rng.random((steps, count))) / steps
        slots = origins + 1 + (places * self._reach).astype(int)
        return Examples.joined(self._parts(series, origins, slots, stops[series]))

    def _parts(
        self, series: np.ndarray, origins: np.ndarray, slots: np.ndarray, stops: np.ndarray
    ) -> Iterator[Examples]:
        inside = np.minimum(slots, stops - 1)
        values = np.where(slots < stops, self.panel.values[inside], np.nan)
        for own, read in self._reader.read(series, origins, inside):
            windows = read.windows._replace(
                base=read.shift + read.factor * read.windows.base,
                unit=np.nan_to_num(read.factor, nan=1) * read.windows.unit,
            )
            yield Examples.of(read.history, windows, values[:, own])


class _Stages:
    def __init__(
        self, options: DirectOptions, validation: Examples, checkpoint: Checkpoint | None, bar: Any
    ):
        self._options, self._validation, self._checkpoint, self._bar = (
            options,
            validation,
            checkpoint,
            bar,
        )
        self._most = options.max_iterations or USUAL_ITERATIONS
        self.every, self._rate = (
            min(CHECK_EVERY, self._most),
            FRESH_RATE if options.is_fresh else RATE,
        )
        bar.total = 2 * options.members * self._most

    def first(self, member: int, network: Network, pool: Examples) -> Progress:
        """Until the validation loss stops falling."""
        done = Progress(State.first(network), network, np.array([self._loss(network)]), np.array(0))
        if leaves := self._checkpoint and self._checkpoint.read_arrays(f"network {member}"):
            done = jax.tree.structure(done).unflatten(leaves)
        while (count := (len(done.losses) - 1) * self.every) < self._most and (
            len(done.losses) - 1 - done.losses.argmin() < PATIENCE
        ):
            numbers = range(count, min(count + self.every, self._most))
            state = self._run(
                member, done.state, pool, numbers, lambda i: min((i + 1) / WARM_UP, 1)
            )
            losses = np.append(done.losses, self._loss(state.average))
            best = state.average if losses[-1] < done.losses.min() else done.best
            done = self._recorded(member, Progress(state, best, losses, np.array(0)))
        return done

    def second(self, member: int, done: Progress, pool: Examples) -> Network:
        """On from the best of the first stage, with a learning rate that falls to zero."""
        first, second = self.kept(done), self.more(done)
        if not done.second_stage:
            done = done._replace(state=done.state._replace(weights=done.best, average=done.best))
        while (count := int(done.second_stage)) < second:
            numbers = range(first + count, first + min(count + self.every, second))
            state = self._run(member, done.state, pool, numbers, lambda i: 1 - (i - first) / second)
            done = self._recorded(
                member, done._replace(state=state, second_stage=np.array(count + len(numbers)))
            )
        return done.state.average

    def kept(self, done: Progress) -> int:
        return min(int(done.losses.argmin()) * self.every, self._most)

    def more(self, done: Progress) -> int:
        """The second stage has no validation, so it is short if the first went on to overfit."""
        after = done.losses[done.losses.argmin() :]
        overfits = after.max() > after[0] + TOLL
        return min(self.every, self.kept(done)) if overfits else self.kept(done)

    def _run(self, member: int, state: State, pool: Examples, numbers: range, rate: Any) -> State:
        seed = self._options.seed * self._options.members + member
        state = trained(state, pool, BATCH, numbers, lambda i: self._rate * rate(i), seed)
        self._bar.update(len(numbers))
        return state

    def _recorded(self, member: int, done: Progress) -> Progress:
        if self._checkpoint is not None:
            self._checkpoint.write_arrays(f"network {member}", jax.tree.leaves(done))
        return done

    def _loss(self, network: Network) -> float:
        return float(np.nan_to_num(-_log_densities(network, self._validation).mean(), nan=np.inf))


def _log_densities(network: Network, examples: Examples) -> Float[np.ndarray, " value"]:
    features = jax.tree.map(lambda each: each.astype(np.float32), examples.features)
    found = log_densities(predict(network, features), examples.targets)
    return np.asarray(found, float)[examples.targets.is_seen]

"""Examples cut from simulated series."""

import numpy as np

from jaxhmm.automatic.examples import Examples
from jaxhmm.automatic.features.windows import History, span_for, windows_of
from jaxhmm.automatic.kinds import Kinds
from jaxhmm.automatic.pretraining.chance import Chance, Paths
from jaxhmm.automatic.pretraining.observations import with_faults
from jaxhmm.automatic.pretraining.simulator import CALENDARS, Calendar, simulated

# A batch has so many series. Each gives a window at so many origins, and a window has so many steps.
SERIES, ORIGINS, STEPS = 256, 3, 8
# The chance of a series far shorter than its kind's, and of a horizon so many times longer.
SHORT, FAR, FAR_TIMES = 0.06, 0.07, 8
# The chance that the series of a batch are read with no season, or without the longer one.
UNTOLD = 0.04


def batch_of(seed: int, number: int) -> Examples:
    """Its series have one kind and one length. The same `seed` and `number` give the same batch."""
    rng, calendars = np.random.default_rng([seed, number]), list(CALENDARS.values())
    shares = np.array([each.share for each in calendars])
    return examples_from(calendars[rng.choice(len(calendars), p=shares / shares.sum())], rng)


def examples_from(calendar: Calendar, rng: np.random.Generator) -> Examples:
    periods = calendar.periods
    periods = (round(_log_uniform(rng, 2, 120)),) if periods is None else periods
    rows = round(_log_uniform(rng, *calendar.lengths))
    horizon = calendar.horizon * (FAR_TIMES if rng.random() < FAR else 1)
    values = simulated(calendar, periods, rows + horizon, SERIES, rng)
    # The network reads the values with their faults, and learns to predict the true ones.
    recorded = with_faults(Chance(rng, *values.shape), values)
    told = periods[: len(periods) - (rng.random() < UNTOLD)]
    short, long = (*map(round, told), 1, 1)[:2]
    is_short = rng.random(ORIGINS) < SHORT
    origins = rows * np.linspace(1, 0.6, ORIGINS)
    origins = np.where(is_short, _log_uniform(rng, 0.6, calendar.lengths[0]), origins)
    return Examples.joined(
        _cut(recorded[: round(each)], values[round(each) :][:horizon], (short, long), rng)
        for each in origins
    )


def _cut(
    past: Paths, future: Paths, seasons: tuple[int, int], rng: np.random.Generator
) -> Examples:
    """The first step is always there. Half of the others are spread evenly, and half evenly in their logs."""
    past, horizon = past[-span_for(seasons) :], len(future)
    places = (np.arange(STEPS - 1)[:, None] + rng.random((STEPS - 1, SERIES))) / (STEPS - 1)
    later = 1 + (horizon**places + horizon * places - 1) / 2
    steps = np.vstack([np.ones(SERIES), np.ceil(later).clip(max=horizon)]).astype(int)
    kinds = Kinds.of_windows(past)
    typical = np.nansum(np.abs(past), 0) / len(past)
    history = History(past, steps, seasons, kinds.is_count, kinds.is_bounded, typical)
    values = np.take_along_axis(future, steps - 1, 0)
    # Zeros say nothing of a series' unit, so the first amounts after them count as one.
    return Examples.of(history, windows_of(history), np.where(typical > 0, values, np.sign(values)))


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))

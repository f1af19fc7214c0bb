"""Training a network from nothing, on simulated series alone.

`make pretrain` runs this module, which then writes the weights that the package holds.
"""

import argparse
import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxhmm.automatic.catalogue import Kinds, Seasons
from jaxhmm.automatic.features.windows import Lookback, span_for, windows_of
from jaxhmm.automatic.network import SHIPPED, Network, initial_network, write_weights
from jaxhmm.automatic.simulator.processes import Chance, Paths
from jaxhmm.automatic.simulator.series import CALENDARS, Calendar, simulated, with_faults
from jaxhmm.automatic.training import Examples, Learner, trained
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.models.values import end_to_end
from jaxhmm.support.compiling import cores
from jaxhmm.support.messages import progress_bar

REGIMES, HIDDEN = 4, (384, 256)
BATCH, RATE = 512, 2e-3
# The rate rises over the first of these shares of the iterations, and falls to zero over the last.
WARMING, COOLING = 0.01, 0.6
# A batch has so many series. Each gives a window at so many origins, and a window has so many steps.
SERIES, ORIGINS, STEPS = 256, 3, 8
# The chance of a series far shorter than its kind's, and of a horizon so many times longer.
SHORT, FAR, FAR_TIMES = 0.06, 0.07, 8
# The chance that the series of a batch are read with no season, or without the longer one.
UNTOLD = 0.04


class Plan(NamedTuple):
    """Each of the `rounds` simulates so many new `batches` of series, and makes so many `iterations`."""

    rounds: int = 4
    batches: int = 700
    iterations: int = 9000
    seed: int = 0


def pretrain(
    plan: Plan, checkpoint: str | os.PathLike | None = None, progress: bool | None = None
) -> Network:
    """The same `plan` gives the same network. With a `checkpoint`, it goes on from the last whole round."""
    record = None if checkpoint is None else Checkpoint(checkpoint, pretraining=plan)
    rng = np.random.default_rng(plan.seed)
    state = Learner.first(initial_network(batch_of(plan.seed, 0).features, REGIMES, HIDDEN, rng))
    total = plan.rounds * plan.iterations

    def rate(number: int) -> float:
        warming, cooling = (number + 1) / math.ceil(WARMING * total), (1 - number / total) / COOLING
        return RATE * min(warming, 1, cooling)

    with progress_bar(progress, total=plan.rounds, unit="round") as bar:
        for turn in range(plan.rounds):
            if leaves := record and record.read_arrays(f"round {turn}"):
                state = jax.tree.structure(state).unflatten(leaves)
            else:
                numbers = range(turn * plan.iterations, (turn + 1) * plan.iterations)
                state = trained(state, _pool(plan, turn), BATCH, numbers, rate, plan.seed)
                if record is not None:
                    record.write_arrays(f"round {turn}", jax.tree.leaves(state))
            bar.update(1)
    return state.average


def _pool(plan: Plan, turn: int) -> Examples:
    """Simulating is Python's work, so each core gets a process, unless the batches are few."""
    simulate = partial(batch_of, plan.seed)
    numbers = range(turn * plan.batches, (turn + 1) * plan.batches)
    if plan.batches < 100:
        return end_to_end([*map(simulate, numbers)])
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as workers:
        return end_to_end([*workers.map(simulate, numbers)])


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
    values = simulated(draw := Chance(rng, rows + horizon, SERIES), calendar, periods)
    # The network reads the values with their faults, and learns to predict the true ones.
    recorded = with_faults(draw, values)
    told = periods[: len(periods) - (rng.random() < UNTOLD)]
    short, long = (*map(round, told), 1, 1)[:2]
    is_short = rng.random(ORIGINS) < SHORT
    origins = rows * np.linspace(1, 0.6, ORIGINS)
    origins = np.where(is_short, _log_uniform(rng, 0.6, calendar.lengths[0]), origins)
    cuts = [(recorded[:origin], values[origin:][:horizon]) for origin in map(round, origins)]
    return end_to_end([_cut(past, future, (short, long), rng) for past, future in cuts])


def _cut(past: Paths, future: Paths, seasons: Seasons, rng: np.random.Generator) -> Examples:
    """The first step is always there. Half of the others are spread evenly, and half evenly in their logs."""
    past, horizon = past[-span_for(seasons) :], len(future)
    places = (np.arange(STEPS - 1)[:, None] + rng.random((STEPS - 1, SERIES))) / (STEPS - 1)
    later = 1 + (horizon**places + horizon * places - 1) / 2
    steps = np.vstack([np.ones(SERIES), np.ceil(later).clip(max=horizon)]).astype(int)
    kinds = Kinds.of(past)
    typical = np.nansum(np.abs(past), 0) / len(past)
    history = Lookback(past, steps, seasons, kinds.is_count, kinds.is_bounded, typical)
    values = np.take_along_axis(future, steps - 1, 0)
    # Zeros say nothing of a series' unit, so the first amounts after them count as one.
    return Examples.of(history, windows_of(history), np.where(typical > 0, values, np.sign(values)))


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=Plan.__doc__)
    for name, default in Plan._field_defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--checkpoint", help="a file from which the command goes on after a kill")
    parser.add_argument("--output", type=Path, default=SHIPPED)
    options = vars(parser.parse_args())
    output, checkpoint = options.pop("output"), options.pop("checkpoint")
    write_weights(output, pretrain(Plan(**options), checkpoint, progress=True))

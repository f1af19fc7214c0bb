"""Training a network from nothing, on simulated series alone."""

import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxhmm.automatic.examples import Examples
from jaxhmm.automatic.network import Network, initial_network
from jaxhmm.automatic.pretraining.corpus import batch_of
from jaxhmm.automatic.training import State, trained
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.support.compiling import cores
from jaxhmm.support.progress import progress_bar

REGIMES, HIDDEN = 4, (384, 256)
BATCH, RATE = 512, 2e-3
# The rate rises over the first of these shares of the iterations, and falls to zero over the last.
WARMING, COOLING = 0.01, 0.6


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
    state = State.first(initial_network(batch_of(plan.seed, 0).features, REGIMES, HIDDEN, rng))
    total = plan.rounds * plan.iterations

    def rate(number: int) -> float:
        return RATE * min(
            (number + 1) / math.ceil(WARMING * total), 1, (1 - number / total) / COOLING
        )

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
    simulate, numbers = (
        partial(batch_of, plan.seed),
        range(turn * plan.batches, (turn + 1) * plan.batches),
    )
    if plan.batches < 100:
        return Examples.joined(map(simulate, numbers))
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as workers:
        return Examples.joined(workers.map(simulate, numbers))

"""The form in which each part of the features answers, and the sums over time that they share."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Rows = Float[np.ndarray, "row window"]
Seen = Bool[np.ndarray, "row window"]
Steps = Int[np.ndarray, "step window"]
ByWindow = Float[np.ndarray, " window"]
ByStep = Float[np.ndarray, "step window"]

TINY = 1e-150


class Reading(NamedTuple):
    """Named arrays, each with any number of features on a first axis.

    Attributes:
        context: features of the whole window, each of order one.
        steps: features of each step, likewise.
        anchors: for each step, what a simple forecast would add to the base forecast. The network takes a
            weighted sum of them. They are in the units of the window's values.
    """

    context: dict[str, Float[np.ndarray, "*feature window"]]
    steps: dict[str, Float[np.ndarray, "*feature #step window"]]
    anchors: dict[str, Float[np.ndarray, "*feature #step window"]]


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """It is zero where both are."""
    return above / (below + TINY)


def log_ratio(size: np.ndarray | float, unit: np.ndarray | float = 1) -> np.ndarray:
    """The log of a size, which is finite where that is zero."""
    return np.log(size / unit + 0.02)


def mean(values: np.ndarray, seen: np.ndarray, axis: int = 0) -> np.ndarray:
    """Of the values that are `seen`, or zero if none is."""
    return ratio((values * seen).sum(axis), seen.sum(axis))


def decaying(length: int, decays: tuple[float, ...]) -> Float[np.ndarray, "decay row"]:
    """The weight of each row, which is one for the last and falls by a factor with each row before it."""
    return np.exp(np.outer(np.log(decays), np.arange(length)[::-1]).clip(-60))


def weighted_means(weights: Float[np.ndarray, "mean row"], values: Rows, seen: Seen) -> np.ndarray:
    return ratio(weights @ (values * seen), weights @ seen.astype(float))


def stretches(length: int, edges: tuple[int, ...]) -> Float[np.ndarray, "stretch row"]:
    """Weights of one on the rows that lie between each two `edges`, which count back from the end."""
    ages = np.arange(length)[::-1]
    return np.array([(a <= ages) & (ages < b) for a, b in pairwise(edges)], float)


def latest(values: np.ndarray, count: int) -> np.ndarray:
    """The last `count` rows, after zeros if there are fewer."""
    lacking = np.zeros((max(count - len(values), 0), *values.shape[1:]), values.dtype)
    return np.concatenate([lacking, values[-count:]])


def at(values: np.ndarray, rows: Int[np.ndarray, "... window"]) -> np.ndarray:
    """Each window's own `rows`. One that lies outside gives the nearest."""
    return values[rows.clip(0, len(values) - 1), np.arange(values.shape[1])]


def last_seen(seen: Bool[np.ndarray, "row *window"]) -> Int[np.ndarray, "row *window"]:
    """For each row, the latest up to it that is `seen`, or -1."""
    return np.maximum.accumulate(np.where(seen.T, np.arange(len(seen)), -1).T)


def carried_forward(values: Rows, seen: Seen) -> Rows:
    """A gap takes the value before it, and the rows before the first value take that."""
    return values if seen.all() else at(values, np.maximum(last_seen(seen), seen.argmax(0)))

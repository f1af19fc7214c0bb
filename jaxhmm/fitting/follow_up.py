"""The visits that patients would have had if they had lived, for a bootstrap that redraws their deaths."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhmm.data.design import Design, from_labels
from jaxhmm.data.rows import as_rows
from jaxhmm.data.sequences import elapsed, sequence_edges


class Schedule(NamedTuple):
    """Visits that copy these `rows` of a design, and come these `gaps` after the visit before."""

    rows: Int[np.ndarray, " visit"]
    gaps: Float[np.ndarray, " visit"]

    def of(self, data: Design) -> Design:
        """Each sequence begins when it did."""
        source: Any = data.labels
        first = data.first[self.rows] & (np.diff(self.rows, prepend=-1) != 0)
        places, owners = source.positions[self.rows], first.cumsum() - 1
        steps = source.steps[places[first]][owners] + elapsed(self.gaps, first)
        copied = {"table": source.table.iloc[places], "positions": np.arange(len(places))}
        return from_labels(source._replace(steps=steps, **copied), first)


def planned_visits(data: Design, absorbing: tuple[int, ...], rng: np.random.Generator) -> Schedule:
    """A sequence that ends in an `absorbing` regime goes on with the later visits of one that lasted longer.

    That one is drawn at random, and may in turn be carried on by another. So the lengths of follow-up have
    the Kaplan–Meier distribution of the censoring times, given that they outlast the death.
    The inputs stay as they last were.
    """
    source: Any = data.labels
    edges, clock, known = sequence_edges(data), source.steps[source.positions], as_rows(data).known
    times, lasts = clock - clock[edges[:-1]].repeat(np.diff(edges)), edges[1:] - 1
    is_cut = np.zeros(len(lasts), bool) if known is None else np.isin(known[lasts] - 1, absorbing)
    order = times[lasts].argsort()
    first_longer = times[lasts][order].searchsorted(times[lasts], "right")
    visits = np.split(times, edges[1:-1])
    planned, copies = list(visits), np.ones(len(data), int)
    for patient in np.flatnonzero(is_cut):
        other = patient
        while is_cut[other] and first_longer[other] < len(order):
            other = order[rng.integers(first_longer[other], len(order))]
            later = visits[other][visits[other] > planned[patient][-1]]
            planned[patient] = np.append(planned[patient], later)
            copies[lasts[patient]] += len(later)
    gaps = np.diff(np.concatenate(planned), prepend=0)
    return Schedule(np.arange(len(data)).repeat(copies), gaps)

"""How each of the models does on the rows held out."""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhmm.data.sequences import openings
from jaxhmm.selection import stacking
from jaxhmm.selection.automatic.contest import NETWORKS, Contest, Entry
from jaxhmm.selection.automatic.weights import Distances, Predictions, predictions_of, stacked
from jaxhmm.support.compiling import side_by_side
from jaxhmm.support.messages import FAULTS
from jaxhmm.support.progress import progress_bar


class Outcome(NamedTuple):
    """`scores` has a row for each of the `names`, and after a trial one for the naive forecast.

    The trial was of so many `rows`, `horizon` steps ahead. `winners` has the best name for each sequence
    that it took in, by number. `left_out` says why the others failed.
    """

    names: list[str]
    scores: pd.DataFrame
    rows: int
    horizon: int
    winners: pd.Series
    left_out: dict[str, str]


def outcome_of(contest: Contest) -> Outcome:
    entries, common, rows = contest.entries, contest.common, contest.rows
    # Each prediction needs an origin among the rows, which a short series may not have so far back.
    ages = rows - openings(common)[rows]
    horizon = min(contest.horizon, max(int(np.median(ages)), 1)) if len(rows) else 1
    tried, left_out = _tried(contest, horizon) if len(rows) > 1 else ({}, {})
    if isinstance(contest.networks, str):
        left_out[NETWORKS] = contest.networks
    # As when a product was launched in the last quarter. The usual weights then stand.
    if not tried:
        usual = pd.Series({name: each.weight for name, each in entries.items()})
        scores = (usual / usual.sum()).rename_axis("model").to_frame("weight")
        return Outcome(list(entries), scores, 0, horizon, pd.Series(), {})

    is_known = np.any([np.isfinite(each.quantiles).all(0) for each in tried.values()], 0)
    series = common.first.cumsum()[rows[is_known]] - 1
    quantiles = np.array([each.quantiles[:, is_known] for each in tried.values()])
    distances = Distances.of(quantiles, common.targets[rows[is_known], 0], series)
    # Predictions of several steps overlap, so their rows are worth less.
    forecasts = min(is_known.sum(), contest.is_held_out.sum() / horizon)
    weights = stacked(distances, np.array([entries[name].weight for name in tried]), forecasts)
    trials = {name: each.trial for name, each in tried.items()}
    scores = stacking.scored(trials, weights, common, rows, horizon, contest.season)
    crps: Any = pd.DataFrame(distances.crps.T, columns=pd.Index(tried))
    scores.insert(1, "relative_crps", crps.mean())
    winners = crps.groupby(series).mean().idxmin(axis=1)
    return Outcome(list(tried), scores, len(rows), horizon, winners, left_out)


def _tried(contest: Contest, horizon: int) -> tuple[dict[str, Predictions], dict[str, str]]:
    def attempt(entry: Entry) -> Predictions | str:
        try:
            found = predictions_of(
                entry.tried(), contest.common, contest.rows, horizon, contest.seed
            )
        except FAULTS as error:
            return str(error)
        finally:
            bar.update()
        if np.isfinite(found.quantiles).all(0).any():
            return found
        return f"It could predict none of the rows held out, {horizon} step(s) ahead."

    entries = contest.entries
    with progress_bar(contest.progress, total=len(entries), desc="trying", unit="model") as bar:
        # No two threads compile the same architecture.
        groups = [list(own) for _, own in groupby(entries.values(), lambda e: e.architecture)]
        found = side_by_side(lambda own: [(each.name, attempt(each)) for each in own], groups)
    outcomes = dict(pair for group in found for pair in group)
    return (
        {name: each for name, each in outcomes.items() if not isinstance(each, str)},
        {name: each for name, each in outcomes.items() if isinstance(each, str)},
    )

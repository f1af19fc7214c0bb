"""What a forecaster reads and has learnt, in plain words."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.automatic.forecaster import NetworkForecaster
from jaxhmm.automatic.format3.forecaster import Networks
from jaxhmm.automatic.further import Further
from jaxhmm.automatic.windowed import WindowForecaster

# A file of format 3 has its validation loss after every so many iterations.
EARLIER_CHECKS = 100


def facts_of(forecaster: Any) -> dict[str, str]:
    data, terms = forecaster.training, forecaster.training.labels.columns.inputs

    def named(places: Iterable[int]) -> str:
        return ", ".join(dict.fromkeys(str(terms[i].column) for i in places))

    values, series = int(np.count_nonzero(~np.isnan(data.targets))), int(data.first.sum())
    roles = set(forecaster.known + forecaster.constant)
    facts = {
        "Target": f"{data.target_names[0]}: {values:,} values"
        + f" in {series:,} series" * (series > 1)
        + f", and {len(data) - values:,} gap(s)" * (values < len(data)),
        "Known ahead": forecaster.known
        and f"{named(forecaster.known)}. A forecast needs their future values.",
        "Past inputs": named(i for i in range(len(terms)) if i not in roles),
        "Constants": named(forecaster.constant),
    }
    if isinstance(forecaster, NetworkForecaster):
        facts |= _of_network(forecaster)
    else:
        kind = (
            "networks"
            if isinstance(forecaster, Networks)
            else "exponential smoothing of each series"
        )
        facts |= {
            "Seasons": _every(forecaster.layout.seasons),
            "Model": f"{kind}, as saved by jaxhmm 0.3",
        }
    return {name: text for name, text in facts.items() if text}


def history_of(forecaster: WindowForecaster) -> pd.DataFrame:
    losses, iterations = np.zeros(0), np.zeros(0, int)
    if isinstance(forecaster, NetworkForecaster) and (further := forecaster.learnt.further):
        losses, iterations = further.losses, np.arange(len(further.losses)) * further.every
    elif isinstance(forecaster, Networks):
        losses, every = (
            forecaster.trained.losses,
            min(EARLIER_CHECKS, forecaster.trained.iterations[0]),
        )
        iterations = every * np.arange(1, len(losses) + 1)
    return pd.DataFrame({"validation_loss": losses}, pd.Index(iterations, name="iteration"))


def _of_network(forecaster: NetworkForecaster) -> dict[str, str]:
    learnt = forecaster.learnt
    is_count, is_bounded, is_binary = learnt.setting.kinds
    counts = {
        "zeros and ones": is_binary,
        "counts": is_count & ~is_binary,
        "amounts that are never negative": is_bounded & ~is_count,
        "real values": ~is_bounded,
    }
    kinds = [
        name if own.all() else f"{own.sum():,} series of {name}"
        for name, own in counts.items()
        if own.any()
    ]
    catalogue = forecaster.catalogue_of(forecaster.training)
    seasons = catalogue.calendars.seasons.copy()
    # A longer cycle tells nothing until it has come round.
    seasons[seasons[:, 1] >= catalogue.lengths.max(), 1] = 1
    seasons = np.unique(seasons, axis=0)
    idle = ""
    if learnt.effects is not None:
        names, effects = forecaster.training.regressor_names, learnt.effects
        shown = set(effects.basis.places[effects.weights.any(0)])
        idle = ", ".join(names[i] for i in forecaster.known if i not in shown)
    return {
        "Values": "; ".join(kinds),
        "Seasons": "; or ".join(_every(own[own > 1]) for own in seasons),
        "No effect": idle
        and f"The data do not tell the effect of {idle} from the level and the season.",
        "Model": _training(learnt.further, learnt.network is not None),
    }


def _every(seasons: Any) -> str:
    return f"every {' and every '.join(map(str, seasons))} steps" if len(seasons) else "none"


def _training(further: Further | None, is_pretrained: bool) -> str:
    pretrained = "a network that was trained on simulated series"
    if further is None:
        return pretrained
    held_out = f"the last {further.validation_rows:,} rows"
    if not further.share:
        return f"{pretrained}. Training it on these series gave no gain on {held_out}."
    first, second = further.iterations
    stages = f"{first:,} iterations without {held_out}, which validated it; then {second:,} on all the rows"
    if not is_pretrained:
        count = len(further.networks)
        return f"{count} network(s), trained from nothing for {further.reach} step(s): {stages}"
    return (
        f"{pretrained}, and then on these: {stages}. That training makes {further.share:.0%} of a "
        f"forecast up to step {further.reach}, and none of it beyond."
    )

"""How many sub-states a semi-Markov chain needs, which only a fit can tell."""

import numpy as np
from jaxtyping import Int

from jaxhmm.data.design import Design
from jaxhmm.forecasting.filtering import run_smoother
from jaxhmm.models.switching import Switching, with_source
from jaxhmm.models.transitions.dwell import TOLERANCE, Dwell, enough_sub_states, misplaced
from jaxhmm.models.values import evolve
from jaxhmm.models.vectors import count

# A free distribution gets a hazard for so many stays that are seen, up to a limit.
STAYS_PER_HAZARD, MAX_HAZARDS = 4, 64


def wanted_sub_states(model: Switching, data: Design) -> int | None:
    """The number with which to fit the estimate `model` again, or None if it is to stay as it is."""
    dwell = model.dwell
    if (
        dwell is None
        or not dwell.may_grow
        or (dwell.kind == "free" and not _has_free_hazards(model))
    ):
        return None
    stays = _stays(model, data)
    if dwell.kind == "free":
        each = [
            min(np.quantile(own, 0.9), len(own) / STAYS_PER_HAZARD) for own in stays if len(own)
        ]
        wanted = min(int(max(each)), MAX_HAZARDS)
        return wanted if wanted > 1.25 * dwell.sub_states else None
    needed = (
        enough_sub_states(stay.log_mean, stay.root_dispersion)
        for stay in (dwell, _as_it_acts(dwell))
    )
    # The data say nothing of the distribution far beyond their longest stay.
    longest = int(np.concatenate(stays).max())
    wanted = min(max(needed), 2 << (longest - 1).bit_length())
    return wanted if wanted > dwell.sub_states else None


def with_sub_states(model: Switching, sub_states: int, is_estimate: bool = False) -> Switching:
    """`model` with more sub-states. An estimate keeps the mean stays that it had in effect."""
    if model.dwell is None:
        return model
    dwell = _as_it_acts(model.dwell) if is_estimate else model.dwell
    grown, source = evolve(model, dwell=dwell.resized(sub_states)), model.source
    return with_source(grown, source and (*source, *range(len(source), count(grown))))


def sub_state_notes(model: Switching) -> list[str]:
    if (dwell := model.dwell) is None:
        return []
    if dwell.kind == "free":
        beyond = (1 - dwell.hazards).prod(1)
        if beyond.max() < 0.5:
            return []
        return [
            f"{beyond.max():.0%} of the stays in regime {beyond.argmax()} outlast the {dwell.sub_states} "
            "sub-states, beyond which their distribution is only geometric. Raise sub_states, or if there "
            "are few stays use dwell='negative_binomial'."
        ]
    errors = misplaced(dwell.log_mean, dwell.root_dispersion, dwell.sub_states)
    if errors.max() < 10 * TOLERANCE:
        return []
    stay = _as_it_acts(dwell)
    enough = max(enough_sub_states(stay.log_mean, stay.root_dispersion), 2 * dwell.sub_states)
    cure = (
        "The data hold no stays so long"
        if dwell.may_grow
        else f"Give sub_states={enough}, or leave it out"
    )
    return [
        f"{dwell.sub_states} sub-states are too few for regime {errors.argmax()}: the geometric tail beyond "
        f"them puts {errors.max():.0%} of its stays at the wrong length. {cure}."
    ]


def _as_it_acts(dwell: Dwell) -> Dwell:
    """With the mean of the expanded chain. Too few sub-states part that from the distribution's own."""
    if dwell.kind == "free":
        return dwell
    return evolve(dwell, log_mean=np.log(dwell.lasting()[:, 1:].sum(1).clip(1e-8, 1e8)))


def _has_free_hazards(model: Switching) -> bool:
    places = range(count(model) - count(model.dwell), count(model))
    return (source := model.source) is None or source[places.start :] == tuple(places)


def _stays(model: Switching, data: Design) -> list[Int[np.ndarray, " stay"]]:
    """For each regime, the lengths of the runs of rows on which it is the likeliest."""
    path = run_smoother(model, data).probabilities.argmax(1)
    begins = np.flatnonzero(data.first | (np.diff(path, prepend=-1) != 0))
    lengths = np.diff(begins, append=len(path))
    return [lengths[path[begins] == k] for k in range(model.n_regimes)]

"""What `autofit` chose, in plain words."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxhmm.data.design import Design, labels
from jaxhmm.selection.automatic.profile import Profile
from jaxhmm.selection.stacking import naive_in_words

KINDS = {
    "real": "real values",
    "positive": "values that are never negative",
    "count": "counts, modelled as negative binomial",
    "binary": "zeros and ones, modelled by their probability",
    "intermittent": "amounts with many zeros, modelled as gamma with a mass at zero",
}
SCALES = {"log": "logarithm", "sqrt": "square root"}


def facts_of(
    profile: Profile,
    periods: Sequence[float],
    given: Design,
    members: Mapping[str, Any],
    scores: Any,
    left_out: Mapping[str, str],
    rows: int,
    horizon: int,
) -> dict[str, str]:
    sequences, missing = int(given.first.sum()), len(given) - given.n_obs
    target = f"{given.target_names[0]}: {len(given):,} rows" + f" in {sequences:,} sequences" * (
        sequences > 1
    )
    facts = {
        "Target": target
        + f" ({missing:,} with a gap)" * bool(missing)
        + f" of {KINDS[profile.kind]}."
    }
    if inputs := dict.fromkeys(str(term.column) for term in labels(given).columns.inputs):
        facts["Inputs"] = f"{', '.join(inputs)}. A forecast needs their future values."
    facts["Season"] = _season(profile, periods)
    if profile.kind in ("real", "positive"):
        facts["Scale"] = _scale(profile)
        facts["Trend"] = _trend(profile)
    steps = "1 step" if horizon == 1 else f"{horizon} steps"
    facts["Trial"] = (
        f"Each candidate was fitted without the last quarter, and predicted {rows:,} rows of it, "
        f"{steps} ahead. The naive forecast is {naive_in_words(profile.season)}."
    )
    chosen = "; ".join(f"{scores['weight'][name]:.0%} {name}" for name in members)
    facts["Chosen"] = f"{chosen}. Each was then fitted again to all the rows."
    if left_out:
        facts["Not fitted"] = " ".join(
            f"{name[0].upper()}{name[1:]}: {why}" for name, why in left_out.items()
        )
    return facts


def _season(profile: Profile, periods: Sequence[float]) -> str:
    if profile.harmonics:
        return f"It repeats every {' and every '.join(f'{period:g}' for period in profile.harmonics)} steps."
    if periods:
        return f"None. The series shows no cycle of {periods[0]:g} steps, or is too short to."
    return "None was given, or implied by the index."


def _scale(profile: Profile) -> str:
    if profile.transform is None:
        return "The values are modelled as they are."
    if profile.is_near_zero:
        return f"The {SCALES[profile.transform]} of the values is modelled, so that no forecast is negative."
    return (
        f"The noise grows with the level, so the candidates model the {SCALES[profile.transform]} of the "
        "values. Only the plain autoregression keeps them as they are."
    )


def _trend(profile: Profile) -> str:
    if profile.has_unit_root:
        return (
            "The series shows no clear pull back to a level, so most candidates model its changes."
        )
    if profile.is_persistent:
        return "The series returns slowly to a level, so some candidates model its changes."
    return "The series returns quickly to a level."

"""What `autofit` chose, in plain words."""

from typing import Any

import pandas as pd

from jaxhmm.data.design import labels
from jaxhmm.data.sequences import sequence_names
from jaxhmm.selection.automatic.contest import NETWORKS, Contest
from jaxhmm.selection.automatic.profile import Profile
from jaxhmm.selection.automatic.trial import Outcome
from jaxhmm.selection.stacking import naive_in_words

KINDS = {
    "real": "real values",
    "positive": "values that are never negative",
    "count": "counts",
    "binary": "zeros and ones",
    "intermittent": "amounts with many zeros",
}
SCALES = {"sqrt": "square root", 0.25: "fourth root"}
# A list of series or of rows stops after so many.
LISTED = 5


def facts_of(contest: Contest, outcome: Outcome, weights: pd.Series) -> dict[str, str]:
    given, profile = contest.given, contest.profile
    sequences, missing = int(given.first.sum()), len(given) - given.n_obs
    columns = dict.fromkeys(term.column for term in labels(given).columns.inputs)
    known = ", ".join(str(name) for name in columns if name not in contest.past)
    facts = {
        "Target": f"{given.target_names[0]}: {len(given):,} rows"
        + f" in {sequences:,} sequences" * (sequences > 1)
        + f" ({missing:,} with a gap)" * bool(missing)
        + f" of {KINDS[profile.kind if profile else contest.kind]}.",
        "Inputs": known and f"{known}. A forecast needs their future values.",
        "Past inputs": ", ".join(map(str, contest.past)),
        "Season": _season(contest),
        "Scale": _scale(profile),
        "Trial": _trial(contest, outcome),
        "Best on": _winners(contest, outcome),
        "Chosen": "; ".join(f"{weight:.0%} {name}" for name, weight in weights.items())
        + ". Each was then fitted to all the rows."
        + f" After {contest.horizon} step(s) {NETWORKS} is not used: to go further, raise horizon=."
        * (NETWORKS in weights),
        "Not fitted": " ".join(f"{name}: {why}" for name, why in outcome.left_out.items()),
    }
    return {name: text for name, text in facts.items() if text}


def outlier_notes(contest: Contest) -> tuple[str, ...]:
    if not len(rows := contest.outliers):
        return ()
    given = contest.given
    first = rows[: LISTED + 1]
    pairs = zip(given.targets[first, 0], given.index[first].tolist(), strict=True)
    listed = _some([f"{value:g} at {label}" for value, label in pairs])
    return (
        f"{given.target_names[0]!r} has {len(rows)} value(s) far from their neighbours: {listed}. The models "
        "give them little weight. Correct any that is a mistake, or write NaN.",
    )


def _some(items: list[str]) -> str:
    return ", ".join(items[:LISTED]) + ", …" * (len(items) > LISTED)


def _season(contest: Contest) -> str:
    if cycles := contest.cycles:
        each = " and every ".join(f"{period:g}" for period in cycles)
        return f"{'It repeats' if contest.profile else 'A series may repeat'} every {each} steps."
    if periods := contest.calendar.periods:
        return f"None. The series shows no cycle of {min(periods):g} steps, or is too short to."
    return "None was given, or implied by the index."


def _scale(profile: Profile | None) -> str:
    if profile is None:
        return "Each series is modelled in its own scale."
    if profile.kind not in ("real", "positive"):
        return ""
    if profile.transform is None:
        return "The values are modelled as they are."
    reason = "no forecast is negative" if profile.is_near_zero else "the noise grows with the level"
    return f"The {SCALES[profile.transform]} of the values is modelled, so that {reason}."


def _trial(contest: Contest, outcome: Outcome) -> str:
    if not outcome.rows:
        return "The earlier rows are too few or too flat for one, so the models have their usual weights."
    return (
        f"Each candidate was fitted without the last rows, and predicted {outcome.rows:,} of them, "
        f"{outcome.horizon} step(s) ahead. The naive forecast is {naive_in_words(contest.season)}."
        + f" The rows are too few to look {contest.horizon} steps ahead."
        * (outcome.horizon < contest.horizon)
    )


def _winners(contest: Contest, outcome: Outcome) -> str:
    if len(outcome.winners) < 2 or len(outcome.names) < 2:
        return ""
    names: Any = sequence_names(contest.given)
    each = []
    for name in outcome.names:
        own = names[[number for number, best in outcome.winners.items() if best == name]].tolist()
        each.append(
            f"{name}, {len(own):,} series" + f" ({_some([*map(str, own)])})" * bool(len(own))
        )
    return "; ".join(each) + "."

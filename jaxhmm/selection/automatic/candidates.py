"""The models that `autofit` tries.

Compiling is most of the wait, so they come in a few architectures. Those of one architecture differ only
in their differences, their transform and which parameters are fixed, and none of that compiles a new fit.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from jaxhmm.building.build import build_model
from jaxhmm.data.columns import Columns
from jaxhmm.data.design import Design, labels
from jaxhmm.data.scales import Scale
from jaxhmm.models.switching import Switching, as_used
from jaxhmm.parameters.constraints import without_regressors
from jaxhmm.selection.automatic.profile import Profile

# With fewer rows than these, a candidate is not worth its time.
ROWS_FOR_REGIMES, ROWS_FOR_NETWORKS, ROWS_FOR_HYBRIDS = 100, 150, 300
# A longer season enters by its harmonics and its lags, and not by differences or errors.
LONGEST_DIFFERENCE = 60
FAMILIES = {
    "count": {"family": "negative_binomial"},
    "binary": {"family": "bernoulli"},
    "intermittent": {"family": "gamma", "zero_inflated": True},
}


class Candidate(NamedTuple):
    """`options` are those of `build_model`. Candidates of one `architecture` share their programs."""

    name: str
    architecture: str
    lags: tuple[int, ...]
    scale: Scale
    options: dict[str, Any]
    restarts: int

    def columns(self, common: Columns) -> Columns:
        return replace(common, lags=self.lags, scale=self.scale)

    def model(self, data: Design) -> Switching:
        model = build_model(data, **self.options)
        if max(self.scale.differences, default=1) == 1:
            return model
        # A seasonal difference has taken the harmonics of that season away.
        terms, season = labels(as_used(model, data)).columns.regressors, max(self.scale.differences)
        cycles = [term.frequency * season for term in terms]
        return without_regressors(
            model, data, [i for i, n in enumerate(cycles) if n and abs(n - round(n)) < 1e-9]
        )


def candidates_for(profile: Profile, rows: int) -> list[Candidate]:
    """For so many `rows` in all."""
    if profile.kind in FAMILIES:
        return list(_of_counts(profile, rows))
    return [*_linear(profile), *_with_memory(profile, rows), *_nonlinear(profile, rows, {})]


def _scale(profile: Profile, *differences: int) -> Scale:
    return Scale.parse(profile.transform, list(differences) or None)


def _linear(profile: Profile) -> Iterator[Candidate]:
    # It keeps the data's own scale if it can, in case the transform was a mistake.
    plain = _scale(profile) if profile.is_near_zero else Scale()
    yield Candidate("autoregression", "linear", profile.lags, plain, {}, 1)
    if profile.is_persistent:
        yield Candidate(
            "autoregression of changes", "linear", profile.lags, _scale(profile, 1), {}, 1
        )


def _with_memory(profile: Profile, rows: int) -> Iterator[Candidate]:
    """ARIMA models with Student-t noise and, but for one, a GARCH variance."""
    season = profile.season if 1 < profile.season <= min(LONGEST_DIFFERENCE, rows / 3) else 1
    errors = sorted({1, season, season + 1}) if season > 1 else [1]
    options = {"moving_average": errors, "garch": True, "family": "student_t"}
    # Beside harmonics, the season's own errors need many years to be told from noise.
    steady = {f"error.L{lag}": 0.0 for lag in errors[1:]} if rows < 10 * season else {}

    def arima(name: str, differences: tuple[int, ...], fixed: dict[str, float]) -> Candidate:
        return Candidate(
            name, "memory", (1, 2), _scale(profile, *differences), options | {"fixed": fixed}, 2
        )

    yield arima("ARMA, moving variance", (), steady)
    usual = (1,) * profile.has_unit_root
    yield arima(
        f"{'ARIMA' if usual else 'ARMA'}, heavy tails", usual, steady | {"alpha": 0.0, "beta": 0.0}
    )
    if profile.is_persistent:
        yield arima("ARIMA, moving variance", (1,), steady | {"intercept": 0.0})
    if profile.is_persistent and (season > 1 or not usual):
        yield arima("ARIMA with drift, moving variance", (1,), steady)
    if season > 1:
        yield arima("seasonal ARIMA with drift", (season,), {})
        yield arima("seasonal ARIMA of changes", (1, season), {"intercept": 0.0})


def _nonlinear(profile: Profile, rows: int, family: dict[str, Any]) -> Iterator[Candidate]:
    scale = Scale() if family else _scale(profile, *(1,) * profile.has_unit_root)
    network = {"hidden": 3, "skip": True}
    for name, least, options, restarts in [
        ("two regimes", ROWS_FOR_REGIMES // (2 if family else 1), {"regimes": 2}, 6),
        ("network", ROWS_FOR_NETWORKS, network, 3),
        ("two regimes of networks", ROWS_FOR_HYBRIDS, network | {"regimes": 2}, 3),
    ]:
        if rows >= least:
            yield Candidate(name, name, profile.lags, scale, family | options, restarts)


def _of_counts(profile: Profile, rows: int) -> Iterator[Candidate]:
    family = FAMILIES[profile.kind]
    if not profile.has_unit_root:
        yield Candidate("no memory", "level", (), Scale(), family, 1)
    yield Candidate("autoregression", "linear", profile.lags, Scale(), family, 1)
    if rows >= ROWS_FOR_REGIMES // 2:
        yield Candidate("two regimes, no lags", "levels", (), Scale(), family | {"regimes": 2}, 6)
    yield from _nonlinear(profile, rows, family)

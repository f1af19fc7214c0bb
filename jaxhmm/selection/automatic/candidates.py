"""The models that `autofit` tries on one series.

Compiling is most of the wait, so they come in a few architectures. Those of one architecture differ only
in their transform and in which parameters are fixed, and neither compiles a new fit.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxhmm.building.build import build_model
from jaxhmm.data.columns import Columns
from jaxhmm.data.design import Design, labels
from jaxhmm.data.scales import Scale
from jaxhmm.data.times.clock import Clock
from jaxhmm.models.families.smoothing import ORDER, SmoothedCounts, Smoothing
from jaxhmm.models.switching import Switching, as_used
from jaxhmm.parameters.constraints import constrain, without_regressors
from jaxhmm.parameters.prior import Prior
from jaxhmm.selection.automatic.profile import Profile

# With fewer rows than these, a candidate is not worth its time.
ROWS_FOR_REGIMES, ROWS_FOR_NETWORKS = 100, 150
# Each lag of the errors' autoregression needs so many rows.
ROWS_FOR_A_LAG = 10
# A longer season enters by its harmonics alone, and does not change.
LONGEST_SMOOTHED = 60
# A smoothing model settles in about a hundred, unless the series has no noise: then it would never end.
ITERATIONS = 250
# Regimes and networks start with this weight, where a smoothing model has one.
LONG_SHOT = 0.2
# A gain or a persistence is stored as log-odds, so these stand for zero and one.
NONE, ALL = 1e-12, 1 - 1e-12
# Beside `fit_direct`, which has regimes, networks and a trend of its own, these are not worth their time.
REDUNDANT = "smoothed level", "damped trend", "two regimes", "network"


class Candidate(NamedTuple):
    """`options` are those of `build_model`. Candidates of one `architecture` share their programs.

    `weight` is what it has before the trial, relative to the others.
    """

    name: str
    architecture: str
    weight: float
    lags: tuple[int, ...]
    scale: Scale
    options: dict[str, Any]
    restarts: int
    prior: Prior
    iterations: int | None = None

    def columns(self, given: Columns, profile: Profile, clock: Clock) -> Columns:
        # An input's last value enters too, so that a model of changes can follow its changes.
        earlier = [
            term._replace(lag=term.lag + 1) for term in given.inputs if self.scale.differences
        ]
        columns = replace(given, inputs=tuple(dict.fromkeys([*given.inputs, *earlier])))
        columns = columns.with_harmonics(profile.harmonics or None, None)
        return replace(columns, lags=self.lags, scale=self.scale, clock=columns.clock and clock)

    def model(self, data: Design, profile: Profile) -> Switching:
        model = build_model(data, **self.options)
        if model.n_regimes > 1 and data.regressors.size:
            # A regime with few rows could not settle weights of its own.
            shared = [term.column for term in labels(data).columns.regressors]
            model = constrain(model, data, shared=dict.fromkeys(shared))
        frequencies = [term.frequency for term in labels(as_used(model, data)).columns.regressors]
        is_idle = [f and round(f, 12) not in profile.frequencies for f in frequencies]
        return without_regressors(model, data, np.flatnonzero(is_idle))


def candidates_for(profile: Profile, rows: int) -> list[Candidate]:
    """For a series of so many `rows`."""
    family = {
        "count": {"family": "negative_binomial"},
        "binary": {"family": "bernoulli"},
        "intermittent": {"family": "gamma", "zero_inflated": True},
    }.get(profile.kind)
    if family is None:
        return [*_smoothing(profile, rows), *_nonlinear(profile, rows, {})]
    plain = partial(Candidate, lags=(), scale=Scale(), restarts=1, prior=Prior())
    if profile.kind == "count":
        smoothed = {"family": SmoothedCounts, "intercept": False}
        found = [
            plain(
                "smoothed level", "counts", 1, options=smoothed | {"fixed": {"prior_count": 0.2}}
            ),
            plain("level that reverts", "counts", 1, options=smoothed),
        ]
    elif profile.kind == "intermittent":
        found = [plain("constant level", "level", 2, options=family)]
        found += _smoothing(profile._replace(transform="sqrt"), rows)
    else:
        found = [
            plain("constant level", "level", 1, options=family),
            plain("autoregression", "linear", 1, lags=profile.lags, options=family),
        ]
    return [*found, *_nonlinear(profile, rows, family)]


def _smoothing(profile: Profile, rows: int) -> Iterator[Candidate]:
    season = profile.season if profile.season <= LONGEST_SMOOTHED else 1
    common = {f"partial.L{lag}": 0.0 for lag in range(1 + rows // ROWS_FOR_A_LAG, ORDER + 1)}
    is_held = profile.is_often_flat and profile.kind != "intermittent"  # As a list price is.
    # Heavy tails would shrink onto the changes that are zero, and ignore the jumps.
    if profile.is_often_flat and not len(profile.outliers):
        common |= {
            "excess_dof": 1e3,
            "limit": 1e6,
            "variance_gain": NONE,
            "variance_persistence": 0.5,
        }
    no_slope, stays = {"slope_gain": NONE, "slope_persistence": 0.5}, {"level_persistence": ALL}
    if is_held:
        stays |= {"level_gain": ALL} | {f"partial.L{lag + 1}": 0.0 for lag in range(ORDER)}
    for name, weight, fixed in [
        ("smoothed level", 1, no_slope | stays | {"drift": 0.0}),
        ("smoothed level with drift", 1.5, no_slope | stays),
        ("damped trend", 1, stays | {"drift": 0.0}),
        ("level that reverts", LONG_SHOT if is_held else 0.75, no_slope | {"drift": 0.0}),
    ]:
        options = {"family": partial(Smoothing, season=season), "fixed": common | fixed}
        # The usual prior of the noise is set by a regression with no trend, whose errors are far too large.
        prior = Prior(noise_scale=np.inf)
        yield Candidate(
            name, "smoothing", weight, (), Scale(profile.transform), options, 1, prior, ITERATIONS
        )


def _nonlinear(profile: Profile, rows: int, family: dict[str, Any]) -> Iterator[Candidate]:
    """Neither can explode: the regimes have no lags, and the network has no skip, so it is bounded.

    There are none if the series has outliers, which a lag or a difference would carry into the forecast.
    """
    scale = Scale() if family else Scale(profile.transform, (1,) * profile.has_unit_root)
    for name, least, lags, options, restarts in [
        ("two regimes", ROWS_FOR_REGIMES // (2 if family else 1), (), {"regimes": 2}, 6),
        ("network", ROWS_FOR_NETWORKS, profile.lags, {"hidden": 3}, 3),
    ]:
        if rows >= least and not len(profile.outliers):
            yield Candidate(name, name, LONG_SHOT, lags, scale, family | options, restarts, Prior())

"""`combine`: one ensemble from several fits, weighed by their predictions of rows that none has seen."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxhmm.automatic.direct import DirectFit, trained_again
from jaxhmm.data.conforming import common_design, conformed_to_common, laid_out_as
from jaxhmm.data.design import Design
from jaxhmm.data.sequences import openings, take
from jaxhmm.data.tables import TableLike
from jaxhmm.fitting.estimation import GIVEN, options_of
from jaxhmm.fitting.fit import refit
from jaxhmm.forecasting.distribution import RowMask
from jaxhmm.forecasting.mixture import for_member, stacking_weights
from jaxhmm.forecasting.plausibility import warn_of_rough_densities
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.forecasting.scores import Trial, naive_in_words, scored, trial
from jaxhmm.results.base import Result
from jaxhmm.results.ensembles import Combination, Ensemble, Posterior
from jaxhmm.results.fit import Fit
from jaxhmm.studies.measures import (
    measures_of_result,
    require_jacobians,
    require_no_angles,
    require_one_kind,
)
from jaxhmm.support.compiling import side_by_side
from jaxhmm.support.messages import (
    DataWarning,
    FitWarning,
    as_python,
    require_count,
    row_name,
    waiting,
    warn,
)

Weights = Iterable[float] | Mapping[str, float]

# Of a long series, so many of the rows held out are scored, along so many paths.
MAX_ROWS, PATHS = 1024, 500
# Each fit is credited with so many rows, since the best on a few rows is seldom the best on the next.
PSEUDO_ROWS = 1.0


@waiting("combining")
def combine(
    fits: Iterable[Fit | Ensemble | DirectFit] | Mapping[str, Fit | Ensemble | DirectFit],
    *,
    weights: Weights | None = None,
    data: TableLike | None = None,
    horizon: int = 1,
    seed: int = 0,
) -> Ensemble:
    """The mixture of the predictions of several fits of one target.

    They may differ in lags, inputs, transforms and families. The ensemble predicts the rows that have
    all their lags, and forecasts from the last row that all were fitted to.

    Where a gap hides a row from one member, or a step is beyond its reach, the others share its weight.
    Counts cannot be combined with real values, and angles are refused. For regimes, ask a member.

    Args:
        fits: a list, or `{name: fit}`. A fit's posterior or a `DirectFit` will do too.
        weights: in proportion to these. By default they come from stacking: they give the greatest
            density to rows that no member was fitted to. For that, each model is fitted again, with its own
            settings, without the last quarter of its rows. The members themselves stay as they are.
        data: a table that goes beyond the training rows. Stacking then uses the new rows, and fits nothing.
        horizon: the steps ahead at which stacking scores the predictions.
        seed: for those fits, and for simulated predictions.

    Examples:
        >>> quakes = jh.design(jh.datasets.load("earthquakes"))
        >>> fits = {rate: jh.apply(jh.Switching(jh.Poisson(int(rate))), quakes) for rate in ("10", "30")}
        >>> float(jh.combine(fits, weights=[3, 1]).forecast(1)["mean"].iloc[0].round(3))
        15.0
    """
    members = _named(fits)
    designs = [member.data for member in members.values()]
    common = common_design(designs)
    measures = {repr(name): measures_of_result(member) for name, member in members.items()}
    require_no_angles(measures, "combine")
    require_one_kind(measures)
    if late := [name for name, own in members.items() if own.data.index[-1] != common.index[-1]]:
        warn(
            f"The fits end on different rows. A forecast starts after {row_name(common.index[-1])}, "
            f"the last that all have, though {late[0]!r} has seen later ones. To start from those, give "
            "forecast() the table as data=.",
            DataWarning,
        )
    facts = {"Target": ", ".join(common.target_names)}
    if weights is not None:
        if data is not None:
            raise ValueError("data= is for choosing the weights. Give either it or weights=.")
        names = pd.Index(list(members), name="model")
        table = pd.DataFrame({"weight": _shares(weights, list(members))}, names)
        return Combination(members, table, "given", facts | {"Weights": "as given"})

    horizon, seed = require_count("horizon", horizon, 1), require_count("seed", seed)
    if data is None:
        chosen = quarters(common) == 3
        whence = "at the end, with each model fitted again without them"
    else:
        common = conformed_to_common(data, common.labels.columns)
        chosen, whence = _beyond(designs, common), "that no member was fitted to"
    if len(rows := np.flatnonzero(chosen & ~np.isnan(common.targets).any(1))) < 2:
        raise ValueError(
            f"Only {len(rows)} row(s) can be held out, which is too few to weigh the fits by."
        )
    if len(rows) > MAX_ROWS:
        rows = rows[np.linspace(0, len(rows) - 1, MAX_ROWS).astype(int)]
    require_jacobians(measures, common.targets[rows], "give combine the weights=")

    def tried(member: Result) -> Trial:
        predictor = _refitted(member, common, chosen, seed) if data is None else member.predictor
        own, places = for_member(predictor, common)
        return trial(predictor.for_points(), own, places[rows], horizon, Sampling(PATHS, seed))

    if data is None:
        _warn_of_lost_methods(members)
    trials = dict(zip(members, side_by_side(tried, members.values()), strict=True))
    table = scored(trials, stacked(trials, horizon), common, rows, horizon, 1)
    facts["Weights"] = f"by stacking, {horizon} step(s) ahead, on {len(rows)} rows {whence}"
    return Combination(members, table, "stacking", facts | {"Naive forecast": naive_in_words(1)})


def _named(fits: Any) -> dict[str, Result]:
    if not isinstance(fits, Iterable):
        raise TypeError("combine takes a list of fits, or a dictionary of them by name.")
    named = fits if isinstance(fits, Mapping) else {f"fit {i}": fit for i, fit in enumerate(fits)}
    if not (members := {str(name): fit for name, fit in named.items()}):
        raise ValueError("There are no fits to combine.")
    for name, member in members.items():
        if not isinstance(member, Fit | Posterior | DirectFit):
            fault = f"{name!r} is a {type(member).__name__}, and not a fit or its posterior."
            hint = " Pass its .members." if isinstance(member, Combination) else ""
            raise TypeError(fault + hint)
    return members


def _shares(weights: Weights, names: list[str]) -> np.ndarray:
    if isinstance(weights, Mapping | pd.Series):
        given = {str(name): weight for name, weight in weights.items()}
        if set(given) != set(names):
            raise ValueError(f"weights names {as_python(list(given))}, but the fits are {names}.")
        weights = [given[name] for name in names]
    values = np.array(list(weights) if isinstance(weights, Iterable) else weights)
    are_numbers = values.shape == (len(names),) and values.dtype.kind in "iuf"
    if not (are_numbers and values.min() >= 0 and 0 < values.max() < np.inf):
        raise ValueError(
            f"weights needs a number for each of the {len(names)} fits, none negative and not all zero; "
            f"unlike {as_python(weights)!r}."
        )
    return values / values.sum()


def quarters(data: Design) -> Int[np.ndarray, " row"]:
    """The quarter of its sequence's table that each row is in, from 0 to 3, up to the last value.

    The first row of a sequence is never in the last quarter.
    """
    past, sequence = data.labels.columns.longest_lag, data.first.cumsum() - 1
    place = np.arange(len(data)) - openings(data) + past
    reached = np.where(np.isnan(data.targets).all(1), 0, place + 1)
    lengths = np.maximum.reduceat(reached, np.flatnonzero(data.first)).clip(1)
    return np.minimum(4 * place // lengths[sequence], np.where(data.first, 2, 3))


def _beyond(designs: list[Design], data: Design) -> RowMask:
    """Which rows of `data` come after all those of their sequence that are in any of the `designs`."""
    rows, is_seen = np.arange(len(data)), np.any([data.index.isin(d.index) for d in designs], 0)
    latest = np.maximum.reduceat(np.where(is_seen, rows, -1), np.flatnonzero(data.first))
    if not (is_new := rows > latest[data.first.cumsum() - 1]).any():
        raise ValueError(
            "data= has no row whose label is new and follows the fits' own. Stacking needs some."
        )
    return is_new


def stacked(
    trials: Mapping[str, Trial], horizon: int, pseudo_rows: float = PSEUDO_ROWS
) -> np.ndarray:
    """The weight of each fit."""
    densities = np.array([each.log_densities for each in trials.values()])
    if not (densities := densities[:, np.isfinite(densities).any(0)]).size:
        raise ValueError(f"None of the rows held out can be predicted {horizon} step(s) ahead.")
    name = max(trials, key=lambda name: np.square(trials[name].errors).sum())
    cure = "Weigh the models at a shorter horizon"
    warn_of_rough_densities(trials[name].errors, f"The weight of {name!r}", cure)
    # Where a gap hides a row from a fit, it is taken to do as the others did.
    known = np.where(np.isfinite(densities), densities, np.nan)
    densities = np.where(np.isnan(densities), np.nanmean(known, 0), densities)
    # Predictions of several steps overlap, so their rows are worth less.
    return stacking_weights(densities, pseudo_rows * np.sqrt(horizon))


def _warn_of_lost_methods(members: Mapping[str, Result]) -> None:
    for name, member in members.items():
        if (fit := member.single_fit) and fit.method != GIVEN and options_of(fit).method is None:
            warn(
                f"{name!r} was saved without its method, {fit.method}, so it is fitted again by "
                "method='auto'. To fit nothing, give combine data= or weights=.",
                FitWarning,
            )


def _refitted(member: Any, common: Design, held_out: RowMask, seed: int) -> Predictor:
    """The predictor of `member`, made again without the rows `held_out` of the `common` design."""
    if (fit := member.single_fit) and fit.method == GIVEN:
        return fit.at_estimate
    own, places = laid_out_as(common, member.data.labels.columns)
    part = take(own, np.setdiff1d(np.arange(len(own)), places[held_out]))
    if fit is None:
        return trained_again(member, part).predictor
    return Fit.of(refit(fit, part, seed)).at_estimate

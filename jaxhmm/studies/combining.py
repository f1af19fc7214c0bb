"""`combine`: one ensemble from several fits."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.automatic.direct import trained_again
from jaxhmm.automatic.result import DirectFit
from jaxhmm.data.common import common_design, conformed_to_common, laid_out_as
from jaxhmm.data.design import Design
from jaxhmm.fitting.estimation import GIVEN, options_of
from jaxhmm.fitting.fit import refit
from jaxhmm.forecasting import stacking
from jaxhmm.results.combination import Combination, behind
from jaxhmm.results.fit import Fit
from jaxhmm.results.posterior import Posterior
from jaxhmm.results.predicting import Ensemble, predictor_of
from jaxhmm.results.record import Record, at_estimate
from jaxhmm.studies.measures import measures_of_fit, require_jacobians, require_one_kind
from jaxhmm.support.compiling import side_by_side
from jaxhmm.support.messages import (
    DataWarning,
    FitWarning,
    as_python,
    require_count,
    row_name,
    warn,
)
from jaxhmm.support.progress import waiting


@waiting("combining")
def combine(
    fits: Iterable[Fit | Ensemble | DirectFit] | Mapping[str, Fit | Ensemble | DirectFit],
    *,
    weights: Iterable[float] | Mapping[str, float] | None = None,
    data: Any = None,
    horizon: int = 1,
    seed: int = 0,
) -> Ensemble:
    """The mixture of the predictions of several fits of one target.

    They may differ in lags, inputs, transforms and families. The ensemble predicts the rows that have
    all their lags, and forecasts from the last row that all were fitted to.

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
    records = [behind(member) for member in members.values()]
    common = common_design([record.data for record in records])
    named = {repr(name): record for name, record in zip(members, records, strict=True)}
    measures = {name: measures_of_fit(record) for name, record in named.items()}
    for name, own in measures.items():
        if any(each.is_angle for each in own):
            raise ValueError(f"{name} is a model of angles, which combine does not take.")
    require_one_kind(measures)
    if late := [
        name
        for name, r in zip(members, records, strict=True)
        if r.data.index[-1] != common.index[-1]
    ]:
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
        table = pd.DataFrame(
            {"weight": _shares(weights, list(members))}, pd.Index(list(members), name="model")
        )
        return Combination(members, table, "given", facts | {"Weights": "as given"})
    horizon, seed = require_count("horizon", horizon, 1), require_count("seed", seed)
    if data is None:
        chosen, whence = (
            stacking.held_out(common),
            "at the end, with each model fitted again without them",
        )
    else:
        common, whence = (
            conformed_to_common(data, common.labels.columns),
            "that no member was fitted to",
        )
        is_seen = np.any([common.index.isin(record.data.index) for record in records], 0)
        latest = np.maximum.reduceat(
            np.where(is_seen, np.arange(len(common)), -1), np.flatnonzero(common.first)
        )
        if not (chosen := np.arange(len(common)) > latest[common.first.cumsum() - 1]).any():
            raise ValueError(
                "data= has no row whose label is new and follows the fits' own. Stacking needs some."
            )
    if len(rows := stacking.to_score(common, chosen)) < 2:
        raise ValueError(
            f"Only {len(rows)} row(s) can be held out, which is too few to weigh the fits by."
        )
    require_jacobians(measures, common.targets[rows], "give combine the weights=")
    if data is None:
        _warn_of_lost_methods(named)
        predictors = side_by_side(lambda record: _refitted(record, common, chosen, seed), records)
    else:
        predictors = side_by_side(lambda each: predictor_of(each).for_points(), members.values())
    trials = side_by_side(
        lambda each: stacking.trial_of(each, common, rows, horizon, seed), predictors
    )
    table = stacking.weighed(dict(zip(members, trials, strict=True)), common, rows, horizon)
    facts["Weights"] = f"by stacking, {horizon} step(s) ahead, on {len(rows)} rows {whence}"
    facts["Naive forecast"] = stacking.naive_in_words(1)
    return Combination(members, table, "stacking", facts)


def _named(fits: Any) -> dict[str, Any]:
    if not isinstance(fits, Iterable):
        raise TypeError("combine takes a list of fits, or a dictionary of them by name.")
    pairs = (
        fits.items() if isinstance(fits, Mapping) else ((f"fit {i}", f) for i, f in enumerate(fits))
    )
    members = {str(name): fit for name, fit in pairs}
    if not members:
        raise ValueError("There are no fits to combine.")
    for name, member in members.items():
        if not isinstance(member, Fit | Posterior | DirectFit):
            hint = " Pass its .members." * isinstance(member, Combination)
            raise TypeError(
                f"{name!r} is a {type(member).__name__}, and not a fit or its posterior.{hint}"
            )
    return members


def _shares(weights: Any, names: list[str]) -> np.ndarray:
    if isinstance(weights, Mapping | pd.Series):
        given = {str(name): weight for name, weight in weights.items()}
        if set(given) != set(names):
            raise ValueError(f"weights names {as_python(list(given))}, but the fits are {names}.")
        weights = [given[name] for name in names]
    values = np.array(list(weights) if isinstance(weights, Iterable) else weights)
    is_sound = (
        values.shape == (len(names),) and values.dtype.kind in "iuf" and np.isfinite(values).all()
    )
    if not (is_sound and values.min() >= 0 < values.max()):
        raise ValueError(
            f"weights needs a number for each of the {len(names)} fits, none negative and not all zero; "
            f"unlike {as_python(weights)!r}."
        )
    return values / values.sum()


def _warn_of_lost_methods(records: Mapping[str, Record | DirectFit]) -> None:
    for name, record in records.items():
        if (
            isinstance(record, Record)
            and record.method != GIVEN
            and options_of(record).method is None
        ):
            warn(
                f"{name} was saved without its method, {record.method}, so it is fitted again by "
                "method='auto'. To fit nothing, give combine data= or weights=.",
                FitWarning,
            )


def _refitted(
    record: Record | DirectFit, common: Design, is_held_out: np.ndarray, seed: int
) -> Any:
    if isinstance(record, Record) and record.method == GIVEN:
        return at_estimate(record)
    part = stacking.earlier_part(*laid_out_as(common, record.data.labels.columns), is_held_out)
    if isinstance(record, DirectFit):
        return predictor_of(trained_again(record, part))
    return at_estimate(Fit.of(refit(record, part, seed)))

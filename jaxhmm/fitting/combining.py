"""`combine`: one ensemble from several fits."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.common import common_design, conformed_to_common, laid_out_as
from jaxhmm.data.design import Design, labels
from jaxhmm.data.rows import padded_length
from jaxhmm.fitting import stacking
from jaxhmm.fitting.fit import quiet_fit
from jaxhmm.fitting.multistart import Settings
from jaxhmm.fitting.runner import Runner
from jaxhmm.models.families.traits import are_circular, are_discrete, have_zero_mass
from jaxhmm.results.combination import Combination
from jaxhmm.results.ensemble import Ensemble
from jaxhmm.results.fit import Fit
from jaxhmm.results.posterior import Posterior, fit_behind
from jaxhmm.results.predicting import predictor_of
from jaxhmm.results.record import GIVEN, Record, at_estimate
from jaxhmm.support.compiling import side_by_side
from jaxhmm.support.messages import DataWarning, require_count, warn


def combine(
    fits: Iterable[Fit | Ensemble] | Mapping[str, Fit | Ensemble],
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
        fits: a list, or `{name: fit}`. A fit's posterior will do too.
        weights: in proportion to these. By default they come from stacking: they give the greatest
            density to rows that no member was fitted to. For that, each model is fitted again without the
            last quarter of its rows. The members themselves stay as they are.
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
    records = [fit_behind(member) for member in members.values()]
    common = common_design([record.data for record in records])
    _require_one_kind(dict(zip(members, records, strict=True)))
    if late := [
        name
        for name, r in zip(members, records, strict=True)
        if r.data.index[-1] != common.index[-1]
    ]:
        warn(
            f"The fits end on different rows. A forecast starts after {common.index[-1]}, the last that all "
            f"have, though {late[0]!r} has seen later ones. To start from those, give "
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
        predictors = side_by_side(lambda record: _refitted(record, common, chosen, seed), records)
    else:
        common, whence = (
            conformed_to_common(data, labels(common).columns),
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
        predictors = side_by_side(predictor_of, members.values())
    rows = stacking.to_score(common, chosen)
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
        if not isinstance(member, Fit | Posterior):
            hint = " Pass its .members." * isinstance(member, Combination)
            raise TypeError(
                f"{name!r} is a {type(member).__name__}, and not a fit or its posterior.{hint}"
            )
    return members


def _require_one_kind(records: Mapping[str, Record]) -> None:
    """A probability and a density cannot be added up, or compared."""
    targets = next(iter(records.values())).data.targets.shape[1]
    for what, trait in [
        ("whole numbers", are_discrete),
        ("a mass at zero", have_zero_mass),
        ("angles", are_circular),
    ]:
        has = {name: trait(record.model.regimes, targets) for name, record in records.items()}
        if trait is have_zero_mass:  # For counts, that is one probability among the others.
            has = {
                n: own & ~are_discrete(records[n].model.regimes, targets) for n, own in has.items()
            }
        having = [name for name, own in has.items() if own.any()]
        if having and trait is are_circular:
            raise ValueError(f"{having[0]!r} is a model of angles, which combine does not take.")
        for name, own in has.items():
            if having and (own != has[having[0]]).any():
                raise ValueError(
                    f"{having[0]!r} is a model of {what}, and {name!r} is not. One gives probabilities where "
                    "the other gives densities, so they cannot be combined."
                )


def _shares(weights: Any, names: list[str]) -> np.ndarray:
    if isinstance(weights, Mapping | pd.Series):
        given = {str(name): weight for name, weight in weights.items()}
        if set(given) != set(names):
            raise ValueError(f"weights names {list(given)}, but the fits are {names}.")
        weights = [given[name] for name in names]
    values = np.array(list(weights) if isinstance(weights, Iterable) else weights)
    is_sound = (
        values.shape == (len(names),) and values.dtype.kind in "iuf" and np.isfinite(values).all()
    )
    if not (is_sound and values.min() >= 0 < values.max()):
        raise ValueError(
            f"weights needs a number for each of the {len(names)} fits, none negative and not all zero; "
            f"unlike {weights!r}."
        )
    return values / values.sum()


def _refitted(record: Record, common: Design, is_held_out: np.ndarray, seed: int) -> Any:
    """From fresh starts, since the estimate has seen the rows held out."""
    if record.method == GIVEN:
        return at_estimate(record)
    part = stacking.earlier_part(*laid_out_as(common, labels(record.data).columns), is_held_out)
    options = {
        "criterion": record.criterion,
        "weight_decay": record.weight_decay,
        "prior": record.prior,
    }
    settings = Settings.of(seed=seed, restarts=len(record.restarts), **options)
    return at_estimate(
        quiet_fit(record.model, part, settings, Runner(), length=padded_length(len(record.data)))
    )

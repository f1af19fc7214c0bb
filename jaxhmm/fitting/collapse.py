"""Telling a variance that is small from one that has collapsed.

An estimator stops a regime's noise at a floor, because the likelihood of a mixture has no maximum:
it grows without bound on rows that a regime fits exactly. So the rows decide. A regime at the floor
has collapsed if they are few, or if nothing but rounding error is left of them after a regression.
Otherwise it is merely quiet, and its start goes on under a lower floor.

A regime that tracks volatility can sit on the exact zeros of a market's holidays well short of the floor,
above all under a prior. So it has also collapsed if most of its rows hold one value.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhmm.data.design import Design
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.plans import Plan
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.stages import ranking, status
from jaxhmm.forecasting.filtering import run_smoother
from jaxhmm.models.families.traits import are_discrete, has_trait, in_narrow_component
from jaxhmm.models.vectors import count
from jaxhmm.support.spreads import is_rounding, scale_of, varies


class Narrow(NamedTuple):
    """A regime with very little noise, and the `rows` that it explains.

    `log_noise` is the log of their errors' scale in standard units, or None if it has collapsed.
    """

    rows: Int[np.ndarray, " row"]
    are_few: bool
    log_noise: float | None


def resolve_collapses(
    problem: Problem,
    outcomes: Sequence[Outcome],
    go_on: Callable[[Problem, dict[int, Outcome]], Plan[dict[int, Outcome]]],
) -> Plan[tuple[Problem, list[Outcome]]]:
    """The outcomes after those of quiet regimes have been made to `go_on`, and their estimation."""
    floor, outcomes, quiet, noises = float(problem.objective.log_floor), list(outcomes), {}, []
    for number, outcome in enumerate(outcomes):
        if status(outcome) != "non-finite" and _on_one_value(problem, outcome.theta):
            outcomes[number] = outcome._replace(collapsed=np.asarray(True))
        elif status(outcome) == "degenerate":
            # Raised to the floor, so that it stands for the same model under a lower one.
            outcomes[number] = outcome._replace(
                theta=problem.objective.parameters.values(outcome.theta)
            )
            found = [each.log_noise for each in _narrow_regimes(problem, outcome.theta, floor)]
            if found and None not in found:
                quiet[number] = outcomes[number]
                noises += found
    if not quiet:
        return problem, outcomes
    problem = problem.with_room_for(min(noises))
    for number, outcome in (yield from go_on(problem, quiet)).items():
        narrow = (
            []
            if status(outcome) == "non-finite"
            else _narrow_regimes(problem, outcome.theta, floor)
        )
        collapsed = outcome.collapsed or any(each.log_noise is None for each in narrow)
        outcomes[number] = outcome._replace(collapsed=np.asarray(collapsed))
    return problem, outcomes


def collapse_notes(problem: Problem, outcomes: Sequence[Outcome]) -> list[str]:
    """A warning if the best start is degenerate, or if better ones collapsed onto many rows."""
    order = ranking(outcomes)
    best, floor = outcomes[order[0]], problem.usual_log_floor
    if status(best) == "degenerate":
        where = _places(problem.data, _narrow_regimes(problem, best.theta, floor))
        return [
            f"{'Every start' if len(order) > 1 else 'The start'} is degenerate: a regime's variance "
            f"collapsed{where}. The likelihood is unbounded there, so its value means nothing. "
            "Try fewer regimes, or hold the variance with shared= or fixed=."
        ]
    better = [
        outcomes[i]
        for i in order
        if status(outcomes[i]) == "degenerate" and outcomes[i].loss < best.loss
    ]
    for outcome in better:
        # Any mixture can collapse onto a row or two, which says nothing about the data.
        if many := [
            each for each in _narrow_regimes(problem, outcome.theta, floor) if not each.are_few
        ]:
            return [
                f"{len(better)} start(s) with a higher likelihood were set aside as degenerate: a "
                f"regime's variance collapsed{_places(problem.data, many)}. This fit is the best of the "
                "rest, and gives those rows no regime of their own. If they stand for missing "
                "values, write NaN for them; if they are a regime, fix its variance with fixed=."
            ]
    return []


def _on_one_value(problem: Problem, theta: Any) -> list[Narrow]:
    """The regimes that track volatility, and owe most of their rows to the commonest value of a target."""
    model, data = problem.model, problem.data
    if model.n_regimes == 1 or not has_trait(model.regimes, "tracks_volatility"):
        return []
    found = []
    for column in np.where(data.observed, data.targets.T, np.nan):
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        if len(rows := np.flatnonzero(column == values[counts.argmax()])) < 3:
            continue
        shares = run_smoother(problem.restore(theta), data).probabilities
        owed = shares[rows].sum(0)
        if ((owed > 2) & (owed > shares[data.observed].sum(0) / 2)).any():
            found.append(Narrow(rows, False, None))
    return found


def _narrow_regimes(problem: Problem, theta: Any, log_floor: float) -> list[Narrow]:
    if found := _on_one_value(problem, theta):
        return found
    data, standard = (
        problem.data,
        problem.objective.parameters.model(np.asarray(theta, float)),
    )
    is_narrow = problem.log_scales(standard) < log_floor + 0.1
    shares = run_smoother(problem.restore(theta), data).probabilities
    found = []
    for k in np.flatnonzero(is_narrow.any(1)):
        regime, rows = standard.regimes[k], np.flatnonzero(is_narrow[k] & (shares[:, k] > 0.5))
        targets, regressors = (part[:, rows] for part in problem.objective.rows[:2])
        rows = rows[
            in_narrow_component(regime, regime.output_at(regressors), targets, log_floor + 0.1)
        ]
        are_few = len(rows) < count(regime) / data.targets.shape[1] + 5
        chained = problem.table.has_full_covariance(problem.table.regime == k)
        spreads = None if are_few else _error_scales(data, rows, chained)
        is_continuous = ~are_discrete([regime], data.targets.shape[1])
        if spreads is None or not spreads[is_continuous].all():
            found.append(Narrow(rows, are_few, None))
        else:
            log_noise = float(
                np.log((spreads / problem.units.targets.scale)[is_continuous]).min(initial=np.inf)
            )
            found.append(Narrow(rows, are_few, min(log_noise, log_floor)))
    return found


def _error_scales(data: Design, rows: np.ndarray, chained: bool) -> Float[np.ndarray, " target"]:
    """What a regression leaves of each target, or zero. If `chained`, earlier targets are regressors."""
    scales = []
    for i, y in enumerate(data.targets[rows].T):
        x = np.hstack([data.regressors[rows], data.targets[rows, : i * chained]])
        is_whole = ~(np.isnan(y) | np.isnan(x).any(1))
        if not is_whole.any():
            scales.append(np.inf)
            continue
        x, y = x[is_whole], y[is_whole]
        spread = scale_of(x, 0)
        centred = (x - x.mean(0)) / spread * varies(x, 0)
        weights = np.linalg.lstsq(centred, y - y.mean())[0]
        errors = np.abs(y - y.mean() - centred @ weights)
        size = np.abs(y).max() + np.abs(x).max(0) @ np.abs(weights / spread)
        scales.append(np.sqrt(np.mean(errors**2)) * ~is_rounding(errors.max(), size))
    return np.array(scales)


def _places(data: Design, regimes: list[Narrow]) -> str:
    places = [_place(data, each.rows) for each in regimes if len(each.rows)]
    return f" onto {', and onto '.join(dict.fromkeys(places))}" if places else " to its floor"


def _place(data: Design, rows: np.ndarray) -> str:
    """The rows in words: by the value that they repeat, or else by their first few."""
    repeats = []
    for name, values in zip(data.target_names, data.targets[rows].T, strict=True):
        distinct, counts = np.unique(
            [float(f"{value:.12g}") for value in values[:5000]], return_counts=True
        )
        counts *= ~np.isnan(distinct)
        repeats.append((counts.max() / max(counts.sum(), 1), name, distinct[counts.argmax()]))
    share, name, value = max(repeats)
    if len(rows) > 1 and share > 0.5:
        return f"the repeated value {value:.12g} of {name!r} ({round(share * len(rows))} rows)"
    values = data.targets[rows[:3], data.target_names.index(name)]
    shown = ", ".join(
        f"{v:.6g} at {label}" for v, label in zip(values, data.index[rows[:3]], strict=True)
    )
    return f"{len(rows)} row(s) that it fits exactly ({name!r} is {shown}{', …' * (len(rows) > 3)})"

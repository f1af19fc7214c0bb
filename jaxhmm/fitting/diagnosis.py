"""What can be wrong with an estimate, and what to tell the user.

A variance may have collapsed, a regime may be empty or the same as another, a semi-Markov chain may have too
few sub-states, and a network may be overfitted.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhmm.data.design import Design
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.problem import AT_FLOOR, Problem
from jaxhmm.fitting.runner import Plan
from jaxhmm.fitting.stages import Stage, best_of, go_on, ranking, status
from jaxhmm.forecasting.filtering import (
    Inference,
    RegimeShares,
    impossible_row,
    run_smoother,
    weighted_means,
)
from jaxhmm.models.building.priors import LEAST_PSEUDO_ROWS
from jaxhmm.models.experts.base import Expert, connections_of
from jaxhmm.models.experts.layers import is_linear
from jaxhmm.models.families.base import experts_of
from jaxhmm.models.families.catalogue import (
    are_discrete,
    has_trait,
    in_narrow_component,
    is_categorical,
)
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.parameters.table import FIXED, table_of
from jaxhmm.models.switching import Switching, with_source
from jaxhmm.models.transitions.rates import silent_regimes
from jaxhmm.models.transitions.stays import TOLERANCE, Dwell, enough_sub_states, misplaced
from jaxhmm.models.values import count, evolve
from jaxhmm.support.arrays import is_rounding, scale_of, varies

# Two regimes whose log-densities differ by less than this, on average, cannot be told apart.
ALIKE = 0.01
# No estimate leaves so small a probability to a category that was seen, unless it is fixed at zero.
ZERO_SHARE = 1e-25
# A free distribution gets a hazard for so many stays that are seen, up to a limit.
STAYS_PER_HAZARD, MAX_HAZARDS = 4, 64
# The rows that a network needs for each weight: without weight decay, and with it.
ROWS_PER_WEIGHT = 20, 10
# Between standardised values, a unit with a larger weight is a step, or cancels another.
RUNAWAY = 100
CURE = "To forecast, fit with prior='auto', and build any network of hidden units with skip=True."


def notes_of(
    problem: Problem, outcomes: Sequence[Outcome], model: Switching, posterior: RegimeShares
) -> list[str]:
    """The warnings about the best of `outcomes`, whose estimate is `model`. It raises if that is unusable."""
    best, data = best_of(outcomes), problem.data
    violations = (regime.constraint_violation() for regime in model.regimes)
    if problem.objective.parameters.forbids_violation and max(violations) > 1e-3:
        raise ValueError(
            "No invertible moving average, or other estimate that keeps its family's constraint, was found "
            "with the weights that are fixed or shared. Free them, or fix them at smaller values."
        )
    _require_no_zero_share(model, data, posterior)
    notes = _collapse_notes(problem, outcomes)
    if status(best) == "capped":
        notes.append(
            f"The best start had not converged after {best.iterations} iterations. Raise "
            "max_iterations, finish with BFGS as in method=['sgd', 'bfgs'], or for a network give "
            "prior='auto' or a little weight_decay."
        )
    occupancy = posterior.probabilities[data.observed].sum(0)
    notes += _regime_notes(problem, model, posterior)
    notes += _widened_by_the_prior(problem, model, occupancy)
    notes += _sub_state_notes(model)
    for k, regime in enumerate(model.regimes):
        whose = f"Regime {k}: " if model.n_regimes > 1 else ""
        notes += [whose + each for each in regime.cautions()]
    return notes + _overfitting_notes(problem, model, occupancy)


def notes_of_mixed(
    problem: Problem, best: Outcome, model: Switching, posterior: RegimeShares, cautions: list[str]
) -> list[str]:
    """The same for a model with random effects. The `cautions` are those of their integration."""
    notes = []
    if status(best) == "capped":
        notes.append(
            f"The marginal likelihood had not converged after {best.iterations} iterations. Raise "
            "max_iterations. If it stopped sooner, use fewer random effects."
        )
    elif status(best) == "degenerate":
        notes.append(
            "A regime's variance collapsed, so the likelihood means nothing. Try fewer regimes."
        )
    return notes + cautions + _regime_notes(problem, model, posterior)


def _require_no_zero_share(model: Switching, data: Design, posterior: RegimeShares) -> None:
    """A category's probability of zero is stored as a tiny one, which leaves the likelihood finite."""
    if posterior.log_densities is None or not all(map(is_categorical, model.regimes)):
        return
    if posterior.probabilities[posterior.log_densities < np.log(ZERO_SHARE)].sum() > 1 / 2:
        inference = Inference.of(model, data)
        predicted = inference.models.filters.by_regime(inference.predicted())
        chances = (predicted * np.exp(posterior.log_densities)).sum(1)
        if (chances < ZERO_SHARE).any():
            raise impossible_row(data, int((chances < ZERO_SHARE).argmax()))


def rows_needed(
    model: Switching, data: Design, prior: Prior | None
) -> Float[np.ndarray, " regime"]:
    """The fewest from which each regime can be estimated: its own parameters for one target, and four.

    A full covariance counts as one for each target, since with fewer rows it is singular. A regime in
    which the targets have no values needs none.
    """
    has_values = ~np.isin(np.arange(model.n_regimes), silent_regimes(model.chain))
    if prior is not None:
        return has_values.astype(float)
    table, targets = table_of(model, data), data.targets.shape[1]
    owned = [table.free & ~table.is_shared & (table.regime == k) for k in range(model.n_regimes)]
    is_full = [table.has_full_covariance(own) for own in owned]
    needed = np.sum(owned, 1) / targets + np.where(is_full, (targets - 1) / 2, 0) + 4
    return np.where(has_values, needed, 0)


def _regime_notes(problem: Problem, model: Switching, posterior: RegimeShares) -> list[str]:
    """Warnings of regimes that are empty, or that cannot be told apart."""
    if model.n_regimes == 1:
        return []
    data = problem.data
    occupancy = posterior.probabilities[data.observed].sum(0)
    return [
        f"Regime {k} is empty or nearly so: it explains {occupancy[k]:.1f} of {data.n_obs} "
        "rows, too few to estimate it. Try fewer regimes."
        for k in np.flatnonzero(occupancy < rows_needed(model, data, problem.prior))
    ] + _identical_regimes(data, posterior)


def _identical_regimes(data: Design, posterior: RegimeShares) -> list[str]:
    assert posterior.log_densities is not None
    rows = np.flatnonzero(data.observed)[:: 1 + data.n_obs // 1000]
    densities, notes = posterior.log_densities[rows], []
    for i, j in combinations(range(densities.shape[1]), 2):
        with np.errstate(invalid="ignore"):  # Both may rule a row out.
            if np.nan_to_num(np.abs(densities[:, i] - densities[:, j]), posinf=1e9).mean() >= ALIKE:
                continue
        [level] = weighted_means(
            data, posterior.probabilities[:, [i, j]].sum(1, keepdims=True) + 1e-300
        )
        notes.append(
            f"Regimes {i} and {j} are identical or nearly so, both with {data.target_names[0]!r} "
            f"around {level:.6g}. The data do not tell them apart, so the transitions between them "
            "mean nothing. Try fewer regimes, or more restarts."
        )
    return notes[:3]


def _widened_by_the_prior(
    problem: Problem, model: Switching, occupancy: Float[np.ndarray, " regime"]
) -> list[str]:
    """A warning where the rows that keep a variance from collapsing make up over a tenth of it."""
    if (prior := problem.objective.prior) is None:
        return []
    excess = np.asarray(prior.exponent * (problem.theta_of(model) - prior.centre))
    parameters, table = problem.objective.parameters, table_of(model, problem.data)
    rows = parameters.pool(occupancy[table.regime] * (table.regime >= 0))
    is_held = (prior.pseudo_rows > 0) & parameters.free & (rows >= 1)
    is_held &= np.log(LEAST_PSEUDO_ROWS) - excess > np.log(rows.clip(1) / 10)
    if not is_held.any():
        return []
    names = ", ".join(table.names[is_held][:5])
    return [
        f"The prior holds {names} well above what the rows show, since those vary far less than "
        "the series as a whole. If that is real, and not a repeated value, give "
        "prior=jh.Prior(noise_scale=math.inf)."
    ]


def require_finite(problem: Problem, outcomes: Sequence[Outcome]) -> None:
    if all(status(each) == "non-finite" for each in outcomes):
        Inference.of(problem.model, problem.data).refuse_impossible_row()
        raise FloatingPointError(
            f"All {len(outcomes)} start(s) reached a criterion or gradient that is NaN or infinite. The "
            "model cannot produce these data from where it started, or the learning rate is too high."
        )


# A collapsed variance.


class Narrow(NamedTuple):
    """A regime with very little noise, and the `rows` that it explains.

    `log_noise` is the log of their errors' scale in standard units, or None if it has collapsed.
    """

    rows: Int[np.ndarray, " row"]
    are_few: bool
    log_noise: float | None


def resolve_collapses(
    stage: Stage, problem: Problem, outcomes: Sequence[Outcome], seed: int
) -> Plan[tuple[Problem, list[Outcome]]]:
    """Tell the variances that are small from those that have collapsed, and let the first go on.

    An estimator stops a regime's noise at a floor, because the likelihood of a mixture has no maximum:
    it grows without bound on rows that a regime fits exactly. So the rows decide. A regime at the floor
    has collapsed if they are few, or if nothing but rounding error is left of them after a regression.
    Otherwise it is merely quiet. Its start runs `stage` again, on the problem that is returned, whose
    floor is lower.
    """
    floor, outcomes = float(problem.objective.log_floor), list(outcomes)
    quiet, noises = {}, []
    for number, outcome in enumerate(outcomes):
        if status(outcome) != "non-finite" and _on_one_value(problem, outcome.theta):
            outcomes[number] = outcome._replace(collapsed=np.asarray(True))
        elif status(outcome) == "degenerate":
            # Raised to the floor, so that it stands for the same model under a lower one.
            raised = problem.objective.parameters.values(outcome.theta)
            outcomes[number] = outcome._replace(theta=raised)
            found = [each.log_noise for each in _narrow_regimes(problem, outcome.theta, floor)]
            if found and None not in found:
                quiet[number] = outcomes[number]
                noises += found
    if not quiet:
        return problem, outcomes
    problem = problem.with_room_for(min(noises))
    for number, outcome in (yield from go_on(stage, problem, quiet, seed)).items():
        collapsed = outcome.collapsed
        if not collapsed and status(outcome) != "non-finite":
            narrow = _narrow_regimes(problem, outcome.theta, floor)
            collapsed = any(each.log_noise is None for each in narrow)
        outcomes[number] = outcome._replace(collapsed=np.asarray(collapsed))
    return problem, outcomes


def _collapse_notes(problem: Problem, outcomes: Sequence[Outcome]) -> list[str]:
    """A warning if the best start is degenerate, or if better ones collapsed onto many rows."""
    floor = problem.usual_log_floor
    best, *others = [outcomes[i] for i in ranking(outcomes)]
    if status(best) == "degenerate":
        where = _places(problem.data, _narrow_regimes(problem, best.theta, floor))
        return [
            f"{'Every start' if others else 'The start'} is degenerate: a regime's variance "
            f"collapsed{where}. The likelihood is unbounded there, so its value means nothing. "
            "Try fewer regimes, or hold the variance with shared= or fixed=."
        ]
    better = [each for each in others if status(each) == "degenerate" and each.loss < best.loss]
    for outcome in better:
        narrow = _narrow_regimes(problem, outcome.theta, floor)
        # Any mixture can collapse onto a row or two, which says nothing about the data.
        if many := [each for each in narrow if not each.are_few]:
            return [
                f"{len(better)} start(s) with a higher likelihood were set aside as degenerate: a "
                f"regime's variance collapsed{_places(problem.data, many)}. This fit is the best of the "
                "rest, and gives those rows no regime of their own. If they stand for missing "
                "values, write NaN for them; if they are a regime, fix its variance with fixed=."
            ]
    return []


def _on_one_value(problem: Problem, theta: Theta) -> list[Narrow]:
    """The regimes that track volatility, and owe most of their rows to the commonest value of a target.

    Such a regime can sit on the exact zeros of a market's holidays well short of the floor, above all
    under a prior. It too has collapsed.
    """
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


def _narrow_regimes(problem: Problem, theta: Theta, log_floor: float) -> list[Narrow]:
    if found := _on_one_value(problem, theta):
        return found
    data, threshold = problem.data, log_floor + AT_FLOOR
    standard = problem.objective.parameters.model(np.asarray(theta, float))
    is_narrow = problem.log_scales(standard) < threshold
    shares = run_smoother(problem.restore(theta), data).probabilities
    found = []
    for k in np.flatnonzero(is_narrow.any(1)):
        regime, rows = standard.regimes[k], np.flatnonzero(is_narrow[k] & (shares[:, k] > 0.5))
        targets, regressors = (part[:, rows] for part in problem.objective.rows[:2])
        rows = rows[in_narrow_component(regime, regime.output_at(regressors), targets, threshold)]
        are_few = len(rows) < count(regime) / data.targets.shape[1] + 5
        chained = problem.table.has_full_covariance(problem.table.regime == k)
        spreads = None if are_few else _error_scales(data, rows, chained)
        is_continuous = ~are_discrete([regime], data.targets.shape[1])
        if spreads is None or not spreads[is_continuous].all():
            found.append(Narrow(rows, are_few, None))
        else:
            logs = np.log((spreads / problem.units.targets.scale)[is_continuous])
            found.append(Narrow(rows, are_few, float(logs.min(initial=log_floor))))
    return found


def _error_scales(data: Design, rows: np.ndarray, chained: bool) -> Float[np.ndarray, " target"]:
    """What a regression leaves of each target, or zero. If `chained`, earlier targets are regressors."""
    scales = []
    for i, y in enumerate(data.targets[rows].T):
        x = np.hstack([data.regressors[rows], data.targets[rows, : i if chained else 0]])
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
        scales.append(0.0 if is_rounding(errors.max(), size) else np.sqrt(np.mean(errors**2)))
    return np.array(scales)


def _places(data: Design, regimes: list[Narrow]) -> str:
    places = [_place(data, each.rows) for each in regimes if len(each.rows)]
    return f" onto {', and onto '.join(dict.fromkeys(places))}" if places else " to its floor"


def _place(data: Design, rows: np.ndarray) -> str:
    """The rows in words: by the value that they repeat, or else by their first few."""
    repeats = []
    for name, values in zip(data.target_names, data.targets[rows].T, strict=True):
        rounded = [float(f"{value:.12g}") for value in values[:5000]]
        distinct, counts = np.unique(rounded, return_counts=True)
        counts[np.isnan(distinct)] = 0
        repeats.append((counts.max() / max(counts.sum(), 1), name, distinct[counts.argmax()]))
    share, name, value = max(repeats)
    if len(rows) > 1 and share > 0.5:
        return f"the repeated value {value:.12g} of {name!r} ({round(share * len(rows))} rows)"
    values = data.targets[rows[:3], data.target_names.index(name)]
    shown = [f"{v:.6g} at {label}" for v, label in zip(values, data.index[rows[:3]], strict=True)]
    if len(rows) > 3:
        shown.append("…")
    return f"{len(rows)} row(s) that it fits exactly ({name!r} is {', '.join(shown)})"


# Too few sub-states. How many a semi-Markov chain needs, only a fit can tell.


def wanted_sub_states(model: Switching, data: Design) -> int | None:
    """The number with which to fit the estimate `model` again, or None if it is to stay as it is."""
    dwell = model.dwell
    if dwell is None or not dwell.may_grow:
        return None
    if dwell.kind == "free" and not _has_free_hazards(model):
        return None
    stays = [own for own in _stays(model, data) if len(own)]
    if dwell.kind == "free":
        each = [min(np.quantile(own, 0.9), len(own) / STAYS_PER_HAZARD) for own in stays]
        wanted = min(int(max(each)), MAX_HAZARDS)
        return wanted if wanted > 1.25 * dwell.sub_states else None
    needed = [enough_sub_states(d.log_mean, d.root_dispersion) for d in (dwell, _as_it_acts(dwell))]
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


def _sub_state_notes(model: Switching) -> list[str]:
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
    cure = f"Give sub_states={enough}, or leave it out"
    if dwell.may_grow:
        cure = "The data hold no stays so long"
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


# An overfitted network.


def _overfitting_notes(
    problem: Problem, model: Switching, occupancy: Float[np.ndarray, " regime"]
) -> list[str]:
    """Signs that a network fitted without a prior will not hold on new data."""
    networks = [k for k, r in enumerate(model.regimes) if any(map(_is_network, experts_of(r)))]
    if problem.prior is not None or not networks:
        return []
    data = problem.data
    table = table_of(model, data)
    is_weight, regime = table.is_coefficient & (table.source != FIXED), table.regime
    counts = {k: np.count_nonzero(is_weight & (regime == k)) for k in networks}
    k = min(networks, key=lambda k: occupancy[k] / max(counts[k], 1))
    whose = f"Regime {k}'s network" if model.n_regimes > 1 else "The network"
    has_decay = bool(problem.objective.weight_decay)
    if occupancy[k] * data.targets.shape[1] < ROWS_PER_WEIGHT[has_decay] * counts[k]:
        harm = "it will underestimate the noise"
        if not has_decay:
            harm = f"it may predict new rows far worse than a straight line, and {harm}"
        return [
            f"{whose} has {counts[k]} weights, and only {occupancy[k]:.0f} rows to fit them: "
            f"{harm}. {CURE}"
        ]
    is_watched = is_weight & np.isin(regime, networks) & table.is_weight
    if (largest := np.abs(problem.theta_of(model))[is_watched].max(initial=0)) > RUNAWAY:
        return [
            f"A network's weights have run away: one is {largest:.3g} in standardised units, so "
            f"a slightly unusual row can get a wild prediction. {CURE}"
        ]
    return []


def _is_network(expert: Expert) -> bool:
    """A linear expert is none, and neither is a network whose units have all been pruned."""
    if is_linear(expert):
        return False
    from_units = [each.weight for each in connections_of(expert) if each.source > 0]
    return not from_units or all(np.any(weight) for weight in from_units)

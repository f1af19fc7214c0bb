"""The plans of a fit: of an ordinary model, of one with random effects, and of either again on other data.

Follow them under `float64()`.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from jaxhmm.data.design import Design
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import each_sequence
from jaxhmm.fitting.diagnosis import (
    require_finite,
    resolve_collapses,
    wanted_sub_states,
    with_sub_states,
)
from jaxhmm.fitting.estimation import (
    Estimation,
    Multistart,
    Options,
    Settings,
    good_starts,
    options_of,
)
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.estimators.em import EM, ForwardEM
from jaxhmm.fitting.estimators.solvers import BFGS
from jaxhmm.fitting.mixed import MixedObjective, descend_mixed
from jaxhmm.fitting.problem import Problem, require_estimable
from jaxhmm.fitting.runner import Job, Plan, Runner, follow
from jaxhmm.fitting.stages import (
    Stage,
    best_of,
    draw_starts,
    ranking,
    run_stages,
    stages_for,
    start_at,
    status,
)
from jaxhmm.models.building.starts import guessed_again
from jaxhmm.models.compatibility import on_data
from jaxhmm.models.experts.layers import is_linear
from jaxhmm.models.families.base import offers
from jaxhmm.models.families.catalogue import has_one_optimum, is_catalogued
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.parameters.units import feed_standard_units, is_fed_standard_units
from jaxhmm.models.population import departures, population
from jaxhmm.models.switching import Switching, varies_by_sequence
from jaxhmm.models.transitions.rates import is_continuous
from jaxhmm.models.values import flatten, unflatten
from jaxhmm.support.compiling import float64
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import FAULTS, require_count

# A fit that may stop early runs its starts in rounds that end at these counts. It stops after one if so many
# starts, at least, have reached the best optimum, to within `SAME` in log-likelihood.
ROUNDS, AGREEING, SAME = (4, 12), 4, 1e-3
# With random effects, so many sequences are fitted apart, for a start that owes nothing to their differences.
FITTED_APART = 12
Models = Sequence[Switching]


def quiet_fit(
    model: Switching,
    data: Design,
    settings: Settings,
    runner: Runner,
    progress: bool | None = False,
    length: int | None = None,
) -> Estimation:
    """`fit`, for callers that make many: its warnings stay in `notes`, and it pads to `length`."""
    with float64():
        return follow(_plan_for(model, data, settings, length, ()), runner, progress).fit()


def _plan_for(
    model: Switching, data: Design, settings: Settings, length: int | None, others: Models
) -> Plan[Multistart]:
    """Callers that take no random effects use `plan_of_fit`, which refuses them."""
    if isinstance(model, Switching) and model.effects is not None:
        return _plan_of_mixed_fit(model, data, settings)
    return plan_of_fit(model, data, settings, length, others)


def plan_of_fit(
    model: Switching,
    data: Design,
    settings: Settings,
    length: int | None = None,
    also_from: Models = (),
    stops_early: bool = False,
) -> Plan[Multistart]:
    """That of a model with no random effects, on rows padded to `length`.

    `also_from` holds further starts, of the same shape as `model`. If it `stops_early`, the default starts
    run in `ROUNDS`. A semi-Markov model is fitted again for as long as it wants more sub-states.
    """
    asked, further = settings, also_from  # As the user gave them, for the record.
    while True:
        ends = yield from _run_starts(model, data, settings, length, also_from, stops_early)
        ends = ends._replace(options=Options.of(asked, [ends.problem.model, *further]))
        if model.states.is_markov:
            return ends
        result = ends.fit()
        if (size := wanted_sub_states(result.model, result.data)) is None:
            return ends
        further = [with_sub_states(each, size, True) for each in further]
        # A longer chain costs more, and differs little, so it goes on from the best ends so far.
        model = with_sub_states(model, size)
        also_from = [with_sub_states(each, size, True) for each in good_starts(result)[:3]]
        settings = settings._replace(restarts=0 if settings.restarts == 0 else 1)


def _run_starts(
    model: Switching,
    data: Design,
    settings: Settings,
    length: int | None,
    also_from: Models,
    stops_early: bool,
) -> Plan[Multistart]:
    problem, restarts = settings.problem(model, data, length), settings.restarts
    # A module of the user's may have been built on more rows than it is fitted to.
    if restarts != 0 and any(map(is_fed_standard_units, model.regimes)):
        problem = settings.problem(feed_standard_units(problem.model, problem.data), data, length)
    require_estimable(problem)
    total = default_restarts(problem) if restarts is None else require_count("restarts", restarts)
    stages = stages_for(settings.method, problem, total, **settings.stopping)
    _require_room(problem, stages, total)
    seed = require_count("seed", settings.seed)
    rounds = [n for n in ROUNDS if n < total] if stops_early and restarts is None else []
    outcomes, reached = [], 0
    for count in [*rounds, total]:
        starts = draw_starts(problem, count, seed, also_from, first=len(outcomes))
        more, last = yield from run_stages(stages, problem, starts, seed)
        outcomes, reached = outcomes + more, max(reached, last)
        if _agree(outcomes, problem):
            break
    stages = stages[: reached + 1]
    problem, outcomes = yield from resolve_collapses(stages[-1], problem, outcomes, seed)
    require_finite(problem, outcomes)
    fault = yield from _shortfall_of_m_step(problem, stages[-1], best_of(outcomes))
    return Multistart(problem, stages, outcomes, total > 0, fault)


def _agree(outcomes: Sequence[Outcome], problem: Problem) -> bool:
    best = [outcomes[i] for i in ranking(outcomes)[:AGREEING]]
    return bool(
        all(status(each) == "converged" for each in best)
        and (best[-1].loss - best[0].loss) * problem.objective.n_obs < SAME
    )


def _shortfall_of_m_step(problem: Problem, stage: Stage, best: Outcome) -> Plan[str | None]:
    """A warning if BFGS gains on the best end of EM, where that relied on a user's M-step."""
    family = problem.model.regimes[0]
    is_users = isinstance(stage.estimator, EM | ForwardEM) and not is_catalogued(family)
    if not (is_users and offers(family, "m_step") and status(best) == "converged"):
        return None
    start = start_at(problem, best.theta)
    [further] = yield Job(BFGS(), problem.objective, [start], 5, is_exact=True)
    if not further.loss < best.loss - max(1e-4, 100 * stage.estimator.tolerance):
        return None
    return (
        f"EM stopped short of a maximum, so {type(family).__name__}.m_step does not "
        "set every parameter to its best value. Mend it, or use method='bfgs'."
    )


def _require_room(problem: Problem, stages: list[Stage], restarts: int) -> None:
    iterations = max(stage.estimator.max_iterations for stage in stages)
    require_memory(
        max(restarts, 1) * (2 * iterations + 3 * len(problem.objective.parameters.source) + 200),
        f"The record of {restarts:,} start(s) of up to {iterations:,} iterations",
        "Lower restarts or max_iterations.",
    )


def default_restarts(problem: Problem) -> int:
    """One where the criterion is convex; many where starts are cheap and optima are many."""
    model = problem.model
    if model.has_state:
        if model.n_regimes == 1 and model.is_linear:
            return 4
        is_cheap = model.is_linear and len(problem.data) * model.as_filter().path_size <= 20_000
        return 32 if is_cheap else 16
    linear = all(is_linear(regime.expert) for regime in model.regimes)
    if model.n_regimes == 1:
        if linear and model.has_memory:
            return 4
        return 1 if linear and has_one_optimum(model.regimes[0]) else 16
    if is_continuous(model.chain):  # Each row costs the exponential of a matrix.
        known = problem.data.known_regimes
        return 1 if known is not None and (known[problem.data.observed] >= 0).all() else 8
    if linear and len(problem.data) * model.states.n_states <= 20_000:
        return 32 if model.n_regimes == 2 else 96
    return 16


def _plan_of_mixed_fit(model: Switching, data: Design, settings: Settings) -> Plan[Multistart]:
    """That of a model with random effects: starts from ordinary fits, and then its marginal likelihood."""
    model, data = on_data(model, data)
    if settings.criterion != "likelihood":
        raise ValueError(
            f"random= and smooth= go with the likelihood, and not criterion={settings.criterion!r}."
        )
    if varies_by_sequence(model) and data.first.sum() < 2:
        raise ValueError(
            "random= needs several sequences, from which to learn how they differ. Give by=."
        )
    mixed = MixedObjective(model, data, settings.weight_decay, settings.prior, True)
    if settings.restarts == 0:
        thetas = [mixed.theta_of(population(model), mixed.starting_spreads(as_given=True))]
    else:
        populations = yield from _populations(model, data, settings)
        thetas = [mixed.theta_of(each, mixed.starting_spreads()) for each in populations]
    ends = yield from descend_mixed(mixed, thetas, settings)
    return ends._replace(options=Options.of(settings, [model]))


def _populations(model: Switching, data: Design, settings: Settings) -> Plan[list[Switching]]:
    """The best fits in which all the sequences are alike; and the median of some fitted apart.

    The first can take differences between the sequences for regimes, and the second cannot.
    """
    effects, table = model.effects, table_of(model, data)
    assert effects is not None
    # These are only starts, so the caps of the fit itself do not apply.
    restarts = settings.restarts or (1 if model.n_regimes == 1 else 8)
    settings = settings._replace(restarts=restarts, max_iterations=None, tolerance=None)
    pooled = (yield from plan_of_fit(population(model), data, settings)).fit()
    starts = good_starts(pooled)[:2]
    if model.n_regimes == 1:
        return starts

    # With straight lines, the regimes may have traced their own curves. So those are also set free.
    if curves := sum(table.regime[effects.places[k][0][0]] >= 0 for k in effects.of_curves):
        decay = max(settings.weight_decay, 0 if settings.prior else 0.05 / data.n_obs)
        curved, decayed = population(model, range(curves)), settings._replace(weight_decay=decay)
        with suppress(*FAULTS):  # The rows may be too few for so many coefficients.
            starts.append((yield from plan_of_fit(curved, data, decayed)).fit().model)

    directions = departures(model)[0]
    if directions[table.regime[: len(directions)] >= 0].any():
        longest = sorted(each_sequence(data), key=lambda part: -part.n_obs)[:FITTED_APART]
        alone, apart = unflatten(population(model), flatten(pooled.model)), []
        own = settings._replace(restarts=4, prior=Prior())
        length = padded_length(max(map(len, longest)))
        for part in longest:
            with suppress(*FAULTS):
                ends = yield from plan_of_fit(alone, part, own, length)
                apart.append(flatten(ends.fit().model))
        if len(apart) > 2:
            starts.append(unflatten(alone, np.median(apart, 0)))
    return starts


def refit(
    fit: Estimation, data: Design, seed: int, *, runner: Runner | None = None, **options: Any
) -> Estimation:
    """The quiet fit that the call behind `fit` would have made of other `data`. See `plan_of_refit`."""
    with float64():
        return follow(plan_of_refit(fit, data, seed, **options), runner or Runner()).fit()


def plan_of_refit(
    fit: Estimation,
    data: Design,
    seed: int,
    restarts_from_estimate: int | None = None,
    length: int | None = None,
) -> Plan[Multistart]:
    """That of the call behind `fit`, on other `data`.

    By default it begins where that call did, and not at the estimate, which may have seen rows that `data`
    leave out. A pruned model is the exception: its zeros suit only the optimum at which they were chosen.

    With `restarts_from_estimate`, it goes on from the estimate, under a prior from each good start, and from
    so many random starts. The rows are padded to `length`, by default so that `fit`'s program serves again.
    """
    options = options_of(fit)
    if restarts_from_estimate is None:
        model, *others = [unflatten(fit.model, each) for each in options.starts] or [fit.model]
        if (restarts := options.restarts) == 0 and options.starts:
            model = guessed_again(model, fit.data, data)
    else:
        model, restarts = fit.model, restarts_from_estimate
        # With no random start, the model as it is given is the first.
        others = (good_starts(fit) if fit.prior else [model])[1 if restarts == 0 else 0 :]
    method, rule = options.method or "auto", (options.max_iterations, options.tolerance)
    settings = Settings(method, restarts, seed, fit.criterion, fit.weight_decay, *rule, fit.prior)
    length = length or padded_length(max(len(fit.data), len(data)))
    return _plan_for(model, data, settings, length, others)

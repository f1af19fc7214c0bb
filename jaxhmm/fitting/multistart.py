"""Run every start of one fit, and return their results."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxhmm.data.design import Design
from jaxhmm.fitting.assembly import assemble, require_finite
from jaxhmm.fitting.collapse import resolve_collapses
from jaxhmm.fitting.estimation import Estimation, good_starts
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.estimators.em import EM, ForwardEM
from jaxhmm.fitting.estimators.solvers import BFGS
from jaxhmm.fitting.identifiability import require_estimable
from jaxhmm.fitting.objective import Criterion
from jaxhmm.fitting.options import Options
from jaxhmm.fitting.plans import Plan
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.programs import Start
from jaxhmm.fitting.regrouping import regrouped
from jaxhmm.fitting.runner import Job
from jaxhmm.fitting.stages import (
    Stage,
    draw_starts,
    go_on,
    listed,
    ranking,
    run_stage,
    stages_for,
    start_at,
    status,
)
from jaxhmm.fitting.sub_states import wanted_sub_states, with_sub_states
from jaxhmm.models.experts.linear import is_linear
from jaxhmm.models.families.catalogue import is_catalogued
from jaxhmm.models.families.hooks import offers
from jaxhmm.models.families.traits import has_one_optimum
from jaxhmm.models.parameters.prior import Prior, as_prior
from jaxhmm.models.parameters.units import feed_standard_units, is_fed_standard_units
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.rates import is_continuous
from jaxhmm.models.vectors import flatten
from jaxhmm.support.compiling import Placement, Precision
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import require_count, require_known

# A fit that may stop early runs its starts in rounds that end at these counts. It stops after one if so many
# starts, at least, have reached the best optimum, to within `SAME` in log-likelihood.
ROUNDS, AGREEING, SAME = (4, 12), 4, 1e-3


class Settings(NamedTuple):
    """The options of `fit` that decide its answer."""

    method: Any = "auto"
    restarts: int | None = None
    seed: int = 0
    criterion: Criterion = "likelihood"
    weight_decay: float = 0.0
    max_iterations: int | None = None
    tolerance: float | None = None
    prior: Prior | None = None

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        for name in options:
            require_known("option", name, cls._fields)
        return cls(**options)._replace(prior=as_prior(options.get("prior")))


class Results(NamedTuple):
    """Where the starts of an estimation ended, after the `stages` that any of them ran.

    `fault` says why the best has not converged, although its estimator took it to have.
    """

    problem: Problem
    stages: list[Stage]
    outcomes: list[Outcome]
    reorder: bool
    fault: str | None = None
    options: Options | None = None

    @property
    def best(self) -> Outcome:
        return self.outcomes[ranking(self.outcomes)[0]]

    def log_likelihood(self, precision: Precision | None = None) -> float:
        """That of `fit`. It is read from the best loss where it can be, if the starts ran in float64."""
        objective, best = self.problem.objective, self.best
        is_plain = (
            objective.criterion == "likelihood" and not objective.parameters.forbids_violation
        )
        if not (is_plain and Placement.of(precision).x64):
            return self.fit().log_likelihood
        return float(self.problem.report(best.loss - objective.penalty(best.theta)))

    def fit(self) -> Estimation:
        result = replace(assemble(*self[:4]), options=self.options)
        if self.fault is None:
            return result
        return replace(result, converged=False, notes=(*result.notes, self.fault))


def plan_of_fit(
    model: Switching,
    data: Design,
    settings: Settings,
    length: int | None = None,
    also_from: Sequence[Switching] = (),
    stops_early: bool = False,
) -> Plan[Results]:
    """Follow it under `float64()`. The rows are padded to `length`.

    `also_from` holds further starts, of the same shape as `model`.
    """
    asked, further = settings, also_from
    while True:
        results = yield from _as_sized(model, data, settings, length, also_from, stops_early)
        results = results._replace(options=options_for(asked, [results.problem.model, *further]))
        if model.states.is_markov:
            return results
        result = results.fit()
        if (size := wanted_sub_states(result.model, result.data)) is None:
            return results
        further = [with_sub_states(each, size, True) for each in further]
        # A longer chain costs more, and differs little, so it goes on from the best ends so far.
        model = with_sub_states(model, size)
        also_from = [with_sub_states(each, size, True) for each in good_starts(result)[:3]]
        settings = settings._replace(restarts=0 if settings.restarts == 0 else 1)


def options_for(settings: Settings, starts: Sequence[Switching]) -> Options:
    method, tolerance = settings.method, settings.tolerance
    return Options(
        method if isinstance(method, str) else tuple(listed(method)),
        settings.restarts,
        settings.max_iterations,
        None if tolerance is None else float(tolerance),
        tuple(np.array(flatten(each), float) for each in starts),
    )


def _as_sized(
    model: Switching,
    data: Design,
    settings: Settings,
    length: int | None,
    also_from: Sequence[Switching],
    stops_early: bool,
) -> Plan[Results]:
    method, restarts, seed, criterion, weight_decay, max_iterations, tolerance, prior = settings
    of = partial(Problem.of, criterion=criterion, weight_decay=weight_decay, prior=prior)
    problem = of(model, data, length=length)
    # A module of the user's may have been built on more rows than it is fitted to.
    if restarts != 0 and any(map(is_fed_standard_units, model.regimes)):
        problem = of(feed_standard_units(problem.model, problem.data), data, length=length)
    require_estimable(problem)
    total = default_restarts(problem) if restarts is None else require_count("restarts", restarts)
    stages = stages_for(method, problem, total, max_iterations=max_iterations, tolerance=tolerance)
    _require_room(problem, stages, total)
    seed, outcomes, reached = require_count("seed", seed), [], 0
    for count in [*(n for n in ROUNDS if stops_early and restarts is None and n < total), total]:
        starts = draw_starts(problem, count, seed, also_from, first=len(outcomes))
        more, last = yield from _through(stages, problem, starts, seed)
        outcomes, reached = outcomes + more, max(reached, last)
        if _agree(outcomes, problem):
            break
    stages = stages[: reached + 1]
    problem, outcomes = yield from resolve_collapses(
        problem, outcomes, partial(go_on, stages[-1], seed=seed)
    )
    best = outcomes[ranking(outcomes)[0]]
    require_finite(problem, best, len(outcomes))
    fault = yield from _shortfall_of_m_step(problem, stages[-1], best)
    return Results(problem, stages, outcomes, total > 0, fault)


def _through(
    stages: Sequence[Stage], problem: Problem, starts: Sequence[Start], seed: int
) -> Plan[tuple[list[Outcome], int]]:
    """The outcome of each start, and the number of the last stage that any ran."""
    outcomes: list[Any] = [None] * len(starts)
    last = 0
    for number, stage in enumerate(stages):
        if not stage.chosen(outcomes):
            continue
        outcomes = yield from run_stage(stage, problem.objective, starts, outcomes)
        last = number
        if stage.regroups and problem.objective.rows.known is None:
            best = ranking(outcomes)[0]
            outcomes[best] = yield from regrouped(stage, problem, outcomes[best], seed)
    return outcomes, last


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
    linear = all(is_linear(regime.expert) for regime in model.regimes)
    if model.n_regimes == 1:
        if linear and model.has_memory:
            return 4
        return 1 if linear and has_one_optimum(model.regimes[0]) else 16
    if is_continuous(model.chain):  # Each row costs the exponential of a matrix.
        known = problem.objective.rows.known
        return 1 if known is not None and known[: len(problem.data)].all() else 8
    if linear and len(problem.data) * model.states.n_states <= 20_000:
        return 32 if model.n_regimes == 2 else 96
    return 16

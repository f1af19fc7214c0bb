"""The starts of one fit, and the stages through which they go."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxhmm.fitting.estimators.base import Estimator, Outcome
from jaxhmm.fitting.estimators.em import ExtrapolatedEM
from jaxhmm.fitting.estimators.first_order import Adam
from jaxhmm.fitting.estimators.m_step import has_exact_chain, has_exact_regimes
from jaxhmm.fitting.estimators.methods import as_estimator
from jaxhmm.fitting.estimators.solvers import BFGS
from jaxhmm.fitting.objective import Objective
from jaxhmm.fitting.plans import Plan
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.programs import Start
from jaxhmm.fitting.runner import Job
from jaxhmm.models.building.starts import FEW_REGIMES, random_starts
from jaxhmm.models.experts.linear import is_linear
from jaxhmm.models.families.catalogue import is_catalogued
from jaxhmm.models.parameters.free import unused_regressors
from jaxhmm.models.switching import Switching
from jaxhmm.models.vectors import count

# Beyond this many parameters, a matrix with a row and a column for each is too slow.
MAX_MATRIX = 2000


class Stage(NamedTuple):
    """The best `share` of the starts, and at `least` so many, run `estimator` for `limit` iterations.

    A stage `if_capped` passes over those that have ended. After one that `regroups`, the best start
    tries splitting and merging its regimes.
    """

    estimator: Estimator
    limit: int | None = None
    share: float = 1.0
    least: int = 4
    if_capped: bool = False
    regroups: bool = False

    def chosen(self, outcomes: Sequence[Outcome | None]) -> list[int]:
        """The numbers of the starts that run it. Those that have not yet run have no outcome."""
        if not (known := [each for each in outcomes if each is not None]):
            return list(range(len(outcomes)))
        best = ranking(known)[: max(math.ceil(self.share * len(known)), self.least)]
        return [i for i in best if not self.if_capped or status(known[i]) == "capped"]


def stages_for(method: Any, problem: Problem, starts: int, **options: Any) -> list[Stage]:
    """The stages for `method`, with each option that is not None set on every estimator.

    A list of methods runs them one after the other.
    """
    if not listed(method):
        raise ValueError("method lists no method.")
    if isinstance(method, str) and method == "auto":
        stages = _automatic(problem, starts)
    else:
        stages = [Stage(as_estimator(each)) for each in listed(method)]
    if options := {name: value for name, value in options.items() if value is not None}:
        stages = [each._replace(estimator=replace(each.estimator, **options)) for each in stages]
    if "max_iterations" in options and method == "auto":
        stages = _within(stages, options["max_iterations"])
    for stage in stages:
        stage.estimator.check(problem.objective)
    return stages


def _within(stages: Sequence[Stage], iterations: int) -> list[Stage]:
    """As many of the stages as so many `iterations` of one start reach, with the last cut short."""
    first, *later = stages
    if later and first.limit is not None and first.limit < iterations:
        return [first, *_within(later, iterations - first.limit)]
    capped = replace(first.estimator, max_iterations=iterations)
    return [first._replace(estimator=capped, limit=None, regroups=False)]


def listed(method: Any) -> Sequence[Any]:
    """One method or several, as several. An optax optimiser is a tuple, but only one method."""
    is_several = isinstance(method, list | tuple) and not hasattr(method, "update")
    return method if is_several else [method]


def _automatic(problem: Problem, starts: int) -> list[Stage]:
    """EM where its updates are exact and the work is large, and otherwise BFGS.

    Where there is enough work to save, a short first stage drops three starts in four.
    `benchmarks/auto.py` measures the choice.
    """
    model, size = problem.model, len(problem.objective.parameters.source)
    work = len(problem.data) * model.states.n_states * starts
    are_linear = all(is_linear(regime.expert) for regime in model.regimes)
    if are_linear and _suits_em(problem, work):
        first = Stage(ExtrapolatedEM(), 20, regroups=model.n_regimes > FEW_REGIMES and starts > 0)
        # No other start can catch up with one that has regrouped.
        share, least = (0, 1) if first.regroups else (0.25, 4)
        rest = Stage(first.estimator, None, share, least, if_capped=True)
        if size > MAX_MATRIX:
            return [first, rest]
        # BFGS is compiled only if EM crawls, or if it relied on an M-step of the user's.
        is_trusted = is_catalogued(model.regimes[0])
        return [first, rest._replace(limit=200), Stage(BFGS(), None, 0, 1, if_capped=is_trusted)]
    if size > MAX_MATRIX:
        return [Stage(Adam())]
    if are_linear:
        return [Stage(BFGS())]
    # A network's weights can drift for ever along a valley, for gains of no statistical meaning.
    polish = BFGS(max_iterations=10_000, tolerance=1e-8)
    if work > 100_000 and starts > 4:
        return [Stage(polish, limit=400), Stage(polish, share=0.25)]
    return [Stage(polish)]


def _suits_em(problem: Problem, work: int) -> bool:
    """BFGS takes a step or more for each parameter, where EM takes about as many however many they are."""
    model, parameters = problem.model, problem.objective.parameters
    is_large = work * problem.data.targets.shape[1] > 2_000_000 or len(parameters.source) > 100
    return (
        is_large
        and model.n_regimes > 1
        and sum(count(regime.expert) for regime in model.regimes) <= MAX_MATRIX
        and has_exact_regimes(parameters)
        and has_exact_chain(parameters)
    )


def status(outcome: Outcome) -> str:
    if not (math.isfinite(outcome.loss) and np.isfinite(outcome.theta).all()):
        return "non-finite"
    if outcome.collapsed:
        return "degenerate"
    return "converged" if outcome.converged else "capped"


def ranking(outcomes: Sequence[Outcome]) -> list[int]:
    """Best first. A degenerate start loses to any sound one, whatever its loss."""

    def merit(number: int) -> tuple[int, float]:
        tier = {"non-finite": 2, "degenerate": 1}.get(status(outcomes[number]), 0)
        return tier, float(outcomes[number].loss) if tier < 2 else 0.0

    return sorted(range(len(outcomes)), key=merit)


def run_stage(
    stage: Stage, objective: Objective, starts: Sequence[Start], outcomes: Sequence[Outcome | None]
) -> Plan[list[Any]]:
    """The last outcome of each start, with its iterations and trace over all its stages so far."""
    going_on = {
        i: starts[i] if (last := outcomes[i]) is None else starts[i]._replace(theta=last.theta)
        for i in stage.chosen(outcomes)
    }
    results = yield Job(stage.estimator, objective, list(going_on.values()), stage.limit)
    later = {i: joined(outcomes[i], result) for i, result in zip(going_on, results, strict=True)}
    return [later.get(i, outcome) for i, outcome in enumerate(outcomes)]


def go_on(
    stage: Stage, problem: Problem, ended: dict[int, Outcome], seed: int
) -> Plan[dict[int, Outcome]]:
    """The numbered starts, run again from where they `ended`. A quiet regime is beyond float32."""
    starts = [start_at(problem, outcome.theta, seed, number) for number, outcome in ended.items()]
    results = yield Job(stage.estimator, problem.objective, starts, is_exact=True)
    return {n: joined(ended[n], result) for n, result in zip(ended, results, strict=True)}


def was_dropped(outcome: Outcome, stages: Sequence[Stage]) -> bool:
    """Whether the start ran the first stage to its limit, and was not among those that went on."""
    return bool(status(outcome) == "capped" and outcome.iterations == stages[0].limit)


def joined(earlier: Outcome | None, later: Outcome) -> Outcome:
    if earlier is None:
        return later
    trace = np.concatenate([earlier.trace, later.trace[1:]])
    return later._replace(iterations=earlier.iterations + later.iterations, trace=trace)


def draw_starts(
    problem: Problem,
    restarts: int,
    seed: int,
    also_from: Sequence[Switching] = (),
    first: int = 0,
) -> list[Start]:
    """`restarts` random starts; for zero, the model as given. Then those `also_from` other models.

    The random ones before number `first` are left out.
    """
    parameters, rows = problem.objective.parameters, problem.objective.rows
    # A regressor whose weights are all fixed at zero must not take a share of the fit.
    is_used = ~unused_regressors(problem.model, problem.data)
    rows = rows._replace(regressors=rows.regressors * is_used[:, None])
    drawn = random_starts(parameters.template, rows, seed, first)
    models = islice(drawn, restarts - first) if restarts else [parameters.template]
    thetas = [*map(parameters.nearest, models), *map(problem.theta_of, also_from)]
    if restarts and (prior := problem.objective.prior) is not None:
        # A start that fits its share exactly would begin where the prior is a cliff.
        lowest = np.where(prior.exponent > 0, prior.centre - 6 / prior.exponent.clip(1e-9), -np.inf)
        thetas = [np.maximum(theta, lowest) for theta in thetas]
    return [start_at(problem, theta, seed, i) for i, theta in enumerate(thetas, first)]


def start_at(problem: Problem, theta: Any, seed: int = 0, number: int = 0) -> Start:
    parameters: Any = problem.objective.parameters
    state = np.random.SeedSequence([seed, number]).generate_state(2)
    return Start(theta, parameters.source, parameters.base, state)

"""The starts of one fit, and the stages through which they go.

A stage runs one estimator from some of the starts, each from where the stage before left it. Between stages
the outcomes are ranked, so that the work goes to the most promising.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, product
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhmm.fitting.estimators import MethodLike, as_estimator
from jaxhmm.fitting.estimators.base import Method, Outcome, is_optimiser
from jaxhmm.fitting.estimators.em import ExtrapolatedEM
from jaxhmm.fitting.estimators.m_step import has_exact_chain, has_exact_regimes
from jaxhmm.fitting.estimators.solvers import BFGS, NETWORK_TOLERANCE, Adam
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.runner import Job, Plan, Start
from jaxhmm.forecasting.filtering import run_smoother
from jaxhmm.models.building.starts import (
    FEW_REGIMES,
    pooled_errors,
    random_thetas,
    start_from_labels,
)
from jaxhmm.models.experts.base import Sample
from jaxhmm.models.experts.layers import is_linear
from jaxhmm.models.families.catalogue import is_catalogued
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import count
from jaxhmm.support.arrays import scale_of, varies

# Beyond this many parameters, a matrix with a row and a column for each is too slow.
MAX_MATRIX = 2000
# A round of regrouping tries so many of the likeliest merges, with each of so many of the likeliest splits.
MERGES, SPLITS = 2, 2
TRIAL_ITERATIONS = 12
# Every start of a state-space model takes so many iterations for each parameter, and then the best go on.
TRIAL_PER_PARAMETER, LEAST_TRIAL = 2, 50
# The statuses of a start whose estimate can be used.
SOUND = "converged", "capped"
Labels = Int[np.ndarray, " row"]


class Stage(NamedTuple):
    """The best `share` of the starts, and at `least` so many, run `estimator` for `limit` iterations.

    It passes over those whose loss is more than `behind` the best, and `if_capped`, over those that have
    ended. The first stage runs every start. If it `regroups`, the best of them then tries splitting and
    merging its regimes.
    """

    estimator: Method
    limit: int | None = None
    share: float = 1.0
    least: int = 4
    if_capped: bool = False
    regroups: bool = False
    behind: float = math.inf

    def chosen(self, outcomes: Sequence[Outcome]) -> list[int]:
        """The numbers of the starts that run it, after the stages before it had these `outcomes`."""
        best = ranking(outcomes)[: max(math.ceil(self.share * len(outcomes)), self.least)]
        worst = float(outcomes[best[0]].loss) + self.behind
        near = [i for i in best if not outcomes[i].loss > worst]
        return [i for i in near if not self.if_capped or status(outcomes[i]) == "capped"]


def stages_for(method: MethodLike, problem: Problem, starts: int, **options: float) -> list[Stage]:
    """The stages for `method`, with the `options` set on every estimator.

    A list of methods runs them one after the other.
    """
    if not listed(method):
        raise ValueError("method lists no method.")
    is_automatic = isinstance(method, str) and method == "auto"
    if is_automatic:
        stages = _automatic(problem, starts)
    else:
        stages = [Stage(as_estimator(each)) for each in listed(method)]
    if options:
        stages = [each._replace(estimator=replace(each.estimator, **options)) for each in stages]
    if is_automatic and "max_iterations" in options:
        stages = _within(stages, int(options["max_iterations"]))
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


def listed(method: MethodLike) -> list:
    """One method or several, as several. An optax optimiser is a tuple, but only one method."""
    return (
        list(method) if isinstance(method, list | tuple) and not is_optimiser(method) else [method]
    )


def _automatic(problem: Problem, starts: int) -> list[Stage]:
    """EM where its updates are exact and the work is large, and otherwise BFGS.

    Where there is enough work to save, a short first stage drops three starts in four.
    `benchmarks/auto.py` measures the choice.
    """
    model, size = problem.model, len(problem.objective.parameters.source)
    work = len(problem.data) * model.states.n_states * starts
    if model.has_state and size <= MAX_MATRIX:
        descent = BFGS(tolerance=NETWORK_TOLERANCE)
        limit = max(TRIAL_PER_PARAMETER * problem.n_params, LEAST_TRIAL)
        return [Stage(descent, limit), Stage(descent, None, 0.125, 2, if_capped=True)]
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
    polish = BFGS(max_iterations=10_000, tolerance=NETWORK_TOLERANCE)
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


def status(outcome: Outcome) -> Literal["converged", "capped", "degenerate", "non-finite"]:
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


def best_of(outcomes: Sequence[Outcome]) -> Outcome:
    return outcomes[ranking(outcomes)[0]]


def run_stages(
    stages: Sequence[Stage], problem: Problem, starts: Sequence[Start], seed: int
) -> Plan[tuple[list[Outcome], int]]:
    """The outcome of each start over all its stages, and the number of the last stage that any ran."""
    first, objective, last = stages[0], problem.objective, 0
    outcomes = yield Job(first.estimator, objective, starts, first.limit)
    if first.regroups and objective.rows.known is None:
        best = ranking(outcomes)[0]
        outcomes[best] = yield from regrouped(first, problem, outcomes[best], seed)
    for number, stage in enumerate(stages[1:], 1):
        if chosen := stage.chosen(outcomes):
            going_on = [starts[i]._replace(theta=outcomes[i].theta) for i in chosen]
            results = yield Job(stage.estimator, objective, going_on, stage.limit)
            for i, result in zip(chosen, results, strict=True):
                outcomes[i] = joined(outcomes[i], result)
            last = number
    return outcomes, last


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


def joined(earlier: Outcome, later: Outcome) -> Outcome:
    """`later`, with the iterations and the trace that came before it."""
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
    drawn = random_thetas(problem.model, problem.data, parameters, rows, seed, first)
    thetas = (
        islice(drawn, restarts - first) if restarts else [parameters.nearest(parameters.template)]
    )
    thetas = [*thetas, *map(problem.theta_of, also_from)]
    if restarts and (prior := problem.objective.prior) is not None:
        thetas = list(map(prior.off_the_cliff, thetas))
    return [start_at(problem, theta, seed, i) for i, theta in enumerate(thetas, first)]


def start_at(problem: Problem, theta: Theta, seed: int = 0, number: int = 0) -> Start:
    parameters = problem.objective.parameters
    state = np.random.SeedSequence([seed, number]).generate_state(2)
    return Start(theta, parameters.source, parameters.base, state)


def regrouped(stage: Stage, problem: Problem, best: Outcome, seed: int) -> Plan[Outcome]:
    """`best` after splitting and merging its regimes (Ueda, Nakano, Ghahramani and Hinton, 2000).

    With many regimes, a start nearly always ends with two of them sharing one true regime, while another
    covers two. No small step leads out of that. So the two are merged, the other is split, and the move is
    kept if a short run from there gains at least one in log-likelihood.
    """
    objective, rng = problem.objective, np.random.default_rng(seed)
    parameters = objective.parameters
    for _ in range(problem.model.n_regimes):
        if status(best) not in SOUND:
            break
        models = [
            start_from_labels(parameters.template, objective.rows, labels, rng)
            for labels in _proposals(problem, best)
        ]
        starts = [start_at(problem, parameters.nearest(model), seed) for model in models]
        trials = yield Job(stage.estimator, objective, starts, TRIAL_ITERATIONS)
        to_beat = best._replace(loss=best.loss - 1 / objective.n_obs)
        if (winner := ranking([to_beat, *trials])[0]) == 0:
            break
        best = joined(best, trials[winner - 1])
    return best


def _proposals(problem: Problem, best: Outcome) -> list[Labels]:
    """New regimes for the observed rows."""
    rows, observed = problem.objective.rows, np.flatnonzero(problem.data.observed)
    _, shares, log_densities = run_smoother(problem.restore(best.theta), problem.data)
    shares = np.asarray(shares)[observed]
    labels = shares.argmax(1)
    costs = _merging_costs(shares, np.asarray(log_densities)[observed])
    inputs, outputs = (np.asarray(each)[:, observed] for each in (rows.regressors, rows.targets))
    gains, halves = zip(
        *(_split(inputs, outputs, labels == k) for k in range(shares.shape[1])), strict=True
    )
    proposals = []
    for place, rank in product(np.argsort(costs, None)[:MERGES], range(SPLITS)):
        gone, kept = np.unravel_index(place, costs.shape)
        divided = [k for k in np.argsort(gains)[::-1] if k not in (gone, kept)][rank]
        proposals.append(np.where(labels == gone, kept, labels))
        proposals[-1][halves[divided]] = gone
    return proposals


def _merging_costs(
    shares: Float[np.ndarray, "row regime"], log_densities: Float[np.ndarray, "row regime"]
) -> Float[np.ndarray, "gone kept"]:
    """About what the likelihood loses if one regime's rows go to another. Each pair has one entry.

    Where the chain flits between the two, they are a mixture and not two regimes, which costs little.
    """
    fits = shares.T @ log_densities.clip(-1e10)
    sizes, moves = shares.sum(0) + 1e-9, shares[:-1].T @ shares[1:]
    by_chance = 2 * np.outer(sizes, sizes) / np.add.outer(sizes, sizes)
    costs = (fits.diagonal()[:, None] - fits) * (1 - (moves + moves.T) / by_chance).clip(0.01) ** 2
    return np.where(costs < costs.T, costs, np.inf)


def _split(inputs: np.ndarray, outputs: np.ndarray, is_own: np.ndarray) -> tuple[float, Labels]:
    """About what splitting a regime gains, and the rows of one half.

    If it covers two lasting regimes, its errors on consecutive rows are correlated, along the direction
    that tells them apart.
    """
    own = np.flatnonzero(is_own)
    if len(own) < 4 * (len(inputs) + len(outputs) + 1):
        return -np.inf, own[: len(own) // 2]
    errors = pooled_errors(Sample(inputs[:, own], outputs[:, own], np.ones(len(own))))
    errors *= (varies(outputs[:, own], 1) / scale_of(errors, 1))[:, None]
    lagged = errors[:, :-1] * (np.diff(own) == 1) @ errors[:, 1:].T
    gains, directions = np.linalg.eigh(lagged + lagged.T)
    return gains[-1], own[np.convolve(directions[:, -1] @ errors, np.ones(3), "same") > 0]

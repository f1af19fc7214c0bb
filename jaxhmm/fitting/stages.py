"""A plan of stages, through which the starts of one fit go."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from jaxhmm.estimators.base import Estimator, Outcome
from jaxhmm.estimators.em import EM
from jaxhmm.estimators.estimation import Estimation
from jaxhmm.estimators.first_order import Adam
from jaxhmm.estimators.m_step import has_exact_chain, has_exact_regimes
from jaxhmm.estimators.methods import as_estimator
from jaxhmm.estimators.objective import Objective
from jaxhmm.estimators.solvers import BFGS
from jaxhmm.fitting.runner import Runner
from jaxhmm.fitting.starts import Start, start_at
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.stacked import count_states


class Stage(NamedTuple):
    """The best `share` of the starts run `estimator` for at most `limit` iterations."""

    estimator: Estimator
    limit: int | None = None
    share: float = 1.0


def plan(method: Any, estimation: Estimation, starts: int, **options: Any) -> list[Stage]:
    """The stages for `method`, with each option that is not None set on every estimator.

    A list of methods runs them one after the other.
    """
    listed = isinstance(method, list | tuple) and not hasattr(method, "update")
    if listed and not method:
        raise ValueError("method lists no method.")
    if isinstance(method, str) and method == "auto":
        stages = _automatic(estimation, starts)
    else:
        stages = [Stage(as_estimator(each)) for each in (method if listed else [method])]
    options = {name: value for name, value in options.items() if value is not None}
    stages = [stage._replace(estimator=replace(stage.estimator, **options)) for stage in stages]
    if "max_iterations" in options and method == "auto":
        stages = [Stage(stages[-1].estimator)]  # So that the cap means what it says.
    for stage in stages:
        stage.estimator.check(estimation.objective)
    return stages


def _automatic(estimation: Estimation, starts: int) -> list[Stage]:
    """BFGS, after a cheap first stage that drops three starts in four when there is enough work to save.

    `benchmarks/auto.py` measures the choice. On small data a second compilation costs more than
    EM saves.
    """
    model, parameters = estimation.model, estimation.objective.parameters
    work = len(estimation.data) * count_states(model) * starts
    if len(parameters.source) > 2000:
        return [Stage(Adam())]
    if all(isinstance(regime.expert, Linear) for regime in model.regimes):
        if (
            work > 2_000_000
            and starts > 4
            and has_exact_regimes(parameters)
            and has_exact_chain(parameters)
        ):
            return [Stage(EM(), limit=20), Stage(BFGS(), share=0.25)]
        return [Stage(BFGS())]
    # A network's weights can drift for ever along a valley, for gains of no statistical meaning.
    polish = BFGS(max_iterations=10_000, tolerance=1e-8)
    if work > 100_000 and starts > 4:
        return [Stage(polish, limit=400), Stage(polish, share=0.25)]
    return [Stage(polish)]


def status(outcome: Outcome) -> str:
    if not (np.isfinite(outcome.loss) and np.isfinite(outcome.theta).all()):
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


def run_stages(
    stages: Sequence[Stage],
    objective: Objective,
    starts: Sequence[Start],
    runner: Runner,
    progress: bool | None,
) -> list[Outcome]:
    """The last outcome of each start, with its iterations and trace over all its stages."""
    outcomes: list[Any] = [None] * len(starts)
    sizes = [max(math.ceil(stage.share * len(starts)), min(len(starts), 4)) for stage in stages]
    with progress_bar(progress, total=sum(sizes), unit="start") as bar:
        for stage, size in zip(stages, sizes, strict=True):
            bar.set_description(stage.estimator.name, refresh=False)
            numbers = range(len(starts)) if outcomes[0] is None else ranking(outcomes)[:size]
            going_on = [
                starts[i] if outcomes[i] is None else starts[i]._replace(theta=outcomes[i].theta)
                for i in numbers
            ]
            results = runner(stage.estimator, objective, going_on, stage.limit, bar.update)
            for number, result in zip(numbers, results, strict=True):
                outcomes[number] = _joined(outcomes[number], result)
    return outcomes


def go_on(
    stage: Stage, estimation: Estimation, ended: dict[int, Outcome], runner: Runner, seed: int
) -> dict[int, Outcome]:
    """The numbered starts, run again from where they `ended`."""
    starts = [
        start_at(estimation, outcome.theta, seed, number) for number, outcome in ended.items()
    ]
    results = runner(stage.estimator, estimation.objective, starts, stage.limit)
    return {n: _joined(ended[n], result) for n, result in zip(ended, results, strict=True)}


def was_dropped(outcome: Outcome, stages: Sequence[Stage]) -> bool:
    """Whether the start ran the first stage to its limit, and was not among those that went on."""
    stopped = status(outcome) == "capped" and outcome.iterations == stages[0].limit
    return bool(stopped and stages[-1].share < 1)


def progress_bar(progress: bool | None, **options: Any) -> Any:
    """A bar on standard error. For None, only in a terminal or notebook, and after a second."""
    if progress is None:
        # Not tqdm.auto, which warns on import in a notebook without widgets.
        return tqdm(
            disable=False if "ipykernel" in sys.modules else None, delay=1, leave=False, **options
        )
    return tqdm(disable=not progress, **options)


def _joined(earlier: Outcome | None, later: Outcome) -> Outcome:
    trace = later.trace[: later.iterations + 1]
    if earlier is None:
        return later._replace(trace=trace)
    trace = np.concatenate([earlier.trace, trace[1:]])
    return later._replace(iterations=earlier.iterations + later.iterations, trace=trace)

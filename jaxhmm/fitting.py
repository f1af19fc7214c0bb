"""`fit`: multi-start estimation, from a model and a design to a `Fit`."""

import inspect
import os
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from jaxhmm.compiling import float64
from jaxhmm.data.design import Design
from jaxhmm.estimators.checkpoint import Checkpoint
from jaxhmm.estimators.driver import Precision, Runner
from jaxhmm.estimators.identifiability import require_estimable
from jaxhmm.estimators.problem import Criterion
from jaxhmm.estimators.race import Stage, go_on, plan, race
from jaxhmm.estimators.task import Task
from jaxhmm.limits import require_memory
from jaxhmm.messages import require_count, require_known
from jaxhmm.models.elliptical import Gaussian
from jaxhmm.models.experts import Linear
from jaxhmm.models.poisson import Poisson
from jaxhmm.models.switching import Switching
from jaxhmm.models.units import feed_standard_units
from jaxhmm.results.assembly import announce, assemble
from jaxhmm.results.collapse import settle
from jaxhmm.results.fit import Fit


def fit(
    model: Switching,
    data: Design,
    *,
    method: Any = "auto",
    restarts: int | None = None,
    seed: int = 0,
    criterion: Criterion = "likelihood",
    weight_decay: float = 0.0,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    precision: Precision | None = None,
    batch: int | None = None,
    parallel: bool | None = None,
) -> Fit:
    """Estimate `model` from many starts, and keep the best.

    Args:
        method: `"auto"`, `"bfgs"`, `"cg"`, `"lm"`, `"adam"`, `"gradient"`, `"sgd"`, `"em"`,
            `"forward_em"`, `"online_em"`, `"recursive"` or `"anneal"`; a class of `jh.estimators`
            with its options; an optax or optimistix object; or a list of these, run in turn.
        restarts: the number of random starts; by default it suits the model. With 0, the one start
            is the model as given, and its regimes keep their labels. Otherwise regimes come out by
            increasing mean of the first target over the rows that they explain.
        seed: the same seed gives the same result.
        criterion: `"likelihood"`; for one Gaussian regime also `"least_squares"` or `"log_det"`.
        weight_decay: adds this times the sum of the squared weights, in standardised units and
            without the biases, to the criterion per observation.
        max_iterations, tolerance: override the method's own.
        progress: show a bar on standard error. By default, in a terminal or a notebook.
        checkpoint: a file that records each finished start. The same call, run again after a
            kill, does only the rest. A file from other data or settings is refused.
        precision: of the optimiser, `"float64"` or `"float32"`; the second is a TPU's default.
        batch: starts per `vmap`, on each device. By default 1 on a CPU, where threads run the
            starts side by side, and as many as fit on an accelerator.
        parallel: whether the filter is parallel in time, as for `chain.log_likelihood`.
    """
    settings = Settings(method, restarts, seed, criterion, weight_decay, max_iterations, tolerance)
    runner = Runner(precision, batch, parallel)
    if checkpoint is not None:
        record = Checkpoint(
            checkpoint, model=model, data=data, precision=precision, **settings._asdict()
        )
        runner = replace(runner, checkpoint=record)
    return announce(quiet_fit(model, data, settings, runner, progress))


class Settings(NamedTuple):
    """The options of `fit` that decide its answer."""

    method: Any
    restarts: int | None
    seed: int
    criterion: Criterion
    weight_decay: float
    max_iterations: int | None
    tolerance: float | None

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        """With the defaults of `fit` for those not given."""
        for name in options:
            require_known("option", name, cls._fields)
        defaults = inspect.signature(fit).parameters
        return cls(*(options.get(name, defaults[name].default) for name in cls._fields))


def quiet_fit(
    model: Switching,
    data: Design,
    settings: Settings,
    runner: Runner,
    progress: bool | None = False,
    length: int | None = None,
) -> Fit:
    """`fit`, for callers that make many: its warnings stay in `notes`, and it pads to `length`."""
    method, restarts, seed, criterion, weight_decay, max_iterations, tolerance = settings
    with float64():
        task = Task.of(model, data, criterion, weight_decay, length=length)
        if restarts != 0 and (fed := feed_standard_units(task.model, data)) is not task.model:
            # A module of the user's may have been built on more rows than it is fitted to.
            task = Task.of(fed, data, criterion, weight_decay, length=length)
        require_estimable(task)
        restarts = (
            default_restarts(task) if restarts is None else require_count("restarts", restarts)
        )
        stages = plan(method, task, restarts, max_iterations=max_iterations, tolerance=tolerance)
        _require_room(task, stages, restarts)
        starts = task.starts(restarts, require_count("seed", seed))
        outcomes = race(stages, task.problem, starts, runner, progress)
        task, outcomes = settle(
            task, outcomes, partial(go_on, stages[-1], runner=runner, seed=seed)
        )
        return assemble(task, stages, outcomes, reorder=restarts > 0)


def _require_room(task: Task, stages: list[Stage], restarts: int) -> None:
    iterations = max(stage.estimator.max_iterations for stage in stages)
    require_memory(
        max(restarts, 1) * (2 * iterations + 3 * len(task.problem.space.source) + 200),
        f"The record of {restarts:,} start(s) of up to {iterations:,} iterations",
        "Lower restarts or max_iterations.",
    )


def default_restarts(task: Task) -> int:
    """One where the criterion is convex; many where starts are cheap and optima are many."""
    model = task.model
    linear = all(isinstance(regime.expert, Linear) for regime in model.regimes)
    if model.n_regimes == 1:
        return 1 if linear and type(model.regimes[0]) in (Gaussian, Poisson) else 16
    if linear and len(task.data) * model._n_states <= 20_000:
        return 32 if model.n_regimes == 2 else 96
    return 16

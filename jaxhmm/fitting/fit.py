"""`fit`: multi-start estimation, from a model and a design to a `Fit`."""

import inspect
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

from jaxhmm.data.design import Design
from jaxhmm.estimators import BFGS, EM, ForwardEM
from jaxhmm.estimators.base import Outcome
from jaxhmm.estimators.estimation import Estimation
from jaxhmm.estimators.objective import Criterion
from jaxhmm.fitting.assembly import announce, assemble
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.fitting.collapse import settle
from jaxhmm.fitting.identifiability import require_estimable
from jaxhmm.fitting.runner import Precision, Runner
from jaxhmm.fitting.stages import Stage, go_on, plan, ranking, run_stages
from jaxhmm.fitting.starts import draw_starts, start_at
from jaxhmm.fitting.sub_states import wanted_sub_states, with_sub_states
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.families.base import has_memory
from jaxhmm.models.families.catalogue import is_built_in
from jaxhmm.models.families.gaussian import Gaussian
from jaxhmm.models.families.hooks import offers
from jaxhmm.models.families.poisson import Poisson
from jaxhmm.models.stacked import count_states
from jaxhmm.models.switching import Switching
from jaxhmm.parameters.prior import Prior, as_prior
from jaxhmm.parameters.units import feed_standard_units
from jaxhmm.results.fit import Fit
from jaxhmm.results.record import good_starts
from jaxhmm.support.compiling import float64
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import require_count, require_known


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
    prior: Prior | Literal["auto"] | None = None,
) -> Fit:
    """Estimate `model` from many starts, and keep the best.

    Args:
        prior: `"auto"`, or a `Prior` of your own. The estimate is then the posterior mode, and
            predictions average over the posterior. Use it to forecast, above all with networks.
            By default there is none, and the estimate is that of maximum likelihood.
        method: `"auto"`, `"bfgs"`, `"cg"`, `"lm"`, `"adam"`, `"gradient"`, `"sgd"`, `"em"`,
            `"forward_em"`, `"online_em"`, `"recursive"` or `"anneal"`; a class of `jh.estimators`
            with its options; an optax or optimistix object; or a list of these, run in turn.
        restarts: the number of random starts; by default it suits the model. With 0, the one start
            is the model as given, and its regimes keep their labels. Otherwise regimes come out by
            increasing mean of the first target over the rows that they explain, unless some are known.
            GARCH regimes come out from the calmest up.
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
    settings = Settings(
        method, restarts, seed, criterion, weight_decay, max_iterations, tolerance, as_prior(prior)
    )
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
    prior: Prior | None

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        """With the defaults of `fit` for those not given."""
        for name in options:
            require_known("option", name, cls._fields)
        defaults = inspect.signature(fit).parameters
        settings = cls(*(options.get(name, defaults[name].default) for name in cls._fields))
        return settings._replace(prior=as_prior(settings.prior))


def quiet_fit(
    model: Switching,
    data: Design,
    settings: Settings,
    runner: Runner,
    progress: bool | None = False,
    length: int | None = None,
    also_from: Sequence[Switching] = (),
) -> Fit:
    """`fit`, for callers that make many: its warnings stay in `notes`, and it pads to `length`.

    `also_from` holds further starts, of the same shape as `model`.
    """
    while True:
        result = _fit_as_sized(model, data, settings, runner, progress, length, also_from)
        if (size := wanted_sub_states(result.model, result.data)) is None:
            return result
        # A longer chain costs more, and differs little, so it goes on from the best ends so far.
        model = with_sub_states(model, size)
        also_from = [with_sub_states(each, size, True) for each in good_starts(result)[:3]]
        settings = settings._replace(restarts=0 if settings.restarts == 0 else 1)


def _fit_as_sized(
    model: Switching,
    data: Design,
    settings: Settings,
    runner: Runner,
    progress: bool | None,
    length: int | None,
    also_from: Sequence[Switching],
) -> Fit:
    method, restarts, seed, criterion, weight_decay, max_iterations, tolerance, prior = settings
    with float64():
        estimation = Estimation.of(model, data, criterion, weight_decay, prior=prior, length=length)
        if (
            restarts != 0
            and (fed := feed_standard_units(estimation.model, estimation.data))
            is not estimation.model
        ):
            # A module of the user's may have been built on more rows than it is fitted to.
            estimation = Estimation.of(
                fed, data, criterion, weight_decay, prior=prior, length=length
            )
        require_estimable(estimation)
        restarts = (
            default_restarts(estimation)
            if restarts is None
            else require_count("restarts", restarts)
        )
        stages = plan(
            method, estimation, restarts, max_iterations=max_iterations, tolerance=tolerance
        )
        _require_room(estimation, stages, restarts)
        starts = draw_starts(estimation, restarts, require_count("seed", seed), also_from)
        outcomes = run_stages(stages, estimation.objective, starts, runner, progress)
        exact = replace(runner, precision=None)  # A quiet regime is beyond float32.
        estimation, outcomes = settle(
            estimation, outcomes, partial(go_on, stages[-1], runner=exact, seed=seed)
        )
        result = assemble(estimation, stages, outcomes, reorder=restarts > 0)
        if result.converged and _m_step_falls_short(estimation, stages[-1], outcomes):
            note = (
                f"EM stopped short of a maximum, so {type(model.regimes[0]).__name__}.m_step does not "
                "set every parameter to its best value. Mend it, or use method='bfgs'."
            )
            return replace(result, converged=False, notes=(*result.notes, note))
        return result


def _m_step_falls_short(estimation: Estimation, stage: Stage, outcomes: list[Outcome]) -> bool:
    """Whether BFGS gains on the best end of EM, where that relied on a user's M-step."""
    family = estimation.model.regimes[0]
    is_users = not is_built_in(family) and offers(family, "m_step")
    if not (is_users and isinstance(stage.estimator, EM | ForwardEM)):
        return False
    best = outcomes[ranking(outcomes)[0]]
    [further] = Runner()(BFGS(), estimation.objective, [start_at(estimation, best.theta)], 5)
    return bool(further.loss < best.loss - max(1e-4, 100 * stage.estimator.tolerance))


def _require_room(estimation: Estimation, stages: list[Stage], restarts: int) -> None:
    iterations = max(stage.estimator.max_iterations for stage in stages)
    require_memory(
        max(restarts, 1) * (2 * iterations + 3 * len(estimation.objective.parameters.source) + 200),
        f"The record of {restarts:,} start(s) of up to {iterations:,} iterations",
        "Lower restarts or max_iterations.",
    )


def default_restarts(estimation: Estimation) -> int:
    """One where the criterion is convex; many where starts are cheap and optima are many."""
    model = estimation.model
    linear = all(isinstance(regime.expert, Linear) for regime in model.regimes)
    if model.n_regimes == 1:
        if linear and has_memory(model.regimes[0]):
            return 4
        return 1 if linear and type(model.regimes[0]) in (Gaussian, Poisson) else 16
    if linear and len(estimation.data) * count_states(model) <= 20_000:
        return 32 if model.n_regimes == 2 else 96
    return 16

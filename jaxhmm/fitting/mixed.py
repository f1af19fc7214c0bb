"""The fit of a model with random effects: starts from ordinary fits, and then its marginal likelihood."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.

from jaxhmm.data.design import Design
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import each_sequence, sequence_names
from jaxhmm.estimation.mixed import MixedProblem, Point
from jaxhmm.fitting.assembly import regime_notes
from jaxhmm.fitting.multistart import Settings, options_for, plan_of_fit
from jaxhmm.forecasting.filtering import Inference
from jaxhmm.forecasting.individuals import Individuals, inference_of
from jaxhmm.models.compatibility import on_data
from jaxhmm.models.marginal import Mode
from jaxhmm.models.population import departures, population
from jaxhmm.models.switching import Switching, varies_by_sequence
from jaxhmm.models.vectors import flatten, unflatten
from jaxhmm.parameters.prior import Prior
from jaxhmm.parameters.table import table_of
from jaxhmm.results.fit import Fit
from jaxhmm.results.record import good_starts, with_options
from jaxhmm.running.plans import follow, follow_all
from jaxhmm.running.runner import Runner
from jaxhmm.support.messages import FAULTS, as_python
from jaxhmm.support.progress import progress_bar

# The spreads at the start, in standard units.
CURVE_SPREAD, SEQUENCE_SPREAD = 1.0, 0.5
# So many sequences are fitted apart, for a start that owes nothing to the differences between them.
FITTED_APART = 12
# A start goes on if, at first, its log-likelihood for each row is within this of the best start's.
BEHIND = 0.02
# An error so large in one sequence's log-likelihood means that the normal has missed most of its posterior.
POOR_LAPLACE = 1.0
MAX_ITERATIONS, TOLERANCE = 300, 1e-10


class End(NamedTuple):
    point: Point
    mode: Mode
    trace: list[float]
    status: str


def mixed_fit(
    model: Switching, data: Design, settings: Settings, runner: Runner, progress: bool | None
) -> Fit:
    """Call it under `float64()`."""
    model, data = on_data(model, data)
    if settings.criterion != "likelihood":
        raise ValueError(
            f"random= and smooth= go with the likelihood, and not criterion={settings.criterion!r}."
        )
    if varies_by_sequence(model) and data.first.sum() < 2:
        raise ValueError(
            "random= needs several sequences, from which to learn how they differ. Give by=."
        )
    mixed = MixedProblem(model, data, settings.weight_decay, settings.prior, integrates_curves=True)
    spreads = np.where(
        np.arange(len(mixed.units)) < mixed.effects.n_curves, CURVE_SPREAD, SEQUENCE_SPREAD
    )
    if settings.restarts == 0:
        starts, given = [population(model)], np.asarray(mixed.effects.spreads) / mixed.units
        spreads = np.where(given > 0, given, spreads)
    else:
        starts = _starts(model, data, settings, runner, progress)
    with progress_bar(progress, desc="random effects", unit="iteration") as bar:
        ends = []
        for start in starts:
            mixed.settle(point := mixed.point(start, spreads), start)
            ends.append(End(point, mixed.mode, [mixed.loss(point, mixed.mode)], "capped"))
        first = np.nan_to_num([end.trace[0] for end in ends], nan=np.inf)
        if not np.isfinite(first).any():
            raise FloatingPointError("The marginal likelihood is not finite at any start.")
        goes_on = first <= first.min() + min(BEHIND * data.n_obs, 30)
        ends = [
            _descend(mixed, e, settings, bar) if go else e
            for e, go in zip(ends, goes_on, strict=True)
        ]
    return with_options(_assembled(mixed, ends, goes_on, settings), options_for(settings, [model]))


def _starts(
    model: Switching, data: Design, settings: Settings, runner: Runner, progress: bool | None
) -> list[Switching]:
    """The best fits in which all the sequences are alike; and the median of some fitted apart.

    The first can take differences between the sequences for regimes, and the second cannot.
    """
    effects, table = model.effects, table_of(model, data)
    assert effects is not None
    in_regimes = sum(
        table.regime[places[0][0]] >= 0 for places in effects.places[: effects.n_curves]
    )
    # These are only starts, so the caps of the fit itself do not apply.
    settings = settings._replace(max_iterations=None, tolerance=None)
    own = settings._replace(restarts=settings.restarts or (1 if model.n_regimes == 1 else 8))
    pooled = follow(plan_of_fit(population(model), data, own), runner, progress).fit()
    starts = good_starts(pooled)[:2]
    if (
        in_regimes and model.n_regimes > 1
    ):  # With straight lines, the regimes may have traced the curves.
        decay = (
            settings.weight_decay
            if settings.prior
            else max(settings.weight_decay, 0.05 / data.n_obs)
        )
        plan = plan_of_fit(
            population(model, range(in_regimes)), data, own._replace(weight_decay=decay)
        )
        with contextlib.suppress(*FAULTS):  # The rows may be too few for so many coefficients.
            starts.append(follow(plan, runner, progress).fit().model)
    directions = departures(model)[0]
    if model.n_regimes == 1 or not directions[table.regime[: len(directions)] >= 0].any():
        return starts
    longest = sorted(each_sequence(data), key=lambda part: -part.n_obs)[:FITTED_APART]
    alone = unflatten(population(model), flatten(pooled.model))
    own, length = (
        settings._replace(restarts=4, prior=Prior()),
        padded_length(max(map(len, longest))),
    )
    found = follow_all(
        {i: plan_of_fit(alone, part, own, length) for i, part in enumerate(longest)}, runner
    )
    each = [flatten(end.fit().model) for end in found.values() if not isinstance(end, Exception)]
    return starts + [unflatten(alone, np.median(each, 0))] * (len(each) > 2) if each else starts


def _descend(mixed: MixedProblem, start: End, settings: Settings, bar: Any) -> End:
    """By L-BFGS. If some sequence then proves to have a better mode, it goes on from there."""
    sizes, (point, mixed.mode, trace, _) = mixed.step_sizes(), start
    most = MAX_ITERATIONS if settings.max_iterations is None else settings.max_iterations
    lower, upper = (
        np.append(bound[mixed.free], np.full(len(mixed.free_spreads), edge)) / sizes
        for bound, edge in [(mixed.parameters.lower, -20), (mixed.parameters.upper, 20)]
    )
    best: dict[str, Any] = {"loss": np.inf, "point": point, "slope": np.inf}

    def evaluated(scaled: Point) -> tuple[float, Point]:
        with np.errstate(all="ignore"):
            loss, gradient, mode = mixed.evaluate(scaled * sizes)
        if not np.isfinite([loss, *gradient]).all():
            return trace[0] + abs(trace[0]) + 1e3, np.zeros(len(sizes))
        if loss < best["loss"]:
            slope = np.abs((scaled - gradient * sizes).clip(lower, upper) - scaled).max(initial=0)
            best.update(loss=loss, point=scaled * sizes, slope=slope)
            mixed.mode = mode
        return loss, gradient * sizes

    def record(_: Any) -> None:
        trace.append(best["loss"])
        bar.update()

    tolerance = TOLERANCE if settings.tolerance is None else settings.tolerance
    for _ in range(3):
        if len(trace) > most:
            break
        best["loss"] = np.inf
        scipy.optimize.minimize(
            evaluated,
            best["point"] / sizes,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower, upper),
            callback=record,
            options={
                "maxiter": most + 1 - len(trace),
                "maxcor": 40,
                "ftol": tolerance / 100,
                "gtol": 1e-3,
            },
        )
        if not mixed.settle(best["point"]):
            break
    point, table = best["point"], mixed.problem.table
    trace[-1] = mixed.loss(point, mixed.mode)
    has_collapsed = (
        (mixed.parts(point)[0] < mixed.parameters.lower + 0.1) & (table.spread_factor > 0)
    ).any()
    status = "degenerate" if has_collapsed else "converged" if best["slope"] < 0.05 else "capped"
    return End(point, mixed.mode, trace, status)


def _assembled(
    mixed: MixedProblem, ends: list[End], went_on: np.ndarray, settings: Settings
) -> Fit:
    best = min(
        ends, key=lambda end: (end.status == "degenerate", np.nan_to_num(end.trace[-1], nan=np.inf))
    )
    problem, model = mixed.problem, mixed.restore(best.point, best.mode)
    each = (problem.report(np.array(end.trace) / problem.data.n_obs) for end in ends)
    traces = pd.DataFrame(dict(enumerate(map(pd.Series, each))))
    restarts = {
        "criterion": traces.ffill().iloc[-1],
        "iterations": [len(end.trace) - 1 for end in ends],
        "status": np.array([end.status for end in ends], object),
        "dropped_early": ~went_on,
    }
    inference = inference_of(model, problem.data)
    posterior = inference.smoothed()
    notes = {
        "capped": [
            f"The marginal likelihood had not converged after {len(best.trace) - 1} iterations. Raise "
            "max_iterations. If it stopped sooner, some sequence's regimes are unclear: use fewer effects."
        ],
        "degenerate": [
            "A regime's variance collapsed, so the likelihood means nothing. Try fewer regimes."
        ],
    }.get(best.status, [])
    return Fit(
        model=model,
        data=problem.data,
        log_likelihood=posterior.log_likelihood,
        converged=best.status == "converged",
        restarts=pd.DataFrame(restarts).rename_axis("start"),
        traces=traces.rename_axis(index="iteration", columns="start"),
        method="Laplace's approximation",
        criterion="likelihood",
        weight_decay=float(settings.weight_decay),
        notes=(
            *notes,
            *_notes_of_laplace(inference),
            *regime_notes(model, problem.data, settings.prior, posterior),
        ),
        prior=settings.prior,
        log_prior=problem.log_prior(np.where(mixed.is_coefficient, 0, mixed.parts(best.point)[0])),
    )


def _notes_of_laplace(inference: Inference) -> list[str]:
    if not isinstance(inference, Individuals):
        return []
    errors = np.abs(inference.errors_of_laplace())
    if not (count := (errors > POOR_LAPLACE).sum()):
        return []
    worst = sequence_names(inference.data).tolist()[np.nanargmax(errors)]
    return [
        f"Laplace's approximation is poor for {count} sequence(s). For {as_python(worst)!r} it misses the "
        f"log-likelihood by {np.nanmax(errors):.1f}, as when a departure looks like a change of regime. "
        "So the likelihood and the standard errors are unreliable. Use fewer random effects."
    ]

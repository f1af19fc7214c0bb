"""The fit of a model with random effects: starts from ordinary fits, and then its marginal likelihood."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.

from jaxhmm.data.design import Design
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import each_sequence, sequence_names
from jaxhmm.fitting.assembly import regime_notes
from jaxhmm.fitting.estimation import Estimation, good_starts
from jaxhmm.fitting.mixed_problem import KNEE, MixedProblem, Point
from jaxhmm.fitting.multistart import Settings, options_for, plan_of_fit
from jaxhmm.fitting.plans import follow, follow_all
from jaxhmm.fitting.runner import Runner
from jaxhmm.forecasting.filtering import Inference
from jaxhmm.forecasting.individuals import Individuals, inference_of
from jaxhmm.models.compatibility import on_data
from jaxhmm.models.marginal import Mode
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.population import departures, population
from jaxhmm.models.quadrature import Integral
from jaxhmm.models.switching import Switching, varies_by_sequence
from jaxhmm.models.vectors import flatten, unflatten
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
# The descent is begun at most so many times, until a search for other modes moves the loss by less than this.
ROUNDS, SETTLED = 4, 1e-3
# A fit has converged if a step of one standard error, along any coordinate, would gain less than this.
FLAT_ENOUGH = 0.05
# The descent aims for less, though on a lattice of two effects not for less than its error lets it see.
FLAT, FLAT_ON_A_PLANE = 1e-3, 1e-2
LINE_SEARCH = 8


class End(NamedTuple):
    point: Point
    mode: Mode
    trace: list[float]
    status: str

    @property
    def rank(self) -> tuple[bool, float]:
        return self.status == "degenerate", np.nan_to_num(self.trace[-1], nan=np.inf)


def mixed_fit(
    model: Switching, data: Design, settings: Settings, runner: Runner, progress: bool | None
) -> Estimation:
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
        ends = [_beginning(mixed, start, spreads) for start in starts]
        first = np.nan_to_num([end.trace[0] for end in ends], nan=np.inf)
        if not np.isfinite(first).any():
            raise FloatingPointError("The marginal likelihood is not finite at any start.")
        goes_on = first <= first.min() + min(BEHIND * data.n_obs, 30)
        ends = [
            _descend(mixed, e, settings, bar) if go else e
            for e, go in zip(ends, goes_on, strict=True)
        ]
        best = min(range(len(ends)), key=lambda number: ends[number].rank)
        if mixed.marginal.common and mixed.effects.nodes > 1:
            mixed, ends[best] = _with_smoothness_held(mixed, ends[best], settings, bar)
    fit = _assembled(mixed, ends, ends[best], goes_on, settings)
    return replace(fit, options=options_for(settings, [model]))


def _beginning(mixed: MixedProblem, start: Switching, spreads: np.ndarray) -> End:
    point = mixed.point(start, spreads)
    mode = mixed.modes(point, start)
    return End(point, mode, [mixed.loss(point, mode)], "capped")


def _with_smoothness_held(
    mixed: MixedProblem, end: End, settings: Settings, bar: Any
) -> tuple[MixedProblem, End]:
    """Splines tie the sequences together, so only Laplace's approximation can choose their smoothness.

    Given that, their coefficients are penalised parameters, and quadrature estimates all else again.
    """
    model = mixed.restore(end.point, end.mode)
    held = MixedProblem(
        model, mixed.problem.data, settings.weight_decay, settings.prior, integrates_curves=False
    )
    # No slope would lead a spread away from zero.
    spreads = np.asarray(held.effects.spreads) / held.units
    start = _beginning(held, population(model), np.where(spreads > 0, spreads, KNEE))
    # The trace goes on from where it was, though the loss now lacks the splines' determinant.
    last = _descend(held, start, settings, bar)
    gains = np.subtract(last.trace[1:], last.trace[0])
    return held, last._replace(trace=[*end.trace, *(end.trace[-1] + gains)])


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
    sizes, (point, mode, trace, _) = mixed.step_sizes(), start
    most = MAX_ITERATIONS if settings.max_iterations is None else settings.max_iterations
    lower, upper = (bound / sizes for bound in mixed.bounds)
    best: dict[str, Any] = {"loss": trace[0], "point": point, "mode": mode, "slope": np.inf}

    def evaluated(scaled: Point) -> tuple[float, Point]:
        loss, gradient, mode = mixed.evaluate(scaled * sizes, best["mode"])
        if not np.isfinite([loss, *gradient]).all():
            return trace[0] + abs(trace[0]) + 1e3, np.zeros(len(sizes))
        if loss < best["loss"]:
            slope = np.abs((scaled - gradient * sizes).clip(lower, upper) - scaled).max(initial=0)
            best.update(loss=loss, point=scaled * sizes, mode=mode, slope=slope)
        return loss, gradient * sizes

    def record(_: Any) -> None:
        trace.append(best["loss"])
        bar.update()

    tolerance = TOLERANCE if settings.tolerance is None else settings.tolerance
    for _ in range(ROUNDS):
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
                "gtol": FLAT_ON_A_PLANE if mode.integral and mode.z.shape[1] > 1 else FLAT,
                "maxls": LINE_SEARCH,
            },
        )
        best["mode"] = mixed.modes(best["point"], best["mode"])
        trace[-1] = mixed.loss(best["point"], best["mode"])
        if abs(trace[-1] - best["loss"]) < SETTLED and best["slope"] < FLAT_ENOUGH:
            break
    point, table = best["point"], mixed.problem.table
    has_collapsed = (
        (mixed.parts(point)[0] < mixed.parameters.lower + 0.1) & (table.spread_factor > 0)
    ).any()
    status = "converged" if best["slope"] < FLAT_ENOUGH else "capped"
    return End(point, best["mode"], trace, "degenerate" if has_collapsed else status)


def _assembled(
    mixed: MixedProblem, ends: list[End], best: End, went_on: np.ndarray, settings: Settings
) -> Estimation:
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
            "max_iterations. If it stopped sooner, use fewer random effects."
        ],
        "degenerate": [
            "A regime's variance collapsed, so the likelihood means nothing. Try fewer regimes."
        ],
    }.get(best.status, [])
    return Estimation(
        model=model,
        data=problem.data,
        log_likelihood=posterior.log_likelihood,
        converged=best.status == "converged",
        restarts=pd.DataFrame(restarts).rename_axis("start"),
        traces=traces.rename_axis(index="iteration", columns="start"),
        method="adaptive quadrature" if mixed.effects.nodes > 1 else "Laplace's approximation",
        criterion="likelihood",
        weight_decay=float(settings.weight_decay),
        notes=(
            *notes,
            *_notes_of_integration(inference, best.mode),
            *regime_notes(model, problem.data, settings.prior, posterior),
        ),
        prior=settings.prior,
        log_prior=problem.log_prior(np.where(mixed.is_coefficient, 0, mixed.parts(best.point)[0])),
    )


def _notes_of_integration(inference: Inference, mode: Mode) -> list[str]:
    if not isinstance(inference, Individuals):
        return []
    if isinstance(mode.integral, Integral):
        if not (count := mode.integral.is_rough.sum()):
            return []
        first = sequence_names(inference.data).tolist()[mode.integral.is_rough.argmax()]
        return [
            f"The departures of {count} sequence(s), such as {first!r}, need more nodes than the "
            "quadrature may have, so the likelihood and the standard errors are rough. Use one random effect."
        ]
    errors = np.abs(inference.errors_of_laplace())
    if not (count := (errors > POOR_LAPLACE).sum()):
        return []
    worst = sequence_names(inference.data).tolist()[np.nanargmax(errors)]
    return [
        f"Laplace's approximation is poor for {count} sequence(s). For {as_python(worst)!r} it misses the "
        f"log-likelihood by {np.nanmax(errors):.1f}, as when a departure looks like a change of regime. "
        "So the likelihood and the standard errors are unreliable. Use at most two random effects, "
        "which are integrated by quadrature."
    ]

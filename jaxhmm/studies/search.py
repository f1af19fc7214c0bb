"""`select`, and its search for one model, which widens that of Rynkiewicz (2000, section A.1.2)."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from itertools import count, product
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxhmm.data.design import Design, require_design
from jaxhmm.fitting.estimation import Multistart, Settings, is_degenerate
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.fit import plan_of_fit
from jaxhmm.fitting.runner import Plan, Runner, follow
from jaxhmm.fitting.stages import go_on, ranking, status, was_dropped
from jaxhmm.models.parameters.canonical import without_dead_units
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.switching import Switching
from jaxhmm.results.ensembles import Ensemble
from jaxhmm.results.fit import Fit
from jaxhmm.results.fitted import announce
from jaxhmm.studies.averaging import Averaging
from jaxhmm.studies.candidates import Candidate, Candidates, Range, Transform
from jaxhmm.studies.pruning import Penalised, Pruning, Rule, has_enough_rows, quiet_prune
from jaxhmm.support.compiling import Precision, float64
from jaxhmm.support.messages import doing, progress_bar, require_known


def select(
    data: Design,
    *,
    average: bool = False,
    transform: Transform | Iterable[Transform] = None,
    regimes: Range | Literal["auto"] | None = None,
    hidden: Range | None = None,
    lags: Range | None = None,
    criterion: Penalised = "bic",
    gamma: float | None = None,
    rule: Rule | None = "search",
    starts: int | None = None,
    restarts: int | None = None,
    weight_decay: float = 0.0,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    precision: Precision | None = None,
    prior: Prior | Literal["auto"] | None = None,
    **options: Any,
) -> Fit | Ensemble:
    """The smallest model that explains the data; or with `average`, an ensemble that forecasts them.

    For one model, it adds hidden units to the linear one while a penalised criterion falls, then prunes
    the best few starts of the last two sizes. The winner's `history` holds the search, and its `dropped`
    the regressors that it does without. BIC is not proven consistent for the number of regimes.

    A start in which a regime has too few rows for its parameters is degenerate here, and the best of
    the others competes. The search stops at half as many parameters as observations, or with `average` at
    three quarters. There a network runs for at most 1,000 iterations, so a member may not have converged.

    Args:
        average: judge each model by its predictions of rows that it was not fitted to, prune nothing,
            and return an `Ensemble` of the good ones, whose `scores` hold the search. It has a prior by
            default. It also tries fewer lags, a skip and sharper units, unless `lags`, `skip` or `prior`
            settle those.
        transform: scales to compare, each as for `design`, such as `[None, "sqrt", "log"]`. They replace
            that of `data`, and are compared by their densities in the data's own units. List only
            scales that later values can take too.
        regimes: one number, several to compare, or `"auto"` to add regimes for as long as that helps. By
            default 1, and with `average` it is `"auto"`. Fewer than the known labels need are passed over.
        hidden: one width, or several to compare. Then every size is fitted, and the best two are pruned.
        lags: lag orders to compare, none beyond the longest in `data`. All use the same rows.
        criterion, gamma, rule, starts: as for `prune`. `rule=None` prunes nothing. By default,
            `gamma` is the mean squared error of the largest model fitted so far.
        restarts, weight_decay, seed, checkpoint, precision, progress: as for `fit`.
        prior: as for `fit`. The criterion then takes the likelihood at the posterior mode.
        options: passed to `build_model`, such as `family="poisson"`.

    Examples:
        >>> quakes = jh.design(jh.datasets.load("earthquakes"))
        >>> jh.select(quakes, regimes=[1, 2], family="poisson").model.n_regimes
        2
    """
    require_design(data)
    require_known("average", average, (False, True))
    pruning = Pruning(criterion, gamma, rule or "search", starts).checked()
    if average and pruning != Pruning("bic", None, "search", None):
        raise ValueError(
            "average=True prunes nothing, so it takes no criterion, gamma, rule or starts."
        )
    if criterion == "bic_star" and (prior is not None or transform is not None):
        what = "transform=" if prior is None else "A prior"
        raise ValueError(f"{what} goes with the likelihood, and not with criterion='bic_star'.")
    if regimes is None:
        regimes = "auto" if average else 1
    candidates = Candidates.parse(data, transform, regimes, lags, hidden, options)
    penalties = {"weight_decay": weight_decay, "prior": prior}
    settings = Settings.of(restarts=restarts, seed=seed, criterion=pruning.contrast, **penalties)
    recorded = settings._asdict() | pruning._asdict() | {"rule": rule, "model": candidates.options}
    recorded |= {
        "regimes": candidates.regimes,
        "hidden": candidates.hidden,
        "lags": candidates.lags or [candidates.longest_lag],
        "transform": None if transform is None else list(candidates.designs),
        "average": average or None,
    }
    runner = Runner(precision).recording(checkpoint, data=data, **recorded)
    with progress_bar(progress, desc="selecting", unit="model") as bar:
        if average:
            return Averaging(candidates, settings, runner, bar.update).ensemble()
        winner = _smallest(candidates, settings, runner, pruning, bool(rule), bar.update)
    return announce(winner)


def _smallest(
    candidates: Candidates,
    settings: Settings,
    runner: Runner,
    pruning: Pruning,
    prunes: bool,
    on_fit: Callable[[], object],
) -> Fit:
    criterion, fits = pruning.criterion, dict[Candidate, Fit]()

    @cache
    def is_sound(fit: Fit) -> bool:
        return not is_degenerate(fit) and has_enough_rows(fit.model, fit.data, fit.prior)

    @cache
    def for_zeros(fit: Fit) -> float:
        """What its criterion gains if the zeros are scored alike on every scale."""
        if candidates.zero is None:
            return 0.0
        each = candidates.predictions(fit, fit.data, np.flatnonzero(fit.data.observed))
        return 2 * (fit.log_likelihood - each.log_densities.sum())

    def merit(fit: Fit) -> float:
        """Those with too few rows in a regime compete only while there is nothing else."""
        if not is_sound(fit) and (is_degenerate(fit) or any(map(is_sound, fits.values()))):
            return np.inf
        if criterion == "bic_star":
            return fit.bic_star(current_gamma())
        return getattr(fit, criterion) + for_zeros(fit)

    def least(group: Iterable[Candidate]) -> float:
        return min((merit(fits[each]) for each in group), default=np.inf)

    def current_gamma() -> float | None:
        if criterion != "bic_star" or pruning.gamma is not None:
            return pruning.gamma
        return float(np.trace(max(fits.values(), key=lambda each: each.n_params).error_scatter))

    def grow(transform: Transform, regimes: int, order: int) -> list[Candidate]:
        """Fit one width after another, and return those to prune."""
        tried: list[Candidate] = []
        for width in candidates.hidden or (count() if candidates.can_have_units(order) else [0]):
            candidate = Candidate(transform, regimes, order, width)
            if (model := candidates.model(candidate, 0.5 if fits else None)) is None:
                break
            plan = _plan(model, candidates.designs[transform], settings)
            with float64(), doing(str(candidate)):
                fits[candidate] = Fit.of(follow(plan, runner).fit())
            on_fit()
            tried.append(candidate)
            if (
                not candidates.hidden
                and len(tried) > 1
                and least(tried[-1:]) >= least(tried[-2:-1])
            ):
                break
        return sorted(tried, key=lambda c: least([c]))[:2] if candidates.hidden else tried[-2:]

    # Pruning can drop lags itself, so for each number of regimes only the best order and scale are pruned.
    finalists: list[list[Candidate]] = []
    for regimes in candidates.counts:
        choices = product(candidates.designs, candidates.lags or [candidates.longest_lag])
        finalists.append(min([grow(scale, regimes, order) for scale, order in choices], key=least))
        has_gained = len(finalists) == 1 or least(finalists[-1]) < least(finalists[-2])
        if not (candidates.regimes or has_gained):
            break
    entries = [("fit", candidate, fit) for candidate, fit in fits.items()]
    for group in finalists if prunes and candidates.data.regressors.size else ():
        for candidate in group:
            if np.isfinite(least([candidate])):
                own = pruning._replace(gamma=current_gamma())
                with doing(f"pruning {candidate}"):
                    pruned = quiet_prune(fits[candidate], runner, own, False, needs_rows=True)
                steps: Any = pruned.history
                steps[criterion] += for_zeros(pruned)
                entries.append(("prune", candidate, pruned))
                on_fit()
    return _winner(entries, np.array([merit(fit) for *_, fit in entries]), criterion)


def _winner(entries: list[tuple[str, Candidate, Fit]], values: np.ndarray, criterion: str) -> Fit:
    """The first of those with the least value, with all the entries' stages and steps as its history."""
    chosen, tables = int(np.argmax(values <= values.min() + 1e-7 * abs(values.min()))), []
    for number, (stage, candidate, fit) in enumerate(entries):
        alone = {"n_params": fit.n_params, criterion: values[number], "removed": "", "chosen": True}
        steps = pd.DataFrame([alone]) if fit.history is None else fit.history
        is_chosen = steps["chosen"] & (number == chosen)
        sizes = candidate._asdict() | {"transform": str(candidate.transform or "none")}
        tables.append(steps.assign(stage=stage, **sizes, chosen=is_chosen))
    scales = ["transform"] if len({candidate.transform for _, candidate, _ in entries}) > 1 else []
    of_steps = "descent", "step", "removed", "n_params", criterion, "accepted", "chosen"
    columns = ["stage", *scales, "regimes", "lags", "hidden", *of_steps]
    history = pd.concat(tables, ignore_index=True).reindex(columns=columns)
    history = history.astype({"descent": "Int64", "step": "Int64", "accepted": "boolean"})
    stage, _, winner = entries[chosen]
    model = without_dead_units(winner.model) if stage == "prune" else winner.model
    return replace(winner, model=model, history=history)


def _plan(model: Switching, data: Design, settings: Settings) -> Plan[Multistart]:
    """That of a fit, in which a start without enough rows in some regime is degenerate, unless all are."""
    ends = yield from plan_of_fit(model, data, settings)
    problem, stages = ends.problem, ends.stages

    def judged(outcome: Outcome) -> Outcome:
        if status(outcome) in ("degenerate", "non-finite"):
            return outcome
        is_sound = has_enough_rows(problem.restore(outcome.theta), problem.data, problem.prior)
        return outcome if is_sound else outcome._replace(collapsed=np.asarray(True))

    outcomes = list(map(judged, ends.outcomes))
    # The best that is left may have been stopped early, in favour of those that are now set aside.
    resumed = {ranking(ends.outcomes)[0]}
    while (best := ranking(outcomes)[0]) not in resumed and was_dropped(outcomes[best], stages):
        resumed.add(best)
        later = yield from go_on(stages[-1], problem, {best: outcomes[best]}, settings.seed)
        outcomes[best] = judged(later[best])
    return ends if status(outcomes[best]) == "degenerate" else ends._replace(outcomes=outcomes)

"""The architecture search of Rynkiewicz (2000, section A.1.2), widened to regimes and lag orders."""

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxhmm.data.design import Design, require_design
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.fitting.estimation import Multistart, Settings, is_degenerate
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.fit import plan_of_fit
from jaxhmm.fitting.runner import Plan, Runner, follow
from jaxhmm.fitting.stages import go_on, ranking, status, was_dropped
from jaxhmm.models.building.build import build_model
from jaxhmm.models.building.options import default_garch_start
from jaxhmm.models.experts.base import input_weights
from jaxhmm.models.families.base import experts_of
from jaxhmm.models.parameters.canonical import without_dead_units
from jaxhmm.models.parameters.constraints import without_regressors
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.switching import Switching, as_used
from jaxhmm.results.fit import Fit
from jaxhmm.results.fitted import announce
from jaxhmm.studies.pruning import Penalised, Pruning, Rule, has_enough_rows, quiet_prune
from jaxhmm.support.compiling import Precision, float64
from jaxhmm.support.messages import FitWarning, progress_bar, require_count, warn

MAX_HIDDEN = 20
MAX_VALUES = 10_000
Range = int | Iterable[int]


class Size(NamedTuple):
    regimes: int
    lags: int
    hidden: int


def select(
    data: Design,
    *,
    regimes: Range = 1,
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
) -> Fit:
    """The smallest model that explains the data, by a penalised criterion and no validation set.

    It adds hidden units to the linear model while the criterion falls, then prunes the best few
    starts of the last two sizes. The winner's `history` holds the search, and its `dropped` the
    regressors that it does without. BIC is not proven consistent for the number of regimes.

    A start in which a regime has too few rows for its parameters is degenerate here, and the best of
    the others competes.

    Args:
        regimes, hidden: one value, or several to compare. With `hidden` given, every size is
            fitted, and the best two are pruned. Fewer regimes than the known labels need are passed over.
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
    pruning = Pruning(criterion, gamma, rule or "search", starts).checked()
    longest = max(data.labels.columns.lags, default=0)
    orders = _values("lags", longest if lags is None else lags)
    if orders[-1] > longest:
        raise ValueError(f"lags reaches {orders[-1]}, but the data hold lags only up to {longest}.")
    counts = _enough_for_the_labels(_values("regimes", regimes, least=1), data)
    if options.get("garch") and options.get("garch_start") is None:  # All must count the same rows.
        options["garch_start"] = default_garch_start(counts[0])
    widths = None if hidden is None else _values("hidden", hidden)
    if prior is not None and criterion == "bic_star":
        raise ValueError("A prior goes with the likelihood, and not with criterion='bic_star'.")
    penalties = {"weight_decay": weight_decay, "prior": prior}
    settings = Settings.of(restarts=restarts, seed=seed, criterion=pruning.contrast, **penalties)
    runner = Runner(precision)
    if checkpoint is not None:
        sizes = {"regimes": counts, "hidden": widths, "lags": orders, "model": options}
        recorded = settings._asdict() | sizes | pruning._asdict() | {"rule": rule}
        record = Checkpoint(checkpoint, data=data, precision=precision, **recorded)
        runner = replace(runner, checkpoint=record)
    fits: dict[Size, Fit] = {}

    @cache
    def is_sound(fit: Fit) -> bool:
        return not is_degenerate(fit) and has_enough_rows(fit.model, fit.data, fit.prior)

    def merit(fit: Fit) -> float:
        """Those with too few rows in a regime compete only while there is nothing else."""
        if not is_sound(fit) and (is_degenerate(fit) or any(map(is_sound, fits.values()))):
            return np.inf
        return fit.bic_star(current_gamma()) if criterion == "bic_star" else getattr(fit, criterion)

    def current_gamma() -> float | None:
        if criterion != "bic_star" or gamma is not None:
            return gamma
        return float(np.trace(max(fits.values(), key=lambda each: each.n_params).error_scatter))

    def grow(regimes: int, order: int) -> list[Size]:
        """Fit one width after another, and return the sizes to prune."""
        can_grow = (order > 0 or data.labels.columns.inputs) and "expert" not in options
        sizes: list[Size] = []
        for width in widths or range(MAX_HIDDEN + 1 if can_grow else 1):
            try:
                model = build_model(data, regimes=regimes, hidden=width, **options)
            except ValueError:
                if widths or not sizes:
                    raise
                break  # The options, such as a shared regressor, allow only linear experts.
            model = _up_to_lag(model, data, order)
            observations = as_used(model, data).n_obs * data.targets.shape[1]
            if fits and 2 * FreeParameters.of(model, data).free.sum() > observations:
                if widths or not sizes:
                    warn(
                        f"{regimes} regime(s) of {width} hidden units were not tried: "
                        "they need over half as many parameters as there are observations.",
                        FitWarning,
                    )
                break
            sizes.append(size := Size(regimes, order, width))
            with float64():
                fits[size] = Fit.of(follow(_plan(model, data, settings), runner).fit())
            bar.update()
            if hidden is None and len(sizes) > 1 and merit(fits[size]) >= merit(fits[sizes[-2]]):
                break
        return sizes[-2:] if hidden is None else sorted(sizes, key=lambda s: merit(fits[s]))[:2]

    with progress_bar(progress, desc="selecting", unit="model") as bar:
        finalists = [[grow(count, order) for order in orders] for count in counts]
        entries = [("fit", size, fit) for size, fit in fits.items()]
        # Pruning can drop lags itself, so for each number of regimes only the best order is pruned.
        for groups in finalists if rule and data.regressors.size else ():
            groups = filter(None, groups)
            for size in min(groups, key=lambda g: min(merit(fits[s]) for s in g), default=[]):
                if np.isfinite(merit(fits[size])):
                    own = pruning._replace(gamma=current_gamma())
                    pruned = quiet_prune(fits[size], runner, own, False, needs_rows=True)
                    entries.append(("prune", size, pruned))
                    bar.update()
    return announce(_winner(entries, np.array([merit(fit) for *_, fit in entries]), criterion))


def _winner(entries: list[tuple[str, Size, Fit]], values: np.ndarray, criterion: str) -> Fit:
    """The first of those with the least value, with all the entries' stages and steps as its history."""
    chosen, tables = int(np.argmax(values <= values.min() + 1e-7 * abs(values.min()))), []
    for number, (stage, size, fit) in enumerate(entries):
        alone = {"n_params": fit.n_params, criterion: values[number], "removed": "", "chosen": True}
        steps = pd.DataFrame([alone]) if fit.history is None else fit.history
        is_chosen = steps["chosen"] & (number == chosen)
        tables.append(steps.assign(stage=stage, **size._asdict(), chosen=is_chosen))
    of_steps = "descent", "step", "removed", "n_params", criterion, "accepted", "chosen"
    columns = ["stage", *Size._fields, *of_steps]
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


def _values(what: str, values: Range, least: int = 0) -> list[int]:
    given = list(islice(values, MAX_VALUES + 1)) if isinstance(values, Iterable) else [values]
    if len(given) > MAX_VALUES:
        raise ValueError(f"{what} holds more than the limit of {MAX_VALUES:,} values to try.")
    listed = sorted({require_count(what, value, least) for value in given})
    if not listed:
        raise ValueError(f"{what} holds no value to try.")
    return listed


def _enough_for_the_labels(counts: list[int], data: Design) -> list[int]:
    """The numbers of regimes that have one for every known label. If none has, the fit will say why."""
    known = data.known_regimes
    needed = 0 if known is None else np.nanmax(known, initial=-1) + 1
    too_few = [count for count in counts if count < needed]
    if too_few in ([], counts):
        return counts
    warn(
        f"regimes={too_few} was not tried: the labels in {data.labels.columns.known_regimes!r} "
        f"need at least {needed:g} regimes.",
        FitWarning,
    )
    return counts[len(too_few) :]


def _up_to_lag(model: Switching, data: Design, order: int) -> Switching:
    """`model` with the weights of longer lags fixed at zero, so that all orders share their rows."""
    data = as_used(model, data)
    columns = data.labels.columns
    is_longer = [term.column in columns.targets and term.lag > order for term in columns.regressors]
    if not (longer := np.flatnonzero(is_longer).tolist()):
        return model
    if any(input_weights(expert) is None for r in model.regimes for expert in experts_of(r)):
        raise ValueError("Lag orders can be compared only for built-in experts.")
    return without_regressors(model, data, longer)

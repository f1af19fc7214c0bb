"""The architecture search of Rynkiewicz (2000, section A.1.2), widened to regimes and lag orders."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from itertools import islice, product
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxhmm.data.design import Design, require_design
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.fitting.estimation import is_degenerate
from jaxhmm.fitting.multistart import Settings
from jaxhmm.fitting.plans import follow
from jaxhmm.fitting.runner import Runner
from jaxhmm.models.building.build import build_model
from jaxhmm.models.building.options import default_garch_start
from jaxhmm.models.experts.base import input_weights
from jaxhmm.models.families.base import experts_of
from jaxhmm.models.parameters.canonical import without_dead_units
from jaxhmm.models.parameters.constraints import without_regressors
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.switching import Switching, as_used
from jaxhmm.results.calls import announce
from jaxhmm.results.fit import Fit
from jaxhmm.results.record import error_scatter
from jaxhmm.studies.occupancy import has_enough_rows, plan_of_candidate
from jaxhmm.studies.pruning import Penalised, Rule, quiet_prune, require_options
from jaxhmm.support.compiling import Precision, float64
from jaxhmm.support.messages import FitWarning, require_count, warn
from jaxhmm.support.progress import progress_bar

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
    require_options(rule or "search", criterion, gamma)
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
    contrast = "least_squares" if criterion == "bic_star" else "likelihood"
    settings = Settings.of(
        restarts=restarts, seed=seed, criterion=contrast, weight_decay=weight_decay, prior=prior
    )
    runner = Runner(precision)
    if checkpoint is not None:
        sizes = {"regimes": counts, "hidden": widths, "lags": orders, "model": options}
        pruning = {"criterion": criterion, "gamma": gamma, "rule": rule, "starts": starts}
        recorded = settings._asdict() | sizes | pruning
        record = Checkpoint(checkpoint, data=data, precision=precision, **recorded)
        runner = replace(runner, checkpoint=record)
    fits: dict[Size, Fit] = {}

    @cache
    def is_sound(result: Fit) -> bool:
        return not is_degenerate(result) and has_enough_rows(
            result.model, result.data, result.prior
        )

    def merit(result: Fit) -> float:
        """Those with too few rows in a regime compete only while there is nothing else."""
        if not is_sound(result) and (is_degenerate(result) or any(map(is_sound, fits.values()))):
            return np.inf
        return (
            result.bic_star(current_gamma())
            if criterion == "bic_star"
            else getattr(result, criterion)
        )

    def current_gamma() -> float | None:
        if criterion != "bic_star" or gamma is not None:
            return gamma
        return float(np.trace(error_scatter(max(fits.values(), key=lambda each: each.n_params))))

    def grow(regimes: int, order: int) -> Iterator[Size]:
        """Fit one width after another, and yield the sizes to prune."""
        regressors = order > 0 or data.labels.columns.inputs
        growing = range(MAX_HIDDEN + 1 if regressors and "expert" not in options else 1)
        sizes: list[Size] = []
        for width in widths or growing:
            try:
                model = build_model(data, regimes=regimes, hidden=width, **options)
            except ValueError:
                if widths or not sizes:
                    raise
                break  # The options, such as a shared regressor, allow only linear experts.
            model = _up_to_lag(model, data, order)
            if (
                fits
                and 2 * FreeParameters.of(model, data).free.sum()
                > as_used(model, data).n_obs * data.targets.shape[1]
            ):
                if widths or not sizes:
                    warn(
                        f"{regimes} regime(s) of {width} hidden units were not tried: "
                        "they need over half as many parameters as there are observations.",
                        FitWarning,
                    )
                break
            sizes.append(size := Size(regimes, order, width))
            with float64():
                fits[size] = Fit.of(follow(plan_of_candidate(model, data, settings), runner).fit())
            bar.update()
            if hidden is None and len(sizes) > 1 and merit(fits[size]) >= merit(fits[sizes[-2]]):
                break
        yield from sizes[-2:] if hidden is None else sorted(sizes, key=lambda s: merit(fits[s]))[:2]

    with progress_bar(progress, desc="selecting", unit="model") as bar:
        finalists = [list(grow(*pair)) for pair in product(counts, orders)]
        # Pruning can drop lags itself, so for each number of regimes only the best order is pruned.
        pruned: dict[Size, Fit] = {}
        for count in counts if rule else ():
            groups = [group for group in finalists if group and group[0].regimes == count]
            for size in min(groups, key=lambda g: min(merit(fits[s]) for s in g), default=[]):
                if data.regressors.size and np.isfinite(merit(fits[size])):
                    pruned[size] = quiet_prune(
                        fits[size],
                        runner,
                        rule or "search",
                        criterion,
                        current_gamma(),
                        starts,
                        False,
                        needs_rows=True,
                    )
                    bar.update()

    entries = [("fit", *entry) for entry in fits.items()] + [
        ("prune", *entry) for entry in pruned.items()
    ]
    values = np.array([merit(result) for *_, result in entries])
    chosen = int(
        np.argmax(values <= values.min() + 1e-7 * abs(values.min()))
    )  # The first of equals.
    tables = []
    for number, (stage, size, result) in enumerate(entries):
        steps = result.history
        if steps is None:
            steps = pd.DataFrame(
                {
                    "n_params": [result.n_params],
                    criterion: values[number],
                    "removed": "",
                    "chosen": True,
                }
            )
        tables.append(
            steps.assign(stage=stage, **size._asdict(), chosen=steps["chosen"] & (number == chosen))
        )
    columns = [
        "stage",
        *Size._fields,
        "descent",
        "step",
        "removed",
        "n_params",
        criterion,
        "accepted",
        "chosen",
    ]
    history = pd.concat(tables, ignore_index=True).reindex(columns=columns)
    history = history.astype({"descent": "Int64", "step": "Int64", "accepted": "boolean"})

    winner = entries[chosen][2]
    if entries[chosen][0] == "prune":
        winner = replace(winner, model=without_dead_units(winner.model))
    return announce(replace(winner, history=history))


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
    longer = [
        i
        for i, term in enumerate(columns.regressors)
        if term.column in columns.targets and term.lag > order
    ]
    if not longer:
        return model
    if any(input_weights(expert) is None for r in model.regimes for expert in experts_of(r)):
        raise ValueError("Lag orders can be compared only for built-in experts.")
    return without_regressors(model, data, longer)

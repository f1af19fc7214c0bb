"""`fit_each`: one model for each of many series."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxhmm.data.design import Design, require_design
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import Separate, too_short
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.fitting.multistart import Results, Settings, plan_of_fit
from jaxhmm.fitting.objective import Criterion
from jaxhmm.fitting.plans import Plan, follow_all
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.runner import Runner
from jaxhmm.fitting.stages import status
from jaxhmm.models.parameters.prior import Prior, as_prior
from jaxhmm.models.switching import Switching
from jaxhmm.results.fit import Fit
from jaxhmm.results.fits import FAILED, Fits
from jaxhmm.support.compiling import Precision, cores, devices, side_by_side
from jaxhmm.support.messages import FitWarning, as_python, warn
from jaxhmm.support.progress import progress_bar

# The most series, and the most rows, that are prepared at a time for each device.
MAX_SERIES, MAX_ROWS = 64, 1 << 20
# Fitting about this many rows of padding takes as long as compiling for one more length.
ROWS_PER_PROGRAM = 300_000


def fit_each(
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
) -> Fits:
    """Estimate `model` on each sequence of `data` apart, far faster than a loop over `fit`.

    A series that cannot be fitted is listed in the result's `failures`, and stops no other.

    Args:
        model: from `build_model`. Each series gets its own parameters.
        data: a design of several sequences.
        restarts: given a number, each series gets the starts that `fit` would give it. By default a
            series stops after 4 or 12 of those, if four of them have reached its best optimum.
        prior, method, seed, criterion, weight_decay, max_iterations, tolerance: as for `fit`.
        progress, checkpoint, precision, batch, parallel: as for `fit`.

    Examples:
        >>> table = jh.datasets.load("earthquakes")
        >>> eras = jh.design({"early": table[:50], "late": table[50:]})
        >>> fits = jh.fit_each(jh.build_model(eras, regimes=2, family="poisson"), eras)
        >>> fits.scores["n_obs"].to_dict()
        {'early': 50, 'late': 57}
    """
    require_design(data)
    settings = Settings(
        method, restarts, seed, criterion, weight_decay, max_iterations, tolerance, as_prior(prior)
    )
    series, runner = Separate(data), Runner(precision, batch, parallel)
    if not len(series):
        raise ValueError("The data have 0 rows.")
    if checkpoint is not None:
        options = {"precision": precision, "each": True, **settings._asdict()}
        runner = replace(
            runner, checkpoint=Checkpoint(checkpoint, model=model, data=data, **options)
        )
    names, lengths = list(series), common_lengths(series.lengths)

    def plan(number: int) -> Plan[tuple[_Kept, dict[str, Any]]]:
        own, length = series[names[number]], int(lengths[number])
        results = yield from plan_of_fit(model, own, settings, length, stops_early=True)
        return _Kept.of(results), _scores(results, precision)

    def run(numbers: Sequence[int]) -> dict[int, Any]:
        found = follow_all({number: plan(number) for number in numbers}, runner)
        bar.update(len(numbers))
        return found

    with progress_bar(progress, total=len(series), unit="series") as bar:
        lots = side_by_side(run, _lots(lengths), spare=1)
    found = {number: end for lot in lots for number, end in lot.items()}
    return _collected(data, series, [found[number] for number in range(len(names))])


def common_lengths(lengths: Int[np.ndarray, " series"]) -> Int[np.ndarray, " series"]:
    """The length to which each series is padded. Each further length must repay its compilation."""
    usual = padded_length(int(lengths.max()))
    if (usual - lengths).sum() < ROWS_PER_PROGRAM:
        return np.full(len(lengths), usual)  # Then other jobs are likely to share the program.
    return _split(-(-lengths // 64) * 64)


def _split(lengths: Int[np.ndarray, " series"]) -> Int[np.ndarray, " series"]:
    cuts, counts = np.unique(lengths, return_counts=True)
    savings = (cuts[-1] - cuts) * counts.cumsum()
    padded = np.full(len(lengths), cuts[-1])
    if savings.max() > ROWS_PER_PROGRAM:
        is_short = lengths <= cuts[savings.argmax()]
        padded[is_short], padded[~is_short] = _split(lengths[is_short]), _split(lengths[~is_short])
    return padded


def _lots(lengths: Int[np.ndarray, " series"]) -> list[list[int]]:
    """The series that are run together. Lots are small enough to give every core several."""
    lots, count = [], len(devices())
    # With several hosts, all must make the same lots, whatever their cores.
    most = MAX_SERIES * count if count > 1 else min(MAX_SERIES, -(-len(lengths) // (4 * cores())))
    for length in np.unique(lengths)[::-1]:
        numbers = np.flatnonzero(lengths == length).tolist()
        size = int(np.clip(MAX_ROWS * count // length, 1, most))
        lots += [numbers[i : i + size] for i in range(0, len(numbers), size)]
    return lots


@dataclass(frozen=True)
class _Kept:
    """The `Results` of one series without its rows, from which its `Fit` is built when it is asked for."""

    results: Results
    model: Switching
    options: dict[str, Any]
    log_floor: float

    @classmethod
    def of(cls, results: Results) -> "_Kept":
        problem, objective = results.problem, results.problem.objective
        options = {
            "criterion": objective.criterion,
            "weight_decay": float(objective.weight_decay),
            "prior": problem.prior,
        }
        return cls(
            results._replace(problem=None), problem.model, options, float(objective.log_floor)
        )

    def __call__(self, data: Design) -> Fit:
        problem = Problem.of(self.model, data, **self.options).with_floor(self.log_floor)
        return Fit.of(self.results._replace(problem=problem).fit())


def _scores(results: Results, precision: Precision | None) -> dict[str, Any]:
    problem, best = results.problem, results.best
    shortfall = f"It had not converged after {best.iterations} iterations."
    return {
        "n_obs": problem.data.n_obs,
        "n_params": problem.n_params,
        "log_likelihood": results.log_likelihood(precision),
        "starts": len(results.outcomes),
        "status": "capped" if results.fault else status(best),
        "note": results.fault or (shortfall if status(best) == "capped" else ""),
    }


def _collected(data: Design, series: Separate, found: list[Any]) -> Fits:
    """The result, with one warning for all that went wrong."""
    makers: dict[Hashable, Any] = {}
    rows = []
    for name, end in zip(series, found, strict=True):
        if isinstance(end, Exception):
            rows.append({"status": FAILED, "note": str(end)})
        else:
            makers[name] = end[0]
            rows.append(end[1])
    if not makers:
        first = (
            f"No series could be fitted. The first, {as_python(next(iter(series)))!r}: {found[0]}"
        )
        raise (ValueError if isinstance(found[0], ValueError) else FloatingPointError)(first)
    columns = pd.Index(["n_obs", "n_params", "log_likelihood", "starts", "status", "note"])
    short = too_short(data)
    rows += [{"status": FAILED, "note": "It has no row beyond the longest lag."}] * len(short)
    table = pd.DataFrame(rows, series.names.append(short) if len(short) else series.names, columns)
    table = table.astype(dict.fromkeys(["n_obs", "n_params", "starts"], "Int64"))
    deviance, size = -2 * table["log_likelihood"], table["n_params"].astype(float)
    table.insert(3, "aic", deviance + 2 * size)
    table.insert(4, "bic", deviance + size * np.log(table["n_obs"].astype(float)))
    result = Fits(data, table, makers)
    for note in result.notes:
        warn(note, FitWarning)
    return result

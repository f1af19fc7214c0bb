"""The parametric bootstrap: data drawn from one fit, and refitted as the real data were."""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxhmm.data.design import Design
from jaxhmm.fitting.checkpoint import Checkpoint
from jaxhmm.fitting.estimation import GIVEN, Estimation, is_degenerate
from jaxhmm.fitting.fit import plan_of_refit
from jaxhmm.fitting.multistart import Results
from jaxhmm.fitting.plans import Plan, follow_all
from jaxhmm.fitting.replicates import Replicate, replicates
from jaxhmm.fitting.runner import Runner
from jaxhmm.fitting.stages import status
from jaxhmm.forecasting.filtering import matched, run_smoother
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.models.parameters.table import estimates_of, table_of
from jaxhmm.models.stability import MAX_LAGS, exact_radius
from jaxhmm.support.arrays import wrapped
from jaxhmm.support.compiling import Placement, float64, side_by_side
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import FitWarning, require_count, warn
from jaxhmm.support.progress import progress_bar

T = TypeVar("T")


class Study(NamedTuple):
    """The options that `Fit.bootstrap` and `likelihood_ratio_test` share."""

    replicates: int
    seed: int
    progress: bool | None
    checkpoint: str | os.PathLike | None


@float64()
def refitted(fits: Sequence[Estimation], answer: Callable[..., T], study: Study) -> list[T | None]:
    """For each replicate of the first of `fits`, `answer` of the `Results` of refitting each of them.

    It is None where that failed, and one warning says how often. More replicates only add to the list.
    """
    count, seed = (
        require_count("replicates", study.replicates, 1),
        require_count("seed", study.seed),
    )
    require_memory(count * 100 * fits[0].n_params, f"{count:,} replicates", "Ask for fewer.")
    if (radius := exact_radius(fits[0].model, MAX_LAGS) or 0) >= 1:
        warn(
            f"The data are drawn from an explosive fit, whose mean-square radius is {radius:.4g}. So the "
            "replicates may be nothing like the real series.",
            FitWarning,
        )
    models, designs = [fit.model for fit in fits], [fit.data for fit in fits]
    record = (
        Checkpoint(study.checkpoint, fits=models, data=designs, seed=seed)
        if study.checkpoint
        else None
    )
    runner, found = Runner(checkpoint=record), []
    # On one CPU a replicate's starts fill a batch. Elsewhere a batch takes those of many.
    placement = Placement.of(None)
    size = 1 if placement.on_cpu and len(placement.devices) == 1 else 32

    def plan(replicate: Replicate) -> Plan[T]:
        each = []
        for fit in fits:
            each.append((yield from plan_of_refit(fit, replicate.in_place_of(fit.data), seed)))
            if status(each[-1].best) == "degenerate":
                raise ValueError("A regime's variance collapsed in every start.")
        return answer(*each)

    def run(some: list[Replicate]) -> list[Any]:
        ends = follow_all(dict(enumerate(map(plan, some))), runner)
        bar.update(len(some))
        return [ends[number] for number in range(len(some))]

    with progress_bar(study.progress, total=count, unit="replicate") as bar:
        while len(found) < count:
            drawn = replicates(models[0], designs[0], Sampling(seed=seed).branch(len(found)))
            drawn = drawn[: count - len(found)]
            lots = [drawn[i : i + size] for i in range(0, len(drawn), size)]
            found += [end for lot in side_by_side(run, lots, spare=1) for end in lot]
    if faults := [end for end in found if isinstance(end, Exception)]:
        if len(faults) == count:
            raise ValueError(f"All {count} replicate(s) failed. The first: {faults[0]}")
        warn(
            f"{len(faults)} of {count} replicates failed, and are NaN. The first: {faults[0]}",
            FitWarning,
        )
    return [None if isinstance(end, Exception) else end for end in found]


def estimated(fit: Any, name: str) -> Estimation:
    """`fit` without any rows that were appended, if it can be refitted."""
    if not isinstance(fit, Estimation):
        raise TypeError(f"{name} must be a Fit, from jh.fit, and not a {type(fit).__name__}.")
    if fit.method == GIVEN:
        raise ValueError(
            f"The parameters of {name} were given, so there is no search to repeat. Use jh.fit."
        )
    if fit.model.effects is not None:
        raise ValueError(
            f"The bootstrap takes no model with random= or smooth=, and {name} has one."
        )
    if is_degenerate(fit):
        raise ValueError(
            f"In {name}, a regime's variance collapsed, so its likelihood means nothing."
        )
    return fit.as_fitted


def bootstrap_table(fit: Estimation, study: Study) -> pd.DataFrame:
    fit = estimated(fit, "this fit")
    estimate, table = estimates_of(fit.model, fit.data), table_of(fit.model, fit.data)

    def parameters(results: Results) -> pd.Series:
        data: Design = results.problem.data
        model = results.problem.restore(results.best.theta)
        if model.n_regimes > 1:
            model = matched(model, data, run_smoother(fit.model, data).probabilities)[0]
        return estimates_of(model, data).reindex(estimate.index)

    rows = [estimate * np.nan if row is None else row for row in refitted([fit], parameters, study)]
    values, is_angle = np.array(rows), table.is_angle[table.free]
    values[:, is_angle] = wrapped(values[:, is_angle], estimate.to_numpy()[is_angle])
    return pd.DataFrame(values, pd.RangeIndex(len(rows), name="replicate"), estimate.index)

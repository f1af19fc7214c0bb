"""From the outcomes of the starts to a `Fit`, with a warning for whatever went wrong."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.design import Design
from jaxhmm.estimators.base import Outcome
from jaxhmm.estimators.race import Stage, ranking, status
from jaxhmm.estimators.task import Task
from jaxhmm.messages import FitWarning, warn
from jaxhmm.models.ordering import in_order
from jaxhmm.models.parameters import flatten
from jaxhmm.models.space import FIXED, Space, describe
from jaxhmm.models.switching import Switching
from jaxhmm.results.fit import Fit
from jaxhmm.results.posterior import run_smoother

MAX_RUNNERS_UP = 31


def assemble(
    task: Task, stages: Sequence[Stage], outcomes: Sequence[Outcome], reorder: bool
) -> Fit:
    """The fit of the best start. It records its warnings in `notes`, and `announce` raises them."""
    statuses = [status(outcome) for outcome in outcomes]
    best, *others = ranking(outcomes)
    if statuses[best] == "non-finite":
        raise FloatingPointError(
            f"All {len(outcomes)} start(s) reached a criterion or gradient that is NaN or "
            "infinite. The model cannot produce these data from where it started, or the "
            "learning rate is too high."
        )
    data = task.data
    model, log_likelihood, occupancy = ordered(task.restore(outcomes[best].theta), data, reorder)

    notes = []
    if statuses[best] == "degenerate":
        notes.append(
            f"{'Every start' if others else 'The start'} is degenerate: a regime's variance "
            "collapsed to its floor, on rows that it fits exactly, such as repeated values or a "
            "lone outlier. The likelihood is unbounded there, so its value means nothing. Try "
            "fewer regimes, shared='variance' or family='student_t'."
        )
    elif statuses[best] == "capped" and stages[-1].estimator.runs_to_convergence:
        notes.append(
            f"The best start had not converged after {outcomes[best].iterations} iterations. Raise "
            "max_iterations, or for a network add a little weight_decay."
        )
    notes += _empty_regimes(task, occupancy)

    sound = [i for i in others if statuses[i] in ("converged", "capped")][:MAX_RUNNERS_UP]
    runners_up = [flatten(task.restore(outcomes[i].theta)) for i in sound]
    numbers = pd.RangeIndex(len(outcomes), name="start")
    restarts = {
        "criterion": task.report([outcome.loss for outcome in outcomes]),
        "iterations": [int(outcome.iterations) for outcome in outcomes],
        "status": statuses,
    }
    traces = np.full((max(len(outcome.trace) for outcome in outcomes), len(outcomes)), np.nan)
    for number, outcome in enumerate(outcomes):
        traces[: len(outcome.trace), number] = task.report(outcome.trace)
    return Fit(
        model=model,
        data=data,
        log_likelihood=log_likelihood,
        converged=statuses[best] == "converged",
        restarts=pd.DataFrame(restarts, numbers),
        traces=pd.DataFrame(traces, pd.RangeIndex(len(traces), name="iteration"), numbers),
        method=", then ".join(dict.fromkeys(stage.estimator.name for stage in stages)),
        criterion=task.problem.criterion,
        weight_decay=float(task.problem.weight_decay),
        notes=tuple(notes),
        _runners_up=np.reshape(runners_up, (len(sound), len(outcomes[best].theta))),
    )


def ordered(model: Switching, data: Design, reorder: bool) -> tuple[Switching, float, np.ndarray]:
    """`model` with its regimes in order, its log-likelihood, and the rows that each regime explains."""
    log_likelihood, smoothed = run_smoother(model, data)
    shares = smoothed[data.observed]
    occupancy = shares.sum(0)
    if not reorder:
        return model, log_likelihood, occupancy
    levels = data.targets[data.observed, 0] @ shares / np.maximum(occupancy, 1e-300)
    model, order = in_order(model, Space.of(model, data), levels)
    return model, log_likelihood, occupancy[order]


def announce(result: Fit) -> Fit:
    for note in result.notes:
        warn(note, FitWarning)
    return result


def _empty_regimes(task: Task, occupancy: Float[np.ndarray, " regime"]) -> list[str]:
    if len(occupancy) == 1:
        return []
    source = np.asarray(task.problem.space.source)
    regime = np.array([parameter.regime for parameter in describe(task.model, task.data)])
    notes = []
    for k, rows in enumerate(occupancy):
        own = np.count_nonzero(source[regime == k] != FIXED) / task.data.targets.shape[1]
        if rows < own + 4:
            notes.append(
                f"Regime {k} is empty or nearly so: it explains {rows:.1f} of {task.data.n_obs} "
                "rows, too few to estimate it. Try fewer regimes."
            )
    return notes

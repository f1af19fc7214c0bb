"""Rolling-origin evaluation."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxhmm.compiling import float64
from jaxhmm.data.design import Design
from jaxhmm.data.rows import padded_length
from jaxhmm.estimators.driver import Runner
from jaxhmm.estimators.race import progress_bar
from jaxhmm.fitting import Settings, quiet_fit
from jaxhmm.messages import FitWarning, require_count, warn
from jaxhmm.models.switching import Switching
from jaxhmm.results.fit import Numbers
from jaxhmm.results.scores import average_scores, row_scores
from jaxhmm.results.tables import as_frame, as_levels, join_blocks


@dataclass(frozen=True, eq=False)
class Backtest:
    """`predictions` has each row's `observed`, `mean`, quantiles, `crps` and `log_score`.

    `scores` has their averages, as in `Fit.evaluate`, and `fits` one row for each estimation.
    """

    predictions: pd.DataFrame
    scores: pd.Series | pd.DataFrame
    fits: pd.DataFrame


def backtest(
    model: Switching,
    data: Design,
    *,
    start: int,
    horizon: int = 1,
    refit_every: int | None = None,
    window: int | None = None,
    quantiles: Numbers = (0.05, 0.95),
    paths: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Fit on the first `start` rows, then predict `horizon` steps ahead from each later origin.

    No prediction uses a target after its origin, in the parameters or otherwise.

    Args:
        start: the rows of the first fit. A negative number counts from the end.
        refit_every: refit after this many origins, starting from the last estimate. By default
            the first fit serves throughout, and only the regime is updated.
        window: fit on this many latest rows, and not on all so far.
        options: those of `fit`, but for `checkpoint`. `restarts` applies to the first fit alone.
    """
    levels, horizon = as_levels(quantiles), require_count("horizon", horizon, 1)
    start = require_count("start", start + len(data) if start < 0 else start, 1)
    if start + horizon > len(data):
        raise ValueError(
            f"start={start} and horizon={horizon} leave none of the {len(data)} rows to predict."
        )
    stride = len(data) if refit_every is None else require_count("refit_every", refit_every, 1)
    window = len(data) if window is None else require_count("window", window, 1)
    origins = range(start, len(data) - horizon + 1, stride)
    # Every window is padded to the longest, so that they all share one compiled program.
    length = padded_length(min(origins[-1], window))

    runner = Runner(*(options.pop(name, None) for name in ("precision", "batch", "parallel")))
    settings = Settings.of(seed=seed, **options)
    blocks, fits, notes = [], [], []
    for origin in progress_bar(progress, iterable=origins, unit="fit"):
        past = data[max(origin - window, 0) : origin]
        result = quiet_fit(model, past, settings, runner, length=length)
        model, settings = result.model, settings._replace(restarts=0)
        rows = range(origin + horizon - 1, min(origin + horizon - 1 + stride, len(data)))
        with float64():
            laws = result._laws(*result._ensemble(data), rows, horizon, paths, seed)
            blocks.append(row_scores(laws, data.targets[rows], levels))
        fits.append((result.data.index[-1], result.n_obs, result.log_likelihood, result.converged))
        notes += result.notes[:1]
    if notes:
        warn(f"{len(notes)} of {len(fits)} fits gave a warning. The first: {notes[0]}", FitWarning)
    columns, tested = join_blocks(blocks), data[start + horizon - 1 :]
    table = pd.DataFrame(fits, columns=pd.Index(["origin", "n_obs", "log_likelihood", "converged"]))
    return Backtest(
        as_frame(columns, tested),
        average_scores(columns, levels, tested),
        table.set_index("origin"),
    )

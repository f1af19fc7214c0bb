"""The user's table, checked and laid out with no lags."""

import contextlib
import warnings
from typing import Any

import numpy as np

from jaxhmm.data.design import Design, design, labels
from jaxhmm.data.sequences import each_sequence, without_names
from jaxhmm.data.times.calendar import describe_holes, usual_step
from jaxhmm.data.times.dates import as_dates
from jaxhmm.support.messages import DataWarning
from jaxhmm.support.spreads import varies

LEAST_ROWS = 12


def as_given(table: Any, **options: Any) -> Design:
    """The design with no lags, checked. An even series gets a missing row for each time that is absent."""
    if isinstance(table, Design):
        raise TypeError("autofit takes the table itself, and not a design: it chooses the lags.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        data = design(table, **options)
        if options["freq"] is None and (step := _even_step(data)) is not None:
            with contextlib.suppress(ValueError):  # Some rows are off that grid.
                options["freq"] = (
                    step if len(design(table, **options | {"freq": step})) < 2 * len(data) else None
                )
    data = design(table, **options)
    names, values = list(labels(data).columns.targets), data.targets[~np.isnan(data.targets)]
    if len(names) > 1:
        raise ValueError(
            f"autofit forecasts one column, but there are {len(names)}: {names[:10]}. Name it with target=."
        )
    if any(labels(data).columns.symbols):
        raise ValueError(
            f"Column {names[0]!r} holds text. Fit it with build_model(family='categorical')."
        )
    if data.n_obs < LEAST_ROWS:
        raise ValueError(
            f"autofit needs at least {LEAST_ROWS} complete rows, and the data have {data.n_obs}."
        )
    if not varies(values):
        raise ValueError(
            f"The target {names[0]!r} is constant, at {values[0]:g}: there is nothing to fit."
        )
    return data


def _even_step(data: Design) -> Any:
    """The usual step between the dates, if some are absent."""
    for sequence in each_sequence(data):
        dates = as_dates(without_names(sequence.index, labels(data)))
        if dates is not None and describe_holes(dates):
            return usual_step(dates)
    return None

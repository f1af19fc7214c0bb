"""The user's table, checked and laid out with no lags."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxhmm.data.bulk import is_list_of_series, series_design
from jaxhmm.data.design import Design, design, labels
from jaxhmm.fitting.direct import input_names, require_apart
from jaxhmm.support.spreads import varies

LEAST_ROWS = 12


def as_given(table: Any, inputs: Any, past_inputs: list[Hashable], **options: Any) -> Design:
    """The design with no lags, checked. An even series gets a missing row for each time that is absent."""
    if isinstance(table, Design):
        raise TypeError("autofit takes the table itself, and not a design: it chooses the lags.")
    if past_inputs:
        known = (
            inputs
            if isinstance(inputs, Mapping)
            else dict.fromkeys(input_names("inputs", inputs), 0)
        )
        require_apart(known, past_inputs)
        inputs = {**known, **dict.fromkeys(past_inputs, 0)}
    options |= {"inputs": inputs}
    if isinstance(inputs, Mapping) or is_list_of_series(table):
        data = design(table, **options)
    else:
        data = series_design(table, **options)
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

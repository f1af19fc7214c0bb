"""Data drawn from a fitted model, with the lengths, the gaps, the inputs and the first lags of its own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhmm.data.design import Design, from_labels, require_transformable
from jaxhmm.data.rows import as_rows
from jaxhmm.data.sequences import table_openings
from jaxhmm.forecasting.filtering import Inference
from jaxhmm.forecasting.paths import LANES, WIDTH, Levels, Origins, collected, scenario_of
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.models.inference import WeightedModels
from jaxhmm.models.switching import Switching
from jaxhmm.support.limits import require_memory


class Replicate(NamedTuple):
    """A value of each target on each row, on the user's scale, and the regime that drew it."""

    targets: Float[np.ndarray, "time target"]
    regimes: Float[np.ndarray, " time"]

    def in_place_of(self, data: Design) -> Design:
        """`data` with these values wherever it has a target or a known regime."""
        if not (np.abs(self.targets) < 1e100).all():
            raise ValueError("The simulated series exploded.")
        source = data.labels
        table, drawn = source.table.copy(), dict(enumerate(self.targets.T))
        if source.columns.known_regimes not in (None, *source.columns.targets):
            drawn[source.columns.used.index(source.columns.known_regimes)] = self.regimes
        for column, values in drawn.items():
            is_there = table.iloc[source.positions, column].notna().to_numpy()
            table.iloc[source.positions[is_there], column] = values[is_there]
        require_transformable(
            table.to_numpy(), table.index, source.columns, " of a simulated series"
        )
        return from_labels(source._replace(table=table), data.first)


def replicates(model: Switching, data: Design, sampling: Sampling) -> list[Replicate]:
    """`WIDTH` of them. A path goes on through the gaps, which are made afterwards."""
    models, filled = WeightedModels.alone(model, as_rows(data)), _without_gaps(data)
    begins, levels = np.flatnonzero(data.first), Levels(filled)
    lengths = np.diff(begins, append=len(data))
    size = 3 * WIDTH * len(begins) * int(lengths.max()) * (data.targets.shape[1] + 1)
    require_memory(size, f"Simulating {len(begins):,} sequence(s)", "Use fewer rows.")
    steps = np.arange(lengths.max())
    rows = begins[:, None] + np.minimum(steps, lengths[:, None] - 1)
    past = Inference(models, filled).past().at(begins)
    origins = Origins(
        past, levels.before(begins), scenario_of(filled, rows), np.arange(len(begins))
    )
    shape = min(LANES, 1 << (len(begins) - 1).bit_length()), WIDTH
    drawn, states = collected(
        models,
        levels.scale,
        origins,
        sampling,
        WIDTH,
        0,
        shape,
        lambda step: (step.levels, step.states),
    )
    is_inside = (steps < lengths[:, None]).ravel()
    with np.errstate(over="ignore"):
        targets = levels.scale.inverse(drawn[0][:, is_inside].T)
    return list(map(Replicate, targets, models.filters.regime_of(states[0, is_inside].T)))


def _without_gaps(data: Design) -> Design:
    """A missing input or first lag takes the nearest value of its sequence, so that a path can pass it."""
    source = data.labels
    owners = np.searchsorted(table_openings(source), np.arange(len(source.table)), "right")
    table = source.table.groupby(owners).ffill().groupby(owners).bfill().ffill().bfill()
    return from_labels(source._replace(table=table), data.first)

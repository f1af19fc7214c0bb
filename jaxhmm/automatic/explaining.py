"""What the season, the holidays and each input add: to a forecast's mean, and to each series."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float

from jaxhmm.automatic.catalogue import Catalogue
from jaxhmm.automatic.distribution import StudentMixture
from jaxhmm.automatic.effects import InputEffects, shift_and_factor
from jaxhmm.data.design import Design
from jaxhmm.data.sequences import sequence_names
from jaxhmm.forecasting.distribution import Values

# An input's effect is reported between these quantiles of its values.
LOW, HIGH = 0.1, 0.9
# An input cannot have a column of one of these names.
TAKEN = "mean", "base", "season", "holidays", "volatility"


class Causes(NamedTuple):
    """Of some rows: the `season` in their own units, and the effects, in logs where a row `multiplies`."""

    season: Float[np.ndarray, " row"]
    effects: dict[str, Float[np.ndarray, " row"]]
    multiplies: Bool[np.ndarray, " row"]


@dataclass(eq=False)
class Explained(StudentMixture):
    causes: Causes

    def components(self) -> dict[str, Values]:
        """Each effect is what it changes in the mean, with those before it in place and those after not."""
        season, effects, multiplies = self.causes
        sums = np.cumsum([np.zeros(len(season)), *effects.values()], 0)
        whole_shift, whole_factor = shift_and_factor(sums[-1], multiplies)
        plain = {each.name: getattr(self, each.name) for each in fields(StudentMixture)}

        def mean_under(effect: np.ndarray) -> Values:
            shift, factor = shift_and_factor(effect, multiplies)
            ratio = factor / whole_factor
            moved = (self.locations - whole_shift) * ratio + shift
            return StudentMixture(
                **plain | {"locations": moved, "scales": self.scales * ratio}
            ).mean()

        means = [*map(mean_under, sums[:-1]), self.mean()]
        season = self.where_valid(season[:, None])
        added = dict(zip(effects, np.diff(means, axis=0), strict=True))
        return {"base": means[0] - season, "season": season} | added


def column_names(data: Design, places: np.ndarray) -> np.ndarray:
    """Of the inputs at these `places`, among the components. Lags and levels of one column share it."""
    names = (str(data.labels.columns.inputs[place].column) for place in places)
    return np.array([f"{name} (input)" if name in TAKEN else name for name in names])


def effects_table(catalogue: Catalogue, effects: InputEffects | None, level: float) -> pd.DataFrame:
    """`Result.effects`, from the catalogue of the training data."""
    data, holidays = catalogue.data, catalogue.setting.holidays
    if effects is None and holidays is None:
        raise ValueError(
            "effects() needs a model with holidays=, or with inputs= that are known ahead and that change."
        )
    names, parts = [], []
    if effects is not None:
        names += [
            data.labels.columns.inputs[place].name for place in catalogue.setting.inputs.known
        ]
        parts.append(_of_inputs(catalogue, effects))
    if holidays is not None:
        weights, errors = holidays.weights[:-1], holidays.errors[:-1]
        names += holidays.calendar.names
        parts.append(np.array([*np.full((2, *weights.shape), np.nan), weights, errors]))
    start, end, effect, error = np.concatenate(parts, 2).reshape(4, -1)
    multiplies = catalogue.setting.kinds.is_bounded.repeat(len(names))
    figures = effect + np.outer([0, -1, 1], scipy.special.ndtri((1 + level) / 2) * error)
    figures[:, multiplies] = 100 * np.expm1(figures[:, multiplies].clip(max=100))
    columns = {"effect": figures[0], "lower": figures[1], "upper": figures[2]}
    columns["unit"] = np.where(multiplies, "%", str(data.target_names[0]))
    index = pd.Index(names, name="cause")
    if data.labels.is_panel:
        series = sequence_names(data)
        keys = [series.get_level_values(i).repeat(len(names)) for i in range(series.nlevels)]
        index = pd.MultiIndex.from_arrays(
            [*keys, index[np.tile(np.arange(len(names)), len(series))]]
        )
    return pd.DataFrame(columns | {"from": start, "to": end}, index)


def _of_inputs(catalogue: Catalogue, effects: InputEffects) -> Float[np.ndarray, "4 series input"]:
    """Each input's low and high value, and the effect of a lasting move between them, with its error."""
    inputs, basis = catalogue.setting.inputs, effects.basis
    known, owners = np.array(inputs.known), catalogue.data.first.cumsum()
    own = pd.DataFrame(catalogue.data.regressors).groupby(owners)
    ends = np.array([own.quantile(each, "nearest") for each in (LOW, HIGH)])
    # One that is seldom on is taken over its whole range; or if that is a point, over the other series'.
    of_all = np.array([inputs.lows, inputs.highs])[:, None] * inputs.units
    for wider in np.array([own.min(), own.max()]), of_all:
        ends = np.where(ends[0] < ends[1], ends, wider)
    standard = (ends / inputs.units - inputs.centres) / inputs.spreads
    low, high = map(basis.of, standard[..., basis.places])
    changes = (high - low)[:, None] * (basis.places == known[:, None])
    moves = np.einsum("ski,si->sk", changes, effects.weights[:-1])
    errors = np.sqrt((changes @ effects.doubts[:-1] * changes).sum(2).clip(0))
    units = 1 if effects.units is None else effects.units[:-1, None]
    return np.array([*ends[..., known], moves, units * errors])

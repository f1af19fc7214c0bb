"""The options of `fit_direct`, and the data that training needs."""

from collections.abc import Hashable, Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxhmm.automatic.calendars import LONGEST_SEASON
from jaxhmm.data.design import Design
from jaxhmm.data.times.seasons import as_seasons
from jaxhmm.models.building.build import MAX_DEPTH, MAX_REGIMES, MAX_UNITS
from jaxhmm.support.messages import require_count
from jaxhmm.support.spreads import varies

# Fewer values than this, or than so many horizons, cannot both teach a network and validate it.
LEAST_VALUES, LEAST_HORIZONS = 200, 10
MAX_LAGS = 10_000


class DirectOptions(NamedTuple):
    """As the user gave them, so that other rows can be fitted in the same way."""

    horizon: int
    past_inputs: tuple[Hashable, ...] = ()
    seasons: tuple[float, ...] | None = None
    lags: int | None = None
    regimes: int | None = None
    hidden: tuple[int, ...] | None = None
    members: int = 1
    max_iterations: int | None = None
    seed: int = 0

    @classmethod
    def parse(
        cls, season: Any, past_inputs: tuple[Hashable, ...], hidden: Any = None, **counts: Any
    ) -> "DirectOptions":
        if hidden is not None:
            widths = (
                list(islice(hidden, MAX_DEPTH + 1))
                if isinstance(hidden, Iterable)
                else [hidden] * 2
            )
            if len(widths) > MAX_DEPTH:
                raise ValueError(f"hidden lists more than the limit of {MAX_DEPTH:,} layers.")
            hidden = tuple(
                require_count("hidden", each, 1, MAX_UNITS) for each in widths or [hidden]
            )
        if max((seasons := as_seasons(season)) or [1]) > LONGEST_SEASON:
            raise ValueError(f"season={season!r} is beyond the limit of {LONGEST_SEASON:,} rows.")
        most = {"regimes": MAX_REGIMES, "lags": MAX_LAGS}
        checked: Any = {
            name: require_count(name, value, int(name != "seed"), most.get(name))
            for name, value in counts.items()
            if value is not None or cls._field_defaults.get(name, 0) is not None
        }
        return cls(past_inputs=past_inputs, seasons=seasons, hidden=hidden, **checked)

    @property
    def is_fresh(self) -> bool:
        """Whether the networks have a shape of their own, and so cannot begin from the pretrained weights."""
        return self.regimes is not None or self.hidden is not None


def require_enough(data: Design, horizon: int) -> None:
    names, values = data.target_names, data.targets[:, 0]
    seen = ~np.isnan(values)
    count, needed = int(seen.sum()), max(LEAST_VALUES, LEAST_HORIZONS * horizon)
    if count < needed:
        raise ValueError(
            f"fit_direct needs at least {needed} values for a horizon of {horizon}, and the data have "
            f"{count}. Use autofit, which suits short series, or give several series together."
        )
    if (
        longest := np.add.reduceat(seen, np.flatnonzero(data.first), dtype=np.int32).max()
    ) < 2 * horizon + 2:
        raise ValueError(
            f"For a horizon of {horizon}, fit_direct needs a series of at least {2 * horizon + 2} values, to "
            f"learn from and to validate on. The longest has {longest}. Shorten the horizon, or use autofit."
        )
    if not varies(np.array([np.nanmin(values), np.nanmax(values)])):
        raise ValueError(
            f"The target {names[0]!r} is constant, at {np.nanmin(values):g}: there is nothing to fit."
        )

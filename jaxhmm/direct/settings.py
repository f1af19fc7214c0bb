"""The options of `fit_direct`, and the sizes that the data give to those left open."""

import math
from collections.abc import Hashable, Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxhmm.building.build import MAX_DEPTH, MAX_REGIMES, MAX_UNITS
from jaxhmm.data.design import Design
from jaxhmm.data.times.seasons import as_seasons
from jaxhmm.direct.examples import validation_windows
from jaxhmm.direct.layout import Layout
from jaxhmm.direct.network import DECODER_UNITS
from jaxhmm.direct.training import BATCH, Schedule
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import require_count
from jaxhmm.support.spreads import varies

# Fewer values than this, or than so many horizons, teach a network less than a simple model assumes.
LEAST_VALUES, LEAST_HORIZONS = 200, 10
MAX_LAGS = 10_000


class DirectOptions(NamedTuple):
    """As the user gave them, so that other rows can be fitted in the same way."""

    horizon: int
    past_inputs: tuple[Hashable, ...]
    seasons: tuple[float, ...] | None
    lags: int | None
    regimes: int
    hidden: tuple[int, ...]
    members: int
    max_iterations: int | None
    seed: int

    @classmethod
    def parse(cls, **given: Any) -> "DirectOptions":
        season, hidden = given.pop("season"), given.pop("hidden")
        widths = (
            list(islice(hidden, MAX_DEPTH + 1)) if isinstance(hidden, Iterable) else [hidden] * 2
        )
        if len(widths) > MAX_DEPTH:
            raise ValueError(f"hidden lists more than the limit of {MAX_DEPTH:,} layers.")
        most = {"regimes": MAX_REGIMES, "lags": MAX_LAGS}
        return cls(
            past_inputs=given.pop("past_inputs"),
            seasons=as_seasons(season),
            hidden=tuple(
                require_count("hidden", each, 1, MAX_UNITS) for each in widths or [hidden]
            ),
            **{
                name: None
                if value is None and name in ("lags", "max_iterations")
                else require_count(name, value, int(name != "seed"), most.get(name))
                for name, value in given.items()
            },  # pyright: ignore[reportArgumentType]
        )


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
    if (empty := np.isnan(data.regressors).all(0)).any():
        raise ValueError(
            f"The input {data.regressor_names[empty.argmax()]!r} has no value. Leave it out."
        )


def schedule_for(options: DirectOptions, layout: Layout, rows: int) -> Schedule:
    """The fewer forecasts the data hold, the more dropout. The dearer an iteration, the fewer there are."""
    forecasts, widest = rows / layout.horizon, max(options.hidden)
    size = widest * (
        sum(options.hidden) + 2 * layout.lags + (2 * options.regimes + 2) * layout.horizon
    )
    # The members' outputs for every validation window are held at once, in several copies.
    windows = min(validation_windows(layout.horizon), rows)
    outputs = (
        options.members
        * layout.horizon
        * (6 * windows * options.regimes + 2 * BATCH * DECODER_UNITS)
    )
    require_memory(
        8 * options.members * size + outputs + 4 * windows * layout.span,
        "A network of this size",
        "Ask for fewer members, regimes, units or lags, or a shorter horizon.",
    )
    dropout = np.clip(0.55 - 0.25 * math.log10(forecasts / 300), 0.05, 0.5)
    iterations = 100 * round(
        np.clip(700 / (12 + layout.horizon), 6, 20) * np.clip(forecasts / 20_000, 1, 9) ** 0.5
    )
    return Schedule(
        options.regimes,
        options.hidden,
        options.members,
        options.max_iterations or iterations,
        round(256 * dropout) / 256,
        options.seed,
    )

"""Forecasts of sums: over the series of a panel, and over the steps.

Their means are the sums of the means, exactly. All else comes from sample paths, which are added up a block
of series at a time.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Float

from jaxhmm.data.appending import appended
from jaxhmm.data.columns import as_list
from jaxhmm.data.design import Design
from jaxhmm.data.future import joined_futures
from jaxhmm.data.sequences import sequence_edges, sequence_names, without_names
from jaxhmm.data.tables import TableLike
from jaxhmm.data.times.dates import as_dates
from jaxhmm.data.times.placing import MismatchError
from jaxhmm.forecasting.distribution import (
    Cost,
    Distribution,
    LogDensity,
    RowMask,
    Support,
    Values,
    WeightedDraws,
)
from jaxhmm.forecasting.plausibility import Watch, warn_of_far_inputs
from jaxhmm.forecasting.predictor import Predictor, Sampling
from jaxhmm.forecasting.tables import Request, as_frame
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import as_python, require_count, require_known, row_name

Totals = bool | Hashable | Iterable[Hashable] | None
# Under a name such as "mean", an array that is added up. The paths are one of them.
Parts = dict[str, Float[np.ndarray, "series step target ..."]]
PATHS = "(paths)"
# By default about so many values are drawn in all, along no fewer and no more paths than these.
DRAWS, USUAL_PATHS = 20_000_000, (200, 10_000)


class Sums(NamedTuple):
    """What to add up: the series within each value of the `levels`, unless that is None; and the steps."""

    levels: tuple[Hashable, ...] | None
    cumulative: bool

    @classmethod
    def parse(cls, data: Design, totals: Totals, cumulative: bool) -> "Sums | None":
        require_known("cumulative", cumulative, (False, True))
        if totals is None or totals is False:
            return cls(None, True) if cumulative else None
        if not data.labels.is_panel:
            raise ValueError(
                "totals= adds up the series of a panel, and these data are one series."
            )
        levels = () if totals is True else tuple(dict.fromkeys(as_list(totals)))
        known = [name for name in data.labels.levels if name is not None]
        if unknown := [name for name in levels if name not in known]:
            raise ValueError(
                f"totals= takes True, or columns of by=, which are {as_python(known)}; unlike "
                f"{as_python(unknown[0])!r}. To add up by that, put it in by= too."
            )
        return cls(levels, cumulative)


@dataclass(eq=False)
class Sampled(Distribution):
    """A distribution that is known by its exact mean, and by equally likely draws."""

    means: Values
    draws: Float[np.ndarray, "row target path"]
    support: Support

    def __post_init__(self) -> None:
        self.valid = ~np.isnan(self.means.sum(1))

    @property
    def cost(self) -> np.ndarray:
        return np.full(len(self.valid), Cost.PROHIBITIVE)

    def mean(self) -> Values:
        return self.means

    def cdf(self, values: Values | float) -> Values:
        return self.where_valid((self.draws <= np.asarray(values)[..., None]).mean(2))

    def log_density(self, values: Values) -> LogDensity:
        raise ValueError("A sum is known only by its draws, and has no density.")

    def sample(self, count: int, wanted: RowMask) -> WeightedDraws:
        rows, _, paths = self.draws.shape
        return WeightedDraws(self.draws, np.broadcast_to(1 / paths, (rows, paths)))


def forecast_of_sums(
    predictor: Predictor,
    data: Design,
    request: Request,
    steps: int,
    inputs: TableLike | None,
    samples: int,
    sampling: Sampling,
    sums: Sums,
) -> pd.DataFrame:
    """As `forecast`, for the `sums`."""
    steps, samples = require_count("steps", steps, 1), require_count("samples", samples)
    _require_numbers(predictor, request)
    if sums.levels is not None:
        predictor.require_joint_paths()
        data = predictor.conformed(_up_to_one_date(data))
    series = int(data.first.sum()) if data.labels.is_panel else 1
    count = max(samples, sampling.paths or int(np.clip(DRAWS // (series * steps), *USUAL_PATHS)))
    is_explained, request = request.components, request._replace(components=False)
    if request == request.points and not samples:
        count = 0

    def table(parts: Parts, index: pd.Index) -> pd.DataFrame:
        rows = {name: each.cumsum(1) if sums.cumulative else each for name, each in parts.items()}
        rows = {name: np.concatenate(each) for name, each in rows.items()}
        paths = rows.pop(PATHS)
        columns = request.answer(Sampled(rows["mean"], paths, predictor.support))
        columns.update((rows | {f"sample{i}": paths[..., i] for i in range(samples)}).items())
        return as_frame(columns, data, index)

    sampling = sampling._replace(paths=count or sampling.paths, is_joint=sums.levels is not None)
    blocks = _blocks(predictor, data, steps, inputs, sampling, count, is_explained)
    if sums.levels is None:
        return joined_futures([table(parts, rows.index) for rows, parts in blocks], data)
    return table(*_totals(blocks, sequence_names(data), sums.levels, steps, count))


def _blocks(
    predictor: Predictor,
    data: Design,
    steps: int,
    inputs: TableLike | None,
    sampling: Sampling,
    count: int,
    is_explained: bool,
) -> Iterator[tuple[Design, Parts]]:
    """The future rows of some series at a time, with their means, any components, and so many paths."""
    of_points, seen = predictor.for_points(), []
    means, watch = of_points.futures(data, steps, inputs, sampling, True), Watch(of_points, data)
    is_apart = count and of_points is not predictor
    drawn = predictor.futures(data, steps, inputs, sampling, True) if is_apart else repeat(None)
    for future, other in zip(means, drawn, strict=False):
        mean = watch.over(future.distribution).mean()
        paths = (other or future).sample_paths(count) if count else np.zeros((*mean.shape, 0))
        parts = {"mean": mean, PATHS: paths}
        parts |= future.distribution.components() if is_explained else {}
        shape = len(mean) // steps, steps
        yield future.rows, {name: x.reshape(shape + x.shape[1:]) for name, x in parts.items()}
        seen.append(future.rows)
    warn_of_far_inputs(predictor, seen)


def _totals(
    blocks: Iterable[tuple[Design, Parts]],
    names: pd.Index,
    levels: tuple[Hashable, ...],
    steps: int,
    count: int,
) -> tuple[Parts, pd.Index]:
    """The sums of each group of series, and their rows' labels. A series with no forecast adds nothing."""
    keys: Any = names.to_frame(index=False)[list(levels)]
    codes, groups = np.zeros(len(names), int), keys[:1]
    if levels:
        codes, groups = (
            keys.groupby([*levels], sort=False).ngroup().to_numpy(),
            keys.drop_duplicates(),
        )
    what = f"{len(groups):,} totals along {count:,} paths"
    require_memory(3 * len(groups) * steps * count, what, "Ask for fewer paths or steps.")
    totals, times, done = {}, None, 0
    for rows, parts in blocks:
        own, size = without_names(rows.index, rows.labels), len(parts["mean"])
        times = own[:steps] if times is None else times
        if (differs := own != times[np.tile(np.arange(steps), size)]).any():
            row = differs.argmax()
            first, other = as_python(names[0]), as_python(names[done + row // steps])
            raise ValueError(
                f"totals= needs series with the same dates, but {first!r} goes on at "
                f"{row_name(times[row % steps])} where {other!r} has {row_name(own[row])}."
            )
        present, members = np.unique(codes[done : (done := done + size)], return_inverse=True)
        adding = scipy.sparse.csr_array((np.ones(size), (members, np.arange(size))))
        for name, each in parts.items():
            if name not in totals:
                totals[name] = np.zeros((len(groups), *each.shape[1:]))
            added = adding @ np.nan_to_num(each, copy=False).reshape(size, each[0].size)
            totals[name][present] += added.reshape(len(present), *each.shape[1:])
    assert times is not None
    if not levels:
        return totals, times
    labels = [groups[name].to_numpy().repeat(steps) for name in levels]
    each_time = times[np.tile(np.arange(steps), len(groups))]
    return totals, pd.MultiIndex.from_arrays([*labels, each_time], names=[*levels, times.name])


def _up_to_one_date(data: Design) -> Design:
    """With missing rows after each dated series that ends before the latest does."""
    source = data.labels
    ends: Any = without_names(data.index.take(sequence_edges(data)[1:] - 1), source)
    if as_dates(ends) is None or not (is_behind := ends < ends.max()).any():
        return data
    names = sequence_names(data)[is_behind].to_frame(index=False)
    labels = [*(each for _, each in names.items()), ends[[ends.argmax()] * len(names)]]
    index = pd.MultiIndex.from_arrays(labels, names=source.table.index.names)
    try:
        return appended(data, pd.DataFrame(np.nan, index, source.table.columns))
    except MismatchError as fault:
        raise ValueError(f"totals= needs series with the same dates. {fault}") from None


def _require_numbers(predictor: Predictor, request: Request) -> None:
    if any(request.symbols) or predictor.support.circular.any():
        raise ValueError(
            "Texts and angles cannot be added up, so totals= and cumulative= do not apply."
        )
    if reason := predictor.support.why_no_sums:
        raise ValueError(
            f"cumulative= does not apply. {reason} Ask for samples=, and add up the rows that you mean."
        )
    if request.regimes or request.experts:
        raise ValueError(
            "A sum has no regime, so regimes= and experts= do not go with totals= or cumulative=."
        )

"""`predict` and `forecast` for any predictor: the columns that can be asked for, and their tables."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhmm.data.columns import as_list
from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.future import joined_futures
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.data.tables import TableLike
from jaxhmm.data.text import as_symbols
from jaxhmm.forecasting.batching import Steps, alone, at_once
from jaxhmm.forecasting.distribution import ByLevel, Cost, Distribution, Values
from jaxhmm.forecasting.plausibility import Watch, warn_of_far_inputs, warn_of_rough_densities
from jaxhmm.forecasting.predictor import Ahead, Predictor, Sampling
from jaxhmm.support.compiling import float64
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import as_python, require_count, require_known

MAX_COLUMNS = 1_000_000

# Under a name, a column for every target. Under a target's place and a name, one for it alone.
# The regimes' probabilities and the density of a whole row belong to no target, and have keys of their own.
Column = str | tuple[int, str]
Answers = dict[Column, np.ndarray]
REGIMES, LOG_DENSITY = (-1, "regimes"), (-1, "log_density")


class Request(NamedTuple):
    """The columns asked for beside the mean. A target of text has its `symbols`' probabilities."""

    quantiles: tuple[float, ...]
    exceed: tuple[float, ...] = ()
    counts: tuple[float, ...] = ()
    experts: bool = False
    regimes: bool = False
    volatility: bool = False
    risk: tuple[float, ...] = ()
    components: bool = False
    symbols: tuple[tuple[str, ...], ...] = ()
    log_density: bool = False  # It needs the observed values, so only `answers` gives it.

    @classmethod
    def parse(cls, data: Design, *given: Any, **by_name: Any) -> "Request":
        """Check its fields as a user gives them, for the targets of `data`."""
        fields = cls(*given, **by_name)
        quantiles, exceed, counts, experts, regimes, volatility, risk, components, *_ = fields
        columns = data.labels.columns
        if all(columns.symbols) and isinstance(counts, str | list | tuple):
            for symbol in as_list(counts):
                require_known("symbol", symbol, [each for own in columns.symbols for each in own])
            counts = ()
        lists = as_levels(quantiles), as_numbers("exceed", exceed), as_numbers("counts", counts)
        risk = as_levels(risk, "risk")
        if all(columns.symbols) and (any(lists) or experts or volatility or risk):
            raise ValueError(
                f"The symbols of {columns.targets[0]!r} have no order and no mean, so quantiles=, "
                "exceed=, counts=, experts=, volatility= and risk= do not apply. Each symbol's "
                "probability is given."
            )
        asked = sum(map(len, lists))
        require_memory(asked * data.targets.size, f"{asked:,} columns", "Ask for fewer.")
        switches = experts, regimes, volatility, risk, components
        return cls(*lists, *switches, columns.symbols, fields.log_density)

    @property
    def points(self) -> "Request":
        """That of the means and the probabilities of symbols alone."""
        return Request((), symbols=self.symbols)

    def answer(self, distribution: Distribution) -> Answers:
        return alone(self.answer_in_steps(distribution))

    def answer_in_steps(self, distribution: Distribution) -> Steps[Answers]:
        columns = {}
        if not (self.symbols and all(self.symbols)):
            found = yield from distribution.mean_and_quantiles(self.quantiles)
            if found is None:
                found = distribution.mean(), distribution.quantiles(self.quantiles)
            columns = self._of_numbers(distribution, *found)
        if any(self.symbols):
            of_numbers, columns = columns, {}
            codes = range(-1, max(map(len, self.symbols)))
            chances = np.diff([distribution.cdf(code) for code in codes], axis=0)
            for i, symbols in enumerate(self.symbols):
                own = zip(map(symbol_name, symbols), chances[..., i], strict=False)
                own = own if symbols else of_target(of_numbers, i).items()
                columns |= {(i, name): values for name, values in own}
        if self.components:
            columns.update(distribution.components().items())
        if self.regimes:
            columns[REGIMES] = distribution.regimes()
        return columns

    def _of_numbers(self, distribution: Distribution, mean: Values, quantiles: ByLevel) -> Answers:
        support = distribution.support
        columns: Answers = {"mean": mean}
        columns |= zip(map(quantile_name, self.quantiles), quantiles, strict=True)
        columns |= {exceedance_name(value): 1 - distribution.cdf(value) for value in self.exceed}
        for value in self.counts:
            [has_mass] = support.atoms(np.full((1, len(support.scale)), value))
            if not has_mass.any() or (value % 1 and support.discrete.any()):
                raise ValueError(
                    "counts= takes whole numbers, for a discrete family. Otherwise use exceed=."
                )
            chances = distribution.cdf(value) - distribution.cdf(support.just_below(value))
            for i in np.flatnonzero(has_mass).tolist():
                columns[i, f"P(={value:.15g})"] = chances[:, i]
        if self.volatility or self.risk:
            require_no_angles(distribution)
        if self.volatility:
            columns["volatility"] = distribution.spread_about(columns["mean"])
        at_risk = distribution.quantiles(self.risk, Cost.SIMULATED)
        for level, quantile in zip(self.risk, at_risk, strict=True):
            # The shortfall is the mean of the lowest share `level`; or above a half, of all beyond it.
            side = 1 if level > 0.5 else -1
            excess = distribution.mean_beyond(quantile, side) / min(level, 1 - level)
            columns |= {risk_name(level): quantile, f"ES{level:.10g}": quantile + side * excess}
        if self.experts:
            means = distribution.means_by_regime().T
            columns |= {f"expert{k}": mean.T for k, mean in enumerate(means)}
        return columns


@float64()
def predict(
    predictor: Predictor, data: Design, request: Request, horizon: int, sampling: Sampling
) -> pd.DataFrame:
    def ask(each: Predictor, asked: Request) -> Steps[list[Answers]]:
        return at_once([answers(each, data, np.arange(len(data)), asked, horizon, sampling)])

    warn_of_far_inputs(predictor, [data])
    return as_frame(alone(_from_each_source(predictor, request, ask, False))[0], data)


def forecast(
    predictor: Predictor,
    data: Design,
    request: Request,
    steps: int,
    inputs: TableLike | None,
    samples: int,
    sampling: Sampling,
) -> Steps[pd.DataFrame]:
    steps, samples = require_count("steps", steps, 1), require_count("samples", samples)
    require_memory(8 * samples * steps, f"{samples:,} paths", "Ask for fewer samples.")
    ahead = Ahead(data, steps, inputs)
    rows, paths = {}, {}  # By block.

    def ask(each: Predictor, asked: Request) -> Steps[list[Answers]]:
        blocks, watch = [], Watch(each, data)
        for block, future in enumerate((yield from each.futures_in_steps(ahead, sampling))):
            blocks.append((yield from asked.answer_in_steps(watch.over(future.distribution))))
            rows[block] = future.rows
            if samples and each is predictor:
                paths[block] = future.sample_paths(samples)
        return blocks

    tables, blocks = [], (yield from _from_each_source(predictor, request, ask, samples > 0))
    for block, columns in enumerate(blocks):
        for i in range(samples):
            columns |= with_symbols(f"sample{i}", paths[block][..., i], data.labels.columns.symbols)
        tables.append(as_frame(columns, rows[block]))
    warn_of_far_inputs(predictor, list(rows.values()))
    return joined_futures(tables, data)


def _from_each_source(
    predictor: Predictor,
    request: Request,
    ask: Callable[[Predictor, Request], Steps[list[Answers]]],
    has_samples: bool,
) -> Steps[list[Answers]]:
    """The answers for each block of rows. Points, and columns by regime, may be those of the estimate."""
    by_regime = request.points._replace(experts=request.experts, regimes=request.regimes)
    of_points = predictor.for_points()
    estimate = of_points if by_regime == request.points else predictor.with_regimes()
    needs_no_more = estimate is of_points and by_regime == request and not has_samples
    if estimate is predictor or needs_no_more:
        return (yield from ask(estimate, request))
    blocks = yield from ask(predictor, request._replace(experts=False, regimes=False))
    for columns, own in zip(blocks, (yield from ask(estimate, by_regime)), strict=True):
        columns |= {name: own[name] for name in own if of_points is estimate or name not in columns}
    return blocks


def distributions(
    predictor: Predictor, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling
) -> Iterator[tuple[RowNumbers, Distribution]]:
    """Blocks of `rows`, each with its distribution. There is a warning if their paths explode."""
    watch, begin = Watch(predictor, data), 0
    horizon = require_count("horizon", horizon, 1)
    for each in predictor.distributions(data, rows, horizon, sampling, None):
        yield rows[begin : (begin := begin + len(each.valid))], watch.over(each)


def answers(
    predictor: Predictor,
    data: Design,
    rows: RowNumbers,
    request: Request,
    horizon: int,
    sampling: Sampling,
) -> Answers:
    blocks, errors = [], []
    observed = untransformed(data).targets if request.log_density else None
    for part, distribution in distributions(predictor, data, rows, horizon, sampling):
        blocks.append(request.answer(distribution))
        if observed is not None:
            blocks[-1][LOG_DENSITY], error = distribution.log_density(observed[part])
            errors.append(error)
    if errors:
        warn_of_rough_densities(np.concatenate(errors), "The log-density", "Give more paths=")
    return join_blocks(blocks)


def require_no_angles(distribution: Distribution) -> None:
    if distribution.support.circular.any():
        raise ValueError("An angle has no volatility and no tail. Use quantiles=.")


def of_target(columns: Mapping[Any, np.ndarray], place: int) -> dict[str, np.ndarray]:
    own = {}
    for key, values in columns.items():
        if isinstance(key, str):
            own[key] = values[:, place]
        elif key[0] == place:
            own[key[1]] = values
    return own


def with_symbols(name: str, values: np.ndarray, symbols: Sequence[tuple[str, ...]]) -> Answers:
    """The column `name` of each target, with texts in place of the codes of those that have `symbols`."""
    pairs = enumerate(zip(values.T, symbols, strict=True))
    return {(i, name): as_symbols(codes, own) if own else codes for i, (codes, own) in pairs}


def as_numbers(what: str, values: float | Iterable[float]) -> tuple[float, ...]:
    listed = list(islice(values, MAX_COLUMNS + 1)) if isinstance(values, Iterable) else values
    if (numbers := np.ravel(listed)).size > MAX_COLUMNS:
        raise ValueError(f"{what} asks for more than the limit of {MAX_COLUMNS:,} columns.")
    if numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise ValueError(f"{what} takes finite numbers, not {as_python(values)!r}.")
    return tuple(dict.fromkeys(map(float, numbers)))


def as_levels(values: float | Iterable[float], what: str = "quantiles") -> tuple[float, ...]:
    levels = as_numbers(what, values)
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"{what} must lie strictly between 0 and 1, unlike {as_python(values)!r}.")
    return levels


def quantile_name(level: float) -> str:
    return f"q{level:.10g}"


def risk_name(level: float) -> str:
    return f"VaR{level:.10g}"


def exceedance_name(threshold: float) -> str:
    return f"P(>{threshold:.15g})"


def symbol_name(symbol: str) -> str:
    return f"P(={symbol})"


def join_blocks(blocks: Iterable[Answers]) -> Answers:
    blocks = list(blocks)
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def as_frame(
    columns: Mapping[Any, np.ndarray], data: Design, index: pd.Index | None = None
) -> pd.DataFrame:
    """By default on the index of `data`. Several targets add an outer column level."""
    targets = data.labels.columns.targets
    cells = {}
    for i, target in enumerate(targets):
        cells |= {(target, name): values for name, values in of_target(columns, i).items()}
    if (regimes := columns.get(REGIMES)) is not None:
        cells |= {("regimes", f"regime{k}"): each for k, each in enumerate(regimes.T)}
    if LOG_DENSITY in columns:  # Under an empty name, `table["log_density"]` is a Series.
        cells["log_density", ""] = columns[LOG_DENSITY]
    if len(targets) == 1:
        cells = {name or outer: values for (outer, name), values in cells.items()}
    return pd.DataFrame(cells, data.index if index is None else index)

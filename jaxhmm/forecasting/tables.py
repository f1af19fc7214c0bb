"""Predictive distributions as the DataFrames that `predict` and `forecast` return."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.columns import as_list
from jaxhmm.data.design import Design
from jaxhmm.data.text import as_symbols
from jaxhmm.forecasting.distribution import Distribution
from jaxhmm.forecasting.risk import shortfall, values_at_risk, volatility
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import as_python, require_known

MAX_COLUMNS = 1_000_000

# Under a name, a column for every target. Under a target's place and a name, one for it alone.
# The regimes' probabilities, which belong to no target, are under `REGIMES`.
Answers = dict[str | tuple[int, str], np.ndarray]
REGIMES = -1, "regimes"


class Request(NamedTuple):
    """The columns asked for beside the mean. A target of text has its `symbols`' probabilities."""

    quantiles: tuple[float, ...]
    exceed: tuple[float, ...] = ()
    counts: tuple[float, ...] = ()
    experts: bool = False
    regimes: bool = False
    symbols: tuple[tuple[str, ...], ...] = ()
    volatility: bool = False
    risk: tuple[float, ...] = ()

    @classmethod
    def parse(
        cls,
        data: Design,
        quantiles: Any,
        exceed: Any = (),
        counts: Any = (),
        experts: bool = False,
        regimes: bool = False,
        volatility: bool = False,
        risk: Any = (),
    ) -> "Request":
        columns = data.labels.columns
        if all(columns.symbols) and isinstance(counts, str | list | tuple):
            for symbol in as_list(counts):
                require_known("symbol", symbol, [each for own in columns.symbols for each in own])
            counts = ()
        request = cls(
            as_levels(quantiles),
            as_numbers("exceed", exceed),
            as_numbers("counts", counts),
            experts,
            regimes,
            columns.symbols,
            volatility,
            as_levels(risk, "risk"),
        )
        if all(columns.symbols) and (any(request[:4]) or volatility or request.risk):
            raise ValueError(
                f"The symbols of {columns.targets[0]!r} have no order and no mean, so quantiles=, "
                "exceed=, counts=, experts=, volatility= and risk= do not apply. Each symbol's "
                "probability is given."
            )
        asked = len(request.quantiles) + len(request.exceed) + len(request.counts)
        require_memory(asked * data.targets.size, f"{asked:,} columns", "Ask for fewer.")
        return request

    @property
    def points(self) -> "Request":
        """That of the means and the probabilities of symbols alone."""
        return Request((), symbols=self.symbols)

    def answer(self, distribution: Distribution) -> Answers:
        columns = {} if self.symbols and all(self.symbols) else self._of_numbers(distribution)
        if any(self.symbols):
            of_numbers, columns = columns, {}
            codes = range(-1, max(map(len, self.symbols)))
            chances = np.diff([distribution.cdf(code) for code in codes], axis=0)
            for i, symbols in enumerate(self.symbols):
                own = zip(map(symbol_name, symbols), chances[..., i], strict=False)
                own = own if symbols else of_target(of_numbers, i).items()
                columns |= {(i, name): values for name, values in own}
        if self.regimes:
            columns[REGIMES] = distribution.regimes()
        return columns

    def _of_numbers(self, distribution: Distribution) -> Answers:
        support, quantiles = distribution.support, distribution.quantiles(self.quantiles)
        columns: Answers = {"mean": distribution.mean()}
        columns |= zip(map(quantile_name, self.quantiles), quantiles, strict=True)
        columns |= {exceedance_name(value): 1 - distribution.cdf(value) for value in self.exceed}
        for value in self.counts:
            [has_mass] = support.atoms(np.full((1, len(support.scale)), value))
            if not has_mass.any() or (value % 1 and support.discrete.any()):
                raise ValueError(
                    "counts= takes whole numbers, for a discrete family. Otherwise use exceed=."
                )
            chances = distribution.cdf(value) - distribution.cdf(support.just_below(value))
            columns |= {
                (int(i), f"P(={value:.15g})"): chances[:, i] for i in np.flatnonzero(has_mass)
            }
        if self.volatility or self.risk:
            require_no_angles(distribution)
        if self.volatility:
            columns["volatility"] = volatility(distribution)
        for level, quantile in zip(self.risk, values_at_risk(distribution, self.risk), strict=True):
            columns[risk_name(level)] = quantile
            columns[f"ES{level:.10g}"] = shortfall(distribution, level, quantile)
        if self.experts:
            means = distribution.means_by_regime().T
            columns |= {f"expert{k}": mean.T for k, mean in enumerate(means)}
        return columns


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


def with_symbols(
    columns: Answers, names: Iterable[str], symbols: Sequence[tuple[str, ...]]
) -> Answers:
    """`columns`, with texts in place of the codes in those of these `names`."""
    names, changed = set(names), {}
    for key, values in columns.items():
        if key in names and any(symbols):
            changed |= {
                (i, key): as_symbols(values[:, i], own) if own else values[:, i]
                for i, own in enumerate(symbols)
            }
        else:
            changed[key] = values
    return changed


def sample_columns(
    draws: Float[np.ndarray, "step target sample"], symbols: Sequence[tuple[str, ...]]
) -> Answers:
    columns: Any = {f"sample{i}": draws[..., i] for i in range(draws.shape[2])}
    return with_symbols(columns, columns, symbols)


def as_numbers(what: str, values: Any) -> tuple[float, ...]:
    listed = list(islice(values, MAX_COLUMNS + 1)) if isinstance(values, Iterable) else values
    if (numbers := np.ravel(listed)).size > MAX_COLUMNS:
        raise ValueError(f"{what} asks for more than the limit of {MAX_COLUMNS:,} columns.")
    if numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise ValueError(f"{what} takes finite numbers, not {as_python(values)!r}.")
    return tuple(dict.fromkeys(map(float, numbers)))


def as_levels(values: Any, what: str = "quantiles") -> tuple[float, ...]:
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


def as_frame(columns: Mapping[Any, np.ndarray], data: Design) -> pd.DataFrame:
    """On the index of `data`. Several targets add an outer column level."""
    targets = data.labels.columns.targets
    cells = {
        (t, name): values
        for i, t in enumerate(targets)
        for name, values in of_target(columns, i).items()
    }
    if (regimes := columns.get(REGIMES)) is not None:
        cells |= {("regimes", f"regime{k}"): each for k, each in enumerate(regimes.T)}
    frame = pd.DataFrame(cells, data.index)
    return frame.droplevel(0, axis=1) if len(targets) == 1 else frame

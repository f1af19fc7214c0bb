"""Forecasters for sktime. They need the extra `sktime`."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxhmm.automatic.direct import fit_direct, trained_again
from jaxhmm.data.columns import as_list
from jaxhmm.data.future import needed_inputs
from jaxhmm.data.sequences import take
from jaxhmm.data.times.calendar import step_with_holes, time_grid
from jaxhmm.data.times.dates import is_dated
from jaxhmm.data.times.placing import with_skipped
from jaxhmm.recipe import Recipe, fit_by
from jaxhmm.support.messages import as_python

try:
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon
except ImportError as error:
    raise ImportError("jaxhmm.sktime needs sktime. Run: pip install sktime") from error

__all__ = ["DirectForecaster", "SwitchingForecaster"]

TABLES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]


class _Adapter(BaseForecaster):
    """Means, quantiles and variances, from the `_answers` of a subclass, which is a dataclass."""

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "jaxhmm",
        "maintainers": "jaxhmm",
        "requires-fh-in-fit": False,
        "capability:missing_values": True,
        "capability:non_contiguous_X": False,
        "capability:pred_int": True,
        "capability:update": True,
    }

    def __post_init__(self) -> None:
        # The dataclass calls this in place of sktime's constructor, which then calls it again.
        if "_state" not in vars(self):
            BaseForecaster.__init__(self)

    def _answers(self, fh: Any, X: Any, **asked: Any) -> pd.DataFrame:
        """For each target the columns that are `asked` of `Fit.predict`, or else its mean."""
        raise NotImplementedError

    def _predict(self, fh: Any, X: Any) -> pd.DataFrame:
        return self._answers(fh, X).set_axis(self._get_columns("predict"), axis=1)

    def _predict_quantiles(self, fh: Any, X: Any, alpha: Any) -> pd.DataFrame:  # pyright: ignore[reportIncompatibleMethodOverride]
        columns = self._get_columns("predict_quantiles", alpha=alpha)
        return self._answers(fh, X, quantiles=list(alpha)).set_axis(columns, axis=1)

    def _predict_var(self, fh: Any = None, X: Any = None, cov: bool = False) -> pd.DataFrame:  # pyright: ignore[reportIncompatibleMethodOverride]
        if cov:
            raise NotImplementedError("predict_var gives each step's variance, but not cov=True.")
        columns = self._get_columns("predict_var")
        return self._answers(fh, X, volatility=True).set_axis(columns, axis=1) ** 2


@dataclass(kw_only=True, eq=False, repr=False)
class SwitchingForecaster(Recipe, _Adapter):
    """A switching autoregression for sktime, with means, variances, intervals and quantiles.

    It takes the options of `design`, `build_model` and `fit`, but for `target`, `by`, `freq`,
    `continuous_time` and `checkpoint`. The columns of `y` are the targets, and share their regimes. Unless
    `inputs` or `transition_inputs` choose among them, all the columns of `X` are inputs. A forecast needs
    them at every step up to its last. It passes sktime's `check_estimator`.

    A prediction within the sample is made one step ahead, and is NaN on the rows that serve only as lags.
    `update` refits on all the rows so far, or with `update_params=False` only follows the regime.
    Periods that `y` skips, or that lie between it and an update, are missing rows.

    Attributes:
        result_ (Fit): the fit, whose rows are numbered from 0.

    Examples:
        >>> import jaxhmm as jh
        >>> from jaxhmm.sktime import SwitchingForecaster
        >>> rates = jh.datasets.load("fedfunds")["fedfunds"]
        >>> SwitchingForecaster(lags=1).fit(rates).predict_interval([1, 2, 3]).shape
        (3, 2)
    """

    transform: str | float | None = None

    _tags: ClassVar[dict[str, Any]] = {
        "y_inner_mtype": "pd.DataFrame",
        "capability:multivariate": True,
    }

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
        self._history, self._targets = _joined(y, X), list(y.columns)
        self._refit()
        return self

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        known = self._history.index
        # A row that is given again is corrected.
        table = pd.concat([self._history, _joined(y, X)]).groupby(level=0).last()
        if len(later := table.index[table.index > known[-1]]):
            table = table.reindex(table.index.union(with_skipped(known, later, None)))
        self._history = table
        self._first -= int((table.index < known[0]).sum())  # Each row keeps its number.
        if update_params:
            self._refit()
        return self

    def _refit(self) -> None:
        if self.continuous_time not in (None, False):
            raise ValueError(
                "sktime counts in steps, so this adapter takes no continuous_time. Use jh.fit."
            )
        self._history = _on_every_step(self._history)
        self._first = 0  # The number of the first row of the history.
        layout: dict[str, Any] = {"target": self._targets, "transform": self.transform}
        if self.inputs is None and self.transition_inputs is None:
            others = self._history.columns[len(self._targets) :]
            layout["inputs"] = [name for name in others if name != self.known_regimes]
        self.result_ = fit_by(self, _numbered(self._history), **layout)

    def _answers(self, fh: Any, X: Any, **asked: Any) -> pd.DataFrame:
        cutoff: Any = self.cutoff
        past = _numbered(self._history.loc[: cutoff[0]], self._first)
        steps, end = fh.to_relative(cutoff).to_numpy(), self._first + len(past)
        options: dict[str, Any] = {"seed": self.seed, **asked}
        parts = [self.result_.predict(past, **options)] if steps.min() <= 0 else []
        if (count := int(steps.max())) > 0:
            inputs = None
            if needed := needed_inputs(self.result_.data.labels.columns, count):
                if X is None:
                    raise ValueError(
                        f"The forecast needs X, with future values of {as_python(list(needed))}."
                    )
                ahead = ForecastingHorizon(np.arange(1, count + 1), freq=cutoff)
                inputs = _named_apart(X, self._targets).reindex(ahead.to_absolute_index(cutoff))
                inputs = _numbered(inputs, end)
            parts.append(self.result_.forecast(count, data=past, inputs=inputs, **options))
        table = pd.concat(parts).reindex(end - 1 + steps)
        values = table.to_numpy().reshape(len(steps), len(self._targets), -1)
        values = values[..., 1:] if asked else values[..., :1]
        return pd.DataFrame(values.reshape(len(steps), -1), fh.to_absolute_index(cutoff))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> Any:
        """The settings that sktime's `check_estimator` tries, whatever the `parameter_set`."""
        return [{}, {"regimes": 2, "restarts": 1, "covariance": "diagonal", "prior": "auto"}]


@dataclass(kw_only=True, eq=False, repr=False)
class DirectForecaster(_Adapter):
    """`fit_direct` for sktime. One fit serves all the series of a panel or a hierarchy.

    It takes the options of `fit_direct`. By default `horizon` is the last step of the `fh` given to `fit`.
    The columns of `X` are known ahead, but for `past_inputs`. It predicts no row within the sample.
    `update` trains again on all the rows so far, or with `update_params=False` only appends the new ones.

    Attributes:
        result_ (DirectFit): the fit.

    Examples:
        >>> import jaxhmm as jh
        >>> from jaxhmm.sktime import DirectForecaster
        >>> laser = jh.datasets.load("laser")[:2000]
        >>> DirectForecaster(max_iterations=100).fit(laser, fh=[1, 8]).predict_interval().shape
        (2, 2)
    """

    horizon: int | None = None
    past_inputs: Any = None
    season: Any = None
    lags: int | None = None
    regimes: int | None = None
    hidden: Any = None
    members: int = 1
    max_iterations: int | None = None
    seed: int = 0

    _tags: ClassVar[dict[str, Any]] = {
        "y_inner_mtype": TABLES,
        "X_inner_mtype": TABLES,
        "capability:insample": False,
        "capability:pred_int:insample": False,
    }

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
        if self.horizon is None and fh is None:
            raise ValueError("DirectForecaster needs horizon=, or an fh in fit.")
        options = {each.name: getattr(self, each.name) for each in fields(self)}
        options["horizon"] = self.horizon or int(fh.to_relative(self.cutoff).to_numpy().max())
        table, past = _joined(y, X), [] if self.past_inputs is None else as_list(self.past_inputs)
        self._target, *others = table.columns
        self.result_ = fit_direct(
            table,
            target=self._target,
            inputs=[name for name in others if name not in past] or None,
            **options,
        )
        return self

    def _update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        self.result_ = self.result_.append(_joined(y, X))
        if update_params:
            self.result_ = trained_again(self.result_, self.result_.data)
        return self

    def _answers(self, fh: Any, X: Any, **asked: Any) -> pd.DataFrame:
        steps = fh.to_relative(self.cutoff).to_numpy()
        count = int(steps.max())
        inputs = None if X is None else _named_apart(X, [self._target])
        # An update with earlier rows moves the cutoff back, and the forecast starts there.
        data, cutoff = self.result_.data, self.cutoff
        is_past = data.index.get_level_values(-1) <= cutoff[0]  # pyright: ignore[reportOptionalSubscript]
        past = None if is_past.all() else take(data, np.flatnonzero(is_past))
        table = self.result_.forecast(count, data=past, inputs=inputs, seed=self.seed, **asked)
        table = table.iloc[(np.arange(0, len(table), count)[:, None] + steps - 1).ravel()]
        return table.iloc[:, 1:] if asked else table


def _joined(y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame:
    return y if X is None else y.join(_named_apart(X, list(y.columns)))


def _named_apart(X: pd.DataFrame, targets: list[Any]) -> pd.DataFrame:
    """sktime calls the first nameless column of both `y` and `X` 0."""
    return X.rename(columns={name: f"X.{name}" for name in targets})


def _on_every_step(table: pd.DataFrame) -> pd.DataFrame:
    """With a missing row in each hole of times that are otherwise even. A trading calendar has none."""
    index: Any = table.index
    if is_dated(index):
        step = step_with_holes(index)
    else:
        gaps = np.diff(index)
        step = len(gaps) > 2 and np.mean(gaps == gaps.min()) >= 0.5 and int(gaps.min())
    if not step or not index.isin(grid := time_grid(index, step)).all():
        return table
    return table.reindex(grid)


def _numbered(table: pd.DataFrame, first: int = 0) -> pd.DataFrame:
    """sktime keeps the calendar, so the fit needs only to count steps."""
    return table.set_axis(pd.RangeIndex(first, first + len(table), name="step"))

"""A scikit-learn estimator, whose methods mean what hmmlearn's do. It needs the extra `sklearn`."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxhmm.data.design import Design
from jaxhmm.data.panels import split
from jaxhmm.data.scales import Scale
from jaxhmm.data.sequences import each_sequence
from jaxhmm.data.tables import as_pandas
from jaxhmm.data.times.dates import is_row_numbers
from jaxhmm.data.times.order import on_every_step
from jaxhmm.forecasting.filtering import begins_as_in
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.models.simulation import simulate
from jaxhmm.recipe import Recipe, first_lags, fit_by
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import DataWarning, as_python, require_known, warn

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jaxhmm.sklearn needs scikit-learn 1.6 or later. Run: pip install -U scikit-learn"
    ) from error

__all__ = ["SwitchingModel"]

# A column that holds each row's place in `X`, while the rows are put in order.
PLACE = "jaxhmm.place"


@dataclass(kw_only=True, eq=False, repr=False)
class SwitchingModel(Recipe, BaseEstimator):
    """A hidden Markov model, for `Pipeline`, `GridSearchCV` and code that was written for hmmlearn.

    It takes the options of `design`, `build_model` and `fit`, but for `checkpoint` and `transform`,
    a name that scikit-learn keeps for transformers. `X` is read as `design` reads a table: it keeps its
    times, and NaN marks a missing value. Answers come in the order of its rows. Several sequences are
    told apart by `lengths`, as in hmmlearn, or by a column. `y` is ignored: for a switching regression,
    put all the columns in `X`, and name the `target` and the `inputs`.

    It passes scikit-learn's estimator checks, but for two that assume exchangeable rows:
    `check_methods_sample_order_invariance` and `check_methods_subset_invariance`.

    Args:
        target: the columns to model; by default every numeric one that is not an input. Those of an
            array are 0, 1, …
        by: the column that names each row's sequence. Unlike `lengths`, it survives cross-validation.

    Attributes:
        result_ (Fit): the fit, with its summary, its parameters and its forecasts.
    """

    target: Any = None
    by: Hashable | None = None
    freq: Any = None

    def fit(self, X: Any, y: Any = None, lengths: ArrayLike | None = None) -> Self:
        """Estimate the model. `y` is ignored, but `lengths` may stand in its place, as in hmmlearn."""
        tables, _ = self._sequences(X, lengths, y, reset=True)
        self.result_ = fit_by(self, tables, target=self.target, freq=self.freq)
        return self

    def score(self, X: Any, y: Any = None, lengths: ArrayLike | None = None) -> float:
        """The total log-likelihood of `X`. Its arguments are those of `fit`."""
        data, _ = self._design(X, lengths, y)
        return self.result_.score(data)

    def predict(self, X: Any, lengths: ArrayLike | None = None) -> Int[np.ndarray, " row"]:
        """The most probable path of regimes. Rows that are only lags repeat the first that is modelled."""
        data, answering = self._design(X, lengths)
        return self.result_.decode(data).to_numpy()[answering]

    def predict_proba(
        self, X: Any, lengths: ArrayLike | None = None
    ) -> Float[np.ndarray, "row regime"]:
        """Each regime's probability on each row, given the whole of its sequence."""
        data, answering = self._design(X, lengths)
        return self.result_.regimes(data).to_numpy()[answering]

    def sample(
        self, n_samples: int = 1, random_state: Any = None
    ) -> tuple[Float[np.ndarray, "row target"], Int[np.ndarray, " row"]]:
        """A new sequence and its regimes. Its first lags are the last rows of the training data.

        Any value that those lack is drawn from its forecast.

        Args:
            n_samples: its length.
            random_state: a seed or a `RandomState`; by default the estimator's `seed`.
        """
        check_is_fitted(self)
        columns = self.result_.data.labels.columns
        if columns.inputs or columns.transition_inputs or columns.scale != Scale():
            raise ValueError(
                "sample cannot draw a model with inputs, harmonics, differences or continuous_time. "
                "Use result_.forecast(steps, samples=1)."
            )
        generator = check_random_state(self.seed if random_state is None else random_state)
        seed = generator.randint(2**31 - 1)
        with float64():
            past = first_lags(
                self.result_, each_sequence(self.result_.data)[-1], Sampling(seed=seed)
            )
            drawn = simulate(self.result_.model, n_samples, key=jax.random.key(seed), history=past)
        return np.array(drawn.observations), np.array(drawn.regimes)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _design(
        self, X: Any, lengths: ArrayLike | None, y: Any = None
    ) -> tuple[Design, Int[np.ndarray, " row"]]:
        """The design of `X`, and for each row of `X` the row of the design that answers for it."""
        check_is_fitted(self)
        tables, places = self._sequences(X, lengths, y)
        training, data = self.result_.data, self.result_.at_estimate.conformed(tables)
        columns, index = training.labels.columns, tables[0].index
        is_lone = len(tables) == training.first.sum() == 1 and self.by is None
        starts_at_zero = is_lone and is_row_numbers(index) and index[0] == 0
        if columns.clock and starts_at_zero and not begins_as_in(training, data)[0]:
            warn(
                "X has no times, so the harmonics begin their cycle again on its first row. To keep "
                "their phase across folds, give X as a DataFrame with an index, or with a column of dates.",
                DataWarning,
            )
        starts, lag = np.flatnonzero(data.first), columns.longest_lag
        rows = [
            a + (np.arange(len(own)) - lag).clip(0) for a, own in zip(starts, places, strict=True)
        ]
        places = np.concatenate(places)
        return data, np.concatenate(rows)[places.argsort()[np.count_nonzero(places < 0) :]]

    def _sequences(
        self, X: Any, lengths: ArrayLike | None, y: Any = None, reset: bool = False
    ) -> tuple[list[pd.DataFrame], Any]:
        """A table for each sequence, oldest first; and each row's place in `X`, or -1 if it has none."""
        table = as_pandas(X)
        checks: Any = {"ensure_all_finite": "allow-nan", "ensure_min_samples": 2 if reset else 1}
        is_frame = isinstance(table, pd.DataFrame)  # Its columns may hold text.
        table = validate_data(self, table, reset=reset, skip_check_array=is_frame, **checks)
        table = pd.DataFrame(table, columns=getattr(self, "feature_names_in_", None)).copy()
        table[PLACE] = np.arange(len(table))
        if lengths is None and y is not None and len(np.atleast_1d(y)) != len(table):
            lengths = y
        if self.by is None:
            parts = _cut(table, [len(table)] if lengths is None else lengths)
        elif lengths is not None:
            raise ValueError(
                f"by={as_python(self.by)!r} names the sequences already, so leave out lengths."
            )
        else:
            require_known("column", self.by, table.columns.drop(PLACE))
            groups = table.groupby(table[self.by], sort=False, dropna=False, observed=True)
            parts = [part.drop(columns=[self.by]) for _, part in groups]
        if (self.by is not None or not is_frame) and is_row_numbers(table.index):
            parts = [part.reset_index(drop=True) for part in parts]
        # As for `design`, a panel's time may be a column, and a MultiIndex may name sequences.
        found = split(parts if self.by is None else dict(enumerate(parts))).tables
        found = [self._in_order(part.loc[:, part.columns.isin(table.columns)]) for part in found]
        return found, [part.pop(PLACE).fillna(-1).to_numpy(int) for part in found]

    def _in_order(self, table: pd.DataFrame) -> pd.DataFrame:
        """Times that repeat or are missing give no order. Unless they are needed, the rows keep theirs."""
        try:
            return on_every_step(table, self.freq)
        except ValueError:
            if self.freq is not None or self.harmonics or self.transition_harmonics:
                raise
            return table.reset_index(drop=True)


def _cut(table: pd.DataFrame, given: ArrayLike) -> list[pd.DataFrame]:
    lengths = np.atleast_1d(given)
    if lengths.dtype.kind not in "iu" or lengths.ndim > 1 or (lengths < 1).any():
        raise ValueError("lengths must be a list of positive whole numbers, one for each sequence.")
    if lengths.sum() != len(table):
        raise ValueError(
            f"lengths add up to {lengths.sum()}, but X has {len(table)} rows. Cross-validation cannot "
            "split lengths: there, name the sequences in a column, and give it as by=."
        )
    return [table.iloc[end - n : end] for n, end in zip(lengths, lengths.cumsum(), strict=True)]

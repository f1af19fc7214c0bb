"""A scikit-learn estimator, whose methods mean what hmmlearn's do. It needs the extra `sklearn`."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxhmm.data.design import labels
from jaxhmm.data.foreign import as_pandas
from jaxhmm.data.scales import Scale
from jaxhmm.fitting.recipe import Recipe, fit_by
from jaxhmm.models.simulation import simulate
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import require_known

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jaxhmm.sklearn needs scikit-learn 1.6 or later. Run: pip install -U scikit-learn"
    ) from error

__all__ = ["SwitchingModel"]


@dataclass(kw_only=True, eq=False, repr=False)
class SwitchingModel(Recipe, BaseEstimator):
    """A hidden Markov model, for `Pipeline`, `GridSearchCV` and code that was written for hmmlearn.

    It takes the options of `design`, `build_model` and `fit`, but for `freq`, `checkpoint` and `transform`,
    a name that scikit-learn keeps for transformers. The rows of `X` are consecutive steps, in the order
    given, and NaN marks a missing value. Several sequences are told apart by `lengths`, as in hmmlearn, or
    by a column. `y` is ignored: for a switching regression, put all the columns in `X`, and name the
    `target` and the `inputs`.

    Args:
        target: the columns to model; by default every numeric one that is not an input. Those of an
            array are 0, 1, …
        by: the column that names each row's sequence. Unlike `lengths`, it survives cross-validation.

    Attributes:
        result_ (Fit): the fit, with its summary, its parameters and its forecasts.
    """

    target: Any = None
    by: Hashable | None = None

    def fit(self, X: Any, y: Any = None, lengths: Any = None) -> Self:
        """Estimate the model. `y` is ignored, but `lengths` may stand in its place, as in hmmlearn."""
        self.result_ = fit_by(self, self._sequences(X, lengths, y, reset=True), target=self.target)
        return self

    def score(self, X: Any, y: Any = None, lengths: Any = None) -> float:
        """The total log-likelihood of `X`. Its arguments are those of `fit`."""
        tables = self._sequences(X, lengths, y)
        return self.result_.score(tables)

    def predict(self, X: Any, lengths: Any = None) -> Int[np.ndarray, " row"]:
        """The most probable path of regimes. Rows that are only lags repeat the first that is modelled."""
        tables = self._sequences(X, lengths)
        return _on_every_row(self.result_.decode(tables), tables)

    def predict_proba(self, X: Any, lengths: Any = None) -> Float[np.ndarray, "row regime"]:
        """Each regime's probability on each row, given the whole of its sequence."""
        tables = self._sequences(X, lengths)
        return _on_every_row(self.result_.regimes(tables), tables)

    def sample(
        self, n_samples: int = 1, random_state: Any = None
    ) -> tuple[Float[np.ndarray, "row target"], Int[np.ndarray, " row"]]:
        """A new sequence and its regimes. Its first lags are the last complete rows of the training data.

        Args:
            n_samples: its length.
            random_state: a seed or a `RandomState`; by default the estimator's `seed`.
        """
        check_is_fitted(self)
        source = labels(self.result_.data)
        columns = source.columns
        if columns.inputs or columns.transition_inputs or columns.scale != Scale():
            raise ValueError(
                "sample cannot draw a model with inputs, harmonics or differences. "
                "Use result_.forecast(steps, samples=1)."
            )
        history = source.table.iloc[:, : len(columns.targets)].dropna().to_numpy()
        generator = check_random_state(self.seed if random_state is None else random_state)
        with float64():
            key = jax.random.key(generator.randint(2**31 - 1))
            drawn = simulate(self.result_.model, n_samples, key=key, history=history)
        return np.array(drawn.observations), np.array(drawn.regimes)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _sequences(
        self, X: Any, lengths: Any, y: Any = None, reset: bool = False
    ) -> list[pd.DataFrame]:
        """A table for each sequence, whose labels are the places of its rows in `X`."""
        if not reset:
            check_is_fitted(self)
        table = as_pandas(X)
        checks: Any = {"ensure_all_finite": "allow-nan", "ensure_min_samples": 1 + reset}
        is_frame = isinstance(table, pd.DataFrame)  # Its columns may hold text.
        table = validate_data(self, table, reset=reset, skip_check_array=is_frame, **checks)
        table = pd.DataFrame(table, columns=getattr(self, "feature_names_in_", None))
        table = table.set_axis(pd.RangeIndex(len(table), name="row"))
        if lengths is None and y is not None and len(np.atleast_1d(y)) != len(table):
            lengths = y
        if self.by is None:
            return _cut(table, [len(table)] if lengths is None else lengths)
        if lengths is not None:
            raise ValueError(f"by={self.by!r} names the sequences already, so leave out lengths.")
        require_known("column", self.by, table.columns)
        groups = table.groupby(self.by, sort=False, dropna=False, observed=True)
        return [part.drop(columns=[self.by]) for _, part in groups]


def _cut(table: pd.DataFrame, lengths: Any) -> list[pd.DataFrame]:
    lengths = np.atleast_1d(lengths)
    if lengths.dtype.kind not in "iu" or lengths.ndim > 1 or (lengths < 1).any():
        raise ValueError("lengths must be a list of positive whole numbers, one for each sequence.")
    if lengths.sum() != len(table):
        raise ValueError(
            f"lengths add up to {lengths.sum()}, but X has {len(table)} rows. Cross-validation cannot "
            "split lengths: there, name the sequences in a column, and give it as by=."
        )
    return [table.iloc[end - n : end] for n, end in zip(lengths, lengths.cumsum(), strict=True)]


def _on_every_row(answers: Any, tables: list[pd.DataFrame]) -> np.ndarray:
    """The `answers` in the order of `X`, where a row with none takes the next of its sequence."""
    rows = np.concatenate([table.index for table in tables])
    answered = np.flatnonzero(np.isin(rows, answers.index.get_level_values(-1)))
    return answers.to_numpy()[np.searchsorted(answered, np.argsort(rows))]

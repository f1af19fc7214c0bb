"""The result of `fit_each`."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import cached_property
from operator import attrgetter
from typing import Any

import pandas as pd

from jaxhmm.data.appending import appended, continued
from jaxhmm.data.conforming import conform
from jaxhmm.data.design import Design
from jaxhmm.data.future import inputs_by_sequence, needed_inputs
from jaxhmm.data.given import given_by_sequence
from jaxhmm.data.sequences import Separate, sequence_names, too_short
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.results.fit import Fit
from jaxhmm.results.record import fields_of, with_appended
from jaxhmm.results.storage import archive
from jaxhmm.results.storage.fits import encode_fits
from jaxhmm.results.summary import summarise_fits
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import (
    FAULTS,
    FitWarning,
    as_python,
    gathered_warnings,
    require_count,
    warn,
)
from jaxhmm.support.progress import waiting

# The `status` of a series that has no fit.
FAILED = "failed"
# Up to so many series, each `Fit` is kept once it is built. More would take too much memory.
MAX_KEPT = 5000


class Fits(Mapping[Hashable, Fit]):
    """The `Fit` of each series, under its name, or for a list its position. It is built when asked for.

    Each method gives one table for all the series, under their names, and takes the options of `Fit`'s
    method of that name. Its `data` are a design or a table of some of the same series. A series for which
    it fails is left out, with a warning.

    Attributes:
        data: the training data of all the series, and any rows that were appended.
    """

    # Two results are the same only if they are one object, as with `Fit`.
    __eq__, __hash__ = object.__eq__, object.__hash__  # pyright: ignore

    def __init__(
        self,
        data: Design,
        scores: pd.DataFrame,
        makers: Mapping[Hashable, Callable[[Design], Fit]],
        appended: Design | None = None,
    ):
        self.data, self._scores, self._makers = appended or data, scores, makers
        self._fitted, self._appended, self._built = data, appended, {}
        self._series, self._fitted_series = Separate(self.data), Separate(data)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """One row for each series: `n_obs`, `n_params`, `log_likelihood`, `aic`, `bic`, and how it ended.

        That is the number of `starts`, and the `status` of the best. The status of a series with no fit is
        `failed`, and its `note` says why.
        """
        if self._appended is None:
            return self._scores
        scores, names = self._scores.copy(), ["n_obs", "log_likelihood", "aic", "bic"]
        figures = list(map(attrgetter(*names), map(self._fit, self)))
        for name, values in zip(names, zip(*figures, strict=True), strict=True):
            scores.loc[scores["status"] != FAILED, name] = values
        return scores

    def append(self, rows: Any) -> "Fits":
        """The same parameters, with `rows` added to the series that they name, as in `Fit.append`.

        A series that `fit_each` was not given has no parameters, and is refused.
        """
        data = appended(self.data, rows)
        self._require_fitted([*sequence_names(data), *too_short(data)])
        result = Fits(self._fitted, self._scores, self._makers, data)
        for name in self:  # A value that a model cannot take is refused now.
            try:
                result[name]
            except ValueError as error:
                raise ValueError(f"For {name!r}: {error}") from None
        return result

    def __getitem__(self, name: Hashable) -> Fit:
        if name not in self._makers:
            why = self.failures.get(name, "There is no series of that name.")
            raise KeyError(f"{name!r} has no fit. {why}")
        self._built[name] = self._fit(name)
        return self._built[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __repr__(self) -> str:
        counts = self._scores["status"].value_counts().items()
        return f"Fits({len(self._scores)} series: {', '.join(f'{n} {s}' for s, n in counts)})"

    @cached_property
    def failures(self) -> dict[Hashable, str]:
        """Why each series that has no fit has none."""
        return dict(self._scores["note"][self._scores["status"] == FAILED].items())  # pyright: ignore

    @property
    def notes(self) -> tuple[str, ...]:
        """What went wrong, over all the series. Each `Fit` has its own `notes` too."""
        troubles = {
            FAILED: "could not be fitted",
            "degenerate": "have a regime whose variance collapsed in every start",
            "capped": "stopped short of an optimum",
        }
        notes = []
        for status, trouble in troubles.items():
            reasons: Any = self._scores["note"][self._scores["status"] == status]
            if names := reasons.index.tolist():
                why = f" For {names[0]!r}: {reasons.iloc[0]}" if reasons.iloc[0] else ""
                notes.append(
                    f"{len(names)} of {len(self._scores)} series {trouble}: {_few(names)}.{why}"
                )
        return tuple(notes)

    @cached_property
    def params(self) -> pd.DataFrame:
        """`estimates()` with its defaults."""
        return self.estimates()

    def estimates(self, **options: Any) -> pd.DataFrame:
        """A row for each parameter of each series, with its standard error."""
        return self._table(None, lambda fit, *_: fit.estimates(**options))

    def regimes(self, data: Any = None, **options: Any) -> pd.DataFrame:
        """Each regime's probability on each row."""
        return self._table(data, lambda fit, own, _: fit.regimes(own, **options))

    def predict(self, data: Any = None, **options: Any) -> pd.DataFrame:
        """The prediction of each row, from the rows before it."""
        return self._table(data, lambda fit, own, _: fit.predict(own, **options))

    def forecast(
        self, steps: int, *, data: Any = None, inputs: Any = None, **options: Any
    ) -> pd.DataFrame:
        """The `steps` rows after each series. Give `inputs` and `given` by name, or once for all."""
        columns = self.data.labels.columns
        wanted = list(needed_inputs(columns, require_count("steps", steps, 1)))
        sampling = Sampling.parse(None, options.pop("seed", 0))
        names, given = self._scores.index.tolist(), options.pop("given", None)
        each = inputs_by_sequence(inputs, wanted, columns, names, steps)
        tables = None if given is None else given_by_sequence(given, self.data, names)

        def forecast(fit: Fit, own: Design | None, name: Hashable) -> pd.DataFrame:
            seed: Any = sampling._replace(series=self._scores.index.get_loc(name))
            future = each.get(name, each.get(None))
            known = tables and tables[seed.series]
            return fit.forecast(steps, data=own, inputs=future, seed=seed, given=known, **options)

        return self._table(continued(self.data, data), forecast)

    def evaluate(self, data: Any = None, **options: Any) -> pd.DataFrame:
        """A row of scores for each series; with several targets, for each of those."""
        table = self._table(data, lambda fit, own, _: pd.DataFrame(fit.evaluate(own, **options)).T)
        return table.droplevel(-1) if self.data.targets.shape[1] == 1 else table

    def summary(self) -> str:
        """The model, and the scores of the series, as text."""
        return summarise_fits(
            self[next(iter(self))], self._scores, self.notes, len(self.data) - len(self._fitted)
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write all the fits and their data as one file, atomically, for `jh.load`."""
        each = (fields_of(self._fit(name)) for name in self)
        archive.write(path, encode_fits(self._fitted, self._appended, self._scores, each))

    def _fit(self, name: Hashable) -> Fit:
        fit = self._built.get(name) or self._build(name)
        if len(self) <= MAX_KEPT:
            self._built[name] = fit
        return fit

    def _build(self, name: Hashable) -> Fit:
        with float64():
            fit = self._makers[name](self._fitted_series[name])
        if self._appended is None or self._series[name].labels.table.equals(fit.data.labels.table):
            return fit
        return with_appended(fit, self._series[name])

    def _require_fitted(self, names: Iterable[Hashable]) -> None:
        if unknown := [name for name in names if name not in self._scores.index]:
            raise ValueError(
                f"The data hold series that were not fitted: {_few(unknown)}. Those that were "
                f"are {_few(list(self))}."
            )

    @waiting("going through the series")
    def _table(
        self, data: Any, ask: Callable[[Fit, Design | None, Hashable], pd.DataFrame]
    ) -> pd.DataFrame:
        series = self._series
        if data is not None:
            series = Separate(conform(data, self.data.labels.columns))
            self._require_fitted(series)
        tables, faults, doubts = {}, {}, {}
        for name in filter(self.__contains__, series):
            with gathered_warnings() as raised:
                try:
                    tables[name] = ask(
                        self._fit(name), None if data is None else series[name], name
                    )
                except FAULTS as fault:
                    faults[name] = fault
            doubts |= {name: raised[0]} if raised else {}
        if not tables:
            raise next(iter(faults.values()), ValueError("None of these series has a fit."))
        for troubles, what in (faults, "are left out"), (doubts, "gave a warning"):
            if names := list(troubles):
                first = f"For {names[0]!r}: {troubles[names[0]]}"
                warn(f"{len(names)} series {what}: {_few(names)}. {first}", FitWarning)
        inner = next(iter(tables.values())).index.names
        return pd.concat(tables, names=[*self._scores.index.names, *inner])


def _few(names: list[Hashable]) -> str:
    return ", ".join(map(repr, as_python(names[:5]))) + ", …" * (len(names) > 5)

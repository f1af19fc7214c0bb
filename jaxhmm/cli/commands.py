"""One function for each command."""

import os
import re
import sys
from argparse import Namespace
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxhmm as jh
from jaxhmm.cli.arguments import parse_lags
from jaxhmm.compiling import float64
from jaxhmm.data.design import labels
from jaxhmm.data.future import extend
from jaxhmm.messages import require_count

READING = ("missing", "dayfirst", "decimal", "separator", "header", "encoding", "sheet")
MODEL = (
    "regimes",
    "hidden",
    "family",
    "activation",
    "covariance",
    "initial",
    "shared",
    "intercept",
)
ESTIMATION = ("restarts", "criterion", "weight_decay", "checkpoint", "seed")
COLUMNS = ("quantiles", "exceed", "regimes", "experts", "average", "seed")


def fit(options: Namespace) -> None:
    data, train = _design(options)
    options.hidden, options.method = (
        each[0] if each and len(each) == 1 else each for each in (options.hidden, options.method)
    )
    model = jh.build_model(train, **_given(options, *MODEL, "depth", "mean_adjusted"))
    settings = _given(options, *ESTIMATION, "method", "max_iterations")
    _conclude(jh.fit(model, train, progress=_progress(options), **settings), data, options)


def select(options: Namespace) -> None:
    data, train = _design(options)
    result: Any = jh.select(
        train, progress=_progress(options), **_given(options, *MODEL, *ESTIMATION, "rule")
    )
    _conclude(result, data, options)
    if options.history:
        _write(result.history.rename_axis("row"), options.history)


def predict(options: Namespace) -> None:
    table = jh.load(options.model).predict(
        _read(options.data, options), **_given(options, *COLUMNS, "horizon")
    )
    _write(table, options.output)


def forecast(options: Namespace) -> None:
    data, inputs = _read(options.data, options), _read(options.inputs, options)
    table = jh.load(options.model).forecast(
        options.steps, data=data, inputs=inputs, **_given(options, *COLUMNS)
    )
    _write(table, options.output)


def simulate(options: Namespace) -> None:
    """The first lags are the last values of the training data; the first regime is drawn afresh."""
    result, steps = jh.load(options.model), require_count("--steps", options.steps, 1)
    future = extend(result.data, steps, _read(options.inputs, options))[-steps:]
    columns, table, _ = labels(future)
    history = table.iloc[:-steps, : len(columns.targets)].dropna().to_numpy()
    inputs = future.regressors[:, len(columns.lags) * len(columns.targets) :]
    with float64():
        key = jax.random.key(options.seed)
        drawn = jh.simulate(
            result.model,
            steps,
            key=key,
            inputs=inputs,
            transition_inputs=future.transition_inputs,
            history=history,
        )
    series = pd.DataFrame(np.asarray(drawn.observations), future.index, pd.Index(columns.targets))
    series.insert(series.shape[1], "regime", np.asarray(drawn.regimes), allow_duplicates=True)
    _write(series, options.output)


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _progress(options: Namespace) -> bool | None:
    return False if options.quiet else None


def _read(path: str | None, options: Namespace) -> Any:
    if path is None:
        return None
    if path in jh.datasets.NAMES and not os.path.isfile(path):
        return jh.datasets.load(path)
    settings = _given(options, *READING, "time")
    if options.time and all(name.isdigit() for name in options.time):
        settings["time"] = [int(name) for name in options.time]
    return jh.read_table(path, **settings)


def _design(options: Namespace) -> tuple[jh.Design, jh.Design]:
    """All the rows, and those to fit. A folder that cannot take the results is refused first."""
    for path in filter(None, [options.save, getattr(options, "history", None)]):
        if os.path.isdir(path) or not os.access(os.path.dirname(path) or ".", os.W_OK):
            raise ValueError(
                f"Cannot write {path}: it is a folder, or its folder is missing or read-only."
            )
        if (
            os.path.exists(path)
            and os.path.exists(options.data)
            and os.path.samefile(path, options.data)
        ):
            raise ValueError(f"{path} is the data file, and would be overwritten.")
    table = _read(options.data, options)
    names = {str(name): name for name in table}  # A file without a header has numbered columns.

    def terms(words: list[str] | None) -> dict[Any, Any] | None:
        found = {}
        for word in words or ():
            lagged = word not in names and re.fullmatch(r"(.+):([\d,]+)", word)
            name, lags = (lagged[1], parse_lags(lagged[2])) if lagged else (word, 0)
            listed = lags if isinstance(lags, list) else range(1, lags + 1) or [0]
            found.setdefault(names.get(name, name), []).extend(listed)
        return found or None

    data = jh.design(
        table,
        target=options.target and [names.get(name, name) for name in options.target],
        lags=options.lags or 0,
        inputs=terms(options.inputs),
        transition_inputs=terms(options.transition_inputs),
        freq=int(options.freq) if options.freq and options.freq.isdigit() else options.freq,
    )
    if require_count("--holdout", options.holdout or 0) >= len(data):
        raise ValueError(f"--holdout {options.holdout} leaves none of the {len(data)} rows to fit.")
    return data, data[: len(data) - (options.holdout or 0)]


def _conclude(result: jh.Fit, data: jh.Design, options: Namespace) -> None:
    if options.save:
        result.save(options.save)
    print(result.summary())
    if options.holdout:
        print(f"\nHeld out: the last {options.holdout} rows, one step ahead, with 90% intervals")
        scores = pd.DataFrame(result.evaluate(data, last=options.holdout)).T
        print(scores.to_string(float_format="{:.5g}".format))


def _write(table: pd.DataFrame, path: str | None) -> None:
    table = table.set_axis(
        [":".join(map(str, name)) if isinstance(name, tuple) else name for name in table], axis=1
    )
    levels = [name or "row" for name in table.index.names]
    table = table.rename_axis(levels).reset_index(allow_duplicates=True)
    text = [i for i, dtype in enumerate(table.dtypes) if dtype.kind == "O"]
    for i in text:
        table.isetitem(i, table.iloc[:, i].map(_as_text))
    table.rename(columns=_as_text).to_csv(path or sys.stdout, index=False, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that begins like a formula; an apostrophe keeps it text."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(
        ("=", "+", "-", "@", "\t", "\r")
    )
    return f"'{cell}" if is_formula else cell

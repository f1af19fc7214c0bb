"""A function for each command, from its parsed options to the library's calls."""

import inspect
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from pandas.api.typing import DataFrameGroupBy

import jaxhmm as jh
from jaxhmm.cli import arguments as flags
from jaxhmm.cli.output import show, write_table
from jaxhmm.cli.parsing import option_of, parse_lags
from jaxhmm.data import columns as roles
from jaxhmm.data.appending import continued
from jaxhmm.data.future import extended, joined_futures
from jaxhmm.data.leaving import all_names, named
from jaxhmm.data.reading import IfPresent
from jaxhmm.data.sequences import last_rows, sequence_names, take
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.data.text import decoded
from jaxhmm.data.times.dates import is_row_numbers
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.forecasting.tables import as_levels, quantile_name
from jaxhmm.models.simulation import MAX_SIMULATED
from jaxhmm.models.visits import Visits
from jaxhmm.plot.canvas import Axes
from jaxhmm.plot.series import FAN, draw_forecast, rows_before
from jaxhmm.recipe import first_lags
from jaxhmm.results.base import Result
from jaxhmm.results.ensembles import Combination
from jaxhmm.results.fit import require_fit
from jaxhmm.results.storage.archive import looks_saved
from jaxhmm.support.compiling import float64
from jaxhmm.support.files import replaced
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import gathered_warnings, require_count, require_known, warn

# The quantiles that a forecast has by default, if its model was chosen automatically.
BAND = 0.05, 0.95
# The rows of a file, which `--by` may have split.
Grouped = pd.DataFrame | DataFrameGroupBy


def fit(options: Namespace) -> None:
    data, train = _design(options)
    model = _model(options, train)
    if options.each and not options.by:
        raise ValueError("--each needs --by, the column that names each series.")
    if options.scores and not options.each:
        raise ValueError("--scores goes with --each.")
    if options.each and options.posterior:
        raise ValueError("--posterior is for one fit, and not for --each. --prior serves both.")
    if options.each:
        result = jh.fit_each(model, train, **_estimation(options))
        _conclude_each(result, data, options)
    else:
        result = jh.fit(model, train, **_estimation(options))
        _conclude(result, data, options)
    if options.estimates:
        write_table(result.estimates(**_given(options, "information")), options.estimates)


def select(options: Namespace) -> None:
    settings, options.transform = _given(options, *flags.SELECT, *flags.ANY_MODEL), None
    if options.average and (options.posterior or options.information):
        raise ValueError("--posterior and --information are for one model, and not for --average.")
    if options.regimes == ["auto"]:
        settings["regimes"] = "auto"
    data, train = _design(options)
    result: Any = jh.select(train, **settings | _families(options, data) | _estimation(options))
    _conclude(result, data, options)
    if options.history:
        search = result.scores if options.average else result.history.rename_axis("row")
        write_table(search, options.history)


def backtest(options: Namespace) -> None:
    if looks_saved(options.data) or _given(options, *flags.REPEATED):
        return _backtest_automatic(options)
    if options.by_series or options.by_step:
        raise ValueError(
            "--by-series and --by-step go with --autofit, or with a fit that `forecast` saved."
        )
    data, _ = _design(options)
    model, settings = _model(options, data), _given(options, *flags.BACKTEST)
    has_regimes = model.n_regimes > 1 or bool(options.probabilities)
    test: Any = jh.backtest(model, data, regimes=has_regimes, **settings | _estimation(options))
    if options.probabilities:
        write_table(test.regimes, options.probabilities)
    if options.estimates:
        write_table(test.params, options.estimates)
    if not options.quiet:
        print(_scores_in_words(pd.DataFrame(test.scores).T), file=sys.stderr)
        switches = f" The likeliest regime switched {test.switches} time(s)." if has_regimes else ""
        print(f"There were {len(test.fits)} fit(s).{switches}", file=sys.stderr)
    write_table(test.predictions, options.output)


def _backtest_automatic(options: Namespace) -> None:
    is_saved, roles = looks_saved(options.data), ("target", "by", "inputs", "season", "freq")
    of_models = (
        *flags.DESIGN,
        *flags.MODEL,
        *flags.STATE_SPACE,
        *flags.FIT,
        "probabilities",
        "estimates",
    )
    for name in _given(options, *of_models, *flags.REPEATED).keys() - {"seed"}:
        if is_saved or name not in (*roles, *map(option_of, flags.REPEATED)):
            why = (
                "a saved fit, which brings its own options" if is_saved else "--autofit or --direct"
            )
            raise ValueError(f"{flags.FLAGS[name].split()[0]} does not go with {why}.")
    if is_saved:
        result = jh.load(options.data)
    else:
        table = _read(options.data, options)
        result = _autofitted(table, _named(options.inputs, table), options.horizon or 1, options)
    settings = _given(options, *flags.BACKTEST, "seed")
    test: Any = jh.backtest(result, progress=False if options.quiet else None, **settings)
    for name, path in _given(options, "by_series", "by_step").items():
        write_table(getattr(test, name), path)
    if not options.quiet:
        scores = pd.concat([test.by_step, test.accuracy.to_frame("all").T]).rename_axis(
            columns="step"
        )
        print(
            f"{_scores_in_words(scores, 40)}\nThere were {len(test.fits)} fit(s).", file=sys.stderr
        )
    write_table(test.forecasts, options.output)


def predict(options: Namespace) -> None:
    result, data = _loaded(options), _sequences(options.data, options)
    _deliver(result.predict(data, **_given(options, *flags.PREDICT)), result, options)


def regimes(options: Namespace) -> None:
    last = _last(options)
    result, data = _loaded(options), _sequences(options.data, options)
    table = _probabilities(result, data, _given(options, "kind"))
    _deliver(_last_rows(table, result, data, last), result, options)


def states(options: Namespace) -> None:
    last = _last(options)
    result, data = _loaded(options), _sequences(options.data, options)
    fit = result if isinstance(result, jh.Fits) else require_fit(result)
    if options.nowcast and options.kind:
        raise ValueError("--nowcast uses all the rows, and takes no --kind.")
    table = (fit.nowcast if options.nowcast else fit.states)(
        data, **_given(options, "kind", "quantiles")
    )
    _deliver(_last_rows(table, result, data, last), result, options)


def rates(options: Namespace) -> None:
    result = _require_one(_loaded(options), "rates")
    fit, asked = require_fit(result), _given(options, "at", "level")
    if len(_given(options, "hazard_ratios", "mean_stays", "until")) > 1:
        raise ValueError("Give only one of --hazard-ratios, --mean-stays and --until.")
    if options.hazard_ratios and options.at:
        raise ValueError("A hazard ratio is the same at any values, and takes no --at.")
    if options.hazard_ratios:
        table = fit.hazard_ratios(**asked)
    elif options.until is not None:
        table = fit.time_in_regimes(options.until, **asked)
    else:
        table = (fit.mean_stays if options.mean_stays else fit.rates)(**asked)
    if options.plot:
        with _figure(options.plot) as ax:
            jh.plot.prevalence(fit, ax=ax)
    _deliver(table, result, options)


@contextmanager
def _figure(path: str) -> Iterator[Axes]:
    """Axes to draw on, which are then written to `path`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4), layout="constrained")
    yield figure.subplots()
    with replaced(path) as draft:
        figure.savefig(draft, dpi=150)


def _last(options: Namespace) -> int | None:
    return None if options.last is None else require_count("--last", options.last, 1)


def _last_rows(
    table: pd.DataFrame, result: Result, data: Grouped | None, last: int | None
) -> pd.DataFrame:
    if last is None:
        return table
    names = list(range(_naming_levels(result, data)))
    return (table.groupby(level=names) if names else table).tail(last)


def _probabilities(result: Result, data: Grouped | None, kind: dict[str, Any]) -> pd.DataFrame:
    """A posterior's are those of its estimate. Each member of a combination has its own."""
    if isinstance(result, Combination):
        each = {name: _probabilities(own, data, kind) for name, own in result.members.items()}
        return pd.concat(each, axis=1, join="inner")
    if isinstance(result, jh.DirectFit):
        raise ValueError(
            "A DirectFit has no filter. For the probabilities that its networks give to their "
            "regimes, use predict --regimes or forecast --regimes."
        )
    fit = result if isinstance(result, jh.Fits) else require_fit(result)
    return fit.regimes(data, **kind).add_prefix("regime")


def _naming_levels(result: Result, data: Grouped | None) -> int:
    """How many levels of the index name the sequence, in a table of the rows of `data`."""
    if isinstance(result, jh.Fits):
        return result.data.labels.depth
    with gathered_warnings():
        return result.predictor.conformed(data).labels.depth


def forecast(options: Namespace) -> None:
    require_count("steps", options.steps, 1)
    if options.plot and _given(options, *flags.SUMS):
        raise ValueError(
            "--plot draws a series' own forecast, and takes no --totals or --cumulative."
        )
    if options.level is not None and not options.effects:
        raise ValueError("--level goes with --effects. For a forecast's band, give --quantiles.")
    result = None
    if looks_saved(options.model):
        if unused := _given(options, *flags.AUTOMATIC):
            flag = next(iter(unused)).replace("_", "-")
            raise ValueError(f"--{flag} is for a file of data, and {options.model} is a saved fit.")
        result = _loaded(options)
    data, inputs = _sequences(options.data, options), _read(options.inputs, options)
    if inputs is not None and set(_named(options.by, inputs)) <= set(inputs):
        inputs = _grouped(inputs, options)
    if result is None:
        result = _automatic(options, inputs)
    is_text = any(result.data.labels.columns.symbols)
    if isinstance(result, Combination | jh.DirectFit) and not is_text:
        options.quantiles = options.quantiles or BAND  # Whether it was chosen today or is saved.
    if data is not None:
        _point_out_append(result, data, options.data)
    asked: dict[str, Any] = {"data": data, "inputs": inputs}
    asked |= _given(options, *flags.COLUMNS, *flags.SUMS)
    if options.totals is not None:
        asked["totals"] = _named(options.totals, result.data.labels.levels) or True
    asked |= _given(options, "components")
    if options.effects:
        write_table(result.effects(**_given(options, "level")), options.effects)
    if options.plot:
        table = _plotted(_require_one(result, "--plot"), asked, options)
    else:
        table = result.forecast(options.steps, **asked)
    _deliver(table, result, options)


def _point_out_append(result: Result, data: Grouped, path: str) -> None:
    """A short file with no times may well hold the next rows, but nothing in it says so."""
    table = data if isinstance(data, pd.DataFrame) else data.obj
    own = result.data
    if is_row_numbers(table.index) and len(table) < len(own) and continued(own, data) is data:
        warn(
            f"The rows of {path} have no times that follow the fit's, so they are taken as a series "
            "of their own. If they come straight after the fit's rows, give them with --append.",
            jh.DataWarning,
        )


def _plotted(result: Result, asked: dict[str, Any], options: Namespace) -> pd.DataFrame:
    """The table that is `asked` for. It and the figure come from one forecast."""
    targets = result.predictor.training.labels.columns.targets
    target, *others = _named(options.target, targets) or [None]
    if others:
        raise ValueError("--plot draws one column, and --target names several.")
    levels = as_levels(options.quantiles or ())
    with gathered_warnings():  # The forecast gives them.
        past = rows_before(result, asked["data"], target)
    asked["quantiles"] = (*levels, *FAN)
    table = result.forecast(options.steps, **asked)
    with _figure(options.plot) as ax:
        draw_forecast(result, past, table.tail(options.steps), None, target, ax)
    unasked = set(map(quantile_name, FAN)) - set(map(quantile_name, levels))
    return table.loc[:, ~table.columns.get_level_values(-1).isin(unasked)]


def _loaded(options: Namespace) -> Any:
    """The saved result, with the rows of `--append`, and without the series of `--drop`."""
    if options.save and not (options.append or options.drop):
        raise ValueError(
            f"--save needs --append or --drop, since {options.model} is saved already."
        )
    if options.revise and not options.append:
        raise ValueError("--revise goes with --append, the file of the new values.")
    result = jh.load(options.model)
    # A few rows may not show that the codes 0 and a, or 007, are text. The fit knows.
    columns = result.data.labels.columns
    coded = [*columns.levels, *[columns.regime_column] * bool(columns.censored)]
    coded = [name for name in coded if isinstance(name, str) and name != roles.CENSORED]
    options.text = [*(options.text or ()), *coded]
    known = all_names(result.data).to_frame(index=False).infer_objects()
    options.names = [
        name
        for name in known.select_dtypes(exclude=["number", "bool", "datetime"])
        if isinstance(name, str)
    ]
    for path in options.append or ():
        result = result.append(_sequences(path, options), revise=bool(options.revise))
    return _after_drop(result, options)


def _after_drop(result: Any, options: Namespace) -> Any:
    return result.drop(_series_named(options.drop, result.data)) if options.drop else result


def _series_named(words: list[str], data: jh.Design) -> list[Hashable]:
    """Each word is a name, with commas between its parts; or `COLUMN=VALUE`, for all that have that value."""
    known, found = all_names(data), []
    written = {",".join(map(str, n)) if isinstance(n, tuple) else str(n): n for n in known}
    for word in words:
        column, _, value = word.partition("=")
        if word in written or column not in map(str, known.names):
            found.append(written.get(word, word))
        else:
            [column] = _named([column], known.names)
            found += named(data, {column: _named([value], known.unique(known.names.index(column)))})
    return found


def _deliver(table: pd.DataFrame, result: Result, options: Namespace) -> None:
    if (options.append or options.drop) and options.save:
        result.save(options.save)
    write_table(table, options.output)


def _automatic(options: Namespace, future: Grouped | None) -> jh.Ensemble | jh.DirectFit:
    """`autofit` or `fit_direct` on a file. The inputs are the columns that the `future` has too."""
    if given := _given(options, "append", "revise"):
        raise ValueError(f"--{min(given)} is for a saved fit, and {options.model} is not one.")
    if options.average or ((options.regimes or options.experts) and not options.direct):
        raise ValueError(
            "--regimes, --experts and --average are for a fit that `jaxhmm fit` has saved."
        )
    as_levels(options.quantiles or ())
    table = _read(options.model, options)
    ahead = [] if future is None else getattr(future, "obj", future).columns
    horizon = options.steps if options.horizon is None else options.horizon
    result = _autofitted(table, [name for name in ahead if name in table], horizon, options)
    result = _after_drop(result, options)
    if options.save and not options.drop:  # `_deliver` saves what has been changed.
        result.save(options.save)
    if not options.quiet:
        print(result.summary(), file=sys.stderr)
    return result


def _autofitted(
    table: pd.DataFrame, ahead: list[Hashable], horizon: int, options: Namespace
) -> jh.Ensemble | jh.DirectFit:
    """The columns that are known `ahead` are its inputs, unless they have another role."""
    targets, past, by = (
        _named(words, table) for words in (options.target, options.past_inputs, options.by)
    )
    if options.every_column:
        others = *targets, *past, *by, *ahead
        targets += [name for name in table.select_dtypes("number") if name not in others]
    inputs = [name for name in ahead if name not in (*targets, *past, *by)]
    return (jh.fit_direct if options.direct else jh.autofit)(
        table,
        target=targets or None,
        inputs=inputs or None,
        past_inputs=past,
        by=by or None,
        horizon=horizon,
        progress=False if options.quiet else None,
        **_given(options, "season", "seed", "absent", "freq", "holidays"),
    )


def simulate(options: Namespace) -> None:
    """The first lags are the last values of the training data; the first regime is drawn afresh."""
    loaded = _require_one(_loaded(options), "simulate")
    result = require_fit(loaded)
    steps = require_count("steps", options.steps, 1, MAX_SIMULATED)
    width = result.data.regressors.shape[1] + result.model.states.n_states + 10
    require_memory(4 * steps * width, f"{steps:,} steps", "Ask for fewer.")
    tables = []
    with float64():
        key, sampling = jax.random.key(options.seed), Sampling(seed=options.seed % 2**64)
        for number, rows in enumerate(extended(result.data, steps, _read(options.inputs, options))):
            own_key = jax.random.fold_in(key, number) if number else key
            past = first_lags(result, rows[:-steps], sampling.branch(number))
            tables.append(_simulated(result.model, past, rows[-steps:], own_key))
    _deliver(joined_futures(tables, result.data), loaded, options)


def _simulated(
    model: jh.Switching, past: np.ndarray, future: jh.Design, key: PRNGKeyArray
) -> pd.DataFrame:
    """The rows of `future` drawn after the values `past`, on the scale of the data, with their regimes."""
    columns = future.labels.columns
    drawn = jh.simulate(
        model,
        len(future),
        key=key,
        inputs=future.regressors[:, len(columns.regressors) - len(columns.inputs) :],
        transition_inputs=future.transition_inputs[
            :, [t.column not in columns.targets for t in columns.covariates]
        ],
        history=columns.scale.modelled(past),
    )
    values = columns.scale.continued(past, np.asarray(drawn.observations))
    index: Any = future.index
    if isinstance(drawn, Visits):  # An entry brings its row forward, and so the later ones.
        early = np.cumsum(future.transition_inputs[:, -1] - np.asarray(drawn.gaps))
        labels = [index.get_level_values(i) for i in range(index.nlevels)]
        labels[-1] -= pd.to_timedelta(early, "D") if labels[-1].dtype.kind == "M" else early
        index = pd.MultiIndex.from_arrays(labels) if index.nlevels > 1 else labels[0]
    series = pd.DataFrame(values, index, pd.Index(columns.targets))
    series = decoded(series, columns.levels)
    series.insert(series.shape[1], "regime", np.asarray(drawn.regimes), allow_duplicates=True)
    return series


def _require_one(result: Result, purpose: str) -> Result:
    if isinstance(result, jh.Fits):
        raise ValueError(
            f"{purpose} is for one fit, and this file holds one for each of {len(result)} series. "
            "Save one of them: jh.load(FILE)[NAME].save(OTHER_FILE)."
        )
    return result


def _given(options: Namespace, *usages: str) -> dict[str, Any]:
    """Those of these options that were given, by name. A list of pairs becomes a dictionary."""
    given = {}
    for name in map(option_of, usages):
        if (value := getattr(options, name)) is not None:
            is_pairs = isinstance(value, list) and value and isinstance(value[0], tuple)
            given[name] = dict(value) if is_pairs else value
    return given


def _named(words: Iterable[str] | None, columns: Iterable[Hashable]) -> list[Hashable]:
    """The columns that `words` name, which in a file without a header are numbers."""
    names = {str(name): name for name in columns}
    return [names.get(word, word) for word in words or ()]


def _sharing(key: str, columns: Iterable[Hashable]) -> list[Hashable]:
    """The columns that share a family, written as `a+b+c`."""
    return _named([key] if key in map(str, columns) else key.split("+"), columns)


def _families(options: Namespace, data: jh.Design) -> dict[str, Any]:
    """The options of `build_model` that name targets."""
    targets, given = data.labels.columns.targets, {}
    if isinstance(each := options.family, dict):
        given["family"] = {tuple(_sharing(key, targets)): name for key, name in each.items()}
    if options.zero_inflated is not None:
        given["zero_inflated"] = _named(options.zero_inflated, targets) or True
    return given


def _model(options: Namespace, data: jh.Design) -> jh.Switching:
    settings = _given(options, *flags.MODEL) | _families(options, data)
    if len(options.hidden or ()) == 1:
        settings["hidden"] = options.hidden[0]
    if options.exact == []:
        settings["exact"] = True
    if not (of_state := _given(options, *flags.STATE_SPACE)):
        return jh.build_model(data, **settings)
    if unknown := settings.keys() - inspect.signature(jh.build_state_space).parameters.keys():
        given, chosen = (flags.FLAGS[min(names)].split()[0] for names in (unknown, of_state))
        raise ValueError(
            f"{chosen} gives the model a continuous state, and such a model takes no {given}."
        )
    of_state["quarterly"] = _named(options.quarterly, data.labels.columns.targets)
    return jh.build_state_space(data, **settings | of_state)


def _estimation(options: Namespace) -> dict[str, Any]:
    """The options of `fit`, which `fit_each`, `select` and `backtest` take too."""
    settings = _given(options, *flags.FIT, "checkpoint")
    if len(options.method or ()) == 1:
        settings["method"] = options.method[0]
    if options.prior:
        settings["prior"] = jh.Prior(**{k: v for each in options.prior for k, v in each.items()})
    return settings | {"progress": False if options.quiet else None}


def _read(path: str | None, options: Namespace) -> Any:
    if path is None:
        return None
    if path in jh.datasets.NAMES and not os.path.isfile(path):
        return jh.datasets.load(path)
    settings = _given(options, *flags.READING)
    if path != (options.model or options.data):  # It is a further file.
        settings["text"] = list(map(IfPresent, options.text or ()))
    # Read as numbers, names such as 007 would change, and 1.1 would be one with 1.10.
    names = options.by if options.names is None else options.names
    names = [name for name in names or () if name not in (options.text or ())]
    settings["text"] = [*settings.get("text", ()), *map(IfPresent, names)]
    if options.time and all(name.isdigit() for name in options.time):
        settings["time"] = [int(name) for name in options.time]
    with warnings.catch_warnings():
        if options.continuous_time is not None:
            warnings.filterwarnings("ignore", "No time was found")
        table = jh.read_table(path, **settings)
    for name in names if options.names is None else ():
        if name in table and table[name].astype(str).str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
            table[name] = table[name].astype(int)
    # As categories, codes such as 0 and a can be an input.
    by = _named(options.by, table)
    codes = [name for name in options.text or () if name in table and name not in by]
    return table.astype(dict.fromkeys(codes, "category"))


def _grouped(table: pd.DataFrame, options: Namespace) -> Grouped:
    by = _named(options.by, table)
    for name in by:
        require_known("column to split by", name, table.columns)
    return table.groupby(by) if by else table


def _sequences(path: str | None, options: Namespace) -> Grouped | None:
    return None if path is None else _grouped(_read(path, options), options)


def _lags_of_inputs(words: list[str], table: pd.DataFrame) -> dict[Hashable, list[int]]:
    """Each word is a column, at lag 0, or `COLUMN:LAGS`."""
    found = {}
    for word in words:
        lagged = word not in map(str, table) and re.fullmatch(r"(.+):([\d,]+)", word)
        name, lags = (lagged[1], parse_lags(lagged[2])) if lagged else (word, 0)
        listed = roles.parse_lags(f"the lags of {name!r}", lags, least=0) or [0]
        found.setdefault(_named([name], table)[0], []).extend(listed)
    return found


def _design(options: Namespace) -> tuple[jh.Design, jh.Design]:
    """All the rows, and those to fit."""
    if options.censored:  # Its labels may be words among numbers.
        labelled = [options.known_regimes] if options.known_regimes else options.target or []
        options.text = [*(options.text or ()), *labelled]
    table, settings = _read(options.data, options), _given(options, *flags.DESIGN)
    if isinstance(options.family, dict):
        settings["target"] = [name for key in options.family for name in _sharing(key, table)]
    for name, words in _given(options, "target", "by").items():
        settings[name] = _named(words, table)
    for name, word in _given(options, "known_regimes", "continuous_time").items():
        [settings[name]] = _named([word], table)
    for name, words in _given(options, "inputs", "transition_inputs").items():
        settings[name] = _lags_of_inputs(words, table)
    data = jh.design(table, **settings)
    if not require_count("--holdout", options.holdout or 0):
        return data, data
    kept = np.setdiff1d(np.arange(len(data)), last_rows(data, options.holdout))
    if not len(kept):
        raise ValueError(f"--holdout {options.holdout} leaves none of the {len(data)} rows to fit.")
    return _with_training_rows(data, kept) if options.each else data, take(data, kept)


def _with_training_rows(data: jh.Design, kept: RowNumbers) -> jh.Design:
    """Those series that have some of the rows `kept`. With `--each`, the others get no fit."""
    owners, names = data.first.cumsum() - 1, sequence_names(data)
    if len(lost := names.delete(np.unique(owners[kept]))):
        warn(
            f"--holdout leaves no row to fit in {len(lost)} of {len(names)} series, which are left "
            f"out. The first is {lost[0]!r}.",
            jh.DataWarning,
        )
    return take(data, np.flatnonzero(np.isin(owners, owners[kept])))


def _scores_in_words(scores: pd.DataFrame, max_rows: int | None = None) -> str:
    return scores.to_string(max_rows=max_rows, float_format="{:.5g}".format)


def _conclude(result: Any, data: jh.Design, options: Namespace) -> None:
    """Show a fit, save it, and score it on the rows of `data` that were held out."""
    show(result.summary(**_given(options, "information")))
    if options.posterior:
        result = result.posterior(options.posterior, seed=options.seed)
        show(f"\n{result.summary()}")
    if options.save:
        result.save(options.save)
    if options.holdout:
        each = " of each sequence" if data.labels.is_panel else ""
        band = "" if all(data.labels.columns.symbols) else ", with 90% intervals"
        show(f"\nHeld out: the last {options.holdout} rows{each}, one step ahead{band}")
        show(_scores_in_words(pd.DataFrame(result.evaluate(data, last=options.holdout)).T))


def _conclude_each(result: jh.Fits, data: jh.Design, options: Namespace) -> None:
    if options.save:
        result.save(options.save)
    show(result.summary())
    scores = result.scores
    if options.holdout:
        held = pd.DataFrame(result.evaluate(data, last=options.holdout))
        show(f"\nHeld out: the last {options.holdout} rows of each series, one step ahead")
        show(_scores_in_words(held, max_rows=20))
        scores = scores.join(held.add_prefix("holdout_"))
    if options.scores:
        write_table(scores, options.scores)

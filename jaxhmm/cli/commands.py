"""One function for each command."""

import os
import re
import sys
import warnings
from argparse import Namespace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxhmm as jh
from jaxhmm.cli.output import show, write_table
from jaxhmm.cli.values import parse_lags
from jaxhmm.data import columns as roles
from jaxhmm.data.appending import continued
from jaxhmm.data.common import common_design
from jaxhmm.data.future import extended, joined_futures
from jaxhmm.data.last_values import last_values
from jaxhmm.data.reading.reading import IfPresent
from jaxhmm.data.sequences import RowNumbers, last_rows, sequence_names, take
from jaxhmm.data.text import decoded
from jaxhmm.data.times.dates import is_row_numbers
from jaxhmm.forecasting.forecaster import Forecaster
from jaxhmm.forecasting.forecasts import Continuation
from jaxhmm.forecasting.predictor import Sampling
from jaxhmm.forecasting.tables import as_levels, quantile_name
from jaxhmm.models.simulation import MAX_SIMULATED
from jaxhmm.models.stacked import count_states
from jaxhmm.plot.series import FAN, draw_forecast, rows_before
from jaxhmm.results.combination import Combination, behind
from jaxhmm.results.posterior import fit_behind
from jaxhmm.results.predicting import predictor_of
from jaxhmm.results.record import at_estimate
from jaxhmm.results.storage.archive import looks_saved
from jaxhmm.support.compiling import float64
from jaxhmm.support.files import replaced
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import gathered_warnings, require_count, require_known, warn

READING = ("missing", "dayfirst", "decimal", "separator", "header", "encoding", "sheet", "text")
MODEL = (
    "regimes",
    "hidden",
    "activation",
    "covariance",
    "initial",
    "shared",
    "intercept",
    "skip",
    "link_lags",
    "partial_rows",
    "components",
    "trials",
    "garch",
    "garch_start",
    "moving_average",
    "dwell",
    "sub_states",
)
ESTIMATION = ("restarts", "criterion", "weight_decay", "checkpoint", "seed", "prior")
COLUMNS = ("quantiles", "exceed", "regimes", "experts", "average", "seed", "volatility", "risk")
BAND = 0.05, 0.95


def fit(options: Namespace) -> None:
    data, train = _design(options)
    model, settings = _model(options, train)
    _require_sound_each(options)
    result = (jh.fit_each if options.each else jh.fit)(
        model, train, progress=_progress(options), **settings
    )
    if isinstance(result, jh.Fits):
        _conclude_each(result, data, options)
    else:
        _conclude(result, data, options)
    if options.estimates:
        write_table(result.estimates(**_given(options, "information")), options.estimates)


def _model(options: Namespace, data: jh.Design) -> tuple[jh.Switching, dict[str, Any]]:
    """With the options of `fit`."""
    options.prior = _prior(options)
    options.hidden, options.method = (
        each[0] if each and len(each) == 1 else each for each in (options.hidden, options.method)
    )
    chosen = _families(options, data) | _given(options, *MODEL, "depth", "mean_adjusted", "random")
    chosen |= {name: dict(pairs) for name, pairs in _given(options, "smooth", "fixed").items()}
    return jh.build_model(data, **chosen), _given(options, *ESTIMATION, "method", "max_iterations")


def backtest(options: Namespace) -> None:
    model, settings = _model(options, data := _design(options)[0])
    settings |= _given(options, "start", "horizon", "refit_every", "window", "quantiles")
    has_regimes = model.n_regimes > 1 or bool(options.probabilities)
    test: Any = jh.backtest(
        model, data, regimes=has_regimes, progress=_progress(options), **settings
    )
    if options.probabilities:
        write_table(test.regimes, options.probabilities)
    if options.estimates:
        write_table(test.params, options.estimates)
    if not options.quiet:
        print(pd.DataFrame(test.scores).T.to_string(float_format="{:.5g}".format), file=sys.stderr)
        switches = f" The likeliest regime switched {test.switches} time(s)." * has_regimes
        print(f"There were {len(test.fits)} fit(s).{switches}", file=sys.stderr)
    write_table(test.predictions, options.output)


def _require_sound_each(options: Namespace) -> None:
    if options.each and not options.by:
        raise ValueError("--each needs --by, the column that names each series.")
    if options.scores and not options.each:
        raise ValueError("--scores goes with --each.")
    if options.each and options.posterior:
        raise ValueError("--posterior is for one fit, and not for --each. --prior serves both.")


def select(options: Namespace) -> None:
    (data, train), options.prior = _design(options), _prior(options)
    result: Any = jh.select(
        train,
        progress=_progress(options),
        **_families(options, data),
        **_given(options, *MODEL, *ESTIMATION, "rule"),
    )
    _conclude(result, data, options)
    if options.history:
        write_table(result.history.rename_axis("row"), options.history)


def predict(options: Namespace) -> None:
    result = _loaded(options)
    data = _grouped(_read(options.data, options), options)
    _deliver(result.predict(data, **_given(options, *COLUMNS, "horizon")), result, options)


def regimes(options: Namespace) -> None:
    result = _loaded(options)
    data = _grouped(_read(options.data, options), options)
    last = None if options.last is None else require_count("--last", options.last, 1)
    table = _probabilities(result, data, _given(options, "kind"))
    if last:
        names = list(range(_naming_levels(result, data)))
        table = (table.groupby(level=names) if names else table).tail(last)
    _deliver(table, result, options)


def _probabilities(result: Any, data: Any, kind: dict[str, Any]) -> pd.DataFrame:
    """A posterior's are those of its estimate. Each member of a combination has its own."""
    if isinstance(result, Combination):
        each = {name: _probabilities(own, data, kind) for name, own in result.members.items()}
        return pd.concat(each, axis=1, join="inner")
    if isinstance(result, jh.DirectFit):
        raise ValueError(
            "A DirectFit has no filter. For the probabilities that its networks give to their "
            "regimes, use predict --regimes or forecast --regimes."
        )
    fit: Any = result if isinstance(result, jh.Fits) else fit_behind(result)
    return fit.regimes(data, **kind).add_prefix("regime")


def _naming_levels(result: Any, data: Any) -> int:
    """How many levels of the index name the sequence, in a table of the rows of `data`."""
    if isinstance(result, jh.Fits):
        return result.data.labels.depth
    with gathered_warnings():
        return predictor_of(result).conformed(data).labels.depth


def forecast(options: Namespace) -> None:
    require_count("steps", options.steps, 1)
    result = None
    if looks_saved(options.model):
        if unused := _given(
            options, "season", "horizon", "freq", "direct", "past_inputs", "absent", "every_column"
        ):
            flag = next(iter(unused)).replace("_", "-")
            raise ValueError(f"--{flag} is for a file of data, and {options.model} is a saved fit.")
        result = _loaded(options)
    data, inputs = _grouped(_read(options.data, options), options), _read(options.inputs, options)
    if inputs is not None and options.by and set(_by(inputs, options)) <= set(inputs):
        inputs = _grouped(inputs, options)
    if result is None:
        result = _automatic(options, inputs)
    is_text = any(_own_rows(result).labels.columns.symbols)
    if isinstance(result, Combination | jh.DirectFit) and not is_text:
        options.quantiles = options.quantiles or BAND  # Whether it was chosen today or is saved.
    if data is not None:
        _point_out_append(result, data, options.data)
    asked: dict[str, Any] = _given(options, *COLUMNS) | {"data": data, "inputs": inputs}
    if options.plot:
        table = _plotted(_require_one(result, "--plot"), asked, options)
    else:
        table = result.forecast(options.steps, **asked)
    _deliver(table, result, options)


def _own_rows(result: Any) -> jh.Design:
    if isinstance(result, Combination):
        return common_design([behind(member).data for member in result.members.values()])
    return (result if isinstance(result, jh.Fits) else behind(result)).data


def _point_out_append(result: Any, data: Any, path: str) -> None:
    """A short file with no times may well hold the next rows, but nothing in it says so."""
    table = data if isinstance(data, pd.DataFrame) else data.obj
    own = _own_rows(result)
    if is_row_numbers(table.index) and len(table) < len(own) and continued(own, data) is data:
        warn(
            f"The rows of {path} have no times that follow the fit's, so they are taken as a series "
            "of their own. If they come straight after the fit's rows, give them with --append.",
            jh.DataWarning,
        )


def _plotted(result: Any, asked: dict[str, Any], options: Namespace) -> pd.DataFrame:
    """The table that is `asked` for. It and the figure come from one forecast."""
    from matplotlib.figure import Figure

    names = {str(name): name for name in predictor_of(result).training.labels.columns.targets}
    target, *others = [names.get(name, name) for name in options.target or ()] or [None]
    if others:
        raise ValueError("--plot draws one column, and --target names several.")
    levels = as_levels(options.quantiles or ())
    with gathered_warnings():  # The forecast gives them.
        past = rows_before(result, asked["data"], target)
    table = result.forecast(options.steps, **asked | {"quantiles": (*levels, *FAN)})
    figure = Figure(figsize=(9, 4), layout="constrained")
    draw_forecast(result, past, table.tail(options.steps), None, target, figure.subplots())
    with replaced(options.plot) as draft:
        figure.savefig(draft, dpi=150)
    unasked = set(map(quantile_name, FAN)) - set(map(quantile_name, levels))
    return table.loc[:, ~table.columns.get_level_values(-1).isin(unasked)]


def _loaded(options: Namespace) -> Any:
    """The saved result, with the rows of `--append`."""
    if options.save and not options.append:
        raise ValueError(f"--save needs --append here, since {options.model} is saved already.")
    result = jh.load(options.model)
    # A few rows may not show that the codes 0 and a, or 007, are text. The fit knows.
    coded = [name for name in _own_rows(result).labels.columns.levels if isinstance(name, str)]
    options.text = [*(options.text or ()), *coded]
    for path in options.append or ():
        result = result.append(_grouped(_read(path, options), options))
    return result


def _deliver(table: pd.DataFrame, result: Any, options: Namespace) -> None:
    if options.append and options.save:
        result.save(options.save)
    write_table(table, options.output)


def _automatic(options: Namespace, future: Any) -> jh.Ensemble | jh.DirectFit:
    """`autofit` or `fit_direct` on a file. The inputs are the columns that the `future` has too."""
    if options.append:
        raise ValueError(f"--append is for a saved fit, and {options.model} is not one.")
    if options.average or ((options.regimes or options.experts) and not options.direct):
        raise ValueError(
            "--regimes, --experts and --average are for a fit that `jaxhmm fit` has saved."
        )
    as_levels(options.quantiles or ())
    table = _read(options.model, options)
    names = {str(name): name for name in table}
    targets, past = (
        [names.get(name, name) for name in each or ()]
        for each in (options.target, options.past_inputs)
    )
    given = [] if future is None else getattr(future, "obj", future).columns
    if options.every_column:
        others = *targets, *past, *given, *_by(table, options)
        targets += [name for name in table.select_dtypes("number") if name not in others]
    taken = *targets, *past, *_by(table, options)
    result = (jh.fit_direct if options.direct else jh.autofit)(
        table,
        target=targets or None,
        inputs=[name for name in given if name in table and name not in taken] or None,
        past_inputs=past,
        by=_by(table, options) or None,
        freq=_freq(options),
        horizon=options.steps if options.horizon is None else options.horizon,
        progress=_progress(options),
        **_given(options, "season", "seed", "absent"),
    )
    if options.save:
        result.save(options.save)
    if not options.quiet:
        print(result.summary(), file=sys.stderr)
    return result


def simulate(options: Namespace) -> None:
    """The first lags are the last values of the training data; the first regime is drawn afresh."""
    loaded = _require_one(_loaded(options), "simulate")
    result = fit_behind(loaded)
    steps = require_count("steps", options.steps, 1, MAX_SIMULATED)
    width = result.data.regressors.shape[1] + count_states(result.model) + 10
    require_memory(4 * steps * width, f"{steps:,} steps", "Ask for fewer.")
    tables = []
    with float64():
        key = jax.random.key(options.seed)
        for number, rows in enumerate(extended(result.data, steps, _read(options.inputs, options))):
            own_key = jax.random.fold_in(key, number) if number else key
            draw = partial(
                _drawn, at_estimate(result), Sampling(seed=options.seed % 2**64).branch(number)
            )
            past = last_values(rows[:-steps], draw)
            tables.append(_simulated(result.model, past, rows[-steps:], own_key))
    _deliver(joined_futures(tables, result.data), loaded, options)


def _drawn(forecaster: Forecaster, sampling: Sampling, rows: jh.Design, steps: int) -> np.ndarray:
    ahead = Continuation(forecaster.for_sequences(rows)[0].applied_to(rows), steps)
    return ahead.sample_paths(sampling.branch(len(rows)), 1)[..., 0]


def _simulated(model: jh.Switching, past: np.ndarray, future: jh.Design, key: Any) -> pd.DataFrame:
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
    series = pd.DataFrame(values, future.index, pd.Index(columns.targets))
    series = decoded(series, columns.levels)
    series.insert(series.shape[1], "regime", np.asarray(drawn.regimes), allow_duplicates=True)
    return series


def _require_one(result: Any, purpose: str) -> Any:
    if isinstance(result, jh.Fits):
        raise ValueError(
            f"{purpose} is for one fit, and this file holds one for each of {len(result)} series. "
            "Save one of them: jh.load(FILE)[NAME].save(OTHER_FILE)."
        )
    return result


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if vars(options).get(name) is not None}


def _families(options: Namespace, data: jh.Design) -> dict[str, Any]:
    """The options that name targets. A file without a header has numbered ones."""
    names, given = {str(name): name for name in data.labels.columns.targets}, {}
    if isinstance(family := options.family, dict):
        keys = [tuple(names.get(name, name) for name in _group(key, names)) for key in family]
        family = dict(zip(keys, family.values(), strict=True))
    if family is not None:
        given["family"] = family
    if options.zero_inflated is not None:
        given["zero_inflated"] = [names.get(name, name) for name in options.zero_inflated] or True
    return given


def _group(key: str, names: dict[str, Any]) -> list[str]:
    """The columns that share a family, written as `a+b+c`."""
    return [key] if key in names else key.split("+")


def _prior(options: Namespace) -> jh.Prior | None:
    return options.prior and jh.Prior(**{k: v for each in options.prior for k, v in each.items()})


def _freq(options: Namespace) -> str | int | None:
    return int(options.freq) if options.freq and options.freq.isdigit() else options.freq


def _progress(options: Namespace) -> bool | None:
    return False if options.quiet else None


def _read(path: str | None, options: Namespace) -> Any:
    if path is None:
        return None
    if path in jh.datasets.NAMES and not os.path.isfile(path):
        return jh.datasets.load(path)
    settings = _given(options, *READING, "time")
    if path != vars(options).get("model", vars(options).get("data")):  # It is a further file.
        settings["text"] = list(map(IfPresent, options.text or ()))
    if options.time and all(name.isdigit() for name in options.time):
        settings["time"] = [int(name) for name in options.time]
    with warnings.catch_warnings():
        if vars(options).get("continuous_time") is not None:
            warnings.filterwarnings("ignore", "No time was found")
        table = jh.read_table(path, **settings)
    # As categories, codes such as 0 and a can be an input.
    codes = [
        name for name in options.text or () if name in table and name not in _by(table, options)
    ]
    return table.astype(dict.fromkeys(codes, "category"))


def _by(table: pd.DataFrame, options: Namespace) -> list[Any]:
    names = {str(name): name for name in table}
    return [names.get(name, name) for name in vars(options).get("by") or ()]


def _grouped(table: Any, options: Namespace) -> Any:
    if table is None or not _by(table, options):
        return table
    for name in _by(table, options):
        require_known("column to split by", name, table.columns)
    return table.groupby(_by(table, options))


def _design(options: Namespace) -> tuple[jh.Design, jh.Design]:
    """All the rows, and those to fit."""
    table = _read(options.data, options)
    names = {str(name): name for name in table}  # A file without a header has numbered columns.

    def terms(words: list[str] | None) -> dict[Any, Any] | None:
        found = {}
        for word in words or ():
            lagged = word not in names and re.fullmatch(r"(.+):([\d,]+)", word)
            name, lags = (lagged[1], parse_lags(lagged[2])) if lagged else (word, 0)
            listed = roles.parse_lags(f"the lags of {name!r}", lags, least=0) or [0]
            found.setdefault(names.get(name, name), []).extend(listed)
        return found or None

    targets = options.target
    if targets is None and isinstance(options.family, dict):
        targets = [name for key in options.family for name in _group(key, names)]
    data = jh.design(
        table,
        target=targets and [names.get(name, name) for name in targets],
        lags=options.lags or 0,
        inputs=terms(options.inputs),
        transition_inputs=terms(options.transition_inputs),
        freq=_freq(options),
        by=_by(table, options) or None,
        known_regimes=names.get(options.known_regimes, options.known_regimes),
        continuous_time=names.get(options.continuous_time, options.continuous_time),
        harmonics=options.harmonics and dict(options.harmonics),
        transition_harmonics=options.transition_harmonics and dict(options.transition_harmonics),
        **_given(options, "transform", "difference"),
    )
    if not require_count("--holdout", vars(options).get("holdout") or 0):
        return data, data
    kept = np.setdiff1d(np.arange(len(data)), last_rows(data, options.holdout))
    if not len(kept):
        raise ValueError(f"--holdout {options.holdout} leaves none of the {len(data)} rows to fit.")
    train = take(data, kept)
    return _with_training_rows(data, kept) if vars(options).get("each") else data, train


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


def _conclude(result: Any, data: jh.Design, options: Namespace) -> None:
    show(result.summary(**_given(options, "information")))
    if options.posterior:
        result = result.posterior(options.posterior, seed=options.seed)
        show(f"\n{result.summary()}")
    if options.save:
        result.save(options.save)
    if options.holdout:
        each = " of each sequence" * data.labels.is_panel
        band = ", with 90% intervals" * (not all(data.labels.columns.symbols))
        show(f"\nHeld out: the last {options.holdout} rows{each}, one step ahead{band}")
        scores = pd.DataFrame(result.evaluate(data, last=options.holdout)).T
        show(scores.to_string(float_format="{:.5g}".format))


def _conclude_each(result: jh.Fits, data: jh.Design, options: Namespace) -> None:
    if options.save:
        result.save(options.save)
    show(result.summary())
    scores = result.scores
    if options.holdout:
        held = result.evaluate(data, last=options.holdout)
        show(f"\nHeld out: the last {options.holdout} rows of each series, one step ahead")
        show(held.to_string(max_rows=20, float_format="{:.5g}".format))
        scores = scores.join(held.add_prefix("holdout_"))
    if options.scores:
        write_table(scores, options.scores)

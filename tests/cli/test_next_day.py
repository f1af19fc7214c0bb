"""A saved fit and later rows give on the command line what `append` gives in Python."""

import errno
import io
import os
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm.forecasting.model_predictor import ModelPredictor
from tests.examples import as_estimated, switching_fit, switching_model, switching_series

Y = pd.Series(switching_series(), pd.date_range("2020", periods=250, name="day"), name="y")
PANEL = pd.concat([Y.to_frame().assign(shop="a"), (3 - Y).to_frame().assign(shop="b")])


def applied(rows, **options):
    return jh.apply(switching_model(), jh.design(rows, lags=1, **options))


def combined(rows):
    level = jh.apply(jh.Switching(jh.Gaussian(jh.Linear([], 0.5), 2)), jh.design(rows))
    return jh.combine({"switching": applied(rows), "level": level}, weights=[2, 1])


def each(rows):
    data = jh.design(rows, lags=1, by="shop")
    return jh.fit_each(switching_model(), data, restarts=0)


KINDS = {
    "fit": (Y, applied),
    "panel": (PANEL, lambda rows: applied(rows, by="shop")),
    "combination": (Y, combined),
    "posterior": (
        Y,
        lambda y: as_estimated(switching_fit().model, jh.design(y, lags=1)).posterior(),
    ),
    "fits": (PANEL, each),
}


@cache
def yesterday(kind):
    table, make = KINDS[kind]
    return make(table[table.index < Y.index[-3]])


def write_files(kind):
    """The fit, and a file for each of two later days. A day lies between them."""
    yesterday(kind).save("fit")
    table = KINDS[kind][0]
    days = [table[table.index == day] for day in Y.index[[-3, -1]]]
    for name, rows in zip(("first.csv", "second.csv"), days, strict=True):
        rows.to_csv(name)
    return days


@pytest.fixture
def printed(run):
    def printed(command):
        status, out, err = run(command)
        assert (status, err) == (0, "")
        table = pd.read_csv(io.StringIO(out), parse_dates=["day"])
        return table.set_index([name for name in ("shop", "day") if name in table])

    return printed


def assert_same(found, expected):
    assert found.index.tolist() == expected.index.tolist()
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_one_call_appends_forecasts_and_saves(printed, kind):
    first, second = write_files(kind)
    expected = yesterday(kind).append(first)
    for _ in range(2):  # Run again, the job changes nothing.
        found = printed("forecast fit --append first.csv --steps 1 --quantiles 0.1 --save fit")
        assert_same(found, expected.forecast(1, quantiles=0.1))
    assert type(jh.load("fit")) is type(expected)
    assert_same(printed("predict fit --append second.csv"), expected.append(second).predict())
    assert_same(printed("predict fit"), expected.predict())


@pytest.mark.parametrize("kind", KINDS)
def test_the_filtered_probabilities(printed, kind):
    first, second = write_files(kind)
    old = yesterday(kind)
    if kind in ("combination", "posterior"):
        old = applied(Y[:-3]) if kind == "combination" else old._fit
    expected = old.append(first).append(second).regimes(kind="filtered")
    found = printed("regimes fit --append first.csv --append second.csv --kind filtered --last 4")
    names = ["switching:regime0", "switching:regime1", "level:regime0"]
    assert list(found) == (names if kind == "combination" else ["regime0", "regime1"])
    assert_same(found.iloc[:, :2], expected[expected.index.get_level_values("day") >= Y.index[-4]])


def test_the_regimes_of_another_table(printed):
    write_files("fit")
    (-Y).to_csv("other.csv")
    assert_same(printed("regimes fit other.csv"), applied(-Y).regimes())


@pytest.mark.parametrize("kind", ["fit", "combination", "fits"])
def test_rows_given_as_data_continue_the_filter(printed, kind):
    first, _ = write_files(kind)
    band = (0.05, 0.95) if kind == "combination" else ()
    expected = yesterday(kind).append(first).forecast(1, quantiles=band)
    assert_same(printed("forecast fit --data first.csv --steps 1"), expected)


def test_rows_without_times_are_appended_in_order_and_as_data_get_a_warning(run):
    values = Y.reset_index(drop=True)
    applied(values[:-2]).save("fit")
    values[-2:].to_csv("new.csv", index=False)
    _, out, err = run("forecast fit --append new.csv --steps 1")
    assert err == ""
    assert_same(pd.read_csv(io.StringIO(out), index_col="row"), applied(values).forecast(1))
    assert "give them with --append" in run("forecast fit --data new.csv --steps 1")[2]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("forecast fit --steps 1 --append revised.csv --save fit", "contradict"),
        ("forecast fit --steps 1 --append first.csv --quantiles 2 --save fit", "between 0 and 1"),
        ("forecast fit --steps 1 --append first.csv --save first.csv", "would be overwritten"),
        ("forecast fit --steps 1 --append first.csv --output fit", "would be overwritten"),
        ("regimes fit --append first.csv --append second.csv --output second.csv", "overwritten"),
        ("forecast data.csv --steps 1 --append first.csv --save data.csv", "would be overwritten"),
        ("forecast data.csv --steps 1 --append first.csv", "is for a saved fit"),
        ("forecast fit --steps 1 --save copy", "needs --append"),
        ("regimes fit --append first.csv --last 0 --save fit", "1 or more"),
    ],
)
def test_a_refusal_leaves_every_file_as_it_was(run, tmp_path, command, message):
    write_files("fit")
    (Y[-5:] + 1).to_csv("revised.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = run(command)
    assert (status, out, message in err) == (1, "", True)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def files_in(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


COMMANDS_THAT_WRITE = [
    "forecast fit --append first.csv --steps 1 --save fit --plot old.svg --output last.csv",
    "regimes fit --append first.csv --save new --output last.csv",
    "fit data.csv --target x --save fit --estimates last.csv",
    "backtest data.csv --target x --start -3 --estimates old.csv --probabilities new --output last.csv",
]


@pytest.mark.parametrize("command", COMMANDS_THAT_WRITE)
@pytest.mark.parametrize("fault", ["a full disk", "a file that is held open"])
def test_a_failure_in_the_last_output_changes_no_file(run, tmp_path, monkeypatch, command, fault):
    write_files("fit")
    for name in "old.svg", "old.csv", "last.csv":
        (tmp_path / name).write_text("yesterday's")
    before, to_csv, replace = files_in(tmp_path), pd.DataFrame.to_csv, os.replace

    def fill_the_disk(table, path, **options):
        to_csv(table[:1], path, **options)
        if os.path.basename(path) == "last.csv":
            raise OSError(errno.ENOSPC, "No room")

    def refuse(old, new):
        if os.path.basename(new) == "last.csv":
            raise OSError(errno.EACCES, "In use")
        replace(old, new)

    with monkeypatch.context() as patch:
        if fault == "a full disk":
            patch.setattr(pd.DataFrame, "to_csv", fill_the_disk)
        else:
            patch.setattr(os, "replace", refuse)
        status, _, err = run(command)
    assert (status, "last.csv: " in err, ".draft" in err) == (1, True, False)
    assert files_in(tmp_path) == before
    assert run(command)[0] == 0
    assert len(pd.read_csv("last.csv")) > 0
    assert set(files_in(tmp_path)) <= {*before, tmp_path / "new"}


def test_a_fit_is_not_saved_if_its_posterior_or_its_scores_fail(run, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise FloatingPointError("It failed.")

    before = files_in(tmp_path)
    for method, flag in ("posterior", "--posterior laplace"), ("evaluate", "--holdout 5"):
        monkeypatch.setattr(jh.Fit, method, fail)
        assert run(f"fit data.csv --target x --save fit {flag}")[0] == 1
        assert files_in(tmp_path) == before


def test_a_closed_pipe_costs_no_file(run, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering=1) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert run("fit data.csv --target x --save fit --estimates estimates.csv")[0] == 0
    assert len(pd.read_csv("estimates.csv")) == jh.load("fit").n_params


def test_an_output_keeps_its_link_its_mode_and_the_format_of_its_name(run, tmp_path):
    write_files("fit")
    (real := tmp_path / "real").touch(0o640)
    os.symlink(real, "link.csv.gz")
    assert run("forecast fit --steps 3 --output link.csv.gz")[0] == 0
    assert (os.path.islink("link.csv.gz"), real.stat().st_mode & 0o777) == (True, 0o640)
    assert len(pd.read_csv(real, compression="gzip")) == 3
    assert run(f"forecast fit --steps 3 --output {os.devnull}")[0] == 0
    assert not os.path.isfile(os.devnull)


def test_a_forecast_has_the_same_columns_every_day(printed):
    PANEL[PANEL.index < "2020-02-01"].to_csv("past.csv")
    PANEL.loc[["2020-02-01"]].to_csv("today.csv")
    first = printed("forecast past.csv --target y --by shop --steps 2 --save fit --quiet")
    second = printed("forecast fit --append today.csv --steps 2 --save fit")
    assert list(first) == list(second) == ["mean", "q0.05", "q0.95"]


@pytest.mark.parametrize("kind", ["fit", "panel"])
def test_the_figure_and_the_table_come_from_one_forecast(printed, monkeypatch, kind):
    write_files(kind)
    command = "forecast fit --data first.csv --steps 1 --quantiles 0.95 0.1 --regimes"
    expected, calls, figures, futures = printed(command), [], [], ModelPredictor.futures_in_steps
    monkeypatch.setattr(
        ModelPredictor,
        "futures_in_steps",
        lambda *given, **how: calls.append(0) or futures(*given, **how),
    )
    monkeypatch.setattr(
        Figure, "savefig", lambda figure, path, **_: figures.append(figure) or path.touch()
    )
    found = printed(f"{command} --plot figure.png")
    assert (len(calls), list(found)) == (1, list(expected))
    assert_same(found, expected)
    [ax] = figures[0].axes
    assert_allclose(ax.lines[1].get_ydata()[-1], expected["mean"].iloc[-1])
    assert ax.get_title() == "shop: b" * (kind == "panel")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"lags": [4]}, {"difference": 4}])
def test_a_simulation_keeps_the_season_across_gaps(run, printed, options):
    season = pd.Series(np.tile([10.0, 20, 30, 40], 6), Y.index[:24], name="y")
    holed = season.mask(np.isin(np.arange(24), [9, 16, 20, 22]))
    model = jh.Switching(
        jh.Gaussian(jh.Linear([1] * ("lags" in options), 0), 1e-6), lags=options.get("lags", 0)
    )
    jh.apply(model, jh.design(holed[:23], **options)).save("fit")
    assert_allclose(printed("simulate fit --steps 5")["y"], [40, 10, 20, 30, 40], atol=0.02)
    season[-1:].to_csv("new.csv")
    assert_allclose(printed("simulate fit --steps 5 --append new.csv")["y"], season[:5], atol=0.02)

    jh.apply(model, jh.design(season.mask(season == 20), **options)).save("fit")
    status, _, err = run("simulate fit --steps 5")
    assert (status, "need the row 2020-01-22" in err) == (1, True)


def test_names_that_look_like_numbers(run):
    shops = ["1", "2", "3", "007", "A4"]
    table = pd.concat(pd.read_csv("data.csv")[:30].assign(shop=name) for name in shops)
    table[table["day"] < "2020-01-30"].to_csv("shops.csv", index=False)
    table[(table["day"] == "2020-01-30") & (table["shop"] == "007")].to_csv("new.csv", index=False)
    command = "fit shops.csv --by shop --target x --regimes 1 --save fit"
    assert run(command)[0] == 0
    out = run("forecast fit --append new.csv --steps 1")[1]
    days = pd.read_csv(io.StringIO(out), dtype=str, index_col="shop")["day"]
    assert days.to_dict() == dict.fromkeys(shops, "2020-01-30") | {"007": "2020-01-31"}


@pytest.mark.parametrize("kind", KINDS)
def test_every_result_takes_revised_values(kind):
    table = KINDS[kind][0]
    rows = table[table.index == Y.index[-4]].copy()
    rows[:] = rows.assign(y=1.5) if rows.ndim == 2 else 1.5
    with pytest.raises(ValueError, match="revise=True"):
        yesterday(kind).append(rows)
    found = yesterday(kind).append(rows, revise=True)
    whole = pd.concat([table[table.index < Y.index[-4]], rows])
    assert_allclose(found.forecast(1), yesterday(kind).forecast(1, data=whole))
    assert not np.allclose(found.forecast(1), yesterday(kind).forecast(1))


@pytest.mark.parametrize("kind", ["panel", "fits", "combination"])
def test_every_result_of_a_panel_drops_series(kind, tmp_path):
    if kind == "combination":
        result = jh.combine(
            {"one": yesterday("panel"), "other": yesterday("panel")}, weights=[1, 2]
        )
    else:
        result = yesterday(kind)
    result.drop("a").save(tmp_path / "fit")
    assert_allclose(jh.load(tmp_path / "fit").forecast(1), result.forecast(1).loc[["b"]])


def test_a_series_can_end_in_fit_each_but_the_sequences_of_one_model_may_be_of_any_eras():
    rows = PANEL[:2].shift(400, freq="D")
    later = yesterday("fits").append(rows)
    with pytest.warns(jh.DataWarning, match="1 series ended .*: 'b'"):
        assert later.forecast(1).index.unique(0).tolist() == ["a"]
    assert "which get no forecast: 'b'" in later.summary()
    assert yesterday("panel").append(rows).forecast(1).index.unique(0).tolist() == ["a", "b"]

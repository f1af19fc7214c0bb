import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm import cli
from tests.examples import switching_series


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(cli, "_cache_compilations", lambda: None)
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(
        {"=level": switching_series(), "x": np.random.default_rng(1).normal(size=250)}
    )
    table.set_axis(pd.date_range("2020", periods=250, name="day")).to_csv("data.csv")

    def run(command):
        try:
            status = cli.main(command.split())
        except SystemExit as exit:
            status = exit.code
        return status, *capsys.readouterr()

    return run


def test_from_a_file_to_forecasts(run):
    status, out, err = run(
        "fit data.csv --target =level --lags 1 --regimes 2 --holdout 20 --save fit"
    )
    result = jh.load("fit")
    assert (status, err, result.n_obs) == (0, "", 229)
    assert f"{result.log_likelihood:.4f}" in out
    assert "nmse" in out

    def table(command):
        return pd.read_csv(io.StringIO(run(command)[1]), index_col="day")

    assert_allclose(
        table("predict fit data.csv --quantiles 0.1"),
        result.predict(jh.read_table("data.csv"), quantiles=0.1),
    )
    assert table("forecast fit --steps 2 --data data.csv --regimes").index.tolist() == [
        "2020-09-07",
        "2020-09-08",
    ]
    drawn = table("simulate fit --steps 500")
    assert list(drawn) == ["'=level", "regime"]
    assert_allclose(drawn.groupby("regime").mean().iloc[:, 0], [-1.8, 2.2], atol=0.5)


def test_select_with_lagged_inputs(run):
    status, out, _ = run(
        "select data.csv --lags 2 --inputs x x:1 --hidden 0 --save fit --history search.csv"
    )
    assert status == 0
    assert jh.load("fit").data.regressor_names == ["=level.L1", "=level.L2", "x", "x.L1"]
    assert "=level.L2" in jh.load("fit").dropped
    assert "Dropped" in out
    assert pd.read_csv("search.csv")["chosen"].sum() == 1


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("fit earthquakes --target cuont", 1, "Did you mean 'count'?"),
        ("fit absent.csv", 1, "absent.csv: No such file"),
        ("fit sunspots --family poisson", 1, "at row 1749"),
        ("fit data.csv --holdout 999", 1, "leaves none"),
        ("fit data.csv --save data.csv", 1, "would be overwritten"),
        ("fit data.csv --save nowhere/fit", 1, "Cannot write"),
        ("fit data.csv --lags a", 2, "not a number or a list"),
        ("forecast data.csv --steps 2", 1, "not a fit saved by jaxhmm"),
        ("forecast fit", 2, "--steps"),
    ],
)
def test_errors_are_one_line(run, command, status, message):
    actual, out, err = run(command)
    assert (actual, out, err.count("\n")) == (status, "", 1)
    assert message in err


def test_advice_names_the_flag(run, tmp_path):
    (tmp_path / "dates.csv").write_text("d,y\n01/02/2024,1\n01/03/2024,2")
    assert "--dayfirst or --no-dayfirst" in run("fit dates.csv")[2]


@pytest.mark.parametrize("command", ["fit", "select", "predict", "forecast", "simulate"])
def test_help(run, command):
    status, out, _ = run(f"{command} --help")
    assert status == 0
    assert f"Example: jaxhmm {command}" in out


def test_a_second_run_compiles_nothing(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_EXPLAIN_CACHE_MISSES": "1"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [
        sys.executable,
        "-m",
        "jaxhmm",
        "fit",
        "earthquakes",
        "--family",
        "poisson",
        "--regimes",
        "2",
    ]
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert "-342.3183" in first.stdout
    assert first.stdout == second.stdout
    assert "PERSISTENT COMPILATION CACHE MISS" in first.stderr
    assert "PERSISTENT COMPILATION CACHE MISS" not in second.stderr

import io
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm import cli
from jaxhmm.cli.arguments import COMMANDS, parser
from jaxhmm.cli.output import with_flags
from tests.examples import switching_fit, switching_model, switching_series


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


def test_predict_gives_the_log_density_of_a_whole_row(run):
    table = jh.read_table("data.csv")
    jh.apply(jh.Switching(jh.Gaussian([0.0, 0.0], np.eye(2))), jh.design(table)).save("fit")
    found = pd.read_csv(io.StringIO(run("predict fit --log-density")[1]))
    assert list(found)[-2:] == ["x:mean", "log_density"]
    assert_allclose(found["log_density"], -np.square(table).sum(axis=1) / 2 - np.log(2 * np.pi))


@pytest.mark.slow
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
        ("fit data.csv --save fit --checkpoint ./fit", 1, "would be overwritten"),
        ("fit data.csv --lags 1000000000", 1, "limit of 100,000 lags"),
        ("fit data.csv --inputs x:1000000000", 1, "limit of 100,000 lags"),
        ("fit data.csv --save nowhere/fit", 1, "Cannot write"),
        ("fit data.csv --lags a", 2, "not a number or a list"),
        ("predict data.csv", 1, "not a fit saved by jaxhmm"),
        ("regimes absent --last 0", 1, "1 or more"),  # Before any file is read.
        ("states absent --last -1", 1, "1 or more"),
        ("forecast fit", 2, "--steps"),
        ("fit --garch absent.csv", 1, "absent.csv: No such file"),
        ("fit --garch gjr", 2, "required: data"),
        ("fit data.csv --garch data.csv", 2, "invalid choice"),
        ("fit --save data.csv", 2, "required: data"),
    ],
)
def test_errors_are_one_line(run, command, status, message):
    actual, out, err = run(command)
    assert (actual, out, err.count("\n")) == (status, "", 1)
    assert message in err


@pytest.mark.parametrize(
    "command",
    [
        "predict fit data.csv --output data.csv",
        "predict fit --output link",
        "forecast fit --steps 1 --output ./fit",
        "forecast fit --steps 1 --data data.csv --output data.csv",
        "simulate fit --steps 1 --inputs data.csv --output data.csv",
    ],
)
def test_no_output_replaces_an_input(run, command, tmp_path):
    switching_fit().save("fit")
    os.symlink("fit", "link")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, _, err = run(command)
    assert (status, "would be overwritten" in err) == (1, True)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("fit --garch data.csv", "fit data.csv --garch"),
        ("fit --garch gjr data.csv --lags 1", "fit data.csv --garch gjr --lags 1"),
        ("select --garch sunspots", "select sunspots --garch"),
        ("fit --zero-inflated data.csv", "fit data.csv --zero-inflated"),
        ("fit --zero-inflated x data.csv", "fit data.csv --zero-inflated x"),
        ("fit --target fedfunds fedfunds", "fit fedfunds --target fedfunds"),
        ("fit --garch data.csv --inputs x gnp", "fit data.csv --garch --inputs x gnp"),
        ("fit --missing -999 data.csv --seed=1", "fit data.csv --missing -999 --seed 1"),
        ("forecast --risk 0.1 0.2 old --steps 1", "forecast old --risk 0.1 0.2 --steps 1"),
        ("predict old --by site data.csv", "predict old data.csv --by site"),
        ("predict old --regimes data.csv", "predict old data.csv --regimes"),
        ("predict --exceed 0 old data.csv", "predict old data.csv --exceed 0"),
        ("predict --output data.csv old", "predict old --output data.csv"),
    ],
)
def test_a_file_is_not_taken_for_the_value_of_a_flag(run, tmp_path, given, meant):
    (tmp_path / "old").touch()
    assert parser().parse_args(given.split()) == parser().parse_args(meant.split())


def test_it_reads_its_own_output(run):
    table = jh.read_table("data.csv")
    jh.apply(switching_model(), jh.design(table, target="=level", lags=1)).save("fit")
    run("simulate fit --steps 20 --output drawn.csv")
    status, out, _ = run("predict fit drawn.csv")
    assert (status, len(out.splitlines())) == (0, 20)


def test_a_panel_from_a_file(run):
    table = pd.read_csv("data.csv")[["day", "=level"]]
    pd.concat([table[:100].assign(site="a"), table[:120].assign(site="b")]).to_csv(
        "panel.csv", index=False
    )
    assert "--by=site" in run("fit panel.csv")[2]
    status, out, _ = run("fit panel.csv --by site --lags 1 --regimes 2 --holdout 10 --save fit")
    assert (status, "the last 10 rows of each sequence" in out) == (0, True)
    assert len(jh.load("fit").data._labels.table) == 200

    def labels(command):
        return [line.split(",")[:2] for line in run(command)[1].splitlines()]

    assert labels("forecast fit --steps 1") == [
        ["site", "day"],
        ["a", "2020-03-31"],
        ["b", "2020-04-20"],
    ]
    assert labels("simulate fit --steps 1") == labels("forecast fit --steps 1")
    assert labels("forecast fit --steps 1 --data panel.csv")[1] == ["a", "2020-04-10"]
    assert len(labels("predict fit panel.csv --by site")) == 1 + 99 + 119


def test_letters_that_the_output_cannot_encode(run, monkeypatch):
    pd.DataFrame({"Δy": switching_series()}).to_csv("greek.csv", index=False)

    def written(command):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
        assert cli.main(command.split()) == 0
        return sys.stdout.buffer.getvalue()

    assert b"Target y        \\u0394y" in written("fit greek.csv --lags 1 --regimes 2 --save fit")
    assert written("simulate fit --steps 1").decode().startswith("row,Δy,regime")


def test_advice_names_the_flag(run, tmp_path):
    (tmp_path / "dates.csv").write_text("d,y\n01/02/2024,1\n01/03/2024,2")
    assert "--dayfirst or --no-dayfirst" in run("fit dates.csv")[2]
    cells = ["Ice", *map(str, switching_series(30)), "Dry"]
    pd.DataFrame({"flow": cells}, pd.date_range("2020", periods=32, name="day")).to_csv("flow.csv")
    flags = re.search(r"--missing (Ice Dry|Dry Ice)", run("fit flow.csv")[2])[0]
    assert "30 of 32 rows" in run(f"fit flow.csv {flags}")[1]


def test_the_users_own_text_is_never_reworded(run, tmp_path):
    assert "error: season=2024/x.csv: No such" in run("fit season=2024/x.csv")[2]
    assert "Cannot write by=a/max_iterations:" in run("fit data.csv --save by=a/max_iterations")[2]
    (tmp_path / "odd.csv").write_text("t,sub_states,use autofit by=x\n1,2,3\n2,3,4")
    err = run("fit odd.csv --target time=False")[2]
    assert all(f"'{name}'" in err for name in ("time=False", "sub_states", "use autofit by=x"))


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("The fit's rows need lags=2 or hidden=.", "The fit's rows need --lags=2 or --hidden."),
        ("Give past_inputs=['a b', 'c]'], or", "Give --past-inputs 'a b' 'c]', or"),
        ("Give missing=[-9, {'h': 99}].", "Give --missing=-9 --missing=h=99."),
        ("Raise max_iterations, or intercept=False", "Raise --max-iterations, or --no-intercept"),
        ("Give text='by=a' or template=model", "Give --text=by=a or template=model"),
        ("Give decimal='.' or header=False.", "Give --decimal='.' or --header=0."),
        ("with time=. Or time=False ends it", "with --time. Or --no-time ends it"),
        ("Give design() inputs=['n'].", "Give --inputs=n."),
        ("Name it in build_model(trials=).", "Name it in --trials."),
        ("Use posterior(method='nuts').", "Use --posterior=nuts."),
        ("Give prior=jh.Prior(noise_scale=math.inf).", "Give --prior=noise_scale=inf."),
        ("Call fit_direct with horizon=9.", "Call `forecast --direct` with --horizon=9."),
        ("As family={column: 'beta'}", "As family={column: 'beta'}"),
        ("Such as inputs={'x': [1]}", "Such as inputs={'x': [1]}"),
    ],
)
def test_any_option_that_has_a_flag_is_given_as_that(python, command):
    assert with_flags(python) == command


def test_the_advice_on_a_column_of_codes_leads_to_its_effect(run):
    rng, days = np.random.default_rng(0), pd.date_range("2024", periods=84, name="day")
    closed = np.arange(84) % 9 == 0
    sales = 100 - 60 * closed + rng.normal(size=84)
    table = pd.DataFrame({"shop": "007", "sales": sales, "event": np.where(closed, "b", "0")}, days)
    table[:80].to_csv("past.csv")
    table[80:][["event"]].to_csv("plan.csv")
    command = "fit past.csv --target sales --inputs event --save fit"
    err = run(command)[2]
    assert ("--text=event" in err, "missing" in err) == (True, False)
    assert run(f"{command} --text event shop")[0] == 0
    for flags in "", "--text event shop":  # The plan has no shop, and the fit knows the codes.
        status, out, err = run(f"forecast fit --inputs plan.csv --steps 4 {flags}")
        assert (status, err) == (0, "")
        assert_allclose(pd.read_csv(io.StringIO(out))["mean"], [100, 40, 100, 100], atol=1.5)


def test_the_advice_on_a_flagged_panel_leads_to_a_fit(run):
    rows = pd.MultiIndex.from_product(
        [["raw", "adjusted"], ["N", "S"], pd.period_range("2001-01", periods=9, freq="M")],
        names=["kind", "place", "period"],
    )
    table = pd.DataFrame({"value": switching_series(36), "flag": "", "status": "A"}, rows)
    table.iloc[[4, 22], 1], table.iloc[[7, 8], 2] = ["b", "e"], "P"
    table.to_csv("panel.csv")
    flag = re.search(r"give (--by .*?) with", run("fit panel.csv --target value")[2])[1]
    assert flag == "--by kind place"
    assert run(f"fit panel.csv --target value {flag} --save fit")[0] == 0
    assert jh.load("fit").n_obs == 36


@pytest.mark.parametrize("command", COMMANDS)
def test_help(run, command):
    status, out, _ = run(f"{command} --help")
    assert status == 0
    assert f"Example: jaxhmm {command}" in out


@pytest.mark.slow
def test_a_later_run_compiles_nothing_and_a_damaged_entry_is_replaced(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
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

    def run():
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)

    first = run()
    entries = list((tmp_path / "jaxhmm").iterdir())
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    second = run()
    assert "-342.3183" in first.stdout
    assert first.stdout == second.stdout
    assert "Error reading" not in second.stderr
    assert all(entry.stat().st_size > 100 for entry in entries)
    compiled = [each.stderr.count("Finished XLA compilation") for each in (first, second, run())]
    assert compiled[0] == compiled[1] > 0
    assert compiled[2] == 0


@pytest.mark.slow
def test_priors_scales_and_posteriors(run):
    days = np.arange(120)
    noise = np.random.default_rng(0).normal(size=120) / 200
    sales = pd.Series(np.exp(5 + days / 100 + np.sin(2 * np.pi * days / 7) / 5 + noise.cumsum()))
    sales.set_axis(pd.date_range("2020", periods=120, name="day")).to_frame("sales").to_csv(
        "sales.csv"
    )
    status, out, err = run(
        "fit sales.csv --lags 1 --hidden 1 --skip --prior stays=5 --transform log --difference 1 "
        "--harmonics 7:1 --information sandwich --posterior laplace --holdout 7 --save fit"
    )
    assert (status, err) == (0, "")
    for text in (
        "log(sales), differenced at lag 1",
        "with skip",
        "Prior(stays=5)",
        "sandwich",
        "Laplace",
    ):
        assert text in out
    assert isinstance(jh.load("fit"), jh.Ensemble)
    for command in ("forecast", "simulate"):
        table = pd.read_csv(io.StringIO(run(f"{command} fit --steps 7")[1]))
        assert_allclose(table.iloc[:, 1], sales[-7:], rtol=0.05)
    for flag in ("--prior sticky", "--prior stay=3", "--transform root", "--harmonics week"):
        status, _, err = run(f"fit sales.csv {flag}")
        assert (status, err.count("\n")) == (2, 1)
        assert repr(flag.split()[1]) in err
    assert (
        "--prior=auto, and build any network of hidden units with --skip"
        in run("fit sales.csv --lags 9 --hidden 1 --restarts 1")[2]
    )

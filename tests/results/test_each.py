import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from jaxhmm.results import each
from jaxhmm.support.compiling import Placement
from tests.examples import switching_series
from tests.fitting.test_checkpoints import written  # noqa: F401

LENGTHS = {"north": 250, "south": 120, "east": 180}


def series(name):
    length, seed = LENGTHS[name], list(LENGTHS).index(name)
    days = pd.date_range("2020", periods=length, name="day")
    return pd.Series(10.0**seed * switching_series(length, seed), days, name="y")


def panel(**more):
    tables = {name: series(name) for name in LENGTHS} | more
    return pd.concat(tables, names=["shop"]).rename("y").reset_index("shop")


def fit_panel(table, **options):
    data = jh.design(table, by="shop", lags=1)
    return jh.fit_each(jh.build_model(data, regimes=2), data, **options)


@cache
def fits():
    return fit_panel(panel(), restarts=4)


@cache
def alone(name):
    data = jh.design(series(name), lags=1)
    return jh.fit(jh.build_model(data, regimes=2), data, restarts=4)


def test_each_series_gets_the_fit_that_it_would_get_alone():
    assert set(fits()) == set(LENGTHS)
    for name, result in fits().items():
        assert_allclose(result.traces.iloc[:3], alone(name).traces.iloc[:3], rtol=1e-7)
        for score in ("log_likelihood", "aic", "bic", "n_obs", "n_params"):
            assert fits().scores.loc[name, score] == pytest.approx(getattr(alone(name), score))
        assert_frame_equal(fits().params.loc[name], alone(name).params, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.slow
def test_by_default_a_series_stops_once_its_starts_agree_and_is_no_worse_than_in_statsmodels():
    scores = fit_panel(panel()).scores
    assert scores["starts"].min() < 32
    for name in LENGTHS:
        y = series(name).to_numpy()
        peer = sm.tsa.MarkovRegression(y[1:], 2, exog=y[:-1], switching_variance=True)
        # From its own start statsmodels can collapse a variance, which is no optimum.
        ends = [peer.fit(em_iter=count) for count in (0, 5, 50)]
        best = max(end.llf for end in ends if end.params[-2:].min() > 1e-6 * y.var())
        assert scores.loc[name, "log_likelihood"] > best - 1e-4


def test_the_tables_are_those_of_each_fit():
    forecasts, predictions = fits().forecast(1, quantiles=0.9), fits().predict(panel())
    assert forecasts.index.names == ["shop", "day"]
    for name, result in fits().items():
        assert_frame_equal(forecasts.loc[name], result.forecast(1, quantiles=0.9), check_freq=False)
        assert_allclose(predictions.loc[name], result.predict())
        assert_allclose(fits().regimes().loc[name], result.regimes())
    assert_allclose(fits().evaluate(last=20).loc["east"], fits()["east"].evaluate(last=20))
    assert_frame_equal(fits().exceedances(last=5).loc["east"], fits()["east"].exceedances(last=5))
    with pytest.raises(TypeError, match="take one series by its name"):
        fits().score()
    with pytest.raises(ValueError, match="not fitted: 'west'"):
        fits().predict(panel(west=series("east")))
    with pytest.raises(TypeError, match="take one series by its name"):
        jh.plot.forecast(fits(), 3)


def test_a_bad_series_is_reported_and_stops_no_other(tmp_path):
    bad = {"flat": 0 * series("east"), "empty": np.nan * series("east"), "one": series("east")[:1]}
    with (
        pytest.warns(jh.DataWarning, match="1 of 6 sequences have no row beyond .* 'one'"),
        pytest.warns(jh.FitWarning, match="3 of 6 series could not be fitted"),
    ):
        result = fit_panel(panel(**bad), restarts=4)
    assert set(result.failures) == set(bad)
    assert "constant" in result.failures["flat"]
    assert_frame_equal(result.scores.loc[list(fits())], fits().scores)
    with pytest.raises(KeyError, match="constant"):
        result["flat"]
    assert set(result.forecast(1).index.unique("shop")) == set(LENGTHS)
    result.save(tmp_path / "fits")
    assert jh.load(tmp_path / "fits").failures == result.failures


def test_a_sequence_no_longer_than_its_lags_adds_nothing_to_a_shared_model():
    with pytest.warns(jh.DataWarning, match="left out") as raised:
        data = jh.design(panel(new=series("east")[:1]), by="shop", lags=1)
    assert raised[0].filename == __file__
    model = alone("north").model
    result, expected = jh.apply(model, data), jh.apply(model, jh.design(panel(), by="shop", lags=1))
    assert result.log_likelihood == expected.log_likelihood
    assert_frame_equal(result.forecast(1), expected.forecast(1))
    with pytest.raises(ValueError, match="needs at least 301"):
        jh.design(panel(), by="shop", lags=300)


def test_a_fault_of_every_series_is_an_error():
    with pytest.raises(ValueError, match="bfgs"):
        fit_panel(panel(), method="bfsg")


def test_all_the_fits_are_saved_as_one_file(tmp_path):
    fits().save(tmp_path / "fits")
    loaded = jh.load(tmp_path / "fits")
    assert_frame_equal(loaded.scores, fits().scores)
    assert_frame_equal(loaded.forecast(1), fits().forecast(1))
    assert loaded["south"].summary() == fits()["south"].summary()


def test_a_run_resumes_from_its_checkpoint(tmp_path, written, monkeypatch):  # noqa: F811
    follow_all, lots = each.follow_all, []

    def only_one_lot(*arguments):
        lots.append(arguments)
        if len(lots) > 1:
            raise KeyboardInterrupt
        return follow_all(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(each, "side_by_side", lambda run, lots, spare: list(map(run, lots)))
        patch.setattr(each, "follow_all", only_one_lot)
        with pytest.raises(KeyboardInterrupt), Placement.of(None).scope():
            fit_panel(panel(), restarts=4, checkpoint=tmp_path / "record")
    assert len(written) == 4
    resumed = fit_panel(panel(), restarts=4, checkpoint=tmp_path / "record")
    assert len(written) == 12
    assert_frame_equal(resumed.scores, fits().scores, check_exact=True)


def test_lengths_fall_into_a_few_shapes():
    lengths = np.random.default_rng(0).integers(50, 5000, 20_000)
    padded = each.common_lengths(lengths)
    assert (padded >= lengths).all()
    assert padded.sum() < 1.15 * lengths.sum()
    assert len(set(padded)) < 30
    assert len(set(each.common_lengths(lengths[:20]))) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "model", "options"),
    [
        (lambda y: np.round(np.exp(y / 2)), {"family": "poisson"}, {"method": "em"}),
        (lambda y: y, {"regimes": 1, "hidden": 1}, {"prior": "auto", "batch": 2}),
        (lambda y: y, {"regimes": 1, "garch": True}, {}),
    ],
    ids=["counts by EM", "networks under a prior, vmapped", "garch"],
)
def test_other_families_and_options_give_the_fits_of_a_loop(draw, model, options):
    tables = [pd.Series(draw(switching_series(n, n))) for n in (150, 200)]
    model, options = {"regimes": 2} | model, options | {"restarts": 2, "max_iterations": 15}
    data = jh.design(tables, lags=1)
    with pytest.warns(jh.FitWarning):
        result = jh.fit_each(jh.build_model(data, **model), data, **options | {"tolerance": 0})
    for number, table in enumerate(tables):
        own, options = jh.design(table, lags=1), options | {"batch": None, "tolerance": 0}
        with pytest.warns(jh.FitWarning):
            expected = jh.fit(jh.build_model(own, **model), own, **options).log_likelihood
        assert result[number].log_likelihood == pytest.approx(expected)
        assert result.scores["log_likelihood"][number] == pytest.approx(expected)


@pytest.mark.slow
def test_from_the_command_line(run):
    panel().to_csv("shops.csv")
    fit = "fit shops.csv --by shop --lags 1 --regimes 2 --restarts 4"
    status, out, err = run(f"{fit} --each --save fits --scores s.csv --estimates e.csv")
    assert (status, err) == (0, "")
    assert "3, each with its own parameters" in out
    scores = pd.read_csv("s.csv", index_col="shop")
    assert_allclose(scores["bic"], fits().scores["bic"][scores.index])
    assert len(pd.read_csv("e.csv")) == len(fits().params)
    forecasts = pd.read_csv(io.StringIO(run("forecast fits --steps 1")[1]), index_col="shop")
    assert_allclose(forecasts["mean"], fits().forecast(1)["mean"][forecasts.index], rtol=1e-5)
    assert "Held out" in run(f"{fit} --each --holdout 20 --scores s.csv")[1]
    assert pd.read_csv("s.csv")["holdout_rows"].tolist() == [20] * 3
    status, _, err = run(f"{fit} --each --holdout 125 --scores s.csv")
    assert (status, "no row to fit in 1 of 3 series" in err) == (0, True)
    assert set(pd.read_csv("s.csv")["shop"]) == {"north", "east"}
    for command, cause in {
        "simulate fits --steps 1": "simulate is for one fit",
        "forecast fits --steps 1 --plot p.png": "--plot is for one fit",
        "fit data.csv --each": "needs --by",
        f"{fit} --scores s.csv": "goes with --each",
        f"{fit} --each --posterior laplace": "--posterior is for one fit",
    }.items():
        status, _, err = run(command)
        assert (status, cause in err) == (1, True)


def test_each_series_has_random_numbers_of_its_own():
    y = pd.DataFrame({"y": np.random.default_rng(3).normal(size=40)})
    twins = jh.design({"a": y, "b": y})
    table = jh.fit_each(jh.build_model(twins), twins).forecast(2, samples=300)
    a, b = (table.loc[name].filter(like="sample").to_numpy().ravel() for name in "ab")
    assert abs(np.corrcoef(a, b)[0, 1]) < 0.15

"""`select` over scales, its growth in regimes, and its average."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm as jh
from benchmarks import nonlinear
from jaxhmm.cli import main
from jaxhmm.fitting.runner import Runner
from tests.examples import switching_series
from tests.studies.test_selection import autoregression

LINES = {"hidden": 0, "regimes": 1}
SCALES = [None, "sqrt", "log"]


def least_squares(x, y):
    """The prediction from new regressors, and the spread of the errors."""
    weights = np.linalg.lstsq(np.c_[np.ones(len(x)), x], y)[0]
    return lambda new: weights[0] + new @ weights[1:], np.std(y - weights[0] - x @ weights[1:])


def test_scales_are_compared_by_their_densities_in_the_units_of_the_data():
    y = np.exp(0.5 * autoregression([0.6], length=300))
    data = jh.design(y, lags=1)
    result = jh.select(data, transform=SCALES, hidden=0, rule=None)
    expected = []
    for values, slopes in [(y, 1), (y**0.5, 0.5 * y[1:] ** -0.5), (np.log(y), 1 / y[1:])]:
        line, spread = least_squares(values[:-1, None], values[1:])
        densities = stats.norm.pdf(values[1:], line(values[:-1, None]), spread) * slopes
        expected.append(-2 * np.log(densities).sum() + 3 * np.log(299))
    assert_allclose(result.history["bic"], expected)
    assert result.history.query("chosen")["transform"].item() == "log"
    # The design that was given serves the winner too, though it has another transform.
    assert result.score(data) == pytest.approx(result.log_likelihood)


def test_zeros_leave_the_choice_of_a_scale_free_of_the_unit():
    y = np.square((2 + autoregression([0.6], length=300)).clip(0)).round(1)
    assert (y == 0).sum() > 10
    gaps = []
    for unit in 1, 1e6:
        found = jh.select(
            jh.design(unit * y, lags=1), transform=[None, "sqrt"], hidden=0, rule=None
        )
        gaps.append(found.history["bic"].diff()[1])
    assert gaps[0] < -50
    assert gaps[1] == pytest.approx(gaps[0])


def test_a_scale_that_the_values_cannot_take_is_passed_over_with_a_warning():
    data = jh.design(autoregression([0.6], length=300), lags=1)
    with pytest.warns(jh.FitWarning, match="transform='log' was not tried.* only positive"):
        assert len(jh.select(data, transform=[None, "log"], hidden=0, rule=None).history) == 1
    with pytest.raises(ValueError, match="only positive"):
        jh.select(data, transform=["log"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"average": True, "criterion": "aic"}, "prunes nothing"),
        ({"average": 3}, "average"),
        ({"transform": [None, "sqrt"], "criterion": "bic_star"}, "transform= goes with"),
        ({"transform": []}, "no value to try"),
        ({"regimes": "many"}, "regimes"),
        ({"average": True, "family": "von_mises"}, "angles"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jh.select(jh.design(np.random.default_rng(0).random(50), lags=1), **options)


@pytest.mark.slow
def test_regimes_are_added_until_the_criterion_rises():
    quakes = jh.design(jh.datasets.load("earthquakes"))
    result = jh.select(quakes, regimes="auto", family="poisson")
    assert result.history["regimes"].tolist() == [1, 2, 3, 4]
    assert result.model.n_regimes == 3


def test_each_model_is_scored_on_rows_that_it_was_not_fitted_to():
    data = jh.design(autoregression([0.6, -0.3], length=202), lags=2)
    flat = jh.Prior(slope_scale=np.inf, noise_scale=np.inf)
    result = jh.select(data, average=True, lags=[1, 2], prior=flat, **LINES)
    y, quarter = data.targets[:, 0], 4 * np.arange(2, 202) // 202
    for order in 1, 2:
        x, scores = data.regressors[:, :order], []
        for held in (quarter == number for number in range(4)):
            line, spread = least_squares(x[~held], y[~held])
            scores += list(stats.norm.logpdf(y[held], line(x[held]), spread))
        found = result.scores.loc[f"linear, {order} lag(s)", "log_score"]
        assert found == pytest.approx(np.mean(scores), abs=1e-6)
    assert result.weights.sum() == pytest.approx(1)
    assert result.weights.idxmax() == "linear, 2 lag(s)"
    assert {member.n_obs for member in result.members.values()} == {200}


def test_the_mean_and_the_density_each_have_their_weights():
    y = np.exp(0.3 * autoregression([0.6], length=200))
    result = jh.select(jh.design(y, lags=1), average=True, transform=SCALES, **LINES)
    weights = result.scores.loc[list(result.members)]
    assert np.abs(weights["weight"] - weights["weight_in_mean"]).max() > 0.1
    each = [member.predict(log_density=True) for member in result.members.values()]
    means, log_densities = np.transpose(each, (2, 1, 0))
    found = result.predict(log_density=True)
    assert_allclose(found["mean"], means @ weights["weight_in_mean"])
    assert_allclose(np.exp(found["log_density"]), np.exp(log_densities) @ weights["weight"])
    assert result.score() == pytest.approx(found["log_density"].sum())


def test_values_that_all_lie_in_one_quarter_are_refused():
    y = np.append(np.full(150, np.nan), autoregression([0.6], length=50))
    with pytest.raises(ValueError, match="without a quarter of the rows, which failed"):
        jh.select(jh.design(y, lags=1), average=True, **LINES)


@cache
def of_thresholds():
    data = jh.design(nonlinear.threshold(1303, np.random.default_rng(7)), lags=3)
    return data, jh.select(data[:300], average=True)


@pytest.mark.slow
def test_the_average_follows_a_threshold_nearly_as_well_as_the_truth():
    data, result = of_thresholds()
    linear = jh.fit(jh.build_model(data[:300]), data[:300])
    errors = [each.evaluate(data, last=1000)["rmse"] for each in (result, linear)]
    assert errors[0] < 1.15 < 1.3 < errors[1]  # The noise is 1.


@pytest.mark.slow
def test_the_average_is_saved_and_takes_new_rows(tmp_path):
    data, result = of_thresholds()
    result.save(tmp_path / "average.jaxhmm")
    loaded = jh.load(tmp_path / "average.jaxhmm")
    pd.testing.assert_frame_equal(loaded.scores, result.scores)
    assert_allclose(loaded.append(data[300:310]).forecast(1), result.predict(data)[310:311])


@pytest.mark.slow
def test_the_average_finds_regimes_and_resumes_from_a_checkpoint(tmp_path, monkeypatch, capsys):
    data = jh.design(switching_series(400), lags=1)
    options = {"average": True, "hidden": 0, "checkpoint": tmp_path / "search.sqlite"}
    first = jh.select(data, progress=True, **options)
    assert first.members[first.weights.idxmax()].model.n_regimes >= 2
    assert f"selecting: {len(first.scores) - 1}model" in capsys.readouterr().err
    monkeypatch.setattr(Runner, "_sharing_data", None)  # So that no start can run.
    pd.testing.assert_frame_equal(jh.select(data, **options).scores, first.scores)


@pytest.mark.slow
def test_a_larger_hidden_scale_lets_a_network_make_a_step():
    x = np.random.default_rng(0).normal(size=400)
    table = pd.DataFrame({"x": x, "y": np.sign(x) + np.random.default_rng(1).normal(size=400) / 4})
    data = jh.design(table, inputs="x")
    model = jh.build_model(data, hidden=1)
    fits = [jh.fit(model, data, prior=jh.Prior(hidden_scale=s), restarts=2) for s in (1, 16)]
    gentle, steep = (abs(fit.model.regimes[0].expert.layers[0].weight.item()) for fit in fits)
    assert steep > 3 * gentle


@pytest.mark.slow
def test_the_command_compares_scales_and_averages(tmp_path, capsys):
    search = tmp_path / "search.csv"
    words = "select sunspots --lags 2 --hidden 0 --regimes 1 --transform none sqrt --average"
    main([*words.split(), "--holdout", "20", "--history", str(search)])
    assert "Held out: the last 20 rows" in capsys.readouterr().out
    assert pd.read_csv(search).set_index("model")["weight"].idxmax() == "linear, 2 lag(s), sqrt"

"""Intervals for transition probabilities, and the parameters' covariance."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxhmm as jh
from tests.examples import switching_fit, switching_model


@cache
def driven():
    """The regimes are so far apart that each row of the matrix is a logistic regression."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"z": 50 + 10 * rng.normal(size=400), "day": rng.choice(["a", "b"], 400)})
    moves = rng.random(400) < expit((table["z"] - 60) / 10 + (table["day"] == "b") / 2)
    path = moves.cumsum() % 2
    data = jh.design(
        table.assign(y=100 * path + rng.normal(size=400)),
        target="y",
        transition_inputs=["z", "day"],
    )
    result = jh.fit(jh.build_model(data, regimes=2, initial="uniform"), data, restarts=4)
    rows, x = path.shift() == 0, np.c_[np.ones(400), table["z"], table["day"] == "b"]
    return result, sm.GLM(1.0 * moves[rows], x[rows], sm.families.Binomial()).fit()


@pytest.mark.slow
def test_intervals_at_covariates_are_those_of_a_logistic_regression():
    result, peer = driven()
    table = result.transition_intervals({"z": [30, 80], "day": ["b", "a"]}, level=0.8)
    theirs = peer.get_prediction([[1, 30, 1], [1, 80, 0]])
    expected = np.c_[theirs.predicted_mean, theirs.conf_int(alpha=0.2)]
    assert_allclose(table.xs((0, 1), level=["from", "to"]), expected, rtol=1e-3)
    assert_allclose(table.xs((0, 0), level=["from", "to"]), 1 - expected[:, [0, 2, 1]], rtol=1e-3)
    assert table.index[0] == (30, "b", 0, 0)
    by_row = result.transition_intervals()["estimate"]
    assert_allclose(by_row.groupby(["from", "to"]).mean().unstack(), result.transition)


def test_the_covariance_is_that_of_a_logistic_regression():
    result, peer = driven()
    matrix = result.covariance()
    names = [name for name in matrix if "0->1" in name]
    assert_allclose(matrix.loc[names, names], np.roll(peer.cov_params(), -1, (0, 1)), rtol=1e-3)


def test_a_constant_matrix_has_the_intervals_of_the_summary():
    result = switching_fit()
    ours = result.transition_intervals(information="sandwich").loc[[(0, 1), (1, 0)]]
    theirs = result.estimates(information="sandwich")
    assert_allclose(ours, theirs.loc[["p[0->1]", "p[1->0]"], ["estimate", "lower", "upper"]])
    assert_allclose(np.diag(result.covariance(information="sandwich")), theirs["std_error"] ** 2)
    assert f"{theirs['std_error'].iloc[0]:.5g}" in result.summary(information="sandwich")


def test_wrong_covariates_are_named():
    result = driven()[0]
    for at, message in [
        ({"z": 1}, "'day'"),
        ({"z": 1, "day": "c"}, "'c'"),
        ({"z": np.nan, "day": "a"}, "no 'z'"),
        (3, "table"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.transition_intervals(at)
    with pytest.raises(ValueError, match="no transition inputs"):
        switching_fit().transition_intervals({"z": 1})
    with pytest.raises(ValueError, match="given"):
        jh.apply(switching_model(), switching_fit().data).covariance()

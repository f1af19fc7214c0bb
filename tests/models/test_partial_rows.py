"""Rows in which some targets are missing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import jaxhmm as jh
from tests.examples import exact
from tests.oracles import all_paths

SCATTER = np.array([[2, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 3]])
MOVES = [[0.8, 0.2], [0.3, 0.7]]


def with_holes(values):
    values = values.astype(float)
    values[[1, 2, 2, 4, 4, 4, 6], [0, 1, 2, 0, 1, 2, 2]] = np.nan
    return values


@pytest.mark.parametrize("kind", ["full", "diagonal", "student_t"])
def test_the_likelihood_is_the_sum_over_paths_of_the_marginal_laws(kind):
    values, means = (
        with_holes(np.random.default_rng(0).normal(size=(7, 3))),
        np.array([[0.0, 1, 2], [1, 0, -1]]),
    )
    scatter = np.diag(SCATTER.diagonal()) if kind == "diagonal" else SCATTER
    log_densities = np.zeros((7, 2))
    for (t, k), _ in np.ndenumerate(log_densities):
        if (seen := ~np.isnan(values[t])).any():
            part = means[k, seen], scatter[np.ix_(seen, seen)]
            law = (
                stats.multivariate_t(*part, 5)
                if kind == "student_t"
                else stats.multivariate_normal(*part)
            )
            log_densities[t, k] = law.logpdf(values[t, seen])
    given = scatter.diagonal() if kind == "diagonal" else scatter
    regimes = [
        jh.StudentT(m, given, 5) if kind == "student_t" else jh.Gaussian(m, given) for m in means
    ]
    model, data = jh.Switching(regimes, MOVES, "uniform", partial_rows=True), jh.design(values)
    expected = logsumexp(all_paths(log_densities, MOVES, [0.5, 0.5])[1])
    assert exact(model, data) == pytest.approx(expected)
    assert (jh.apply(model, data).score(), jh.apply(model, data).n_obs) == pytest.approx(
        (expected, 6)
    )

    # Without the option those rows are left out, even of the data that a fit with it holds.
    log_densities[np.isnan(values).any(1)] = 0
    expected = logsumexp(all_paths(log_densities, MOVES, [0.5, 0.5])[1])
    assert exact(
        jh.Switching(regimes, MOVES, "uniform"), jh.apply(model, data).data
    ) == pytest.approx(expected)


def test_missing_multinomial_kinds_count_as_one():
    data = jh.design(np.array([[2, np.nan, np.nan], [1, 3, 1]]))
    expected = stats.binom.logpmf(2, 5, 0.2) + stats.multinomial.logpmf(
        [1, 3, 1], 5, [0.2, 0.3, 0.5]
    )
    assert exact(jh.Switching(jh.Multinomial([0.2, 0.3, 0.5], 5)), data) == pytest.approx(expected)


@pytest.mark.slow
def test_the_estimate_is_that_of_anderson_and_the_summary_counts_the_cells():
    """With one column missing in part, the maximum follows from a regression (Anderson, 1957)."""
    values = np.random.default_rng(0).multivariate_normal([50, -3], 100 * SCATTER[:2, :2], 200)
    values[values[:, 0] > 55, 1] = np.nan
    data, whole = jh.design(values), values[~np.isnan(values[:, 1])]
    result = jh.fit(jh.build_model(data, partial_rows=True), data)
    line = np.polyfit(*whole.T, 1)
    assert_allclose(
        result.model.regimes[0].expert.bias,
        [m := values[:, 0].mean(), np.polyval(line, m)],
        rtol=1e-5,
    )
    assert result.restarts["criterion"].max() == pytest.approx(result.log_likelihood)
    assert result.evaluate().loc["log_score", 0] == pytest.approx(result.log_likelihood / 200)
    assert f"{200 - len(whole)} cell(s) were counted" in jh.apply(result.model, data).summary()
    assert (
        f"{200 - len(whole)} cell(s) were left unused"
        in jh.apply(jh.build_model(data), data).summary()
    )
    with pytest.raises(ValueError, match="on whole rows"):
        jh.fit(result.model, data, criterion="least_squares")


@pytest.mark.slow
def test_a_forecast_learns_the_regime_from_a_last_row_that_is_partial():
    regimes = [jh.Independent([jh.Gaussian(jh.Linear([0, 0], m), 1)] * 2) for m in (0.0, 10.0)]
    table = pd.DataFrame({"a": [0, 0, 0, 10.0], "b": [0, 0, 0, np.nan]})
    result = jh.apply(jh.Switching(regimes, [[0.9, 0.1], [0.1, 0.9]]), jh.design(table, lags=1))
    assert_allclose(result.forecast(1).to_numpy(), 9, atol=1e-6)

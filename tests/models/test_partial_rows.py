"""Rows in which some targets are missing."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import jaxhmm as jh
from jaxhmm.models.families.elliptical import fits_one_chunk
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
    model, data = jh.Switching(regimes, MOVES, "uniform"), jh.design(values)
    expected = logsumexp(all_paths(log_densities, MOVES, [0.5, 0.5])[1])
    assert exact(model, data) == pytest.approx(expected)
    assert (jh.apply(model, data).score(), jh.apply(model, data).n_obs) == pytest.approx(
        (expected, 6)
    )

    # With partial_rows=False those rows are left out, even of the data that a fit with it holds.
    log_densities[np.isnan(values).any(1)] = 0
    expected = logsumexp(all_paths(log_densities, MOVES, [0.5, 0.5])[1])
    assert exact(
        jh.Switching(regimes, MOVES, "uniform", partial_rows=False), jh.apply(model, data).data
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
    result = jh.fit(jh.build_model(data), data)
    line = np.polyfit(*whole.T, 1)
    assert_allclose(
        result.model.regimes[0].expert.bias,
        [m := values[:, 0].mean(), np.polyval(line, m)],
        rtol=1e-5,
    )
    assert result.restarts["criterion"].max() == pytest.approx(result.log_likelihood)
    scores = jh.apply(result.model, data).evaluate()
    assert scores.loc["log_score", 0] == pytest.approx(result.log_likelihood / 200)
    assert f"{200 - len(whole)} cell(s) were counted" in jh.apply(result.model, data).summary()
    squares = jh.fit(result.model, data, criterion="least_squares")
    assert_allclose(squares.model.regimes[0].expert.bias, whole.mean(0), rtol=1e-6)
    assert f"{200 - len(whole)} cell(s) were left unused" in squares.summary()
    with pytest.raises(ValueError, match="partial_rows=False"):
        jh.fit(result.model, data, method="lm")


def two_regimes(family, rows=150):
    rng = np.random.default_rng(0)
    level = 3.0 * (np.arange(rows) // 25 % 2)[:, None]
    if family == "poisson":
        values = rng.poisson(2 + level * [1, 2, 3]).astype(float)
    else:
        values = level + rng.multivariate_normal(np.zeros(3), SCATTER, rows)
    values[rng.random(values.shape) < 0.15] = np.nan
    return jh.design(values)


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("gaussian", "em"),
        pytest.param("gaussian", "forward_em", marks=pytest.mark.slow),
        pytest.param("poisson", "forward_em", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_em_with_missing_cells_reaches_a_point_where_the_gradient_is_zero(family, method, x64):
    data = two_regimes(family)
    model = jh.build_model(data, regimes=2, family=family)
    found = jh.estimate(model, data, method=method).model
    slopes = jax.grad(jh.log_likelihood)(found, data)
    assert max(np.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(slopes)) < 0.01


@pytest.mark.slow
def test_many_targets_go_through_their_partial_rows_in_chunks(x64):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(12, 24))
    scatter, values = root @ root.T / 24, rng.normal(size=(4000, 12))
    values[rng.choice(4000, 2000, replace=False), 3] = np.nan
    values[7, :11] = np.nan
    data, model = jh.design(values), jh.Switching(jh.Gaussian(np.zeros(12), scatter))
    assert not fits_one_chunk(values.T)
    expected = 0
    for seen in np.unique(~np.isnan(values), axis=0):
        own = values[(~np.isnan(values) == seen).all(1)][:, seen]
        expected += np.sum(stats.multivariate_normal(cov=scatter[seen][:, seen]).logpdf(own))
    assert exact(model, data) == pytest.approx(expected)
    found = jh.estimate(model, data, method="em").model
    slopes = jax.grad(jh.log_likelihood)(found, data)
    assert max(np.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(slopes)) < 0.1


def test_designs_with_and_without_partial_rows_stack(x64):
    values = np.random.default_rng(0).normal(size=(7, 3))
    designs = [jh.design(values), jh.design(with_holes(values))]
    model = jh.Switching(jh.Gaussian(np.zeros(3), SCATTER))
    both = jax.tree.map(lambda *each: np.stack(each), *designs)
    found = jax.vmap(jh.log_likelihood, (None, 0))(model, both)
    assert_allclose(found, [jh.apply(model, each).log_likelihood for each in designs])


def test_a_cell_whose_difference_is_missing_has_no_jacobian():
    values = np.exp(np.random.default_rng(0).normal(size=(6, 2)))
    values[2, 0] = np.nan
    data = jh.design(values, transform="log", difference=1)
    cells = stats.norm.logpdf(np.diff(np.log(values), axis=0)) - np.log(values[1:])
    model = jh.Switching(jh.Gaussian(np.zeros(2), np.ones(2)))
    assert jh.apply(model, data).log_likelihood == pytest.approx(np.nansum(cells))


@pytest.mark.slow
def test_a_forecast_learns_the_regime_from_a_last_row_that_is_partial():
    regimes = [jh.Independent([jh.Gaussian(jh.Linear([0, 0], m), 1)] * 2) for m in (0.0, 10.0)]
    table = pd.DataFrame({"a": [0, 0, 0, 10.0], "b": [0, 0, 0, np.nan]})
    result = jh.apply(jh.Switching(regimes, [[0.9, 0.1], [0.1, 0.9]]), jh.design(table, lags=1))
    assert_allclose(result.forecast(1).to_numpy(), 9, atol=1e-6)

"""A variance that is small, one that has collapsed, and regimes that do not differ."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxhmm as jh
from tests.examples import fit_series

ON = np.arange(250) // 25 % 2
NOISE = np.random.default_rng(3).normal(size=250)


@pytest.mark.parametrize(
    ("quiet", "method", "seed"),
    [(2e-3, "auto", 0), (2e-3, "auto", 1), (2e-3, "em", 2), (1e-6, "auto", 3)],
)
@pytest.mark.slow
def test_a_quiet_regime_is_sound(quiet, method, seed):
    y = np.where(ON, 900 + 30 * NOISE, 4 + quiet * NOISE)
    result = fit_series(y, lags=0, method=method, seed=seed)
    assert result.converged
    assert_array_equal(result.decode(), ON)
    variances = [y[k == ON].var() for k in (0, 1)]
    table = result.params.loc[["variance[0]", "variance[1]"]]
    assert_allclose(table["estimate"], variances, rtol=1e-3)
    assert_allclose(table["std_error"], np.multiply(variances, np.sqrt(2 / 125)), rtol=1e-2)
    assert result.params["std_error"].notna().all()
    state = jh.stream(result).update(y[:50], new_sequence=True)
    assert state.log_likelihood == pytest.approx(result.score(y[:50]))


@pytest.mark.slow
def test_a_quiet_regime_is_finished_in_float64():
    y = np.where(ON, 2000 + 50 * NOISE, 2e-4 * NOISE)
    result = fit_series(y, lags=0, precision="float32")
    assert_allclose(result.model.regimes[0].covariance, y[ON == 0].var(), rtol=1e-3)


@pytest.mark.parametrize("rounded", [False, True])
def test_a_quiet_regime_may_follow_a_line_or_take_few_values(rounded):
    x = np.random.default_rng(4).normal(0, 500, 250)
    y = np.where(
        ON, 700 * NOISE + 3000, np.round(1e-3 * NOISE, 3) if rounded else 2 * x + 1e-3 * NOISE
    )
    data = jh.design(pd.DataFrame({"y": y, "x": x}), inputs="x")
    result = jh.fit(jh.build_model(data, regimes=2), data, restarts=8)
    errors = np.polyfit(x[ON == 0], y[ON == 0], 1, full=True)[1] / 125
    assert_allclose(result.model.regimes[0].covariance[0], errors, rtol=1e-3)


def warnings_of(y, lags=0, **options):
    with pytest.warns(jh.FitWarning):
        result = fit_series(y, lags=lags, restarts=None, **options)
    return " ".join(result.notes)


def test_exact_levels_are_named():
    notes = warnings_of(np.where(ON, 12.5, -2))
    assert "set aside" in notes
    assert "repeated value -2 of 'y' (125 rows)" in notes
    assert "repeated value 12.5 of 'y' (125 rows)" in notes
    assert "Regimes 0 and 1 are identical" in notes


def test_a_run_of_one_value_is_named_even_through_rounding():
    y = np.where(np.arange(250) < 60, 0.1 * np.arange(1, 251) / np.arange(1, 251), NOISE)
    assert len(set(y[:60])) > 1
    assert "repeated value 0.1 of 'y' (60 rows)" in warnings_of(y)


def test_many_distinct_values_that_a_regime_fits_exactly_have_collapsed():
    y = pd.Series(np.where(np.arange(250) % 10 < 4, NOISE, np.nan)).ffill()
    assert "150 row(s) that it fits exactly" in warnings_of(y, lags=1)


def test_identical_regimes_never_pass_in_silence():
    twins = jh.Switching([jh.Gaussian(0.0), jh.Gaussian(0.0)])
    with pytest.warns(jh.FitWarning, match="Regimes 0 and 1 are identical.*around 5"):
        jh.fit(twins, jh.design(5.5 + NOISE), restarts=0)


@pytest.mark.parametrize("lags", [0, 1])
@pytest.mark.slow
def test_a_silent_channel_has_rate_zero(lags):
    counts = np.random.default_rng(0).poisson(np.array([[2, 0, 7], [9, 0, 1]])[ON])
    data, rest = jh.design(counts, lags=lags), jh.design(counts[:, [0, 2]], lags=lags)
    result, without = (
        jh.fit(jh.build_model(d, regimes=2, family="poisson"), d, restarts=4) for d in (data, rest)
    )
    assert result.log_likelihood == pytest.approx(without.log_likelihood, abs=1e-4)
    assert result.predict()[1]["mean"].max() < 1e-6

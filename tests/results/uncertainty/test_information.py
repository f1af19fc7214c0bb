"""The two quick ways to the observed information, against the second derivative of the filter."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm.fitting.problem import Problem
from jaxhmm.forecasting.batching import Stepwise
from jaxhmm.results.uncertainty import curvature as information
from tests.examples import fit_series, switching_fit, switching_series


def assert_same_information(way, model, data, tolerance, **options):
    with jax.enable_x64(True):
        objective = Problem.of(model, data, **options).objective
        at, free = objective.parameters.base, np.ix_(*[objective.parameters.free] * 2)
        expected = np.asarray(information._by_autodiff(objective, at, False))[free]
        scale = np.sqrt(np.abs(expected.diagonal())) + 1e-3
        actual = way(objective, at)[free]
    assert_allclose(*(each / np.outer(scale, scale) for each in (actual, expected)), atol=tolerance)


def table(gap):
    """Three sequences of two targets, with holes and a few known regimes."""
    rng, tables = np.random.default_rng(0), []
    for length in (1, 90, 140):
        regimes = rng.integers(3, size=length).repeat(5)[:length]
        values = rng.normal(size=(length, 3)) + gap * regimes[:, None] * [1, -1, 0]
        tables.append(pd.DataFrame(values, columns=["a", "b", "x"]))
        tables[-1]["known"] = np.where(rng.random(length) < 0.05, regimes, np.nan)
    tables[1].loc[::17, "a"] = tables[2].loc[[3, 139], "x"] = np.nan
    return tables


@pytest.mark.parametrize("gap", [1, 5])
@pytest.mark.parametrize(
    ("options", "prior"),
    [
        ({"initial": "free"}, None),
        pytest.param({"covariance": "diagonal", "shared": "x"}, jh.Prior(), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_louis_s_identity_gives_the_second_derivative(gap, options, prior, monkeypatch):
    """With the wider gap most rows are beyond doubt, and are passed over."""
    monkeypatch.setattr(information, "CHUNK", 2000)
    data = jh.design(table(gap), target=["a", "b"], inputs="x", known_regimes="known")
    model = jh.build_model(data, regimes=3, partial_rows=False, **options)
    assert_same_information(information._by_louis, model, data, 1e-7, prior=prior)


@pytest.mark.slow
def test_a_long_wide_series_takes_louis_s_identity(monkeypatch):
    rng = np.random.default_rng(0)
    regimes = rng.integers(2, size=500).repeat(10)
    data = jh.design(rng.normal(size=(5000, 5)) + 20 * regimes[:, None])
    result = jh.fit(jh.build_model(data, regimes=2), data, method="em", restarts=1)
    monkeypatch.delattr(information, "_by_autodiff")
    for k, regime in enumerate(result.model.regimes):
        expected = np.sqrt(regime.covariance[0, 0] / (regimes == k).sum())
        assert result.params.filter(regex=rf"\[{k}\]", axis=0)["std_error"].iloc[0] == (
            pytest.approx(expected, rel=1e-4)
        )


@pytest.mark.parametrize("noise", [1, 1e-2])
def test_differences_give_the_second_derivative(noise):
    y = switching_series()
    y[100:160] = 1 + noise * np.random.default_rng(0).normal(size=60)
    result = fit_series(y)
    assert_same_information(
        Stepwise(information._by_differences), result.model, result.data, 1e-6, is_sound=True
    )


def test_the_curvature_of_a_small_fit_compiles_nothing(compilations):
    result = fit_series(switching_fit().data.targets[:, 0], restarts=1)
    compilations.clear()
    with jax.enable_x64(True):
        objective = Problem.of(result.model, result.data).objective
        information.curvature(objective, objective.parameters.base)
    assert compilations == []

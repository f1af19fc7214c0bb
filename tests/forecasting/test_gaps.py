"""Forecasts after missing values, against sums over regimes and integrals over what is missing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm as jh

LEVELS, SLOPES, NOISES = np.array([-1.0, 2.0]), np.array([0.5, 0.2]), np.array([0.7, 1.0])
MOVES = np.array([[0.97, 0.03], [0.1, 0.9]])
MODEL = jh.Switching(
    [jh.Gaussian(jh.Linear([a], b), s**2) for a, b, s in zip(SLOPES, LEVELS, NOISES, strict=True)],
    MOVES,
    lags=1,
)
GRID = np.linspace(-9, 9, 361)


def on_a_grid(y, labels):
    """The next regime's probabilities and the next mean, by filtering the regime and the last value."""
    values, joint = np.array(y[:1]), np.array(MODEL.initial)[:, None]
    for value, label in zip(y[1:], labels[1:], strict=True):
        new = GRID if np.isnan(value) else np.array([value])
        means = LEVELS[:, None] + SLOPES[:, None] * values
        densities = stats.norm.pdf(new, means[..., None], NOISES[:, None, None])
        joint = np.einsum("kv,kvn->kn", joint, densities)
        joint *= (np.isnan(label) | (np.arange(2) == label))[:, None]
        values, joint = new, MOVES.T @ joint / joint.sum()
    return joint.sum(1), (joint * (LEVELS[:, None] + SLOPES[:, None] * values)).sum()


@pytest.mark.parametrize(
    ("ending", "known"),
    [
        ([np.nan, 3.0], {}),
        ([np.nan, 3.5, 0.9], {}),
        ([np.nan, np.nan, 2.5, np.nan], {}),
        ([np.nan, 3.0, np.nan, 0.5], {}),
        ([np.nan], {-1: 1}),
        ([np.nan, np.nan, np.nan], {-2: 1}),
        ([np.nan, -0.5], {-2: 1}),
    ],
)
def test_every_value_and_label_after_a_gap_counts(ending, known):
    y = np.array([-2.0] * 10 + ending)
    labels = np.full(len(y), np.nan)
    labels[list(known)] = list(known.values())
    data = jh.design(pd.DataFrame({"y": y, "k": labels}), target="y", lags=1, known_regimes="k")
    row = jh.apply(MODEL, data).forecast(1, regimes=True, experts=True, samples=2000).iloc[0]
    regimes, mean = on_a_grid(y, labels)
    # About 600 of the 20,000 paths change regime in a gap.
    assert_allclose(row.filter(like="regime"), regimes, atol=0.03)
    assert row["mean"] == pytest.approx(mean, abs=0.1)
    assert row["mean"] == pytest.approx(
        row.filter(like="regime").values @ row.filter(like="expert")
    )
    assert row.filter(like="sample").mean() == pytest.approx(mean, abs=0.2)


def test_a_gap_that_the_filter_has_forgotten_leaves_the_forecast_exact():
    y = np.array([-2.0, -2, np.nan, 3, 2.5, 3, 2.8, 3])
    result = jh.apply(MODEL, jh.design(y, lags=1))
    expected = result.predict(np.append(y, 0), quantiles=0.1)[-1:]
    assert_allclose(result.forecast(1, quantiles=0.1), expected)


@pytest.mark.slow
def test_a_shock_after_a_gap_raises_a_garch_variance():
    regime = jh.Garch(jh.Linear([0.0]), omega=0.1, alpha=0.2, beta=0.7)
    y = np.r_[np.tile([1.0, -1.0], 20), np.nan, 6, 0]
    result = jh.apply(jh.Switching(regime, lags=1), jh.design(y, lags=1))
    # The variance is one up to the gap. The missing error is weighed by how well it explains the 6.
    middle = 0.8 + 0.2 * GRID**2
    last = 0.1 + 0.2 * 36 + 0.7 * middle
    weights = stats.norm.pdf(GRID) * stats.norm.pdf(6, 0, middle**0.5) / last**0.5
    expected = np.average(0.1 + 0.7 * last, weights=weights)
    assert result.forecast(1, volatility=True)["volatility"].item() ** 2 == pytest.approx(
        expected, rel=0.03
    )


@pytest.mark.slow
def test_a_missing_target_is_drawn_given_the_other():
    regime = jh.Gaussian(jh.Linear([[0, 1.0], [0, 0]]), [[1, 0.8], [0.8, 1]])
    table = pd.DataFrame({"a": [0, 0, 1.5], "b": [0, 0, np.nan]})
    result = jh.apply(jh.Switching(regime, lags=1), jh.design(table, lags=1))
    assert result.forecast(1)["a", "mean"].item() == pytest.approx(0.8 * 1.5, abs=0.04)


def test_simulated_steps_keep_the_chains_exact_probabilities():
    result = jh.apply(MODEL, jh.design([-2.0, -2, 0.4], lags=1))
    table, now = result.forecast(5, regimes=True, experts=True), result.regimes().iloc[-1]
    expected = np.array([now @ np.linalg.matrix_power(MOVES, step) for step in range(1, 6)])
    assert_allclose(table.filter(like="regime"), expected)
    assert_allclose((table.filter(like="expert") * expected).sum(axis=1), table["mean"])

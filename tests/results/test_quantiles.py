import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxhmm as jh
from tests.examples import awkward_table


def test_linear_quantiles_match_quantreg():
    data = jh.design(awkward_table(), lags=1, inputs="x")
    result = jh.fit_quantiles(data, levels=[0.9, 0.1, 0.5])
    is_known = ~np.isnan(data.regressors).any(1)
    table, regressors = result.predict()[is_known], sm.add_constant(data.regressors[is_known])
    for i, target in enumerate("ab"):
        peer = sm.QuantReg(data.targets[is_known, i], regressors, missing="drop")
        expected = np.sort(
            [peer.fit(q, p_tol=1e-9, max_iter=10**5).predict(regressors) for q in (0.1, 0.5, 0.9)],
            0,
        )
        assert_allclose(table[target][["q0.1", "q0.5", "q0.9"]], expected.T, atol=1e-4)


@pytest.fixture(scope="module")
def funnel():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 4000)
    return jh.design(
        pd.DataFrame({"x": x, "y": x + (0.2 + x**2 / 2) * rng.normal(size=4000)}), inputs="x"
    )


@pytest.mark.filterwarnings("ignore:A network's weights have run away")
@pytest.mark.parametrize("approach", ["quantiles", "variance"])
def test_networks_follow_a_changing_spread(funnel, approach):
    grid = pd.DataFrame({"x": [-1.5, 0, 1.5], "y": np.nan})
    if approach == "quantiles":
        bands = jh.fit_quantiles(funnel, levels=[0.05, 0.95], hidden=3, restarts=2).predict(grid)
    else:
        result = jh.fit(jh.build_model(funnel, family="heteroscedastic"), funnel, restarts=2)
        bands = result.predict(grid, quantiles=[0.05, 0.95])
    assert_allclose(
        bands["q0.95"] - bands["q0.05"], 2 * norm.ppf(0.95) * (0.2 + grid["x"] ** 2 / 2), rtol=0.15
    )


def test_quantiles_never_cross(funnel):
    result = jh.fit_quantiles(funnel[:50], levels=[0.4, 0.5, 0.6])
    far = result.predict(pd.DataFrame({"x": np.linspace(-1000, 1000, 21), "y": 0}))
    assert (far.diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)
    assert result.evaluate()["coverage"] == pytest.approx(0.2, abs=0.08)

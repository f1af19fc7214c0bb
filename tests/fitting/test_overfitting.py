"""A fit or a forecast that will not hold says so, and names the cure."""

import numpy as np
import pytest

import jaxhmm as jh

NOISE = np.random.default_rng(0).normal(size=400)


@pytest.mark.filterwarnings("ignore:The best start had not converged")
@pytest.mark.parametrize(
    ("decay", "harm"), [(0, "worse than a straight line"), (1e-3, "them: it will underestimate")]
)
def test_too_few_rows_for_the_weights(decay, harm):
    data = jh.design(NOISE[:62], lags=2)
    model = jh.build_model(data, hidden=2)
    with pytest.warns(jh.FitWarning, match=f"9 weights, and only 60 rows.*{harm}.*prior='auto'"):
        result = jh.fit(model, data, weight_decay=decay, restarts=2)
    assert "9 weights" in result.summary()


@pytest.mark.filterwarnings("ignore:The best start had not converged")
def test_runaway_weights():
    x = np.linspace(-1, 1, 400)
    data = jh.design(np.c_[np.sign(x) + NOISE / 10, x], inputs=1)
    model = jh.build_model(data, hidden=1)
    with pytest.warns(jh.FitWarning, match="run away.*prior='auto'"):
        jh.fit(model, data, restarts=2)
    smooth = jh.design(np.c_[np.tanh(3 * x) + NOISE / 10, x], inputs=1)
    assert not jh.fit(model, smooth, restarts=2).notes


def test_paths_that_explode():
    data = jh.design(NOISE, lags=1)

    def known(slope):
        regimes = [jh.Gaussian(jh.Linear([each]), 1) for each in (0.5, slope)]
        return jh.apply(jh.Switching(regimes, [[0.99, 0.01], [0.3, 0.7]], lags=1), data)

    with pytest.warns(jh.FitWarning, match="paths explode: 'y' reaches .*prior='auto'"):
        table = known(4.0).forecast(16, quantiles=(0.05, 0.95))
    assert np.isfinite(table).all(axis=None)
    known(1.0).forecast(16, quantiles=(0.05, 0.95))

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxhmm as jh
from tests.examples import switching_fit

PRUNED = Path(__file__).parents[1] / "saved" / "v1" / "pruned_network.jaxhmm"


def drawn(function, *arguments, **options):
    ax = Figure().subplots()
    assert function(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


def test_series_figures_show_the_fit():
    result = switching_fit()
    ax = drawn(jh.plot.regimes, result)
    assert_allclose(ax.lines[0].get_ydata(), result.data.targets[:, 0])
    assert len(ax.collections) == 2
    assert_allclose(
        drawn(jh.plot.forecast, result, 3).lines[1].get_ydata()[1:], result.forecast(3)["mean"]
    )


def test_checks_show_every_row():
    result = switching_fit()
    assert (
        sum(len(points.get_offsets()) for points in drawn(jh.plot.experts, result).collections)
        == 249
    )
    assert_allclose(
        drawn(jh.plot.residuals, result).collections[1].get_offsets()[:, 1],
        np.sort(result.residuals()["y"]),
    )
    bars = drawn(jh.plot.autocorrelation, result, lags=5).containers[0]
    assert_allclose(bars.datavalues, result.diagnostics(lags=5)["autocorrelation"])


def test_estimation_figures_show_every_start():
    result = switching_fit()
    assert len(drawn(jh.plot.traces, result).lines) == 8
    assert (
        drawn(jh.plot.restarts, result).collections[0].get_offsets()[0, 1]
        == result.restarts["criterion"].max()
    )
    with pytest.raises(ValueError, match="no search"):
        jh.plot.search(result)


def test_a_pruned_network_and_its_search():
    result = jh.load(PRUNED)
    ax = drawn(jh.plot.network, result)
    assert len(ax.lines) == sum(
        np.count_nonzero(layer.weight) for layer in result.model.regimes[0].expert.layers
    )
    assert [text.get_text() for text in ax.texts] == [*result.data.regressor_names, "sunspots"]
    star = drawn(jh.plot.search, result).collections[-1].get_offsets()
    assert_allclose(star, [[result.n_params, result.bic]], atol=0.01)

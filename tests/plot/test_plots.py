from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxhmm as jh
from tests.examples import switching_fit, switching_model, switching_series

PRUNED = Path(__file__).parents[1] / "saved" / "v1" / "pruned_network.jaxhmm"


def drawn(function, *arguments, width=6.4, **options):
    ax = Figure((width, 3), layout="constrained").subplots()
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


def test_the_bars_of_importance_are_the_tables():
    result = switching_fit()
    ax = drawn(jh.plot.importance, result)
    assert_allclose([bar.get_width() for bar in ax.patches], result.importance().iloc[0])
    table = pd.DataFrame({"a": switching_series(), "b$": switching_series(seed=1)})
    model = jh.Switching(jh.Gaussian(jh.Linear([[1, 0], [0.2, 0.5]]), np.eye(2)))
    result = jh.apply(model, jh.design(table, lags=1))
    ax = drawn(jh.plot.importance, result, target="b$")
    assert_allclose([bar.get_width() for bar in ax.patches], result.importance().loc["b$", 0])
    assert [each.get_text() for each in ax.get_yticklabels()] == ["a.L1", r"b\$.L1"]


def applied(table):
    return jh.apply(switching_model(), jh.design(table, lags=1))


def labels_apart(ax):
    """The labels of the horizontal axis, none of which may touch the next."""
    low, high = ax.get_xlim()
    shown = [each for each in ax.get_xticklabels() if low <= each.get_position()[0] <= high]
    assert all(a.x1 < b.x0 for a, b in pairwise(each.get_window_extent() for each in shown))
    return [each.get_text() for each in shown]


@pytest.mark.parametrize(
    ("freq", "width"), [("6h", 6.4), ("min", 3.5), ("3h", 4), ("D", 3), ("MS", 4)]
)
def test_dates_do_not_overlap(freq, width):
    result = applied(
        pd.Series(switching_series(), pd.date_range("2013-06", periods=250, freq=freq))
    )
    assert len(labels_apart(drawn(jh.plot.regimes, result, width=width))) >= 2
    assert len(labels_apart(drawn(jh.plot.forecast, result, 1, past=200, width=width))) >= 2


def test_dates_are_shown_in_their_own_zone_and_from_text():
    hours = pd.date_range("2024-03-05 08:30", periods=250, freq="min", tz="Asia/Tokyo")
    for index in hours, hours.tz_localize(None).astype(str):
        result = applied(pd.Series(switching_series(), index))
        assert "12:00" in labels_apart(drawn(jh.plot.regimes, result))
        assert "12:30" in labels_apart(drawn(jh.plot.forecast, result, 1))


@pytest.mark.parametrize(("count", "least"), [(2, 2), (10, 10), (80, 20)])
def test_a_panels_figure_names_its_sequences(count, least):
    names = [f"high street {number:02}" for number in range(count)]
    index = pd.MultiIndex.from_product([names, range(240 // count)], names=["shop", "t"])
    result = applied(pd.Series(switching_series(240), index))
    ax = drawn(jh.plot.regimes, result)
    shown = labels_apart(ax)
    assert (ax.get_xlabel(), len(shown) >= least) == ("shop", True)
    assert shown == [result.data.index[int(place)][0] for place in ax.get_xticks()]
    assert drawn(jh.plot.regimes, result, sequence=names[0]).get_title() == f"shop: {names[0]}"
    ax = drawn(jh.plot.forecast, result, 1)
    assert ax.get_title() == f"shop: {names[-1]}"
    assert not ax.title.get_window_extent().overlaps(ax.get_legend().get_window_extent())


def test_a_forecast_from_later_rows_continues_the_filter():
    y = pd.Series(switching_series(), pd.date_range("2020", periods=250))
    ax = drawn(jh.plot.forecast, applied(y[:-1]), 1, data=y[-1:])
    assert_allclose(ax.lines[0].get_ydata(), y[-30:])
    assert_allclose(ax.lines[1].get_ydata()[-1], applied(y).forecast(1)["mean"])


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

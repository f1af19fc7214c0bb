"""The regimes of a backtest."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm.studies import backtesting
from tests.examples import fit_series, switching_series

Y = pd.Series(switching_series(), pd.date_range("2020", periods=250), name="y")


def backtested(y=Y, **options):
    data = jh.design(y, lags=1)
    model = jh.build_model(data[:199], regimes=2)
    return jh.backtest(model, data, start=199, refit_every=20, restarts=8, regimes=True, **options)


@pytest.mark.parametrize("horizon", [1, 3])
def test_the_first_origins_have_the_first_fits_filter(horizon):
    test, first = backtested(horizon=horizon), fit_series(Y[:200])
    expected = first.regimes(Y, kind="filtered")[198:218]
    assert test.regimes.index[:20].equals(expected.index)
    assert_allclose(test.regimes["filtered"][:20], expected, atol=1e-6)
    ahead = expected @ np.linalg.matrix_power(first.transition, horizon)
    assert_allclose(test.regimes["predicted"][:20], ahead, atol=1e-6)
    assert_allclose(test.predictions["regime1"], test.regimes["predicted", 1])
    assert_allclose(test.params.iloc[0], first.params["estimate"], rtol=1e-5)
    assert test.params.index.equals(test.fits.index)
    assert test.switches == np.abs(np.diff(test.regimes["filtered", 0].round())).sum() > 0


def test_later_rows_move_nothing():
    before, after = backtested(), backtested(Y.mask(Y.index > Y.index[229], -Y))
    assert before.regimes[:31].equals(after.regimes[:31])
    assert not np.allclose(before.regimes[31:], after.regimes[31:])
    assert before.params[:2].equals(after.params[:2])


@pytest.mark.slow
def test_a_refit_whose_regimes_trade_places_keeps_its_labels(monkeypatch):
    expected, refit = backtested(), backtesting.refit

    def swapped(*arguments, **options):
        fit = jh.Fit.of(refit(*arguments, **options))
        model = jh.Switching(fit.model.regimes[::-1], fit.transition[::-1, ::-1], lags=1)
        return replace(fit, model=model)

    monkeypatch.setattr(backtesting, "refit", swapped)
    found = backtested()
    assert_allclose(found.regimes, expected.regimes, atol=1e-4)
    assert_allclose(found.params, expected.params, atol=1e-4)


def test_the_figure_matches_the_labels_of_the_whole_fit():
    test, fit = backtested(), fit_series(Y)
    model = jh.Switching(fit.model.regimes[::-1], fit.transition[::-1, ::-1], lags=1)
    ax = jh.plot.real_time(test, replace(fit, model=model), regime=0, ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_ydata(), test.regimes["filtered", 1])


def test_the_command_writes_the_same_tables(run):
    flags = "--lags 1 --regimes 2 --restarts 8 --start 199 --refit-every 20"
    status, out, err = run(
        f"backtest data.csv --target =level {flags} --probabilities p.csv --estimates e.csv"
    )
    test = backtested()
    assert status == 0
    assert f"switched {test.switches} time(s)" in err
    assert_allclose(pd.read_csv(io.StringIO(out))["mean"], test.predictions["mean"], atol=1e-6)
    assert_allclose(pd.read_csv("p.csv", index_col=0), test.regimes, atol=1e-6)
    assert_allclose(pd.read_csv("e.csv", index_col=0), test.params, atol=1e-6)

"""Forecasts of totals and of running sums."""

from contextlib import nullcontext
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm as jh
from jaxhmm.cli import main

BY = ["shop", "product"]


def sales(common=0.6, products=6, days=70, counts=False, seed=0):
    """Three shops. A share of each series' variance is `common` to its shop."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2025-01-01", periods=days, name="day")
    shocks = np.sqrt(common) * rng.normal(size=(3, 1, days))
    shocks = shocks + np.sqrt(1 - common) * rng.normal(size=(3, products, days))
    values = stats.poisson.ppf(stats.norm.cdf(shocks), 0.4) if counts else 100 + 10 * shocks
    index = pd.MultiIndex.from_product([list("abc"), range(products), dates], names=[*BY, "day"])
    return pd.DataFrame({"units": values.ravel()}, index).reset_index(BY)


@cache
def fitted():
    return jh.autofit(sales(days=50), target="units", by=BY)


@pytest.mark.parametrize("totals", [True, "shop", "product", ["product", "shop"]])
def test_the_means_add_up_exactly(totals):
    levels = [] if totals is True else np.ravel(totals).tolist()
    expected = fitted().forecast(3)["mean"].groupby([*levels, "day"], sort=False).sum()
    found = fitted().forecast(3, totals=totals, quantiles=0.5, paths=200)["mean"]
    pd.testing.assert_series_equal(found, expected, check_freq=False, rtol=1e-12)
    running = fitted().forecast(3, totals=totals, cumulative=True)["mean"]
    assert_allclose(running, expected.to_numpy().reshape(-1, 3).cumsum(1).ravel(), rtol=1e-12)


def test_the_components_of_a_total_are_the_totals_of_the_components():
    expected = fitted().forecast(2, components=True).groupby("day").sum().cumsum()
    found = fitted().forecast(2, components=True, totals=True, cumulative=True)
    assert list(found) == ["mean", "base", "season"]
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(("common", "counts"), [(0, False), (0.6, False), (0.6, True)])
@pytest.mark.slow
def test_a_total_is_as_wide_as_its_series_go_together(common, counts, monkeypatch):
    """Its variance over the sum of theirs is 1 if they are independent, and 12.4 at a correlation of 0.6."""
    many = sales(common, 20, 5000, counts, seed=1).set_index(BY, append=True)["units"]
    truth = many.groupby(["shop", "day"]).sum().var() / (20 * many.var())
    monkeypatch.setattr("jaxhmm.automatic.further.LONG", np.inf)  # So that nothing is trained.
    result = jh.autofit(sales(common, 20, 140, counts), target="units", by=BY, season=1)
    totals = result.forecast(2, totals="shop", volatility=True, paths=2000)["volatility"]
    apart = result.forecast(2, volatility=True)["volatility"]
    assert np.square(totals).sum() / np.square(apart).sum() == pytest.approx(truth, rel=0.25)


def test_sample_paths_go_together_within_a_shop_and_not_between():
    paths = fitted().forecast(1, samples=1000).filter(like="sample").to_numpy()
    correlations = stats.spearmanr(paths.T).statistic
    assert correlations[:6, :6][np.triu_indices(6, 1)].mean() > 0.35
    assert abs(correlations[:6, 6:].mean()) < 0.2


def test_the_running_sum_of_an_autoregression_is_the_normal_one():
    model = jh.Switching(jh.Gaussian(jh.Linear([0.5], 1), 4), lags=1)
    result = jh.apply(model, jh.design([0.0, 3.0, 6.0], lags=1))
    found = result.forecast(3, cumulative=True, quantiles=0.9, exceed=9, paths=40_000, samples=2)
    means, spreads = [4, 7, 9.5], 2 * np.sqrt(np.cumsum(np.square([1, 1.5, 1.75])))
    assert_allclose(found["mean"], means, rtol=0.01)
    assert_allclose(found["q0.9"], stats.norm.ppf(0.9, means, spreads), rtol=0.02)
    assert_allclose(found["P(>9)"], stats.norm.sf(9, means, spreads), atol=0.01)


def test_running_sums_of_poisson_counts_are_poisson_for_each_sequence():
    result = jh.apply(
        jh.Switching(jh.Poisson(2)), jh.design(pd.DataFrame({"k": list("aabb"), "y": 1}), by="k")
    )
    found = result.forecast(3, cumulative=True, counts=4).loc["b"]
    assert_allclose(found["P(=4)"], stats.poisson.pmf(4, [2, 4, 6]), atol=0.015)


def test_a_total_begins_after_the_last_date_though_a_series_lacks_that():
    table = sales(days=50)
    found = jh.autofit(table[:-2], target="units", by=BY).forecast(2, totals=True, quantiles=0.5)
    expected = fitted().forecast(2, totals=True)
    assert found.index.equals(expected.index)
    assert_allclose(found["mean"], expected["mean"], rtol=0.01)


def test_sums_that_cannot_be_right_are_refused():
    with pytest.raises(ValueError, match=r"columns of by=, which are \['shop', 'product'\]"):
        fitted().forecast(2, totals="region")
    with pytest.raises(ValueError, match="A sum has no regime"):
        fitted().forecast(2, totals=True, regimes=True)
    with pytest.raises(ValueError, match="these data are one series"):
        jh.autofit([1.0, 2.5, 2.0]).forecast(2, totals=True)
    with pytest.raises(ValueError, match="series with the same dates"):
        jh.autofit([[1.0, 2.5, 2.0], [3.0, 1.5]]).forecast(2, totals=True)
    independent = jh.apply(jh.Switching(jh.Gaussian(100, 100)), jh.design(sales(), by=BY))
    with pytest.raises(ValueError, match="takes its series to be independent"):
        independent.forecast(2, totals=True)


def test_the_command_gives_the_totals_of_a_saved_fit(tmp_path):
    fitted().save(saved := str(tmp_path / "fit.jaxhmm"))
    for words, totals in [(["shop"], "shop"), ([], True)]:
        output = ["--output", str(tmp_path / "out.csv")]
        main(["forecast", saved, "--steps", "2", "--cumulative", *output, "--totals", *words])
        expected = fitted().forecast(2, totals=totals, cumulative=True, quantiles=(0.05, 0.95))
        assert_allclose(pd.read_csv(output[1])[list(expected)], expected, rtol=1e-5)


def test_the_command_keeps_the_names_of_products_as_they_are_written(tmp_path, capsys):
    def written(name, products, days):
        rows = [f"2025-01-{day:02},{each},{day % 4}" for each in products for day in days]
        (tmp_path / name).write_text("\n".join(["date,product,units", *rows]))
        return str(tmp_path / name)

    past, saved = written("past", ["007", "1.1", "1.10"], range(1, 21)), str(tmp_path / "fit")
    main(["forecast", past, "--by", "product", "--steps", "1", "--save", saved, "--quiet"])
    capsys.readouterr()
    main(["forecast", saved, "--append", written("today", ["1.10"], [21]), "--steps", "1"])
    lines = capsys.readouterr().out.splitlines()[1:]
    expected = [["007", "2025-01-21"], ["1.1", "2025-01-21"], ["1.10", "2025-01-22"]]
    assert [line.split(",")[:2] for line in lines] == expected


def test_a_plot_takes_no_sums():
    for plot in jh.plot.forecast, jh.plot.components:
        with pytest.raises(ValueError, match="takes no totals= or cumulative="):
            plot(fitted(), 2, totals="shop")


@pytest.mark.parametrize("absent", [None, 0])
def test_a_mistyped_date_is_pointed_out(absent):
    table = sales(days=30)
    result = jh.autofit(table, target="units", by=BY, absent=absent)
    result.append(table[-1:].set_axis(pd.DatetimeIndex(["2025-01-31"], name="day")))
    # Days that are skipped are harmless as gaps, but not as zeros.
    with pytest.warns(jh.DataWarning, match="after 4 days") if absent == 0 else nullcontext():
        result.append(table[-1:].set_axis(pd.DatetimeIndex(["2025-02-03"], name="day")))
    with pytest.warns(jh.DataWarning, match="dated 2026-01-31.*after 366 days"):
        result.append(table[-1:].set_axis(pd.DatetimeIndex(["2026-01-31"], name="day")))

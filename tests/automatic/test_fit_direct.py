"""What `fit_direct` takes, and what it learns from simulated series whose truth is known."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.signal import lfilter

import jaxhmm as jh
from jaxhmm.fitting.checkpoint import Checkpoint
from tests.automatic.marks import reached_and_wanted
from tests.automatic.shops import (
    DAYS,
    FUTURE,
    HORIZON,
    OFFER,
    PAST,
    PERSISTENCE,
    SMALL,
    days,
    fit_shops,
    shops,
    shops_fit,
)

UNSEEN = shops(300, seed=1)


@pytest.fixture(scope="module")
def unseen():
    """The forecast of shops that the networks never saw, and what then happened, by shop and step."""
    truth = days(UNSEEN, DAYS, DAYS + HORIZON)
    options = {"data": days(UNSEEN, 0, DAYS), "inputs": truth, "quantiles": (0.1, 0.9)}
    table = shops_fit().forecast(HORIZON, samples=200, **options)
    assert table.index.equals(truth.set_index("shop", append=True).swaplevel().index)
    units = truth["unit"].to_numpy()[:, None]
    return (table / units).to_numpy().reshape(300, HORIZON, -1), (
        truth["sales"] / truth["unit"]
    ).to_numpy().reshape(300, -1)


def test_the_error_on_new_series_is_near_the_least_possible(unseen):
    answers, truth = unseen
    errors = np.sqrt(np.square(answers[..., 0] - truth).mean(0))
    # The queue tells the first shock. Without it the first error would be 1, and the naive one is over 2.9.
    assert errors[0] < 0.8
    least = np.sqrt(1 / (1 - PERSISTENCE**2))
    assert errors[-3:].mean() < 1.2 * least


@reached_and_wanted(0.1, 0.03)
def test_the_bands_of_each_step_and_of_the_total_cover_what_they_claim(unseen, tolerance):
    answers, truth = unseen
    assert ((answers[..., 1] < truth) & (truth < answers[..., 2])).mean() == pytest.approx(
        0.8, abs=0.05
    )
    low, high = np.quantile(answers[..., 3:].sum(1), [0.1, 0.9], 1)
    # Independent steps would cover about 55%.
    assert ((low < truth.sum(1)) & (truth.sum(1) < high)).mean() == pytest.approx(
        0.8, abs=tolerance
    )


@pytest.mark.slow
def test_a_series_that_reverts_is_drawn_back_to_its_level():
    y = lfilter([1], [1, -0.97], np.random.default_rng(0).normal(size=24_000))
    result = jh.fit_direct(1e9 + y[:20_000], horizon=20)
    found = result.predict(1e9 + y[20_000:], horizon=20)["mean"].to_numpy()[1000:] - 1e9
    # What follows the best forecast has a mean size of 2.75, and the last value is 1.5 away from that.
    assert np.abs(found - 0.97**20 * y[20_980:-20]).mean() < 1


def test_an_input_moves_its_own_step_by_its_effect_and_no_earlier_step():
    without = FUTURE.assign(offer=0.0)
    offered = without.assign(offer=1.0 * (without.index == without.index[3]))
    before, after = (
        shops_fit().forecast(HORIZON, inputs=each)["mean"] for each in (without, offered)
    )
    effects = (after - before).unstack().div(PAST.groupby("shop")["unit"].first(), axis=0)
    assert (effects.iloc[:, :3] == 0).all(axis=None)
    assert effects.iloc[:, 3].mean() == pytest.approx(OFFER, rel=0.25)


@pytest.mark.slow
def test_a_seed_decides_the_fit_and_the_units_of_a_series_do_not():
    def forecast(table, **options):
        return fit_shops(table, **SMALL, **options).forecast(
            3, inputs=FUTURE, quantiles=0.9, samples=1
        )

    first, units = forecast(PAST), PAST.groupby("shop")["unit"].first()
    assert_frame_equal(forecast(PAST), first, check_exact=True)
    assert not np.allclose(forecast(PAST, seed=1), first)
    moved = PAST.assign(sales=1e6 * PAST["sales"] / PAST["unit"], queue=100 * PAST["queue"])
    assert_allclose(forecast(moved).mul(units / 1e6, axis=0, level="shop"), first, rtol=1e-4)


@pytest.mark.slow
def test_intermittent_counts_get_whole_forecasts_from_zero_up_at_their_own_rates():
    rng = np.random.default_rng(0)
    rates = np.append(0, rng.lognormal(-1, 1.2, 79))
    sales = [rng.poisson(rate, rng.integers(80, 200)) for rate in rates]
    result = jh.fit_direct(sales, horizon=4)
    table = result.forecast(4, quantiles=(0.05, 0.95), counts=0, samples=50)
    whole = table.filter(regex="^q|sample")
    assert (whole >= 0).all(axis=None)
    assert (whole % 1 == 0).all(axis=None)
    found = table.groupby(level=0).mean()
    assert found["mean"].sum() == pytest.approx(rates.sum(), rel=0.1)
    assert np.abs(found["P(=0)"] - np.exp(-rates)).mean() < 0.06
    assert np.corrcoef(found["mean"], rates)[0, 1] > 0.95
    assert found["q0.95"][0] == 0
    assert table.filter(like="sample").mean(axis=None) == pytest.approx(
        table["mean"].mean(), rel=0.05
    )
    with pytest.raises(ValueError, match=r"fitted to counts, but 'y' is 0\.5"):
        result.forecast(1, data=np.array([1, 0.5, 2]))


@pytest.mark.slow
def test_one_long_series_with_gaps_keeps_both_its_seasons():
    rng, hours = (
        np.random.default_rng(0),
        pd.date_range("2024", periods=24 * 7 * 12 + 24 * 6, freq="h"),
    )
    usual = pd.Series(3 * np.sin(2 * np.pi * hours.hour / 24) - 5 * (hours.day_of_week >= 5), hours)
    y = (1e9 + usual + rng.normal(0, 0.3, len(hours)))[:-24]
    y = y.mask(rng.random(len(y)) < 0.05).drop(y.index[500:530])
    result = jh.fit_direct(y, horizon=24)
    assert "every 24 and every 168" in result.summary()
    # The day to come is a Saturday, so the seasonal naive forecast is wrong by 5.
    errors = result.forecast(24)["mean"] - 1e9 - usual[-24:]
    assert errors.abs().mean(skipna=False) < 0.5


def test_series_that_are_short_flat_or_empty_are_forecast_or_named():
    one = PAST[PAST["shop"] == "shop000"]
    odd = {
        "short": one[-2:],
        "flat": one.assign(sales=7.0, offer=0.0),
        "empty": one.assign(sales=np.nan),
    }
    table = pd.concat([each.assign(shop=name) for name, each in odd.items()])
    offers = pd.DataFrame({"offer": [0.0] * 3})
    with pytest.warns(jh.DataWarning, match="The first is 'empty'"):
        means = shops_fit().forecast(3, data=table, inputs=offers)["mean"]
    assert means["empty"].isna().all()
    assert_allclose(means["flat"], 7, rtol=0.01)
    assert_allclose(means["short"], one["sales"].mean(), rtol=0.3)
    assert fit_shops(pd.concat([PAST, table])).history.notna().all(axis=None)


@cache
def uninterrupted():
    return fit_shops(PAST, hidden=16).predict(quantiles=0.9)


@pytest.mark.parametrize("stop", [1, 3], ids=["first stage", "second stage"])
@pytest.mark.slow
def test_training_that_is_interrupted_resumes_to_the_same_result(stop, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxhmm.automatic.further.CHECK_EVERY", 10)
    fit = partial(fit_shops, hidden=16)
    write, written = Checkpoint.write_arrays, []

    def write_then_stop(*arguments):
        write(*arguments)
        written.append(1)
        if len(written) == stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "write_arrays", write_then_stop)
    with pytest.raises(KeyboardInterrupt):
        fit(PAST, checkpoint=tmp_path / "run")
    resumed = fit(PAST, checkpoint=tmp_path / "run")
    assert len(written) == 4
    assert_frame_equal(resumed.predict(quantiles=0.9), uninterrupted(), check_exact=True)
    with pytest.raises(ValueError, match="data"):
        fit(PAST[:-1], checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (PAST[:150], {}, "needs at least 200 values .* Use autofit"),
        (days(PAST, 0, 15), {}, "a series of at least 16 values.* Use autofit"),
        (PAST.assign(sales=3.0), {}, "'sales' is constant"),
        (PAST.assign(offer=np.nan), {}, "'offer' has no value"),
        (PAST, {"target": None}, "could be forecast"),
        (PAST, {"target": "region", "inputs": None}, "holds text"),
        (PAST, {"inputs": "queue"}, "both inputs and past_inputs"),
        (PAST, {"inputs": {"offer": 1}}, "no lags here"),
        (PAST, {"past_inputs": "sales"}, "sales"),
        (PAST, {"past_inputs": "absent"}, "absent"),
        (PAST, {"horizon": 0}, "horizon"),
        (PAST, {"members": 0}, "members"),
        (PAST, {"hidden": 0}, "hidden"),
        (PAST, {"season": -7}, "season"),
    ],
)
def test_bad_input_is_refused_with_its_cause(table, options, words):
    with pytest.raises(ValueError, match=words):
        fit_shops(table, **options)

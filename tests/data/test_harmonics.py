"""Sines and cosines keep their phase on new data, in the future, in panels and in streams."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh

STEPS = np.arange(150)
WAVE = 5 + 3 * np.sin(2 * np.pi * STEPS / 12 + 1) + np.cos(4 * np.pi * STEPS / 12)
NOISY = WAVE + np.random.default_rng(0).normal(size=150) / 100
INDEXES = {
    "months": pd.date_range("2001-03-31", periods=150, freq="ME"),
    "quarters": pd.period_range("1990Q2", periods=150, freq="Q"),
    "hours": pd.date_range("2020-01-01 05:00", periods=150, freq="h"),
    "weekdays": pd.bdate_range("2020-01-01", periods=150),
    "years": pd.Index(1800 + STEPS, name="year"),
    "rows": pd.RangeIndex(150),
}


def fitted(table, **options):
    data = jh.design(table, harmonics={12: 2}, **options)
    return jh.fit(jh.build_model(data), data)


@pytest.mark.parametrize("kind", INDEXES)
def test_the_phase_follows_the_index(kind, tmp_path):
    series = pd.Series(NOISY, INDEXES[kind])
    fitted(series.iloc[:100]).save(tmp_path / "fit")
    result = jh.load(tmp_path / "fit")
    assert_allclose(result.forecast(15)["mean"], WAVE[100:115], atol=0.02)
    assert_allclose(result.predict(series.iloc[107:])["mean"], WAVE[107:], atol=0.02)
    later = jh.design(series.iloc[107:], harmonics={12: 2})
    assert_allclose(result.predict(later)["mean"], WAVE[107:], atol=0.02)
    state = jh.stream(result).update(series.iloc[100:107]).update(NOISY[107:])
    assert state.log_likelihood == pytest.approx(result.score(series.iloc[100:]))


def test_each_sequence_of_a_panel_has_its_own_phase():
    table = pd.DataFrame({"y": NOISY}, INDEXES["months"])
    result = fitted({"a": table[:50], "b": table[53:103]})
    assert_allclose(result.forecast(5)["mean"], np.r_[WAVE[50:55], WAVE[103:108]], atol=0.02)


def test_noon_keeps_its_place_in_summer():
    index = pd.date_range("2020-03-27", periods=120, freq="h", tz="Europe/Paris")
    data = jh.design(pd.Series(NOISY[:120], index), harmonics={24: 1})
    assert_allclose(data.regressors[:, 0], np.sin(2 * np.pi * index.hour / 24), atol=1e-9)


def test_harmonics_drive_transitions_into_the_future():
    chain = jh.Logit(jh.Linear([[0, 0], [40, 0], [-40, 0], [0, 0]], [0, 0, 0, 0]))
    model = jh.Switching([jh.Gaussian(0.0, 1), jh.Gaussian(0.0, 1)], chain)
    result = jh.apply(model, jh.design(np.zeros(24), transition_harmonics={12: 1}))
    table = result.forecast(12, regimes=True)
    assert_allclose(table["regime1"].iloc[[1, 3, 5, 7, 9, 11]], [1, 1, 1, 0, 0, 0], atol=1e-6)


def test_no_wave_is_given_twice_or_is_always_zero():
    names = jh.design(NOISY, harmonics={4: 2, 8: 2}).regressor_names
    assert names == ["sin(1/4)", "cos(1/4)", "cos(2/4)", "sin(1/8)", "cos(1/8)"]


def test_wrong_harmonics_are_refused():
    for harmonics, message in [(12, "period: order"), ({1: 1}, "2 or more"), ({7: 4}, "at most 3")]:
        with pytest.raises(ValueError, match=message):
            jh.design(NOISY, harmonics=harmonics)
    with pytest.raises(ValueError, match="phase from the dates"):
        fitted(pd.Series(NOISY, INDEXES["months"])).predict(NOISY)


def test_a_few_rows_under_numbers_such_as_202403_keep_their_phase():
    months = pd.date_range("2000", periods=30, freq="MS")
    y = pd.Series(np.arange(30.0), months.year * 100 + months.month)
    result = jh.apply(
        jh.Switching(jh.Gaussian(jh.Linear([1.0, 2.0]))), jh.design(y, harmonics={12: 1})
    )
    pd.testing.assert_frame_equal(result.predict(y.iloc[-2:]), result.predict().iloc[-2:])

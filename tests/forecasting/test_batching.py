"""Many series in a batch get the answers that each gets alone."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from jaxhmm.data.rows import as_rows
from jaxhmm.forecasting import batching
from jaxhmm.forecasting.batching import Call, alone, mapped, together
from jaxhmm.results import each
from jaxhmm.support.messages import FitWarning, warn
from tests.custom_family import NegativeBinomial
from tests.examples import switching_series

LENGTHS = {"a": 150, "b": 90, "c": 250, "d": 120, "e": 200}


@pytest.fixture
def batched(monkeypatch):
    """It makes two series enough for a batch, and lists the functions of the batches that are sent."""
    sent, send = set(), batching._Batches._send

    def recorded(self, kind):
        sent.add(kind[2 if kind[1] is mapped else 1].__name__)
        send(self, kind)

    monkeypatch.setattr(batching._Batches, "_send", recorded)
    monkeypatch.setattr(batching, "BATCH", 4)
    monkeypatch.setattr(batching, "ENOUGH_CALLS", 2)
    monkeypatch.setattr(each, "LOT", 3)
    return sent


def total(rows):
    return (rows.targets * rows.observed).sum()


def work(length):
    """The sum of 1 to `length`, and whether a batch gave it."""
    if length == 4:
        raise ValueError("four")
    found = yield Call(mapped, (total, as_rows(jh.design(np.arange(1.0, length + 1)))))
    if length == 5:
        warn("five", FitWarning)
    return found


def test_each_series_gets_its_own_answer_fault_and_warnings(batched):
    lots = [3, 4, 5, 300, 6, 7, 8], [9, batching.MOST_ROWS + 1]
    ends = dict(together({n: work(n) for n in lot} for lot in lots))
    assert list(ends) == [*lots[0], *lots[1]]
    assert str(ends.pop(4).result) == "four"
    assert ends.pop(batching.MOST_ROWS + 1).result is None
    assert {n: end.result for n, end in ends.items()} == {n: n * (n + 1) / 2 for n in ends}
    assert {n: end.warnings for n, end in ends.items() if end.warnings} == {5: ["five"]}


def test_too_few_series_compile_nothing(compilations):
    assert alone(work(3)) is None
    assert [end.result for _, end in together([{n: work(n) for n in (3, 6)}])] == [None, None]
    assert not compilations


def shops(draw, more=0):
    """Series of unequal lengths and units, on dates. Two have gaps, one of them just before its end."""
    tables = {}
    for seed, (name, length) in enumerate(LENGTHS.items()):
        days = pd.date_range(f"202{seed}", periods=length + more, name="day")
        x = np.random.default_rng(seed).normal(size=len(days))
        y = draw(switching_series(len(days), seed) + x / 2, seed)
        tables[name] = pd.DataFrame({"y": y, "x": x}, days)
    tables["a"].iloc[[20, 21, 70], 0] = tables["d"].iloc[LENGTHS["d"] - 3, 0] = np.nan
    return tables


def scaled(y, seed):
    return 100.0 ** (seed - 2) * y


def counts(y, seed):
    return np.random.default_rng(seed).negative_binomial(5, 5 / (5 + np.exp(1 + y / 2))) * 1.0


PROGRAMS = {"_restored", "_smoothed", "_losses_and_gradients", "_reported_with_slopes", "_ending"}
CASES = {
    "plain": (scaled, {}, {}, {}),
    "lags, inputs and constraints": (
        scaled,
        {"lags": 1, "inputs": "x", "transition_inputs": "x"},
        {"shared": "x"},
        {},
    ),
    "a transform, differences and a prior": (
        lambda y, seed: np.exp(y.cumsum() / 50),
        {"transform": "log", "difference": 1},
        {},
        {"prior": "auto"},
    ),
    "garch": (scaled, {}, {"regimes": 1, "garch": True}, {}),
    "a user's family": (counts, {}, {"family": NegativeBinomial}, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize(("draw", "layout", "model", "options"), CASES.values(), ids=CASES)
def test_a_batch_gives_each_series_the_answers_of_its_own_fit(
    batched, tmp_path, draw, layout, model, options
):
    warnings.simplefilter("ignore", FitWarning)
    tables = shops(draw, more=5)
    data = jh.design({name: own[:-5] for name, own in tables.items()}, target="y", **layout)
    model = jh.build_model(data, **{"regimes": 2} | model)
    fits = jh.fit_each(model, data, restarts=4, **options)
    apart = replace(fits)
    fits.save(tmp_path / "fits")
    loaded = jh.load(tmp_path / "fits", template=model)
    later = {name: tables[name][-5:] for name in "ab"}
    longer, asked = fits.append(later), {"quantiles": (0.05, 0.9), "regimes": True, "paths": 500}
    asked["inputs"] = {"x": [0.5, -1, 0]} if "inputs" in layout else None
    estimates, forecasts = fits.estimates(), longer.forecast(3, **asked)
    is_exact = not (layout or model.has_memory)
    assert batched == PROGRAMS | ({"_search"} if is_exact else set())

    for name in LENGTHS:
        own = replace(apart[name])  # A copy knows nothing of the problem that `fit_each` posed.
        assert (loaded[name].notes, loaded[name].n_params) == (own.notes, own.n_params)
        assert loaded[name].log_likelihood == pytest.approx(own.log_likelihood, rel=1e-10)
        assert_allclose(loaded[name].runners_up, own.runners_up, rtol=1e-9)
        assert_frame_equal(loaded[name].restarts, own.restarts)
        assert_frame_equal(loaded[name].traces, own.traces)
        assert_frame_equal(estimates.loc[name], own.estimates(), rtol=1e-4, atol=1e-14)
        expected = (own.append(later[name]) if name in later else own).forecast(3, **asked)
        assert_frame_equal(forecasts.loc[name], expected, check_freq=False, rtol=1e-4, atol=1e-14)


@pytest.mark.slow
def test_a_series_that_fails_in_a_batch_is_left_out_alone(batched):
    warnings.simplefilter("ignore", FitWarning)
    data = jh.design(shops(scaled), target="y", inputs="x")
    fits = jh.fit_each(jh.build_model(data), data)
    inputs = {name: {"x": [0.0, np.nan if name == "b" else 1.0]} for name in LENGTHS}
    with pytest.warns(FitWarning, match="1 series are left out: 'b'.* needs 'x'"):
        table = fits.forecast(2, inputs=inputs, quantiles=0.9)
    assert "_search" in batched
    assert list(table.index.unique(0)) == list("acde")
    expected = fits["c"].forecast(2, inputs=inputs["c"], quantiles=0.9)
    assert_frame_equal(table.loc["c"], expected, check_freq=False, rtol=1e-9)

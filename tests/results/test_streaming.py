import gc
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm.models.values import flatten
from tests.examples import awkward_table, switching_fit, switching_model, switching_series

Y = switching_series(1300, seed=1)
Y[[40, 41, 700]] = np.nan
DATA = jh.design(Y, lags=1)


def feed(state, source, size):
    for begin in range(0, len(source), size):
        state = state.update(source[begin : begin + size])
    return state


def assert_same(actual, expected):
    assert actual.n_obs == expected.n_obs
    assert_allclose(actual.log_likelihood, expected.log_likelihood, rtol=1e-12)
    assert_allclose(actual.probabilities, expected.probabilities, rtol=1e-12)
    assert_allclose(flatten(actual.model), flatten(expected.model), rtol=1e-12)


@pytest.mark.parametrize("method", [None, "online_em", "recursive"])
def test_chunks_equal_one_pass_in_constant_memory(method, compilations):
    empty = jh.stream(jh.build_model(DATA, regimes=2), DATA[:200], method=method)
    whole = empty.update(DATA)
    compilations.clear()
    assert_same(feed(feed(empty, Y[:60], 1), Y[60:], 500), whole)
    assert_same(feed(empty, DATA, 7), whole)
    assert compilations == []
    assert len(pickle.dumps(whole)) < len(pickle.dumps(empty.update(Y[:5]))) + 100
    if method:
        assert_allclose([r.expert.bias[0] for r in whole.model.regimes], [-1, 2], atol=0.25)


def test_nothing_holds_on_to_the_rows_that_were_fed():
    chunk = np.random.default_rng(0).normal(size=50_000)
    state = jh.stream(switching_model(), DATA).update(chunk)
    tracemalloc.start()
    state = state.update(chunk).update(chunk)
    gc.collect()
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < chunk.nbytes
    with pytest.raises(AttributeError):
        state.model.lags = (2,)


def test_filtering_equals_the_batch_filter_across_sequences():
    tables = awkward_table()
    data = jh.design(tables, lags=[1, 2], inputs="x")
    result = jh.apply(jh.build_model(data, regimes=2), data)
    by_design, by_table = (
        feed(jh.stream(result.model, data), data, 3),
        jh.stream(result.model, data),
    )
    for table in tables:
        by_table = feed(by_table.update(table[:1], new_sequence=True), table[1:], 9)
    for state in (by_design, by_table):
        assert_allclose(state.log_likelihood, result.log_likelihood)
        assert_allclose(state.probabilities, result.regimes(kind="filtered").iloc[-1])


def test_a_fit_goes_on_from_the_end_of_its_data():
    result = switching_fit()
    longer = pd.Series(switching_series(300), pd.date_range("2020", periods=300), name="y")
    state = jh.stream(result).update(longer[250:])
    assert state.n_obs == 50
    assert_allclose(state.log_likelihood, result.score(longer) - result.log_likelihood)
    with pytest.raises(ValueError, match="stream has reached 2020-10-26"):
        state.update(longer[-3:])


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "online_em"])
def test_a_new_sequence_may_begin_in_another_regime(method):
    model = jh.Switching(switching_model().regimes, initial="free", lags=1)
    result = jh.fit(model, jh.design(np.r_[-2, -2, -2, Y[:200]], lags=1), restarts=0)
    assert result.model.initial[0] > 1 - 1e-6
    state = jh.stream(result, method=method)
    # One row each, scored before anything is learnt. The second begins as the training data did.
    for new in ([3.0, 3], [-2.0, -2]):
        assert state.update(new, new_sequence=True).log_likelihood == pytest.approx(
            result.score(new)
        )


def test_a_design_may_not_skip_steps_of_its_frequency():
    data = jh.design(pd.Series(Y[:30], pd.date_range("2020", periods=30)), lags=1, freq="D")
    state = jh.stream(switching_model(), data).update(data[:10]).update(data[10:12])
    with pytest.raises(ValueError, match="next step is 2020-01-14"):
        state.update(data[14:])


def test_a_bad_chunk_is_refused_and_loses_nothing():
    state = jh.stream(switching_model(), DATA).update(Y[:10])
    with pytest.raises(ValueError, match="inf at row 1"):
        state.update([0.0, np.inf])
    assert state.update(0.5).n_obs == 10
    with pytest.raises(ValueError, match="not by 'bfgs'"):
        jh.stream(switching_model(), DATA, method="bfgs")


def labelled_table():
    regime = np.arange(60) // 10 % 2
    table = pd.DataFrame({"y": 3 * regime + np.random.default_rng(2).normal(size=60)})
    table.loc[[17, 40], "y"] = np.nan
    return table.assign(state=np.where(np.arange(60) % 7 == 3, regime, np.nan))


LEVELS = [jh.Gaussian(jh.Linear([0.1], level)) for level in (0.0, 3.0)]
RULED_OUT = {
    "dwell": jh.Switching(LEVELS, lags=1, dwell=jh.Dwell([8, 11])),
    "mean_adjusted": jh.Switching(LEVELS, lags=1, mean_adjusted=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RULED_OUT)
def test_known_regimes_that_rule_out_whole_states_filter_as_in_the_batch(name):
    table = labelled_table()
    data = jh.design(table, target="y", lags=1, known_regimes="state")
    batch = jh.apply(RULED_OUT[name], data)
    expected, state = batch.regimes(kind="filtered"), jh.stream(RULED_OUT[name], data)
    for end in range(4, 61, 4):
        state = state.update(table[end - 4 : end])
        assert_allclose(state.probabilities, expected.loc[end - 1], atol=1e-12)
    assert_allclose(state.log_likelihood, batch.log_likelihood, rtol=1e-12)

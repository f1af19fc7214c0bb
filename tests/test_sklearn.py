import dataclasses
import inspect
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import GaussianHMM
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxhmm as jh
from jaxhmm.sklearn import SwitchingModel

RNG = np.random.default_rng(0)
X = (3.0 * (np.arange(240) // 15 % 2) + RNG.normal(size=240))[:, None]
LENGTHS = [100, 60, 80]
TABLE = pd.DataFrame({"y": X[:, 0], "who": np.repeat(list("cab"), LENGTHS)})


@cache
def fitted():
    return SwitchingModel(regimes=2, restarts=2).fit(X, lengths=LENGTHS)


def peer():
    model, peer = fitted().result_.model, GaussianHMM(2, "full")
    peer.startprob_, peer.transmat_ = np.array(model.initial), np.array(model.transition)
    peer.means_ = np.array([regime.expert.bias for regime in model.regimes])
    peer.covars_ = np.array([regime.covariance for regime in model.regimes])
    return peer


def test_it_has_every_option_of_the_three_calls_with_its_default():
    theirs = {
        name: each.default
        for function in (jh.design, jh.build_model, jh.fit)
        for name, each in inspect.signature(function).parameters.items()
        if each.kind is each.KEYWORD_ONLY and name not in ("checkpoint", "transform")
    }
    assert SwitchingModel().get_params() == theirs
    assert dataclasses.asdict(clone(fitted())) == theirs | {"regimes": 2, "restarts": 2}


@pytest.mark.parametrize("lengths", [None, LENGTHS])
def test_its_methods_give_what_hmmlearns_do(lengths):
    assert fitted().score(X, lengths) == pytest.approx(peer().score(X, lengths))
    assert fitted().score(X, lengths=lengths) == fitted().score(X, lengths)
    assert_array_equal(fitted().predict(X, lengths), peer().predict(X, lengths))
    assert_allclose(fitted().predict_proba(X, lengths), peer().predict_proba(X, lengths), atol=1e-9)


def test_a_sample_follows_the_model_and_its_seed():
    values, regimes = fitted().sample(4000, random_state=1)
    assert_allclose([values[regimes == k].mean(0) for k in (0, 1)], peer().means_, atol=0.1)
    assert_array_equal(fitted().sample(4000, random_state=1)[0], values)
    assert not np.array_equal(fitted().sample(4000, random_state=2)[0], values)


def test_with_lags_and_interleaved_sequences_every_row_has_its_answer_in_its_place():
    estimator = SwitchingModel(regimes=2, lags=1, by="who", restarts=2).fit(TABLE)
    answers = estimator.predict_proba(TABLE)
    alone = estimator.result_.regimes(TABLE[100:160]).to_numpy()
    assert_allclose(answers[100:160], np.vstack([alone[0], alone]))
    mixed = np.argsort(TABLE.groupby("who").cumcount().to_numpy(), kind="stable")
    assert_allclose(estimator.predict_proba(TABLE.iloc[mixed]), answers[mixed])


def test_it_ends_a_pipeline_and_a_search_finds_the_regimes():
    pipeline = make_pipeline(StandardScaler(), clone(fitted()))
    pipeline.fit(X, switchingmodel__lengths=LENGTHS)
    assert_array_equal(pipeline.predict(X, lengths=LENGTHS), fitted().predict(X, LENGTHS))
    search = GridSearchCV(
        SwitchingModel(by="who", restarts=2), {"regimes": [1, 2]}, cv=GroupKFold(3)
    )
    assert search.fit(TABLE, groups=TABLE["who"]).best_params_ == {"regimes": 2}


HOURS = pd.date_range("2024", periods=240, freq="h", name="hour")
WAVE = pd.DataFrame({"y": 4 * np.cos(2 * np.pi * np.arange(240) / 24) + RNG.normal(size=240)})


@pytest.mark.parametrize(
    "table",
    [WAVE, WAVE.set_axis(HOURS), WAVE.set_axis(HOURS.to_period()), WAVE.assign(hour=HOURS)],
    ids=["row numbers", "dates", "periods", "a column"],
)
def test_harmonics_keep_their_phase_on_later_rows(table):
    waves = np.column_stack(
        [np.ones(240), *(f(np.arange(240) * np.pi / 12) for f in (np.sin, np.cos))]
    )
    errors = WAVE["y"] - waves @ np.linalg.lstsq(waves[:185], WAVE["y"][:185])[0]
    expected = norm.logpdf(errors[185:], scale=errors[:185].std(ddof=0)).sum()
    estimator, later = SwitchingModel(harmonics={24: 1}).fit(table[:185]), table[185:]
    assert estimator.score(later) == pytest.approx(expected, 1e-4)
    if table is not WAVE:
        assert estimator.score(later[::-1]) == pytest.approx(expected, 1e-4)


def test_an_array_has_no_phase_to_keep():
    values = WAVE.to_numpy()
    estimator = SwitchingModel(harmonics={24: 1}).fit(values[:185])
    assert estimator.score(values[:185]) == pytest.approx(estimator.result_.log_likelihood)
    with pytest.warns(jh.DataWarning, match="begin their cycle again"):
        apart = estimator.score(values[:185]) + estimator.score(values[185:])
    assert estimator.score(values, lengths=[185, 55]) == pytest.approx(apart)


def test_absent_times_are_gaps_and_each_row_has_its_answer_in_its_place():
    table = TABLE[["y"]].set_axis(HOURS).drop(HOURS[[40, 41, 150]]).sample(frac=1, random_state=0)
    estimator = SwitchingModel(regimes=2, lags=1, freq="h", restarts=2).fit(table)
    assert estimator.result_.n_obs == 239 - 3 - 2
    expected = estimator.result_.regimes().reindex(HOURS).bfill().loc[table.index]
    assert_allclose(estimator.predict_proba(table), expected)


def test_times_that_repeat_leave_the_rows_in_their_order():
    table = pd.DataFrame(X, HOURS[:120].append(HOURS[:120]))
    assert_array_equal(fitted().predict(table), fitted().predict(X))


@pytest.mark.slow
def test_a_sample_keeps_the_season_across_a_gap():
    values = np.tile([10.0, 20, 30, 40], 30) + RNG.normal(size=120) / 100
    values[-2] = np.nan
    drawn, _ = SwitchingModel(lags=[4]).fit(values[:, None]).sample(4)
    assert_allclose(drawn[:, 0], [10, 20, 30, 40], atol=0.1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: fitted().score(X, [100, 100]), "add up to 200, but X has 240"),
        (lambda: fitted().predict(X, [240.0]), "whole numbers"),
        (lambda: SwitchingModel(by="who").fit(TABLE, lengths=LENGTHS), "leave out lengths"),
        (lambda: SwitchingModel(by="whom").fit(TABLE), "whom"),
        (lambda: SwitchingModel(difference=1).fit(X).sample(), "differences"),
    ],
)
def test_bad_calls_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning", "ignore::jaxhmm.DataWarning")
def test_scikit_learns_own_checks():
    exchangeable = ["check_methods_sample_order_invariance", "check_methods_subset_invariance"]
    check_estimator(
        SwitchingModel(regimes=2, restarts=1, covariance="diagonal", prior="auto"),
        expected_failed_checks=dict.fromkeys(
            exchangeable, "A row's regime depends on its neighbours."
        ),
        on_skip=None,
    )

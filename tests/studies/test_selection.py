from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm.estimators import BFGS
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.stages import Stage, start_at
from jaxhmm.models.values import flatten
from jaxhmm.studies.pruning import Removals
from tests.examples import exact, switching_series


def autoregression(weights, seed=0, length=500):
    y = np.random.default_rng(seed).normal(size=length)
    for t in range(len(weights), length):
        y[t] += sum(weight * y[t - lag] for lag, weight in enumerate(weights, 1))
    return y


@cache
def oversized():
    """Three units on three inputs, where the truth is one unit on `a` and another on `b`."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(500, 3)), columns=list("abc"))
    table["y"] = (
        np.tanh(2 * table.a + 1) - np.tanh(1.5 * table.b - 1) + 1 + 0.1 * rng.normal(size=500)
    )
    data = jh.design(table, inputs=list("abc"))
    with pytest.warns(jh.FitWarning, match="run away"):  # The spare unit turns into a step.
        return jh.fit(jh.build_model(data, hidden=3), data, restarts=8)


@pytest.mark.slow
def test_pruning_finds_the_true_network_and_compiles_for_no_step(compilations):
    pruned = jh.prune(oversized())
    hidden, output = jh.canonical(pruned.model).regimes[0].expert.layers
    assert_allclose(hidden.weight, [[2, 0, 0], [0, -1.5, 0]], rtol=0.1)
    assert_allclose(output.weight, [[1, 1]], rtol=0.1)
    assert (pruned.n_params, pruned.dropped) == (8, ["c"])
    assert np.count_nonzero(flatten(pruned.model)) == 8
    assert pruned.history.loc[pruned.history["chosen"], "bic"].item() == pytest.approx(
        pruned.bic, abs=1e-3
    )
    assert (pruned.history.query("accepted").groupby("descent")["bic"].diff().dropna() < 0).all()

    compilations.clear()
    assert jh.prune(pruned).n_params == 8
    assert compilations == []
    assert np.count_nonzero(flatten(jh.fit(pruned.model, pruned.data, restarts=8).model)) == 8
    assert exact(jh.canonical(pruned.model), pruned.data) == pytest.approx(pruned.log_likelihood)


@pytest.mark.slow
def test_the_papers_rule_follows_the_student_statistics():
    import statsmodels.api as sm

    data = jh.design(autoregression([0.6, 0, -0.3]), lags=5)
    regressors = pd.DataFrame(data.regressors, columns=data.regressor_names).assign(intercept=1.0)
    expected = []
    while True:
        peer = sm.OLS(data.targets, regressors).fit()
        expected.append(peer.tvalues.abs().idxmin())
        regressors = regressors.drop(columns=expected[-1])
        if sm.OLS(data.targets, regressors).fit().bic >= peer.bic:
            break
    pruned = jh.prune(jh.fit(jh.build_model(data), data), rule="ssm")
    assert pruned.history["removed"].tolist() == ["", *expected]
    assert pruned.history["accepted"].tolist() == [True] * len(expected) + [False]
    assert pruned.log_likelihood == pytest.approx(peer.llf)


def test_bic_star_prunes_more_as_gamma_grows():
    data = jh.design(autoregression([0.6, 0, -0.3]), lags=5)
    result = jh.fit(jh.build_model(data), data)
    pruned = [jh.prune(result, criterion="bic_star", gamma=gamma) for gamma in (1e-9, 1, 1000)]
    assert [len(each.dropped) for each in pruned] == [0, 3, 5]
    assert pruned[1].history["bic_star"].min() == pytest.approx(pruned[1].bic_star(1))


def test_a_unit_without_inputs_is_folded_into_the_bias():
    hidden = jh.Linear([[1, 1, 1], [0, 0, 1e-12]], [0, 0.7])
    problem = Problem.of(
        jh.Switching(jh.Gaussian(jh.MLP([hidden, jh.Linear([1, 2], 3)]))), oversized().data
    )
    start = Removals(problem, with_biases=False).remove(
        start_at(problem, problem.objective.parameters.base), np.arange(3, 6)
    )
    below, above = problem.restore(start.theta).regimes[0].expert.layers
    assert (below.bias[1], above.weight[0, 1]) == (0, 0)
    assert_allclose(above.bias, 3 + 2 * np.tanh(0.7))


@pytest.mark.slow
def test_the_experts_of_a_switching_model_are_pruned():
    data = jh.design(switching_series(1000), lags=3)
    pruned = jh.prune(jh.fit(jh.build_model(data, regimes=2), data, restarts=4))
    assert (pruned.dropped, pruned.n_params) == (["y.L2", "y.L3"], 8)


@pytest.mark.parametrize("weights", [[], [0.6, -0.3]])
@pytest.mark.slow
def test_select_gives_linear_series_no_hidden_unit(weights):
    result = jh.select(jh.design(autoregression(weights), lags=3))
    assert isinstance(result.model.regimes[0].expert, jh.Linear)
    assert result.dropped == ["y.L1", "y.L2", "y.L3"][len(weights) :]
    assert result.history["chosen"].sum() == 1


@pytest.mark.slow
def test_select_grows_then_prunes():
    result = jh.select(oversized().data, restarts=8)
    assert result.history.query("stage == 'fit'")["hidden"].tolist() == [0, 1, 2, 3]
    assert set(result.history.query("stage == 'prune'")["hidden"]) == {2, 3}
    assert (result.n_params, result.dropped) == (8, ["c"])
    assert result.bic == pytest.approx(result.history["bic"].min(), abs=1e-3)


@pytest.mark.parametrize(
    ("criterion", "values"), [("aic", [692.64, 676.92]), ("bic", [703.33, 700.98])]
)
@pytest.mark.slow
def test_both_criteria_pick_three_regimes_for_the_earthquakes(criterion, values):
    data = jh.design(jh.datasets.load("earthquakes"))
    result = jh.select(data, regimes=range(1, 5), family="poisson", criterion=criterion)
    assert result.model.n_regimes == 3
    assert_allclose(result.history[criterion][1:3], values, atol=0.005)


def test_lag_orders_are_compared_on_one_sample():
    from statsmodels.tsa.ar_model import AutoReg

    y = autoregression([0.6, -0.3])
    result = jh.select(jh.design(y, lags=5), lags=range(6), hidden=0, rule=None)
    assert_allclose(result.history["bic"], [AutoReg(y, p, hold_back=5).fit().bic for p in range(6)])
    assert result.dropped == ["y.L3", "y.L4", "y.L5"]


@given(seed=st.integers(0, 10**6), depth=st.integers(1, 3))
def test_equivalent_networks_have_one_canonical_form(seed, depth):
    rng = np.random.default_rng(seed)
    sizes = [2, *[3] * depth, 2]
    weights = [rng.normal(size=(b, a)) for a, b in pairwise(sizes)]
    biases = [rng.normal(size=size) for size in sizes[1:]]
    network = jh.MLP(list(map(jh.Linear, weights, biases)))
    for i in range(depth):
        shuffle = np.eye(3)[rng.permutation(3)] * rng.choice([-1, 1], 3)
        weights[i], biases[i], weights[i + 1] = (
            shuffle @ weights[i],
            shuffle @ biases[i],
            weights[i + 1] @ shuffle.T,
        )
    twin, x = jh.MLP(list(map(jh.Linear, weights, biases))), rng.normal(size=(2, 5))
    assert_allclose(flatten(jh.canonical(twin)), flatten(jh.canonical(network)))
    assert_allclose(jh.canonical(twin)(x), network(x))
    assert jh.reducible(network) == []


def test_reducible_networks_give_their_reasons():
    hidden = jh.Linear([[1, 2], [-1, -2], [0, 0], [3, 1]], [0.5, -0.5, 1, 0])
    assert jh.reducible(jh.MLP([hidden, jh.Linear([1, 1, 1, 0])])) == [
        "Unit 4 has no output.",
        "Unit 3 is constant.",
        "Units 1 and 2 are the same up to sign.",
    ]


def test_select_stays_linear_where_the_options_need_it():
    result = jh.select(
        jh.design(switching_series(), lags=1), regimes=2, shared="y", rule=None, restarts=4
    )
    assert result.history["hidden"].tolist() == [0]


def with_a_short_spell():
    """One regime, but for five rows that lie far off and almost on a line."""
    y = autoregression([0.5], length=250)
    y[100:105] = [9, 12.001, 14.999, 18.001, 21]
    return jh.design(y, lags=1)


def test_a_regime_with_too_few_rows_is_degenerate_and_the_best_sound_start_competes():
    data = with_a_short_spell()
    with pytest.warns(jh.FitWarning, match="too few to estimate it"):
        spurious = jh.fit(jh.build_model(data, regimes=2), data)
    result = jh.select(data, regimes=[1, 2], hidden=0, rule=None)
    assert result.model.n_regimes == 2
    assert spurious.regimes().sum().min() < 7 <= result.regimes().sum().min()
    assert spurious.bic < result.bic < result.history["bic"][0]
    better = result.restarts[result.restarts["criterion"] > result.log_likelihood + 1e-6]
    assert set(better["status"]) == {"degenerate"}


def test_a_sound_start_that_was_dropped_early_goes_on(monkeypatch):
    short = [Stage(BFGS(), limit=12), Stage(BFGS(), share=0, least=1)]
    monkeypatch.setattr("jaxhmm.fitting.stages._automatic", lambda *_: short)
    result = jh.select(with_a_short_spell(), regimes=2, hidden=0, rule=None)
    assert result.restarts["status"][result.restarts["criterion"].idxmax()] == "degenerate"
    assert result.converged
    assert result.regimes().sum().min() >= 7


@pytest.mark.slow
def test_with_nothing_sound_select_gives_the_best_and_warns():
    table = pd.DataFrame({"y": autoregression([0.5], length=250), "known": 0})
    table.loc[100:103, "known"] = 1
    data = jh.design(table, target="y", lags=1, known_regimes="known")
    with pytest.warns(jh.FitWarning, match="too few to estimate it"):
        result = jh.select(data, regimes=2, lags=[0, 1], hidden=0, rule=None, restarts=2)
    assert result.history["chosen"].tolist() == [False, True]

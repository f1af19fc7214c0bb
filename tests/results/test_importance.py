"""`Fit.importance`, against closed forms and finite differences."""

from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxhmm as jh
from jaxhmm.models.values import flatten, unflatten
from tests.examples import awkward_table, switching_series
from tests.models.families.cases import NAMES, case, drawn_table

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"y": switching_series(), "x": RNG.normal(3, 5, 250)})
DATA = jh.design(TABLE, lags=1, inputs="x")
X, Y = DATA.regressors, DATA.targets[:, 0]
WEIGHTS = np.array([[0.5, -0.03], [-0.2, 0.1]])


def sd(values, weights=None):
    means = np.average(values, 0, weights)
    return np.sqrt(np.average(np.square(values - means), 0, weights))


def by_differences(mean, x, y, weights=None):
    """`mean` takes rows of regressors to rows of the coordinates of `y`."""
    slopes = [(mean(x + step) - mean(x - step)) / 2e-5 for step in 1e-5 * np.eye(x.shape[1])]
    lengths = np.linalg.norm(np.reshape(slopes, (len(slopes), len(x), -1)), axis=2)
    return np.average(lengths, 1, weights) * sd(x, weights) / np.linalg.norm(sd(y, weights))


def disturbed(model, size=0.05):
    values = flatten(model)
    return unflatten(model, values + size * np.random.default_rng(0).normal(size=len(values)))


@pytest.mark.parametrize("mean_adjusted", [False, True])
def test_a_line_has_its_standardised_coefficients_within_each_regime(mean_adjusted):
    regimes = [jh.Gaussian(jh.Linear(w, b), 1) for w, b in zip(WEIGHTS, (-1, 2), strict=True)]
    result = jh.apply(jh.Switching(regimes, lags=1, mean_adjusted=mean_adjusted), DATA)
    found = result.importance()
    assert found.index.tolist() == ["y.L1", "x"]
    for k, shares in result.regimes().items():
        assert_allclose(found[k], abs(WEIGHTS[k]) * sd(X, shares) / sd(Y, shares))


def test_each_equation_of_a_panel_counts_the_rows_that_have_its_target():
    data = jh.design(awkward_table(), lags=1, inputs="x")
    weights = np.array([[0.5, 0, 1], [-0.2, 0.3, 0.1]])
    result = jh.apply(jh.Switching(jh.Gaussian(jh.Linear(weights), np.eye(2))), data)
    for name, own, y in zip("ab", weights, data.targets.T, strict=True):
        rows = ~np.isnan(y + data.regressors.sum(1))
        expected = abs(own) * sd(data.regressors[rows]) / sd(y[rows])
        assert_allclose(result.importance().loc[name, 0], expected)


def test_it_is_on_the_modelled_scale_and_takes_other_rows():
    table = TABLE.assign(y=np.exp(TABLE["y"].cumsum()))
    data = jh.design(table, lags=1, inputs="x", transform="log", difference=1)
    result = jh.apply(jh.Switching(jh.Gaussian(jh.Linear(WEIGHTS[0]), 1)), data)
    expected = abs(WEIGHTS[0]) * sd(X[1:99]) / sd(Y[1:99])
    assert_allclose(result.importance(table[:100])[0], expected)


@pytest.mark.parametrize(
    "options",
    [
        {"hidden": [3, 0], "regimes": 2},
        {"smooth": "x"},
        {"expert": eqx.nn.MLP(2, 1, 3, 1, jax.nn.tanh, key=jax.random.key(0))},
    ],
    ids=["hybrid", "spline", "own"],
)
def test_any_expert_agrees_with_finite_differences(options, x64):
    result = jh.apply(disturbed(jh.build_model(DATA, **options)), DATA)
    for k, shares in result.regimes().items():
        expert = result.model.regimes[k].expert
        expected = by_differences(lambda x, f=expert: np.asarray(f(x.T)).T, X, Y, shares)
        assert_allclose(result.importance()[k], expected, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_change_nothing(scale):
    def found(table):
        data = jh.design(table, lags=1, inputs="x")
        return jh.apply(jh.build_model(data, hidden=[3, 0], regimes=2), data).importance()

    moved = TABLE.assign(y=scale * (TABLE["y"] + 7), x=(TABLE["x"] - 50) / scale)
    assert (found(TABLE) > 1e-4).all(axis=None)
    assert_allclose(found(moved), found(TABLE), rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (jh.build_model, {"garch": True, "moving_average": 1}),
        (jh.build_model, {"family": "heteroscedastic"}),
        pytest.param(jh.build_model, {"random": "intercept"}, marks=pytest.mark.slow),
        (jh.build_state_space, {"level": True}),
    ],
)
def test_a_memory_a_state_and_random_effects_are_held(build, options):
    data = jh.design([TABLE[:120], TABLE[120:]], lags=1, inputs="x")
    result = jh.apply(build(data, fixed={"y.L1": 0.5, "x": -0.03}, **options), data)
    x, y = data.regressors[result.data.observed], data.targets[result.data.observed]
    assert_allclose(result.importance()[0], abs(WEIGHTS[0]) * sd(x) / sd(y))


@pytest.mark.slow
def test_every_family_agrees_with_the_differences_of_its_predictions():
    for name in NAMES:
        table, own = drawn_table(name, 100).drop(columns="regime"), case(name, 0)
        data = jh.design(table, inputs="z")
        result = jh.apply(disturbed(jh.build_model(data, **own.options)), data)
        found = result.importance()[0]
        for place, (target, value) in enumerate(zip(own.columns, found, strict=True)):
            is_angle = name == "von_mises" or target == "angle"

            def points(values, is_angle=is_angle):
                return np.transpose([np.cos(values), np.sin(values)] if is_angle else [values])

            def mean(z, result=result, table=table, place=place):
                return points(result.predict(table.assign(z=z)).iloc[:, place])

            expected = by_differences(mean, data.regressors, points(table[target]))
            assert value == pytest.approx(expected.item(), rel=1e-5), (name, target)


@pytest.mark.parametrize("family", ["categorical", {"y": "categorical", "n": "poisson"}])
def test_categories_count_by_their_probabilities(family):
    rng = np.random.default_rng(0)
    table = TABLE.assign(y=rng.choice(list("abc"), 250), n=rng.poisson(3, 250))
    data = jh.design(table, target=list(family) if isinstance(family, dict) else "y", inputs="x")
    result = jh.apply(disturbed(jh.build_model(data, family=family)), data)
    line, indicators = result.model.regimes[0].expert, pd.get_dummies(table["y"], dtype=float)

    def chances(x):
        return softmax(np.hstack([0 * x, x * line.weight[:2].T + line.bias[:2]]), 1)

    expected = by_differences(chances, data.regressors, indicators.to_numpy())
    assert_allclose(result.importance().iloc[0], expected, rtol=1e-6)


def test_what_was_pruned_has_none():
    result = jh.load(Path(__file__).parents[1] / "saved" / "v1" / "pruned_network.jaxhmm")
    found = result.importance()
    assert result.dropped
    assert found.index[(found == 0).all(axis=1)].tolist() == result.dropped


def test_a_number_of_trials_has_no_row():
    table = TABLE.assign(y=np.arange(250) % 3, n=3 + np.arange(250) % 4)
    data = jh.design(table, inputs=["n", "x"])
    result = jh.apply(jh.build_model(data, family="binomial", trials="n"), data)
    assert result.importance().index.tolist() == ["x"]


def test_an_empty_regime_or_a_constant_target_gets_nan_and_no_regressors_are_refused():
    regimes = [jh.Gaussian(jh.Linear(w), 1) for w in WEIGHTS]
    result = jh.apply(jh.Switching(regimes, np.eye(2), [1, 0]), DATA)
    assert result.importance().isna().all().tolist() == [False, True]
    assert result.importance(TABLE.assign(y=0.1)).isna().all(axis=None)
    with pytest.raises(ValueError, match="no lags and no inputs"):
        jh.apply(jh.Switching(jh.Poisson(2)), jh.design([1, 2, 3])).importance()


def hybrid(seed, length=1000):
    """One regime is even in lag 1, which a line would not see. The other has lags 2 and 4."""
    rng, y, regimes = np.random.default_rng(seed), np.zeros(length), np.zeros(length, int)
    for t in range(4, length):
        regimes[t] = regimes[t - 1] ^ (rng.random() < 0.03)
        means = 1.5 * np.cos(1.5 * y[t - 1]) - 0.5, np.tanh(y[t - 2]) - 0.6 * y[t - 4]
        y[t] = means[regimes[t]] + 0.4 * rng.normal()
    return pd.DataFrame({"y": y, "x": rng.normal(size=length)}), regimes


def true_and_other_lags(seed, **options):
    """For each true regime: the least importance of its own lags, and the greatest of the rest."""
    table, regimes = hybrid(seed)
    data = jh.design(table, lags=5, inputs="x")
    result = jh.fit(jh.build_model(data, regimes=2, hidden=3), data, seed=seed, **options)
    found, first = result.importance(), int(np.mean(result.decode() == regimes[5:]) < 0.5)
    truth = {first: ["y.L1"], 1 - first: ["y.L2", "y.L4"]}
    return np.array([(found[k][own].min(), found[k].drop(own).max()) for k, own in truth.items()])


@pytest.mark.slow
def test_a_fitted_hybrid_ranks_its_true_lags_first():
    """Of 20 simulated hybrids, they came first in all with the prior, and in 12 without."""
    true, others = true_and_other_lags(0, prior="auto").T
    assert (true > others).all()

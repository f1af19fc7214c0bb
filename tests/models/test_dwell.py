"""Semi-Markov chains, against sums over all paths whose stays have SciPy's distributions."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import jaxhmm as jh
from jaxhmm.models.values import flatten, unflatten
from tests.oracles import marginals

MEANS, STAYS, DISPERSIONS = (
    np.array([-1.0, 0.5, 2]),
    np.array([1.5, 3, 2.2]),
    np.array([0.3, 1.5, 0.05]),
)
ONWARD = np.array([[0, 0.7, 0.3], [0.9, 0, 0.1], [0.5, 0.5, 0]])
HAZARDS = np.array([[0.1, 0.7, 0.3], [0.5, 0.2, 0.6], [0.3, 0.3, 0.9]])
LENGTHS = np.arange(400)[None]
LAWS = {
    "poisson": (jh.Dwell(STAYS, sub_states=32), stats.poisson.pmf(LENGTHS, STAYS[:, None] - 1)),
    "negative_binomial": (
        jh.Dwell(STAYS, DISPERSIONS, sub_states=128),
        stats.nbinom.pmf(
            LENGTHS, 1 / DISPERSIONS[:, None], 1 / (1 + DISPERSIONS * (STAYS - 1))[:, None]
        ),
    ),
    "free": (
        jh.Dwell(hazards=HAZARDS),
        (padded := np.pad(HAZARDS, [(0, 0), (0, 397)], "edge"))
        * np.cumprod(1 - padded, 1)
        / (1 - padded),
    ),
}


def model_of(dwell, initial="stationary"):
    return jh.Switching([jh.Gaussian(mean) for mean in MEANS], ONWARD, initial, dwell=dwell)


def over_all_paths(y, pmf, initial=None):
    """In equilibrium the first stay has already lasted a while. The last one may go on."""
    survival = pmf[:, ::-1].cumsum(1)[:, ::-1]
    visits = np.linalg.matrix_power(ONWARD, 500)[0]
    densities = np.nan_to_num(stats.norm.logpdf(y[:, None], MEANS))
    paths, joint = np.array(list(itertools.product(range(3), repeat=len(y)))), []
    for path in paths:
        stays = [(k, len(list(run)) - 1) for k, run in itertools.groupby(path)]
        chance = (visits / (visits @ survival.sum(1)) if initial is None else initial)[path[0]]
        for i, (k, extra) in enumerate(stays):
            law = survival if i == len(stays) - 1 else pmf
            chance *= law[k, extra:].sum() if i == 0 and initial is None else law[k, extra]
            chance *= ONWARD[stays[i - 1][0], k] if i else 1
        joint.append(np.log(chance) + densities[np.arange(len(y)), path].sum())
    return paths, np.array(joint)


Y = np.array([-1.3, 0.2, np.nan, 2.4, 1.9, 0.1, -0.8])


@pytest.mark.parametrize("kind", LAWS)
def test_the_likelihood_and_the_regimes_are_those_of_all_paths(kind):
    dwell, pmf = LAWS[kind]
    paths, joint = over_all_paths(Y, pmf)
    result = jh.apply(model_of(dwell), jh.design(Y))
    assert result.log_likelihood == pytest.approx(logsumexp(joint), abs=1e-6)
    np.testing.assert_allclose(result.regimes(), marginals(paths, joint, 3), atol=1e-6)
    np.testing.assert_allclose(result.expected_durations, pmf @ (LENGTHS[0] + 1), rtol=1e-6)


@pytest.mark.slow
def test_each_sequence_of_a_panel_begins_a_stay_and_is_decoded_alone():
    dwell, pmf = LAWS["free"]
    initial, parts = np.array([0.2, 0.5, 0.3]), {"a": Y, "b": Y[:2:-1]}
    data = jh.design({name: pd.DataFrame({"y": y}) for name, y in parts.items()})
    result = jh.apply(model_of(dwell, initial), data)
    each = [over_all_paths(y, pmf, initial) for y in parts.values()]
    assert result.log_likelihood == pytest.approx(sum(logsumexp(joint) for _, joint in each))
    assert result.decode().tolist() == [k for paths, joint in each for k in paths[joint.argmax()]]
    assert jh.stream(result.model, data).update(data).log_likelihood == pytest.approx(
        result.log_likelihood
    )


def test_forecasts_of_the_regimes_are_those_of_all_paths():
    dwell, pmf = LAWS["free"]
    result = jh.apply(model_of(dwell), jh.design(Y[:4]))
    shares = marginals(*over_all_paths(np.append(Y[:4], [np.nan] * 3), pmf), 3)[4:]
    table = result.forecast(3, regimes=True)
    np.testing.assert_allclose(table, np.column_stack([shares @ MEANS, shares]), atol=1e-9)
    np.testing.assert_allclose(result.predict(Y, horizon=3, regimes=True).iloc[-1], table.iloc[-1])


@pytest.mark.slow
def test_the_gradient_is_that_of_finite_differences(x64):
    model, data = model_of(jh.Dwell(STAYS, DISPERSIONS, sub_states=4)), jh.design(Y)
    theta, way = flatten(model), np.random.default_rng(0).normal(size=len(flatten(model)))
    both = jax.jit(
        jax.value_and_grad(lambda theta: jh.log_likelihood(unflatten(model, theta), data))
    )
    slope = (both(theta + 1e-5 * way)[0] - both(theta - 1e-5 * way)[0]) / 2e-5
    assert both(theta)[1] @ way == pytest.approx(float(slope), rel=1e-6)


def test_simulated_stays_have_their_law():
    dwell, pmf = LAWS["free"]
    regimes = np.asarray(jh.simulate(model_of(dwell), 30_000, key=jax.random.key(0)).regimes)
    stays = np.array([(k, len(list(run))) for k, run in itertools.groupby(regimes)])
    for k in range(3):
        lengths = stays[stays[:, 0] == k, 1]
        np.testing.assert_allclose(np.bincount(lengths)[1:5] / len(lengths), pmf[k, :4], atol=0.03)


def test_hazards_keep_their_digits_far_in_the_tail():
    ages = np.arange(256)
    expected = np.exp(stats.poisson.logpmf(ages, 40) - stats.poisson.logsf(ages - 1, 40))
    np.testing.assert_allclose(
        jh.Dwell([41.0], sub_states=256).hazards[0, 10:], expected[10:], rtol=1e-7
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dwell": "geometric"}, "Unknown dwell"),
        ({"sub_states": 8}, "sub_states= is for"),
        ({"dwell": "free", "sub_states": 10**9}, "limit"),
        ({"dwell": "poisson", "sub_states": 1}, "2 or more"),
        ({"dwell": "poisson", "mean_adjusted": True}, "mean-adjusted"),
        ({"dwell": "poisson", "fixed": {"mean_stay[0]": 0.5}}, "above 1"),
    ],
)
def test_what_cannot_be_built_is_refused_by_name(options, words):
    data = jh.design(np.random.default_rng(0).normal(size=50), lags=1)
    with pytest.raises(ValueError, match=words):
        jh.build_model(data, regimes=2, **options)


def test_transition_inputs_need_a_choice_and_the_diagonal_is_zero():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["y", "z"])
    with pytest.raises(ValueError, match="no choice"):
        jh.build_model(jh.design(table, transition_inputs="z"), regimes=2, dwell="poisson")
    with pytest.raises(ValueError, match="diagonal is zero"):
        jh.Switching([jh.Gaussian(0.0)] * 2, [[0.9, 0.1], [0.1, 0.9]], dwell=jh.Dwell([3, 4]))

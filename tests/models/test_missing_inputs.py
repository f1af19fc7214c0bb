"""A missing transition input takes no value, and costs only the move that needs it."""

import json
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxhmm as jh
from tests.examples import exact
from tests.oracles import all_paths, marginals

MEANS, EVEN = np.array([0.0, 2.0]), np.full((2, 2), 0.5)
SLOPES, BIASES = np.array([0, 0.3, -0.2, 0]), np.array([0, -16.0, 9, 0])


def model_of_age(initial=(0.7, 0.3)):
    regimes = [jh.Gaussian(mean, 1.0) for mean in MEANS]
    return jh.Switching(regimes, jh.Logit(jh.Linear(SLOPES[:, None], BIASES)), initial)


def table_with_gaps():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.normal(1, 1.5, 8), "age": rng.normal(50, 5, 8)})
    table.loc[[0, 3, 4, 7], "age"] = np.nan
    return table


def matrices_of(ages):
    return softmax((np.outer(ages, SLOPES) + BIASES).reshape(-1, 2, 2), 2)


def test_the_likelihood_is_the_sum_over_paths_with_even_chances_at_the_unknown_moves():
    table = table_with_gaps()
    moves = np.where(table["age"].isna().to_numpy()[:, None, None], EVEN, matrices_of(table["age"]))
    paths, joint = all_paths(stats.norm.logpdf(table[["y"]], MEANS), moves, [0.7, 0.3])
    data = jh.design(table, transition_inputs="age")
    result = jh.apply(model_of_age(), data)
    assert (result.log_likelihood, result.n_obs) == pytest.approx((logsumexp(joint), 8))
    assert exact(model_of_age(), data) == pytest.approx(logsumexp(joint))
    assert_allclose(result.regimes(), marginals(paths, joint, 2))
    assert_allclose(result.transition, matrices_of(table["age"].dropna()).mean(0))
    assert "3 move(s) lack a transition input" in result.summary()
    slopes = jax.grad(jh.log_likelihood)(model_of_age(), data)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_an_unknown_move_to_a_known_regime_adds_nothing_and_its_prediction_does_not_peek():
    table = table_with_gaps().assign(label=[0, np.nan, np.nan, 1, 0, np.nan, np.nan, 1])
    log_densities = stats.norm.logpdf(table[["y"]], MEANS)
    log_densities[table[["label"]].to_numpy() == [1, 0]] = -np.inf
    moves = np.where(table["age"].isna().to_numpy()[:, None, None], 1, matrices_of(table["age"]))
    data = jh.design(table, transition_inputs="age", known_regimes="label")
    result = jh.apply(model_of_age(), data)
    expected = logsumexp(all_paths(log_densities, moves, [0.7, 0.3])[1])
    assert (result.log_likelihood, exact(model_of_age(), data)) == pytest.approx([expected] * 2)
    assert_allclose(result.regimes(kind="predicted").iloc[[3, 4, 7]], 0.5)


@pytest.mark.slow
def test_patients_with_no_covariate_leave_the_hazard_ratio_as_it_is_without_them():
    rng = np.random.default_rng(0)
    weight = rng.normal(80, 12, 150)
    onset = rng.exponential(4 * np.exp(-0.04 * (weight - 80)))
    visits = pd.DataFrame({"patient": np.arange(150).repeat(5), "time": np.tile(range(5), 150)})
    visits["state"] = (visits["time"] > onset.repeat(5)).astype(int)
    visits["weight"] = np.where(np.arange(150) % 5, weight, np.nan).repeat(5)
    fits = []
    for table in (visits, visits.dropna()):
        options = {"by": "patient", "continuous_time": "time", "transition_inputs": "weight"}
        data = jh.design(table, target="state", known_regimes="state", **options)
        options = {"transition": [[0, 0.2], [0, 0]], "initial": [1, 0]}
        fits.append(jh.fit(jh.build_model(data, regimes=2, family="categorical", **options), data))
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood)
    assert_allclose(*(each.params[["estimate", "std_error"]] for each in fits), rtol=1e-4)
    assert fits[0].n_obs == fits[1].n_obs + 30  # Their first visits need no move.


def test_a_forecast_that_needs_a_missing_input_is_refused():
    table = table_with_gaps()
    result = jh.apply(model_of_age(), jh.design(table, transition_inputs={"age": 1}))
    with pytest.raises(ValueError, match=r"for 8 needs the transition input 'age\.L1'"):
        result.forecast(1)
    with pytest.raises(ValueError, match="transition_inputs has a missing value at step 0"):
        jh.simulate(model_of_age(), 8, key=jax.random.key(0), transition_inputs=table["age"])


def test_an_input_that_is_always_missing_is_named():
    table = pd.DataFrame({"y": np.random.default_rng(0).normal(size=50), "age": np.nan})
    data = jh.design(table, transition_inputs="age")
    with pytest.raises(ValueError, match="'age' is missing in 50 of 50 rows"):
        jh.fit(jh.build_model(data, regimes=2), data)


def test_a_file_of_format_3_keeps_the_likelihood_of_its_filled_inputs(tmp_path):
    table = table_with_gaps()
    jh.apply(model_of_age(), jh.design(table, transition_inputs="age")).save(tmp_path / "new")
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        manifest = json.loads(new.read("manifest.json")) | {"version": 3}
        del manifest["data"]["fills_transition_inputs"]
        for name in new.namelist():
            old.writestr(name, json.dumps(manifest) if name == "manifest.json" else new.read(name))
    log_densities = stats.norm.logpdf(table[["y"]], MEANS) * table[["age"]].notna().to_numpy()
    moves = matrices_of(table["age"].ffill().bfill())
    expected = logsumexp(all_paths(log_densities, moves, [0.7, 0.3])[1])
    jh.load(tmp_path / "old").save(tmp_path / "again")
    for result in (jh.load(tmp_path / "old"), jh.load(tmp_path / "again")):
        assert (result.score(), result.n_obs) == pytest.approx((expected, 4))

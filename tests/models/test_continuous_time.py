"""Chains in continuous time, against SciPy's exponential and the fits of R's msm."""

import io
from functools import cache
from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

import jaxhmm as jh
from benchmarks import mixed_cases
from jaxhmm.models.transitions.rates import Rates

Q = np.array([[-0.3, 0.3], [0.6, -0.6]])


def visits(patients=25, each=10):
    rng, rows = np.random.default_rng(0), []
    for patient in range(patients):
        regime, years = int(rng.random() < 1 / 3), 0.0
        for gap in rng.exponential(0.7, each):
            regime, years = int(rng.random() < expm(Q * gap)[regime, 1]), years + gap
            rows.append((patient, years, regime, 4 * regime + rng.normal()))
    return pd.DataFrame(rows, columns=["patient", "years", "state", "y"])


def design_of(table, **options):
    return jh.design(
        table, **{"target": "y", "by": "patient", "continuous_time": "years"} | options
    )


@cache
def fitted():
    data = design_of(visits())
    return jh.fit(jh.build_model(data, regimes=2), data, restarts=2)


def generator(result):
    up, down = result.params["estimate"][["q[0->1]", "q[1->0]"]]
    return np.array([[-up, up], [down, -down]])


@pytest.mark.parametrize("covariates", [0, 1])
def test_the_matrices_are_the_exponential_with_exact_zeros(covariates, x64):
    rng = np.random.default_rng(0)
    rates, slopes = (
        np.triu(rng.exponential(size=(4, 4)) * [1, 1, 30, 0.01], 1),
        rng.normal(size=(16, covariates)),
    )
    drivers = np.vstack([rng.normal(size=(covariates, 9)), np.geomspace(1e-6, 100, 9)])
    chain = Rates(rates, jh.Linear(slopes))
    for found in chain(drivers), jax.jit(lambda chain, x: chain(x))(chain, drivers):
        for matrix, (*z, gap) in zip(found, drivers.T, strict=True):
            own = rates * np.exp(slopes @ np.array(z)).reshape(4, 4)
            assert_allclose(matrix, expm((own - np.diag(own.sum(1))) * gap), atol=1e-10)
        assert not np.tril(found, -1).any()


@pytest.mark.parametrize("fast", [1e12, 1e40, 1e250])
def test_a_slow_move_out_of_a_fast_cycle_keeps_its_probability_and_its_gradient(fast, x64):
    # The cycle spends a quarter of its time in regime 1, which it leaves at the rate 0.2.
    chain = Rates([[0, fast, 0], [3 * fast, 0, 0.2], [0, 0, 0]], jh.Linear(np.zeros((9, 0))))
    gaps = np.array([[1e-3, 10]])
    stays = np.exp(-0.05 * gaps[0])
    expected = np.transpose([0.75 * stays, 0.25 * stays, 1 - stays])
    assert_allclose(chain(gaps)[:, 0], expected, rtol=1e-9)
    value, slopes = left_and_its_gradient(chain, gaps)
    assert_allclose(value, 1 - stays[1], rtol=1e-9)
    shares = np.array([[0, 0.75, 0], [-0.75, 0, 1], [0, 0, 0]])
    assert_allclose(slopes.log_rates, 0.5 * stays[1] * shares, atol=1e-9)


@jax.jit
@jax.value_and_grad
def left_and_its_gradient(chain, gaps):
    return chain(gaps)[1, 0, 2]


def test_the_likelihood_is_the_sum_over_all_paths():
    result, table = fitted(), visits()[:5].assign(y=lambda t: t.y.mask(t.index == 2))
    means, variances = (
        result.params["estimate"].filter(like=name).to_numpy() for name in ("intercept", "variance")
    )
    densities = np.nan_to_num(stats.norm.pdf(table[["y"]], means, np.sqrt(variances)), nan=1)
    moves, total = [expm(generator(result) * gap) for gap in np.diff(table.years)], 0
    for path in product(range(2), repeat=5):
        weight = expm(1e3 * generator(result))[0, path[0]] * densities[range(5), path].prod()
        total += weight * np.prod([m[i, j] for m, i, j in zip(moves, path, path[1:], strict=False)])
    assert result.score(table) == pytest.approx(np.log(total))
    assert result.score(table.dropna()) == pytest.approx(np.log(total))


def test_the_rates_are_recovered_in_any_unit_of_time():
    rates = fitted().params.loc[["q[0->1]", "q[1->0]"]]
    assert (rates["lower"] < [0.3, 0.6]).all()
    assert (rates["upper"] > [0.3, 0.6]).all()
    assert_allclose(fitted().expected_durations, 1 / rates["estimate"])
    dates = pd.Timestamp("2020", tz="Europe/Paris") + pd.to_timedelta(365 * visits().years, "D")
    data = design_of(visits().set_index(dates.rename("day")), continuous_time=True)
    in_days = jh.fit(jh.build_model(data, regimes=2), data, restarts=2)
    assert in_days.log_likelihood == pytest.approx(fitted().log_likelihood)
    assert_allclose(365 * generator(in_days), generator(fitted()), rtol=1e-4)


def test_a_forecast_is_at_any_times():
    result, table = fitted(), visits()[:10]
    times, now = (
        table.years.iloc[-1] + np.array([0.01, 0.5, 40]),
        result.regimes(table, kind="filtered").iloc[-1],
    )
    found = result.forecast(3, data=table, inputs={"years": times}, regimes=True)
    assert_allclose(found.index.get_level_values(-1), times)
    assert_allclose(
        found.filter(like="regime"), [now @ expm(generator(result) * t) for t in (0.01, 0.5, 40)]
    )
    assert len(result.forecast(2)) == 50
    with pytest.raises(ValueError, match=r"needs 3 time\(s\) after"):
        result.forecast(3, inputs={"years": [1.0, 2.0, 3.0]})


def test_later_visits_are_appended_and_saved(tmp_path):
    table = visits()
    is_late = table.index % 10 >= 8
    part = jh.apply(fitted().model, design_of(table[~is_late]))
    part.append(table[is_late]).save(tmp_path / "fit")
    assert jh.load(tmp_path / "fit").log_likelihood == pytest.approx(fitted().log_likelihood)
    assert jh.load(tmp_path / "fit").forecast(1).equals(fitted().forecast(1))
    with pytest.raises(ValueError, match="times must increase"):
        part.append(table[:1].assign(years=1e-9))


@pytest.mark.slow
def test_a_regime_that_is_observed_and_absorbs_has_the_exponential_estimate():
    """Half of the patients die within two years, so the rate is ln 2 / 2."""
    table = pd.DataFrame(
        {"patient": np.arange(40) // 2, "years": [0, 2] * 20, "state": ["alive"] * 40}
    )
    table.loc[1::4, "state"] = "dead"
    data = design_of(table, target="state", known_regimes="state")
    model = jh.build_model(
        data, regimes=2, family="categorical", initial=[1, 0], fixed={"q[1->0]": 0}
    )
    result = jh.fit(model, data)
    assert result.params["estimate"].to_dict() == pytest.approx(
        {"q[0->1]": np.log(2) / 2}, rel=1e-5
    )
    assert result.log_likelihood == pytest.approx(20 * np.log(0.5))
    assert result.expected_durations[1] == np.inf


def test_the_first_category_can_be_ruled_out():
    data = jh.design(pd.Series(list("abbccc" * 5), name="s"))
    model = jh.build_model(data, family="categorical", fixed={"P(s=a)": 0})
    rest = jh.design(pd.Series(pd.Categorical(list("bbccc" * 5), list("abc")), name="s"))
    result = jh.fit(model, rest, restarts=2)
    assert result.params["estimate"].to_dict() == pytest.approx({"P(s=c)": 0.6}, rel=1e-5)
    assert result.predict()["P(=a)"].max() < 1e-20


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: design_of(visits(), lags=1), "continuous_time takes no lags"),
        (lambda: design_of(visits(), difference=1), "takes no difference"),
        (lambda: design_of(visits(), by=None), "times must increase, but in 'years'"),
        (lambda: design_of(visits().assign(years=np.nan)), "has no time in 'years'"),
        (lambda: design_of(visits(), continuous_time="age"), "no column 'age'"),
        (lambda: jh.build_model(design_of(visits()), regimes=2, dwell="poisson"), "takes no garch"),
        (lambda: jh.stream(fitted()), "takes no continuous_time"),
        (lambda: fitted().transition_intervals(at={"gap": [0, 1]}), "must be above zero, not 0"),
        (lambda: fitted().forecast(2, inputs={"year": [30, 50]}), "has 'year', .* as 'years'"),
        (lambda: jh.constrain(fitted().model, fitted().data, fixed={"q[0->0]": 0}), "to absorb"),
        (lambda: jh.simulate(fitted().model, 3, key=jax.random.key(0)), "time since the row"),
    ],
)
def test_what_needs_even_steps_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_cycle_may_be_shorter_than_two_units_of_time():
    angles = 2 * np.pi * visits()["years"].to_numpy()[:, None] * [1, 2]
    expected = np.stack([np.sin(angles), np.cos(angles)], 2).reshape(-1, 4)
    assert_allclose(design_of(visits(), harmonics={1: 2}).regressors, expected, atol=1e-9)


def test_a_repeated_flag_adds_to_its_list(run):
    visits().to_csv("visits.csv", index=False)
    flags = "--target y --by patient --continuous-time years --regimes 2 --restarts 1 --save fit"
    assert (
        "No time" not in run(f"fit visits.csv {flags} --fixed q[0->1]=0.5 --fixed q[1->0]=0.25")[2]
    )
    assert jh.load("fit").n_params == 4


def test_the_command_line_fits_and_forecasts(run):
    visits().to_csv("visits.csv", index=False)
    pd.DataFrame({"years": [50, 60]}).to_csv("later.csv", index=False)
    flags = "--target y --by patient --continuous-time years --regimes 2 --restarts 2 --save fit"
    assert f"{fitted().log_likelihood:.4f}" in run(f"fit visits.csv {flags}")[1]
    found = pd.read_csv(io.StringIO(run("forecast fit --steps 2 --inputs later.csv")[1]))
    assert_allclose(found["mean"], fitted().forecast(2, inputs=[50, 60])["mean"], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", mixed_cases.MSM)
def test_the_fits_of_msm(shared, name):
    fit, log_likelihood, estimates = mixed_cases.MSM[name]
    result = fit(shared / "reference")
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=0.01)
    assert_allclose(result.params["estimate"][list(estimates)], list(estimates.values()), rtol=0.01)

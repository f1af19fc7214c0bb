"""Exact entries, censored rows and shared effects, against sums over paths, closed forms and R's msm."""

import io
from functools import cache
from itertools import pairwise, product

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.linalg import expm

import jaxhmm as jh
from benchmarks import mixed_cases
from jaxhmm.fitting.bootstrap import replicates
from jaxhmm.forecasting.predictor import Sampling

# Well, ill and dead. The drug halves the rates of falling ill and of dying while ill.
Q = np.array([[0, 0.4, 0.1], [0.3, 0, 0.6], [0, 0, 0]])
RATIOS = np.array([[1, 0.5, 1], [1, 1, 0.5], [1, 1, 1]])
ALIVE = {"alive": [0, 1]}


def generator(rates):
    return rates - np.diag(rates.sum(1))


def patients(count=40, visits=5):
    """Drawn move by move, without the library. A death has a row at its own time."""
    rng, rows = np.random.default_rng(0), []
    for patient in range(count):
        rates, state, now = Q * RATIOS ** (drug := patient % 2), 0, 0.0
        for visit in np.append(0, rng.uniform(0.5, 1.5, visits - 1).cumsum()):
            while state < 2 and (now := now + rng.exponential(1 / rates[state].sum())) < visit:
                state = rng.choice(3, p=rates[state] / rates[state].sum())
            now = min(now, visit)
            rows.append((patient, now, state, drug, rng.normal([9, 5, np.nan][state])))
            if state == 2:
                break
    return pd.DataFrame(rows, columns=["patient", "years", "state", "drug", "y"])


def observed(table, **options):
    roles = {
        "target": "state",
        "known_regimes": "state",
        "by": "patient",
        "continuous_time": "years",
    }
    return jh.design(table, **roles | options)


def model_of(data, **options):
    usual = {"family": "categorical", "transition": Q, "initial": [1, 0, 0], "exact": 2}
    return jh.build_model(data, regimes=3, **usual | options)


def with_rates(data, rates=Q, **options):
    fixed = {f"q[{i}->{j}]": rates[i, j] for i, j in zip(*np.nonzero(rates), strict=True)}
    fixed |= options.pop("fixed", {})
    return jh.apply(model_of(data, transition=rates, fixed=fixed, **options), data)


def hidden(table, **options):
    """Only the deaths are labelled, and they have no measurement."""
    table = table.assign(state=table["state"].where(table["state"] == 2))
    fixed = {"intercept[0]": 9, "intercept[1]": 5, "variance[0]": 1, "variance[1]": 1}
    return with_rates(observed(table, target="y"), family="gaussian", fixed=fixed, **options)


@cache
def fitted():
    data = observed(patients(), transition_inputs="drug")
    return jh.fit(model_of(data, shared="drug[0->1, 1->2]", fixed={"drug->log q[0->2]": 0}), data)


def over_paths(table, evidence):
    """One patient's likelihood, where `evidence` has each row's density in each regime."""
    moves = [expm(generator(Q) * gap) for gap in np.diff(table["years"])]
    if table["state"].iloc[-1] == 2:
        moves[-1] = moves[-1] @ Q
    return sum(
        evidence[range(len(path)), path].prod()
        * np.prod([m[move] for m, move in zip(moves, pairwise(path), strict=True)])
        for path in product([0], *[range(3)] * len(moves))
    )


def test_the_likelihood_of_hidden_regimes_and_exact_deaths_is_the_sum_over_paths():
    table = patients(12)
    table.loc[table.groupby("patient").cumcount().eq(1) & table["state"].lt(2), "y"] = np.nan
    expected = 0
    for _, own in table.groupby("patient"):
        densities = stats.norm.pdf(own[["y"]].to_numpy(), [9, 5, np.inf])
        is_dead = own[["state"]].to_numpy() == 2
        expected += np.log(
            over_paths(own, np.where(is_dead, [0, 0, 1], np.nan_to_num(densities, nan=1)))
        )
    result = hidden(table)
    assert result.log_likelihood == pytest.approx(expected)
    assert result.n_params == 0
    with jax.enable_x64():
        assert jax.jit(jh.log_likelihood)(result.model, result.data) == pytest.approx(expected)


def test_censored_rows_and_errors_give_the_sum_over_paths():
    table, errors = patients(12), np.array([[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]])
    is_vague = (table.index % 3 == 1) & (table["state"] < 2)
    table["said"] = table["state"].astype(object).mask(is_vague, "alive")
    with_errors = {"P(said=1)[0]": 0.1, "P(said=1)[1]": 0.8}
    for matrix, known, fixed in (np.eye(3), "said", {}), (errors, None, with_errors):
        evidence = np.where(is_vague.to_numpy()[:, None], [1, 1, 0], matrix.T[table["state"]])
        each = [over_paths(own, evidence[own.index]) for _, own in table.groupby("patient")]
        data = observed(table, target="said", known_regimes=known, censored=ALIVE)
        result = with_rates(data, fixed=fixed)
        assert result.log_likelihood == pytest.approx(np.log(each).sum())
        assert result.score(table) == pytest.approx(np.log(each).sum())
        assert result.regimes()[is_vague.to_numpy()][2].max() == 0


def test_a_censored_row_rules_regimes_out_of_a_chain_in_steps():
    table = pd.DataFrame({"y": [0.1, 1.2, 2.1, 0.4], "s": ["a", "not a", None, "c"]})
    table["s"] = pd.Categorical(table["s"], ["a", "not a", "b", "c"])
    data = jh.design(table, known_regimes="s", censored={"not a": ["b", "c"]})
    moves = np.array([[0.7, 0.2, 0.1], [0.3, 0.3, 0.4], [0.1, 0.4, 0.5]])
    model = jh.Switching(
        [jh.Gaussian(jh.Linear(np.zeros((1, 0)), [k]), 1) for k in range(3)], moves, "uniform"
    )
    paths = product([0], [1, 2], range(3), [2])
    each = [stats.norm.pdf(table["y"], p).prod() * moves[p[:-1], p[1:]].prod() / 3 for p in paths]
    assert jh.apply(model, data).log_likelihood == pytest.approx(np.log(sum(each)))


def test_a_regime_that_is_left_again_may_be_exact_too():
    """The onset is at 1.5, a visit at 2 finds the patient still ill, and death is at 2.5."""
    table = pd.DataFrame(
        {"patient": 0, "years": [0, 1, 1.2, 1.5, 2, 2.5], "state": [0, 0, None, 1, 1, 2]}
    )
    result = with_rates(observed(table), np.triu(Q), exact=[1, 2])
    assert result.log_likelihood == pytest.approx(-0.5 * 1.5 + np.log(0.4) - 0.6 + np.log(0.6))


def test_predictions_are_of_the_time_of_the_row_and_given_survival():
    table = patients(12)
    result = hidden(table)
    filtered, predicted = (
        result.regimes(kind=kind).to_numpy() for kind in ("filtered", "predicted")
    )
    row = table["state"].argmax()
    ahead = filtered[row - 1] @ expm(generator(Q) * table["years"].diff()[row])
    assert_allclose(predicted[row], ahead, atol=1e-9)

    last = table.groupby("patient").tail(1)
    found = result.forecast(1, inputs={"years": [10]}, regimes=True, experts=True, samples=400)
    shares = np.array(
        [filtered[i] @ expm(generator(Q) * (10 - t)) for i, t in last["years"].items()]
    )
    assert_allclose(found.filter(like="regime"), shares, atol=1e-9)
    with np.errstate(invalid="ignore"):
        assert_allclose(found["mean"], shares[:, :2] @ [9, 5] / shares[:, :2].sum(1))
    assert_allclose(found.filter(like="sample").isna().mean(axis=1), shares[:, 2], atol=0.1)
    assert found["expert2"].isna().all()


def test_the_estimate_from_exact_deaths_is_their_number_over_the_time_at_risk():
    table = patients()
    table["state"] = np.where(table["state"] == 2, "dead", "alive")
    deaths, at_risk = (
        (table["state"] == "dead").sum(),
        table.groupby("patient")["years"].max().sum(),
    )
    table["years"] *= 365
    data = observed(table)
    model = jh.build_model(
        data, regimes=2, family="categorical", initial=[1, 0], fixed={"q[1->0]": 0}, exact="dead"
    )
    result, rate = jh.fit(model, data), deaths / (365 * at_risk)
    ends = np.exp(np.array([0, -1, 1]) * stats.norm.ppf(0.95) / np.sqrt(deaths))
    assert_allclose(result.rates(level=0.9).loc[0, 1], rate * ends, rtol=1e-5)
    assert_allclose(result.mean_stays(level=0.9).loc[0], ends / rate, rtol=1e-5)
    assert_allclose(result.time_in_regimes(np.inf, level=0.9).loc[0, 0], ends / rate, rtol=2e-3)
    assert result.log_likelihood == pytest.approx(deaths * (np.log(rate) - 1))
    assert result.restarts["criterion"].max() == pytest.approx(result.log_likelihood)
    assert f"as {deaths} do" in " ".join(result.summary().split())


def test_an_absorbing_regime_is_not_taken_to_be_exact():
    table = patients(12)
    result = with_rates(observed(table), exact=())
    moves = zip(
        table["years"].diff(), table["state"].shift(fill_value=0), table["state"], strict=True
    )
    each = [expm(generator(Q) * gap)[i, j] for gap, i, j in moves if gap > 0]
    assert result.log_likelihood == pytest.approx(np.log(each).sum())
    assert "Regime(s) [2] are taken to be entered at some unknown time" in result.summary()


def test_the_dead_have_no_measurements_even_if_the_time_of_death_is_not_exact():
    table, expected = patients(12), 0
    for _, own in table.groupby("patient"):
        shares = np.eye(3)[0]
        for gap, y in zip(own["years"].diff().fillna(0), own["y"], strict=True):
            evidence = np.eye(3)[2] if np.isnan(y) else np.append(stats.norm.pdf(y, [9, 5]), 0)
            shares = shares @ expm(generator(Q) * gap) * evidence
        expected += np.log(shares.sum())
    result = hidden(table, exact=())
    assert (result.log_likelihood, result.n_params) == (pytest.approx(expected), 0)
    assert (result.decode().to_numpy() == 2).tolist() == table["y"].isna().tolist()


def test_missing_covariates_are_pointed_out_only_if_they_depend_on_the_outcome():
    table = patients(200)
    is_missing = np.random.default_rng(1).random(len(table)) < 0.25
    model_of(observed(table.assign(drug=table["drug"].mask(is_missing)), transition_inputs="drug"))
    table["drug"] = table["drug"].mask(is_missing & (table["state"] < 2))
    with pytest.warns(jh.DataWarning, match="missing on 0% of the entries"):
        model_of(observed(table, transition_inputs="drug"))


@pytest.mark.parametrize("exact", [2, ()])
def test_in_a_bootstrap_the_dead_are_followed_as_long_as_they_would_have_been(exact):
    """Every survivor is seen for four years, so a replicate must have the deaths of four years."""
    table = patients(300, visits=9).query("years < 4")
    alive = table.drop_duplicates("patient", keep="last").query("state < 2")
    table = pd.concat([table, alive.assign(years=4.0)]).sort_values(["patient", "years"])
    result = with_rates(observed(table), exact=exact)
    with jax.enable_x64():
        drawn = replicates(result.model, result.data, Sampling())[:16]
    lasts = [np.roll(own.in_place_of(result.data).first, -1) for own in drawn]
    dead = np.mean([own.regimes[last] == 2 for own, last in zip(drawn, lasts, strict=True)])
    assert dead == pytest.approx(expm(4 * generator(Q))[0, 2], abs=0.025)


def test_the_tables_follow_from_the_estimates():
    result, shared = fitted(), fitted().params.loc["drug->log q[0->1,1->2]"]
    assert result.n_params == 6
    ratios = result.hazard_ratios().loc["drug"]
    for move in (0, 1), (1, 2):
        assert_allclose(
            ratios.loc[move], np.exp(shared[["estimate", "lower", "upper"]].astype(float))
        )
    assert_allclose(ratios.loc[0, 2], 1)

    rates = result.rates(at={"drug": [0, 1]})
    assert_allclose(rates.loc[0], result.params.filter(regex="^q", axis=0)[rates.columns])
    assert_allclose(rates.loc[1]["estimate"] / rates.loc[0]["estimate"], ratios["estimate"])
    mean = patients().query("years > 0")["drug"].mean()
    assert_allclose(result.rates(), result.rates(at={"drug": mean}))
    leaving = result.rates()["estimate"].groupby("from").sum()
    assert_allclose(result.mean_stays()["estimate"], [*1 / leaving, np.inf])
    assert_allclose(result.expected_durations, [*1 / leaving, np.inf])

    own = generator(rates.loc[1]["estimate"].unstack().reindex(range(3)).fillna(0).to_numpy())
    totals = result.time_in_regimes(7, at={"drug": 1})
    assert_allclose(
        totals["estimate"], integrate.quad_vec(lambda t: expm(own * t), 0, 7)[0].ravel()
    )
    life = result.time_in_regimes(np.inf, at={"drug": 1})["estimate"].unstack().to_numpy()
    assert_allclose(life[:2, :2], np.linalg.inv(-own[:2, :2]))
    assert (life[:, 2] == np.inf).all()


def test_a_shared_effect_outlives_a_move_that_is_ruled_out():
    data = observed(
        patients().assign(drug=lambda t: np.array([*"abc"])[t["patient"] % 3]),
        transition_inputs="drug",
    )
    model = jh.constrain(
        model_of(data, shared=["drug", "q[0->2,1->2]"]), data, fixed={"q[0->1]": 0}
    )
    names = [f"drug={level}->log q[0->2,1->0,1->2]" for level in "bc"]
    assert [name for name in jh.params(model, data) if "q[" in name] == [
        "q[0->2,1->2]",
        "q[1->0]",
        *names,
    ]
    steps = jh.design(patients(), target="y", by="patient", transition_inputs="drug")
    assert "drug->logit[0->1,1->0]" in jh.params(
        jh.build_model(steps, regimes=2, shared="drug"), steps
    )


def test_a_simulated_death_comes_at_its_own_time():
    model = hidden(patients(12)).model
    keys = jax.random.split(jax.random.key(0), 3000)
    drawn = jax.vmap(lambda key: jh.simulate(model, 4, key=key, transition_inputs=np.full(4, 2.0)))(
        keys
    )
    regimes, gaps = np.asarray(drawn.regimes), np.asarray(drawn.gaps)
    dies = np.diff(regimes == 2, axis=1)
    assert (gaps[:, 1:][~dies] == 2).all()
    times = gaps[:, 1:].cumsum(1)[dies]
    for t in 0.3, 1, 2.5, 6:
        assert (times <= t).sum() / 3000 == pytest.approx(expm(generator(Q) * t)[0, 2], abs=0.03)
    assert (regimes[:, 2] == 1).mean() == pytest.approx(expm(generator(Q) * 4)[0, 1], abs=0.03)
    values = np.asarray(drawn.observations)[..., 0]
    assert (np.isnan(values) == (regimes == 2)).all()
    assert values[regimes == 1].std() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("is_hidden", "exact"), [(False, 2), (True, 2), (True, ())])
def test_the_bootstrap_is_centred_on_the_estimate(is_hidden, exact):
    table = patients(300)
    is_last = ~table["patient"].duplicated(keep="last")
    table["state"] = table["state"].astype(object).mask(is_last & (table["state"] < 2), "alive")
    options = {}
    if is_hidden:
        table["state"] = table["state"].mask(table["state"].isin([0, 1]))
        options = {"family": "gaussian"}
    data = observed(table, censored=ALIVE, target="y" if is_hidden else "state")
    result = jh.fit(model_of(data, exact=exact, **options), data, restarts=2)
    estimates, drawn = result.params, result.bootstrap(32)
    assert ((drawn.mean() - estimates["estimate"]).abs() < 0.75 * drawn.std()).all()
    assert (drawn.std() / estimates["std_error"]).between(0.6, 1.8).all()


def test_the_figure_has_the_survival_curve_and_kaplan_and_meiers():
    table = patients()
    ax = jh.plot.prevalence(with_rates(observed(table)), ax=Figure().subplots())
    times, fitted_share = ax.lines[-2].get_data()
    assert_allclose(fitted_share, [expm(generator(Q) * t)[0, 2] for t in times], atol=1e-9)
    last = table.groupby("patient").last()
    lives = stats.CensoredData.right_censored(last["years"], last["state"] != 2)
    table["state"] = (table["state"] == 2).astype(int)
    data = observed(table)
    model = jh.build_model(
        data, regimes=2, family="categorical", initial=[1, 0], fixed={"q[1->0]": 0}
    )
    ax = jh.plot.prevalence(jh.apply(model, data), ax=Figure().subplots())
    moments, seen = ax.lines[-1].get_data()
    assert_allclose(seen, stats.ecdf(lives).cdf.evaluate(moments + 1e-9), atol=1e-9)


def test_later_rows_are_appended_and_saved(tmp_path):
    table = patients(12)
    table["state"] = table["state"].mask((table.index % 3 == 1) & (table["state"] < 2), 99)
    whole = with_rates(observed(table, censored={99: [0, 1]}))
    is_late = table["years"] > 2
    part = jh.apply(whole.model, observed(table[~is_late], censored={99: [0, 1]}))
    part.save(tmp_path / "fit")
    assert jh.load(tmp_path / "fit").append(table[is_late]).log_likelihood == pytest.approx(
        whole.log_likelihood
    )


def test_the_command_line_gives_the_tables(run):
    table = patients()
    table["state"] = table["state"].astype(object).mask(table.index == 1, "alive")
    table.to_csv("visits.csv", index=False)
    flags = "--target state --known-regimes state --by patient --continuous-time years --regimes 3 --exact 2"
    flags += (
        " --family categorical --initial 1,0,0 --transition 0,1,1 1,0,1 0,0,0 --censored alive=0,1"
    )
    status, out, err = run(
        f"fit visits.csv {flags} --transition-inputs drug --shared drug --save fit"
    )
    assert not status, err
    assert "1 row(s): alive is one of [0, 1]" in out
    result = jh.load("fit")
    for flags, expected in {
        "--plot shares.png": result.rates(),
        "--hazard-ratios": result.hazard_ratios(),
        "--mean-stays --level 0.5": result.mean_stays(level=0.5),
        "--until 5 --at drug=1": result.time_in_regimes(5, at={"drug": 1}),
    }.items():
        found = pd.read_csv(io.StringIO(run(f"rates fit {flags}")[1]))
        assert_allclose(found[expected.columns], expected, rtol=1e-5)
    pd.DataFrame({"years": [100, 200], "drug": 0}).to_csv("later.csv", index=False)
    drawn = pd.read_csv(io.StringIO(run("simulate fit --steps 2 --inputs later.csv")[1]))
    assert drawn.groupby("patient")["years"].last().between(100, 199).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: model_of(observed(patients()), exact=3), "numbered 0 to 2"),
        (lambda: model_of(observed(patients()), exact="dead"), "Unknown regime in exact= 'dead'"),
        (lambda: jh.build_model(jh.design(patients()["y"]), regimes=2, exact=1), "continuous_time"),
        (
            lambda: model_of(
                observed(patients(), target="y", known_regimes=None), family="gaussian"
            ),
            "no row says that one was entered",
        ),
        (lambda: model_of(observed(patients()), exact=1), "1 can be left and entered again"),
        (
            lambda: model_of(observed(patients(), transition_inputs="y")),
            "missing on 100% of the entries into exact regimes, and on 0%",
        ),
        (lambda: hidden(patients(12)).forecast(2, cumulative=True), "no values after a death"),
        (lambda: observed(patients(), censored=99), "censored takes {label: regimes}"),
        (lambda: observed(patients(), censored={99: 1}), "stands for a list of regimes"),
        (lambda: model_of(observed(patients(), censored={9: [1, 3]})), "stands for regime 3"),
        (lambda: model_of(fitted().data, shared="drug[0->1,2->0]"), "Unknown move in shared="),
        (lambda: model_of(fitted().data, shared="drugs"), "Did you mean 'drug'"),
        (lambda: fitted().rates(at={"drugs": 1}), "Unknown transition input in at= 'drugs'"),
        (lambda: fitted().time_in_regimes(-1), "until is one length of time above zero"),
        (lambda: hidden(patients(12)).hazard_ratios(), "need transition_inputs"),
        (lambda: jh.apply(jh.Switching(jh.Poisson(1)), jh.design([1])).rates(), "continuous_time"),
    ],
)
def test_what_cannot_work_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.slow
def test_the_tables_of_msm(shared):
    for ours, theirs in mixed_cases.tables_of_msm(shared / "reference").values():
        assert_allclose(ours, theirs, rtol=0.01)

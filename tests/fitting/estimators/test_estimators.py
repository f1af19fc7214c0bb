import jax
import numpy as np
import optax
import optimistix as optx
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxhmm as jh
from jaxhmm.estimators import BFGS, EM, Adam, Anneal, ForwardEM, OnlineEM, Recursive
from jaxhmm.fitting.estimation import Multistart
from jaxhmm.fitting.estimators import solvers
from jaxhmm.fitting.estimators.em import ExtrapolatedEM
from jaxhmm.fitting.estimators.solvers import MAX_TRIALS, Descent
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.runner import Runner, follow
from jaxhmm.fitting.stages import Stage, draw_starts, run_stages, stages_for
from jaxhmm.models.values import flatten
from tests.examples import awkward_table, exact, switching_fit, switching_model, switching_series
from tests.published import QUAKE_EM

pytestmark = pytest.mark.filterwarnings(
    "ignore:The best start had not converged", "ignore:.*network has .* weights"
)

AWKWARD = jh.design(awkward_table(), lags=1, inputs="x")
SERIES = jh.design(switching_series(), lags=1)
FIXED = {"intercept->a[0]": -1.0, "p[0->1]": 0.05}


def constrained():
    return jh.build_model(AWKWARD, regimes=2, fixed=FIXED, shared=["x"])


@pytest.fixture(scope="module")
def best():
    return jh.fit(constrained(), AWKWARD, method="bfgs", restarts=8).log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "shortfall"),
    [
        ("em", 1e-5),
        ("forward_em", 1e-5),
        ("cg", 1e-3),
        ("adam", 1e-3),
        ("gradient", 0.1),
        ("sgd", 1),
        ("online_em", 1),
        ("recursive", 1),
        (optax.lbfgs(), 1e-3),
        (optx.LBFGS(1e-8, 1e-8), 1e-3),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_every_method_takes_vectors_inputs_gaps_sequences_and_constraints(method, shortfall, best):
    result = jh.fit(constrained(), AWKWARD, method=method, restarts=0)
    assert best - shortfall < result.log_likelihood < best + 1e-6
    assert result.restarts["criterion"][0] == pytest.approx(result.log_likelihood)
    first, second = (regime.expert for regime in result.model.regimes)
    assert (first.bias[0], result.transition[0, 1]) == (-1, 0.05)
    assert (first.weight[:, 2] == second.weight[:, 2]).all()
    assert result.n_params == 24 - 2 - 2


@pytest.mark.parametrize("method", ["bfgs", "em"])
@pytest.mark.slow
def test_a_change_point_model_keeps_its_zeros(method):
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(50, 1, 70), rng.normal(0, 1, 130)]
    data = jh.design(y)
    model = jh.build_model(data, regimes=2, initial=[1, 0], fixed={"p[1->0]": 0, "intercept[1]": 0})
    result = jh.fit(model, data, method=method, restarts=8)
    assert result.decode().tolist() == [0] * 70 + [1] * 130
    assert result.transition[1].tolist() == [0, 1]
    assert_allclose(
        result.params["estimate"],
        [y[:70].mean(), y[:70].var(), np.mean(y[70:] ** 2), 1 / 70],
        rtol=1e-4,
    )
    with pytest.raises(ValueError, match="unreachable"):
        jh.fit(jh.build_model(data, regimes=2, fixed={"p[1->0]": 0}), data)


@pytest.mark.parametrize("published", QUAKE_EM)
def test_em_retraces_the_published_earthquake_iterations(published):
    model = jh.Switching(list(map(jh.Poisson, published["rates"])), published["transition"], "free")
    data = jh.design(jh.datasets.load("earthquakes"))
    trace = jh.fit(model, data, method=EM(50, tolerance=0), restarts=0).traces[0]
    assert_allclose(
        trace[list(published["trace"])], list(published["trace"].values()), atol=1e-5, rtol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"hidden": [0, 2]},
        {"family": "student_t", "initial": "free"},
        {"shared": "variance", "regimes": 3},
    ],
)
def test_em_never_lowers_the_likelihood(options):
    model = jh.build_model(AWKWARD, **{"regimes": 2} | options)
    traces = jh.fit(model, AWKWARD, method="em", restarts=4, max_iterations=25).traces
    assert traces.diff().min(axis=None) > -1e-9
    assert (traces.ffill().iloc[-1] > traces.iloc[0] + 1).all()


def test_forward_only_em_equals_forward_backward_em():
    traces = [
        jh.fit(constrained(), AWKWARD, method=m, restarts=3).traces[:12]
        for m in ("em", "forward_em")
    ]
    assert_allclose(*traces, rtol=1e-10)


@pytest.mark.slow
def test_forward_only_em_needs_no_memory_per_row(x64):
    def working_bytes(rows):
        problem = Problem.of(switching_model(), jh.design(switching_series(rows), lags=1))
        update = jax.jit(lambda problem: ForwardEM()._update(problem, problem.parameters.base))
        return update.lower(problem.objective).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(40_960) - working_bytes(1024) < 1000


@pytest.mark.slow
def test_recursive_scores_add_up_to_the_gradient(x64):
    problem, method = (
        jax.device_put(Problem.of(constrained(), AWKWARD).objective),
        Recursive(gain=0),
    )
    theta = problem.parameters.base

    def step(state, t):
        state = method.observe(problem, state, problem.rows.window(t, 1), True)
        return state, state.score

    state, scores = jax.lax.scan(step, method.begin(problem, theta), np.arange(len(AWKWARD)))
    assert_allclose(state.theta, theta)
    assert_allclose(
        scores.sum(0), -problem.n_obs * jax.jit(jax.grad(problem.loss))(theta), atol=1e-8
    )


def test_riccati_update_inverts_the_information():
    from jaxhmm.fitting.estimators.online import _absorb

    rng = np.random.default_rng(0)
    factor, score = rng.normal(size=(4, 6)), rng.normal(size=4)
    expected = np.linalg.inv(0.9 * factor @ factor.T + 0.1 * np.outer(score, score))
    assert_allclose(_absorb(np.linalg.inv(factor @ factor.T) / 0.9, score, 0.1), expected)


def test_constant_forgetting_tracks_a_drift():
    y = np.random.default_rng(0).normal(size=4000) + np.repeat([0, 5], 2000)
    model = jh.Switching(jh.Gaussian(0.0))
    methods = [OnlineEM(forgetting=rho, growth=0) for rho in (0.99, 1)]
    ends = [
        jh.stream(model, jh.design(y), method=m).update(y).model.regimes[0].expert.bias[0]
        for m in methods
    ]
    weights = 0.99 ** np.arange(4000)[::-1]
    assert_allclose(ends, [np.average(y, weights=weights), y.sum() / 4010], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["likelihood", "least_squares", "log_det"])
def test_levenberg_marquardt_agrees_with_bfgs(criterion):
    model = jh.build_model(AWKWARD, fixed={"x->b": 0.0, "b.L1->a": 0.0}, partial_rows=False)
    lm, bfgs = (jh.fit(model, AWKWARD, method=m, criterion=criterion) for m in ("lm", "bfgs"))
    assert lm.converged
    assert_allclose(lm.restarts["criterion"], bfgs.restarts["criterion"], rtol=1e-8)
    assert_allclose(flatten(lm.model), flatten(bfgs.model), atol=1e-4)


def wiggle():
    x = np.linspace(-1, 1, 201)
    y = np.sin(8 * x) + 0.1 * np.random.default_rng(0).normal(size=201)
    return jh.design(
        pd.DataFrame({"x": x, "y": np.where(np.arange(201) == 7, np.nan, y)}), inputs="x"
    )


@pytest.mark.slow
@pytest.mark.parametrize("proposal", ["gaussian", "uniform", "geometric"])
def test_annealing_solves_the_output_layer_and_finds_the_wiggles(proposal):
    data = wiggle()
    model = jh.build_model(data, hidden=6, fixed={"bias->h1": 0.0})
    method = Anneal(proposal, None if proposal == "gaussian" else 0.5, moves=200)
    result = jh.fit(model, data, method=method, restarts=2, criterion="least_squares")
    hidden = result.model.regimes[0].expert.layers[0]
    units = np.tanh(hidden(data.regressors.T)).T
    peer = sm.OLS(data.targets, sm.add_constant(units), missing="drop").fit()
    assert_allclose(result.restarts["criterion"].min(), peer.ssr / 200, rtol=1e-3)
    assert peer.ssr / 200 < 0.03  # A straight line leaves 0.5, and the noise is 0.01.
    assert hidden.bias[0] == 0
    if proposal == "uniform":
        assert_allclose(hidden.bias / 0.5, np.round(hidden.bias / 0.5), atol=1e-9)


def test_annealing_as_the_start_of_a_gradient_method():
    data = wiggle()
    methods = [Anneal(moves=200), "bfgs"]
    result = jh.fit(
        jh.build_model(data, hidden=6), data, method=methods, restarts=2, criterion="least_squares"
    )
    assert result.method == "anneal, then bfgs"
    assert (result.restarts["criterion"] < result.traces.loc[100]).all()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("lm", {"regimes": 2}, "one Gaussian regime"),
        ("anneal", {}, "one hidden layer"),
        ("anneal", {"hidden": 2, "fixed": {"h1->y": 1}}, "none of it can be fixed"),
        ("forward_em", {"hidden": 2}, "sufficient statistics"),
        ("online_em", {"family": "student_t"}, "sufficient statistics"),
        (OnlineEM(forgetting=2), {}, "forgetting must"),
        (Adam(batch_size=0), {}, "batch_size must"),
    ],
)
def test_a_method_that_does_not_apply_says_why(method, options, message):
    with pytest.raises(ValueError, match=message):
        jh.fit(jh.build_model(SERIES, **options), SERIES, method=method)


@pytest.mark.slow
def test_auto_races_em_on_long_series():
    data = jh.design(switching_series(70_000), lags=1)
    result = jh.fit(jh.build_model(data, regimes=2), data)
    assert result.method == "em"
    assert 0 < result.log_likelihood - exact(switching_model(), data) < 15


@pytest.mark.parametrize("method", ["bfgs", "em", Recursive(max_iterations=30)], ids=str)
@pytest.mark.slow
def test_estimate_runs_inside_a_users_vmap(method, x64):
    def replicate(key):
        y = jh.simulate(switching_model(), 300, key=key).observations
        data = jh.design(y, lags=1)
        found = jh.estimate(switching_model(), data, method=method)
        return (
            jh.log_likelihood(found.model, data),
            jh.log_likelihood(switching_model(), data),
            found.loss,
        )

    fitted, true, loss = jax.jit(jax.vmap(replicate))(jax.random.split(jax.random.key(0), 4))
    assert (fitted > true).all()
    assert_allclose(loss, -fitted / 299)


def test_starts_that_were_dropped_early_are_not_called_capped():
    stages = [Stage(BFGS(), limit=2), Stage(BFGS(), share=0.25)]
    with jax.enable_x64(True):
        problem = Problem.of(switching_model(), SERIES)
        outcomes, _ = follow(run_stages(stages, problem, draw_starts(problem, 16, 0), 0), Runner())
        summary = jh.Fit.of(Multistart(problem, stages, outcomes, reorder=True).fit()).summary()
    assert "12 dropped early, 4 converged" in summary


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Regime . is empty or nearly so")
def test_extrapolated_em_never_falls_and_needs_fewer_iterations():
    """There is one regime too many, which is when plain EM crawls."""
    data = jh.design(switching_series(), lags=1)
    model = jh.build_model(data, regimes=3, initial="free")
    plain, quick = (jh.fit(model, data, method=m, restarts=8) for m in ("em", ExtrapolatedEM()))
    assert quick.traces.diff().min().min() > -1e-9
    assert quick.log_likelihood > plain.log_likelihood - 1e-4
    assert quick.restarts["iterations"].sum() < 0.75 * plain.restarts["iterations"].sum()


def test_a_line_search_ends_when_its_gain_would_be_lost_in_rounding(x64):
    calls = []

    def bowl(theta):
        jax.debug.callback(lambda: calls.append(1))
        return 1 + (theta**2).sum()

    descent, theta = Descent(optx.BFGS(0, 0), bowl), np.full(2, 1e-10)
    theta, state = descent.step(theta, descent.init(theta), 1)
    jax.block_until_ready(descent.step(theta, state, MAX_TRIALS))
    assert 2 <= len(calls) <= 4


@pytest.mark.slow
def test_estimate_works_in_float32():
    found = jh.estimate(switching_model(), SERIES)
    assert found.loss.dtype == np.float32
    assert -249 * found.loss == pytest.approx(switching_fit().log_likelihood, abs=0.01)


@pytest.mark.parametrize(("lags", "precisions"), [(4, (True, False)), (5, (False, True))])
def test_one_model_is_traced_in_each_precision_after_the_other(lags, precisions):
    """No other test has these shapes, so the first trace here is the first of their table."""
    data = jh.design(switching_series(40), lags=lags)
    model = jh.build_model(data, regimes=2)
    for is_x64 in precisions:
        with jax.enable_x64(is_x64):
            lowered = jax.jit(lambda model, data: jh.estimate(model, data).loss).lower(model, data)
        assert lowered.out_info.dtype == (np.float64 if is_x64 else np.float32)


@pytest.mark.slow
def test_one_recursive_pass_over_a_long_series_nears_the_truth():
    """Rounding errors in the Riccati update take thousands of rows to blow up."""
    data = jh.design(switching_series(20_000), lags=1)
    result = jh.fit(
        jh.build_model(data, regimes=2), data, method=Recursive(max_iterations=1), restarts=1
    )
    assert abs(result.log_likelihood - exact(switching_model(), data)) < 0.005 * len(data)


def test_online_em_estimates_a_free_start_and_averages():
    data = jh.design(np.r_[4, 4, 4, switching_series(5000)], lags=1)
    model = jh.Switching(switching_model().regimes, initial="free", lags=1)
    fitted = jh.stream(model, data, method=OnlineEM(0.99, 0, average=True)).update(data).model
    assert fitted.initial[1] > 0.99
    assert_allclose([regime.expert.bias[0] for regime in fitted.regimes], [-1, 2], atol=0.15)


def test_bfgs_needs_nothing_that_optimistix_does_not_document(monkeypatch, x64):
    monkeypatch.setattr(solvers, "_evaluation", lambda state: None)
    found = jh.estimate(jh.Switching(jh.Gaussian(0.0)), jh.design([1.0, 2, 6]))
    assert found.converged
    assert_allclose(found.model.regimes[0].expert.bias, 3, rtol=1e-5)


@pytest.mark.parametrize(
    "method",
    [Adam(batch_size=32), pytest.param("online_em", marks=pytest.mark.slow)],
    ids=["batches", "online"],
)
def test_any_method_that_stops_short_says_so(method):
    with pytest.warns(jh.FitWarning, match="had not converged"):
        result = jh.fit(switching_model(), SERIES, method=method, max_iterations=1, restarts=0)
    assert not result.converged


@pytest.mark.parametrize("cap", [5, 100, 5000])
def test_a_cap_on_iterations_keeps_the_automatic_methods_and_bounds_their_total(cap):
    data = jh.design(np.random.default_rng(0).normal(size=(300, 6)), lags=1)
    with jax.enable_x64(True):
        problem = Problem.of(jh.build_model(data, regimes=2), data)
        usual, capped = (
            stages_for("auto", problem, 8, **rule) for rule in ({}, {"max_iterations": cap})
        )
    assert isinstance(capped[0].estimator, ExtrapolatedEM)
    assert [type(s.estimator) for s in capped] == [type(s.estimator) for s in usual[: len(capped)]]
    assert sum(stage.limit or stage.estimator.max_iterations for stage in capped) == cap

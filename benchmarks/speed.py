"""Speed beside hmmlearn, dynamax, statsmodels and plain JAX, in float64. `make bench` runs it.

Every comparison first checks the answers against each other. Name `ratios` or `growth` for one table alone.
"""

import compileall
import json
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import statsmodels.api as sm
from dynamax import hidden_markov_model as dynamax
from hmmlearn import _hmmc
from hmmlearn.hmm import GaussianHMM
from numpy.testing import assert_allclose, assert_array_equal

import jaxhmm as jh
from benchmarks import models
from benchmarks.report import compare, machine, publish, table, timed
from jaxhmm.estimators.estimation import Estimation
from jaxhmm.fitting.starts import draw_starts

STEPS = 100_000


def seconds(value):
    return "" if value is None else f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def row(case, cold, warm, peer, theirs, target):
    """`target` is how many times faster than the peer this library should be."""
    verdict = (
        ""
        if target is None
        else f"{target:g}: " + ("met" if theirs / warm >= target else "**missed**")
    )
    return [
        case,
        seconds(cold),
        seconds(warm),
        peer,
        seconds(theirs),
        f"{theirs / warm:.2f}",
        verdict,
    ]


def recursions():
    """hmmlearn is given densities ready made, whereas the other two start from their logs."""
    for regimes in (2, 3, 4, 8, 16):
        yield from _recursions(regimes)


def _recursions(regimes):
    rng = np.random.default_rng(regimes)
    transition, initial = rng.dirichlet(np.ones(regimes), regimes), rng.dirichlet(np.ones(regimes))
    logs = -0.5 * rng.normal(size=(STEPS, regimes)) ** 2
    densities, arrays = np.exp(logs), jax.device_put((logs, transition, initial))

    def passes():
        value, forward, scales = _hmmc.forward_scaling(initial, transition, densities)
        return (
            value,
            forward,
            _hmmc.backward_scaling(initial, transition, densities, scales),
            scales,
        )

    def their_gradient():
        value, forward, backward, _ = passes()
        return value, _hmmc.compute_scaling_xi_sum(
            forward, transition, backward, densities
        ) / transition

    def their_smoother():
        _, forward, backward, scales = passes()
        return forward * backward / scales[:, None]

    def gradient(function):
        def both(*arrays):
            value, (d_logs, d_transition, _) = jax.value_and_grad(function, (0, 1, 2))(*arrays)
            return value, d_transition, d_logs

        return both

    cases = {
        "Value and gradient": (
            gradient(jh.chain.log_likelihood),
            their_gradient,
            gradient(lambda *a: dynamax.hmm_filter(*a[::-1]).marginal_loglik),
        ),
        "Smoother": (
            lambda *a: jh.chain.smooth(*a).smoothed,
            their_smoother,
            lambda *a: dynamax.hmm_smoother(*a[::-1]).smoothed_probs,
        ),
        "Viterbi": (
            jh.chain.viterbi,
            lambda: _hmmc.viterbi(initial, transition, logs)[1],
            lambda *a: dynamax.hmm_posterior_mode(*a[::-1]),
        ),
    }
    for case, (ours, hmmlearn, other) in cases.items():
        ours, other = (partial(jax.jit(function), *arrays) for function in (ours, other))
        results, cold, warm = compare([ours, hmmlearn], rounds=100)
        (_, third), _, beside = compare([ours, other], rounds=9)
        for theirs in (results[1], third):
            for a, b in zip(jax.tree.leaves(results[0]), jax.tree.leaves(theirs), strict=False):
                assert_allclose(a, b, rtol=1e-7, atol=1e-9)
        name = f"{case}, {regimes} regimes"
        yield row(name, cold[0], warm[0], "hmmlearn", warm[1], 1.5 if "gradient" in case else 1)
        yield row(name, None, beside[0], "dynamax", beside[1], 1)


def em():
    """dynamax cannot take unequal lengths, so it gets as many rows in equal ones."""
    rng = np.random.default_rng(0)
    means, transition = 2 * rng.normal(size=(4, 2)), 0.8 * np.eye(4) + 0.05
    truth = jh.Switching([jh.Gaussian(mean, np.eye(2)) for mean in means], transition)
    y = np.asarray(jh.simulate(truth, STEPS, key=jax.random.key(0)).observations)
    short = 20 + rng.multinomial(STEPS - 20_000, rng.dirichlet(np.full(1000, 2)))
    for name, lengths in [("one series", [STEPS]), ("1,000 series", short)]:
        yield from _em(f"EM iteration, {name}", y, lengths, means + 0.5, transition)


def _em(case, y, lengths, means, transition, iterations=10):
    start = jh.Switching([jh.Gaussian(mean, np.eye(2)) for mean in means], transition, "free")
    data = jh.design(np.split(y, np.cumsum(lengths)[:-1]))
    covariances, initial = np.tile(np.eye(2), (4, 1, 1)), np.full(4, 0.25)

    def hmmlearn():
        options = {"n_iter": iterations, "tol": -1, "init_params": "", "implementation": "scaling"}
        peer = GaussianHMM(4, "full", covars_prior=0, **options)
        peer.startprob_, peer.transmat_, peer.means_, peer.covars_ = (
            initial,
            transition,
            means,
            covariances,
        )
        return peer.fit(y, lengths).means_

    peer = dynamax.GaussianHMM(4, 2)
    params, properties = peer.initialize(
        jax.random.key(0), "prior", *map(jnp.asarray, (initial, transition, means, covariances))
    )

    @jax.jit
    def dynamax_step(params, batch):
        statistics, _ = jax.vmap(partial(peer.e_step, params))(batch)
        return peer.m_step(params, properties, statistics, (None, None, None))[0]

    def dynamax_em(current=params):
        for _ in range(iterations):
            current = dynamax_step(current, y.reshape(len(lengths), -1, 2))
        return current.emissions.means

    def ours(data=data):
        fitted = jh.estimate(start, data, method=jh.estimators.EM(iterations, tolerance=0)).model
        return np.array([regime.expert.bias for regime in fitted.regimes])

    results, cold, warm = compare([ours, hmmlearn, dynamax_em], rounds=9)
    assert_allclose(results[0], results[1], rtol=1e-7)
    evenly = jh.design(np.split(y, len(lengths)))
    assert_allclose(ours(evenly), results[2], atol=1e-3)  # dynamax adds a prior.
    warm = warm / iterations
    yield row(case, cold[0], warm[0], "hmmlearn", warm[1], 5)
    yield row(case, None, warm[0], "dynamax", warm[2], 3)


def markov_regression():
    data = models.sample(models.three_autoregressions(), 10_000, seed=0)
    peer = sm.tsa.MarkovRegression(
        data.targets[:, 0], 3, exog=data.regressors, switching_variance=True
    )
    theirs, their_time = timed(lambda: peer.fit().llf)
    model = jh.build_model(data, regimes=3)
    [ours], [cold], [warm] = compare(
        [lambda: jh.fit(model, data, restarts=16).log_likelihood], rounds=3
    )
    assert ours >= theirs - 1e-4, (ours, theirs)
    case = "Whole fit of a three-regime AR(2), 10,000 points, 16 starts against 1"
    yield row(case, cold, warm, "statsmodels", their_time, None)
    yield row("The same, compiling included", None, cold, "statsmodels", their_time, None)


def many_regimes():
    """How much longer the first gradient waits with 40 regimes than with 6."""
    data = jh.design(np.random.default_rng(0).normal(size=2000), lags=1)

    def first_gradient(model):
        jax.clear_caches()
        return jax.grad(jh.log_likelihood)(model, data)

    calls = [partial(first_gradient, jh.build_model(data, regimes=count)) for count in (40, 6)]
    _, _, times = compare(calls, rounds=5)
    yield row(
        "First gradient, 40 regimes", None, times[0], "6 regimes", times[1], round(1 / 1.5, 2)
    )


def laser(iterations=100):
    """The plain program stops at 100 trial points; ours takes 100 accepted steps, which is more."""
    data = jh.design(jh.datasets.load("laser"), lags=10)[:-1000]
    model = jh.build_model(data, regimes=2, hidden=5)
    estimation = Estimation.of(model, data)
    starts = [
        estimation.objective.parameters.model(start.theta)
        for start in draw_starts(estimation, 16, seed=0)
    ]
    starts = jax.tree.map(lambda *leaves: jnp.stack(leaves), *starts)
    x, y = (
        part.T[: len(data)]
        for part in (estimation.objective.rows.regressors, estimation.objective.rows.targets)
    )

    def loss(model, _):
        def step(predicted, row):
            means = jnp.concatenate([regime.expert(row[0]) for regime in model.regimes])
            joint = jnp.log(predicted) + jax.scipy.stats.norm.logpdf(row[1], means, scales)
            return jax.nn.softmax(joint) @ transition, jax.nn.logsumexp(joint)

        scales = jnp.exp(jnp.concatenate([regime.log_scale for regime in model.regimes]))
        transition = model.transition
        return -jax.lax.scan(step, model.initial, (x, y))[1].mean()

    @eqx.filter_jit
    @eqx.filter_vmap
    def plain(start):
        solution = optx.minimise(loss, optx.BFGS(0, 0), start, max_steps=iterations, throw=False)
        return loss(start, None), loss(solution.value, None)

    def ours():
        options = {"restarts": 16, "max_iterations": iterations, "tolerance": 0}
        return jh.fit(model, data, method="bfgs", **options).traces.iloc[[0, -1]]

    results, cold, warm = compare([ours, lambda: plain(starts)], rounds=1)
    (first, last), (their_first, their_last) = results[0].to_numpy(), estimation.report(results[1])
    assert_allclose(first, their_first, rtol=1e-9)
    assert np.nanmedian(last) >= np.nanmedian(their_last), (last, their_last)
    yield row("Laser, 16 starts, 100 iterations", cold[0], warm[0], "plain JAX", warm[1], 4)


def process(*arguments):
    """What a case of `benchmarks.processes` prints, and the seconds that its process took."""
    command = [sys.executable, "-m", "benchmarks.processes", *map(str, arguments)]
    output, took = timed(lambda: subprocess.run(command, capture_output=True, check=True).stdout)
    return json.loads(output), took


def cores():
    (one, _), (two, _) = process("laser", 1), process("laser", 2)
    assert_allclose(one["answer"], two["answer"], rtol=1e-3)
    yield row(
        "Laser, 16 starts, on two cores", None, two["seconds"], "one core", one["seconds"], 1.7
    )


def first_answer():
    compileall.compile_dir(jh.__path__[0], quiet=1)  # As pip has done for the peer.
    with tempfile.TemporaryDirectory() as cache:
        calls = [
            partial(process, "first"),
            partial(process, "first", cache),
            partial(process, "statsmodels"),
        ]
        results, _, times = compare(calls, rounds=9)
    assert_allclose([printed["answer"] for printed, _ in results], -264.71069, atol=1e-4)
    case = f"First answer in a new process, {results[0][0]['compilations']} compilations"
    yield row(case, None, times[0], "statsmodels", times[2], 0.5)
    yield row("The same with a warm compilation cache", None, times[1], "statsmodels", times[2], 1)


def growth():
    sizes = [(10**5, 16), (10**6, 16), (10**6, 64)]
    runs = [process("long", *size)[0] for size in sizes]
    for (steps, starts), run in zip(sizes, runs, strict=True):
        time, memory = seconds(run["seconds"]), f"{run['megabytes']} MB"
        if run is runs[1]:
            time += f", {run['seconds'] / runs[0]['seconds']:.1f}-fold"
            memory += f", {run['megabytes'] / runs[0]['megabytes']:.1f}-fold"
        yield [f"Four regimes, {steps:,} steps, {starts} starts", time, memory]
    for method in ("filter", "online_em", "recursive"):
        found, _ = process("stream", method)
        assert_array_equal(found["rows"], 10**7 - 2)
        yield [
            f"Stream of 10,000,000 steps, {method}",
            seconds(found["seconds"]),
            "{} MB after the first million, {} MB at the end".format(*found["megabytes"]),
        ]


def main(chosen):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    version = "JAX " + ".".join(jax.__version__.split(".")[:2])
    if "ratios" in chosen:
        cases = [recursions, em, markov_regression, many_regimes, laser, cores, first_answer]
        header = ["Case", "First call", "Time", "Peer", "Its time", "Times faster", "Target"]
        lines = [line for case in cases for line in case()]
        publish(
            f"speed on {version}",
            machine("hmmlearn", "dynamax", "statsmodels"),
            table(header, lines),
        )
    if "growth" in chosen:
        publish(
            f"growth on {version}",
            table([f"On {version}", "Time", "Peak memory of the process"], list(growth())),
        )


if __name__ == "__main__":
    main(sys.argv[1:] or ["ratios", "growth"])

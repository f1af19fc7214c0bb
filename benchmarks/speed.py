"""Compiled kernels beside hmmlearn, dynamax and statsmodels, and growth with the data. `make bench` runs it.

Every comparison first checks the answers against each other. Name `ratios` or `growth` for one table alone.
"""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from dynamax import hidden_markov_model as dynamax
from hmmlearn import _hmmc
from hmmlearn.hmm import GaussianHMM
from numpy.testing import assert_allclose, assert_array_equal

import jaxhmm as jh
from benchmarks import models
from benchmarks.report import compare, in_process, machine, publish, ratio, seconds, table, timed

STEPS = 100_000


def row(case, cold, warm, hmmlearn, dynamax):
    """The last two are pairs of our warm time and a peer's."""
    return [case, seconds(cold), seconds(warm), ratio(*hmmlearn), ratio(*dynamax)]


def recursions():
    """hmmlearn is given densities ready made, whereas the other two start from their logs."""
    for regimes in (4, 16):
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
    for case, (ours, hmmlearn, other) in list(cases.items())[: 3 if regimes == 4 else 1]:
        ours, other = (partial(jax.jit(function), *arrays) for function in (ours, other))
        results, cold, warm = compare([ours, hmmlearn], rounds=100)
        (_, third), _, beside = compare([ours, other], rounds=9)
        for theirs in (results[1], third):
            for a, b in zip(jax.tree.leaves(results[0]), jax.tree.leaves(theirs), strict=False):
                assert_allclose(a, b, rtol=1e-7, atol=1e-9)
        yield row(f"{case}, {regimes} regimes", cold[0], warm[0], warm, beside)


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
    yield row(case, cold[0], warm[0] / iterations, warm[[0, 1]], warm[[0, 2]])


def batch_of_models(count=16):
    """The thesis's hybrid for the laser series, with its parameters shaken."""
    data = jh.design(jh.datasets.load("laser"), lags=10)
    rng = np.random.default_rng(0)
    batch = jax.tree.map(
        lambda x: x * rng.normal(1, 0.01, (count, *x.shape)),
        jh.build_model(data, regimes=2, hidden=5),
    )
    both = jax.value_and_grad(jh.log_likelihood)

    def mapped(batch, data):
        return jax.lax.map(lambda model: both(model, data), batch)

    arguments = jax.device_put((batch, data))
    functions = [partial(jax.jit(each), *arguments) for each in (jax.vmap(both, (0, None)), mapped)]
    results, cold, warm = compare(functions, rounds=50)
    jax.tree.map(partial(assert_allclose, rtol=1e-7, atol=1e-9), *results)
    case = f"Value and gradient of {count} laser models under `vmap`"
    return [case, seconds(cold[0]), seconds(warm[0]), ratio(*warm)]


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
    return (
        f"A fit of three AR(2) regimes to 10,000 rows, from 16 starts, takes {seconds(cold)} cold and "
        f"{seconds(warm)} warm.\nThe ratios to statsmodels, from one start, are {ratio(cold, their_time)} "
        f"and {ratio(warm, their_time)}."
    )


def growth():
    for steps, starts in [(10**5, 16), (10**6, 16), (10**6, 64)]:
        run, _ = in_process("processes", "long", steps, starts)
        yield [f"A fit, {starts} starts", f"{steps:,}", seconds(run["seconds"]), run["megabytes"]]
    for method in ("filter", "online_em", "recursive"):
        run, _ = in_process("processes", "stream", method)
        assert_array_equal(run["rows"], 10**7 - 2)
        early, last = run["megabytes"]
        print(f"{method}: {early} MB after a million rows, and {last} MB at the end.")
        yield [f"A stream, {method}", "10,000,000", seconds(run["seconds"]), last]


def main(chosen):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if "ratios" in chosen:
        header = ["Case", "Cold", "Warm", "Warm ratio to hmmlearn", "Warm ratio to dynamax"]
        publish(
            "recursions",
            machine("hmmlearn", "dynamax", "statsmodels"),
            table(header, [*recursions(), *em()]),
            markov_regression(),
        )
        print(table(["Case", "Cold", "Warm", "Warm ratio to `lax.map`"], [batch_of_models()]))
    if "growth" in chosen:
        publish("growth", table(["Job", "Rows", "Time", "Peak MB"], growth()))


if __name__ == "__main__":
    main(sys.argv[1:] or ["ratios", "growth"])

"""Estimators under `vmap` on a CPU: `python -m benchmarks.vectorised [OTHER_PYTHON ...]`.

Each job runs in a new process, with no program kept from an earlier one.
"""

import json
import sys
import time

from benchmarks.processes import megabytes

ROWS = 500


def hybrid():
    """Two networks of two units, on two lags."""
    import jaxhmm as jh

    calm = jh.MLP([jh.Linear([[1.5, 0], [0, 1.0]], [0.3, -0.3]), jh.Linear([-1.2, 0.6], 0.5)])
    rough = jh.MLP([jh.Linear([[0, 2.0], [1, -1.0]], [0, 0.5]), jh.Linear([-0.9, 0.8], -0.5)])
    regimes = jh.Gaussian(calm, 0.09), jh.Gaussian(rough, 0.25)
    return jh.Switching(regimes, [[0.95, 0.05], [0.1, 0.9]], lags=2)


def sample_of(truth, key):
    import jaxhmm as jh

    return jh.design(jh.simulate(truth, ROWS, key=key).observations, lags=truth.lags)


def beside_map():
    """The first and the later times of 32 fits under `vmap`, and then under `lax.map`."""
    import jax
    from numpy.testing import assert_allclose

    import jaxhmm as jh
    from benchmarks.report import compare

    truth, keys = hybrid(), jax.random.split(jax.random.key(0), 32)
    samples = jax.vmap(lambda key: sample_of(truth, key))(keys)
    starts = jax.vmap(lambda data, key: jh.random_start(truth, data, key=key))(samples, keys)

    def loss(pair):
        return jh.estimate(*pair).loss

    def timed(program):
        return lambda: program((starts, samples))

    programs = jax.jit(jax.vmap(loss)), jax.jit(lambda pairs: jax.lax.map(loss, pairs))
    answers, cold, warm = compare(list(map(timed, programs)), rounds=3)
    assert_allclose(*answers, rtol=1e-9)
    return {"cold": cold, "warm": list(warm)}


def study(replicates):
    import jax

    import jaxhmm as jh

    truth = hybrid()

    def replicate(key):
        sample, search = jax.random.split(key)
        found = jh.estimate(truth, sample_of(truth, sample), restarts=8, key=search).model
        return jh.params(jh.align(found, truth))

    keys = jax.random.split(jax.random.key(0), int(replicates))
    program = jax.jit(jax.vmap(replicate)).lower(keys).compile()
    begin = time.perf_counter()
    stays = program(keys)["p[0->0]"]
    assert abs(stays.mean() - 0.95) < 0.01
    return {"running": time.perf_counter() - begin, "megabytes": megabytes()}


def main(pythons):
    from benchmarks.jobs import version_of_jax
    from benchmarks.report import in_process, publish, ratio, seconds, table

    rows = []
    for python in pythons:
        pair, _ = in_process("vectorised", "--job", "beside_map", python=python)
        found, took = in_process("vectorised", "--job", "study", 1000, python=python)
        times = map(seconds, (took, took - found["running"]))
        ratios = ratio(*pair["cold"]), ratio(*pair["warm"])
        rows.append([version_of_jax(python), *times, f"{found['megabytes']:,}", *ratios])
    header = ["JAX", "The study, cold", "Of that, importing and compiling", "Peak MB"]
    publish("vectorised", table([*header, "Cold ratio", "Warm ratio"], rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        import jax

        jax.config.update("jax_enable_x64", True)
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
    else:
        main([sys.executable, *sys.argv[1:]])

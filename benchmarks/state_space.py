"""Switching state-space models: `python -m benchmarks.state_space STUDY [FOLDER]`.

A study is `optima`, `speed`, `approximation`, `growth` or `networks`. The first two need the folder that has
Kim and Nelson's `gnp-1947.csv` and `coincident.csv`.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import keep_programs_in

FACTOR = {"factors": 1, "factor_lags": 2, "error_lags": 2, "intercept": False}
SEEDS = range(5)


def indicators(folder):
    changes = 100 * np.log(pd.read_csv(Path(folder, "coincident.csv"), index_col=0)).diff()[1:]
    return (changes - changes.mean()).to_numpy()


def our_fit(folder, regimes):
    import jaxhmm as jh

    data = jh.design(indicators(folder))
    return jh.fit(jh.build_state_space(data, regimes=int(regimes), **FACTOR), data).log_likelihood


def their_fit(folder):
    import statsmodels.api as sm

    peer = sm.tsa.DynamicFactor(indicators(folder), 1, 2, error_order=2)
    return peer.fit(disp=False, maxiter=2000).llf


def optima(folder):
    import jaxhmm as jh

    output = 100 * np.log(pd.read_csv(Path(folder, "gnp-1947.csv"))["gnp"][:152])
    lam = {"level": True, "cycle": 2, "noise": False, "fixed": {"level.variance": 0}}
    cases = [
        ("Lam's trend and cycle", output, lam | {"regimes": 2}, -217.3918),
        ("One factor, one regime", indicators(folder), FACTOR, -1323.9703),
        ("One factor whose mean switches", indicators(folder), FACTOR | {"regimes": 2}, -1278.068),
    ]
    for name, values, options, known in cases:
        model = jh.build_state_space(data := jh.design(values), **options)
        found = [jh.fit(model, data, seed=seed).log_likelihood for seed in SEEDS]
        yield [name, known, f"{min(found):.4f}", f"{max(found):.4f}"]


def speed(folder):
    from benchmarks.report import in_process, ratio, seconds

    def job(*arguments):
        return in_process("state_space", "--job", *arguments)

    def three(regimes):
        """With no program kept, and then the second time that they are."""
        answer, cold = job("our_fit", folder, regimes)
        with tempfile.TemporaryDirectory() as cache:
            job("kept_fit", cache, folder, regimes)
            return answer, cold, job("kept_fit", cache, folder, regimes)[1]

    (theirs, peer), (ours, *times) = job("their_fit", folder), three(1)
    assert ours > theirs - 1e-4
    yield ["One regime", *map(seconds, times), *(ratio(each, peer) for each in times)]
    yield ["Two regimes", *map(seconds, three(2)[1:]), "", ""]


def kept_fit(cache, *arguments):
    keep_programs_in(cache)
    return our_fit(*arguments)


def approximation():
    """Beside the sum over all paths, on 20 series of 10 rows that the model itself draws."""
    import jax

    import jaxhmm as jh
    from tests.models.test_state_space import over_all_paths, reverting

    errors = []
    for key in jax.random.split(jax.random.key(0), 20):
        y = np.asarray(jh.simulate(reverting(), 10, key=key).observations[:, 0], float)
        result = jh.apply(reverting(), jh.design(y))
        ours = result.log_likelihood, result.regimes()[1], result.states()["state0"]["mean"]
        errors.append([np.max(abs(a - b)) for a, b in zip(ours, over_all_paths(y), strict=True)])
    names = "The log-likelihood", "A smoothed probability", "A smoothed state, whose spread is 1.7"
    for name, own in zip(names, np.transpose(errors), strict=True):
        yield [name, f"{np.median(own):.4f}", f"{own.max():.4f}"]


def growth():
    """One value and gradient of the factor model with two regimes."""
    import jax

    import jaxhmm as jh
    from benchmarks.report import compare, seconds

    def gradient(rows, targets):
        rng = np.random.default_rng(0)
        data = jh.design(rng.normal(size=(rows, 1)) + rng.normal(size=(rows, targets)))
        model = jh.build_state_space(data, regimes=2, **FACTOR)
        program = jax.jit(jax.value_and_grad(jh.log_likelihood))
        return lambda: program(model, data)

    sizes = (432, 4), (4320, 4), (432, 40)
    with jax.enable_x64(True):
        _, cold, warm = compare([gradient(*size) for size in sizes], rounds=3)
    for size, first, later in zip(sizes, cold, warm, strict=True):
        yield [*(f"{each:,}" for each in size), seconds(first), seconds(later)]


def two_networks(rows, rng):
    """Each regime moves a state by its own tanh units, with shocks as large as the noise that hides it."""
    moves = (
        lambda x: 1.6 * np.tanh(1.5 * x[0]) - 1.4 * np.tanh(x[1]),
        lambda x: 1.0 - 1.8 * np.tanh(1.5 * x[0] - 0.5) + 0.5 * np.tanh(x[1]),
    )
    regime, states = 0, [0.0, 0.0]
    for _ in range(rows + 50):
        regime = 1 - regime if rng.random() < 0.04 else regime
        states.append(moves[regime](states[:-3:-1]) + 0.3 * rng.normal())
    return np.array(states[-rows:]) + 0.3 * rng.normal(size=rows)


def networks():
    """Fitted to 1,000 rows and scored on the next 2,000, each with a prior and from six starts."""
    import jaxhmm as jh

    for seed in range(3):
        y, scores = two_networks(3000, np.random.default_rng(seed)), []
        plain, lagged, longer = (jh.design(y[:1000], lags=lags) for lags in (0, 2, 4))
        every = ["mean", "dynamics", "cycle.variance"]
        for data, model in [
            (plain, jh.build_state_space(plain, regimes=2, cycle=2, hidden=3)),
            (plain, jh.build_state_space(plain, regimes=2, cycle=2, switching=every)),
            (lagged, jh.build_model(lagged, regimes=2, hidden=3, skip=True)),
            (longer, jh.build_model(longer, regimes=2, hidden=3, skip=True)),
        ]:
            result = jh.fit(model, data, prior="auto", restarts=6)
            scores.append((result.score(y) - result.log_likelihood) / 2000)
        yield [seed + 1, *(f"{each:.3f}" for each in scores)]


HEADERS = {
    optima: ["Model", "Known optimum", "Our worst of five seeds", "Our best"],
    speed: ["Fit", "Cold", "Kept", "Cold ratio", "Kept ratio"],
    approximation: ["Largest error in a series of", "Median", "Worst"],
    growth: ["Rows", "Indicators", "Cold", "Warm"],
    networks: ["Series", "Networks of a state", "Linear state", "Hybrid on 2 lags", "On 4 lags"],
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "--job":
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
    else:
        from benchmarks.report import publish, table

        study = globals()[sys.argv[1]]
        found = table(HEADERS[study], list(study(*sys.argv[2:])))
        if study is growth:
            print(found)
        else:
            publish(f"state space {sys.argv[1]}", found)

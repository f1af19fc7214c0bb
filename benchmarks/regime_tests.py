"""The test of one regime against two, and the GLM-HMM: `python -m benchmarks.regime_tests STUDY [FILE]`.

A study is `size`, `gnp`, `speed` or `glm`. For `gnp`, FILE is the series to 2010 of R's MSTest, as CSV.
"""

import contextlib
import json
import sys
import warnings

import numpy as np
import pandas as pd

import jaxhmm as jh
from benchmarks.report import in_process, publish, seconds, table, timed

DATA_SETS, ROWS = 500, 250


def autoregression(seed):
    noise = np.random.default_rng([28, seed]).normal(size=ROWS + 101)
    return np.convolve(noise, 0.5 ** np.arange(100), "valid")[: ROWS + 1]


def one_against_two(y, lags, replicates, seed=0, restarts=None, **options):
    data = jh.design(y, lags=lags)
    small = jh.fit(jh.build_model(data), data)
    large = jh.fit(jh.build_model(data, regimes=2, **options), data, restarts=restarts)
    return jh.likelihood_ratio_test(small, large, replicates=replicates, seed=seed)


def size():
    """With 19 replicates, a p-value of 0.05 means that the statistic exceeded them all."""
    from scipy.stats import chi2

    tests = []
    for seed in range(DATA_SETS):
        with contextlib.suppress(ValueError):  # It refuses a fit whose every start collapsed.
            tests.append(one_against_two(autoregression(seed), 1, 19, seed, restarts=4))
    p_values, statistics = np.transpose([(each.p_value, each.statistic) for each in tests])
    rows = [
        [name, *(f"{np.mean(p <= level + 1e-9):.1%}" for level in (0.05, 0.1, 0.5))]
        for name, p in [
            ("The bootstrap", p_values),
            ("χ² on 3 degrees of freedom", chi2.sf(statistics, 3)),
        ]
    ]
    failed = f"{DATA_SETS - len(tests)} series could not be tested, since every start collapsed. "
    failed += f"Of the {19 * len(tests):,} replicates, {sum(each.failed for each in tests)} failed."
    publish("test size", table(["Rejections at the level", "5%", "10%", "50%"], rows), failed)


def gnp(path):
    series = {
        "Hamilton's 135 quarters": (jh.datasets.load("gnp").iloc[:, 0].to_numpy(), 0.57),
        "239 quarters, to 2010": (pd.read_csv(path).iloc[:, -1].dropna().to_numpy(), 0.01),
    }
    rows = []
    for name, (y, published) in series.items():
        for switching, shared in [("The mean", ["variance"]), ("The mean and the variance", [])]:
            column = pd.Series(y, name="y")
            test = one_against_two(
                column, 4, 199, restarts=8, shared=["y", *shared], mean_adjusted=True
            )
            print(
                name, switching, f"statistic {test.statistic:.2f}, {test.failed} failed", sep=": "
            )
            rows.append([name, switching, test.p_value, published])
    publish(
        "test on gnp", table(["US GNP", "What switches", "p-value", "Dufour and Luger's"], rows)
    )


def speed():
    usual, few = (seconds(in_process("regime_tests", "job", starts)[1]) for starts in (32, 8))
    publish("test speed", f"It takes {usual} cold with the default 32 starts, and {few} with 8.")


def glm():
    """The recipe of the manual, beside dynamax's LogisticRegressionHMM."""
    import jax
    from dynamax.hidden_markov_model import LogisticRegressionHMM

    from tests.examples import choices

    jax.config.update("jax_enable_x64", True)
    data = jh.design(choices(), target="choice", inputs=["stimulus", "last_choice"])
    model = jh.build_model(data, regimes=2, family="bernoulli", initial="free")
    ours, took = timed(lambda: jh.fit(model, data))
    peer, y, x = LogisticRegressionHMM(2, 2), data.targets[:, 0], data.regressors
    experts = [regime.expert for regime in ours.model.regimes]
    same, _ = peer.initialize(
        initial_probs=ours.model.initial,
        transition_matrix=ours.transition,
        emission_weights=jax.numpy.vstack([each.weight for each in experts]),
        emission_biases=jax.numpy.hstack([each.bias for each in experts]),
    )

    def theirs():
        starts = [peer.initialize(jax.random.key(seed)) for seed in range(4)]
        ends = [
            peer.fit_em(*start, y, inputs=x, num_iters=100, verbose=False)[0] for start in starts
        ]
        return max(peer.marginal_log_prob(end, y, x) for end in ends)

    best, theirs_took = timed(theirs)
    publish(
        "glm hmm",
        f"`fit` reaches a log-likelihood of {ours.log_likelihood:.4f} in {seconds(took)}, and dynamax "
        f"gives {peer.marginal_log_prob(same, y, x):.4f} at that estimate.\ndynamax's own EM, from 4 "
        f"starts, reaches {best:.4f} in {seconds(theirs_took)}.",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "job":
        print(
            json.dumps(
                one_against_two(autoregression(0), 1, 199, restarts=int(sys.argv[2])).p_value
            )
        )
    else:
        {study.__name__: study for study in (size, gnp, speed, glm)}[sys.argv[1]](*sys.argv[2:])

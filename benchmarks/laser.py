"""The hybrid model of thesis 5.2.3 on the Santa Fe laser series, for five seeds."""

import jaxhmm as jh
from benchmarks.report import publish, table, timed


def main():
    data = jh.design(jh.datasets.load("laser"), lags=10)
    train, rows = data[:-1000], []
    model = jh.build_model(train, regimes=2, hidden=5)
    for seed in range(5):
        result, took = timed(lambda seed=seed: jh.fit(model, train, restarts=16, seed=seed))
        errors = [result.evaluate(data, last=1000, average=count)["nmse"] for count in (1, 4, 8)]
        rows.append(
            [
                seed,
                f"{result.log_likelihood / result.n_obs:.3f}",
                *(f"{e:.4f}" for e in errors),
                f"{took:.0f}",
            ]
        )
    header = [
        "Seed",
        "Log-likelihood per observation",
        "NMSE",
        "Best 4 averaged",
        "Best 8 averaged",
        "Seconds",
    ]
    publish("laser", table(header, rows))


if __name__ == "__main__":
    main()

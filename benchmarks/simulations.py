"""The simulations of thesis 7.5 and 6.4.2."""

import warnings
from functools import partial
from itertools import permutations

import numpy as np

import jaxhmm as jh
from benchmarks import models
from benchmarks.report import publish, table, timed
from jaxhmm.estimators import EM, OnlineEM, Recursive

# The thesis's budgets of EM iterations and of passes, and its starts that reached the truth.
STUDIES = {
    "7.5.1": (models.two_networks(), {"regimes": 2, "hidden": 3}, 50, 30, ["0 of 10"] * 3),
    "7.5.2": (
        models.four_autoregressions(),
        {"regimes": 4},
        100,
        50,
        ["0 of 10", "0 of 10", "7 of 10"],
    ),
}


def short_series():
    for name, (truth, options, iterations, passes, thesis) in STUDIES.items():
        samples = [models.sample(truth, 1000, seed) for seed in range(1, 11)]
        levels = [models.log_likelihood(truth, data) for data in samples]
        methods = {
            "default `fit`": "auto",
            "EM": EM(iterations),
            "BFGS": "bfgs",
            "recursive": Recursive(max_iterations=passes),
        }
        for (label, method), theirs in zip(methods.items(), ["", *thesis], strict=True):
            reached, times = [], []
            for data, level in zip(samples, levels, strict=True):
                restarts = None if method == "auto" else 6
                result, took = timed(
                    partial(
                        jh.fit,
                        jh.build_model(data, **options),
                        data,
                        method=method,
                        restarts=restarts,
                    )
                )
                sound = result.restarts["status"].isin(["converged", "capped"])
                starts = sound & (result.restarts["criterion"] >= level)
                reached += [result.log_likelihood >= level] if method == "auto" else starts.tolist()
                times.append(took / (restarts or 1))
            unit = "fits" if method == "auto" else "starts"
            yield [
                name,
                label,
                f"{sum(reached)} of {len(reached)} {unit}",
                theirs,
                f"{np.median(times):.2f}",
            ]


def long_series():
    for passes, (name, (truth, options, *_)) in enumerate(STUDIES.items(), 1):
        data = models.sample(truth, 30_000, seed=1)
        method = Recursive(max_iterations=passes)
        result, took = timed(
            partial(jh.fit, jh.build_model(data, **options), data, method=method, restarts=10)
        )
        gaps = (models.log_likelihood(truth, data) - result.restarts["criterion"]) / 30_000
        thesis = {1: 0.006, 2: 0.001}[passes]
        yield [
            name,
            passes,
            f"{gaps.min():.4f}",
            thesis,
            f"{(gaps < 0.02).sum()} of 10",
            f"{took:.0f}",
        ]


def online_em():
    truth = models.three_autoregressions()
    data = models.sample(truth, 100_000, seed=1)

    def coefficients(model):
        return np.array(
            [[*regime.expert.weight[0], *regime.expert.bias] for regime in model.regimes]
        )

    schedules = [
        (1, 0, "no"),
        (0.9999, 0, "no"),
        (0.9995, 0, "yes"),
        (0.999, 0, "yes, noisily"),
        (0.999, 1e-8, "yes"),
    ]

    def errors(method):
        for seed in range(5):
            result = jh.fit(
                jh.build_model(data, regimes=3), data, method=method, restarts=1, seed=seed
            )
            found = coefficients(result.model)
            yield min(
                np.abs(found[list(order)] - coefficients(truth)).max()
                for order in permutations(range(3))
            )

    for forgetting, growth, thesis in schedules:
        methods = [
            OnlineEM(forgetting, growth, average, max_iterations=1) for average in (False, True)
        ]
        name = f"{forgetting:g}" + (f", rising by {growth:g} a row" if growth else "")
        yield [name, thesis, *(f"{max(errors(method)):.3f}" for method in methods)]


def main():
    warnings.simplefilter("ignore", jh.FitWarning)
    header = ["Section", "Method", "Reach the true likelihood", "Thesis", "Seconds each"]
    print(table(header, rows := list(short_series())))
    publish("short series", table(header[:-1], [row[:-1] for row in rows]))
    header = [
        "Section",
        "Passes",
        "Best run's gap",
        "Thesis",
        "Runs within 0.02",
        "Seconds for all",
    ]
    print(table(header, list(long_series())))
    header = ["Forgetting", "Converges in the thesis", "Last iterate", "`average=True`"]
    print(table(header, list(online_em())))


if __name__ == "__main__":
    main()

"""`method="auto"` beside the two methods that it chooses from, in time and in the optimum reached."""

import warnings
from functools import partial

import jax

import jaxhmm as jh
from benchmarks import models, workloads
from benchmarks.report import compare, publish, table

METHODS = "auto", "bfgs", "em"


def drawn(truth, length):
    return lambda: models.sample(truth(), length, seed=0)


PROBLEMS = {
    "Four linear regimes, 1,000 points": (drawn(models.four_autoregressions, 1000), {"regimes": 4}),
    "Four linear regimes, 40,000 points": (
        drawn(models.four_autoregressions, 40_000),
        {"regimes": 4},
    ),
    "Four Poisson regimes, 26 targets, 2,500 rows": (
        lambda: jh.design(workloads.poisson_rows(4, 26, 2500)),
        {"regimes": 4, "family": "poisson"},
    ),
    "Two networks, 5,000 points": (drawn(models.two_networks, 5000), {"regimes": 2, "hidden": 3}),
}


def alone(fit):
    """The result, and the cold and warm times, with nothing compiled by another method."""
    jax.clear_caches()
    [result], [cold], [warm] = compare([fit], rounds=1)
    return result, cold, warm


def main():
    warnings.simplefilter("ignore", jh.FitWarning)
    rows, shortfalls = [], []
    for name, (draw, options) in PROBLEMS.items():
        data = draw()
        fit = partial(jh.fit, jh.build_model(data, **options), data, restarts=16)
        methods = ["auto", "bfgs", jh.estimators.EM(100 if "hidden" in options else 1000)]
        results, cold, warm = zip(
            *(alone(partial(fit, method=each)) for each in methods), strict=True
        )
        best = max(result.log_likelihood for result in results)
        cells = [f"{time:.1f}" for pair in zip(cold, warm, strict=True) for time in pair]
        rows.append([name, results[0].method, *cells])
        shortfalls += [
            f"On *{name}*, `{method}` ends {best - result.log_likelihood:.2f} short."
            for method, result in zip(METHODS, results, strict=True)
            if best - result.log_likelihood >= 0.005
        ]
    times = [f"`{method}`, {state}" for method in METHODS for state in ("cold", "warm")]
    reached = "The methods reach the same log-likelihood" + ", except as follows" * bool(shortfalls)
    header = ["Problem", "`auto` runs", *times]
    publish("auto", table(header, rows), " ".join([f"{reached}.", *shortfalls]))


if __name__ == "__main__":
    main()

"""`method="auto"` beside the two methods that it chooses from, in time and in the optimum reached."""

import warnings
from functools import partial

import jax

import jaxhmm as jh
from benchmarks import models, workloads
from benchmarks.report import compare, publish, table


def drawn(truth, length):
    return lambda: models.sample(truth(), length, seed=0)


PROBLEMS = {
    "Four linear regimes, 1,000 points": (drawn(models.four_autoregressions, 1000), {"regimes": 4}),
    "Four linear regimes, 40,000 points": (
        drawn(models.four_autoregressions, 40_000),
        {"regimes": 4},
    ),
    "Three AR(2) regimes, 45,000 points": (
        drawn(models.three_autoregressions, 45_000),
        {"regimes": 3},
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
    rows = []
    for name, (draw, options) in PROBLEMS.items():
        data = draw()
        fit = partial(jh.fit, jh.build_model(data, **options), data, restarts=16)
        methods = ["auto", "bfgs", jh.estimators.EM(100 if "hidden" in options else 1000)]
        results, cold, warm = zip(
            *(alone(partial(fit, method=each)) for each in methods), strict=True
        )
        best = max(result.log_likelihood for result in results)
        cells = [
            f"{w:.1f} s ({c:.1f} s), {best - r.log_likelihood:.2f}"
            for r, c, w in zip(results, cold, warm, strict=True)
        ]
        rows.append([name, results[0].method, *cells])
    publish("auto", table(["16 starts", "auto runs", "auto", "bfgs", "em"], rows))


if __name__ == "__main__":
    main()

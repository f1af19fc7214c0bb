"""Thesis chapter 3: annealing and gradient methods on sin(1/x), and on a noisy series made from it."""

import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd

import jaxhmm as jh
from benchmarks.report import publish, table, timed
from jaxhmm.estimators import Anneal, GradientDescent


def row(name, data, method, thesis, restarts=10):
    options = {"method": method, "restarts": restarts, "criterion": "least_squares"}
    result, took = timed(partial(jh.fit, jh.build_model(data, hidden=10), data, **options))
    errors = result.restarts["criterion"]
    return [
        name,
        restarts,
        f"{errors.min():.4f}",
        f"{errors.median():.4f}",
        thesis,
        f"{took:.0f}",
    ], result


def main():
    warnings.simplefilter("ignore", jh.FitWarning)
    x = np.arange(-100, 101) / 100
    curve = jh.design(
        pd.DataFrame({"x": x, "y": np.sin(1 / np.where(x == 0, np.inf, x))}), inputs="x"
    )
    one_by_one = GradientDescent(0.01, batch_size=1, max_iterations=5000)
    runs = [
        row("Conjugate gradient", curve, "cg", 0.058),
        row("BFGS", curve, "bfgs", "0.050"),
        row("Levenberg–Marquardt", curve, "lm", 0.057),
        row("Stochastic gradient, a million steps", curve, one_by_one, "0.150"),
        row("Annealing, uniform grid", curve, Anneal("uniform"), 0.036),
        row("Annealing, geometric grid", curve, Anneal("geometric", 0.5), 0.036),
        row("Annealing, Gaussian", curve, "anneal", 0.026),
        row("Annealing, then BFGS", curve, ["anneal", "bfgs"], "", restarts=64),
    ]
    header = ["Method", "Starts", "Best MSE", "Median", "Thesis, best", "Seconds"]

    # The series of section 3.4 iterates the best annealed network, with noise of variance 0.09.
    truth = jh.Switching(jh.Gaussian(runs[6][1].model.regimes[0].expert, 0.09), lags=1)
    with jax.enable_x64(True):
        series = jh.design(
            np.asarray(jh.simulate(truth, 1001, key=jax.random.key(0)).observations), lags=1
        )
        floor = float(jh.least_squares(truth, series))
    noisy = [
        row("Conjugate gradient", series, "cg", 0.096),
        row("BFGS", series, "bfgs", 0.106),
        row("Levenberg–Marquardt", series, "lm", 0.097),
        row("Annealing", series, Anneal(temperature=0.001), 0.092),
        row("Annealing, then BFGS", series, [Anneal(temperature=0.001), "bfgs"], 0.092),
    ]
    print(table(header, [line for line, _ in runs]))
    compared = [[name, best, thesis] for (name, _, best, _, thesis, _), _ in runs if thesis]
    publish("annealing", table(["Method", "Best MSE", "Thesis, best"], compared))
    print(f"On the noisy series of 1,000 points, where the true network's MSE is {floor:.4f}:")
    print(table(header, [line for line, _ in noisy]))


if __name__ == "__main__":
    main()

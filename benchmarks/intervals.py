"""Whether confidence intervals cover the truth, and what the log-det criterion gains."""

import warnings

import jax
import numpy as np

import jaxhmm as jh
from benchmarks import models
from benchmarks.report import publish, span, table
from jaxhmm.models.values import flatten

TRUTH = {
    "y0.L1[0]": 0.5,
    "intercept[0]": -1,
    "variance[0]": 0.25,
    "y0.L1[1]": 0.2,
    "intercept[1]": 1,
    "variance[1]": 1,
    "p[0->1]": 0.05,
    "p[1->0]": 0.1,
}


def coverage():
    values = np.array(list(TRUTH.values()))
    regimes = [
        jh.Gaussian(jh.Linear([weight], bias), variance)
        for weight, bias, variance in values[:6].reshape(2, 3)
    ]
    truth, covered = jh.Switching(regimes, [[0.95, 0.05], [0.1, 0.9]], lags=1), []
    for seed in range(200):
        data = models.sample(truth, 1000, seed)
        params = jh.fit(jh.build_model(data, regimes=2), data, restarts=8).params.loc[list(TRUTH)]
        covered.append((params["lower"] <= values) & (values <= params["upper"]))
    shares = np.mean(covered, 0)
    print(dict(zip(TRUTH, shares.tolist(), strict=True)))
    return f"The 95% intervals of the {len(TRUTH)} parameters cover {span(shares, '.1%')}."


def log_det():
    """Two targets that share one hidden unit, under noise of correlation 0.95."""
    network = jh.MLP([jh.Linear([[1.0, 1.0]], 0.3), jh.Linear([[1.0], [-0.7]], [0.2, 0.1])])
    truth = jh.Switching(jh.Gaussian(network, 0.25 * np.array([[1, 0.95], [0.95, 1]])), lags=1)
    rows = []
    for criterion in ("least_squares", "log_det"):
        errors = []
        for seed in range(100):
            data = models.sample(truth, 500, seed)
            result = jh.fit(jh.build_model(data, hidden=1), data, criterion=criterion, restarts=4)
            errors.append(
                np.linalg.norm(
                    flatten(jh.canonical(result.model).regimes[0].expert) - flatten(network)
                )
            )
        rows.append(
            [
                f"`{criterion}`",
                f"{np.sqrt(np.mean(np.square(errors))):.3f}",
                f"{np.median(errors):.3f}",
            ]
        )
    return table(["Criterion", "Root mean square", "Median"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jh.FitWarning)
    with jax.enable_x64(True):
        publish("intervals", coverage())
        publish("log det", log_det())

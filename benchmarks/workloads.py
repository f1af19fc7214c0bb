"""The whole jobs that `benchmarks.jobs` times, each in a new process. Each imports what it uses."""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks import keep_programs_in
from benchmarks.processes import megabytes

FEDFUNDS = Path(__file__).parents[1] / "jaxhmm/data/series/fedfunds.csv"
# The regimes and the lags of the two models in a first study.
STUDY = (2, 1), (3, 2)


def clocked(function):
    begin = time.perf_counter()
    return function(), time.perf_counter() - begin


def path_of(regimes, rows, rng, redraw=0.1):
    """A chain that draws its regime afresh with probability `redraw`."""
    last_draw = np.maximum.accumulate(np.where(rng.random(rows) < redraw, np.arange(rows), 0))
    return rng.integers(regimes, size=rows)[last_draw]


def gaussian_rows(regimes, targets, rows, seed=0):
    """Means drawn with standard deviation 2, and unit noise."""
    rng = np.random.default_rng(seed)
    means = 2 * rng.normal(size=(regimes, targets))
    return means[path_of(regimes, rows, rng)] + rng.normal(size=(rows, targets))


def poisson_rows(regimes, targets, rows, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(rng.gamma(2, 1, (regimes, targets))[path_of(regimes, rows, rng)])


def many_series(count, seed=0):
    """Each has its own unit, length, persistence and gap between a calm regime and a rough one."""
    rng, series = np.random.default_rng(seed), []
    for _ in range(count):
        rows = rng.integers(300, 701)
        path = path_of(2, rows, rng, redraw=rng.uniform(0.04, 0.2))
        means, scales = np.array([0, rng.uniform(-3, 3)]), np.array([1, rng.uniform(1.5, 3)])
        series.append(rng.lognormal() * (means[path] + scales[path] * rng.normal(size=rows)))
    return series


def importing(*names):
    """`names` are those of jaxhmm to have at hand."""
    import jaxhmm as jh

    return [getattr(jh, name).__name__ for name in names]


def importing_dependencies():
    import jax  # noqa: F401
    import pandas  # noqa: F401


def our_study(cache):
    keep_programs_in(cache)
    import jaxhmm as jh

    table, fits = jh.datasets.load("fedfunds"), []
    for regimes, lags in STUDY:
        data = jh.design(table, target="fedfunds", lags=lags)
        fits.append(result := jh.fit(jh.build_model(data, regimes=regimes), data))
        result.summary(), result.regimes(), result.predict()
    return {"answers": [each.log_likelihood for each in fits]}


def their_study():
    import pandas as pd
    import statsmodels.api as sm

    y, answers = pd.read_csv(FEDFUNDS)["fedfunds"], []
    for regimes, lags in STUDY:
        x = pd.concat({f"L{lag}": y.shift(lag) for lag in range(1, lags + 1)}, axis=1)[lags:]
        result = sm.tsa.MarkovRegression(y[lags:], regimes, exog=x, switching_variance=True).fit()
        str(result.summary()), result.smoothed_marginal_probabilities, result.predict()
        answers.append(result.llf)
    return {"answers": answers}


def of_msm(name, folder, cache):
    keep_programs_in(cache)
    from benchmarks.mixed_cases import MSM

    result = MSM[name][0](folder)
    assert result.params["std_error"].notna().any()
    return result.log_likelihood


def our_fit(family, regimes, targets, rows, method="auto", restarts=None):
    import jaxhmm as jh

    draw = gaussian_rows if family == "gaussian" else poisson_rows
    values, regimes = draw(int(regimes), int(targets), int(rows)), int(regimes)

    def job():
        data = jh.design(values)
        model = jh.build_model(data, regimes=regimes, family=family, covariance="diagonal")
        return jh.fit(model, data, method=method, restarts=restarts and int(restarts))

    (result, cold), (_, warm) = clocked(job), clocked(job)
    return {"answer": result.log_likelihood, "seconds": cold, "warm": warm}


def their_fit(regimes, targets, rows, restarts):
    from hmmlearn.hmm import GaussianHMM

    values = gaussian_rows(int(regimes), int(targets), int(rows))

    def start(seed):
        peer = GaussianHMM(int(regimes), n_iter=1000, random_state=seed, implementation="scaling")
        return peer.fit(values).score(values)

    answer, seconds = clocked(lambda: max(map(start, range(int(restarts)))))
    return {"answer": answer, "seconds": seconds}


def our_errors(covariance):
    import jaxhmm as jh

    data = jh.design(gaussian_rows(4, 15, 200_000))
    model = jh.build_model(data, regimes=4, covariance=covariance)
    times = []
    for _ in range(2):
        # One start converges within the cap. The other would crawl on, and so flatter the errors.
        result, fit = clocked(
            lambda: jh.fit(model, data, method="em", restarts=2, max_iterations=20)
        )
        table, errors = clocked(result.estimates)
        assert table["std_error"].notna().all()
        times.append([fit, errors])
    return {"cold": times[0], "warm": times[1], "parameters": len(table)}


def our_series(count):
    import pandas as pd

    import jaxhmm as jh

    series = [pd.Series(each) for each in many_series(int(count))]

    def job():
        data = jh.design(series)
        return jh.fit_each(jh.build_model(data, regimes=2), data).scores["log_likelihood"].tolist()

    answers, seconds = clocked(job)
    return {"answers": answers, "seconds": seconds, "megabytes": megabytes()}


def their_series(count):
    import statsmodels.api as sm

    def fit(y):
        try:
            result = sm.tsa.MarkovRegression(y, 2, switching_variance=True).fit()
        except (np.linalg.LinAlgError, RuntimeError):
            return -np.inf
        # A variance that has collapsed onto a row or two is no optimum.
        return result.llf if result.params[-2:].min() > 1e-6 * y.var() else -np.inf

    series = many_series(int(count))
    answers, seconds = clocked(lambda: list(map(fit, series)))
    return {"answers": answers, "seconds": seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))

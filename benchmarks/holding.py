"""Whether networks under `prior="auto"` hold on rows that they have not seen, and what that costs."""

import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
from scipy.stats import norm

import jaxhmm as jh
from benchmarks.report import compare, machine, publish, table
from benchmarks.series import SERIES

NETWORK = {"hidden": 3, "skip": True}
MODELS = {
    "Linear": ({}, None),
    "One regime": (NETWORK, "auto"),
    "Two regimes": (NETWORK | {"regimes": 2}, "auto"),
}
HORIZONS = (1, 6)


def held_out(name):
    """Fit on the first three quarters, and predict the last from every origin."""
    y = SERIES[name].values()
    data, last = jh.design(y, lags=SERIES[name].lags), len(y) - 3 * len(y) // 4
    for label, (options, prior) in MODELS.items():
        result = jh.fit(jh.build_model(data[:-last], **options), data[:-last], prior=prior)
        result = result if prior else jh.apply(result.model, result.data)
        for horizon in HORIZONS:
            yield (label, horizon, name), result.evaluate(data, last=last, horizon=horizon)
    jax.clear_caches()


def real_series():
    scores = pd.DataFrame(dict(pair for name in SERIES for pair in held_out(name))).T
    cases = [(label, horizon) for horizon in HORIZONS for label in MODELS]
    own = {case: scores.sort_index().xs(case) for case in cases}
    ratios = {case: own[case] / own["Linear", case[1]] for case in cases}
    rows = [
        [
            *case,
            *(f"{np.exp(np.log(ratio[key]).mean()):.3f}" for key in ("crps", "rmse")),
            *(f"{ratio[key].max():.2f}" for key in ("crps", "rmse")),
            f"{own[case]['coverage'].mean():.1%}",
        ]
        for case, ratio in ratios.items()
    ]
    header = ["Model", "Horizon", "CRPS", "RMSE", "Worst CRPS", "Worst RMSE", "90% band covers"]
    shown = [case for case in cases if case[0] != "Linear"]
    each = [[name, *(f"{ratios[case]['crps'][name]:.2f}" for case in shown)] for name in SERIES]
    titles = [f"{label}, horizon {horizon}" for label, horizon in shown]
    return table(header, rows), table(["CRPS ratio", *titles], each)


def short_samples():
    """The band for the next value, after each of 500 samples of 60 rows. Its coverage is exact."""
    shares = {}
    for seed in range(500):
        y = np.random.default_rng(seed).normal(size=162)
        for t in range(2, len(y)):
            y[t] += 0.6 * y[t - 1] - 0.3 * y[t - 2]
        data, mean = jh.design(y[-62:], lags=2), 0.6 * y[-1] - 0.3 * y[-2]
        for label, (options, prior) in {**MODELS, "Linear, with the prior": ({}, "auto")}.items():
            result = jh.fit(jh.build_model(data, **options), data, prior=prior)
            result = result if prior else jh.apply(result.model, data)
            band = result.forecast(1, quantiles=(0.05, 0.95)).to_numpy()[0, 1:]
            shares.setdefault(label, []).append(np.ptp(norm.cdf(band - mean)))
    return table(list(shares), [[f"{np.mean(each):.1%}" for each in shares.values()]])


def job(name, regimes, prior, scored):
    y = SERIES[name].values()
    data, last = jh.design(y, lags=SERIES[name].lags), len(y) // 4
    model = jh.build_model(data[:-last], regimes=regimes, **NETWORK)
    result = jh.fit(model, data[:-last], prior=prior)
    return result.evaluate(data, last=last).to_numpy() if scored else result.log_likelihood


def in_a_new_process(*arguments):
    code = f"from benchmarks.holding import job; job{arguments}"
    return subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True).returncode


def cost():
    rows = []
    for name in ("sunspot_area", "mark_pound"):
        for regimes in (1, 2):
            rows.append([name, regimes])
            for scored in (False, True):
                for run in (job, in_a_new_process):
                    calls = [(run, name, regimes, prior, scored) for prior in ("auto", None)]
                    ours, plain = compare(
                        [lambda c=c: c[0](*c[1:]) for c in calls], 3 if run is job else 1
                    )[2]
                    rows[-1].append(f"{ours:.2f} s, {ours / plain:.2f}")
    header = ["Series", "Regimes", "`fit`, warm", "In a new process", "With `evaluate`, warm"]
    return machine(), table([*header, "In a new process"], rows)


STUDIES = {
    "held out": real_series,
    "short samples": lambda: [short_samples()],
    "cost of a prior": cost,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jh.FitWarning)
    for title in sys.argv[1:] or STUDIES:
        publish(title, *STUDIES[title]())

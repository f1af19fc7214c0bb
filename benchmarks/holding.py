"""Whether networks under `prior="auto"` hold on rows that they have not seen, and what that costs."""

import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
from scipy.stats import norm

import jaxhmm as jh
from benchmarks.report import compare, publish, ratio, span, table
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
            *(f"{np.exp(np.log(relative[key]).mean()):.3f}" for key in ("crps", "rmse")),
            f"{relative['crps'].max():.2f}",
            f"{own[case]['coverage'].mean():.1%}",
        ]
        for case, relative in ratios.items()
    ]
    header = ["Model", "Horizon", "CRPS ratio", "RMSE ratio", "Worst CRPS ratio", "90% band covers"]
    shown = [case for case in cases if case[0] != "Linear"]
    each = [[name, *(f"{ratios[case]['crps'][name]:.2f}" for case in shown)] for name in SERIES]
    titles = [f"{label}, horizon {horizon}" for label, horizon in shown]
    print(table(["CRPS ratio", *titles], each))
    return [table(header, rows)]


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
    print(table(list(shares), [[f"{np.mean(each):.1%}" for each in shares.values()]]))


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
    rows, ratios = [], {}
    for name in ("sunspot_area", "mark_pound"):
        for regimes in (1, 2):
            rows.append([f"{len(SERIES[name].values()):,}", regimes])
            for scored in (False, True):
                for run in (in_a_new_process, job):
                    calls = [(run, name, regimes, prior, scored) for prior in ("auto", None)]
                    ours, plain = compare(
                        [lambda c=c: c[0](*c[1:]) for c in calls], 3 if run is job else 1
                    )[2]
                    rows[-1].append(ratio(ours, plain))
                    ratios.setdefault((scored, run), []).append(ours / plain)
    header = ["Rows", "Regimes", "`fit`, cold", "`fit`, warm"]
    print(table([*header, "With `evaluate`, cold", "With `evaluate`, warm"], rows))
    return [
        "The ratios are {} cold and {} warm. With `evaluate` they are {} and {}.".format(
            *(span(each, "#.2g") for each in ratios.values())
        )
    ]


STUDIES = {"held out": real_series, "short samples": short_samples, "cost of a prior": cost}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jh.FitWarning)
    for title in sys.argv[1:] or STUDIES:
        if parts := STUDIES[title]():
            publish(title, *parts)

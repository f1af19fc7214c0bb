"""Whether predictive intervals cover what they promise, on simulated and on real series."""

import warnings

import numpy as np

import jaxhmm as jh
from benchmarks import models
from benchmarks.report import publish, table

BAND = (0.05, 0.95)


def switching():
    """Ten series, each fitted on 2,000 points and scored on the next 1,000."""
    shares = []
    for seed in range(10):
        data = models.sample(models.three_autoregressions(), 3000, seed)
        result = jh.fit(jh.build_model(data[:2000], regimes=3), data[:2000], restarts=16)
        shares.append([result.evaluate(data, last=1000, horizon=h)["coverage"] for h in (1, 5, 20)])
    return table(
        ["Horizon 1", "Horizon 5", "Horizon 20"], [[f"{share:.1%}" for share in np.mean(shares, 0)]]
    )


def growing_noise():
    """y[t] = 0.8 y[t-1] + (0.1 + 0.4 sigmoid(2 y[t-1])) noise: 10,000 points to fit, 100,000 to score."""
    y = np.random.default_rng(0).normal(size=110_001)
    for t in range(1, len(y)):
        y[t] = 0.8 * y[t - 1] + (0.1 + 0.4 / (1 + np.exp(-2 * y[t - 1]))) * y[t]
    data = jh.design(y, lags=1)
    train, test = data[:10_000], data[10_000:]
    bands = {
        "Constant variance": jh.fit(jh.build_model(train), train).predict(test, quantiles=BAND),
        "Variance network": jh.fit(jh.build_model(train, family="heteroscedastic"), train).predict(
            test, quantiles=BAND
        ),
        "Quantile network": jh.fit_quantiles(train, levels=BAND, hidden=3).predict(test),
    }
    x, observed = test.regressors[:, 0], test.targets[:, 0]
    rows = []
    for name, band in bands.items():
        inside = ((band["q0.05"] <= observed) & (observed <= band["q0.95"])).to_numpy()
        thirds = np.digitize(x, np.quantile(x, [1 / 3, 2 / 3]))
        parts = thirds == 0, thirds == 1, thirds == 2, x >= x.min() + 2 * np.ptp(x) / 3
        rows.append([name, *(f"{inside[part].mean():.1%}" for part in parts)])
    return table(["Approach", "Low", "Middle", "High", "Top third of the range"], rows)


def real_series():
    studies = {
        "Laser, last 1,000": ("laser", 10, 1000, {"regimes": 2, "hidden": 5}),
        "Sunspots, from 1921": ("sunspots", 9, 88, {"regimes": 2}),
        "Federal funds, from 1996": ("fedfunds", 2, 60, {"regimes": 2}),
    }
    rows = []
    for name, (series, lags, last, options) in studies.items():
        data = jh.design(jh.datasets.load(series).iloc[:, 0], lags=lags)
        fits = [
            jh.fit(jh.build_model(data[:-last], **each), data[:-last]) for each in (options, {})
        ]
        for horizon in (1, 4):
            scores = [result.evaluate(data, last=last, horizon=horizon) for result in fits]
            crps, cover = (
                [format(s[key], form) for s in scores]
                for key, form in [("crps", ".3g"), ("coverage", ".0%")]
            )
            rows.append([name, horizon, *crps, *cover])
    header = ["Series", "Horizon", "CRPS, regimes", "CRPS, line"]
    print(table([*header, "90% band, regimes", "90% band, line"], rows))
    losses = [
        f"They lose on *{name}* at horizon {horizon}, with {ours} against {line}."
        for name, horizon, ours, line, *_ in rows
        if float(ours) >= float(line)
    ]
    wins = f"Regimes have the lower CRPS in {len(rows) - len(losses)} of the {len(rows)} cases."
    return "\n".join([wins, *losses])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jh.FitWarning)
    print(switching())
    publish("growing noise", growing_noise())
    publish("real series", real_series())

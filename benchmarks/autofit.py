"""`autofit` beside AutoARIMA and AutoETS: `python -m benchmarks.autofit`.

`PEER_PYTHON` names an interpreter that has statsforecast, as `make forecasts` sets it.
"""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

import jaxhmm as jh
from benchmarks.report import publish, table
from benchmarks.series import SERIES

PEERS = "AutoARIMA", "AutoETS"


def peers(jobs):
    command = [
        os.environ.get("PEER_PYTHON", sys.executable),
        "-P",
        str(Path(__file__).with_name("peers.py")),
    ]
    done = subprocess.run(
        command, input=json.dumps(jobs), stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout).values()


def normal_scores(y, mean, deviation):
    z = (y - mean) / deviation
    crps = deviation * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
    return {"crps": crps.mean(), "coverage": np.mean(np.abs(z) <= norm.ppf(0.95))}


def held_out(series, horizons=(1, 6)):
    """Each is fitted on the first three quarters, and predicts the last from every origin."""
    values, longest, scores = (
        {name: each.values() for name, each in series.items()},
        max(horizons),
        {},
    )
    jobs = [
        {
            "y": y.tolist(),
            "season": series[name].season,
            "fit": (fit := 3 * len(y) // 4),
            "origins": list(range(fit + 1 - longest, len(y))),
            "steps": longest,
        }
        for name, y in values.items()
    ]
    version, answers = peers(jobs)
    for (name, y), job, answer in zip(values.items(), jobs, answers, strict=True):
        last, data = len(y) - job["fit"], jh.design(y, lags=series[name].lags)
        linear = jh.apply(jh.fit(jh.build_model(data[:-last]), data[:-last]).model, data[:-last])
        ours = jh.autofit(y[:-last], season=job["season"])
        for h in horizons:
            scores[h, "Linear", name] = linear.evaluate(data, last=last, horizon=h)
            scores[h, "`autofit`", name] = ours.evaluate(y, last=last, horizon=h)
            for peer in PEERS:
                moments = np.array(answer[peer])[:, longest - h :, h - 1][:, :last]
                scores[h, peer, name] = pd.Series(normal_scores(y[-last:], *moments))
        print(name, ours, file=sys.stderr, flush=True)
    return version, pd.DataFrame(scores).T


def summaries(scores):
    crps, coverage = (scores[key].unstack([0, 1], sort=False) for key in ("crps", "coverage"))
    cases = [(h, model) for h in crps.columns.unique(0) for model in ("`autofit`", *PEERS)]
    ratios = pd.DataFrame({case: crps[case] / crps[case[0], "Linear"] for case in cases})
    rows = [
        [
            case[1],
            case[0],
            f"{np.exp(np.log(own).mean()):.3f}",
            f"{own.max():.2f}",
            f"{coverage[case].mean():.1%}",
        ]
        for case, own in ratios.items()
    ]

    each = [[name, *(f"{each:.2f}" for each in row)] for name, row in ratios.iterrows()]
    print(table(["Series", *(f"{model}, {h}" for h, model in cases)], each))
    losses = [
        f"{(ratios[h, '`autofit`'] > ratios[h][list(PEERS)].min(axis=1).clip(upper=1)).sum()} "
        f"at horizon {h}"
        for h in crps.columns.unique(0)
    ]
    return (
        table(["Model", "Horizon", "CRPS ratio", "Worst CRPS ratio", "90% band covers"], rows),
        f"Of the {len(ratios)} series, `autofit` loses to the autoregression or a peer on "
        f"{' and on '.join(losses)}.",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jh.DataWarning)
    version, scores = held_out(SERIES)
    publish("autofit", f"statsforecast {version}.", *summaries(scores))

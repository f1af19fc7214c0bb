"""Default fits beside the optima that R's packages find, for five seeds.

The data come with those packages, under the GPL, so they are not bundled. Pass a folder that holds
`elk.csv` (moveHMM's `elk_data`, through `prepData`), `speed.csv` (depmixS4) and `campy.csv` (tscount).
"""

import sys
from functools import partial
from pathlib import Path

import pandas as pd

import jaxhmm as jh
from benchmarks.report import publish, table, timed

TRACKS = {"target": ["step", "angle"], "by": "ID"}
WATER = TRACKS | {"transition_inputs": "dist_water"}
MOVES = {
    "family": {"step": "gamma", "angle": "von_mises"},
    "zero_inflated": "step",
    "initial": "free",
}
ANSWERS = {"target": ["rt", "corr"], "by": "series", "transition_inputs": "pay"}
SPEED = {"family": {"rt": "gaussian", "corr": "bernoulli"}, "initial": "free", "regimes": 2}
CASES = {"target": "cases", "lags": 1}

# The file, the options of `design` and of `build_model`, and the log-likelihood found by moveHMM 1.12,
# depmixS4 1.5-1, `glm` or `MASS::glm.nb`. That of three regimes is from a single start.
FITS = {
    "Elk, 2 regimes": ("elk", TRACKS, MOVES | {"regimes": 2}, -1892.97445),
    "With distance to water": ("elk", WATER, MOVES | {"regimes": 2}, -1884.74664),
    "The same, 3 regimes": ("elk", WATER, MOVES | {"regimes": 3}, -1798.87480),
    "Speed and accuracy": ("speed", ANSWERS, SPEED, -248.97220),
    "Campylobacter, Poisson": (
        "campy",
        CASES,
        {"family": "poisson", "link_lags": True},
        -432.59361,
    ),
    "Negative binomial": ("campy", CASES, {"family": "negative_binomial"}, -403.09611),
}


def log_likelihood(folder, name, seed):
    file, layout, options, _ = FITS[name]
    rows = pd.read_csv(Path(folder) / f"{file}.csv")
    if file == "speed":  # depmixS4 moves into a row by the covariate of the row before.
        rows["pay"] = rows.groupby("series")["Pacc"].shift(fill_value=0)
    data = jh.design(rows, **layout)
    return jh.fit(jh.build_model(data, **options), data, seed=seed).log_likelihood


def main(folder):
    rows = []
    for name, (*_, reference) in FITS.items():
        found, seconds = zip(
            *(timed(partial(log_likelihood, folder, name, s)) for s in range(5)), strict=True
        )
        values = (f"{value:.4f}" for value in (reference, min(found), max(found)))
        rows.append([name, *values, f"{seconds[0]:.1f}", f"{sum(seconds[1:]) / 4:.1f}"])
    publish(
        "r fits",
        table(["Fit", "R", "Our worst", "Our best", "Seconds, the first", "Later ones"], rows),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])

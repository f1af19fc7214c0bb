"""Default fits beside the optima that R's packages find, for five seeds.

The data come with those packages, under the GPL, so they are not bundled. Pass a folder that holds
`elk.csv` (moveHMM's `elk_data`, through `prepData`), `speed.csv` (depmixS4), `campy.csv` (tscount),
`dem2gbp.csv` and `smi.csv` (MSGARCH), `lakehuron.csv` (R's own) and `muskox.csv` (PHSMM's first 1,000 rows).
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
RETURNS = {"target": "ret"}
MSGARCH = {"regimes": 2, "garch": True, "intercept": False}
STAYS = {"regimes": 3, "family": "gamma", "dwell": "negative_binomial"}

# The file, the options of `design` and of `build_model`, and the log-likelihood found by moveHMM 1.12,
# depmixS4 1.5-1, `glm`, `MASS::glm.nb`, fGarch, MSGARCH 2.51, `arima` or LaMa 2.0.5.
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
    "DEM/GBP, GARCH": ("dem2gbp", RETURNS, {"garch": True}, -1106.60788),
    "DEM/GBP, 2 regimes": ("dem2gbp", RETURNS, MSGARCH, -971.91100),
    "SMI, 2 regimes": ("smi", RETURNS, MSGARCH, -3389.29624),
    "SMI, GJR and Student-t": (
        "smi",
        RETURNS,
        MSGARCH | {"garch": "gjr", "family": "student_t", "shared": "dof"},
        -3350.84673,
    ),
    "Lake Huron, ARMA(1, 1)": (
        "lakehuron",
        {"target": "level", "lags": 1},
        {"moving_average": 1},
        -102.21194,
    ),
    "Musk ox, semi-Markov": ("muskox", {"target": "step"}, STAYS, -4654.76414),
}
# There R ran a single start, or stopped short of a boundary, so a fit may end higher.
LOWER_BOUNDS = (
    "The same, 3 regimes",
    "SMI, 2 regimes",
    "SMI, GJR and Student-t",
    "Musk ox, semi-Markov",
)


def log_likelihood(folder, name, seed):
    file, layout, options, _ = FITS[name]
    rows = pd.read_csv(Path(folder) / f"{file}.csv")
    if file == "speed":  # depmixS4 moves into a row by the covariate of the row before.
        rows["pay"] = rows.groupby("series")["Pacc"].shift(fill_value=0)
    if file == "muskox":  # Its dates repeat, since the hour is in a column of its own.
        rows = rows[["step"]]
    data = jh.design(rows, **layout)
    return jh.fit(jh.build_model(data, **options), data, seed=seed).log_likelihood


def main(folder):
    rows = []
    for name, (*_, reference) in FITS.items():
        found, seconds = zip(
            *(timed(partial(log_likelihood, folder, name, s)) for s in range(5)), strict=True
        )
        values = (f"{value:.4f}" for value in (reference, min(found)))
        rows.append([name, *values])
        print(name, found, f"{seconds[0]:.1f} s cold, and {sum(seconds[1:]) / 4:.1f} s warm.")
    publish("r fits", table(["Fit", "R", "Our worst of five seeds"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])

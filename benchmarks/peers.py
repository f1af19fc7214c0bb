"""statsforecast's AutoARIMA and AutoETS. It pins an older pandas, so this runs in an environment of its own.

Standard input lists the jobs as JSON: each a series `y`, its `season`, the rows to `fit`, the `origins`
and the `steps`. Standard output has each model's means and standard deviations, by origin and step.
"""

import json
import sys
import warnings
from importlib.metadata import version
from statistics import NormalDist

import numpy as np
from statsforecast.models import AutoARIMA, AutoETS


def predictions(kind, y, season, fit, origins, steps):
    y = np.array(y)
    model = kind(season_length=season).fit(y[:fit])
    found = [model.forward(y[:origin], steps, level=[90]) for origin in origins]
    means, lower, upper = (
        np.array([each[key] for each in found]) for key in ("mean", "lo-90", "hi-90")
    )
    return means.tolist(), ((upper - lower) / 2 / NormalDist().inv_cdf(0.95)).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jobs = json.load(sys.stdin)
    answers = [
        {kind.__name__: predictions(kind, **job) for kind in (AutoARIMA, AutoETS)} for job in jobs
    ]
    json.dump({"version": version("statsforecast"), "answers": answers}, sys.stdout)

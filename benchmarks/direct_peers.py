"""The peers of `fit_direct`, each in an environment of its own: `python direct_peers.py PEER JOB ANSWER`.

The job is a pickle of plain lists. The answer has the quantiles, by series, step and level.
"""

import pickle
import sys
import warnings
from pathlib import Path
from statistics import NormalDist

import numpy as np

LEVELS = [level / 10 for level in range(1, 10)]


def ets(pasts, steps, season, **_):
    from statsforecast.models import AutoETS

    found = [AutoETS(season_length=season).forecast(np.array(y), steps, level=[80]) for y in pasts]
    mean, upper = (np.array([each[key] for each in found])[..., None] for key in ("mean", "hi-80"))
    scores = np.array([NormalDist().inv_cdf(level) for level in LEVELS])
    return mean + (upper - mean) * scores / scores[-1]


def chronos(pasts, steps, covariates, **_):
    from chronos import Chronos2Pipeline

    def arrays(columns):
        return {name: np.array(values, np.float32) for name, values in columns.items()}

    inputs = [{"target": np.array(y, np.float32)} for y in pasts]
    for each, (past, future) in zip(inputs, covariates, strict=False):
        each |= {"past_covariates": arrays(past), "future_covariates": arrays(future)}
    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
    found, _ = pipeline.predict_quantiles(inputs, steps, LEVELS, batch_size=64)
    return np.array([each[0].numpy() for each in found])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    peer, job, answer = sys.argv[1:]
    np.save(answer, {"ets": ets, "chronos": chronos}[peer](**pickle.loads(Path(job).read_bytes())))

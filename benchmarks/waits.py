"""How long a user waits: `python -m benchmarks.waits [STUDY] [OTHER_PYTHON ...]`.

A study is `first` or `series`. Each job runs in a new process. `PEER_PYTHON` names an interpreter
that has statsforecast, as `make forecasts` sets it.
"""

import compileall
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxhmm as jh
from benchmarks.jobs import beside
from benchmarks.report import in_process, publish, ratio, seconds, table
from benchmarks.series import SERIES, Series

ROUNDS, MANY = 3, 2000
CALLS = {"save": "`save`", "estimates": "`estimates`", "forecast": "`forecast(12)`, with a band"}
AIRLINE = Series("datasets", "AirPassengers", "value", False, 13, 12)


def job(python, *arguments):
    return in_process("waiting", *arguments, python=python)


def median(python, *arguments):
    runs = [job(python, *arguments) for _ in range(ROUNDS)]
    return runs[0][0], np.median([took for _, took in runs])


def first_forecasts(pythons, folder):
    cases = {
        "144 monthly rows": (12, AIRLINE.values()),
        "500 daily rows": (1, SERIES["google"].values()[:500]),
    }
    jobs, further = [], []
    for name, (season, y) in cases.items():
        (path := folder / "series.json").write_text(json.dumps(y.tolist()))
        peer = os.environ.get("PEER_PYTHON", sys.executable)
        theirs = median(peer, "their_forecast", path, season)[1]
        ours = [median(python, "our_forecast", path, season) for python in pythons]
        assert not any(programs for programs, _ in ours)
        jobs.append((name, "statsforecast", [(own, theirs) for _, own in ours]))
        further.append(job(pythons[0], "further_series", path, season)[0])
    sentence = f"Each further series in that process takes up to {seconds(max(further))}."
    return beside(jobs, pythons), sentence


def second_day(folder):
    rates = jh.datasets.load("fedfunds")[["fedfunds"]]
    data = jh.design(rates[:-2], lags=2)
    jh.fit(jh.build_model(data, regimes=2), data, prior="auto").save(folder / "fit")
    for day, rows in enumerate([rates[-2:-1], rates[-2:]]):
        rows.to_csv(folder / f"{day}.csv", index_label="date")
    job(sys.executable, "command", folder, 0)
    took = seconds(median(sys.executable, "command", folder, 1)[1])
    return f"`jaxhmm forecast FIT --append`, on a saved fit of two regimes with kept programs, takes {took}."


def first(pythons):
    with tempfile.TemporaryDirectory() as name:
        times, further = first_forecasts(pythons, Path(name))
        publish("waits", times, f"{further}\n{second_day(Path(name))}")


def series(pythons):
    """Each call in turn, and each as the first, which builds every `Fit`."""
    in_turn, rows = job(pythons[0], "many_series", MANY, *CALLS)[0], []
    for name, title in CALLS.items():
        first = in_turn if name == "save" else job(pythons[0], "many_series", MANY, name)[0]
        ratios = (ratio(own[name], own["fit_each"]) for own in (in_turn, first))
        rows.append([title, seconds(in_turn[name]), *ratios])
    header = ["Call", "Time", "Ratio to `fit_each`", "Ratio as the first call"]
    publish("waits of many series", table(header, rows))


if __name__ == "__main__":
    compileall.compile_dir(jh.__path__[0], quiet=1)  # As pip has done for the peers.
    studies = {study.__name__: study for study in (first, series)}
    for name in [each for each in sys.argv[1:] if each in studies] or studies:
        studies[name]([sys.executable, *(each for each in sys.argv[1:] if each not in studies)])

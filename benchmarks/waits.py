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
from benchmarks.jobs import version_of_jax
from benchmarks.report import in_process, machine, publish, seconds, table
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
    for name, (season, y) in cases.items():
        (path := folder / "series.json").write_text(json.dumps(y.tolist()))
        peer = os.environ.get("PEER_PYTHON", sys.executable)
        theirs = median(peer, "their_forecast", path, season)[1]
        ours = [median(python, "our_forecast", path, season) for python in pythons]
        yield [
            f"`autofit` and a forecast, {name}",
            f"AutoARIMA and AutoETS, {seconds(theirs)}",
            *(f"{seconds(own)}, {own / theirs:.2f}; {found} programs" for found, own in ours),
        ]
        further = [job(python, "further_series", path, season)[0] for python in pythons]
        yield ["Each further series, in that process", "", *map(seconds, further)]


def second_day(pythons, folder):
    rates = jh.datasets.load("fedfunds")[["fedfunds"]]
    data = jh.design(rates[:-2], lags=2)
    jh.fit(jh.build_model(data, regimes=2), data, prior="auto").save(folder / "fit")
    for day, rows in enumerate([rates[-2:-1], rates[-2:]]):
        rows.to_csv(folder / f"{day}.csv", index_label="date")
    cells = []
    for python in pythons:
        job(python, "command", folder, 0)
        took, importing = median(python, "command", folder, 1)[1], median(python, "importing")[1]
        cells.append(f"{seconds(took)}, of which {seconds(importing)} is the import")
    yield ["`jaxhmm forecast FIT --append`, the second day", "", *cells]


def first(pythons):
    with tempfile.TemporaryDirectory() as name:
        rows = [*first_forecasts(pythons, Path(name)), *second_day(pythons, Path(name))]
        for title in "`autofit` and 720 hourly steps", "Those steps from the saved fit":
            peaks = [job(p, "long_forecast", f"{name}/long{i}")[0] for i, p in enumerate(pythons)]
            rows.append([title, "", *(f"{peak:,} MB at the peak" for peak in peaks)])
    publish("waits", machine(), table(["Job", "Beside", *map(version_of_jax, pythons)], rows))


def after_fit_each(python):
    """Each call in turn, and each as the first, which builds every `Fit`."""
    in_turn = job(python, "many_series", MANY, *CALLS)[0]
    for name, title in CALLS.items():
        first = in_turn if name == "save" else job(python, "many_series", MANY, name)[0]
        ratios = (f"{own[name] / own['fit_each']:.2f}" for own in (in_turn, first))
        times = map(seconds, (in_turn["fit_each"], in_turn[name]))
        yield [title, version_of_jax(python), *times, *ratios]


def series(pythons):
    head = [
        "Call",
        "On",
        "`fit_each`",
        "The call",
        "Over `fit_each`",
        "The same, as the first call",
    ]
    rows = [row for python in pythons for row in after_fit_each(python)]
    publish("waits of many series", table(head, rows))


if __name__ == "__main__":
    compileall.compile_dir(jh.__path__[0], quiet=1)  # As pip has done for the peers.
    studies = {study.__name__: study for study in (first, series)}
    for name in [each for each in sys.argv[1:] if each in studies] or studies:
        studies[name]([sys.executable, *(each for each in sys.argv[1:] if each not in studies)])

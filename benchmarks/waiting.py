"""The jobs that `benchmarks.waits` runs, each in a new process. Each imports what it uses."""

import contextlib
import io
import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import keep_programs_in, workloads

BAND = 0.05, 0.95


def compilations():
    """A list that grows by one for each program that is compiled."""
    import jax

    found = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: found.extend([event] * event.endswith("backend_compile_duration"))
    )
    return found


def our_forecast(path, season):
    """The number of programs that it compiles."""
    import jaxhmm as jh

    programs, y = compilations(), np.array(json.loads(Path(path).read_text()))
    jh.autofit(y, season=int(season)).forecast(12, quantiles=BAND)
    return len(programs)


def further_series(path, season):
    """The median seconds of 20 more series, each of another length."""
    import jaxhmm as jh

    def forecast(y):
        return jh.autofit(y, season=int(season)).forecast(12, quantiles=BAND)

    y = np.array(json.loads(Path(path).read_text()))
    return np.median([workloads.clocked(partial(forecast, y[i:]))[1] for i in range(21)][1:])


def their_forecast(path, season):
    from statsforecast.models import AutoARIMA, AutoETS

    y = np.array(json.loads(Path(path).read_text()))
    for kind in AutoARIMA, AutoETS:
        kind(season_length=int(season)).fit(y).predict(12, level=[90])


def command(folder, day):
    keep_programs_in(folder)
    from jaxhmm.cli import main

    flags = f"--append {folder}/{day}.csv --steps 8 --quantiles 0.05 0.95"
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(f"forecast {folder}/fit {flags}".split()) == 0


def many_series(count, *names):
    """The seconds of `fit_each`, and then of these calls in turn."""
    import tempfile

    import pandas as pd

    import jaxhmm as jh

    data = jh.design([pd.Series(each) for each in workloads.many_series(int(count))])
    fits, took = workloads.clocked(lambda: jh.fit_each(jh.build_model(data, regimes=2), data))
    with tempfile.TemporaryDirectory() as folder:
        calls = {
            "save": lambda: fits.save(f"{folder}/fits"),
            "estimates": fits.estimates,
            "forecast": lambda: fits.forecast(12, quantiles=BAND),
        }
        return {"fit_each": took} | {name: workloads.clocked(calls[name])[1] for name in names}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))

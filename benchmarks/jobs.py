"""Whole jobs, each in a new process, beside statsmodels and hmmlearn. `make bench` runs it.

    python -m benchmarks.jobs [first | large] [OTHER_PYTHON ...]

Ours run under this interpreter and each other one, and the large jobs' peers under this one. Every
comparison first checks that our likelihood is no worse.
"""

import subprocess
import sys
import tempfile

import numpy as np

import jaxhmm as jh
from benchmarks.report import in_process, machine, publish, seconds, table

ROUNDS = 3
IMPORTS = {
    "`import jaxhmm`": [],
    "Importing `design`, `build_model` and `fit`": ["design", "build_model", "fit"],
    "Importing `autofit`": ["autofit"],
}


def job(python, *arguments):
    return in_process("workloads", *arguments, python=python)


def row(name, peer, theirs, times):
    cells = [f"{seconds(each)}; {theirs / each:.2f}" for each in times]
    return [name, f"{peer}, {seconds(theirs)}", *cells]


def first_study(python):
    """The seconds of each job and of its peer, both under this interpreter."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as other:
        theirs, peer = job(python, "their_study")
        (first, cold), (second, warm) = (job(python, "our_study", cache) for _ in range(2))
        forecasts = job(python, "our_forecasts", other)[0]["seconds"]
    for ours in first, second:
        assert (np.subtract(ours["answers"], theirs["answers"]) > -1e-4).all()
    times = {
        ("A first study, on a new machine", "statsmodels"): (cold, peer),
        ("The same, the next time", "statsmodels"): (warm, peer),
        ("Then a first `forecast` and `evaluate`", "That study"): (forecasts, peer),
    }
    floor = job(python, "importing_dependencies")[1]
    for name, names in IMPORTS.items():
        times[name, "Importing JAX and pandas"] = job(python, "importing", *names)[1], floor
    return times


def first_table(pythons):
    lines = []
    for python in pythons:
        rounds = [first_study(python) for _ in range(ROUNDS)]
        for name, peer in rounds[0]:
            ours, theirs = np.median([each[name, peer] for each in rounds], 0)
            cells = seconds(theirs), seconds(ours), f"{ours / theirs:.2f}"
            lines.append([name, version_of_jax(python), peer, *cells])
    return table(["Job", "Under", "Beside", "Its time", "Our time", "Ours over theirs"], lines)


def many_regimes(pythons):
    for regimes in (12, 32):
        sizes = regimes, 5, 20_000
        theirs, _ = job(sys.executable, "their_fit", *sizes, 4)
        ours = [job(python, "our_fit", "gaussian", *sizes, "auto", 4)[0] for python in pythons]
        gain = min(each["answer"] for each in ours) - theirs["answer"]
        assert gain > 0
        name = f"{regimes} regimes, at a log-likelihood {gain:,.0f} higher"
        yield row(name, "hmmlearn", theirs["seconds"], [each["seconds"] for each in ours])


def standard_errors(pythons):
    for covariance in ("diagonal", "full"):
        found = [job(python, "our_errors", covariance)[0] for python in pythons]
        for state in ("cold", "warm"):
            cells = [
                f"{seconds(errors)} after {seconds(fit)}; {fit / errors:.2f}"
                for fit, errors in (each[state] for each in found)
            ]
            name = f"Standard errors of {found[0]['parameters']} parameters, {state}"
            yield [name, "The fit before them", *cells]


def many_series(pythons):
    theirs, _ = job(sys.executable, "their_series", 2000)
    ours = [job(python, "our_series", 2000)[0] for python in pythons]
    gains = np.subtract([each["answers"] for each in ours], theirs["answers"])
    worse, better = (gains < -1e-3).sum(1).max(), (gains > 1e-3).sum(1).min()
    name = f"2,000 series, {better} at a better optimum and {worse} at a worse"
    yield row(name, "statsmodels", theirs["seconds"], [each["seconds"] for each in ours])
    more = [job(python, "our_series", 20_000)[0] for python in pythons]
    cells = [
        f"{seconds(b['seconds'])}; {b['seconds'] / a['seconds']:.1f}-fold, {b['megabytes']:,} MB"
        for a, b in zip(ours, more, strict=True)
    ]
    yield ["20,000 series", "Our 2,000", *cells]


def version_of_jax(python):
    command = [python, "-c", "import jax; print(jax.__version__)"]
    return "JAX " + subprocess.check_output(command, text=True).strip()


def large_table(pythons):
    lines = [
        line for case in (many_regimes, standard_errors, many_series) for line in case(pythons)
    ]
    return table(["Job", "Beside", *map(version_of_jax, pythons)], lines)


STUDIES = {"first": first_table, "large": large_table}


def main(arguments):
    pythons = [sys.executable, *(each for each in arguments if each not in STUDIES)]
    for python in pythons:  # As pip has done for the peers.
        subprocess.run([python, "-m", "compileall", "-q", jh.__path__[0]], check=True)
    for name in [each for each in arguments if each in STUDIES] or STUDIES:
        publish(f"{name} jobs", machine("hmmlearn", "statsmodels"), STUDIES[name](pythons))


if __name__ == "__main__":
    main(sys.argv[1:])

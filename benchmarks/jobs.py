"""Whole jobs, each in a new process, beside statsmodels and hmmlearn. `make bench` runs it.

    python -m benchmarks.jobs [first | large] [OTHER_PYTHON ...]

Ours run under this interpreter and each other one, and the peers under this one. Every comparison first
checks that our likelihood is no worse.
"""

import compileall
import subprocess
import sys
import tempfile

import numpy as np

import jaxhmm as jh
from benchmarks.report import in_process, machine, publish, seconds, table

ROUNDS = 3


def job(python, *arguments):
    return in_process("workloads", *arguments, python=python)


def row(name, peer, theirs, times):
    cells = [f"{seconds(each)}; {theirs / each:.2f}" for each in times]
    return [name, f"{peer}, {seconds(theirs)}", *cells]


def first_study(pythons):
    with tempfile.TemporaryDirectory() as cache:
        calls = [(sys.executable, "their_study")]
        for python in pythons:
            job(python, "our_study", cache)
            calls += [
                (python, "our_study"),
                (python, "our_study", cache),
                (python, "our_forecasts"),
            ]
        rounds = [[job(*call) for call in calls] for _ in range(ROUNDS)]
    for found, _ in rounds[0][1:]:
        assert (np.subtract(found["answers"], rounds[0][0][0]["answers"]) > -1e-4).all()
    times = np.median([[found.get("seconds", took) for found, took in r] for r in rounds], 0)
    yield row("A first study", "statsmodels", times[0], times[1::3])
    yield row("The same, with `keep_compilations`", "statsmodels", times[0], times[2::3])
    yield row("Then a first `forecast` and `evaluate`", "That study", times[0], times[3::3])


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


STUDIES = {"first": [first_study], "large": [many_regimes, standard_errors, many_series]}


def main(arguments):
    pythons = [sys.executable, *(each for each in arguments if each not in STUDIES)]
    header = ["Job", "Beside", *map(version_of_jax, pythons)]
    compileall.compile_dir(jh.__path__[0], quiet=1)  # As pip has done for the peers.
    for name in [each for each in arguments if each in STUDIES] or STUDIES:
        lines = [line for case in STUDIES[name] for line in case(pythons)]
        publish(f"{name} jobs", machine("hmmlearn", "statsmodels"), table(header, lines))


if __name__ == "__main__":
    main(sys.argv[1:])

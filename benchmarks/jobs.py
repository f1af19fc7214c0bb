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
from benchmarks.report import in_process, machine, publish, ratio, seconds, table

ROUNDS = 3


def job(python, *arguments):
    return in_process("workloads", *arguments, python=python)


def version_of_jax(python):
    command = [python, "-c", "import jax; print(jax.__version__)"]
    return subprocess.check_output(command, text=True).strip()


def beside(jobs, pythons):
    """The table of `jobs`. Each is a name, a peer, and our time and the peer's under each interpreter."""
    others = [f"Ratio on JAX {version_of_jax(python)}" for python in pythons[1:]]
    rows = [
        [name, peer, *map(seconds, pairs[0][::-1]), *(ratio(*pair) for pair in pairs)]
        for name, peer, pairs in jobs
    ]
    return table(["Job", "Peer", "Its time", "Our time", "Ratio", *others], rows)


def first_study(python):
    """The seconds of each job and of its peer, both under this interpreter."""
    with tempfile.TemporaryDirectory() as cache:
        theirs, peer = job(python, "their_study")
        (first, cold), (second, kept) = (job(python, "our_study", cache) for _ in range(2))
    for ours in first, second:
        assert (np.subtract(ours["answers"], theirs["answers"]) > -1e-4).all()
    floor = job(python, "importing_dependencies")[1]
    importing = job(python, "importing", "design", "build_model", "fit")[1]
    return (cold, peer), (kept, peer), (importing, floor)


def first_jobs(pythons):
    cold, kept, importing = np.stack(
        [np.median([first_study(python) for _ in range(ROUNDS)], 0) for python in pythons], 1
    )
    jobs = [
        ("A first study, cold", "statsmodels", cold),
        ("A first study, kept", "statsmodels", kept),
        ("The imports alone", "JAX and pandas", importing),
    ]
    return machine("statsmodels"), beside(jobs, pythons)


def many_regimes(pythons):
    jobs, gains = [], []
    for regimes in (12, 32):
        sizes = regimes, 5, 20_000
        theirs, _ = job(sys.executable, "their_fit", *sizes, 4)
        ours = [job(python, "our_fit", "gaussian", *sizes, "auto", 4)[0] for python in pythons]
        gains.append(min(each["answer"] for each in ours) - theirs["answer"])
        assert gains[-1] > 0
        pairs = [(each["seconds"], theirs["seconds"]) for each in ours]
        jobs.append((f"{regimes} regimes, cold", "hmmlearn", pairs))
    return jobs, "Our log-likelihoods exceed hmmlearn's by {:,.0f} and {:,.0f}.".format(*gains)


def standard_errors(pythons):
    found = [job(python, "our_errors", "full")[0] for python in pythons]
    name = f"Standard errors of {found[0]['parameters']} parameters"
    return [
        (f"{name}, {state}", "Their fit", [each[state][::-1] for each in found])
        for state in ("cold", "warm")
    ]


def many_series(pythons):
    theirs, _ = job(sys.executable, "their_series", 2000)
    ours, more = ([job(p, "our_series", count)[0] for p in pythons] for count in (2000, 20_000))
    gains = np.subtract([each["answers"] for each in ours], theirs["answers"])
    worse, better = (gains < -1e-3).sum(1).max(), (gains > 1e-3).sum(1).min()
    few, many = ([each["seconds"] for each in runs] for runs in (ours, more))
    jobs = [
        ("2,000 series, cold", "statsmodels", [(each, theirs["seconds"]) for each in few]),
        ("20,000 series, cold", "Our 2,000", list(zip(many, few, strict=True))),
    ]
    return jobs, (
        f"Of the 2,000 series, {better} end over 0.001 above statsmodels' log-likelihood, and {worse} "
        f"as far below. The 20,000 need {more[0]['megabytes']:,} MB."
    )


def large_jobs(pythons):
    (regimes, gains), (series, optima) = many_regimes(pythons), many_series(pythons)
    return beside([*regimes, *series, *standard_errors(pythons)], pythons), f"{gains}\n{optima}"


STUDIES = {"first": first_jobs, "large": large_jobs}


def main(arguments):
    pythons = [sys.executable, *(each for each in arguments if each not in STUDIES)]
    for python in pythons:  # As pip has done for the peers.
        subprocess.run([python, "-m", "compileall", "-q", jh.__path__[0]], check=True)
    for name in [each for each in arguments if each in STUDIES] or STUDIES:
        publish(f"{name} jobs", *STUDIES[name](pythons))


if __name__ == "__main__":
    main(sys.argv[1:])

"""Random effects, splines and continuous time: `python -m benchmarks.mixed STUDY [FOLDER]`.

A study is `references`, `coverage`, `unseen`, `msm` or `sizes`. FOLDER holds msm's data, as cav.csv and
fev.csv. The study `msm` needs R, with that package.
"""

import json
import subprocess
import sys
import tempfile
import warnings

import numpy as np

import jaxhmm as jh
from benchmarks.mixed_cases import LME4, MSM, TRUTH, individuals, motorcycle, panel, tables_of_msm
from benchmarks.report import in_process, publish, ratio, seconds, span, table, timed

PANELS = 200
# mgcv 1.8.41's curve of the motorcycle data, with its noise and its effective parameters.
MGCV = {10: 1.5, 20: -114.2, 30: 29.7, 40: 4.0}, 22.64, 11.99
IN_R = {
    "Lung function": """d <- read.csv("fev.csv"); f <- msm(fev ~ years, subject = ptnum, data = d,
        qmatrix = rbind(c(0, 0.2), c(0.1, 0)), hmodel = list(hmmNorm(100, 16), hmmNorm(54, 18)),
        initprobs = c(0.9, 0.1), est.initprobs = TRUE, control = list(maxit = 10000))""",
    "Four observed states": """d <- read.csv("cav.csv"); f <- msm(state ~ years, subject = PTNUM, data = d,
        qmatrix = rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), 0), gen.inits = TRUE,
        control = list(fnscale = 4000, maxit = 1000))""",
    "States with errors": """d <- read.csv("cav.csv"); f <- msm(state ~ years, subject = PTNUM, data = d,
        qmatrix = rbind(c(0, 0.15, 0, 0.02), c(0, 0, 0.2, 0.08), c(0, 0, 0, 0.13), 0),
        ematrix = rbind(c(0, 0.1, 0, 0), c(0.1, 0, 0.1, 0), c(0, 0.1, 0, 0), 0),
        control = list(fnscale = 4000, maxit = 1000))""",
}


def references(folder):
    rows = []
    for peer, cases in {"lme4": LME4, "msm": MSM}.items():
        for name, (fit, log_likelihood, estimates) in cases.items():
            result = fit(folder)
            ours = result.params["estimate"][list(estimates)]
            worst = np.abs(ours / list(estimates.values()) - 1).max()  # NaN if none is listed.
            rows.append(
                [
                    name,
                    peer,
                    f"{result.log_likelihood:.4f}",
                    f"{log_likelihood:.4f}",
                    f"{worst:.2%}" if estimates else "",
                ]
            )
    (points, noise, freedom), result = MGCV, motorcycle()
    worst = np.abs(result.curve("times", at=list(points))["estimate"] - list(points.values())).max()
    gaps = ", ".join(
        f"{name.lower()} {np.abs(ours.to_numpy() / theirs - 1).max():.2%}"
        for name, (ours, theirs) in tables_of_msm(folder).items()
    )
    publish(
        "mixed references",
        table(
            ["Model", "Peer", "Our log-likelihood", "Theirs", "Greatest gap in an estimate"], rows
        ),
        f"With exact deaths, the greatest gaps from msm's tables, their intervals included, are: {gaps}.",
        f"On the motorcycle data, the curve is within {worst:.2f} of mgcv's at times 10, 20, 30 and 40, "
        f"where the noise is {noise}. It has {result.edf.sum() + 1:.2f} effective parameters, and mgcv's "
        f"has {freedom}.",
    )


def coverage():
    covers, converged, truth = [], 0, np.array(list(TRUTH.values()))
    for seed in range(PANELS):
        result = individuals(panel(seed, 30, 100))
        params, converged = result.params.loc[list(TRUTH)], converged + result.converged
        covers.append((params["lower"] <= truth) & (truth <= params["upper"]))
    rows = [
        [f"`{name}`", TRUTH[name], f"{share:.1%}"]
        for name, share in zip(TRUTH, np.mean(covers, 0), strict=True)
    ]
    header = ["Parameter", "True value", "Its 95% interval covers"]
    print(table(header, rows))
    publish(
        "mixed coverage",
        f"The 95% intervals of the {len(TRUTH)} parameters cover {span(np.mean(covers, 0), '.1%')}, "
        f"and {converged} of the {PANELS} fits converge.",
    )


def unseen():
    scores = []
    for seed in range(PANELS, PANELS + 10):
        whole = panel(seed, 30, 120)
        early = whole.groupby("id").head(100)
        model = jh.build_model(data := jh.design(early), regimes=2)
        fits = (
            individuals(early),
            jh.fit(model, data),
            jh.fit_each(model, data),
            jh.fit_each(model, data, prior="auto"),
        )
        scores.append(
            [np.mean(each.evaluate(whole, last=20, quantiles=())["log_score"]) for each in fits]
        )
    names = "Random effects", "`fit`", "`fit_each`", "`fit_each`, with a prior"
    scores = np.transpose(scores)
    print(table(["Model", "Log score"], zip(names, scores.mean(1).round(3), strict=True)))
    publish(
        "mixed unseen",
        f"Random effects beat both `fit` and `fit_each` on {(scores[0] > scores[1:].max(0)).sum()} panels. "
        f"Their mean log score is {scores[0].mean():.3f}, and the next best is "
        f"{scores[1:].mean(1).max():.3f}.",
    )


def msm(folder):
    rows = []
    for name, call in IN_R.items():
        command = [
            "Rscript",
            "-e",
            f"library(msm); {' '.join(call.split())}; cat(-f$minus2loglik / 2)",
        ]
        answer, theirs = timed(lambda command=command: subprocess.check_output(command, cwd=folder))
        with tempfile.TemporaryDirectory() as cache:
            runs = [in_process("workloads", "of_msm", name, folder, cache) for _ in range(2)]
        assert all(abs(found - float(answer)) < 0.01 for found, _ in runs)
        ours = [took for _, took in runs]
        rows.append([name, *map(seconds, ours), *(ratio(own, theirs) for own in ours)])
    header = ["Fit, with its standard errors", "Cold", "Kept", "Cold ratio", "Kept ratio"]
    publish("msm speed", table(header, rows))


def sizes():
    few, many = (seconds(in_process("mixed", "of_size", count)[1]) for count in (100, 1000))
    publish("mixed sizes", f"It takes {few} cold on 100 sequences, and {many} on 1,000.")


def of_size(count):
    assert individuals(panel(0, int(count), 1000)).converged
    return int(count)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if (answer := globals()[sys.argv[1]](*sys.argv[2:])) is not None:
        print(json.dumps(answer))

"""The features that must work in pairs, and a seeded list of cases in which every pair occurs."""

from itertools import combinations, product

import numpy as np
import pandas as pd

import jaxhmm as jh
from tests.own_parts import Bumps, Threshold

# The first value of each is the plainest.
FEATURES = {
    "family": ["gaussian", "student_t", "heteroscedastic", "gamma", "poisson", "two targets"],
    "expert": ["linear", "network", "own"],
    "transition": ["constant", "one regime", "logit", "network", "own", "dwell"],
    "prior": [None, "auto"],
    "transform": [None, "log", "difference"],
    "memory": [None, "garch", "moving_average"],
    "gaps": [False, True],
    "known": [False, True],
    "container": ["fit", "panel", "fits", "ensemble", "stream", "adapter", "command line"],
}
# The pairs that cannot work, and the words that say why.
REFUSED = {
    (("family", "heteroscedastic"), ("memory", "garch")): "garch= is for one family",
    (("family", "gamma"), ("memory", "garch")): "garch= is for one family",
    (("family", "poisson"), ("memory", "garch")): "garch= is for one family",
    (("family", "two targets"), ("memory", "garch")): "garch= gives each target",
    (("family", "gamma"), ("memory", "moving_average")): "A moving average needs errors",
    (("family", "poisson"), ("memory", "moving_average")): "A moving average needs errors",
    (("family", "poisson"), ("transform", "log")): "takes no transform",
    (("family", "poisson"), ("transform", "difference")): "takes no transform",
    (("family", "gamma"), ("transform", "difference")): "differenced at lag 1 is -",
    (("transition", "one regime"), ("known", True)): "regimes are numbered 0 to 0",
    (("expert", "own"), ("container", "command line")): "class of your own, Bumps",
    (("transition", "own"), ("container", "command line")): "class of your own, Threshold",
}
# These go with every value of the features above, but not all in one case, since each rules out so many.
EFFECTS = ["random", "smooth", "rates", "state", "censored", "exact"]
REFUSED |= {
    (("effect", effect), feature): words
    for effects, features, words in [
        (
            ["random", "smooth", "rates"],
            [("transition", "dwell"), ("memory", "garch"), ("memory", "moving_average")],
            "no garch, moving",
        ),
        (
            ["random", "smooth"],
            [("container", "fits"), ("container", "stream")],
            "only fit can estimate",
        ),
        (
            ["state"],
            [
                *(
                    ("family", name)
                    for name in ("student_t", "heteroscedastic", "gamma", "poisson")
                ),
                *(("memory", name) for name in ("garch", "moving_average")),
                *(("transition", name) for name in ("network", "dwell")),
                ("expert", "own"),
                ("container", "adapter"),
            ],
            "unexpected keyword argument",
        ),
        (["random"], [("container", "adapter")], "needs several sequences"),
        (["smooth"], [("expert", "network"), ("expert", "own")], "adds splines to a linear"),
        (["rates"], [("transform", "difference")], "continuous_time takes no difference"),
        (["rates"], [("transition", "network")], "the log-rates are linear"),
        (["rates"], [("transition", "own")], "takes a matrix of rates"),
        (
            ["rates"],
            [("container", "stream"), ("container", "adapter")],
            "takes no continuous_time",
        ),
    ]
    for effect in effects
    for feature in features
}
# A case with exact entries has rates and censored rows too, and one effect of its input on both moves.
REFUSED |= {
    (("effect", "exact"), feature): words
    for (first, feature), words in REFUSED.items()
    if first == ("effect", "rates")
}
REFUSED[("effect", "exact"), ("transition", "one regime")] = "two regimes or more"
REFUSED[("effect", "censored"), ("transition", "one regime")] = "stands for regime 1"
ROWS, LATER = 110, 8


def pairs_of(case):
    return set(combinations(case.items(), 2))


def covering_cases():
    """Greedily: each is the best of some random cases that hold a pair which is still lacking."""
    rng, cases = np.random.default_rng(0), []
    values = [[(name, value) for value in own] for name, own in FEATURES.items()]
    wanted = [
        pair for a, b in combinations(values, 2) for pair in product(a, b) if pair not in REFUSED
    ]
    while wanted:
        drawn = [
            dict(own[rng.integers(len(own))] for own in values) | dict(wanted[0])
            for _ in range(200)
        ]
        allowed, lacking = (
            [case for case in drawn if not pairs_of(case) & REFUSED.keys()],
            set(wanted),
        )
        cases.append(max(allowed, key=lambda case, lacking=lacking: len(pairs_of(case) & lacking)))
        covered = pairs_of(cases[-1])
        wanted = [pair for pair in wanted if pair not in covered]
    return cases


def cases_with(effect):
    """Each holds as many values as it can that have not yet gone with `effect`."""
    cases, rng = [], np.random.default_rng(0)
    wanted = {(name, value) for name, own in FEATURES.items() for value in own}
    wanted -= {feature for first, feature in REFUSED if first == ("effect", effect)}
    while wanted:
        drawn = [
            {"effect": effect}
            | {name: own[rng.integers(len(own))] for name, own in FEATURES.items()}
            for _ in range(500)
        ]
        allowed = [case for case in drawn if not pairs_of(case) & REFUSED.keys()]
        cases.append(max(allowed, key=lambda case, wanted=wanted: len(wanted & case.items())))
        wanted = wanted - cases[-1].items()
    return cases


def plainest(**features):
    return {name: values[0] for name, values in FEATURES.items()} | features


def name_of(case):
    special = {
        name: value for name, value in case.items() if value != FEATURES.get(name, [None])[0]
    }
    return ",".join(f"{name}={value}" for name, value in special.items())


def table_for(case, seed=0):
    """`ROWS` to fit, `LATER` more, and 3 for the inputs of a forecast. The values are positive."""
    rng, rows = np.random.default_rng(seed), ROWS + LATER + 3
    regime, x, y = np.arange(rows) // 14 % 2, rng.normal(size=rows), np.full(rows, 30.0)
    for t in range(1, rows):
        y[t] = 20 + 0.3 * y[t - 1] + 6 * regime[t] + x[t] + (1 + regime[t] / 2) * rng.normal()
    table = pd.DataFrame({"y": y}, pd.period_range("2010-01", periods=rows, freq="M"))
    if case["family"] == "poisson":
        table["y"] = rng.poisson(y - 20) + 1.0
    if case["family"] == "two targets":
        table["w"] = y / 2 + rng.normal(size=rows)
    if case["gaps"]:  # The last hides the lag of the last row that is fitted.
        table.iloc[[30, 31, 70, ROWS - 2], 0] = np.nan
    table["x"], table["z"] = x, regime + rng.normal(size=rows)
    if case["known"]:
        table["label"] = np.where(np.arange(rows) % 9 == 1, regime, np.nan)
    if is_censored(case):
        labels = table.get("label", np.full(rows, np.nan))
        if case["effect"] == "exact":
            labels = np.where(np.isin(np.arange(rows), range(0, ROWS, 14)), regime, labels)
        table["label"] = np.where(np.isin(np.arange(rows), [20, 107]), 99, labels)
    return table.to_timestamp() if is_continuous(case) else table


def is_continuous(case):
    return case.get("effect") in ("rates", "exact")


def is_censored(case):
    return case.get("effect") in ("censored", "exact")


def targets_of(case):
    return ["y", "w"] if case["family"] == "two targets" else ["y"]


def design_options(case):
    driven = {"logit": {"z": 0, "y": 1}, "network": "z", "own": "z"}
    driven |= {"logit": "z"} if is_continuous(case) else {}
    return {
        "lags": 1 - is_continuous(case),
        "continuous_time": is_continuous(case),
        "inputs": "x",
        "transition_inputs": driven.get(case["transition"]),
        "transform": "log" if case["transform"] == "log" else None,
        "difference": 1 if case["transform"] == "difference" else None,
        "known_regimes": "label" if case["known"] or is_censored(case) else None,
        "censored": {99: [1]} if is_censored(case) else None,
    }


def model_options(case, table):
    targets = len(targets_of(case))
    options = {
        "family": "gaussian" if targets > 1 else case["family"],
        "variance_hidden": 0,
        "regimes": 2,
    }
    options |= {
        "network": {"hidden": 1, "skip": True},
        "own": {"expert": Bumps(targets * (not is_continuous(case)) + 1, [0.0], targets)},
    }.get(case["expert"], {})
    options |= {
        "one regime": {"regimes": 1},
        "network": {"transition_hidden": 1},
        "own": {"transition": Threshold(table["z"].mean(), table["z"].std())},
        "dwell": {"dwell": "poisson", "sub_states": 16},
    }.get(case["transition"], {})
    options |= {
        "random": {
            "random": ["intercept"] * (case["expert"] == "linear")
            + ["transition"] * (case["transition"] != "one regime")
        },
        "smooth": {"smooth": "x"},
        "exact": {"exact": True, "shared": ["z"] * (case["transition"] == "logit")},
    }.get(case.get("effect"), {})
    if case.get("effect") == "state":
        usual = [("family", "gaussian"), ("variance_hidden", 0), ("skip", True)]
        options = {name: value for name, value in options.items() if (name, value) not in usual}
        options |= {"cycle": 1} if targets == 1 else {"factors": 1}
    return options | {"garch": {"garch": True}, "moving_average": {"moving_average": 1}}.get(
        case["memory"], {}
    )


def fit_options(case):
    """The invariants hold at any estimate, so a few iterations do."""
    return {"prior": case["prior"], "restarts": 1, "max_iterations": 20}


def built(case, table, *others):
    """The model, and the design of the first `ROWS` of each table."""
    tables = dict(zip("ab", (each[:ROWS] for each in (table, *others)), strict=False))
    data = jh.design(
        tables if others else tables["a"], target=targets_of(case), **design_options(case)
    )
    build = jh.build_state_space if case.get("effect") == "state" else jh.build_model
    return build(data, **model_options(case, table)), data

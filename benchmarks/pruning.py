"""The example of the SSM paper, and the architecture search on the sunspots."""

import warnings

import numpy as np

import jaxhmm as jh
from benchmarks import models
from benchmarks.report import publish, table

SAMPLES = 50
RULES = {
    "`search`, BIC": {"rule": "search"},
    "`ssm`, BIC* with γ = 0.1": {"rule": "ssm", "criterion": "bic_star", "gamma": 0.1},
}


def wiring(model):
    """Which inputs each live unit uses."""
    layers = getattr(jh.canonical(model).regimes[0].expert, "layers", [])
    return [(layer.weight != 0).tolist() for layer in layers[:1]]


def ssm_example():
    truth = models.sparse_network()
    absent = dict.fromkeys(["y0.L2->h1", "y0.L1->h2", "y0.L2->h2"], 0)
    for length in (1000, 10_000):
        found = {rule: [] for rule in RULES}
        for seed in range(SAMPLES):
            data = models.sample(truth, length, seed)
            known = jh.constrain(truth, data, fixed=absent)
            true_bic = min(jh.fit(known, data, restarts=restarts).bic for restarts in (0, 4))
            full = jh.fit(jh.build_model(data, hidden=3), data, restarts=10)
            for rule, outcomes in found.items():
                pruned = jh.prune(full, **RULES[rule])
                is_true = wiring(pruned.model) == wiring(truth) and pruned.n_params == 9
                outcomes.append([is_true, pruned.bic <= true_bic + 0.01, pruned.n_params - 1])
        for rule, outcomes in found.items():
            recovered, no_worse, weights = np.mean(outcomes, 0)
            yield [
                f"{length:,}",
                rule,
                f"{recovered:.0%}",
                f"{no_worse:.0%}",
                f"{weights:.1f}",
            ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jh.FitWarning)
    header = [
        "Points",
        "Rule and criterion",
        "True architecture",
        "BIC no worse than the truth's",
        "Mean weights",
    ]
    print(table(header, rows := list(ssm_example())))
    header, *rows = ([*row[:3], row[4]] for row in [header, *rows])
    publish("pruning", table(header, rows))

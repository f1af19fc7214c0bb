"""GARCH beside the package arch, and what each kind of memory adds to a gradient."""

from functools import partial
from importlib.metadata import version

import equinox as eqx
import jax
import numpy as np
from arch import arch_model

import jaxhmm as jh
from benchmarks.report import compare, publish, ratio, table
from benchmarks.series import SERIES
from jaxhmm.fitting.problem import Problem

MODELS = {
    "Two regimes": {},
    "With GARCH": {"garch": True},
    "With GJR and Student-t noise": {"garch": "gjr", "family": "student_t"},
    "With errors at lags 1, 12 and 13": {"moving_average": [1, 12, 13]},
    **{
        f"With {size} sub-states each": {"dwell": "negative_binomial", "sub_states": size}
        for size in (16, 64, 256)
    },
}


def beside_arch():
    y = SERIES["mark_pound"].values()
    data = jh.design(y)
    model = jh.build_model(data, garch=True)
    calls = {
        f"arch {version('arch')}": lambda: arch_model(y).fit(disp="off"),
        "`fit`": lambda: jh.fit(model, data, restarts=0),
        "`estimate`": lambda: jh.estimate(model, data),
    }
    # Not in turn: arch is slowed by the threads that a call of ours leaves spinning.
    found = [[part[0] for part in compare([call], 50)] for call in calls.values()]
    (theirs, ours, pure), cold, warm = zip(*found, strict=True)
    at_theirs = jh.apply(jh.Switching(jh.Garch(*theirs.params)), data).log_likelihood
    assert min(ours.log_likelihood, -pure.loss * len(y)) > at_theirs - 1e-6
    rows = [
        [name, f"{first:.2f} s", f"{1000 * time:.1f} ms", ratio(time, warm[0])]
        for name, time, first in zip(calls, warm, cold, strict=True)
    ]
    return table(["Call", "Cold", "Warm", "Warm ratio"], rows)


@eqx.filter_jit
def gradient(objective):
    return jax.value_and_grad(objective.loss)(objective.parameters.base)


def gradients():
    data = jh.design(np.random.default_rng(0).normal(size=4096))
    models = [jh.build_model(data, regimes=2, **options) for options in MODELS.values()]
    calls = [partial(gradient, Problem.of(model, data).objective) for model in models]
    _, cold, warm = compare(calls, 30)
    rows = [
        [name, f"{first:.1f} s", f"{1000 * time:.1f} ms"]
        for name, time, first in zip(MODELS, warm, cold, strict=True)
    ]
    return table(["Model", "Cold", "Warm"], rows)


if __name__ == "__main__":
    with jax.enable_x64(True):
        publish("garch", beside_arch())
        print(gradients())

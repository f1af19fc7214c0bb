import jax
import numpy as np
import pytest

import jaxhmm as jh
from jaxhmm.fitting.estimators.em import ExtrapolatedEM
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.runner import Runner, follow
from jaxhmm.fitting.stages import Stage, regrouped, start_at
from tests.examples import exact


def around(means):
    transition = 0.9 * np.eye(len(means)) + 0.1 / len(means)
    return jh.Switching([jh.Gaussian(float(mean), 1.0) for mean in means], transition, "free")


@pytest.mark.slow
def test_splitting_and_merging_leads_out_of_an_optimum_that_em_cannot_leave():
    rng, means = np.random.default_rng(0), 8.0 * np.arange(6)
    data = jh.design(means[rng.integers(6, size=100).repeat(10)] + rng.normal(size=1000))
    stage, runner = Stage(ExtrapolatedEM()), Runner()
    with jax.enable_x64(True):
        # Two regimes share the first mean, and one covers the last two.
        problem = Problem.of(around([-0.5, 0.5, 8, 16, 24, 36]), data)
        start = start_at(problem, problem.objective.parameters.base)
        [stuck] = runner(stage.estimator, problem.objective, [start])
        freed = follow(regrouped(stage, problem, stuck, 0), runner)
    truth = exact(around(means), data)
    assert problem.report(stuck.loss) < truth - 100
    assert problem.report(freed.loss) > truth

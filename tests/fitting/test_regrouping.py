import jax
import numpy as np
import pytest

import jaxhmm as jh
from jaxhmm.estimators.em import ExtrapolatedEM
from jaxhmm.estimators.estimation import Estimation
from jaxhmm.fitting.courses import follow
from jaxhmm.fitting.regrouping import regrouped
from jaxhmm.fitting.runner import Runner
from jaxhmm.fitting.stages import Stage
from jaxhmm.fitting.starts import start_at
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
        estimation = Estimation.of(around([-0.5, 0.5, 8, 16, 24, 36]), data)
        start = start_at(estimation, estimation.objective.parameters.base)
        [stuck] = runner(stage.estimator, estimation.objective, [start])
        freed = follow(regrouped(stage, estimation, stuck, 0), runner)
    truth = exact(around(means), data)
    assert estimation.report(stuck.loss) < truth - 100
    assert estimation.report(freed.loss) > truth

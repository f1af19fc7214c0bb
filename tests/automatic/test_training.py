"""A step of training: its precision, and how several devices share it."""

import os
import pickle
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxhmm.automatic import network, training
from jaxhmm.automatic.pretraining import batch_of

# Four does not divide it, so empty windows fill the last device's share.
BATCH = 254


def three_steps():
    """The learner after them, and the program of a step."""
    pool, iterate, programs = batch_of(1, 0), training._iterate, []
    first = training.Learner.first(network.as_type(network.pretrained(), np.float32))

    def watched(*arguments):
        programs.append(iterate.lower(*arguments))
        return iterate(*arguments)

    with mock.patch.object(training, "_iterate", watched):
        return training.trained(first, pool, BATCH, range(3), lambda _: 1e-3, 0), programs[0]


@pytest.mark.slow
def test_four_devices_share_a_step_at_full_precision_and_reach_the_weights_of_one(tmp_path):
    subprocess.run(
        [sys.executable, "-m", __name__, tmp_path / "found"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"},
        check=True,
    )
    shared, compiled, flops = pickle.loads((tmp_path / "found").read_bytes())
    with jax.default_matmul_precision("bfloat16"):
        alone, program = three_steps()

    products = re.findall(r"stablehlo.dot_general.*", program.as_text())
    assert {"[HIGHEST, HIGHEST]" in each for each in products} == {True}
    collectives = re.findall(r" (all-[a-z-]+|collective-[a-z-]+|reduce-scatter)\(", compiled)
    assert collectives == ["all-reduce"]
    # Every device makes the whole update of the weights, which is a small part of the work.
    assert 0.25 <= flops / program.compile().cost_analysis()["flops"] < 0.28
    # Adam hides the size of a gradient from the weights, but its moments show it.
    for ours, theirs in zip(*map(jax.tree.leaves, (shared, alone)), strict=True):
        assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


if __name__ == "__main__":
    learner, program = three_steps()
    compiled = program.compile()
    found = learner, compiled.as_text(), compiled.cost_analysis()["flops"]
    Path(sys.argv[1]).write_bytes(pickle.dumps(found))

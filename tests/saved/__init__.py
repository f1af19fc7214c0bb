"""Files of every format version, kept for good. Never write them again: add a new version beside them."""

import equinox as eqx
import jax
import numpy as np


class Ramp(eqx.Module):
    """A user's own expert, of which `v1/own_module.jaxhmm` holds the arrays."""

    slope: jax.Array

    def __init__(self):
        self.slope = np.ones(1)

    def __call__(self, x):
        return self.slope * jax.nn.softplus(x[0])

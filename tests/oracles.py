"""Slow, plain references that share no code with the library."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp


def all_paths(log_densities, transition, initial, first=None):
    """Every regime path, and the log of its joint density with the observations."""
    time, regimes = log_densities.shape
    paths = np.array(list(itertools.product(range(regimes), repeat=time)))
    with np.errstate(divide="ignore"):
        log_moves = np.log(np.broadcast_to(transition, (time, regimes, regimes)))
        log_initial = np.log(initial)
    joint = log_densities[np.arange(time), paths].sum(1)
    for t in range(time):
        begins = t == 0 or (first is not None and first[t])
        joint += log_initial[paths[:, t]] if begins else log_moves[t, paths[:, t - 1], paths[:, t]]
    return paths, joint


def marginals(paths, joint, regimes):
    return np.einsum("p,ptk->tk", np.exp(joint - logsumexp(joint)), np.eye(regimes)[paths])


def plain_log_likelihood(log_densities, transition, initial):
    """The filter as anyone would first write it, for `jax.grad` to differentiate."""

    def step(predicted, row):
        joint = predicted * jnp.exp(row - row.max())
        return joint / joint.sum() @ transition, jnp.log(joint.sum()) + row.max()

    return jax.lax.scan(step, initial, log_densities)[1].sum()

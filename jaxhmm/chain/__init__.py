"""Recursions of a hidden Markov chain, on arrays alone.

Every function takes the same three arrays:

- `log_densities[t, j]`, the log-density of observation t in regime j. A row of zeros is a missing
  observation.
- `transition[i, j]`, P(next regime j | regime i). With a leading time axis, `transition[t]`
  drives the move into t.
- `initial[j]`, the probability of regime j at the first observation.

Several sequences are laid end to end, with `first[t]` true where each begins.
"""

from jaxhmm.chain.inference import filter, log_likelihood, sample, smooth, viterbi
from jaxhmm.chain.passes import Filtered, Smoothed

__all__ = ["Filtered", "Smoothed", "filter", "log_likelihood", "sample", "smooth", "viterbi"]

"""Time series that change regime: hidden Markov and neural autoregressions in JAX."""

from jaxhmm import chain
from jaxhmm.data import datasets
from jaxhmm.data.design import Design, design
from jaxhmm.messages import DataWarning, FitWarning

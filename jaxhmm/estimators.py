"""The methods of estimation, as objects that carry their options. Pass one as `method=`."""

from jaxhmm.fitting.estimators.annealing import Anneal
from jaxhmm.fitting.estimators.em import EM, ForwardEM
from jaxhmm.fitting.estimators.online import OnlineEM, Recursive
from jaxhmm.fitting.estimators.solvers import (
    BFGS,
    Adam,
    ConjugateGradient,
    GradientDescent,
    LevenbergMarquardt,
    Optax,
    Optimistix,
)

__all__ = [
    "BFGS",
    "EM",
    "Adam",
    "Anneal",
    "ConjugateGradient",
    "ForwardEM",
    "GradientDescent",
    "LevenbergMarquardt",
    "OnlineEM",
    "Optax",
    "Optimistix",
    "Recursive",
]

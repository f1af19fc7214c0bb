"""The methods of estimation, as objects that carry their options. Pass one as `method=`."""

from jaxhmm.fitting.estimators.annealing import Anneal
from jaxhmm.fitting.estimators.em import EM, ForwardEM
from jaxhmm.fitting.estimators.first_order import Adam, GradientDescent, Optax
from jaxhmm.fitting.estimators.online_em import OnlineEM
from jaxhmm.fitting.estimators.recursive import Recursive
from jaxhmm.fitting.estimators.solvers import (
    BFGS,
    ConjugateGradient,
    LevenbergMarquardt,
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

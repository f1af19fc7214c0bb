"""The methods of estimation, as objects that carry their options. Pass one as `method=`."""

from jaxhmm.estimators.annealing import Anneal
from jaxhmm.estimators.em import EM, ForwardEM
from jaxhmm.estimators.first_order import Adam, GradientDescent, Optax
from jaxhmm.estimators.online_em import OnlineEM
from jaxhmm.estimators.recursive import Recursive
from jaxhmm.estimators.solvers import BFGS, ConjugateGradient, LevenbergMarquardt, Optimistix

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

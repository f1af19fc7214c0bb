"""The methods of estimation, as objects that carry their options. Pass one as `method=`."""

from jaxhmm.estimators.first_order import Adam, GradientDescent, Optax
from jaxhmm.estimators.solvers import BFGS, ConjugateGradient, LevenbergMarquardt, Optimistix

__all__ = ["BFGS", "Adam", "ConjugateGradient", "GradientDescent", "LevenbergMarquardt", "Optax", "Optimistix"]

"""Time series that change regime: hidden Markov and neural autoregressions in JAX."""

from jaxhmm import chain, estimators, plot
from jaxhmm.backtesting import backtest
from jaxhmm.criteria import least_squares, log_det, log_likelihood
from jaxhmm.data import datasets
from jaxhmm.data.design import Design, design
from jaxhmm.data.files.reading import read_table
from jaxhmm.estimators.pure import estimate
from jaxhmm.fitting import fit
from jaxhmm.messages import DataWarning, FitWarning
from jaxhmm.models.build import build_model
from jaxhmm.models.canonical import canonical, reducible
from jaxhmm.models.categorical import Categorical
from jaxhmm.models.constraints import constrain
from jaxhmm.models.elliptical import Gaussian, StudentT
from jaxhmm.models.experts import MLP, Linear
from jaxhmm.models.family import Family
from jaxhmm.models.heteroscedastic import Heteroscedastic
from jaxhmm.models.logit import Logit
from jaxhmm.models.poisson import Poisson
from jaxhmm.models.simulation import simulate
from jaxhmm.models.switching import Switching
from jaxhmm.quantiles import QuantileFit, fit_quantiles
from jaxhmm.results.assembly import apply
from jaxhmm.results.fit import Fit, load
from jaxhmm.selection.pruning import prune
from jaxhmm.selection.search import select
from jaxhmm.streaming import Stream, stream

__all__ = [
    "MLP",
    "Categorical",
    "DataWarning",
    "Design",
    "Family",
    "Fit",
    "FitWarning",
    "Gaussian",
    "Heteroscedastic",
    "Linear",
    "Logit",
    "Poisson",
    "QuantileFit",
    "Stream",
    "StudentT",
    "Switching",
    "apply",
    "backtest",
    "build_model",
    "canonical",
    "chain",
    "constrain",
    "datasets",
    "design",
    "estimate",
    "estimators",
    "fit",
    "fit_quantiles",
    "least_squares",
    "load",
    "log_det",
    "log_likelihood",
    "plot",
    "prune",
    "read_table",
    "reducible",
    "select",
    "simulate",
    "stream",
]

"""Time series that change regime: hidden Markov and neural autoregressions in JAX."""

from jaxhmm import chain
from jaxhmm.data import datasets
from jaxhmm.data.design import Design, design
from jaxhmm.messages import DataWarning, FitWarning
from jaxhmm import estimators
from jaxhmm.criteria import least_squares, log_det, log_likelihood
from jaxhmm.fitting import fit
from jaxhmm.models.build import build_model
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
from jaxhmm.results.fit import Fit

"""Time series that change regime: hidden Markov and neural autoregressions in JAX.

Each name is imported when it is first used.
"""

import importlib
from typing import TYPE_CHECKING

from jaxhmm.support import sources as _sources  # noqa: F401 (It notes the files as they are now.)
from jaxhmm.support.collector import collector_paused as _collector_paused

if TYPE_CHECKING:
    from jaxhmm import chain, estimators, plot
    from jaxhmm.automatic.autofit import autofit
    from jaxhmm.automatic.direct import DirectFit, fit_direct
    from jaxhmm.data import datasets
    from jaxhmm.data.design import Design, design
    from jaxhmm.data.reading import read_table
    from jaxhmm.fitting.estimators.pure import estimate, random_start
    from jaxhmm.loading import load
    from jaxhmm.models.building.build import build_model
    from jaxhmm.models.building.state_space import build_state_space
    from jaxhmm.models.criteria import filter, least_squares, log_det, log_likelihood, smooth
    from jaxhmm.models.declarations import parameter
    from jaxhmm.models.experts.base import Expert
    from jaxhmm.models.experts.layers import MLP, Linear
    from jaxhmm.models.families.base import Family, Recursion
    from jaxhmm.models.families.bounded import Beta, Gamma, LogNormal, VonMises
    from jaxhmm.models.families.categorical import Categorical, Multinomial
    from jaxhmm.models.families.compound import Independent
    from jaxhmm.models.families.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
    from jaxhmm.models.families.garch import Garch
    from jaxhmm.models.families.mixtures import GaussianMixture, ZeroInflated
    from jaxhmm.models.families.moving_average import MovingAverage
    from jaxhmm.models.families.real import Gaussian, Heteroscedastic, StudentT
    from jaxhmm.models.families.state_space import Matrices, StateSpace
    from jaxhmm.models.parameters.alignment import align
    from jaxhmm.models.parameters.canonical import canonical, reducible
    from jaxhmm.models.parameters.constraints import constrain
    from jaxhmm.models.parameters.prior import Prior
    from jaxhmm.models.parameters.table import params
    from jaxhmm.models.simulation import sample_paths, simulate
    from jaxhmm.models.switching import Switching
    from jaxhmm.models.transitions.base import Transition
    from jaxhmm.models.transitions.softmax import Logit
    from jaxhmm.models.transitions.stays import Dwell
    from jaxhmm.models.values import frozen
    from jaxhmm.results.each import Fits, fit_each
    from jaxhmm.results.ensembles import Ensemble
    from jaxhmm.results.fit import Fit, apply, fit
    from jaxhmm.results.quantiles import QuantileFit, fit_quantiles
    from jaxhmm.results.streaming import Stream, stream
    from jaxhmm.studies.backtesting import backtest
    from jaxhmm.studies.combining import combine
    from jaxhmm.studies.comparing import diebold_mariano, likelihood_ratio_test
    from jaxhmm.studies.pruning import prune
    from jaxhmm.studies.search import select
    from jaxhmm.support.cache import keep_compilations
    from jaxhmm.support.messages import DataWarning, FitWarning

__version__ = "0.4.0"

__all__ = [
    "MLP",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "DataWarning",
    "Design",
    "DirectFit",
    "Dwell",
    "Ensemble",
    "Expert",
    "Family",
    "Fit",
    "FitWarning",
    "Fits",
    "Gamma",
    "Garch",
    "Gaussian",
    "GaussianMixture",
    "Heteroscedastic",
    "Independent",
    "Linear",
    "LogNormal",
    "Logit",
    "Matrices",
    "MovingAverage",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "Prior",
    "QuantileFit",
    "Recursion",
    "StateSpace",
    "Stream",
    "StudentT",
    "Switching",
    "Transition",
    "VonMises",
    "ZeroInflated",
    "align",
    "apply",
    "autofit",
    "backtest",
    "build_model",
    "build_state_space",
    "canonical",
    "chain",
    "combine",
    "constrain",
    "datasets",
    "design",
    "diebold_mariano",
    "estimate",
    "estimators",
    "filter",
    "fit",
    "fit_direct",
    "fit_each",
    "fit_quantiles",
    "frozen",
    "keep_compilations",
    "least_squares",
    "likelihood_ratio_test",
    "load",
    "log_det",
    "log_likelihood",
    "parameter",
    "params",
    "plot",
    "prune",
    "random_start",
    "read_table",
    "reducible",
    "sample_paths",
    "select",
    "simulate",
    "smooth",
    "stream",
]

# The public modules, and then the public names of the others.
_MODULES = {
    "chain": "chain",
    "datasets": "data.datasets",
    "estimators": "estimators",
    "plot": "plot",
}
_NAMES = {
    "automatic.autofit": "autofit",
    "automatic.direct": "DirectFit fit_direct",
    "data.design": "Design design",
    "data.reading": "read_table",
    "fitting.estimators.pure": "estimate random_start",
    "loading": "load",
    "models.building.build": "build_model",
    "models.building.state_space": "build_state_space",
    "models.families.state_space": "Matrices StateSpace",
    "models.criteria": "filter least_squares log_det log_likelihood smooth",
    "models.declarations": "parameter",
    "models.experts.base": "Expert",
    "models.experts.layers": "MLP Linear",
    "models.families.base": "Family Recursion",
    "models.families.bounded": "Beta Gamma LogNormal VonMises",
    "models.families.categorical": "Categorical Multinomial",
    "models.families.compound": "Independent",
    "models.families.counts": "Bernoulli Binomial NegativeBinomial Poisson",
    "models.families.garch": "Garch",
    "models.families.mixtures": "GaussianMixture ZeroInflated",
    "models.families.moving_average": "MovingAverage",
    "models.families.real": "Gaussian Heteroscedastic StudentT",
    "models.parameters.alignment": "align",
    "models.parameters.canonical": "canonical reducible",
    "models.parameters.constraints": "constrain",
    "models.parameters.prior": "Prior",
    "models.parameters.table": "params",
    "models.simulation": "sample_paths simulate",
    "models.switching": "Switching",
    "models.transitions.base": "Transition",
    "models.transitions.softmax": "Logit",
    "models.transitions.stays": "Dwell",
    "models.values": "frozen",
    "results.each": "Fits fit_each",
    "results.ensembles": "Ensemble",
    "results.fit": "Fit apply fit",
    "results.quantiles": "QuantileFit fit_quantiles",
    "results.streaming": "Stream stream",
    "studies.backtesting": "backtest",
    "studies.combining": "combine",
    "studies.comparing": "diebold_mariano likelihood_ratio_test",
    "studies.pruning": "prune",
    "studies.search": "select",
    "support.cache": "keep_compilations",
    "support.messages": "DataWarning FitWarning",
}
_HOMES = _MODULES | {name: module for module, names in _NAMES.items() for name in names.split()}

if not TYPE_CHECKING:  # A type checker would otherwise pass any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        with _collector_paused(all_stay=True):
            module = importlib.import_module(f"{__name__}.{_HOMES[name]}")
        globals()[name] = found = module if name in _MODULES else getattr(module, name)
        return found


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]

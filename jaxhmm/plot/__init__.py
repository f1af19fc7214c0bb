"""Figures. Each function draws on `ax`, or on new axes, and returns them.

matplotlib is imported on first use.
"""

from jaxhmm.plot.causes import components, effects
from jaxhmm.plot.checks import (
    autocorrelation,
    densities,
    experts,
    residuals,
    restarts,
    search,
    traces,
)
from jaxhmm.plot.model import curve, importance, impulse_response, network
from jaxhmm.plot.series import forecast, real_time, regimes, states
from jaxhmm.plot.shares import prevalence

__all__ = [
    "autocorrelation",
    "components",
    "curve",
    "densities",
    "effects",
    "experts",
    "forecast",
    "importance",
    "impulse_response",
    "network",
    "prevalence",
    "real_time",
    "regimes",
    "residuals",
    "restarts",
    "search",
    "states",
    "traces",
]

"""Figures. Each function draws on `ax`, or on new axes, and returns them.

matplotlib is imported on first use.
"""

from jaxhmm.plot.checks import autocorrelation, experts, residuals
from jaxhmm.plot.diagram import network
from jaxhmm.plot.estimation import restarts, search, traces
from jaxhmm.plot.histogram import densities
from jaxhmm.plot.series import forecast, regimes
from jaxhmm.plot.studies import curve, impulse_response, real_time

__all__ = [
    "autocorrelation",
    "curve",
    "densities",
    "experts",
    "forecast",
    "impulse_response",
    "network",
    "real_time",
    "regimes",
    "residuals",
    "restarts",
    "search",
    "traces",
]

"""Figures. Each function draws on `ax`, or on new axes, and returns them.

matplotlib is imported on first use.
"""

from jaxhmm.plot.checks import autocorrelation, experts, residuals
from jaxhmm.plot.diagram import network
from jaxhmm.plot.estimation import restarts, search, traces
from jaxhmm.plot.histogram import densities
from jaxhmm.plot.series import forecast, regimes

__all__ = [
    "autocorrelation",
    "densities",
    "experts",
    "forecast",
    "network",
    "regimes",
    "residuals",
    "restarts",
    "search",
    "traces",
]

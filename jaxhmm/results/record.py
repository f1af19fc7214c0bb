from jaxhmm.results.fitted import FittedModel as Record  # noqa: F401


def at_estimate(fit):
    return fit.at_estimate


def error_scatter(fit):
    return fit.error_scatter

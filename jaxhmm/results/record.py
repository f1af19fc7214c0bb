from jaxhmm.results.fitted import FittedModel as Record  # noqa: F401

at_estimate = lambda fit: fit.at_estimate  # noqa: E731  # forwarder
error_scatter = lambda fit: fit.error_scatter  # noqa: E731  # forwarder

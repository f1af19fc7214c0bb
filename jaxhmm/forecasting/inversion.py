from jaxhmm.forecasting.distribution import invert  # noqa: F401

from jaxhmm.forecasting.mixture import MixturePredictor as Combined  # noqa: F401

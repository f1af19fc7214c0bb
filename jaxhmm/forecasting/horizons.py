from jaxhmm.forecasting.paths import row_distributions  # noqa: F401

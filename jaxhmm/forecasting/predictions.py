from jaxhmm.forecasting.tables import forecast, predict  # noqa: F401

from jaxhmm.forecasting.model_predictor import ModelPredictor as Forecaster  # noqa: F401

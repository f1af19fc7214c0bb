from jaxhmm.forecasting.model_predictor import FlatPriorPredictor as Estimated  # noqa: F401

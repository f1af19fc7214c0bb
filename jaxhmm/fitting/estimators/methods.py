from jaxhmm.fitting.estimators import METHODS, as_estimator  # noqa: F401

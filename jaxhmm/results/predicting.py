from jaxhmm.results.base import Numbers, require_result  # noqa: F401
from jaxhmm.results.ensembles import Ensemble  # noqa: F401

predictor_of = lambda result: require_result(result).predictor  # noqa: E731  # forwarder

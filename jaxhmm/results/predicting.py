from jaxhmm.results.base import Numbers, require_result  # noqa: F401
from jaxhmm.results.ensembles import Ensemble  # noqa: F401


def predictor_of(result):
    return require_result(result).predictor

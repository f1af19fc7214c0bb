from jaxhmm.fitting.problem import Criterion, Objective  # noqa: F401

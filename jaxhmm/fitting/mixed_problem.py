from jaxhmm.fitting.mixed import MixedObjective as MixedProblem  # noqa: F401

from jaxhmm.fitting.problem import require_estimable  # noqa: F401

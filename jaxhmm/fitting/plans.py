from jaxhmm.fitting.runner import Plan, follow, follow_all  # noqa: F401

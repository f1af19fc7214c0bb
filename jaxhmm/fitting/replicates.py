from jaxhmm.fitting.bootstrap import replicates  # noqa: F401

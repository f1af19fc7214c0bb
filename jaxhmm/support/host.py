from jaxhmm.support.compiling import T, in_numpy  # noqa: F401

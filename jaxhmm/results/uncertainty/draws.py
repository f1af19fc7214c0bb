from jaxhmm.results.uncertainty.laplace import MAX_MODELS, Draws  # noqa: F401

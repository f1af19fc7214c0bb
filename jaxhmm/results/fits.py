from jaxhmm.results.each import FAILED, Fits  # noqa: F401

from jaxhmm.automatic.further import DirectOptions  # noqa: F401

from jaxhmm.automatic.format3.network import Networks  # noqa: F401

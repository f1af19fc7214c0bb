from jaxhmm.automatic.catalogue import Inputs  # noqa: F401

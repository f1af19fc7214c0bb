from jaxhmm.automatic.catalogue import Kinds  # noqa: F401

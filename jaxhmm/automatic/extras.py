from jaxhmm.automatic.reader import Extras  # noqa: F401

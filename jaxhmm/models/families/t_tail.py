from jaxhmm.models.families.numerics import SHIFT, SERIES, beyond  # noqa: F401

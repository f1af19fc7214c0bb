from jaxhmm.models.families.categorical import Multinomial  # noqa: F401

from jaxhmm.models.families.real import Heteroscedastic  # noqa: F401

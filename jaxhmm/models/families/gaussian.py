from jaxhmm.models.families.real import HALF_LOG_TWO_PI, Gaussian, normal_deficit  # noqa: F401

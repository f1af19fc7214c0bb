from jaxhmm.models.families.numerics import DRAWS, TAIL, cdf_from_quantile, cdf_from_density  # noqa: F401

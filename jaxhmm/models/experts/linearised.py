from jaxhmm.models.experts.layers import T, Linearised, is_curved, linearised  # noqa: F401

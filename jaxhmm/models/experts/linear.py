from jaxhmm.models.experts.layers import Linear, is_linear, is_constant, as_expert  # noqa: F401

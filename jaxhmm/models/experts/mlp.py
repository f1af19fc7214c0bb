from jaxhmm.models.experts.layers import ACTIVATIONS, MLP, layers_of, in_words, slope_far_out  # noqa: F401

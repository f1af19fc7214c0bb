from jaxhmm.fitting.estimation import Options, decode_options, encode_options  # noqa: F401

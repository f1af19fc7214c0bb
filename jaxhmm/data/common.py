from jaxhmm.data.conforming import common_design, conformed_to_common, laid_out_as  # noqa: F401

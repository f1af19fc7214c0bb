from jaxhmm.support.arrays import is_built_in, is_ours  # noqa: F401

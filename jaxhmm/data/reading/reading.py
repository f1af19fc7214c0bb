from jaxhmm.data.reading import IfPresent, read_table  # noqa: F401

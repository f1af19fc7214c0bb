from jaxhmm.data.tables import NATIVE, as_pandas, from_arrow  # noqa: F401

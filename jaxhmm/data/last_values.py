from jaxhmm.data.future import Values, last_values  # noqa: F401

from jaxhmm.models.parameters.canonical import in_order  # noqa: F401

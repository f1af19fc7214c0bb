from jaxhmm.models.families.compound import Independent  # noqa: F401

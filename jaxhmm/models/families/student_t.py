from jaxhmm.models.families.real import StudentT  # noqa: F401

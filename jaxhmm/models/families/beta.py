from jaxhmm.models.families.bounded import PRECISIONS, Beta  # noqa: F401

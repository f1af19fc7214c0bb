from jaxhmm.models.families.bounded import SDLOGS, LogNormal  # noqa: F401

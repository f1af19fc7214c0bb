from jaxhmm.models.families.base import Memory, Recursion, NO_RECURSION  # noqa: F401

from jaxhmm.models.families.base import overrides, offers  # noqa: F401

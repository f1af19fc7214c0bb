from jaxhmm.models.families.garch import MovingVariance  # noqa: F401

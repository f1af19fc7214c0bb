from jaxhmm.models.families.bounded import SHAPES, Gamma  # noqa: F401

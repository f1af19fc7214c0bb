from jaxhmm.models.values import T, FEW, MANY, layout, stack, member, over  # noqa: F401

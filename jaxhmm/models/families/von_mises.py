from jaxhmm.models.families.bounded import CONCENTRATIONS, NODES, NODE_WEIGHTS, VonMises  # noqa: F401

from jaxhmm.models.building.options import Periods, FEWEST_VALUES, MOST_INTEGRATED, MOST_NODES, periods_of, with_splines, with_effects  # noqa: F401

from jaxhmm.models.values import (
    T,
    frozen,
    flatten,
    unflatten,
    count,
    positions,
    is_position,
    parameter_arrays,
    map_parameters,
    disturbed,
)  # noqa: F401

from jaxhmm.models.transitions.stays import (
    ByAge,
    KINDS,
    MAX_SUB_STATES,
    TOLERANCE,
    BEYOND,
    Dwell,
    enough_sub_states,
    misplaced,
)  # noqa: F401

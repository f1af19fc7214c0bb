from jaxhmm.models.transitions.softmax import (
    Pins,
    Softmax,
    Table,
    blended,
    is_table,
    known_moves,
    sticky,
)  # noqa: F401

from jaxhmm.models.families.elliptical import (
    CHUNK_ENTRIES,
    fits_one_chunk,
    over_partial_rows,
    are_partial,
)  # noqa: F401

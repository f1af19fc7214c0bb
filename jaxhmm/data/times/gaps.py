from jaxhmm.data.times.placing import LONG_GAP, SPARSE_GAP, FEW_ROWS, MismatchError, with_skipped  # noqa: F401

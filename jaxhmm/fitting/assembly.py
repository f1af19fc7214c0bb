from jaxhmm.fitting.diagnosis import rows_needed  # noqa: F401
from jaxhmm.fitting.estimation import restarts_table  # noqa: F401

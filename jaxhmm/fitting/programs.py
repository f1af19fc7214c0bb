from jaxhmm.fitting.runner import Start, is_brief, run_one  # noqa: F401
from jaxhmm.fitting.runner import TracedEstimator as Run  # noqa: F401

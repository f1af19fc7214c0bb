from jaxhmm.support.messages import DELAY, TICK, doing, progress_bar, waiting  # noqa: F401

from jaxhmm.models.families.numerics import Proposal, by_rejection, draw_log_gamma, draw_counts, positive_exp  # noqa: F401

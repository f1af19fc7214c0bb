from jaxhmm.studies.comparing import LikelihoodRatio, likelihood_ratio_test  # noqa: F401

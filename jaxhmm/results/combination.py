from jaxhmm.results.ensembles import Combination  # noqa: F401

behind = lambda member: member.single_fit or member  # noqa: E731  # forwarder

from jaxhmm.results.ensembles import Combination  # noqa: F401


def behind(member):
    return member.single_fit or member

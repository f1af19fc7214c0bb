"""Student's t with an even number of degrees of freedom, whose cdf is algebraic and so is quick."""

import math

from jaxhmm.support.arrays import Array, namespace


def log_density(t: Array, degrees: int) -> Array:
    constant = (
        math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2) - math.log(degrees * math.pi) / 2
    )
    return constant - (degrees + 1) / 2 * namespace(t).log1p(t * t / degrees)


def cdf(t: Array, degrees: int) -> Array:
    """It keeps its relative precision in the lower tail.

    With u = (1 + t / √(ν + t²)) / 2, it is the beta cdf I_u(ν/2, ν/2), a binomial tail of ν - 1 trials.
    """
    xp, half = namespace(t), degrees // 2
    root = xp.sqrt(degrees + t * t)
    u = degrees / (2 * root * (root + xp.where(t < 0, -t, t)))  # That of the nearer tail.
    odds, total = u / (1 - u), 1.0
    for successes in range(degrees - 2, half - 1, -1):
        total = total * odds + math.comb(degrees - 1, successes)
    tail = total * u * (u * (1 - u)) ** (half - 1)
    return xp.where(t < 0, tail, 1 - tail)


def mean_above(t: Array, degrees: int) -> Array:
    """The mean of max(T - t, 0)."""
    density = namespace(t).exp(log_density(t, degrees))
    return (degrees + t * t) / (degrees - 1) * density - t * cdf(-t, degrees)

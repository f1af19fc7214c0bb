"""Two regimes of each family: as jaxhmm's, and as the SciPy distributions of their columns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import jaxhmm as jh


class Mixed:
    """A mixture of SciPy's distributions, in which `None` is the constant zero."""

    def __init__(self, weights, *families):
        self.weights, self.families = (
            weights,
            [law or stats.rv_discrete(values=([0], [1])) for law in families],
        )

    def cdf(self, x):
        return sum(w * law.cdf(x) for w, law in zip(self.weights, self.families, strict=True))

    def mean(self):
        return np.dot(self.weights, [law.mean() for law in self.families])

    def rvs(self, size, random_state):
        draws = [law.rvs(size=size, random_state=random_state) for law in self.families]
        return np.choose(random_state.choice(len(draws), size, p=self.weights), draws)

    def logpdf(self, x):
        masses, densities = 0, 0
        for w, law in zip(self.weights, self.families, strict=True):
            if hasattr(law, "pmf"):
                masses = masses + w * law.pmf(x)
            else:
                densities = densities + w * law.pdf(x)
        return np.log(np.where(masses > 0, masses, densities))


class Case(NamedTuple):
    options: dict[str, Any]
    regime: Any
    columns: dict[str, Any]
    joint: Any = None

    def draw(self, size, rng):
        if self.joint is not None:
            return self.joint.rvs(size=size, random_state=rng).astype(float)
        draws = [law.rvs(size=size, random_state=rng) for law in self.columns.values()]
        return np.column_stack(draws).astype(float)

    def log_density(self, values):
        def log(law, x):
            return law.logpmf(x) if hasattr(law, "logpmf") else law.logpdf(x)

        if self.joint is not None:
            return log(self.joint, values)
        return sum(log(law, x) for law, x in zip(self.columns.values(), values.T, strict=True))


def case(name, k):
    """Regime `k`, of 0 and 1."""

    def one(regime, law, **options):
        return Case({"family": name} | options, regime, {"y": law})

    mean, share = (2.0, 14.0)[k], (0.15, 0.85)[k]
    match name:
        case "gamma":
            return one(jh.Gamma(mean, mean / 2), stats.gamma(4, scale=mean / 4))
        case "lognormal":
            return one(jh.LogNormal(2.0 * k, 0.5), stats.lognorm(0.5, scale=np.exp(2 * k)))
        case "beta":
            return one(jh.Beta(share, 8), stats.beta(8 * share, 8 - 8 * share))
        case "von_mises":
            return one(jh.VonMises((-1.0, 2.8)[k], 4), stats.vonmises(4, (-1.0, 2.8)[k]))
        case "bernoulli":
            return one(jh.Bernoulli(share), stats.bernoulli(share))
        case "binomial":
            return one(jh.Binomial(share, 6), stats.binom(6, share), trials=6)
        case "negative_binomial":
            return one(jh.NegativeBinomial(mean, 3), stats.nbinom(3, 3 / (3 + mean)))
        case "gaussian_mixture":
            ours = jh.GaussianMixture(
                [jh.Gaussian(mean, 0.25), jh.Gaussian(mean + 4, 1)], [0.3, 0.7]
            )
            return one(ours, Mixed([0.3, 0.7], stats.norm(mean, 0.5), stats.norm(mean + 4, 1)))
        case "zero_gamma" | "zero_poisson":
            inner = one(jh.Poisson(mean + 2), stats.poisson(mean + 2))
            inner = case("gamma", k) if name == "zero_gamma" else inner
            law = Mixed([0.2, 0.8], None, inner.columns["y"])
            return one(jh.ZeroInflated(inner.regime, 0.2), law, family=name[5:], zero_inflated="y")
        case "multinomial":
            shares = [share, 0.1, 0.9 - share]
            columns = {c: stats.binom(7, p) for c, p in zip("abc", shares, strict=True)}
            return Case(
                {"family": name}, jh.Multinomial(shares, 7), columns, stats.multinomial(7, shares)
            )
        case "spherical":
            columns = {"a": stats.norm(mean, 2), "b": stats.norm(-mean, 2)}
            return Case(
                {"covariance": name}, jh.Gaussian([mean, -mean], 4, spherical=True), columns
            )
    parts = {"step": "zero_gamma", "angle": "von_mises", "right": "bernoulli"}
    cases = {column: case(each, k) for column, each in parts.items()}
    families = {column: each.options["family"] for column, each in cases.items()}
    return Case(
        {"family": families, "zero_inflated": "step"},
        jh.Independent([each.regime for each in cases.values()]),
        {column: each.columns["y"] for column, each in cases.items()},
    )


NAMES = [
    *("gamma", "lognormal", "beta", "von_mises", "bernoulli", "binomial", "negative_binomial"),
    *("multinomial", "gaussian_mixture", "zero_gamma", "zero_poisson", "spherical", "mixed"),
]
STAY = 0.93


def truth(name):
    return jh.Switching(
        [case(name, k).regime for k in (0, 1)], [[STAY, 1 - STAY], [1 - STAY, STAY]]
    )


def drawn_table(name, length=500, seed=0):
    """Drawn without the library, with the true `regime` and a covariate `z` that has no effect."""
    rng = np.random.default_rng(seed)
    regimes = np.cumsum(rng.random(length) > STAY) % 2
    draws = [case(name, k).draw(length, rng) for k in (0, 1)]
    table = pd.DataFrame(
        np.where(regimes[:, None], *draws[::-1]), columns=list(case(name, 0).columns)
    )
    return table.assign(regime=regimes, z=rng.normal(size=length))

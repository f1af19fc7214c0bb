"""How the errors of a panel's series go together, so that their sample paths can be added up.

The forecaster predicts again from some past origins. Each error becomes a normal score, and the leading
principal components of those scores are the common factors of a normal copula. The scores are not centred,
so a bias that the series share counts as a common error. All of it is linear in the number of series.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxhmm.automatic.catalogue import Catalogue
from jaxhmm.automatic.distribution import Normals, StudentMixture
from jaxhmm.automatic.panel import Panel, Queries

Loadings = Float[np.ndarray, "series factor"]

# About so many past forecasts are made in all, from no fewer and no more origins than these.
FORECASTS, ORIGINS = 20_000, (3, 64)
# Of each, so many steps are scored at most.
SCORED_STEPS = 16
MOST_FACTORS = 32
# So many forecasts are made at a time.
BLOCK = 2000


def loadings_of(
    predict: Callable[[Panel, Queries], StudentMixture], catalogue: Catalogue, steps: int
) -> Loadings:
    """For forecasts of so many `steps`. No row has a length above one."""
    scores, shown = _past_scores(predict, catalogue, steps)
    sizes = np.linalg.norm(scores, axis=1, keepdims=True)
    vectors, singular, _ = np.linalg.svd(scores / sizes.clip(1e-12), full_matrices=False)
    # As in probabilistic PCA, the components that are left out tell how much of each is the series' own.
    kept = min(
        MOST_FACTORS, len(singular) // 2 if len(singular) < len(scores) else len(singular) - 1
    )
    common = np.square(singular[:kept]) - np.square(singular[kept:]).mean()
    # Small counts show only a part of their latent error, which hides as much of the correlation.
    loadings = vectors[:, :kept] * np.sqrt(common.clip(0) / shown[:, None])
    return loadings / np.linalg.norm(loadings, axis=1, keepdims=True).clip(1)


def with_factors(own: Normals, loadings: Loadings, factors: Normals) -> Normals:
    """Standard normals, of which each series takes a part from the `factors`, and the rest from its `own`."""
    own *= np.sqrt((1 - np.square(loadings).sum(1)).clip(0))[:, None, None]
    own += np.tensordot(loadings.astype(own.dtype), factors, 1)
    return own


def _past_scores(
    predict: Callable[[Panel, Queries], StudentMixture], catalogue: Catalogue, steps: int
) -> tuple[Float[np.ndarray, "series error"], Float[np.ndarray, " series"]]:
    """The scores, which are zero where there is none; and the share of its latent error that each shows.

    The origins lie in the later half of the data, and are counted back from each series' end, as steps are.
    """
    count, half = len(catalogue.begins), int(catalogue.lengths.max()) // 2
    reach = max(min(steps, half // 2), 1)
    ahead = np.unique(np.linspace(1, reach, SCORED_STEPS).round().astype(int))
    origins = int(np.clip(FORECASTS // count, *ORIGINS))
    farthest = np.clip(origins * reach, reach, max(half, reach))
    backs = np.unique(np.linspace(reach, farthest, origins).round().astype(int))
    scores, hidden = np.zeros((count, len(backs), len(ahead))), np.zeros(count)
    for series in np.array_split(np.arange(count), -(-count * len(backs) // BLOCK)):
        known = catalogue.lengths[series, None] - backs
        own, origin = np.nonzero(known > 0)
        if len(own):
            panel = Panel(catalogue, series)
            queries = panel.queries(own, known[own, origin], ahead)
            means, variances = predict(panel, queries).normal_scores(
                panel.values[queries.slots.T].ravel()
            )
            scores[series[own], origin] = means.reshape(len(own), -1)
            np.add.at(hidden, series[own], variances.reshape(len(own), -1).sum(1))
    seen = np.square(scores).sum((1, 2))
    return scores.reshape(count, -1), np.where(seen > 0, seen / (seen + hidden).clip(1e-300), 1)

"""Weights for a mixture of predictions."""

import numpy as np
from jaxtyping import Float


def stacking_weights(
    log_densities: Float[np.ndarray, "model row"], pseudo_rows: float = 0.0
) -> Float[np.ndarray, " model"]:
    """Those under which the mixture gives the rows the greatest density (Yao et al., 2018), by EM.

    Each model is also credited with `pseudo_rows`, which draw the weights towards equality.
    """
    densities = np.exp(log_densities - log_densities.max(0))
    weights = np.full(len(densities), 1 / len(densities))
    for _ in range(1000):
        credit = weights * (densities @ (1 / (weights @ densities))) + pseudo_rows
        weights, before = credit / credit.sum(), weights
        if (weights < before * (1 + 1e-5) + 1e-300).all():  # That bounds what is left to gain.
            break
    return weights

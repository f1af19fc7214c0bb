"""Values that are far from all their neighbours, as a mistyped one is."""

import numpy as np
from jaxtyping import Float

from jaxhmm.support.arrays import is_rounding, quantile_of

Values = Float[np.ndarray, "row series"]

# An outlier lies so many large changes away from all its neighbours. For normal noise that is 14 sd.
FAR = 6


def excess(y: Values, season: int, least: np.ndarray | float = 0.0) -> Values:
    """How far each outlier lies beyond one large change from its neighbours. It is zero for other values.

    A neighbour is the row before or after, or the same row of the cycle before or after. So a seasonal peak
    is no outlier, and neither is a shift, from its second row. A large change is no smaller than `least`.
    """
    padded = np.pad(y, [(season, season), (0, 0)], constant_values=np.nan)
    shifts = sorted({-season, -1, 1, season})
    neighbours = np.array([padded[season + shift :][: len(y)] for shift in shifts])
    beyond = y - np.fmin(np.fmax(y, np.fmin.reduce(neighbours)), np.fmax.reduce(neighbours))
    large = np.full(y.shape[1], np.nan)
    for sizes in np.abs(y - neighbours[: len(shifts) // 2]):
        # Where most changes are zero, the others tell what is large.
        moves = np.where(sizes > 0, sizes, np.nan)
        own = np.maximum(quantile_of(sizes, 0.9), 2 * quantile_of(moves, 0.5))
        large = np.fmin(large, np.where(own > 0, own, np.nan))
    large = np.maximum(large, np.nan_to_num(least))
    is_far = (np.abs(beyond) > FAR * large) & ~is_rounding(beyond, y)
    return np.where(is_far, beyond - np.sign(beyond) * large, 0)

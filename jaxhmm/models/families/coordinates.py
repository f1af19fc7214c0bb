"""Each target as a point, so that distances between its values make sense whatever its family.

A number is itself, an angle is its place on the unit circle, and a category is its indicators.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.models.families.base import Family
from jaxhmm.models.families.catalogue import are_circular, family_of_each
from jaxhmm.models.families.categorical import Categorical
from jaxhmm.models.families.compound import Independent
from jaxhmm.models.values import Output, Targets
from jaxhmm.support.arrays import Array, namespace

# One array for each target.
Points = list[Float[Array, "_ time"]]


def observed_points(family: Family, targets: Targets) -> Points:
    """Those of the `targets`."""
    xp, points = namespace(targets), []
    parts = family_of_each(family, len(targets), whole=True)
    for values, part, is_angle in zip(
        targets, parts, are_circular([family], len(targets)), strict=True
    ):
        if isinstance(part, Categorical):
            points.append(1.0 * (np.arange(part.n_kinds)[:, None] == values[None]))
        else:
            points.append(xp.stack([xp.cos(values), xp.sin(values)]) if is_angle else values[None])
    return points


def mean_points(family: Family, output: Output) -> Points:
    """Those of the means: for an angle its mean direction, and for categories their probabilities."""
    if isinstance(family, Independent):
        return [each for part, own, _ in family.split(output) for each in mean_points(part, own)]
    if isinstance(family, Categorical):
        return [jnp.exp(family.log_probabilities(output))]
    return observed_points(family, family.mean(output))

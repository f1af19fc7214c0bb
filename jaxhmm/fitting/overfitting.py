"""Signs that a network fitted without a prior will not hold on new data."""

import numpy as np
from jaxtyping import Float

from jaxhmm.fitting.problem import Problem
from jaxhmm.models.experts.base import Expert, connections_of
from jaxhmm.models.experts.linear import is_linear
from jaxhmm.models.families.base import experts_of
from jaxhmm.models.parameters.table import FIXED, table_of
from jaxhmm.models.switching import Switching

# Without weight decay, and with it.
ROWS_PER_WEIGHT = 20, 10
# Between standardised values, a unit with a larger weight is a step, or cancels another.
RUNAWAY = 100
CURE = "To forecast, fit with prior='auto', and build any network of hidden units with skip=True."


def overfitting_notes(
    problem: Problem, model: Switching, occupancy: Float[np.ndarray, " regime"]
) -> list[str]:
    """`model` is the estimate, whose regimes explain so many rows."""
    networks = [k for k, r in enumerate(model.regimes) if any(map(_is_network, experts_of(r)))]
    if problem.prior is not None or not networks:
        return []
    data = problem.data
    table = table_of(model, data)
    is_weight, regime = table.is_coefficient & (table.source != FIXED), table.regime
    counts = {k: np.count_nonzero(is_weight & (regime == k)) for k in networks}
    k = min(networks, key=lambda k: occupancy[k] / max(counts[k], 1))
    whose = f"Regime {k}'s network" if model.n_regimes > 1 else "The network"
    has_decay = bool(problem.objective.weight_decay)
    if occupancy[k] * data.targets.shape[1] < ROWS_PER_WEIGHT[has_decay] * counts[k]:
        harm = "it will underestimate the noise"
        if not has_decay:
            harm = f"it may predict new rows far worse than a straight line, and {harm}"
        return [
            f"{whose} has {counts[k]} weights, and only {occupancy[k]:.0f} rows to fit them: "
            f"{harm}. {CURE}"
        ]
    is_watched = is_weight & np.isin(regime, networks) & table.is_weight
    sizes = np.abs(problem.theta_of(model)) * is_watched
    if sizes.max() > RUNAWAY:
        return [
            f"A network's weights have run away: one is {sizes.max():.3g} in standardised units, so "
            f"a slightly unusual row can get a wild prediction. {CURE}"
        ]
    return []


def _is_network(expert: Expert) -> bool:
    """A linear expert is none, and neither is a network whose units have all been pruned."""
    if is_linear(expert):
        return False
    from_units = [each.weight for each in connections_of(expert) if each.source > 0]
    return not from_units or all(np.any(weight) for weight in from_units)

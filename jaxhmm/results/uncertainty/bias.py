"""Draws of an autoregression, corrected for its bias in short series.

Maximum likelihood understates persistence: from 30 rows, a weight of 0.9 comes out as 0.77 on average.
Bands about that estimate are too narrow many steps ahead. The bias is that of Pope (1990), and as in
Kilian (1998), a draw takes only so much of the correction as leaves it stationary.
"""

import numpy as np
from jaxtyping import Float

from jaxhmm.data.design import Design, complete_transition_inputs
from jaxhmm.data.scales import Scale
from jaxhmm.models.experts.linear import is_linear
from jaxhmm.models.families.traits import has_additive_noise
from jaxhmm.models.linear_form import DENSE, companions
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.base import matrices_at
from jaxhmm.models.vectors import positions, unflatten

# The shares of the correction that a draw tries, in turn.
SHARES = 1, 0.75, 0.5, 0.25
# The bias comes from the responses to a shock over at most so many steps.
MOST_STEPS = 1000


def is_autoregression(model: Switching) -> bool:
    """Whether each regime is linear in the targets' own lags, and small enough for its roots to be found."""
    size = max(model.lags or (0,)) * model.regimes[0].count_targets()
    return (
        0 < size <= DENSE
        and not (model.links or model.has_memory)
        and all(
            is_linear(regime.expert)
            and regime.expert.count_outputs() == regime.count_targets()
            and has_additive_noise(regime)
            for regime in model.regimes
        )
    )


def corrected(
    model: Switching,
    data: Design,
    root: Float[np.ndarray, "parameter free"],
    draws: Float[np.ndarray, "draw parameter"],
) -> Float[np.ndarray, "draw parameter"]:
    """`draws` about the estimate `model`, whose covariance is `root @ root.T`, less its bias.

    Pope's bias is minus that covariance times a vector. So it leaves alone what is fixed, keeps together
    what is shared, and moves the intercepts along with the weights.
    """
    matrices = companions(model, Scale())
    is_stationary = _radii(matrices) < 1
    stays = (
        np.asarray(matrices_at(model.chain, complete_transition_inputs(data))).mean(0).diagonal()
    )
    lags, targets = np.array(model.lags), data.targets.shape[1]
    columns = ((lags[:, None] - 1) * targets + np.arange(targets)).ravel()
    pull, steps = np.zeros(len(root)), min(data.n_obs // int(data.first.sum()), MOST_STEPS)
    for k in np.flatnonzero(is_stationary):
        places = positions(model).regimes[k].expert.weight[:, : len(columns)]  # pyright: ignore
        # A shock works through a regime's weights only for as long as the regime lasts.
        pull[places] = _pope_terms(stays[k] * matrices[k], targets, steps)[:, columns]
    correction, draws, waiting = root @ (pull @ root), draws.copy(), np.arange(len(draws))
    for share in SHARES:
        moved = draws[waiting] + share * correction
        radii = [_radii(companions(unflatten(model, each), Scale())) for each in moved]
        fits = (np.reshape(radii, (len(moved), len(matrices)))[:, is_stationary] < 1).all(1)
        draws[waiting[fits]], waiting = moved[fits], waiting[~fits]
    return draws


def _pope_terms(
    matrix: Float[np.ndarray, "lag lag"], targets: int, steps: int
) -> Float[np.ndarray, "target lag"]:
    """The sum over h of Aʰ + A²ʰ⁺¹ + tr(Aʰ⁺¹) Aʰ, transposed. A series of n rows has n - h pairs h apart."""
    roots = np.linalg.eigvals(matrix)
    response, total = np.eye(len(matrix))[:, :targets], np.zeros((len(matrix), targets))
    for h in range(steps):
        weight = 1 + h % 2 + (roots ** (h + 1)).sum().real
        total += (1 - (h + 1) / steps) * weight * response
        response = matrix @ response
    return total.T


def _radii(matrices: Float[np.ndarray, "regime lag lag"]) -> Float[np.ndarray, " regime"]:
    return np.abs(np.linalg.eigvals(matrices)).max(1)

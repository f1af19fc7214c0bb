"""Draws from a normal approximation to the posterior about each good start, with its networks linearised.

Those of an autoregression with no prior are corrected for its bias in short series. Maximum likelihood
understates persistence: from 30 rows, a weight of 0.9 comes out as 0.77 on average, and bands about that
estimate are too narrow many steps ahead. The bias is that of Pope (1990), and as in Kilian (1998), a draw
takes only so much of the correction as leaves it stationary.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float, Int

from jaxhmm.data.design import Design, complete_transition_inputs
from jaxhmm.data.scales import Scale
from jaxhmm.fitting.estimation import restored
from jaxhmm.fitting.problem import Problem
from jaxhmm.forecasting.batching import Steps, Stepwise
from jaxhmm.forecasting.mixture import stacking_weights
from jaxhmm.models.experts.base import experts_in
from jaxhmm.models.experts.layers import is_curved, is_linear
from jaxhmm.models.families.catalogue import has_additive_noise, has_trait
from jaxhmm.models.families.state_space import are_stationary
from jaxhmm.models.inference import WeightedModels, infer
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.stability import DENSE, companions
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.base import matrices_at
from jaxhmm.models.values import evolve, flatten, positions
from jaxhmm.results.uncertainty.curvature import (
    MAX_PARAMETERS,
    curvature,
    positive_part,
    prior_curvature,
    pseudo_inverse,
    symmetric_root,
)

# A prediction averages over at most this many draws.
MAX_MODELS = 400
# A log scale or a log-odds that is less certain than this lies by a boundary, and is far from normal.
WIDEST = 2.5
# The training rows cannot tell well which start will hold, so each is credited with this many.
PSEUDO_ROWS = 16
# So many standard deviations reach no bound.
SMALL_STEP = 1e-3
# The shares of the correction for bias that a draw tries, in turn.
SHARES = 1, 0.75, 0.5, 0.25
# The bias comes from the responses to a shock over at most so many steps.
MOST_STEPS = 1000


class Draws(NamedTuple):
    """Equally weighted flat parameters, in the user's units.

    Draw i comes from the start or the chain `origins[i]`. Where there are `modes`, each draw's networks are
    linearised about that of its start.
    """

    values: Float[np.ndarray, "draw parameter"]
    origins: Int[np.ndarray, " draw"]
    modes: Float[np.ndarray, "start parameter"] | None = None
    divergences: int = 0
    notes: tuple[str, ...] = ()

    def for_prediction(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The values that a prediction averages over, and those about which each is linearised."""
        chosen: Int[np.ndarray, " draw"] = np.arange(len(self.values))
        if len(chosen) > MAX_MODELS:  # In pairs, since neighbours may be mirror images.
            pairs = np.linspace(0, len(chosen) // 2 - 1, MAX_MODELS // 2).astype(int)
            chosen = (2 * pairs[:, None] + [0, 1]).ravel()
        return self.values[chosen], None if self.modes is None else self.modes[self.origins[chosen]]


class Approximation(NamedTuple):
    """The posterior near `theta`: its free parameters move by `root @ normal draws`.

    `determined` says how far the data, and not the prior, settle each. Those `held` do not move.
    """

    theta: Float[np.ndarray, " parameter"]
    root: Float[np.ndarray, "free free"]
    determined: Float[np.ndarray, " free"]
    held: Bool[np.ndarray, " free"]


@Stepwise
def laplace(
    problem: Problem,
    starts: Sequence[Switching],
    count: int,
    seed: int,
    stack: bool = True,
    unbiased: bool = False,
) -> Steps[Draws]:
    """`count` draws to predict by, shared among the `starts` by stacking or else equally.

    The first start is the best. The draws come in mirror images, so that a few give a steady average.
    If they are to be `unbiased`, those of an autoregression are corrected for its bias in short series.
    """
    centres = np.array(list(map(flatten, starts)))
    if len(problem.objective.parameters.source) > MAX_PARAMETERS:
        note = (
            f"With over {MAX_PARAMETERS:,} parameters, predictions average over the good starts but "
            "leave out the uncertainty about each. Their bands are too narrow."
        )
        return Draws(centres, np.arange(len(starts)), notes=(note,))
    modes = []
    for model in starts:
        is_base = model is problem.model
        theta = problem.objective.parameters.base if is_base else problem.theta_of(model)
        modes.append((yield from approximation_at.steps(problem, np.asarray(theta))))
    weights = np.full(len(modes), 1 / len(modes))
    if stack and len(modes) > 1:
        # Rows that a model was fitted to flatter it by about its effective number of parameters.
        fair = [
            _log_densities(problem, m.theta) - m.determined.sum() / problem.data.n_obs
            for m in modes
        ]
        weights = stacking_weights(np.array(fair), PSEUDO_ROWS)
    pairs = _shared_out(weights, -(-count // 2))
    thetas = []
    for number, (mode, size) in enumerate(zip(modes, pairs, strict=True)):
        normals = _balanced_normals(size, len(mode.root), np.random.default_rng([seed, number]))
        thetas.append(_draws_about(mode, problem, normals))
    origins = np.repeat(np.arange(len(modes)), 2 * pairs)
    if (values := (yield from restored(problem, np.concatenate(thetas)))) is None:
        values = problem.restored_values(np.concatenate(thetas))
    if unbiased and _is_autoregression(problem.model):
        for number in np.unique(origins):
            root, own = _in_user_units(problem, modes[number]), origins == number
            values[own] = _corrected(starts[number], problem.data, root, values[own])
    return Draws(values, origins, centres, notes=_held_notes(problem, modes[0]))


def independent_draws(
    problem: Problem, count: int, seed: int
) -> Float[np.ndarray, "draw parameter"]:
    """Draws to tabulate, about the estimate alone and in standard units.

    If they outnumber the parameters, the normal draws behind them are standardised, which takes most of
    the Monte Carlo error out of means and covariances.
    """
    mode = approximation_at(problem, problem.theta_of(problem.model))
    normals = np.random.default_rng(seed).normal(size=(count, len(mode.root)))
    if count > len(mode.root):
        left, _, right = np.linalg.svd(normals - normals.mean(0), full_matrices=False)
        normals = left @ right * np.sqrt(count)
    return _draws_about(mode, problem, normals)


@Stepwise
def approximation_at(problem: Problem, theta: np.ndarray) -> Steps[Approximation]:
    """The approximation at an optimum. A parameter that is by a boundary is held there."""
    objective, table, regimes = problem.objective, problem.table, problem.model.regimes
    parameters, free = objective.parameters, table.free
    of_prior = yield from prior_curvature.steps(objective, theta)
    if problem.covariance is not None:
        # Splines were integrated out, so the noise's estimate allows for their freedom already.
        of_data = np.zeros_like(of_prior)
    elif any(map(is_curved, experts_in(problem.model))):
        tangent = evolve(parameters, linearised_at=theta, forbids_violation=False)
        bare = evolve(objective, parameters=tangent, prior=None, weight_decay=np.zeros(()))
        # A state's variance can leave the likelihood far from concave, which the scores' spread never is.
        of_data = curvature(bare, theta, "outer_product" if problem.model.has_state else "observed")
    else:
        of_data = (yield from curvature.steps(objective, theta)) - of_prior
    # Away from its own maximum a likelihood may curve upwards, which is no information.
    of_data = positive_part(of_data)
    precision = of_data + of_prior
    if problem.covariance is not None:
        precision = pseudo_inverse(problem.covariance[0])[0]

    # A weight or a bias of a regime whose outputs are on the scale of the data.
    located = [k for k, regime in enumerate(regimes) if "location" in regime.output_units.values()]
    is_linear = (table.is_coefficient & ~table.is_noise & np.isin(table.regime, located))[free]
    is_bounded = np.minimum(theta - parameters.lower, parameters.upper - theta)[free] < 1e-3
    may_be_held = ~is_linear & (of_prior.diagonal() <= 1e-6)
    held = is_bounded | (may_be_held & (precision.diagonal() < WIDEST**-2))
    while True:
        covariance, _ = pseudo_inverse(precision * np.outer(~held, ~held))
        excess = np.where(may_be_held, covariance.diagonal(), 0)
        if excess.max(initial=0) <= WIDEST**2:
            break
        held[excess.argmax()] = True
    root = np.where(held[:, None], 0, symmetric_root(covariance))
    return Approximation(np.asarray(theta), root, (covariance * of_data).sum(1), held)


def _in_user_units(problem: Problem, mode: Approximation) -> Float[np.ndarray, "parameter free"]:
    """The mode's `root`, for every parameter. The change of units is affine, but for its bounds."""
    thetas = np.tile(mode.theta, (1 + len(mode.root), 1))
    thetas[1:, problem.table.free] += SMALL_STEP * mode.root.T
    centre, *moved = problem.restored_values(thetas)
    return (np.array(moved) - centre).T / SMALL_STEP


def _log_densities(problem: Problem, theta: Theta) -> Float[np.ndarray, " row"]:
    """That of each observed row, given those before it."""
    rows = problem.objective.rows
    models = WeightedModels.alone(problem.objective.parameters.model(theta), rows)
    found = infer(models, rows, "log_evidence", "predicted")
    return scipy.special.logsumexp(found.log_evidence[0], 1, found.predicted[0])[rows.observed]


def _draws_about(
    mode: Approximation, problem: Problem, normals: Float[np.ndarray, "draw free"]
) -> Float[np.ndarray, "draw parameter"]:
    """Normal draws, but for each spread, which is drawn as a linear regression's variance would be.

    Its rows are fewer by the weights that the data determine, and it scales those weights' draws.
    That makes the posterior of a linear Gaussian model under a flat prior exact.
    """
    table, moves = problem.table, normals @ mode.root.T
    free, source, regime_of = np.flatnonzero(table.free), table.source, table.regime
    factors = np.where(table.spread_factor, table.spread_factor, table.is_log_scale)
    for k, regime in enumerate(problem.model.regimes):
        if has_trait([regime], "tracks_volatility"):  # Its spread is only a part of its variance.
            factors[regime_of == k] = 0
    is_weight = (table.is_coefficient & ~table.is_noise)[free]
    log_ratios, counts = np.zeros(moves.shape), np.zeros(len(free))
    for j in np.flatnonzero((factors[free] > 0) & (mode.root.diagonal() > 0)):
        regimes = regime_of[source == free[j]]
        own = is_weight & np.isin(free, source[np.isin(regime_of, regimes)])
        targets = np.count_nonzero(factors[regime_of == regimes[0]])
        deviation, factor = np.linalg.norm(mode.root[j]), factors[free[j]]
        rows = (factor / deviation) ** 2 / 2
        freedom = max(rows - mode.determined[own].sum() / targets, rows / 4)
        if freedom < 2:  # The tail of so few would be absurd, and a normal draw serves.
            continue
        below = scipy.special.ndtr(moves[:, j] / deviation)
        log_ratio = np.log(rows / scipy.special.chdtri(freedom, below)) / 2
        moves[:, j] = factor * log_ratio
        log_ratios[:, own] += log_ratio[:, None]
        counts += own
    if problem.prior is None:
        deviations = np.linalg.norm(mode.root, axis=1)
        shares = table.is_share[free] & (deviations > 0)
        moves[:, shares] = _as_beta(moves[:, shares], mode.theta[free[shares]], deviations[shares])
    thetas = np.tile(mode.theta, (len(moves), 1))
    thetas[:, free] += moves * np.exp(log_ratios / counts.clip(1))
    if problem.model.has_state:
        return np.array([_with_a_likelihood(problem, mode.theta, theta) for theta in thetas])
    return thetas


def _with_a_likelihood(problem: Problem, mode: Theta, draw: Theta) -> Theta:
    """A state that is not stationary has none, so such a draw is moved back towards the `mode`."""
    trials = (mode + share * (draw - mode) for share in 0.8 ** np.arange(30))
    model = problem.objective.parameters.model
    return next((each for each in trials if are_stationary(model(each).regimes)), mode)


def _as_beta(
    moves: Float[np.ndarray, "draw share"], log_odds: np.ndarray, deviations: np.ndarray
) -> Float[np.ndarray, "draw share"]:
    """Normal moves of log-odds, reshaped so that each probability has a beta distribution.

    With no prior, a rare event's log-odds are far from normal, and normal draws would make it much likelier.
    """
    special, side = scipy.special, np.where(log_odds > 0, -1, 1)
    rarer = special.expit(side * log_odds).clip(1e-12)
    trials = 1 / (deviations**2 * rarer * (1 - rarer))
    drawn = special.betaincinv(
        trials * rarer, trials * (1 - rarer), special.ndtr(side * moves / deviations)
    )
    return side * (special.logit(drawn.clip(1e-30, 1 - 1e-12)) - special.logit(rarer))


def _balanced_normals(
    pairs: int, size: int, rng: np.random.Generator
) -> Float[np.ndarray, "2*pairs size"]:
    """Mirror images side by side, whose covariance is as near the identity as their number allows."""
    left, _, right = np.linalg.svd(rng.normal(size=(pairs, size)), full_matrices=False)
    half = left @ right * np.sqrt(max(pairs, size))
    return np.stack([half, -half], 1).reshape(2 * pairs, size)


def _shared_out(weights: np.ndarray, total: int) -> Int[np.ndarray, " start"]:
    """Whole shares of `total`, by the largest remainders. The best start keeps at least one."""
    shares = np.floor(weights * total).astype(int)
    shares[np.argsort(shares - weights * total, kind="stable")[: total - shares.sum()]] += 1
    if not shares[0]:
        shares[[0, shares.argmax()]] += 1, -1
    return shares


def _held_notes(problem: Problem, mode: Approximation) -> tuple[str, ...]:
    if not len(held := problem.table.names[problem.table.free][mode.held]):
        return ()
    listed = ", ".join([*held[:5], "…"] if len(held) > 5 else held)
    cure = "Fit with prior='auto', or use" if problem.prior is None else "For them, use"
    return (
        f"The posterior of {listed} lies by a boundary and is far from normal, so the draws hold "
        f"them at their estimates. {cure} posterior(method='nuts').",
    )


def _is_autoregression(model: Switching) -> bool:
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


def _corrected(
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
    moves = np.asarray(matrices_at(model.chain, complete_transition_inputs(data))).mean(0)
    lags, targets = np.array(model.lags), data.targets.shape[1]
    columns = ((lags[:, None] - 1) * targets + np.arange(targets)).ravel()
    pull, steps = np.zeros(len(root)), min(data.n_obs // int(data.first.sum()), MOST_STEPS)
    places = np.array([each.expert.weight[:, : len(columns)] for each in positions(model).regimes])  # pyright: ignore
    for k in np.flatnonzero(is_stationary):
        # A shock works through a regime's weights only for as long as the regime lasts.
        pull[places[k]] = _pope_terms(moves[k, k] * matrices[k], targets, steps)[:, columns]
    correction = root @ (pull @ root)
    draws, waiting = draws.copy(), np.arange(len(draws))
    for share in SHARES:
        moved = draws[waiting] + share * correction
        each = np.tile(matrices, (len(moved), 1, 1, 1))
        each[:, :, :targets, columns] = moved[:, places]
        fits = (_radii(each)[:, is_stationary] < 1).all(1)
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


def _radii(matrices: Float[np.ndarray, "*regime lag lag"]) -> Float[np.ndarray, "*regime"]:
    return np.abs(np.linalg.eigvals(matrices)).max(-1)

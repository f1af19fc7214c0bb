"""Starting values with real variety.

A start shares the rows among the regimes by one of several rules, since regimes may differ in
level, in spread, in dynamics or in era, and lets each regime fit its share. It is NumPy, so for
the built-in families it compiles nothing.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float, Int

from jaxhmm.data.design import Design
from jaxhmm.data.rows import Rows
from jaxhmm.models.experts.base import Sample
from jaxhmm.models.experts.linear import Linear
from jaxhmm.models.families.base import Family, has_recursion
from jaxhmm.models.families.hooks import overrides
from jaxhmm.models.parameters.free import FreeParameters
from jaxhmm.models.parameters.units import (
    feed_standard_units,
    in_units,
    is_fed_standard_units,
    rescaled,
    standard_units,
    standardised,
)
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.table import sticky
from jaxhmm.models.values import evolve
from jaxhmm.models.vectors import count, flatten, unflatten
from jaxhmm.support.arrays import Array
from jaxhmm.support.compiling import Compiled, float64
from jaxhmm.support.ownership import is_built_in

MAX_ROWS = 20_000
# More regimes than this are seldom found by cutting one score into bands.
FEW_REGIMES = 4
Generator = np.random.Generator
Labels = Int[np.ndarray, " time"]
ROWS, MAX_PARAMETERS = 256, 16
# The steps tried, which reach a scale of any size whether it is stored as it is or as its log.
SIZES = np.append(np.arange(41), np.geomspace(100, 1e12, 21))


def random_starts(model: Switching, rows: Rows, seed: int, first: int = 0) -> Iterator[Switching]:
    """An endless run of starts, from number `first`. The nth is the same however many are taken."""
    pooled = excerpt(rows)
    errors = pooled_errors(pooled)
    rules = RULES
    if model.n_regimes > FEW_REGIMES:
        rules = [each for rule in RULES for each in (_by_means, rule)]
    for number in itertools.count(first):
        rng = np.random.default_rng([seed, number])
        rule = rules[number % len(rules)]
        labels = rule(pooled, errors, model.n_regimes, rng)
        # Regimes that differ in kind should each get a turn at every share of the rows.
        order = rng.permutation(model.n_regimes) if number % 2 or number >= 8 else None
        labels = _agreeing(labels if order is None else order[labels], rows, model.n_regimes)
        yield _fit_shares(model, pooled, labels, rng)


def start_from_labels(model: Switching, rows: Rows, labels: Labels, rng: Generator) -> Switching:
    """The start that gives each observed row the regime in `labels`."""
    kept = np.isin(np.flatnonzero(rows.observed), _excerpted(rows))
    return _fit_shares(model, excerpt(rows), labels[kept], rng)


def first_guess(model: Switching, data: Design) -> Switching:
    """A start in the user's units, with regimes in order of level and the chain left as it is."""
    units = standard_units(model, data)
    pooled = excerpt(rows := in_units(data, units))
    ranks = pooled.outputs[0].argsort().argsort()
    with float64():
        standard = standardised(unflatten(model, np.array(flatten(model), float)), units, rows)
        labels = _agreeing(ranks * model.n_regimes // len(ranks), rows, model.n_regimes)
        guess = _fit_shares(standard, pooled, labels, np.random.default_rng(0))
    guess = unflatten(model, flatten(rescaled(guess, units.inverse())))
    is_guessed = data.transition_inputs.size and is_built_in(model.chain)
    return evolve(guess, start=model.start, chain=guess.chain if is_guessed else model.chain)


def guessed_again(model: Switching, data: Design, part: Design) -> Switching:
    """If `model` holds the first guess for `data`, that for `part`, which owes nothing to the rest."""
    parameters = FreeParameters.of(model, data)

    def guess(model: Switching, rows: Design) -> Switching:
        return unflatten(model, parameters.values(parameters.nearest(first_guess(model, rows))))

    if any(map(is_fed_standard_units, model.regimes)):
        # A guess disturbs the module's values, so only its units show what it was built on.
        units = [jax.tree.leaves(each) for each in (model, feed_standard_units(model, data))]
        is_guess = all(map(np.array_equal, *units))
    else:
        is_guess = np.allclose(flatten(guess(model, data)), flatten(model), rtol=1e-9, atol=0)
    return guess(feed_standard_units(model, part), part) if is_guess else model


def log_noise_scale(rows: Rows) -> float:
    """The log of the smallest error scale that one linear regression leaves in any target."""
    return float(np.log(pooled_errors(excerpt(rows)).std(1).min() + 1e-300))


def pooled_errors(sample: Sample) -> Float[np.ndarray, "target time"]:
    """The errors of one linear regression on all the rows."""
    blank = Linear(np.zeros((len(sample.outputs), len(sample.inputs))))
    return sample.outputs - blank.start(sample, np.random.default_rng(0))(sample.inputs)


def excerpt(rows: Rows) -> Sample:
    """The observed rows; of a long series, evenly spaced stretches. A missing cell repeats the last."""
    kept, targets = _excerpted(rows), rows.targets
    if rows.present is not None:
        last = np.maximum.accumulate(np.where(rows.present, np.arange(rows.length), 0), 1)
        targets = np.take_along_axis(targets, np.maximum(last, rows.present.argmax(1)[:, None]), 1)
    inputs, outputs = (np.ascontiguousarray(part[:, kept]) for part in (rows.regressors, targets))
    return Sample(inputs, outputs, np.ones(len(kept)))


def _excerpted(rows: Rows) -> Int[np.ndarray, " row"]:
    kept = np.flatnonzero(rows.observed)
    if len(kept) <= MAX_ROWS:
        return kept
    begins = np.linspace(0, len(kept) - 200, MAX_ROWS // 200).astype(int)
    return kept[(begins[:, None] + np.arange(200)).ravel()]


def _agreeing(labels: Labels, rows: Rows, regimes: int) -> Labels:
    """`labels`, renumbered to agree best with the regimes that are known, and then corrected by them."""
    if rows.known is None:
        return labels
    known = np.asarray(rows.known)[_excerpted(rows)]
    agreement = np.bincount(labels * (regimes + 1) + known, minlength=regimes * (regimes + 1))
    _, renumbered = scipy.optimize.linear_sum_assignment(
        agreement.reshape(regimes, -1)[:, 1:], maximize=True
    )
    return np.where(known > 0, known - 1, renumbered[labels])


def _fit_shares(model: Switching, pooled: Sample, labels: Labels, rng: Generator) -> Switching:
    regimes = []
    for k, regime in enumerate(model.regimes):
        # A little weight on every row keeps a small or constant share from starting collapsed.
        own = labels == k
        weights = own + rng.choice([0.002, 0.05]) * max(own.mean(), 1e-3)
        regime = regime.starting_values(pooled.inputs, pooled.outputs, weights, rng)
        regime = polished(regime, pooled._replace(weights=weights))
        if model.mean_adjusted:
            mean = pooled.outputs @ weights / weights.sum()
            regime = evolve(regime, expert=evolve(regime.expert, bias=mean))
        regimes.append(regime)

    size = model.n_regimes
    if rng.random() < 0.5:
        moves = np.bincount(labels[:-1] * size + labels[1:], minlength=size**2).reshape(size, size)
        transition = moves + 0.02 * moves.sum(1, keepdims=True) / size + 0.5
    else:
        transition = sticky(size, rng.uniform(0.6, 0.97, size))
    start = model.start and model.start.start(rng.dirichlet(np.full(size, 4.0), 1))
    if (dwell := model.dwell) is not None:
        stays = transition.sum(1) / (transition * (1 - np.eye(size))).sum(1)
        dwell = dwell.start(np.minimum(stays, dwell.sub_states))
    chain = model.chain.start(transition, rng)
    return evolve(model, regimes=tuple(regimes), chain=chain, start=start, dwell=dwell)


def _by_rank(score: np.ndarray, regimes: int, rng: Generator) -> Labels:
    """Cut a score into bands of random sizes."""
    sizes = rng.dirichlet(np.full(regimes, rng.choice([1.5, 8.0]))) + 0.05
    return np.searchsorted(np.quantile(score, np.cumsum(sizes)[:-1] / sizes.sum()), score)


def _smoothed(score: np.ndarray, rng: Generator) -> np.ndarray:
    width = min(int(rng.choice([1, 3, 9])), len(score))
    return np.convolve(score, np.ones(width), "same")


def _project(values: np.ndarray, rng: Generator) -> np.ndarray:
    return (rng.normal(size=len(values)) if len(values) > 1 else np.ones(1)) @ values


def _by_level(sample: Sample, errors: np.ndarray, regimes: int, rng: Generator) -> Labels:
    return _by_rank(_smoothed(_project(sample.outputs, rng), rng), regimes, rng)


def _by_spread(sample: Sample, errors: np.ndarray, regimes: int, rng: Generator) -> Labels:
    return _by_rank(_smoothed(np.abs(_project(errors, rng)), rng), regimes, rng)


def _by_error(sample: Sample, errors: np.ndarray, regimes: int, rng: Generator) -> Labels:
    return _by_rank(_smoothed(_project(errors, rng), rng), regimes, rng)


def _by_slope(sample: Sample, errors: np.ndarray, regimes: int, rng: Generator) -> Labels:
    """By the way each row pulls on the regression's coefficients."""
    if not len(sample.inputs):
        return _by_cluster(sample, errors, regimes, rng)
    pull = _project(errors, rng) * _project(sample.inputs, rng)
    return _by_rank(_smoothed(pull, rng), regimes, rng)


def _by_cluster(sample: Sample, errors: np.ndarray, regimes: int, rng: Generator) -> Labels:
    """By the nearest of a few rows, drawn far apart as in k-means++."""
    points, distances = sample.outputs, []
    nearest = np.ones(points.shape[1])
    for _ in range(regimes):
        centre = points[:, rng.choice(len(nearest), p=nearest / nearest.sum()), None]
        distances.append(np.square(points - centre).sum(0))
        nearest = np.minimum(nearest if len(distances) > 1 else np.inf, distances[-1] + 1e-12)
    return np.argmin(distances, 0)


def _by_means(sample: Sample, errors: np.ndarray, regimes: int, rng: Generator) -> Labels:
    """By k-means, from those clusters."""
    labels, points = _by_cluster(sample, errors, regimes, rng), sample.outputs
    for _ in range(10):
        sums = np.array([np.bincount(labels, each, regimes) for each in points])
        centres = sums / np.bincount(labels, minlength=regimes).clip(1)
        labels = (points.T @ centres - np.square(centres).sum(0) / 2).argmax(1)
    return labels


def _by_stretch(sample: Sample, errors: np.ndarray, regimes: int, rng: Generator) -> Labels:
    """A short stretch of time for each regime, on the chance that it lies within one."""
    length = errors.shape[1]
    width = min(int(rng.choice([2, 4, 10]) * (len(sample.inputs) + 3)), max(length // regimes, 1))
    fits = []
    for begin in rng.integers(length - width + 1, size=regimes):
        weights = np.full(length, 0.5 / length)
        weights[begin : begin + width] = 1
        part = Sample(sample.inputs, errors, weights)
        local = Linear(np.zeros((len(errors), len(sample.inputs)))).start(part, rng)
        squares = np.square(errors - local(sample.inputs))
        variance = (squares @ weights / weights.sum())[:, None] + 1e-12
        fits.append((squares / variance + np.log(variance)).sum(0))
    window = np.ones(min(int(rng.choice([1, 5])), length))
    return np.argmin([np.convolve(each, window, "same") for each in fits], 0)


def _by_era(sample: Sample, errors: np.ndarray, regimes: int, rng: Generator) -> Labels:
    return _by_rank(np.arange(errors.shape[1]), regimes, rng)


RULES: tuple[Callable[[Sample, np.ndarray, int, Generator], Labels], ...] = (
    _by_level,
    _by_spread,
    _by_stretch,
    _by_error,
    _by_cluster,
    _by_slope,
    _by_era,
    _by_stretch,
)


def polished(regime: Family, sample: Sample) -> Family:
    """`regime` with each of its own parameters moved, in turn, if it is far from suiting `sample`."""
    if overrides(regime, "starting_values") or has_recursion(regime):
        return regime
    if len(own := range(count(regime.expert), count(regime))) > MAX_PARAMETERS:
        return regime
    shares = sample.weights.cumsum() / sample.weights.sum()
    rows = np.searchsorted(shares, (np.arange(ROWS) + 0.5) / ROWS)
    values = np.array(flatten(regime))
    for place in own:
        steps = np.concatenate([SIZES, -SIZES])[:, None] * (np.arange(len(values)) == place)
        fits = _mean_log_density(
            regime, values + steps, sample.inputs[:, rows], sample.outputs[:, rows]
        )
        climbs = [_while_rising(each) for each in np.split(np.asarray(fits), 2)]
        side = int(climbs[1].max() > climbs[0].max())
        # The shortest step that comes near the best, so that a sensible value stays as it is.
        values = (
            values + steps[side * len(SIZES) + np.argmax(climbs[side] >= climbs[side].max() - 1)]
        )
    return unflatten(regime, values)


def _while_rising(fits: np.ndarray) -> np.ndarray:
    """Up to where the gains end. Far beyond that, a density is often rounding error."""
    fits = np.where(np.isfinite(fits), fits, -np.inf)
    is_top = np.isfinite(fits[:-1]) & (fits[1:] < fits[:-1] + 1e-3)
    return fits[: np.append(is_top, True).argmax() + 1]


@Compiled
def _mean_log_density(regime: Any, trials: Array, x: Array, y: Array) -> Float[Array, " trial"]:
    def of_trial(values: Array) -> Array:
        family = unflatten(regime, values)
        return jnp.mean(family.log_density(family.output_at(x), y))

    return jax.lax.map(of_trial, trials)

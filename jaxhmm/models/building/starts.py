"""Starting values with real variety.

A start shares the rows among the regimes by one of several rules, since regimes may differ in
level, in spread, in dynamics or in era, and lets each regime fit its share. It is NumPy, so for
the built-in families it compiles nothing.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float, Int

from jaxhmm.data.design import Design
from jaxhmm.data.known import allowed_by
from jaxhmm.data.rows import Rows
from jaxhmm.models.experts.base import Sample
from jaxhmm.models.experts.layers import Linear
from jaxhmm.models.families.base import Family, average, has_recursion, overrides
from jaxhmm.models.families.state_space import wander
from jaxhmm.models.parameters.free import FreeParameters, Theta, unused_regressors
from jaxhmm.models.parameters.units import (
    feed_standard_units,
    in_units,
    is_fed_standard_units,
    standard_units,
    standardised,
)
from jaxhmm.models.switching import Switching
from jaxhmm.models.transitions.softmax import sticky
from jaxhmm.models.values import Data, Rng, count, evolve, flatten, unflatten
from jaxhmm.support.arrays import Array, is_built_in
from jaxhmm.support.compiling import Compiled, float64

MAX_ROWS, STRETCH = 20_000, 200
# More regimes than this are seldom found by cutting one score into bands.
FEW_REGIMES = 4
# The search for a family's own parameters takes so many rows, and at most so many parameters.
ROWS, MAX_PARAMETERS = 256, 16
# The steps tried, which reach a scale of any size whether it is stored as it is or as its log.
SIZES = np.append(np.arange(41), np.geomspace(100, 1e12, 21))

# A regime for each row.
Assignment = Int[np.ndarray, " time"]


def random_starts(model: Switching, rows: Rows, seed: int, first: int = 0) -> Iterator[Switching]:
    """An endless run of starts, from number `first`. The nth is the same however many are taken."""
    pooled, rules = _sample_for(model, rows), Labeller.rules
    errors = pooled_errors(pooled)
    if model.n_regimes > FEW_REGIMES:
        rules = [each for rule in rules for each in (Labeller.by_means, rule)]
    for number in itertools.count(first):
        rng = np.random.default_rng([seed, number])
        labeller = Labeller(pooled.inputs, pooled.outputs, errors, model.n_regimes, rng)
        labels = rules[number % len(rules)](labeller)
        # Regimes that differ in kind should each get a turn at every share of the rows.
        if number % 2 or number >= 8:
            labels = rng.permutation(model.n_regimes)[labels]
        yield _fit_shares(model, pooled, _agreeing(labels, rows, model.n_regimes), rng)


def random_thetas(
    model: Switching, data: Design, parameters: FreeParameters, rows: Rows, seed: int, first: int
) -> Iterator[Theta]:
    """`random_starts` under the constraints. `parameters` and `rows` are in standard units."""
    # A regressor whose weights are all fixed at zero must not take a share of the fit.
    is_used = ~unused_regressors(model, data)
    rows = rows._replace(regressors=rows.regressors * is_used[:, None])
    return map(parameters.nearest, random_starts(parameters.template, rows, seed, first))


def start_from_labels(model: Switching, rows: Rows, labels: Assignment, rng: Rng) -> Switching:
    """The start that gives each observed row the regime in `labels`."""
    kept = np.isin(np.flatnonzero(rows.observed), _excerpted(rows))
    return _fit_shares(model, _sample_for(model, rows), labels[kept], rng)


def first_guess(model: Switching, data: Design) -> Switching:
    """A start in the user's units, with regimes in order of level and the chain left as it is."""
    units = standard_units(model, data)
    pooled = _sample_for(model, rows := in_units(data, units))
    ranks = pooled.outputs[0].argsort().argsort()
    with float64():
        standard = standardised(unflatten(model, np.array(flatten(model), float)), units, rows)
        labels = _agreeing(ranks * model.n_regimes // len(ranks), rows, model.n_regimes)
        guess = _fit_shares(standard, pooled, labels, np.random.default_rng(0))
    guess = unflatten(model, flatten(guess.in_units(*units.inverse())))
    is_guessed = data.transition_inputs.size and is_built_in(model.chain)
    return evolve(guess, start=model.start, chain=guess.chain if is_guessed else model.chain)


def guessed_again(model: Switching, data: Design, part: Design) -> Switching:
    """If `model` holds the first guess for `data`, that for `part`, which owes nothing to the rest."""
    parameters = FreeParameters.of(model, data)

    def guess(model: Switching, rows: Design) -> Switching:
        return parameters.imposed_on(first_guess(model, rows))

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


def _sample_for(model: Switching, rows: Rows) -> Sample:
    """The `excerpt`; or for targets that wander, its changes within each unbroken stretch."""
    x, y, weights = sample = excerpt(rows)
    if not wander(model.regimes):
        return sample
    kept = _excerpted(rows)
    sequences = np.cumsum(rows.first)[kept]
    follows = (np.diff(sequences, prepend=-1) == 0) & (np.diff(kept, prepend=0) < STRETCH)
    x, y = (np.where(follows, each - np.roll(each, 1, 1), 0) for each in (x, y))
    return Sample(x, y, weights)


def _excerpted(rows: Rows) -> Int[np.ndarray, " row"]:
    kept = np.flatnonzero(rows.observed)
    if len(kept) <= MAX_ROWS:
        return kept
    begins = np.linspace(0, len(kept) - STRETCH, MAX_ROWS // STRETCH).astype(int)
    return kept[(begins[:, None] + np.arange(STRETCH)).ravel()]


def _agreeing(labels: Assignment, rows: Rows, regimes: int) -> Assignment:
    """`labels`, renumbered to agree best with the regimes that are known, and then corrected by them."""
    if rows.known is None:
        return labels
    known, numbers = np.asarray(rows.known)[_excerpted(rows)], np.arange(regimes)
    if (known > 0).all():
        return known - 1
    is_allowed = allowed_by(known, numbers)
    agreement = (labels == numbers[:, None]) @ (is_allowed * (known != 0)[:, None]).astype(float)
    _, renumbered = scipy.optimize.linear_sum_assignment(agreement, maximize=True)
    # A row that cannot have its label takes the nearest one that it can.
    distances = np.abs(labels[:, None] - renumbered.argsort())
    return np.where(is_allowed, distances, regimes).argmin(1)


def _fit_shares(model: Switching, pooled: Sample, labels: Assignment, rng: Rng) -> Switching:
    regimes = []
    for k, regime in enumerate(model.regimes):
        # A little weight on every row keeps a small or constant share from starting collapsed.
        own = labels == k
        weights = own + rng.choice([0.002, 0.05]) * max(own.mean(), 1e-3)
        regime = regime.starting_values(pooled.inputs, pooled.outputs, weights, rng)
        regime = polished(regime, pooled._replace(weights=weights))
        if model.mean_adjusted:
            mean = average(pooled.outputs, weights)
            regime = evolve(regime, expert=evolve(regime.expert, bias=mean))
        regimes.append(regime)

    size = model.n_regimes
    if rng.random() < 0.5:
        moves = np.bincount(labels[:-1] * size + labels[1:], minlength=size**2).reshape(size, size)
        transition = moves + 0.02 * moves.sum(1, keepdims=True) / size + 0.5
    else:
        transition = sticky(size, rng.uniform(0.6, 0.97, size))
    return evolve(model, regimes=tuple(regimes)).with_started_chain(transition, rng)


class Labeller(NamedTuple):
    """The rules that share the rows among so many `regimes`. `errors` are those of one regression."""

    regressors: Data
    targets: Data
    errors: Data
    regimes: int
    rng: Rng

    def by_level(self) -> Assignment:
        return self._by_smoothed(self._project(self.targets))

    def by_spread(self) -> Assignment:
        return self._by_smoothed(np.abs(self._project(self.errors)))

    def by_error(self) -> Assignment:
        return self._by_smoothed(self._project(self.errors))

    def by_era(self) -> Assignment:
        return self._by_rank(np.arange(self.errors.shape[1]))

    def by_slope(self) -> Assignment:
        """By the way each row pulls on the regression's coefficients."""
        if not len(self.regressors):
            return self.by_cluster()
        return self._by_smoothed(self._project(self.errors) * self._project(self.regressors))

    def by_cluster(self) -> Assignment:
        """By the nearest of a few rows, drawn far apart as in k-means++."""
        points, distances, nearest = self.targets, [], np.ones(self.targets.shape[1])
        for _ in range(self.regimes):
            centre = points[:, self.rng.choice(len(nearest), p=nearest / nearest.sum()), None]
            distances.append(np.square(points - centre).sum(0))
            nearest = np.minimum(nearest if len(distances) > 1 else np.inf, distances[-1] + 1e-12)
        return np.argmin(distances, 0)

    def by_means(self) -> Assignment:
        """By k-means, from those clusters."""
        labels = self.by_cluster()
        for _ in range(10):
            sums = np.array([np.bincount(labels, each, self.regimes) for each in self.targets])
            centres = sums / np.bincount(labels, minlength=self.regimes).clip(1)
            labels = (self.targets.T @ centres - np.square(centres).sum(0) / 2).argmax(1)
        return labels

    def by_stretch(self) -> Assignment:
        """A short stretch of time for each regime, on the chance that it lies within one."""
        x, _, errors, regimes, rng = self
        length, fits = errors.shape[1], []
        width = min(int(rng.choice([2, 4, 10]) * (len(x) + 3)), max(length // regimes, 1))
        for begin in rng.integers(length - width + 1, size=regimes):
            weights = np.full(length, 0.5 / length)
            weights[begin : begin + width] = 1
            squares = np.square(pooled_errors(Sample(x, errors, weights)))
            variance = average(squares, weights)[:, None] + 1e-12
            fits.append((squares / variance + np.log(variance)).sum(0))
        window = np.ones(min(int(rng.choice([1, 5])), length))
        return np.argmin([np.convolve(each, window, "same") for each in fits], 0)

    # Successive starts take them in this order.
    rules = by_level, by_spread, by_stretch, by_error, by_cluster, by_slope, by_era, by_stretch

    def _project(self, values: Data) -> Data:
        return (self.rng.normal(size=len(values)) if len(values) > 1 else np.ones(1)) @ values

    def _by_smoothed(self, score: Data) -> Assignment:
        width = min(int(self.rng.choice([1, 3, 9])), len(score))
        return self._by_rank(np.convolve(score, np.ones(width), "same"))

    def _by_rank(self, score: Data) -> Assignment:
        """Cut a score into bands of random sizes."""
        sizes = self.rng.dirichlet(np.full(self.regimes, self.rng.choice([1.5, 8.0]))) + 0.05
        return np.searchsorted(np.quantile(score, np.cumsum(sizes)[:-1] / sizes.sum()), score)


def polished(regime: Family, sample: Sample) -> Family:
    """`regime` with each of its own parameters moved, in turn, if it is far from suiting `sample`."""
    if overrides(regime, "starting_values") or has_recursion(regime):
        return regime
    if len(own := range(count(regime.expert), count(regime))) > MAX_PARAMETERS:
        return regime
    shares = sample.weights.cumsum() / sample.weights.sum()
    rows = np.searchsorted(shares, (np.arange(ROWS) + 0.5) / ROWS)
    values, x, y = np.array(flatten(regime)), sample.inputs[:, rows], sample.outputs[:, rows]
    for place in own:
        steps = np.concatenate([SIZES, -SIZES])[:, None] * (np.arange(len(values)) == place)
        fits = _mean_log_density(regime, values + steps, x, y)
        climbs = [_while_rising(each) for each in np.split(np.asarray(fits), 2)]
        side = int(climbs[1].max() > climbs[0].max())
        # The shortest step that comes near the best, so that a sensible value stays as it is.
        shortest = np.argmax(climbs[side] >= climbs[side].max() - 1)
        values = values + steps[side * len(SIZES) + shortest]
    return unflatten(regime, values)


def _while_rising(fits: np.ndarray) -> np.ndarray:
    """Up to where the gains end. Far beyond that, a density is often rounding error."""
    fits = np.where(np.isfinite(fits), fits, -np.inf)
    is_top = np.isfinite(fits[:-1]) & (fits[1:] < fits[:-1] + 1e-3)
    return fits[: np.append(is_top, True).argmax() + 1]


@Compiled
def _mean_log_density(regime: Family, trials: Array, x: Array, y: Array) -> Float[Array, " trial"]:
    def of_trial(values: Array) -> Array:
        family = unflatten(regime, values)
        return jnp.mean(family.log_density(family.output_at(x), y))

    return jax.lax.map(of_trial, trials)

"""Each series' effects, from its whole history, and drawn towards those of the other series.

The target and the terms lose their seasonal means, and then the mean of the rows just before each row. What
is left cannot be a level or a season, so a regression on it finds only what the data can tell from those.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float

from jaxhmm.automatic.effects import Basis, Effects, as_change, trailing_means
from jaxhmm.automatic.panel import Catalogue, Panel

# An input with so many distinct values may bend, at these quantiles.
LEAST_DISTINCT, KNOTS = 20, (0.1, 0.3, 0.5, 0.7, 0.85, 0.96)
# With one of these seasons, its mean over the last day has an effect too, as warmth lingers in a building.
DAILY_CYCLES = 24, 48, 96
# A row is compared with the mean of a cycle of earlier rows, but of no fewer and no more than these. Against
# the last row alone, an effect that lingers would seem smaller than it is.
MEMORY = 14, 50
# An error of more than so many standard deviations counts as that many.
WORST_ERROR = 4
# This share of a series' mean is added to a value that divides, or whose log is taken.
FLOOR = 0.1
# Before any evidence, one standard deviation of an input has an effect of about this share of the noise.
USUAL_EFFECT = 0.3
# The regressions are repeated so often, and so is the search for the variances of the effects.
PASSES, ITERATIONS = 4, 30
# Series are taken about so many rows at a time.
BLOCK = 200_000


class Regression(NamedTuple):
    """By slot: the `terms`; and the `errors` and the `regressors` about their level and season, or zeros."""

    terms: Float[np.ndarray, "slot term"]
    seen: Bool[np.ndarray, " slot"]
    errors: Float[np.ndarray, " slot"]
    regressors: Float[np.ndarray, "slot term"]


class Sums(NamedTuple):
    """Each series' normal equations, for weights in units of its `noise`, and how far to trust them.

    Attributes:
        changes: by distance from the end, the squared change in each term.
        together: by distance, the sum over the series of their errors and their regressors.
        squares, lagged: the sums of the squares of those, and of their products with the row before.
    """

    information: Float[np.ndarray, "series term term"]
    scores: Float[np.ndarray, "series term"]
    noise: Float[np.ndarray, " series"]
    changes: Float[np.ndarray, "distance term"]
    together: Float[np.ndarray, "distance 1+term"]
    squares: Float[np.ndarray, " 1+term"]
    lagged: Float[np.ndarray, " 1+term"]


def fitted_effects(catalogue: Catalogue) -> Effects | None:
    """From the catalogue of the training data. It is None if no input is known ahead."""
    if not catalogue.setting.inputs.known:
        return None
    basis, count = _basis(catalogue), len(catalogue.begins)
    multiplies, size = catalogue.setting.kinds.is_bounded, len(basis.places)
    weights, doubts = np.zeros((count + 1, size)), np.zeros((count + 1, size, size))
    events = np.zeros(size)
    for is_factor in np.unique(multiplies).tolist():
        series = np.flatnonzero(multiplies == is_factor)
        found, covariances, own_events = _of_one_kind(catalogue, series, basis, is_factor)
        # A new series can take over an effect that multiplies, since that has no unit.
        kept = np.append(series, count) if is_factor else series
        weights[kept], doubts[kept] = found[: len(kept)], covariances[: len(kept)]
        events = np.maximum(events, own_events)
    return Effects(basis, weights, doubts, np.append(multiplies, True), events)


def _of_one_kind(
    catalogue: Catalogue, series: np.ndarray, basis: Basis, multiplies: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights and their covariances, as `_pooled` lays them out, and the events of each term."""
    weights = np.zeros((len(series) + 1, len(basis.places)))
    for number in range(PASSES):
        parts = []
        for panel in _panels(catalogue, series):
            own = weights[series.searchsorted(panel.series)]
            parts.append(_sums(panel, _regression(panel, basis, own, multiplies, number == 0), own))
        each = list(zip(*parts, strict=True))
        sums = Sums(*map(np.concatenate, each[:3]), *(np.sum(own, 0) for own in each[3:]))
        # Effects that add are alike in units of each series' noise, and those that multiply as they are.
        units = np.append(sums.noise, np.median(sums.noise))
        units = np.full_like(units, units[-1]) if multiplies else units
        found, covariances = _pooled(sums, units[:-1], basis)
        weights, covariances = found * units[:, None], covariances * units[:, None, None] ** 2
    return weights, covariances, _events(sums)  # pyright: ignore[reportPossiblyUnboundVariable]


def _basis(catalogue: Catalogue) -> Basis:
    panel = next(_panels(catalogue, np.random.default_rng(0).permutation(len(catalogue.begins))))
    cycle, terms = catalogue.setting.usual_seasons[0], []
    for place in catalogue.setting.inputs.known:
        values = panel.inputs[:, place]
        is_smooth = len(np.unique(values[~np.isnan(values)].round(6))) >= LEAST_DISTINCT
        for span in (1, cycle) if is_smooth and cycle in DAILY_CYCLES else (1,):
            terms.append((place, 0.0, False, span))
            if is_smooth:
                means = trailing_means(panel, np.array([place]), np.array([span]))
                terms += [
                    (place, knot, True, span) for knot in np.unique(np.nanquantile(means, KNOTS))
                ]
    return Basis(*map(np.array, zip(*terms, strict=True)))


def _panels(catalogue: Catalogue, series: np.ndarray) -> Iterator[Panel]:
    blocks = catalogue.lengths[series].cumsum() // BLOCK
    return (
        Panel(catalogue, part) for part in np.split(series, np.flatnonzero(np.diff(blocks)) + 1)
    )


def _regression(
    panel: Panel, basis: Basis, weights: np.ndarray, multiplies: bool, is_first: bool
) -> Regression:
    """For a step of Gauss–Newton from these `weights`. The first takes logs, which zeros would bias later."""
    terms = basis(panel)
    shift, factor = as_change((terms * weights[panel.owners]).sum(1), np.array(multiplies))
    seen = ~np.isnan(values := (panel.values - shift) / factor)
    values, terms = np.where(seen, values, 0), np.where(seen[:, None], terms, 0)
    levels, sizes = _means(panel, values[:, None], seen)[:, 0], 1
    if not multiplies:
        values = values - levels
    elif is_first:
        values = (1 + FLOOR) * np.log(values.clip(0) / levels.clip(1e-300) + FLOOR)
    else:
        values = values.clip(0) / levels.clip(1e-300)
        sizes = FLOOR + (1 - FLOOR) * _earlier_means(panel, values[:, None], seen)[0][:, 0]
    table = _without_seasons(panel, np.column_stack([values, terms]), seen)
    earlier, counts = _earlier_means(panel, table, seen)
    table -= earlier
    table[:, 0] /= sizes
    table = (table - _means(panel, table, counts)) * counts[:, None]
    errors = table[:, 0]
    # Until the first step the errors hold the effects themselves, which are no outliers.
    for _ in range(0 if is_first else 3):
        limits = WORST_ERROR * np.sqrt(_means(panel, errors[:, None] ** 2, counts)[:, 0])
        errors = errors.clip(-limits, limits)
    return Regression(terms, counts, errors, table[:, 1:])


def _sums(panel: Panel, regression: Regression, weights: np.ndarray) -> Sums:
    (terms, seen, errors, regressors), owners = regression, panel.owners

    def by_series(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, panel.begins)

    def by_distance(table: np.ndarray) -> np.ndarray:
        distances, longest = (
            panel.ends[owners] - 1 - np.arange(len(owners)),
            panel.catalogue.lengths.max(),
        )
        return np.transpose(
            [np.bincount(distances.clip(max=longest), each, longest + 1) for each in table.T]
        )

    freedom = by_series(1.0 * seen) - _periods(panel) - 1
    noise = np.sqrt(by_series(errors**2) / freedom.clip(1))
    is_usable = (noise > 0) & (freedom > 0)
    noise, regressors = np.where(is_usable, noise, 1), regressors * is_usable[owners, None]
    information = np.stack([by_series(regressors * each[:, None]) for each in regressors.T], 1)
    scores = by_series(regressors * errors[:, None]) + (information @ weights[..., None])[..., 0]
    changes = (terms - np.roll(terms, 1, 0)) * (seen & np.roll(seen, 1))[:, None]
    standard = np.column_stack([errors / noise[owners], regressors])
    return Sums(
        information,
        scores / noise[:, None],
        noise,
        by_distance(changes**2),
        by_distance(standard),
        np.square(standard).sum(0),
        (standard[1:] * standard[:-1]).sum(0),
    )


def _means(panel: Panel, table: np.ndarray, seen: Bool[np.ndarray, " slot"]) -> np.ndarray:
    """On each slot, the means over its series."""
    totals, counts = (
        np.add.reduceat(each, panel.begins) for each in (table * seen[:, None], 1.0 * seen)
    )
    return (totals / counts.clip(1)[:, None])[panel.owners]


def _periods(panel: Panel) -> np.ndarray:
    """Of each series' seasonal means: the week for hours, and otherwise the shorter season if it recurs."""
    (short, long), lengths = panel.seasons.T, panel.ends - panel.begins
    periods = np.where((long > 1) & (long % short == 0) & (4 * long <= lengths), long, short)
    return np.where(2 * periods <= lengths, periods, 1)


def _without_seasons(
    panel: Panel, table: np.ndarray, seen: Bool[np.ndarray, " slot"]
) -> np.ndarray:
    periods = _periods(panel)
    phases = (periods.cumsum() - periods)[panel.owners] + np.arange(len(seen)) % periods[
        panel.owners
    ]
    counts = np.bincount(phases, seen).clip(1)
    means = np.transpose([np.bincount(phases, column * seen) / counts for column in table.T])
    return (table - means[phases]) * seen[:, None]


def _earlier_means(
    panel: Panel, table: np.ndarray, seen: Bool[np.ndarray, " slot"]
) -> tuple[np.ndarray, Bool[np.ndarray, " slot"]]:
    """Of the values within the `MEMORY` of each slot; and which slots have a value and some of those."""
    memories = panel.seasons[:, 0].clip(*MEMORY)[panel.owners]
    table = np.column_stack([seen, table * seen[:, None]])
    totals = panel.trailing_sums(table, memories + 1) - table
    return totals[:, 1:] / totals[:, :1].clip(1), seen & (totals[:, 0] > 0.5)


def _events(sums: Sums) -> Float[np.ndarray, " term"]:
    """The effective number of times at which each term has changed, in whichever series."""
    return sums.changes.sum(0) ** 2 / np.square(sums.changes).sum(0).clip(1e-300)


def _tolls(sums: Sums) -> Float[np.ndarray, " term"]:
    """How many times less certain each term's weight is than independent errors would make it.

    Errors and regressors that both persist are fewer witnesses than they seem. And a change or two could be
    shifts of the level, so an effect that rests on few has the wider limits of Student's t.
    """
    errors, *regressors = sums.lagged / sums.squares.clip(1e-300)
    persistence = (errors * np.array(regressors)).clip(0, 0.99)
    limits = scipy.special.stdtrit((_events(sums) - 1).clip(1), 0.975) / scipy.special.ndtri(0.975)
    return (1 + persistence) / (1 - persistence) * limits**2


def _overlap(sums: Sums) -> Float[np.ndarray, " term"]:
    """Likewise, where the series have their errors and their inputs in common."""
    shared = (np.square(sums.together).sum(0) / sums.squares.clip(1e-300) - 1).clip(0)
    return 1 + shared[0] * shared[1:] / max(len(sums.noise) - 1, 1)


def _pooled(sums: Sums, units: np.ndarray, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Each series' weights in these `units`, and their covariance; and last, those of a new series.

    The weights are normal about their common mean, and that is normal about zero. Both variances maximise
    the evidence, by the iteration of MacKay (1992), so an effect that does not show is drawn to zero. The
    bends of an input share their variances.
    """
    same, ratios, tolls = np.eye(len(basis.places)), (units / sums.noise)[:, None], _tolls(sums)
    information, scores = sums.information * ratios[..., None] ** 2, sums.scores * ratios
    groups = np.unique(4 * basis.places + 2 * (basis.spans > 1) + basis.bends, return_inverse=True)[
        1
    ]

    def by_group(values: np.ndarray) -> np.ndarray:
        return np.bincount(groups, values)[groups]

    def given(spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate of the common mean, its covariance, and the next variances about it."""
        shrinking = np.linalg.inv(same + information * spreads)
        precisions, pulls = shrinking @ information, (shrinking @ scores[..., None])[..., 0]
        covariance = np.linalg.inv(precisions.sum(0) + 1e-6 * same)
        estimate = covariance @ pulls.sum(0)
        squares = np.square(pulls - precisions @ estimate).sum(0) / tolls
        growth = by_group(squares) / by_group(precisions.sum(0).diagonal() + 1e-12)
        return estimate, covariance, spreads * growth

    spreads = np.full(len(same), USUAL_EFFECT**2)
    for _ in range(ITERATIONS):
        spreads = given(spreads)[2]
    estimate, covariance, _ = given(spreads)

    # The terms of an input are nearly collinear, so they are all made less certain alike.
    inflation = np.sqrt(tolls * _overlap(sums))[np.searchsorted(basis.places, basis.places)]
    covariance *= np.outer(inflation, inflation)
    variances = by_group(estimate**2 + USUAL_EFFECT**2)
    for _ in range(ITERATIONS):
        inverse = np.linalg.inv(covariance + np.diag(variances))
        variances *= by_group((inverse @ estimate) ** 2) / by_group(inverse.diagonal())
    mean = variances * np.linalg.solve(covariance + np.diag(variances), estimate)
    mean = np.where(np.abs(mean) > 1e-3 * np.sqrt(covariance.diagonal()).clip(max=1), mean, 0)
    # An effect that is drawn to zero is still in doubt.
    slab = np.diag(variances + np.where(basis.bends, 0, USUAL_EFFECT**2))
    doubt = slab - slab @ np.linalg.solve(covariance + slab, slab)

    spreads = np.where(spreads > 1e-9, spreads, 0)
    shrinking = np.linalg.inv(same + information * spreads)
    own = spreads * (shrinking @ (scores - information @ mean)[..., None])[..., 0]
    doubts = spreads[:, None] * shrinking + shrinking.mT @ doubt @ shrinking
    return np.vstack([mean + own, mean]), np.concatenate([doubts, [doubt + np.diag(spreads)]])

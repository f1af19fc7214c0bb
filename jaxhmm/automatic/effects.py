"""What the inputs that are known ahead do to each series. The network forecasts the series without that.

An effect is a line in its input, which may bend and linger. It multiplies a series that stops at zero, and
adds to any other. It is estimated from the series' whole history, and drawn towards those of the others.

The target and the terms lose their seasonal means, and then the mean of the rows just before each row. What
is left cannot be a level or a season, so a regression on it finds only what the data can tell from those.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float, Int

from jaxhmm.automatic.catalogue import Catalogue, Numbers
from jaxhmm.automatic.panel import Panel
from jaxhmm.forecasting.distribution import binary_unit

BySlot = Float[np.ndarray, "slot column"]
Mask = Bool[np.ndarray, " slot"]
ByTerm = Float[np.ndarray, " term"]

# No effect multiplies a series by more than e to this power, however far out an input lies.
GREATEST_LOG = 6
# An effect may bend at these quantiles of its input.
KNOTS = 0.1, 0.3, 0.5, 0.7, 0.85, 0.96
# In short data, a bend must leave a line by so many of the input's standard deviations.
LEAST_BEND = 0.1
# With so many values and one of these seasons, its mean over the last day has an effect too, as warmth
# lingers in a building.
LEAST_DISTINCT, DAILY_CYCLES = 20, (24, 48, 96)
# A row is compared with the mean of a cycle of earlier rows, but of no fewer and no more than these. Against
# the last row alone, an effect that lingers would seem smaller than it is.
MEMORY = 14, 50
# An error of more than so many standard deviations counts as that many.
WORST_ERROR = 4
# This share of a series' mean is added to a value that divides, or whose log is taken.
FLOOR = 0.1
# No series is more exact than this share of its level. A constant one would outweigh all the others.
LEAST_NOISE = 1e-3
# Before any evidence, one standard deviation of an input has an effect of about this share of the noise.
USUAL_EFFECT = 0.3
# A bend that does not show may still be of about this size.
USUAL_BEND = 0.2
# The regressions are repeated so often, and so is the search for the variances of the effects.
PASSES, ITERATIONS = 4, 30
# Series are taken about so many rows at a time.
BLOCK = 200_000


class Basis(NamedTuple):
    """Term j is the mean of the standardised input `places[j]` over `spans[j]` slots, less `knots[j]`.

    If it `bends`, it is zero up to its knot, and rises on the far side from the input's median.
    """

    places: Int[np.ndarray, " term"]
    knots: Float[np.ndarray, " term"]
    bends: Bool[np.ndarray, " term"]
    spans: Int[np.ndarray, " term"]

    def __call__(self, panel: Panel) -> Float[np.ndarray, "slot term"]:
        return self.of(_trailing_means(panel, self.places, self.spans))

    def of(self, means: Float[np.ndarray, "slot term"]) -> Float[np.ndarray, "slot term"]:
        values = (means - self.knots) * np.where(self.knots < 0, -1, 1)
        return np.where(self.bends, np.maximum(values, 0), values)


def _trailing_means(panel: Panel, places: np.ndarray, spans: np.ndarray) -> BySlot:
    """The means of the inputs at these `places` over `spans` slots; NaN where the last has no value."""
    values = panel.inputs[:, places]
    for span in np.unique(spans[spans > 1]):
        own = values[:, spans == span]
        sums = panel.trailing_sums(np.nan_to_num(own), span)
        counts = panel.trailing_sums(~np.isnan(own), span)
        values[:, spans == span] = np.where(np.isnan(own), np.nan, sums / counts.clip(1))
    return values


class InputEffects(NamedTuple):
    """The estimated effects. The last row of each array is for a series that the training did not have.

    Attributes:
        weights: of each term, in the log of a series that it `multiplies`, and otherwise in its own units.
        doubts: their covariance, in the square of each series' `units`, so that it cannot overflow.
        events: for each term, about how many times it has changed.
        units: None stands for ones.
    """

    basis: Basis
    weights: Float[np.ndarray, "series term"]
    doubts: Float[np.ndarray, "series term term"]
    multiplies: Bool[np.ndarray, " series"]
    events: Float[np.ndarray, " term"]
    units: Float[np.ndarray, " series"] | None = None

    def parts(self, terms: np.ndarray, numbers: Numbers) -> np.ndarray:
        """What each of the `terms` does in the series of these `numbers`. NaN if it counts and is missing."""
        weights = self.weights[numbers]
        return np.where(weights == 0, 0, terms) * weights


def shift_and_factor(effect: np.ndarray, multiplies: Mask | bool) -> np.ndarray:
    """Under this `effect`, a value is `shift + factor * adjusted`. Both are NaN where it is."""
    shift, logs = np.where(multiplies, 0, effect), np.where(multiplies, effect, 0)
    factor = np.exp(logs.clip(-GREATEST_LOG, GREATEST_LOG))
    return np.where(np.isnan(effect), np.nan, [shift, factor])


class Equations(NamedTuple):
    """Each series' normal equations, for weights in units of its `noise`, and how far to trust them.

    Attributes:
        is_usable: whether a series has enough rows, and enough change, to show its noise.
        changes: by distance from the end, the squared change in each term.
        together: by distance, the sum over the series of their errors and their regressors.
        squares, lagged: the sums of the squares of those, and of their products with the row before.
    """

    information: Float[np.ndarray, "series term term"]
    scores: Float[np.ndarray, "series term"]
    noise: Float[np.ndarray, " series"]
    is_usable: Bool[np.ndarray, " series"]
    changes: Float[np.ndarray, "distance term"]
    together: Float[np.ndarray, "distance 1+term"]
    squares: Float[np.ndarray, " 1+term"]
    lagged: Float[np.ndarray, " 1+term"]


def fitted_effects(
    catalogue: Catalogue, values_of: Callable[[Panel], np.ndarray] | None = None
) -> InputEffects | None:
    """From the catalogue of the training data. It is None if no input is known ahead.

    `values_of` gives what is to be explained on a panel's slots, if that is not its target.
    """
    if not catalogue.setting.inputs.known:
        return None
    basis, count = _basis(catalogue), len(catalogue.begins)
    multiplies, size = catalogue.setting.kinds.is_bounded, len(basis.places)
    weights, doubts = np.zeros((count + 1, size)), np.zeros((count + 1, size, size))
    events, doubt_units = np.zeros(size), np.ones(count + 1)
    for is_factor in np.unique(multiplies).tolist():
        series = np.flatnonzero(multiplies == is_factor)
        # A new series can take over an effect that multiplies, since that has no unit.
        kept = np.append(series, count) if is_factor else series
        for number in range(PASSES):
            parts = []
            for panel in _panels(catalogue, series):
                values, own = values_of(panel) if values_of else panel.values, weights[panel.series]
                parts.append(_equations(panel, values, basis, own, is_factor, number))
            each = list(zip(*parts, strict=True))
            sums = Equations(*map(np.concatenate, each[:4]), *(np.sum(x, 0) for x in each[4:]))
            # Effects that add are alike in units of each series' noise, and those that multiply as they are.
            # A series that shows no noise has no such unit, and so takes no effect that adds.
            units = np.where(sums.is_usable, sums.noise, 0)
            if is_factor:
                units = np.full(len(kept), np.median(sums.noise))
            found, covariances = _pooled(sums, units[: len(series)], basis)
            weights[kept] = found[: len(kept)] * units[:, None]
            doubts[kept], doubt_units[kept] = covariances[: len(kept)], units
            if number == PASSES - 1:
                events = np.maximum(events, _events(sums))
    return InputEffects(basis, weights, doubts, np.append(multiplies, True), events, doubt_units)


def _basis(catalogue: Catalogue) -> Basis:
    panel = next(_panels(catalogue, np.random.default_rng(0).permutation(len(catalogue.begins))))
    cycle, terms = catalogue.setting.usual_seasons[0], []
    for place in catalogue.setting.inputs.known:
        values = panel.inputs[:, place]
        count = len(np.unique(values[~np.isnan(values)].round(6)))
        for span in (1, cycle) if count >= LEAST_DISTINCT and cycle in DAILY_CYCLES else (1,):
            terms.append((place, 0.0, False, span))
            if count > 2:
                means = _trailing_means(panel, np.array([place]), np.array([span]))
                terms += [(place, knot, True, span) for knot in _knots(panel, means)]
    return Basis(*map(np.array, zip(*terms, strict=True)))


def _knots(panel: Panel, values: Float[np.ndarray, "slot 1"]) -> Float[np.ndarray, " knot"]:
    """Those of `KNOTS` at which the series themselves can tell a bend from a line.

    A product that has had two prices cannot. Nor can one whose further prices are close to those: the slope
    between them would be noise, and a forecast would follow it to any new price.
    """
    knots = np.unique(np.nanquantile(values, KNOTS, method="nearest"))
    seen = ~np.isnan(values[:, 0])
    table = np.nan_to_num(np.hstack([values, np.maximum(values - knots, 0)]))
    table = (table - _means(panel, table, seen)) * seen[:, None]
    products = np.add.reduceat(table * table[:, :1], panel.begins)
    explained = np.square(products[:, 1:]) / products[:, :1].clip(1e-300)
    # The inverse of this is the variance of a bend's weight, in units of the noise.
    information = np.square(table[:, 1:]).sum(0) - explained.sum(0)
    return knots[information > min(USUAL_EFFECT**-2, seen.sum() * LEAST_BEND**2)]


def _panels(catalogue: Catalogue, series: Numbers) -> Iterator[Panel]:
    blocks = catalogue.lengths[series].cumsum() // BLOCK
    for part in np.split(series, np.flatnonzero(np.diff(blocks)) + 1):
        yield Panel(catalogue, part)


def _detrended(
    panel: Panel, values: np.ndarray, terms: BySlot, multiplies: bool, is_first: bool
) -> tuple[np.ndarray, BySlot, Mask]:
    """The adjusted `values` and the `terms` about their level and season, on the slots that count, or zeros.

    The first pass takes logs, which zeros would bias later.
    """
    seen = ~np.isnan(values)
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
    errors, rows = table[:, 0], np.add.reduceat(counts, panel.begins, dtype=float)
    # Until the first step the errors hold the effects themselves, which are no outliers.
    for _ in range(0 if is_first else 3):
        limits = WORST_ERROR * _root_mean_squares(panel, errors, rows)[panel.owners]
        errors = errors.clip(-limits, limits)
    return errors, table[:, 1:], counts


def _equations(
    panel: Panel,
    values: np.ndarray,
    basis: Basis,
    weights: np.ndarray,
    multiplies: bool,
    passes: int,
) -> Equations:
    """For a step of Gauss–Newton from these `weights`, which so many `passes` have given."""
    terms, owners, longest = basis(panel), panel.owners, panel.catalogue.lengths.max()
    shift, factor = shift_and_factor((terms * weights[owners]).sum(1), multiplies)
    values = (values - shift) / factor
    errors, regressors, seen = _detrended(panel, values, terms, multiplies, passes == 0)
    distances = (panel.ends[owners] - 1 - np.arange(len(owners))).clip(max=longest)

    def by_series(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, panel.begins)

    def by_distance(table: np.ndarray) -> np.ndarray:
        return np.transpose([np.bincount(distances, each, longest + 1) for each in table.T])

    freedom = by_series(1.0 * seen) - seasonal_periods(panel) - 1
    noise = _root_mean_squares(panel, errors, freedom)
    if multiplies:
        noise = np.where(by_series(1.0 * (values > 0)) > 0, noise.clip(LEAST_NOISE), 0)
    is_usable = (noise > 0) & (freedom > 0)
    noise, regressors = np.where(is_usable, noise, 1), regressors * is_usable[owners, None]
    information = np.stack([by_series(regressors * each[:, None]) for each in regressors.T], 1)
    scores = by_series(regressors * errors[:, None]) + (information @ weights[..., None])[..., 0]
    changes = np.where((seen & np.roll(seen, 1))[:, None], terms - np.roll(terms, 1, 0), 0)
    standard = np.column_stack([errors / noise[owners], regressors])
    over_time = by_distance(changes**2), by_distance(standard)
    squares, lagged = np.square(standard).sum(0), (standard[1:] * standard[:-1]).sum(0)
    return Equations(
        information, scores / noise[:, None], noise, is_usable, *over_time, squares, lagged
    )


def _means(panel: Panel, table: BySlot, seen: Mask) -> BySlot:
    """On each slot, the means over its series."""
    totals = np.add.reduceat(table * seen[:, None], panel.begins)
    counts = np.add.reduceat(seen, panel.begins, dtype=float)
    return (totals / counts.clip(1)[:, None])[panel.owners]


def _root_mean_squares(panel: Panel, errors: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of each series' errors, of which so many count. No square overflows, whatever the series' units."""
    units = binary_unit(np.maximum.reduceat(np.abs(errors), panel.begins))
    squares = np.add.reduceat(np.square(errors / units[panel.owners]), panel.begins)
    return units * np.sqrt(squares / counts.clip(1))


def seasonal_periods(panel: Panel) -> np.ndarray:
    """Of each series' seasonal means: the week for hours, and otherwise the shorter season if it recurs."""
    (short, long), lengths = panel.seasons.T, panel.ends - panel.begins
    periods = np.where((long > 1) & (long % short == 0) & (4 * long <= lengths), long, short)
    return np.where(2 * periods <= lengths, periods, 1)


def _without_seasons(panel: Panel, table: BySlot, seen: Mask) -> BySlot:
    periods, owners = seasonal_periods(panel), panel.owners
    phases = (periods.cumsum() - periods)[owners] + np.arange(len(seen)) % periods[owners]
    counts = np.bincount(phases, seen).clip(1)
    means = np.transpose([np.bincount(phases, column * seen) / counts for column in table.T])
    return (table - means[phases]) * seen[:, None]


def _earlier_means(panel: Panel, table: BySlot, seen: Mask) -> tuple[BySlot, Mask]:
    """Of the values within the `MEMORY` of each slot; and which slots have a value and some of those."""
    memories = panel.seasons[:, 0].clip(*MEMORY)[panel.owners]
    table = np.column_stack([seen, table * seen[:, None]])
    totals = panel.trailing_sums(table, memories + 1) - table
    return totals[:, 1:] / totals[:, :1].clip(1), seen & (totals[:, 0] > 0.5)


def _events(sums: Equations) -> ByTerm:
    """The effective number of times at which each term has changed, in whichever series."""
    return sums.changes.sum(0) ** 2 / np.square(sums.changes).sum(0).clip(1e-300)


def _tolls(sums: Equations) -> ByTerm:
    """How many times less certain each term's weight is than independent errors would make it.

    Errors and regressors that both persist are fewer witnesses than they seem. And a change or two could be
    shifts of the level, so an effect that rests on few has the wider limits of Student's t.
    """
    errors, *regressors = sums.lagged / sums.squares.clip(1e-300)
    persistence = (errors * np.array(regressors)).clip(0, 0.99)
    limits = scipy.special.stdtrit((_events(sums) - 1).clip(1), 0.975) / scipy.special.ndtri(0.975)
    return (1 + persistence) / (1 - persistence) * limits**2


def _overlap(sums: Equations) -> ByTerm:
    """Likewise, where the series have their errors and their inputs in common."""
    shared = (np.square(sums.together).sum(0) / sums.squares.clip(1e-300) - 1).clip(0)
    return 1 + shared[0] * shared[1:] / max(len(sums.noise) - 1, 1)


def _pooled(sums: Equations, units: np.ndarray, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Each series' weights in these `units`, and their covariance; and last, those of a new series.

    The weights are normal about their common mean, and that is normal about zero. Both variances maximise
    the evidence, by the iteration of MacKay (1992), so an effect that does not show is drawn to zero. The
    bends of an input share their variances.
    """
    same, tolls = np.eye(len(basis.places)), _tolls(sums)
    ratios = (units / sums.noise)[:, None]
    information, scores = sums.information * ratios[..., None] ** 2, sums.scores * ratios
    _, groups = np.unique([basis.places, basis.spans, basis.bends], axis=1, return_inverse=True)
    groups = groups.ravel()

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
    slab = np.diag(variances + np.where(basis.bends, USUAL_BEND, USUAL_EFFECT) ** 2)
    doubt = slab - slab @ np.linalg.solve(covariance + slab, slab)

    spreads = np.where(spreads > 1e-9, spreads, 0)
    shrinking = np.linalg.inv(same + information * spreads)
    own = spreads * (shrinking @ (scores - information @ mean)[..., None])[..., 0]
    doubts = spreads[:, None] * shrinking + shrinking.mT @ doubt @ shrinking
    return np.vstack([mean + own, mean]), np.concatenate([doubts, [doubt + np.diag(spreads)]])

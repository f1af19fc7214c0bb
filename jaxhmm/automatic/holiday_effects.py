"""What each holiday does to each series.

Without its inputs, a series has the mean `level · season · exp(terms @ weights)` if it stops at zero, and
otherwise the sum of the three. The level is that of the rows on both sides. Each pass finds the level and
the season, and then takes a step of Fisher's scoring in the weights, under a normal prior that the series
share. The terms are sparse, so a pass costs little more than it would with none.
"""

from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Bool, Float

from jaxhmm.automatic.catalogue import Catalogue, Numbers
from jaxhmm.automatic.effects import (
    GREATEST_LOG,
    InputEffects,
    fitted_effects,
    seasonal_periods,
    shift_and_factor,
)
from jaxhmm.automatic.holidays import Calendar, HolidayEffects, Terms
from jaxhmm.automatic.panel import Panel
from jaxhmm.data.times.clock import DAY

BySlot = Float[np.ndarray, " slot"]
BySeries = Float[np.ndarray, "series term"]
Matrices = Float[np.ndarray, "series term term"]
Matrix = Float[np.ndarray, "term term"]

PASSES, ITERATIONS = 8, 4
# The level is that of so many days on either side, but of no fewer rows than this.
NEAR_DAYS, NEAR_ROWS = 10, 6
# The common effect of a holiday has a Cauchy prior with this scale, in logs, if a row is a day. One that adds
# has the scale of the noise.
USUAL_LOG = 0.2
# For its standard error, that prior keeps at least this share of its curvature.
FLATTEST = 0.1
# The series differ by about this share of that scale and of the effect, a belief worth so many series.
USUAL_SPREAD, SPREAD_SERIES = 0.3, 2
# A term is left to the season if that would explain all but this share of it.
LEAST_APART = 0.1
# Series are taken about so many rows at a time, and no more of them than this. The prior is learnt from the
# first of those blocks, which is a random sample.
BLOCK, MOST_SERIES = 1_000_000, 500
TINY = 1e-12


class Evidence(NamedTuple):
    """Each series' normal equations, for weights in its `units`.

    Attributes:
        shared: the share of the errors' variance that the series have in common.
        apart: the share of each term that the season does not explain.
    """

    information: Matrices
    scores: BySeries
    units: Float[np.ndarray, " series"]
    shared: float
    apart: Float[np.ndarray, " term"]


class Prior(NamedTuple):
    """The weights seem to lie about a common `mean`, with the variances `spreads`.

    Attributes:
        bias: the part of the mean that is luck which all the series had on those days, such as the weather.
        variances: those of the normal that stands for the prior of the true mean.
        doubt: the covariance of the `mean`.
        luck, rest: how the `bias` changes with the mean, and its covariance given that.
    """

    mean: Float[np.ndarray, " term"]
    bias: Float[np.ndarray, " term"]
    spreads: Float[np.ndarray, " term"]
    variances: Float[np.ndarray, " term"]
    doubt: Matrix
    luck: Matrix
    rest: Matrix

    def apparent(self, evidence: Evidence) -> tuple[BySeries, Matrices]:
        """Each series' weights with the `bias` in them; and the matrix by which they follow the mean."""
        information, scores = evidence.information, evidence.scores
        shrinking = np.linalg.inv(np.eye(len(self.mean)) + information * self.spreads)
        pulls = (shrinking @ (scores - information @ self.mean)[..., None])[..., 0]
        return self.mean + self.spreads * pulls, shrinking.mT

    def posterior(self, weights: BySeries, following: Matrices) -> tuple[BySeries, BySeries]:
        """The true weights and their standard errors, from what `apparent` gives."""
        carried = following - self.luck
        variances = np.einsum("sii->si", following) * self.spreads + self.rest.diagonal()
        variances += (carried @ self.doubt * carried).sum(2)
        return weights - self.bias, np.sqrt(variances.clip(0))


def fitted_with_holidays(
    catalogue: Catalogue, region: str
) -> tuple[InputEffects | None, HolidayEffects]:
    """The effects of the inputs and of the holidays, from the catalogue of the training data.

    An offer may always come at Easter. So the inputs are judged on the other days; or where a row is longer
    than a day, and few are without a holiday, once more after the holidays.
    """
    times = catalogue.times
    calendar = Calendar.of(region, times.distinct[np.unique(times.codes)], catalogue.step_seconds)

    def on_other_days(panel: Panel) -> BySlot:
        return np.where(calendar.terms(panel.first_days(calendar)).sum(1) > 0, np.nan, panel.values)

    def without_holidays(panel: Panel) -> BySlot:
        terms = found.calendar.terms(panel.first_days(calendar))
        effect = holiday_effect(terms, found.weights, panel)
        shift, factor = shift_and_factor(effect, panel.multiplies[panel.owners])
        return (panel.values - shift) / factor

    effects = fitted_effects(catalogue, on_other_days if calendar.days == 1 else None)
    found = _fitted(catalogue, calendar, effects)
    if effects is not None and calendar.days != 1:
        effects = fitted_effects(catalogue, without_holidays)
        found = _fitted(catalogue, calendar, effects)
    return effects, found


def holiday_effect(terms: Terms, weights: BySeries, panel: Panel) -> BySlot:
    """The sum over the `terms` of each slot of the `panel`, under the `weights` of the training's series."""
    slots, places = terms.nonzero()
    each = terms.data * weights[panel.numbers[panel.owners[slots]], places]
    return np.bincount(slots, each, terms.shape[0]).astype(float)


def _fitted(
    catalogue: Catalogue, calendar: Calendar, effects: InputEffects | None
) -> HolidayEffects:
    multiplies, size = catalogue.setting.kinds.is_bounded, len(calendar.places)
    weights, errors = np.zeros((2, len(multiplies) + 1, size))
    is_apart, order = np.zeros(size, bool), np.random.default_rng(0).permutation(len(multiplies))
    for is_factor in np.unique(multiplies).tolist() if size else ():
        usual = USUAL_LOG / np.sqrt(calendar.days + 30 * calendar.months) if is_factor else 1.0
        prior = None
        for number, series in enumerate(_blocks(catalogue, order[multiplies[order] == is_factor])):
            block = _Block(Panel(catalogue, series), calendar, effects, is_factor)
            found = np.zeros((len(series), size))
            for left in reversed(range(PASSES)):
                evidence = block.evidence(found)
                if prior is None or number == 0:
                    prior = _learnt(evidence, usual, prior)
                apparent, following = prior.apparent(evidence)
                step = apparent * evidence.units[:, None] - found
                found += step.clip(-1, 1) if is_factor else step  # In logs a rise overshoots.
                if not left:
                    units = (evidence.units * block.units)[:, None]
                    weights[series], errors[series] = units * prior.posterior(apparent, following)
                    is_apart |= evidence.apart > LEAST_APART
        if (
            is_factor and prior is not None
        ):  # Such an effect has no unit, so a new series can take it over.
            [weights[-1]], [errors[-1]] = prior.posterior(prior.mean[None], np.eye(size)[None])
    return HolidayEffects(calendar.only(is_apart), weights[:, is_apart], errors[:, is_apart])


def _blocks(catalogue: Catalogue, series: Numbers) -> list[Numbers]:
    sizes = np.maximum(catalogue.lengths[series], BLOCK // MOST_SERIES)
    return np.split(series, np.flatnonzero(np.diff((sizes.cumsum() - sizes) // BLOCK)) + 1)


class _Block:
    """Some series, whose effects all multiply or all add. Those that add are in these `units`."""

    def __init__(
        self, panel: Panel, calendar: Calendar, effects: InputEffects | None, multiplies: bool
    ):
        self._panel, self._multiplies, owners = panel, multiplies, panel.owners
        shift, factor = np.zeros(len(owners)), np.ones(len(owners))
        if effects is not None:
            effect = effects.parts(effects.basis(panel), panel.numbers[owners]).sum(1)
            shift, factor = shift_and_factor(effect, multiplies)
        values = panel.values.clip(0) if multiplies else panel.values - shift
        self._seen = seen = ~np.isnan(values + factor)
        values, self._factor = np.where(seen, values, 0), np.where(seen, factor, 0)
        self._rows = self._total(1.0 * seen)
        if not multiplies:
            values = (values - (self._total(values) / self._rows.clip(1))[owners]) * seen
        sizes = self._total(np.abs(values)) / self._rows.clip(1)
        self._values = values / np.where(sizes > 0, sizes, 1)[owners]
        self.units = np.ones(len(sizes)) if multiplies else sizes
        # A count has at least the variance of Poisson's.
        is_whole = (self._total(values % 1) == 0) & (sizes > 0)
        self._least = np.where(is_whole, 1 / sizes.clip(TINY), 0)

        periods = seasonal_periods(panel)
        self._phases = (periods.cumsum() - periods)[owners] + np.arange(len(owners)) % periods[
            owners
        ]
        self._freedom = self._rows - np.minimum(periods, self._rows) * (periods > 1)
        self._season = np.full(len(owners), float(multiplies))
        per_day = DAY / np.nan_to_num(panel.catalogue.step_seconds[panel.series], nan=DAY)
        near = np.maximum(NEAR_DAYS * per_day, NEAR_ROWS).astype(int)[owners]
        slots = np.arange(len(owners))
        self._starts = np.maximum(slots - near, panel.begins[owners])
        self._stops = np.minimum(slots + near + 1, panel.ends[owners])

        # Each series has columns of its own. A `turn` is one series' rows on one day.
        days, size = panel.first_days(calendar), len(calendar.places)
        terms = calendar.terms(days).tocoo()
        self._marked = terms.row, owners[terms.row] * size + terms.col
        self._terms = scipy.sparse.csr_array(
            (terms.data, self._marked), (len(owners), len(sizes) * size)
        )
        self._days = np.unique(days, return_inverse=True)[1]
        self._turns = np.flatnonzero(np.diff(self._days, prepend=-1) | np.diff(owners, prepend=-1))

    def evidence(self, weights: BySeries) -> Evidence:
        """For a step from these `weights`. A series that shows no noise has none."""
        owners, terms, phases = self._panel.owners, self._terms, self._phases
        means, counts = self._means(terms @ weights.ravel())
        errors = (self._values - means) * counts
        units = np.ones(len(weights))
        if self._multiplies:
            means = means * counts
            squares, total = self._total(errors**2), self._total(means)
            squares *= self._rows / self._freedom.clip(1)
            linear = np.minimum(self._least, squares / total.clip(TINY))
            quadratic = (squares - linear * total) / self._total(means**2).clip(TINY)
            # The variance is the mean times this. The floor keeps a mean of zero from being certain.
            floor = np.maximum(linear, 0.01 * squares / total.clip(TINY))
            ratios = (floor[owners] + quadratic[owners] * means).clip(TINY)
            precisions, pulls = means / ratios, errors * (means > 0) / ratios
        else:
            units = np.sqrt(self._total(errors**2) / self._freedom.clip(1)).clip(TINY)
            precisions, pulls = 1.0 * counts, errors / units[owners]
        standard = pulls / np.sqrt(precisions).clip(TINY)
        tolls, shared = self._dependence(standard)
        worth = (self._freedom > 2 * NEAR_ROWS) / tolls / (1 - shared)
        precisions, pulls = precisions * worth[owners], pulls * worth[owners]

        # The seasonal means are estimated too, so what they could explain is no evidence.
        by_phase = scipy.sparse.csr_array((precisions, (phases, np.arange(len(phases)))))
        totals, sums = by_phase.sum(1).clip(TINY), by_phase @ terms
        whole = terms.T @ terms.multiply(precisions[:, None])
        found = (whole - sums.T @ sums.multiply(1 / totals[:, None])).tocoo()
        size = weights.shape[1]
        information = np.zeros((*weights.shape, size))
        information[found.row // size, found.row % size, found.col % size] = found.data
        scores = terms.T @ pulls - sums.T @ (np.bincount(phases, pulls) / totals)
        scores = scores.reshape(weights.shape) + np.einsum(
            "sij,sj->si", information, weights / units[:, None]
        )
        apart = np.einsum("sii->i", information) / whole.diagonal().reshape(weights.shape).sum(
            0
        ).clip(TINY)
        return Evidence(information, scores, units, shared, apart)

    def _means(self, effect: BySlot) -> tuple[BySlot, Bool[np.ndarray, " slot"]]:
        """Under this `effect` of the holidays; and the slots that have a value, and others near it."""
        values, seen, phases = self._values, self._seen, self._phases
        if self._multiplies:
            factor = self._factor * np.exp(effect.clip(-GREATEST_LOG, GREATEST_LOG))
            level = self._around(values) / self._around(factor * self._season).clip(TINY)
            season = np.bincount(phases, values) / np.bincount(phases, factor * level).clip(TINY)
            self._season = season[phases]
            exposure = self._around(factor * self._season)
            level = self._around(values) / exposure.clip(TINY)
            return level.clip(0) * self._season * factor, seen & (exposure > 0.5)
        others = self._around(1.0 * seen)
        level = self._around((values - effect - self._season) * seen) / others.clip(1)
        season = np.bincount(phases, (values - effect - level) * seen)
        self._season = (season / np.bincount(phases, seen).clip(1))[phases]
        level = self._around((values - effect - self._season) * seen) / others.clip(1)
        return level + self._season + effect, seen & (others > 0.5)

    def _dependence(self, errors: BySlot) -> tuple[Float[np.ndarray, " series"], float]:
        """How many times the variance of a day's total is that of independent hours; and the share of it
        that the series have in common."""
        owners, turns = self._panel.owners[self._turns], self._turns
        daily = np.add.reduceat(errors, turns)
        squares = np.bincount(owners, daily**2)
        tolls = (squares / self._total(errors**2).clip(TINY)).clip(1)
        daily /= np.sqrt(squares / np.bincount(owners, daily != 0).clip(1)).clip(TINY)[owners]
        sums, counts = (np.bincount(self._days[turns], each) for each in (daily, daily != 0))
        pairs = counts @ (counts - 1)
        return tolls, float(
            np.clip((sums @ sums - daily @ daily) / pairs, 0, 0.95)
        ) if pairs else 0.0

    def _around(self, values: BySlot) -> BySlot:
        """The sum over the slots near each one, without its own."""
        totals = np.append(0, values.cumsum())
        return totals[self._stops] - totals[self._starts] - values

    def _total(self, values: BySlot) -> Float[np.ndarray, " series"]:
        return np.add.reduceat(values, self._panel.begins)


def _learnt(evidence: Evidence, usual: float, prior: Prior | None) -> Prior:
    """Some steps on from `prior`, by the iteration of MacKay (1992). An effect has the `usual` scale."""
    information, scores, _, shared, _ = evidence
    same = np.eye(scores.shape[1])
    variances, spreads = np.full((2, len(same)), usual**2)
    if prior is not None:
        variances, spreads = prior.variances, prior.spreads
    # The covariance of the common luck. A term with no evidence has a wide one, which has no consequence.
    chance = shared * np.linalg.inv((1 - shared) * information.mean(0) + 1e-2 * same / usual**2)

    def given(variances: np.ndarray, precision: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The `doubt`, the `luck` and the `rest`, where the series give the mean this `precision`."""
        inverse = np.linalg.inv(np.diag(variances) + chance)
        luck = chance @ inverse
        return np.linalg.inv(precision + inverse), luck, chance - luck @ chance

    for _ in range(ITERATIONS):
        shrinking = np.linalg.inv(same + information * spreads)
        precisions, pulls = shrinking @ information, (shrinking @ scores[..., None])[..., 0]
        doubt, luck, rest = given(variances, precisions.sum(0))
        mean, kept = doubt @ pulls.sum(0), same - luck
        # Cauchy's log-density is less curved away from zero, so an effect there is more in doubt.
        flatter = variances / (1 - (kept @ mean) ** 2 / variances).clip(FLATTEST)
        prior = Prior(mean, luck @ mean, spreads, variances, *given(flatter, precisions.sum(0)))
        squares = (kept @ mean) ** 2 + (kept @ doubt @ kept.T + rest).diagonal()
        own = np.square(spreads * (pulls - precisions @ mean)).sum(0)
        counts = spreads * (precisions - precisions @ doubt @ precisions).sum(0).diagonal()
        expected = USUAL_SPREAD**2 * (usual**2 + squares)
        spreads = (own + SPREAD_SERIES * expected) / (counts + SPREAD_SERIES)
        variances = (usual**2 + squares) / 2
    assert prior is not None
    return prior

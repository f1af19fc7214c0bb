"""The search of `select(average=True)`: each model is judged on rows that it was not fitted to.

It changes one thing at a time in the best model so far. Only a new width, skip or number of regimes
compiles anything, and the other changes are settled first, on a small network. All the models that it met
are then stacked, and those that earn a weight are fitted to all the rows.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import count, takewhile

import numpy as np

from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import take
from jaxhmm.fitting.estimation import Settings, is_degenerate
from jaxhmm.fitting.fit import plan_of_fit
from jaxhmm.fitting.runner import Runner, follow
from jaxhmm.forecasting.scores import Trial, naive_in_words, scored
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.switching import Switching
from jaxhmm.results.ensembles import Combination
from jaxhmm.results.fit import Fit
from jaxhmm.studies.candidates import Candidate, Candidates
from jaxhmm.studies.combining import quarters, stacked
from jaxhmm.studies.measures import measures_of, require_no_angles
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import FAULTS, doing

# Quarters of the rows are held out in turn, from the last back, until so many rows have been.
ENOUGH_ROWS = 1000
# A network has at least so many units, and each wider one twice as many.
FIRST_WIDTH = 4
# The factors by which a network's units may be steeper than the default prior has them.
SHARPER = 4, 16
# A network's starts, without a quarter of the rows and with all; and the iterations of each.
TRIAL_STARTS, FINAL_STARTS, ITERATIONS = 2, 4, 1000
# The search goes on while it gains about so much in log-density for each row: 1% of a normal error.
WORTH_GOING_ON = 0.01
# A model with less weight is left out.
LEAST_WEIGHT = 0.02

Gain = Callable[[Candidate, Candidate], float]


class Averaging:
    """One search. `on_trial` is called as each model has been tried."""

    def __init__(
        self,
        candidates: Candidates,
        settings: Settings,
        runner: Runner,
        on_trial: Callable[[], object],
    ):
        self.candidates, self.runner, self.on_trial = candidates, runner, on_trial
        self.sets_prior = settings.prior in (None, Prior()) and not settings.weight_decay
        self.settings = settings._replace(prior=Prior()) if self.sets_prior else settings
        self.models: dict[Candidate, Switching] = {}
        self.trials: dict[Candidate, Trial | None] = {}
        # The rows of each quarter that is held out. The first model to be tried settles them.
        self.folds: list[np.ndarray] = []

    def ensemble(self) -> Combination:
        self._explore()
        trials = {each: trial for each, trial in self.trials.items() if trial is not None}
        weights = stacked({str(each): trial for each, trial in trials.items()}, 1, 0)
        is_kept = weights >= min(LEAST_WEIGHT, weights.max())
        kept = [each for each, keeps in zip(trials, is_kept, strict=True) if keeps]
        weights[is_kept] = stacked({str(each): trials[each] for each in kept}, 1)
        data, rows = untransformed(self.candidates.data), np.concatenate(self.folds)
        named = {str(each): trial for each, trial in trials.items()}
        table = scored(named, np.where(is_kept, weights, 0), data, rows, 1, 1)
        members = {str(each): self._fit(each, None) for each in kept}
        facts = {
            "Target": ", ".join(data.target_names),
            "Weights": f"by stacking, on {len(rows)} rows, with each model fitted without "
            f"{len(self.folds)} quarter(s) of the data in turn",
            "Naive forecast": naive_in_words(1),
        }
        return Combination({**members}, table, "stacking", facts)

    def _explore(self) -> None:
        candidates = self.candidates
        first, *later = candidates.counts
        order, width = (candidates.lags or [candidates.longest_lag])[-1], candidates.hidden or [0]
        start = Candidate(next(iter(candidates.designs)), first, order, width[0])
        self._try_first(start)
        best = self._widened(self._settled(start))
        for regimes in later:
            # One regime's network may stand in for several lines, so the units begin again.
            start = best._replace(regimes=regimes)
            if best.regimes == 1 or candidates.hidden:
                start = start._replace(hidden=width[0])
            found = self._widened(start)
            gain = self._gain(found, best)
            best = found if gain > 0 else best
            if gain < WORTH_GOING_ON and not candidates.regimes:
                break

    def _settled(self, start: Candidate) -> Candidate:
        """The best scale, lags, skip and sharpness, for the simplest model and then for a small network."""
        candidates = self.candidates
        best = self._best(start, transform=candidates.designs)
        if candidates.hidden is None and candidates.can_have_units(best.lags):
            small = best._replace(hidden=FIRST_WIDTH)
        else:
            small = best._replace(hidden=next(filter(None, candidates.hidden or ()), 0))
        if small.hidden:
            small = self._best(small, skip=[] if "skip" in candidates.options else [True])
            small = self._best(small, transform=candidates.designs)
            if self.sets_prior:
                small = self._climb(small, self._gain, sharper=SHARPER)
            small = self._with_best_lags(small)
        return small if self._gain(small, best) > 0 else self._with_best_lags(best)

    def _with_best_lags(self, start: Candidate) -> Candidate:
        """By default the order is halved, for as long as that helps."""
        if self.candidates.lags or "expert" in self.candidates.options:
            return self._best(start, lags=self.candidates.lags or ())
        halved = takewhile(bool, (start.lags >> times for times in count(1)))
        return self._climb(start, self._gain, lags=halved)

    def _widened(self, start: Candidate) -> Candidate:
        if self.candidates.hidden or not self.candidates.can_have_units(start.lags):
            return self._best(start, hidden=self.candidates.hidden or ())
        doubled = (max(2 * start.hidden, FIRST_WIDTH) << times for times in count())
        return self._climb(start, self._gain_of_units, hidden=doubled)

    def _best(self, start: Candidate, **values: Iterable) -> Candidate:
        """The best of `start`, and of it with each of the values of one field."""
        for other in _variants(start, values):
            start = other if self._gain(other, start) > 0 else start
        return start

    def _climb(self, start: Candidate, gain_of: Gain, **values: Iterable) -> Candidate:
        """The same, but the values are taken in turn only while each is clearly better than the last."""
        for other in _variants(start, values):
            gain = gain_of(other, start)
            start = other if gain > 0 else start
            if gain < WORTH_GOING_ON:
                break
        return start

    def _gain(self, new: Candidate, old: Candidate) -> float:
        """The mean gain in log-density, in which no row counts for more than two.

        It is positive just when stacking the two would give `new` the greater weight. A plain mean would be
        decided by a few outliers, for which an ensemble has other members.
        """
        theirs, ours = self._trial(old), self._trial(new)
        if ours is None or theirs is None:
            return -np.inf if ours is None else np.inf
        with np.errstate(invalid="ignore"):
            gains = 2 * np.tanh((ours.log_densities - theirs.log_densities) / 2)
        return float(np.nanmean(gains))

    def _gain_of_units(self, new: Candidate, old: Candidate) -> float:
        """Units serve the mean, so more must lower the errors too, and not only narrow the density."""
        theirs, ours = self._trial(old), self._trial(new)
        if ours is None or theirs is None:
            return self._gain(new, old)
        observed = untransformed(self.candidates.data).targets[np.concatenate(self.folds)]
        before, after = (np.nanmean(np.square(observed - each.means), 0) for each in (theirs, ours))
        return min(self._gain(new, old), float(np.log(before / after).sum() / 2))

    def _try_first(self, candidate: Candidate) -> None:
        """A quarter is passed over if the others do not suffice, as when an input varies only in it."""
        data, model = self.candidates.data, self.candidates.model(candidate, None)
        assert model is not None
        require_no_angles({"This": measures_of(model, data)}, "average=True")
        self.models[candidate], parts, faults = model, [], []
        quarter = quarters(data)
        for rows in (np.flatnonzero(quarter == number) for number in (3, 2, 1, 0)):
            if data.observed[rows].any() and sum(map(len, self.folds)) < ENOUGH_ROWS:
                try:
                    parts.append(self._predictions(candidate, self._fit(candidate, rows), rows))
                    self.folds.append(rows)
                except FAULTS as fault:
                    faults.append(fault)
        if not self.folds:
            cause = faults[0] if faults else "There are too few rows."
            raise ValueError(
                f"average=True fits without a quarter of the rows, which failed. {cause}"
            )
        self.trials[candidate] = _joined(parts)
        self.on_trial()

    def _trial(self, candidate: Candidate) -> Trial | None:
        """Its predictions of the rows held out; or None if it is too large, or cannot be fitted."""
        candidate = candidate if candidate.hidden else candidate._replace(skip=False, sharper=1)
        if candidate not in self.trials:
            self.trials[candidate] = None
            if (model := self.candidates.model(candidate, 0.75)) is not None:
                self.models[candidate] = model
                fits = [(self._fit(candidate, rows), rows) for rows in self.folds]
                if not any(is_degenerate(fit) for fit, _ in fits):
                    parts = [self._predictions(candidate, *each) for each in fits]
                    self.trials[candidate] = _joined(parts)
                self.on_trial()
        return self.trials[candidate]

    def _predictions(self, candidate: Candidate, fit: Fit, rows: np.ndarray) -> Trial:
        return self.candidates.predictions(fit, self._design(candidate), rows)

    def _fit(self, candidate: Candidate, held_out: np.ndarray | None) -> Fit:
        """Without some rows, it is padded to the length of all, so that one program serves every fit."""
        data, settings = self._design(candidate), self.settings
        length = padded_length(len(data))
        if held_out is not None:
            data = take(data, np.setdiff1d(np.arange(len(data)), held_out))
        if candidate.hidden:
            starts = FINAL_STARTS if held_out is None else TRIAL_STARTS
            starts = starts if settings.restarts is None else settings.restarts
            settings = settings._replace(restarts=starts, max_iterations=ITERATIONS)
        if candidate.sharper > 1:
            settings = settings._replace(prior=replace(Prior(), hidden_scale=candidate.sharper))
        plan = plan_of_fit(self.models[candidate], data, settings, length, stops_early=True)
        with float64(), doing(str(candidate)):
            return Fit.of(follow(plan, self.runner).fit())

    def _design(self, candidate: Candidate) -> Design:
        return self.candidates.designs[candidate.transform]


def _variants(start: Candidate, values: dict[str, Iterable]) -> Iterator[Candidate]:
    [(field, each)] = values.items()
    return (start._replace(**{field: value}) for value in each)


def _joined(parts: list[Trial]) -> Trial:
    return Trial(*map(np.concatenate, zip(*parts, strict=True)))

"""The search of `select(average=True)`: each model is judged on rows that it was not fitted to.

Its densities and its errors count equally there. By its density alone, a model that is very sure of the easy
rows would win, however far it missed the hard ones.

It changes one thing at a time in the best model so far. Only a new width, skip or number of regimes
compiles anything, and the other changes are settled first, on a small network. All the models that it met
are then stacked, and those that earn a weight are fitted to all the rows.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import compress, count, takewhile
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float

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
from jaxhmm.studies.combining import PSEUDO_ROWS, quarters, stacked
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
# A gain is clear if it is above its standard error and this, which is 1% of a normal error.
LEAST_GAIN = 0.01
# A model with less weight is left out.
LEAST_WEIGHT = 0.05


class Gain(NamedTuple):
    """What one model gains on another on each row, in the units of a log-density.

    No row counts for more than two in `density`, since for an outlier an ensemble has other members.
    """

    density: Float[np.ndarray, " row"]
    errors: Float[np.ndarray, " row"]

    @property
    def mean(self) -> float:
        return float(np.nanmean(self.density) + np.nanmean(self.errors)) / 2


def _is_clear(gains: Float[np.ndarray, " row"]) -> bool:
    gains = gains[~np.isnan(gains)]
    return bool(gains.mean() > max(LEAST_GAIN, gains.std() / np.sqrt(len(gains))))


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
        self.data = untransformed(candidates.data)  # On the user's scale, as predictions are.
        self.models: dict[Candidate, Switching] = {}
        self.trials: dict[Candidate, Trial | None] = {}
        # The rows of each quarter that is held out. The first model to be tried settles them.
        self.folds: list[np.ndarray] = []

    def ensemble(self) -> Combination:
        self._explore()
        trials = {each: trial for each, trial in self.trials.items() if trial is not None}
        _, for_means = self._weights(list(trials), 0)
        is_kept = for_means >= min(LEAST_WEIGHT, for_means.max())
        kept, weights = list(compress(trials, is_kept)), np.zeros((2, len(trials)))
        weights[:, is_kept] = self._weights(kept, PSEUDO_ROWS)
        data, rows = self.data, np.concatenate(self.folds)
        table = scored({str(each): trials[each] for each in trials}, weights[0], data, rows, 1, 1)
        table.insert(1, "weight_in_mean", np.append(weights[1], np.nan))
        members = {str(each): self._fit(each, None) for each in kept}
        facts = {
            "Target": ", ".join(data.target_names),
            "Weights": f"by stacking, on {len(rows)} rows, with each model fitted without "
            f"{len(self.folds)} quarter(s) of the data in turn",
            "Naive forecast": naive_in_words(1),
        }
        return Combination({**members}, table, "stacking", facts)

    def _weights(self, chosen: list[Candidate], pseudo_rows: float) -> Float[np.ndarray, "2 model"]:
        """Those that give the greatest density; and for means, halfway to those of least squared error.

        The second would make bands too wide, since a model with a good mean may have a poor spread.
        """
        trials: Any = {str(each): self.trials[each] for each in chosen}
        errors = np.array([self._errors(trial) for trial in trials.values()])
        errors = errors / np.sqrt(np.nanmean(errors**2, 1).min(0))
        errors = np.nan_to_num(errors).reshape(len(chosen), -1).T / np.sqrt(errors[0].size)
        # With a row of ones to fit too, the weights are in proportion to the best that add up to one.
        wanted = np.append(np.zeros(len(errors)), 1)
        shares = scipy.optimize.nnls(np.vstack([errors, np.ones(len(chosen))]), wanted)[0]
        of_density = stacked(trials, 1, pseudo_rows)
        return np.array([of_density, (of_density + shares / shares.sum()) / 2])

    def _explore(self) -> None:
        candidates = self.candidates
        first, *later = candidates.counts
        order, width = (candidates.lags or [candidates.longest_lag])[-1], candidates.hidden or [0]
        start = Candidate(next(iter(candidates.designs)), first, order, width[0])
        self._try_first(start)
        best = self._widened(self._settled(start))
        for regimes in later:
            found = best._replace(regimes=regimes)
            # One regime's network may stand in for several lines, so the units begin again.
            if best.regimes == 1 or candidates.hidden:
                found = self._widened(found._replace(hidden=width[0]))
            # Regimes may differ in their noise alone, so they need not lower the errors.
            gain = self._gain(found, best)
            if gain and _is_clear(gain.density) and not _is_clear(-gain.errors):
                best = found
            elif not candidates.regimes:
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
                small = self._climb(small, sharper=SHARPER)
            small = self._with_best_lags(small)
        return (
            small if small.hidden and self._is_better(small, best) else self._with_best_lags(best)
        )

    def _with_best_lags(self, start: Candidate) -> Candidate:
        """By default the order is halved, for as long as that helps."""
        if self.candidates.lags or "expert" in self.candidates.options:
            return self._best(start, lags=self.candidates.lags or ())
        halved = takewhile(bool, (start.lags >> times for times in count(1)))
        return self._climb(start, lags=halved)

    def _widened(self, best: Candidate) -> Candidate:
        """By default the units are doubled, for as long as both the density and the errors clearly gain."""
        if self.candidates.hidden or not self.candidates.can_have_units(best.lags):
            return self._best(best, hidden=self.candidates.hidden or ())
        while True:
            wider = best._replace(hidden=max(2 * best.hidden, FIRST_WIDTH))
            if not ((gain := self._gain(wider, best)) and all(map(_is_clear, gain))):
                return best
            best = wider

    def _best(self, best: Candidate, **values: Iterable) -> Candidate:
        """The best of one candidate, and of it with each of the values of one field."""
        for other in _variants(best, values):
            best = other if self._is_better(other, best) else best
        return best

    def _climb(self, best: Candidate, **values: Iterable) -> Candidate:
        """The same, but the values are taken in turn only while each is better than the last."""
        for other in _variants(best, values):
            if not self._is_better(other, best):
                break
            best = other
        return best

    def _is_better(self, new: Candidate, old: Candidate) -> bool:
        gain = self._gain(new, old)
        return gain.mean > 0 if gain else self._trial(new) is not None

    def _gain(self, new: Candidate, old: Candidate) -> Gain | None:
        """None unless both can be fitted."""
        theirs, ours = self._trial(old), self._trial(new)
        if ours is None or theirs is None:
            return None
        before, after = np.square([self._errors(theirs), self._errors(ours)])
        with np.errstate(invalid="ignore"):
            density = 2 * np.tanh((ours.log_densities - theirs.log_densities) / 2)
            return Gain(density, ((before - after) / np.nanmean(before + after, 0)).sum(1))

    def _errors(self, trial: Trial) -> Float[np.ndarray, "row target"]:
        return self.data.targets[np.concatenate(self.folds)] - trial.means

    def _try_first(self, candidate: Candidate) -> None:
        """A quarter is passed over if the others do not suffice, as when they have too few values."""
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

"""Stepwise elimination of weights."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, tee
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxhmm.fitting.estimation import is_degenerate
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.estimators.solvers import BFGS
from jaxhmm.fitting.multistart import Results
from jaxhmm.fitting.options import Options
from jaxhmm.fitting.problem import Problem
from jaxhmm.fitting.programs import Start
from jaxhmm.fitting.runner import Runner
from jaxhmm.fitting.stages import Stage, draw_starts, ranking, start_at, status
from jaxhmm.forecasting.filtering import ordered
from jaxhmm.models.parameters.table import FIXED
from jaxhmm.models.switching import Switching, with_source
from jaxhmm.models.values import evolve
from jaxhmm.models.vectors import flatten, unflatten
from jaxhmm.results.calls import announce
from jaxhmm.results.fit import Fit
from jaxhmm.results.record import error_scatter
from jaxhmm.studies.occupancy import has_enough_rows
from jaxhmm.studies.removals import Removal, Removals, Saliency
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import require_count, require_known
from jaxhmm.support.progress import progress_bar

Penalised = Literal["bic", "aic", "bic_star"]
Rule = Literal["search", "ssm"]

REFIT = BFGS(max_iterations=10_000, tolerance=1e-8)
# Trial refits stop here. The one that is accepted goes on from there in the next round.
TRIAL_ITERATIONS = 300
# Single weights tried at first, and tried in all before the search gives up.
FIRST_WEIGHTS, ALL_WEIGHTS = 4, 24
FRESH_STARTS = 3


class Submodel(NamedTuple):
    """A fitted sub-model: `start` says what is left of the network, and `value` is its criterion."""

    start: Start
    outcome: Outcome
    value: float


# A removal's name, the model without it, and whether it was taken. A descent ends at a refusal.
Step = tuple[str, Submodel, bool]


def prune(
    result: Fit,
    *,
    rule: Rule = "search",
    criterion: Penalised = "bic",
    gamma: float | None = None,
    starts: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Remove weights while the criterion falls. They become fixed zeros; shapes do not change.

    Args:
        rule: `"search"` refits several removals at each step, whole units and whole inputs among
            them, and takes the best. It spares biases, whose zero depends on the units. `"ssm"` is
            the papers' rule: it tries the one weight or bias of smallest absolute Student
            statistic, and stops at the first refusal.
        criterion: `"bic"`, `"aic"`, or for one Gaussian regime `"bic_star"`.
        gamma: of BIC*; by default the mean squared error of `result`.
        starts: prune this many of the best distinct starts of `result`, and keep the best outcome.
            By default 3 for `"search"` and 1 for `"ssm"`.
        progress: as for `fit`.
    """
    return announce(quiet_prune(result, Runner(), rule, criterion, gamma, starts, progress))


def quiet_prune(
    result: Fit,
    runner: Runner,
    rule: Rule,
    criterion: Penalised,
    gamma: float | None,
    starts: int | None,
    progress: bool | None,
    needs_rows: bool = False,
) -> Fit:
    """With `needs_rows`, a sub-model that leaves a regime too few rows loses to any that does not."""
    if not isinstance(result, Fit):
        raise TypeError(f"prune takes what jh.fit returns, not a {type(result).__name__}.")
    require_options(rule, criterion, gamma)
    starts = require_count(
        "starts", (3 if rule == "search" else 1) if starts is None else starts, 1
    )
    if criterion == "bic_star" and gamma is None:
        gamma = float(np.trace(error_scatter(result)))

    history, ends, number = [], [], 0
    with float64(), progress_bar(progress, desc="pruning", unit="step") as bar:
        for model in _distinct_models(result, starts):
            contrast = "least_squares" if criterion == "bic_star" else "likelihood"
            # Centring would move the biases, whose zeros the papers' rule tests.
            problem = Problem.of(
                model,
                result.data,
                contrast,
                result.weight_decay,
                prior=result.prior,
                centre=rule == "search",
                is_sound=not is_degenerate(result),
            )
            search = Search(problem, runner, rule, criterion, gamma)
            for descent in search.descents():
                for step, (removed, submodel, accepted) in enumerate(descent):
                    history.append(
                        (number, step, removed, _n_params(submodel.start), submodel.value, accepted)
                    )
                    ends += [(submodel, search, len(history) - 1)] * accepted
                    bar.update()
                number += 1
        # Later steps of one descent are better, and among equals the earlier descent wins.
        ends.sort(key=lambda end: end[0].value)
        sound = (end for end in ends if needs_rows and end[1].has_enough_rows(end[0]))
        submodel, search, chosen = next(sound, ends[0])
        pruned = search.finish(submodel)
    table = pd.DataFrame(
        history, columns=pd.Index(["descent", "step", "removed", "n_params", criterion, "accepted"])
    )
    return replace(pruned, history=table.assign(chosen=table.index == chosen))


def require_options(rule: str, criterion: str, gamma: float | None) -> None:
    require_known("rule", rule, ("search", "ssm"))
    require_known("criterion", criterion, ("bic", "aic", "bic_star"))
    if gamma is not None and not (criterion == "bic_star" and gamma > 0):
        raise ValueError("gamma must be positive, and goes with criterion='bic_star'.")


class Search:
    """The descents from one fitted model. Every refit runs the same compiled program."""

    def __init__(
        self,
        problem: Problem,
        runner: Runner,
        rule: Rule,
        criterion: Penalised,
        gamma: float | None,
    ):
        self.problem, self.rule, self.criterion, self.gamma = problem, rule, criterion, gamma
        self.runner, self.removals = runner, Removals(problem, with_biases=rule == "ssm")
        self.is_coefficient = problem.table.is_coefficient

    def descents(self) -> Iterator[Iterator[Step]]:
        """A greedy descent; then, from before the last unit that it dropped, one that is patient.

        A unit may look useless only because its own needless weights have not been pruned yet.
        """
        greedy, seen = tee(
            self._descend(
                start_at(self.problem, self.problem.objective.parameters.base), patient=False
            )
        )
        yield greedy
        taken = [submodel.start for _, submodel, accepted in seen if accepted]
        units = self.removals.units
        before_unit = [old for old, new in pairwise(taken) if len(units(new)) < len(units(old))]
        if self.rule == "search" and before_unit:
            yield self._descend(self._smooth(before_unit[-1]), patient=True)

    @cached_property
    def _fresh(self) -> list[Start]:
        return draw_starts(self.problem, 3 * FRESH_STARTS, seed=0)

    def _smooth(self, start: Start) -> Start:
        """The best of new starts under weight decay, where no unit is a step that fits a few rows."""
        objective = self.problem.objective
        decay = 0.1 / self.problem.data.n_obs
        if self.gamma is not None:  # Then the loss is a mean square, and not a log-density.
            decay *= 2 * self.gamma / np.square(self.problem.units.targets.scale).sum()
        objective = evolve(objective, weight_decay=np.asarray(objective.weight_decay + decay))
        fresh = draw_starts(self.problem, 3 * FRESH_STARTS, seed=1)
        starts = [start, *(start._replace(theta=new.theta) for new in fresh)]
        outcomes = self.runner(REFIT, objective, starts, TRIAL_ITERATIONS)
        return start._replace(theta=outcomes[ranking(outcomes)[0]].theta)

    def _descend(self, start: Start, patient: bool) -> Iterator[Step]:
        name = ""
        while True:
            [submodel] = self._refit([start], limit=3000)
            yield name, submodel, True
            best = None
            for trial in self._trials(submodel, patient):
                best = trial if best is None or trial[1].value < best[1].value else best
                if self._improves(best[1], submodel):
                    break
            if best is None:
                return
            if not self._improves(best[1], submodel):
                yield *best, False
                return
            name, start = best[0], best[1].start

    def _improves(self, trial: Submodel, submodel: Submodel) -> bool:
        """A new start of the same network must gain more than a further iteration might."""
        same = np.array_equal(trial.start.source, submodel.start.source)
        margin = (
            1e-3 if self.gamma is None else 1e-3 * abs(submodel.value) / self.problem.data.n_obs
        )
        return trial.value < submodel.value - same * margin

    def has_enough_rows(self, submodel: Submodel) -> bool:
        problem = self._estimation(submodel)
        model = problem.restore(submodel.outcome.theta)
        return has_enough_rows(model, problem.data, problem.prior)

    def finish(self, submodel: Submodel) -> Fit:
        [submodel] = self._refit([submodel.start], limit=None)
        outcome = submodel.outcome._replace(
            trace=submodel.outcome.trace[: submodel.outcome.iterations + 1]
        )
        problem, options = self._estimation(submodel), Options(method=(REFIT,), restarts=0)
        return Fit.of(
            Results(problem, [Stage(REFIT)], [outcome], reorder=False, options=options).fit()
        )

    def _estimation(self, submodel: Submodel) -> Problem:
        problem, source = self.problem, submodel.start.source
        pruned = source != problem.objective.parameters.source
        model = unflatten(problem.model, np.where(pruned, 0, flatten(problem.model)))
        return replace(
            problem, model=with_source(model, source), objective=self._objective(submodel.start)
        )

    def _trials(self, submodel: Submodel, patient: bool) -> Iterator[tuple[str, Submodel]]:
        """The best trial of each round. A round runs only if the one before it found no gain."""
        weights = self.removals.weights(submodel.start)
        if not weights:
            return
        saliency = Saliency(self._objective(submodel.start), np.asarray(submodel.start.theta))
        weights.sort(key=saliency.wald)
        if self.rule == "ssm":
            yield self._best(self._without(submodel, weights[:1], saliency))
            return
        units = sorted(self.removals.units(submodel.start), key=saliency.wald)
        inputs = sorted(self.removals.inputs(submodel.start), key=saliency.wald)
        early = 0 if patient else 1
        likeliest = weights[:FIRST_WEIGHTS] + units[:early] + inputs[:early]
        # A large network would take hundreds of steps, so it also tries its weakest tenth at once.
        weakest = [each.places for each in weights[: len(weights) // 10] if saliency.wald(each) < 1]
        if len(weakest) > 3:
            likeliest.append(Removal(f"{len(weakest)} weakest weights", np.concatenate(weakest)))
        tried = self._without(submodel, likeliest, saliency)
        yield self._best(tried)
        if others := weights[FIRST_WEIGHTS:ALL_WEIGHTS] + units[early:] + inputs[early:ALL_WEIGHTS]:
            yield self._best(self._without(submodel, others, saliency))
        if units:  # The gain may lie in another basin, with one of these removals or with none.
            again = [
                (name, cut._replace(theta=new.theta))
                for name, cut in tried
                for new in self._fresh[:FRESH_STARTS]
            ]
            yield self._best(
                again
                + [("(new start)", submodel.start._replace(theta=new.theta)) for new in self._fresh]
            )

    def _without(
        self, submodel: Submodel, removals: list[Removal], saliency: Saliency
    ) -> list[tuple[str, Start]]:
        """A start for each distinct removal: plainly cut, or made up for if that is better."""
        pairs = {}
        for removal in removals:
            cut = self.removals.remove(submodel.start, removal.places)
            mended = self.removals.remove(
                submodel.start._replace(theta=saliency.mend(removal)), removal.places
            )
            pairs.setdefault(cut.source.tobytes(), (removal.name, cut, mended))
        submodels = self._refit([start for _, *pair in pairs.values() for start in pair], limit=0)
        return [
            (name, min(submodels[2 * i : 2 * i + 2], key=lambda each: each.value).start)
            for i, (name, *_) in enumerate(pairs.values())
        ]

    def _best(self, trials: list[tuple[str, Start]]) -> tuple[str, Submodel]:
        names, starts = zip(*trials, strict=True)
        return min(zip(names, self._refit(starts), strict=True), key=lambda trial: trial[1].value)

    def _objective(self, start: Start) -> Any:
        objective = self.problem.objective
        return evolve(
            objective, parameters=evolve(objective.parameters, source=start.source, base=start.base)
        )

    def _refit(self, starts: Any, limit: int | None = TRIAL_ITERATIONS) -> list[Submodel]:
        outcomes = self.runner(REFIT, self.problem.objective, starts, limit)
        return [
            Submodel(
                start._replace(theta=np.array(outcome.theta)), outcome, self._value(start, outcome)
            )
            for start, outcome in zip(starts, outcomes, strict=True)
        ]

    def _value(self, start: Start, outcome: Outcome) -> float:
        if status(outcome) in ("non-finite", "degenerate"):
            return np.inf
        objective, n = self._objective(start), self.problem.data.n_obs
        fitted = float(self.problem.report(outcome.loss - objective.penalty(outcome.theta)))
        if self.gamma is not None:
            return (
                fitted
                + self.gamma
                * np.sum(objective.parameters.free & self.is_coefficient)
                * np.log(n)
                / n
            )
        return -2 * fitted + _n_params(start) * (2 if self.criterion == "aic" else np.log(n))


def _n_params(start: Start) -> int:
    return len(np.unique(start.source[start.source != FIXED]))


def _distinct_models(result: Fit, count: int) -> list[Switching]:
    """The best starts, passing over those that ended at an optimum already taken."""
    models, seen = [result.model], [result.log_likelihood]
    for values in result.runners_up:
        if len(models) == count:
            break
        model, (log_likelihood, *_) = ordered(unflatten(result.model, values), result.data, True)
        if np.abs(np.subtract(seen, log_likelihood)).min() > 0.01:
            models.append(model)
            seen.append(log_likelihood)
    return models

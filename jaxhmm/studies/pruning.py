"""Stepwise elimination of weights: what can go, what else goes with it, and the search for what should."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, product, tee
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxhmm.data.design import Design
from jaxhmm.fitting.diagnosis import rows_needed
from jaxhmm.fitting.estimation import Multistart, Options, is_degenerate
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.estimators.solvers import BFGS
from jaxhmm.fitting.problem import Objective, Problem
from jaxhmm.fitting.runner import Runner, Start
from jaxhmm.fitting.stages import Stage, draw_starts, ranking, start_at, status
from jaxhmm.forecasting.filtering import ordered, run_smoother
from jaxhmm.models.experts.base import (
    Connection,
    Expert,
    biases,
    connections_of,
    hidden_groups,
    input_weights,
)
from jaxhmm.models.families.base import experts_of
from jaxhmm.models.parameters.prior import Prior
from jaxhmm.models.parameters.table import FIXED
from jaxhmm.models.switching import Switching, with_source
from jaxhmm.models.values import evolve, flatten, positions, unflatten
from jaxhmm.results.fit import Fit
from jaxhmm.results.fitted import announce
from jaxhmm.results.uncertainty.curvature import FLAT, covariance
from jaxhmm.support.arrays import Array, varies
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import progress_bar, require_count, require_known

Penalised = Literal["bic", "aic", "bic_star"]
Rule = Literal["search", "ssm"]

REFIT = BFGS(max_iterations=10_000, tolerance=1e-8)
# Trial refits stop here. The one that is accepted goes on from there in the next round.
TRIAL_ITERATIONS = 300
# Single weights tried at first, and tried in all before the search gives up.
FIRST_WEIGHTS, ALL_WEIGHTS = 4, 24
FRESH_STARTS = 3


class Pruning(NamedTuple):
    """The options of `prune`."""

    criterion: Penalised
    gamma: float | None
    rule: Rule
    starts: int | None

    def checked(self) -> "Pruning":
        require_known("rule", self.rule, ("search", "ssm"))
        require_known("criterion", self.criterion, ("bic", "aic", "bic_star"))
        if self.gamma is not None and not (self.criterion == "bic_star" and self.gamma > 0):
            raise ValueError("gamma must be positive, and goes with criterion='bic_star'.")
        return self

    @property
    def contrast(self) -> Literal["least_squares", "likelihood"]:
        """What the fits optimise."""
        return "least_squares" if self.criterion == "bic_star" else "likelihood"


class Submodel(NamedTuple):
    """A fit after the removal `name`. `start` says what is left of the model. `value` is its criterion."""

    name: str
    start: Start
    outcome: Outcome
    value: float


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
    if not isinstance(result, Fit):
        raise TypeError(f"prune takes what jh.fit returns, not a {type(result).__name__}.")
    options = Pruning(criterion, gamma, rule, starts).checked()
    return announce(quiet_prune(result, Runner(), options, progress))


def quiet_prune(
    result: Fit, runner: Runner, options: Pruning, progress: bool | None, needs_rows: bool = False
) -> Fit:
    """With `needs_rows`, a sub-model that leaves a regime too few rows loses to any that does not."""
    usual = 3 if options.rule == "search" else 1
    starts = require_count("starts", usual if options.starts is None else options.starts, 1)
    if options.criterion == "bic_star" and options.gamma is None:
        options = options._replace(gamma=float(np.trace(result.error_scatter)))
    history, ends = [], []
    with float64(), progress_bar(progress, desc="pruning", unit="step") as bar:
        models = _distinct_models(result, starts)
        searches = (Search(result, model, runner, options) for model in models)
        descents = ((search, descent) for search in searches for descent in search.descents())
        for number, (search, descent) in enumerate(descents):
            for step, (submodel, accepted) in enumerate(descent):
                if accepted:
                    ends.append((submodel, search, len(history)))
                name, start, _, value = submodel
                history.append((number, step, name, _n_params(start), value, accepted))
                bar.update()
        # Later steps of one descent are better, and among equals the earlier descent wins.
        ends.sort(key=lambda end: end[0].value)
        sound = (end for end in ends if needs_rows and end[1].has_enough_rows(end[0]))
        submodel, search, chosen = next(sound, ends[0])
        pruned = search.finish(submodel)
    names = pd.Index(["descent", "step", "removed", "n_params", options.criterion, "accepted"])
    table = pd.DataFrame(history, columns=names)
    return replace(pruned, history=table.assign(chosen=table.index == chosen))


def has_enough_rows(model: Switching, data: Design, prior: Prior | None) -> bool:
    """Whether each regime has enough for its parameters. One with fewer fits its rows almost exactly.

    The likelihood that it gains is beyond any penalty, so a criterion would choose it.
    """
    if model.n_regimes == 1:
        return True
    rows = run_smoother(model, data).probabilities[data.observed].sum(0)
    return bool((rows >= rows_needed(model, data, prior)).all())


class Removal(NamedTuple):
    """Some weights that may go together, as their places in the flat vector."""

    name: str
    places: Int[np.ndarray, " weight"]


class Removals:
    """The weights, hidden units and inputs that can go, from the experts that list their connections."""

    def __init__(self, problem: Problem, with_biases: bool):
        self.problem, self.names = problem, problem.table.names
        self.original = np.asarray(problem.objective.parameters.source)
        self.experts = _listing_connections(positions(problem.objective.parameters.template))
        self.prunable = np.zeros(len(self.original), bool)
        for each in (each for expert in self.experts for each in connections_of(expert)):
            self.prunable[each.weight] = True
            if with_biases and each.bias is not None:
                self.prunable[each.bias] = True
        # A log scale of zero means another size in each unit.
        self.prunable &= ~problem.table.is_log_scale

    def weights(self, start: Start) -> list[Removal]:
        free = np.flatnonzero(self.prunable & (start.source == np.arange(len(start.source))))
        return [Removal(self.names[i], np.array([i])) for i in free]

    def units(self, start: Start) -> list[Removal]:
        groups = (
            ("unit " + str(self.names[bias]).replace("bias->", ""), outgoing[:, unit])
            for _, own_biases, outgoing in self._hidden()
            for unit, bias in enumerate(own_biases)
        )
        return _live(start, groups)

    def inputs(self, start: Start) -> list[Removal]:
        if not self.experts:
            return []
        weights = np.vstack([np.asarray(input_weights(expert)) for expert in self.experts])
        names = self.problem.data.regressor_names
        return _live(start, ((f"input {name}", weights[:, i]) for i, name in enumerate(names)))

    def remove(self, start: Start, places: np.ndarray) -> Start:
        """`start` without the weights at `places`, nor the units that this leaves useless.

        Each weight's mean effect moves to the bias that it fed, so predictions change little.
        """
        values = np.where(start.source == FIXED, start.base, start.theta[start.source])
        source = np.array(start.source)
        doomed = np.isin(source, source[places]) & (source != FIXED)
        while doomed.any():
            model = unflatten(self.problem.objective.parameters.template, values.copy())
            for places_of, expert in zip(self.experts, _listing_connections(model), strict=True):
                self._fold(connections_of(places_of), expert, values, source, doomed)
            values[doomed], source[doomed] = 0, FIXED
            doomed = self._useless(values, source) & (source != FIXED)
        base = np.where(source == FIXED, values, 0)
        return start._replace(theta=values, source=source, base=base)

    def _hidden(self) -> Iterator[tuple[np.ndarray, Array, np.ndarray]]:
        """For each group of hidden units: a row of incoming weights, a bias and a column of outgoing ones."""
        for expert in self.experts:
            for into, out in hidden_groups(expert):
                incoming, outgoing = ([each.weight for each in side] for side in (into, out))
                own = biases(into, into[0].target)
                # A unit with no bias is known by its first weight.
                own = incoming[0][:, 0] if own is None else own
                yield np.hstack(incoming), own, np.vstack(outgoing)

    def _fold(
        self,
        connections: list[Connection],
        expert: Expert,
        values: np.ndarray,
        source: np.ndarray,
        doomed: np.ndarray,
    ) -> None:
        rows = self.problem.objective.rows
        sample = rows.regressors[:, np.flatnonzero(rows.observed)[:: 1 + rows.length // 2000]]
        nodes = expert.node_values(sample)
        for each in connections:
            if (bias := biases(connections, each.target)) is None:
                continue
            x, bias = np.asarray(nodes[each.source]), np.asarray(bias)
            effect = (values[each.weight] * doomed[each.weight]) @ x.mean(1)
            # A constant unit was serving as a bias, so if that bias was pruned it comes back.
            constant = (doomed[each.weight] & ~varies(x, 1)).any(1) & (effect != 0)
            revived = bias[constant & (source[bias] == FIXED) & (self.original[bias] == bias)]
            source[revived] = revived
            values[bias] += np.where(source[bias] == FIXED, 0, effect)

    def _useless(self, values: np.ndarray, source: np.ndarray) -> np.ndarray:
        """The outputs of units without inputs; and all of a unit without outputs."""
        present, useless = (source != FIXED) | (values != 0), np.zeros(len(source), bool)
        for incoming, own_biases, outgoing in self._hidden():
            useless[outgoing[:, ~present[incoming].any(1)]] = True
            silent = ~present[outgoing].any(0)
            useless[incoming[silent]] = useless[own_biases[silent]] = True
        return useless


def _listing_connections(model: Switching) -> list[Expert]:
    return [each for regime in model.regimes for each in experts_of(regime) if each.connections()]


def _live(start: Start, groups: Iterable[tuple[str, np.ndarray]]) -> list[Removal]:
    removals = (Removal(name, places[start.source[places] != FIXED]) for name, places in groups)
    return [removal for removal in removals if len(removal.places)]


class Saliency:
    """The quadratic picture of what a removal costs, and how the other weights would make up for it."""

    def __init__(self, objective: Objective, theta: np.ndarray):
        information = "gauss_newton" if objective.is_regression else "outer_product"
        matrix, flat = covariance(objective, theta, information)
        self.theta, self.source = theta, np.asarray(objective.parameters.source)
        self.covariance = np.zeros((len(theta), len(theta)))
        free = np.asarray(objective.parameters.free)
        self.covariance[np.ix_(free, free)] = matrix + flat @ flat.T / FLAT

    def wald(self, removal: Removal) -> float:
        """The Wald statistic per weight: for one weight, the square of its Student statistic."""
        places, pull = self._pull(removal)
        return float(self.theta[places] @ pull) / len(places)

    def mend(self, removal: Removal) -> np.ndarray:
        """The best parameters with those weights at zero (Hassibi and Stork, 1993)."""
        places, pull = self._pull(removal)
        return self.theta - self.covariance[:, places] @ pull

    def _pull(self, removal: Removal) -> tuple[np.ndarray, np.ndarray]:
        places = np.unique(self.source[removal.places])
        own = self.covariance[np.ix_(places, places)]
        return places, np.linalg.lstsq(own, self.theta[places])[0]


class Search:
    """The descents from one start of a fit. Every refit runs the same compiled program."""

    def __init__(self, result: Fit, model: Switching, runner: Runner, options: Pruning):
        self.runner = runner
        self.criterion, self.gamma, self.rule, _ = options
        self.problem = Problem.of(
            model,
            result.data,
            options.contrast,
            result.weight_decay,
            prior=result.prior,
            centre=self.rule == "search",  # It would move the biases, whose zeros "ssm" tests.
            is_sound=not is_degenerate(result),
        )
        self.removals = Removals(self.problem, with_biases=self.rule == "ssm")
        self._is_coefficient = self.problem.table.is_coefficient

    def descents(self) -> Iterator[Iterator[tuple[Submodel, bool]]]:
        """A greedy descent; then, from before the last unit that it dropped, one that is patient.

        A unit may look useless only because its own needless weights have not been pruned yet.
        """
        whole = start_at(self.problem, self.problem.objective.parameters.base)
        greedy, seen = tee(self._descend(whole, patient=False))
        yield greedy
        taken, units = [each.start for each, accepted in seen if accepted], self.removals.units
        before_unit = [old for old, new in pairwise(taken) if len(units(new)) < len(units(old))]
        if self.rule == "search" and before_unit:
            yield self._descend(self._smooth(before_unit[-1]), patient=True)

    def has_enough_rows(self, submodel: Submodel) -> bool:
        problem = self._problem_of(submodel.start)
        return has_enough_rows(problem.restore(submodel.outcome.theta), problem.data, problem.prior)

    def finish(self, submodel: Submodel) -> Fit:
        [(_, start, outcome, _)] = self._refit([("", submodel.start)], limit=None)
        outcome = outcome._replace(trace=outcome.trace[: outcome.iterations + 1])
        problem, options = self._problem_of(start), Options(method=(REFIT,), restarts=0)
        ends = Multistart(problem, [Stage(REFIT)], [outcome], reorder=False, options=options)
        return Fit.of(ends.fit())

    @cached_property
    def _fresh(self) -> list[Start]:
        return draw_starts(self.problem, 3 * FRESH_STARTS, seed=0)

    def _smooth(self, start: Start) -> Start:
        """The best of new starts under weight decay, where no unit is a step that fits a few rows."""
        objective, decay = self.problem.objective, 0.1 / self.problem.data.n_obs
        if self.gamma is not None:  # Then the loss is a mean square, and not a log-density.
            decay *= 2 * self.gamma / np.square(self.problem.units.targets.scale).sum()
        objective = evolve(objective, weight_decay=np.asarray(objective.weight_decay + decay))
        fresh = draw_starts(self.problem, 3 * FRESH_STARTS, seed=1)
        starts = [start, *(start._replace(theta=new.theta) for new in fresh)]
        outcomes = self.runner(REFIT, objective, starts, TRIAL_ITERATIONS)
        return start._replace(theta=outcomes[ranking(outcomes)[0]].theta)

    def _descend(self, start: Start, patient: bool) -> Iterator[tuple[Submodel, bool]]:
        """Each sub-model, and whether it was accepted. A descent ends at a refusal."""
        name = ""
        while True:
            [submodel], tried = self._refit([(name, start)], limit=3000), []
            yield submodel, True
            for trials in self._rounds(submodel.start, patient):
                tried = [_best(tried + self._refit(trials))]
                if self._improves(tried[0], submodel):
                    name, start, *_ = tried[0]
                    break
            else:
                yield from ((best, False) for best in tried)
                return

    def _improves(self, trial: Submodel, submodel: Submodel) -> bool:
        """A new start of the same network must gain more than a further iteration might."""
        if not np.array_equal(trial.start.source, submodel.start.source):
            return trial.value < submodel.value
        unit = 1 if self.gamma is None else abs(submodel.value) / self.problem.data.n_obs
        return trial.value < submodel.value - 1e-3 * unit

    def _rounds(self, start: Start, patient: bool) -> Iterator[list[tuple[str, Start]]]:
        """The trials of each round. A round runs only if the one before it found no gain."""
        if not (weights := self.removals.weights(start)):
            return
        saliency = Saliency(self._objective(start), np.asarray(start.theta))
        weights.sort(key=saliency.wald)
        if self.rule == "ssm":
            yield self._without(start, weights[:1], saliency)
            return
        units = sorted(self.removals.units(start), key=saliency.wald)
        inputs = sorted(self.removals.inputs(start), key=saliency.wald)
        early = 0 if patient else 1
        likeliest = weights[:FIRST_WEIGHTS] + units[:early] + inputs[:early]
        # A large network would take hundreds of steps, so it also tries its weakest tenth at once.
        weakest = [each.places for each in weights[: len(weights) // 10] if saliency.wald(each) < 1]
        if len(weakest) > 3:
            likeliest.append(Removal(f"{len(weakest)} weakest weights", np.concatenate(weakest)))
        yield (cuts := self._without(start, likeliest, saliency))
        if others := weights[FIRST_WEIGHTS:ALL_WEIGHTS] + units[early:] + inputs[early:ALL_WEIGHTS]:
            yield self._without(start, others, saliency)
        if units:  # The gain may lie in another basin, with one of these removals or with none.
            pairs = [*product(cuts, self._fresh[:FRESH_STARTS])]
            pairs += product([("(new start)", start)], self._fresh)
            yield [(name, cut._replace(theta=new.theta)) for (name, cut), new in pairs]

    def _without(
        self, start: Start, removals: list[Removal], saliency: Saliency
    ) -> list[tuple[str, Start]]:
        """A start for each distinct removal: plainly cut, or made up for if that is better."""
        pairs = {}
        for removal in removals:
            both = start, start._replace(theta=saliency.mend(removal))
            cut, mended = (self.removals.remove(each, removal.places) for each in both)
            pairs.setdefault(cut.source.tobytes(), [(removal.name, cut), (removal.name, mended)])
        found = self._refit([trial for pair in pairs.values() for trial in pair], limit=0)
        better = map(_best, zip(found[::2], found[1::2], strict=True))
        return [(each.name, each.start) for each in better]

    def _objective(self, start: Start) -> Objective:
        parameters = evolve(self.problem.objective.parameters, source=start.source, base=start.base)
        return evolve(self.problem.objective, parameters=parameters)

    def _problem_of(self, start: Start) -> Problem:
        problem = self.problem
        pruned = start.source != problem.objective.parameters.source
        model = unflatten(problem.model, np.where(pruned, 0, flatten(problem.model)))
        model = with_source(model, start.source)
        return replace(problem, model=model, objective=self._objective(start))

    def _refit(
        self, trials: list[tuple[str, Start]], limit: int | None = TRIAL_ITERATIONS
    ) -> list[Submodel]:
        ends = self.runner(REFIT, self.problem.objective, [start for _, start in trials], limit)
        return [
            Submodel(name, start._replace(theta=np.array(end.theta)), end, self._value(start, end))
            for (name, start), end in zip(trials, ends, strict=True)
        ]

    def _value(self, start: Start, outcome: Outcome) -> float:
        if status(outcome) in ("non-finite", "degenerate"):
            return np.inf
        objective, n = self._objective(start), self.problem.data.n_obs
        fitted = float(self.problem.report(outcome.loss - objective.penalty(outcome.theta)))
        if self.gamma is not None:
            weights = np.sum(objective.parameters.free & self._is_coefficient)
            return fitted + self.gamma * weights * np.log(n) / n
        return -2 * fitted + _n_params(start) * (2 if self.criterion == "aic" else np.log(n))


def _best(submodels: Iterable[Submodel]) -> Submodel:
    return min(submodels, key=lambda each: each.value)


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

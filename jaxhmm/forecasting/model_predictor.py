"""The predictor of one switching model, or of several draws of its parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from jaxhmm.data.conforming import conform
from jaxhmm.data.design import Design, untransformed
from jaxhmm.data.future import future_values, given_by_sequence, with_future_values
from jaxhmm.data.rows import as_rows
from jaxhmm.data.scales import Scale
from jaxhmm.data.sequences import sequence_names
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.data.tables import TableLike
from jaxhmm.forecasting.batching import Steps, alone
from jaxhmm.forecasting.conditional import conditional
from jaxhmm.forecasting.distribution import Distribution, Support, Values
from jaxhmm.forecasting.filtering import Inference, Past, even_shares
from jaxhmm.forecasting.forecasts import Continuation
from jaxhmm.forecasting.individuals import Individuals
from jaxhmm.forecasting.paths import exact_distribution, row_distributions
from jaxhmm.forecasting.predictor import Ahead, Future, Predictor, Sampling
from jaxhmm.models.families.catalogue import are_circular, are_discrete, trials_places
from jaxhmm.models.families.structural import quarterly_targets
from jaxhmm.models.families.support import require_supported
from jaxhmm.models.inference import WeightedModels
from jaxhmm.models.population import population
from jaxhmm.models.switching import Switching, varies_by_sequence
from jaxhmm.models.transitions.rates import silent_regimes
from jaxhmm.models.values import unflatten
from jaxhmm.support.arrays import scale_of
from jaxhmm.support.compiling import float64
from jaxhmm.support.limits import require_memory


@dataclass(frozen=True, eq=False)
class ModelPredictor(Predictor):
    """`model`, which was estimated on `training` or given; or a mixture of models like it.

    Those have the parameters `values`, and `about` and `weights` are as for `WeightedModels.of`. Among many,
    regimes have the meaning that the `leader` gives them.
    """

    model: Switching
    training: Design
    is_estimated: bool = True
    values: Float[np.ndarray, "model parameter"] | None = None
    about: Float[np.ndarray, "model parameter"] | None = None
    weights: Float[np.ndarray, " model"] | None = None
    leader: "ModelPredictor | None" = None
    appended: Design | None = None  # `training` with later rows. It is then the default data.
    given: TableLike | None = None  # Future values of some targets, as the user wrote them.

    @cached_property
    def support(self) -> Support:  # pyright: ignore[reportIncompatibleMethodOverride]
        if self.leader is not None:
            return self.leader.support
        regimes, given = self.model.regimes, untransformed(self.training).targets
        atoms = partial(_atoms, self.model, self.scales[0])
        has_atoms = atoms(np.vstack([np.nan_to_num(given), np.zeros(given.shape[1])])).any(0)
        discrete, circular = (are(regimes, given.shape[1]) for are in (are_discrete, are_circular))
        reason = _why_no_sums(self.model)
        return Support(scale_of(given, 0), discrete, circular, has_atoms | discrete, atoms, reason)

    @property
    def scales(self) -> tuple[Scale, ...]:
        return (self.training.labels.columns.scale,)

    @property
    def is_bayesian(self) -> bool:
        return self.leader is not None

    def fitted_inputs(self) -> list[Design]:
        if not self.is_estimated:
            return []
        source, inputs = self.training.labels, self.training.labels.columns.inputs
        # Numbers of trials have no estimated effect.
        trials = [inputs[place] for place in trials_places(self.model.regimes[0])]
        columns = replace(source.columns, inputs=tuple(t for t in inputs if t not in trials))
        return [self.training.with_labels(source._replace(columns=columns), self.training.first)]

    def with_regimes(self) -> Predictor:
        if self.leader is not None:
            return self.leader if self.given is None else self.leader.conditioned_on(self.given)
        if self._count == 1:
            return self
        raise ValueError("Regimes differ between starts, so experts= and regimes= need average=1.")

    def conditioned_on(self, given: TableLike) -> Predictor:
        return replace(self, given=given)

    def each_model(self) -> list[Switching]:
        if self.values is None:
            return [self.model]
        return [unflatten(self.model, values) for values in self.values]

    def conformed(self, data: TableLike | Design | None) -> Design:
        if data is None:
            return self.appended or self.training
        if data is self.training or data is self.appended:
            return data
        data = conform(data, self.training.labels.columns)
        if not len(data):
            raise ValueError("The data have 0 rows.")
        require_supported(self.model, data)
        return data

    def distributions(
        self, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling, block: int | None
    ) -> Iterator[Distribution]:
        inference = self.applied_to(data)
        if inference.adapts:  # That is slow, so it is done only for the origins.
            inference = replace(inference, needed=(rows - horizon + 1).clip(0))
        yield from row_distributions(inference, self.support, rows, horizon, sampling, block)

    def futures(
        self,
        data: Design,
        steps: int,
        inputs: TableLike | None,
        sampling: Sampling,
        in_blocks: bool = False,
    ) -> Iterator[Future]:
        yield from alone(self.futures_in_steps(Ahead(data, steps, inputs), sampling))

    def futures_in_steps(self, ahead: Ahead, sampling: Sampling) -> Steps[Iterator[Future]]:
        steps, ending = ahead.steps, None
        width = self.model.states.n_states * self._count + ahead.data.regressors.shape[1] + 3
        require_memory(8 * steps * width, f"A forecast of {steps:,} steps", "Ask for fewer steps.")
        if len(ahead.sequences) == 1 and not varies_by_sequence(self.model):
            ending = yield from self.applied_to(ahead.sequences[0]).ending(steps)
        return self._futures(ahead.data, ahead.sequences, steps, sampling, ending)

    def _futures(
        self,
        data: Design,
        sequences: list[Design],
        steps: int,
        sampling: Sampling,
        ending: Past | None,
    ) -> Iterator[Future]:
        predictors = self.for_sequences(data)[-len(sequences) :]
        each = zip(sequences, predictors, self._given(data, sequences, steps), strict=True)
        for number, (rows, own, given) in enumerate(each):
            if trials_places(self.model.regimes[0]):
                require_supported(self.model, rows)
            ahead = Continuation(own.applied_to(rows), steps, ending)
            if given is None:
                found = ahead.distribution(self.support, sampling)
            else:
                ahead = found = conditional(ahead, own.each_model(), given, self.support, sampling)
            paths = partial(ahead.sample_paths, sampling.branch(sampling.series + number))
            yield Future(rows[-steps:], found, paths)

    def _given(self, data: Design, sequences: list[Design], steps: int) -> list[Values | None]:
        if self.given is None:
            return [None] * len(sequences)
        names = sequence_names(data).tolist() if data.labels.is_panel else [None]
        tables, found = given_by_sequence(self.given, data, names), []
        for table, rows in zip(tables, sequences, strict=True):
            values = future_values(table, rows, steps)
            require_supported(self.model, with_future_values(rows, values))
            found.append(None if np.isnan(values).all() else values)
        return found

    def for_sequences(self, data: Design) -> list["ModelPredictor"]:
        """For each sequence of `data`, a predictor with no random effects that knows its rows."""
        if not varies_by_sequence(self.model):
            return [self] * int(data.first.sum())
        plain = ModelPredictor(population(self.model), self.training, is_estimated=False)
        return [replace(plain, values=own) for own in Individuals.of(self.model, data).draws()]

    def applied_to(self, data: Design) -> Inference:
        if varies_by_sequence(self.model):
            return Individuals.of(self.model, data)
        is_new = self.is_estimated and data is not self.training and self.model.start is not None
        return Inference(self._weighted, data, even_shares(data, self.training) if is_new else None)

    @float64()
    def modelled_means(self, data: Design) -> Values:
        """The one-step predictions of `data.targets`: after any transform and differences."""
        inference, rows = self.applied_to(data), np.arange(len(data))
        return exact_distribution(inference, inference.past(), rows, self.support, None).mean()

    @property
    def _count(self) -> int:
        return 1 if self.values is None else len(self.values)

    @cached_property
    def _weighted(self) -> WeightedModels:
        """Their memories begin from the training rows, and not from those about to be predicted."""
        presample = self.model.presample_of(as_rows(self.training))
        return WeightedModels.of(self.model, presample, self.values, self.about, self.weights)


@dataclass(frozen=True, eq=False)
class FlatPriorPredictor(Predictor):
    """That of a fit with no prior. Its means are the `estimate`'s, and all else averages over draws.

    Under a flat prior the posterior has explosive parameters in its tails, so a mean over it need not exist.
    `over_draws` is called only when a distribution is needed.
    """

    estimate: Predictor
    over_draws: Callable[[], Steps[Predictor]]
    _drawn: list[Predictor] = field(default_factory=list, init=False)

    @property
    def training(self) -> Design:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.estimate.training

    @property
    def support(self) -> Support:
        return self.estimate.support

    def conformed(self, data: TableLike | Design | None) -> Design:
        return self.estimate.conformed(data)

    def distributions(
        self, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling, block: int | None
    ) -> Iterator[Distribution]:
        return alone(self._posterior()).distributions(data, rows, horizon, sampling, block)

    def futures(
        self,
        data: Design,
        steps: int,
        inputs: TableLike | None,
        sampling: Sampling,
        in_blocks: bool = False,
    ) -> Iterator[Future]:
        return alone(self._posterior()).futures(data, steps, inputs, sampling)

    def futures_in_steps(self, ahead: Ahead, sampling: Sampling) -> Steps[Iterator[Future]]:
        posterior = yield from self._posterior()
        return (yield from posterior.futures_in_steps(ahead, sampling))

    @property
    def scales(self) -> tuple[Scale, ...]:
        return self.estimate.scales

    def fitted_inputs(self) -> list[Design]:
        return self.estimate.fitted_inputs()

    def conditioned_on(self, given: TableLike) -> Predictor:
        def over_draws() -> Steps[Predictor]:
            return (yield from self._posterior()).conditioned_on(given)

        return FlatPriorPredictor(self.estimate.conditioned_on(given), over_draws)

    def for_points(self) -> Predictor:
        return self.estimate

    def with_regimes(self) -> Predictor:
        return self.estimate.with_regimes()

    def _posterior(self) -> Steps[Predictor]:
        if not self._drawn:
            self._drawn.append((yield from self.over_draws()))
        return self._drawn[0]


def _why_no_sums(model: Switching) -> str:
    if quarterly_targets(model.regimes[0]):
        return "A quarterly target's rows overlap, so each month would count three times."
    return "The targets have no values after a death." if silent_regimes(model.chain) else ""


def _atoms(model: Switching, scale: Scale, values: Values) -> np.ndarray:
    """A transform gives zero the probability of all that would lie below it."""
    if scale.transform is not None:
        return (values == 0) & scale.takes_zero
    return np.any([regime.atoms(values.T) for regime in model.regimes], 0).T

"""What a family is. The built-in families are written on these hooks, and on nothing else."""

import abc
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.data.scales import Links
from jaxhmm.models.declarations import (
    INTERCEPT,
    Parameter,
    Unit,
    declarations,
    described_fields,
    output_change,
    transformed_fields,
)
from jaxhmm.models.experts.base import Expert, Sample, Trials
from jaxhmm.models.experts.layers import as_expert, is_linear
from jaxhmm.models.families.numerics import cdf_from_density, cdf_from_quantile
from jaxhmm.models.values import (
    Affine,
    Data,
    LogDensities,
    Output,
    Present,
    Regressors,
    Rng,
    Targets,
    Value,
    end_to_end,
    evolve,
)
from jaxhmm.support.arrays import Array, is_ours, namespace

PerTarget = Float[Array, " target"]
Memory = Float[Array, "memory time"]

# Makes the expert that `build_model` was asked for: see `Family.for_data`.
NewExpert = Callable[..., Expert]


class Recursion(NamedTuple):
    """What `Family.recursion` returns. The memory is a vector, driven by the observations alone.

    Every regime updates its memory on every row, whichever regime drew that row. The functions have
    time on their last axis, as all hooks do.

    Attributes:
        first: `first(typical)` is the memory on the first row of each sequence. `typical` is the mean
            of `statistics` over the training rows, or None where there are none, as in `simulate`.
        output: `output(memory, expert_output)` is the output that the family's other hooks get.
        update: `update(memory, output, targets, present)` is the memory on the next row. Where
            `present` is false, the target is missing and holds a stand-in.
        statistics: `statistics(expert_output, targets)` has a row for each thing that `first` needs
            of the data. By default those are the targets.
    """

    first: Callable[[Float[Array, " statistic"] | None], Float[Array, " memory"]]
    output: Callable[[Memory, Output], Output]
    update: Callable[[Memory, Output, Targets, Present], Memory]
    statistics: Callable[[Output, Targets], Float[Array, "statistic time"]] | None = None


NO_RECURSION = Recursion(lambda _: np.zeros(0), lambda _, output: output, lambda memory, *_: memory)


class Family(Value):
    """The distribution of the targets in one regime, given the output of its `expert`.

    A new family defines `log_density`, `mean` and `sample`, all with time on the last axis. Its
    floating arrays are its parameters, and must be valid at any real value: store the log of a
    scale, and declare it with `jh.parameter`. Every other hook has a default.

    A subclass that changes `log_density` does not inherit `quantile`, `m_step`, `precision` or `equation`,
    since they would no longer hold. Nor does one that changes `sample` inherit `cdf`.
    """

    expert: Expert = eqx.field(converter=as_expert)

    discrete: ClassVar[bool] = False
    """Whether the targets are whole numbers."""

    output_units: ClassVar[Mapping[str, Unit | None]] = {"output": None}
    """The name and the unit of each output that the expert gives for a target.

    Outputs are ordered by name, then by target. A `"location"` lets estimators centre and scale the
    targets, and any other unit lets them scale. Then each parameter with a unit must declare it.
    """

    separable: ClassVar[bool] = False
    """Whether `m_step` is still right for each parameter when the others are fixed or shared."""

    equation: ClassVar[str] = ""
    """How a summary writes the distribution. Like the flags below, it may be a property."""

    link_lags: ClassVar[bool] = False
    """Whether `build_model` puts the targets' lags through `lag_links`, unless it is told otherwise."""

    closed_form_cdf: ClassVar[bool] = False
    """Whether `cdf` is quick enough to be averaged over a posterior at each of the many levels of a CRPS."""
    tracks_volatility: ClassVar[bool] = False
    """Whether its variance follows the recent errors, as under GARCH.

    Its regimes are then numbered from the calmest up, one that rests on a repeated value has collapsed,
    and a declared spread is taken to be only a part of the variance.
    """
    skips_first_row: ClassVar[bool] = False
    """Whether the first value of each sequence only feeds the `recursion`, and is not in the likelihood."""

    def __init_subclass__(cls, **options: object) -> None:
        _require_no_clash(cls)
        super().__init_subclass__(**options)

    # The distribution.

    @abc.abstractmethod
    def log_density(self, output: Output, targets: Targets) -> LogDensities:
        """The log-density of each row, every constant included."""

    @abc.abstractmethod
    def mean(self, output: Output) -> Targets:
        """The expected targets."""

    @abc.abstractmethod
    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        """One draw for each row."""

    def cdf(self, output: Output, values: Targets) -> Targets:
        """P(target <= value) for each target. By default it inverts `quantile`, or is approximated."""
        if offers(self, "quantile"):
            return cdf_from_quantile(self, output, values)
        return cdf_from_density(self, output, values, from_zero=not overrides(self, "supports"))

    def quantile(self, output: Output, levels: Float[Array, "target #time"]) -> Targets:
        """The least value of each target at which the cdf reaches its level. It is optional.

        One column of `levels` may serve all the rows.
        """
        raise NotImplementedError

    def supports(self, targets: Data) -> Bool[np.ndarray, "target time"]:
        """Which values can occur. `fit` names the first that cannot."""
        if self.discrete:
            return (targets >= 0) & (targets == np.round(targets))
        return np.ones(targets.shape, bool)

    def marginal_log_density(
        self, output: Output, targets: Targets, present: Present
    ) -> Float[Array, " time"]:
        """The log-density of the cells that are `present`. It is optional, and lets partial rows count."""
        raise NotImplementedError

    def atoms(self, targets: Float[np.ndarray, "target time"]) -> Bool[np.ndarray, "target time"]:
        """Which values have a probability of their own, and not a density."""
        return np.full(targets.shape, self.discrete)

    def mean_resultant_length(self, output: Output) -> Targets:
        """The length of the expected unit vector. A family that has this hook is of angles.

        Its `mean` is then the mean direction, and its `cdf` is zero at -π and gains one with each turn.
        """
        raise NotImplementedError

    def conditional_variance(self, output: Output) -> Targets:
        """The variance of each target. It is optional; without it, volatilities come from draws."""
        raise NotImplementedError

    def expected_deficit(self, output: Output, values: Targets) -> Targets:
        """The mean of max(value - target, 0). It is optional; without it, shortfalls come from draws."""
        raise NotImplementedError

    def recursion(self) -> Recursion:
        """How the regime carries a memory of the rows so far, such as a variance. By default, not at all."""
        return NO_RECURSION

    # Its shape.

    @classmethod
    def for_data(cls, data: Design, new_expert: NewExpert, **options: Any) -> Self:
        """A regime for `build_model`, with any values.

        `new_expert(outputs)` makes the expert that was asked for, and `new_expert(outputs, hidden)`
        a further one. `options` has `covariance`, `variance_hidden`, `components` and `trials`.
        """
        return cls(new_expert(len(cls.output_units) * data.targets.shape[1]))

    def count_targets(self) -> int:
        """How many targets it describes."""
        outputs = (self.expert.count_outputs() or len(self.output_units)) // len(self.output_units)
        if outputs == 1 or self.output_units is not Family.output_units:
            return outputs
        # A family may use several outputs for a target without saying so.
        return eqx.filter_eval_shape(type(self).mean, self, np.zeros((outputs, 1))).shape[0]

    def output_at(self, regressors: Regressors) -> Output:
        """The outputs of the expert, and then of each further one that is declared."""
        parts = [expert(regressors) for expert in (self.expert, *self.further_experts())]
        output = namespace(parts).concatenate(parts) if len(parts) > 1 else parts[0]
        if not all(is_ours(type(expert)) and expert.connections() for expert in experts_of(self)):
            _require_a_mean_for_each_target(self, output)
        return output

    def further_experts(self) -> tuple[Expert, ...]:
        """The functions of the regressors beside `expert`. By default, those that are declared."""
        declared = (getattr(self, name) for name in declarations(self))
        return tuple(value for value in declared if isinstance(value, Expert))

    def output_names(self, targets: Sequence[str]) -> Sequence[str]:
        """What the outputs of `expert` are called in the names of its parameters."""
        if len(self.output_units) > 1:
            each = [f"({target})" for target in targets] if len(targets) > 1 else [""]
            return [name + target for name in self.output_units for target in each]
        size = self.expert.count_outputs() or len(targets)
        return targets if size == len(targets) else [f"output{i}" for i in range(size)]

    def lag_links(self) -> Links:
        """For each target, the functions of its lags that serve as regressors under `link_lags`.

        They are among `"log"`, `"log1p"`, `"logit"`, `"sin"`, `"cos"`, an indicator such as `"=2"`,
        and `""` for the lag as it is.
        """
        return (("log1p" if self.discrete else "",),) * self.count_targets()

    # Its estimation.

    def link(self, targets: Float[np.ndarray, "target time"]) -> Float[np.ndarray, "output time"]:
        """Roughly the output that would explain each row. Outputs that it leaves out start at zero."""
        return targets

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        """A regime that roughly fits the weighted rows. By default the expert regresses on `link`.

        The arrays are NumPy's: (regressor, time), (target, time) and (time,). `rng` is a NumPy generator.
        """
        sample = Sample(regressors, linked(self, targets), weights)
        if not np.isfinite(sample.outputs).all():
            raise ValueError(
                f"{type(self).__name__}.link is not finite for some targets. Make it so, as "
                "log(y + 0.1) is for a zero, or rule those values out in supports."
            )
        return evolve(self, expert=self.expert.start(sample, rng))

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        """The log of the smallest scale of the noise on each row, which tells of a collapse.

        By default it is that of the declared spreads, or else follows from the density at the mean.
        """
        xp = namespace(output, self)
        spreads = [
            getattr(self, name).min() / declared.log_scale_factor
            for name, declared in declarations(self).items()
            if declared.log_scale_factor
        ]
        if spreads or self.discrete:
            return xp.full(output.shape[-1], xp.array([*spreads, np.inf]).min())
        mean = self.mean(output)
        height = self.log_density(output, mean) / len(mean)
        return namespace(height).nan_to_num(-height, nan=np.inf)

    def constraint_violation(self) -> Float[Array, ""]:
        """If the family maps any weights into a valid region: how far outside it the stored ones are.

        That map would move a weight that is fixed or shared, so the estimate is then kept where this is zero.
        """
        return np.zeros(())

    def cautions(self) -> list[str]:
        """Warnings about an estimate with these values, such as that it lies on the edge of a constraint."""
        return []

    def standard_units(self, centred: Affine, scaled: Affine) -> Affine:
        """The targets' units for estimation, given those that standardise them and those that only scale."""
        units = set(self.output_units.values()) - {None, 0}
        if self.discrete or not units:
            return Affine.identity(len(scaled.scale))
        return centred if "location" in units else scaled

    def output_change(self, targets: Affine) -> Affine:
        """How the outputs of `expert` change along with the targets' units."""
        return _change(self.expert, list(self.output_units.values()), targets)

    def in_units(self, regressors: Affine, targets: Affine) -> Self:
        """The same distribution, where each column's old value is `shift + scale * new`.

        By default it follows from `output_units` and the declared units.
        """
        changed: dict[str, Expert | Array] = {}
        for name, declared in declarations(self).items():
            if isinstance(value := getattr(self, name), Expert):
                changed[name] = value.rescale(regressors, _change(value, [declared.unit], targets))
            else:
                changed[name] = declared.in_units(value, targets)
        outputs = self.output_change(targets)
        return evolve(self, **changed, expert=self.expert.rescale(regressors, outputs))

    def sufficient_statistics(self, targets: Targets) -> Float[Array, "statistic time"]:
        """What `m_step` needs of each row. It must not depend on the parameters."""
        return targets

    def m_step(
        self,
        statistics: Float[Array, " statistic"],
        errors: Float[Array, "statistic statistic"] | None,
    ) -> Self:
        """EM's exact update, given the regime's weighted mean of `sufficient_statistics`. It is optional.

        It sets every parameter, and is used where the expert is a constant. But a family with a
        `precision` sets only its own, under any expert, from the mean outer product of `errors`.
        """
        raise NotImplementedError

    def precision(self) -> Float[Array, "statistic statistic"]:
        """If `sufficient_statistics` are normal about the output, their inverse covariance.

        It is optional. With it and `m_step`, EM solves for a linear expert exactly.
        """
        raise NotImplementedError

    # Its parameters.

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        """One entry for each element of each floating array, in the order of the fields."""

        def of_expert(field: Parameter, expert: Expert) -> Iterator[Parameter]:
            for p in expert.describe(regressors, targets):
                unit = field.unit if p.group == INTERCEPT else 0
                yield p._replace(name=f"{field.name}:{p.name}", group=field.group, unit=unit)

        described = self.expert.describe(regressors, self.output_names(targets))
        return described + described_fields(self, targets, of_expert, skip=1)

    def as_reported(self) -> Self:
        """The same tree, holding what `describe` names: a variance in place of its log."""
        return transformed_fields(self, "to_reported")

    def from_reported(self) -> Self:
        """The inverse of `as_reported`, in NumPy."""
        return transformed_fields(self, "to_stored")


def cdf_of(family: Family, output: Output, values: Targets) -> Targets:
    """The family's cdf, unless it is that of a class whose sampler the family has changed."""
    own = offers(family, "cdf", along_with="sample")
    return family.cdf(output, values) if own else Family.cdf(family, output, values)


def log_density_of(
    family: Family, output: Output, targets: Targets, present: Present | None
) -> LogDensities:
    """That of the cells `present`, or for None of whole rows."""
    if present is None:
        return family.log_density(output, targets)
    return family.marginal_log_density(output, targets, present)


def has_recursion(family: Family) -> bool:
    return overrides(family, "recursion")


def average(values: Data, weights: Data) -> Float[np.ndarray, " column"]:
    """The weighted mean over time."""
    return values @ weights / weights.sum()


def experts_of(family: Family) -> tuple[Expert, ...]:
    """Every function of the regressors that has parameters."""
    further = family.further_experts()
    return family.expert, *(each for each in further if not isinstance(each, Trials))


def linked(family: Family, targets: Data) -> Float[np.ndarray, "output time"]:
    """`family.link(targets)`, with zeros for the outputs that it leaves out."""
    outputs = family.link(targets)
    lacking = (family.expert.count_outputs() or 0) - len(outputs)
    return np.pad(outputs, [(0, lacking), (0, 0)]) if lacking > 0 else outputs


def _require_a_mean_for_each_target(family: Family, output: Output) -> None:
    """A user's module does not say how many outputs it has, and a wrong number would be broadcast."""

    def mean(output: Output) -> Targets:
        recursion = family.recursion()
        memory = jnp.asarray(recursion.first(None), float)[:, None]
        return family.mean(recursion.output(memory, output))

    if output.ndim != 2:
        raise ValueError(
            f"The expert of this {type(family).__name__} must give an array of shape (outputs, time), "
            f"and not {output.shape}."
        )
    row = jax.ShapeDtypeStruct((len(output), 1), output.dtype)
    if (found := len(jax.eval_shape(mean, row))) != family.count_targets():
        raise ValueError(
            f"The module of this {type(family).__name__} gives {len(output)} output(s) for each row, "
            f"which would suit {found} target(s), but the regime has {family.count_targets()}."
        )


def _change(expert: Expert, units: list[Unit | None], targets: Affine) -> Affine:
    if not any(units):
        return Affine.identity(expert.count_outputs() or 1)
    return end_to_end([output_change(unit, targets) for unit in units])


def has_linear_experts(regimes: Sequence[Family]) -> bool:
    return all(is_linear(expert) for regime in regimes for expert in experts_of(regime))


def overrides(family: Family, name: str) -> bool:
    """Whether `family` has a hook `name` in place of the default."""
    return _defined_in(family, name) is not Family


def offers(family: Family, name: str, along_with: str = "log_density") -> bool:
    """Whether `family` has a hook `name` of its own, which is no older than its `along_with`.

    A hook that is inherited may not hold for the distribution that a subclass has changed.
    """
    owner = _defined_in(family, name)
    return owner is not Family and issubclass(owner, _defined_in(family, along_with))


def _require_no_clash(kind: type) -> None:
    """Raise if a field or a method of `kind` has the name of a hook, but cannot stand for it."""
    for name, default in vars(Family).items():
        if name.startswith("_") or not inspect.isfunction(default):
            continue
        arguments = list(inspect.signature(default).parameters)
        member = None if name in inspect.get_annotations(kind) else vars(kind).get(name, default)
        try:
            inspect.signature(cast(Any, member)).bind(*arguments)
        except TypeError:
            raise TypeError(
                f"{kind.__name__}.{name} has the name of a hook, which is a method that is called with "
                f"({', '.join(arguments[1:])}). Give it those arguments, or another name."
            ) from None


def _defined_in(family: Family, name: str) -> type:
    return next(each for each in type(family).__mro__ if name in vars(each))

"""What a parameter is, said once. Its bounds, its sharing and its standard error follow from that."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxhmm.models.values import Affine, Numeric, evolve, is_position, positions
from jaxhmm.support.arrays import Array, as_floats, namespace
from jaxhmm.support.messages import as_python, require_known

T = TypeVar("T")
# The groups that give a parameter a role: a level that centring moves, and a part of the noise.
INTERCEPT, NOISE = "intercept", "variance"
# A power of the target's unit, or a place on its axis, or the log of something measured in it.
Unit = float | Literal["location", "log_scale"]
Elementwise = Callable[[Array], Array]


class Transform(NamedTuple):
    """From a stored value to the reported one, and back. A positive value has a `power`.

    For a log, reported = exp(power · stored).
    """

    to_reported: Elementwise
    to_stored: Elementwise
    power: int = 0


def logistic(x: Array) -> Array:
    return (1 + namespace(x).tanh(x / 2)) / 2


def _log(power: int) -> Transform:
    return Transform(lambda x: namespace(x).exp(power * x), lambda x: np.log(x) / power, power)


TRANSFORMS = {
    "identity": Transform(lambda x: x, lambda x: x),
    "log": _log(1),
    "log_sqrt": _log(2),
    "log_beyond_one": Transform(lambda x: 1 + namespace(x).exp(x), lambda x: np.log(x - 1), 1),
    "sqrt": Transform(lambda x: x**2, np.sqrt, 1),
    "logit": Transform(logistic, lambda x: np.log(x) - np.log1p(-x)),
}


class Parameter(NamedTuple):
    """One entry of a model's flat vector. `parameter` explains the first six fields.

    Attributes:
        is_joint: it is fixed or shared only together with the rest of its group.
        is_coefficient: it is a weight or a bias, which BIC* counts and a long summary leaves out.
        is_held: it is no parameter of its own, but a softmax's reference or a known probability.
        is_angle: it is a direction, the same after any whole turn.
        regime: whose it is; None for the chain's.
        target: for a spread, the target that it belongs to, where its place does not say.
        normal: under a `Prior`, the mean and the standard deviation of its stored value. A spread's
            mean is counted from that of a regression's errors.
        curve, has_line: for a coefficient of a spline, that spline's name, and whether a line goes with it.
    """

    name: str
    transform: str = "identity"
    unit: Unit = 0
    prior: Literal["weight"] | None = None
    bounds: tuple[float, float] | None = None
    group: str | None = None
    is_joint: bool = False
    is_coefficient: bool = False
    is_held: bool = False
    is_angle: bool = False
    regime: int | None = None
    target: int | None = None
    normal: tuple[float, float] | None = None
    curve: str | None = None
    has_line: bool = False

    @property
    def is_positive(self) -> bool:
        return TRANSFORMS[self.transform].power > 0

    @property
    def log_scale_factor(self) -> float:
        """For a measure of spread, its stored value over the log of that spread. Otherwise zero."""
        if isinstance(self.unit, str) or not self.is_positive:
            return 0
        return max(self.unit, 0) / TRANSFORMS[self.transform].power

    @property
    def stored_bounds(self) -> tuple[float, float]:
        if self.bounds is None:
            return -math.inf, math.inf
        with np.errstate(divide="ignore"):
            lower, upper = TRANSFORMS[self.transform].to_stored(np.array(self.bounds, float))
        return lower, upper

    def as_field(self) -> Any:
        """The field of a module that holds such parameters."""
        return eqx.field(metadata={"parameter": self})

    def in_units(self, stored: Array, targets: Affine) -> Array:
        """The `stored` values when the targets change units. The target is on their last axis."""
        if not self.unit:
            return stored
        if len(targets.scale) not in (1, *stored.shape[-1:]):
            raise ValueError(
                f"{self.name!r} has a unit, so it needs a value for each of the "
                f"{len(targets.scale)} targets, and not shape {stored.shape}."
            )
        shift, scale = (part if stored.ndim else part[0] for part in targets)
        if isinstance(self.unit, str):
            change = output_change(self.unit, Affine(shift, scale))
            return (stored - change.shift) / change.scale
        if self.is_positive:
            power = TRANSFORMS[self.transform].power
            return stored - self.unit / power * namespace(scale).log(scale)
        return stored / scale**self.unit


# A weight of an expert, which is under weight decay. It is yet to be named.
WEIGHT = Parameter("", prior="weight", is_coefficient=True)


def parameter(
    name: str,
    *,
    transform: str = "identity",
    unit: Unit = 0,
    prior: Literal["weight"] | None = None,
    bounds: tuple[float, float] | None = None,
    group: str | None = None,
) -> Any:
    """Declare a field, as in `log_sd: jax.Array = jh.parameter("sd", transform="log")`.

    It serves in a `Family`, an `Expert` or a `Transition`.

    A field that holds an expert becomes a second function of the regressors, and its outputs
    follow those of the first. One that holds None is passed over.

    Args:
        name: what summaries, `fixed=` and `shared=` call it.
        transform: how it is stored: `"identity"`, `"log"`, `"log_sqrt"` (a variance, as the log of
            its root) or `"logit"`. Estimates, errors and intervals are on the scale before that.
        unit: the power of the target's unit in which it is measured, such as 1 for a standard
            deviation and -1 for a rate; or `"location"`, or `"log_scale"`. A logged parameter with
            a positive power is the regime's spread, and is kept from collapsing. In a transition it
            is the unit of the transition inputs. In an expert it has no effect.
        prior: `"weight"` puts it under `weight_decay`.
        bounds: its least and greatest values, for a parameter that has no unit.
        group: a word under which `shared=` takes it with others. For a spread it is `"variance"`.
    """
    require_known("transform", transform, ("identity", "log", "log_sqrt", "logit"))
    require_known("prior", prior, (None, "weight"))
    if isinstance(unit, str):
        require_known("unit", unit, ("location", "log_scale"))
    if unit and (transform == "logit" or (isinstance(unit, str) and transform != "identity")):
        raise ValueError(
            f"A parameter of unit {as_python(unit)!r} cannot have the transform {transform!r}."
        )
    if bounds is not None and (unit or not bounds[0] < bounds[1]):
        raise ValueError("bounds is a least and a greater value, for a parameter with no unit.")
    declared = Parameter(name, transform, unit, prior, bounds, group)
    if group is None and declared.log_scale_factor:
        declared = declared._replace(group=NOISE)
    return declared.as_field()


def stored(name: str, transform: str, value: Numeric, targets: int | None = None) -> Array:
    """A user's `value` as it is stored; with one for each of so many `targets`, if they are given."""
    array = as_floats(value)
    xp = namespace(array)
    if targets is not None:
        if array.shape not in ((), (1,), (targets,)):
            raise ValueError(f"{name} needs one value, or one for each of {targets} target(s).")
        array = xp.zeros(targets) + array
    if transform == "identity":
        return array
    if xp is np and not ((array > 0) & (array < (1 if transform == "logit" else np.inf))).all():
        rule = "lie strictly between 0 and 1" if transform == "logit" else "be positive"
        raise ValueError(f"{name} must {rule}, unlike {array}.")
    return xp.log(array) - (xp.log1p(-array) if transform == "logit" else 0)


def declarations(module: object) -> dict[str, Parameter]:
    """The declared fields of a module, by name. One that holds None is not in use."""
    declared = _declared_in(type(module))
    return {name: each for name, each in declared.items() if getattr(module, name) is not None}


@functools.lru_cache(maxsize=256)
def _declared_in(kind: type) -> dict[str, Parameter]:
    fields = (each for each in dataclasses.fields(kind) if "parameter" in each.metadata)
    return {each.name: each.metadata["parameter"] for each in fields}


def output_change(unit: Unit | None, targets: Affine) -> Affine:
    """How a quantity of this unit, one for each target, changes along with the targets."""
    if unit == "location":
        return targets
    ones = np.ones(np.shape(targets.scale))
    if unit == "log_scale":
        return Affine(namespace(targets).log(targets.scale), ones)
    return Affine(0 * ones, targets.scale**unit if unit else ones)


def named_by_path(tree: PyTree, prefix: str = "") -> list[Parameter]:
    """Entries for arrays of which nothing is known but where they are stored. A matrix holds weights."""
    return [
        Parameter(
            (prefix + jax.tree_util.keystr(path)).lstrip(".") + _subscript(index, leaf.size),
            prior="weight" if leaf.ndim > 1 else None,
            is_coefficient=True,
        )
        for path, leaf in jax.tree.leaves_with_path(positions(tree))
        if is_position(leaf)
        for index in np.ndindex(leaf.shape)
    ]


def described_fields(
    part: eqx.Module,
    columns: Sequence[str],
    of_module: Callable[..., Iterable[Parameter]] | None = None,
    skip: int = 0,
) -> list[Parameter]:
    """The entries of the fields of `part`, after the first `skip`: as they are declared, or else by path.

    An array with one value for each of `columns` is named by them. `of_module(declaration, module)` may
    give the entries of a declared module.
    """
    described, declared = [], declarations(part)
    for each in dataclasses.fields(part)[skip:]:
        value, own = getattr(part, each.name), declared.get(each.name)
        if own is None:
            is_constant = {"static", "frozen"} & each.metadata.keys()
            described += [] if is_constant else named_by_path(value, each.name)
        elif isinstance(value, eqx.Module):
            described += of_module(own, value) if of_module else named_by_path(value, own.name)
        elif eqx.is_inexact_array(value):
            by_column = value.shape == (len(columns),)
            labels = [[name] for name in columns] if by_column else np.ndindex(value.shape)
            described += [own._replace(name=own.name + _subscript(i, value.size)) for i in labels]
        else:
            raise TypeError(
                f"{type(part).__name__}.{each.name} is declared as a parameter, so it must be "
                f"a floating array, and not {as_python(value)!r}."
            )
    return described


def transformed_fields(part: T, way: Literal["to_reported", "to_stored"]) -> T:
    """`part` with its declared arrays taken through their transforms."""
    changed = {}
    for name, declared in declarations(part).items():
        if not isinstance(value := getattr(part, name), eqx.Module):
            function = getattr(TRANSFORMS[declared.transform], way)
            changed[name] = namespace(value).asarray(function(value))
    return evolve(part, **changed) if changed else part


def _subscript(index: Sequence[int | str], size: int) -> str:
    return f"({','.join(map(str, index))})" if size > 1 else ""

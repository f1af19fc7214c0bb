"""Which columns of a table play which part, and at which lags."""

import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from jaxtyping import Float

from jaxhmm.data.scales import Links, Scale
from jaxhmm.data.times.calendar import Frequency
from jaxhmm.data.times.clock import Clock
from jaxhmm.support.messages import as_python, require_count

Lags = int | Iterable[int]
ColumnNames = Hashable | Iterable[Hashable]  # One column, or several.
Inputs = ColumnNames | Mapping[Hashable, Lags] | None
Harmonics = Mapping[float, int] | None  # The order of each period.

MAX_LAGS = 100_000
MAX_ORDER = 1000


class Term(NamedTuple):
    """A column at a lag. For a column of text, it is the indicator of one `level`.

    A harmonic is no column of the table: it has a name such as `sin(2/24)`, and its `frequency`.
    A lag of a target may enter through a `link`.
    """

    column: Hashable
    lag: int
    level: str | None = None
    frequency: float = 0.0
    link: str = ""

    @property
    def name(self) -> str:
        label = f"y{self.column}" if isinstance(self.column, int) else str(self.column)
        label += "" if self.level is None else f"={self.level}"
        label += f".L{self.lag}" if self.lag else ""
        return f"{self.link}({label})" if self.link and self.level is None else label

    def wave(self, steps: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        """A harmonic's values at these counts of the clock; or for `GAP`, the time since the last."""
        if self == GAP:
            return np.diff(steps, prepend=steps[:1])
        function = np.sin if str(self.column).startswith("sin") else np.cos
        return function(2 * np.pi * (steps * self.frequency % 1))


# In continuous time it is the last transition input. Like a harmonic, it follows from the clock.
GAP = Term("(gap)", 0, frequency=-1.0)
# A design's table has the labels of censored rows in this column, and NaN where they stood.
CENSORED = "(censored)"


class Exactness(NamedTuple):
    """The `regimes` whose time of entry is known. The `final` regimes absorb, and are exact or silent.

    They are told by the known regimes, and if they are `in_target`, by the target's categories too.
    """

    regimes: tuple[int, ...]
    final: tuple[int, ...]
    in_target: bool


class Usage(NamedTuple):
    """What a model asks of a design.

    Attributes:
        links: those through which the targets' lags enter.
        partial_rows: whether a row that lacks some targets counts its others.
        skips_first: whether each sequence's first value only feeds a recursion, and does not count.
        exact: the regimes whose time of entry is known, if there are any.
    """

    links: Links = ()
    partial_rows: bool = False
    skips_first: bool = False
    exact: Exactness | None = None


@dataclass(frozen=True)
class Columns:
    """The recipe that turns a table into rows.

    `by` names the columns that split a table into sequences, and `levels` has the texts of each
    column of text, in the order of their codes. The targets and their lags are on the `scale`,
    and harmonics turn with the `clock`. The targets' own lags come first among the transition inputs.
    `censored` has the regimes for which each label of a censored row stands.
    Only a fit from a file of format 3 or earlier `fills_transition_inputs`, as it did when it was made.
    """

    targets: tuple[Hashable, ...]
    lags: tuple[int, ...]
    inputs: tuple[Term, ...]
    transition_inputs: tuple[Term, ...]
    freq: Any = None
    by: tuple[Hashable, ...] = ()
    levels: Mapping[Hashable, tuple[str, ...]] = field(default_factory=dict)
    scale: Scale = field(default_factory=Scale)
    clock: Clock | None = None
    known_regimes: Hashable | None = None
    usage: Usage = field(default_factory=Usage)
    continuous_time: Hashable | None = None
    fills_transition_inputs: bool = False
    censored: Mapping[str, tuple[int, ...]] = field(default_factory=dict)

    @classmethod
    def parse(
        cls,
        candidates: Callable[[set[Hashable]], Sequence[Hashable]],
        target: ColumnNames | None,
        lags: Lags,
        inputs: Inputs,
        transition_inputs: Inputs,
        freq: Frequency | None,
        known_regimes: Hashable | None,
        continuous_time: Hashable | None,
    ) -> "Columns":
        """Read the arguments of `design`. `candidates(inputs)` gives the default targets."""
        terms, covariates = _terms("inputs", inputs), _terms("transition_inputs", transition_inputs)
        if isinstance(known_regimes, Iterable) and not isinstance(known_regimes, str | tuple):
            raise ValueError(
                "known_regimes takes the name of one column. Add it to the table first."
            )
        taken = {term.column for term in terms + covariates} | {known_regimes}
        taken |= {continuous_time} if continuous_time is not True else set()
        targets = list(candidates(taken)) if target is None else as_list(target)
        if not targets and target is None and None not in (continuous_time, known_regimes):
            targets = [_plain(known_regimes)]
        if not targets:
            raise ValueError(
                "There is no target: the table has no numeric column beside the inputs."
            )
        for name in targets:
            if name in [term.column for term in terms]:
                raise ValueError(
                    f"Column {name!r} is both a target and an input. Give its own past with lags=."
                )
            if Term(name, 0) in covariates:
                raise ValueError(
                    f"Column {name!r} is a target, so only its past can drive the transitions. "
                    f"Write transition_inputs={{{name!r}: 1}}."
                )
            if name == known_regimes and continuous_time is None:
                raise ValueError(f"Column {name!r} is both a target and the known regimes.")
        covariates.sort(key=lambda term: term.column not in targets)
        roles = {"target": targets, "inputs": terms, "transition_inputs": covariates}
        for what, names in roles.items():
            if twice := [name for name in names if names.count(name) > 1]:
                raise ValueError(f"{what} names {getattr(twice[0], 'name', twice[0])!r} twice.")
        parts = tuple(targets), parse_lags("lags", lags), tuple(terms), tuple(covariates), freq
        return cls(*parts, known_regimes=_plain(known_regimes))

    def with_levels(self, levels: Mapping[Hashable, tuple[str, ...]]) -> "Columns":
        """With an indicator for each level of an input of text, but for its first."""

        def indicators(term: Term) -> list[Term]:
            if term.column in self.targets or not (texts := levels.get(term.column)):
                return [term]
            # A lone level keeps its indicator, which `fit` then reports as constant.
            return [term._replace(level=text) for text in texts[1:] or texts]

        inputs = tuple(each for term in self.inputs for each in indicators(term))
        covariates = tuple(each for term in self.transition_inputs for each in indicators(term))
        return replace(self, inputs=inputs, transition_inputs=covariates, levels=levels)

    def with_censored(self, sets: Mapping[str, tuple[int, ...]]) -> "Columns":
        levels = {name: texts for name, texts in self.levels.items() if name != CENSORED}
        return replace(self, censored=sets, levels=levels | ({CENSORED: (*sets,)} if sets else {}))

    def with_harmonics(
        self, of_inputs: Harmonics, of_transitions: Harmonics, in_steps: bool
    ) -> "Columns":
        inputs = _harmonics("harmonics", of_inputs, in_steps)
        covariates = _harmonics("transition_harmonics", of_transitions, in_steps)
        return replace(
            self,
            inputs=self.inputs + inputs,
            transition_inputs=self.transition_inputs + covariates,
            clock=Clock() if inputs or covariates else None,
        )

    def in_continuous_time(self, source: Hashable, clock: Clock) -> "Columns":
        for refused, what in [
            (self.scale.differences, "difference"),
            (self.longest_lag, "lags, of the target or of an input"),
            (self.freq is not None, "freq"),
        ]:
            if refused:
                raise ValueError(
                    f"continuous_time takes no {what}, since its rows are not one step apart."
                )
        covariates = (*self.transition_inputs, GAP)
        return replace(
            self, transition_inputs=covariates, clock=clock, continuous_time=_plain(source)
        )

    def untransformed(self) -> "Columns":
        """For the targets as they were given, with each lag of them that anything reaches."""
        lags = (0, *self.lags, *(lag for _, lag in self.feedback))
        reached = {lag + step for lag in lags for step in self.scale.polynomial}
        usage = self.usage._replace(links=())
        return replace(self, lags=tuple(sorted(reached - {0})), scale=Scale(), usage=usage)

    @property
    def symbols(self) -> tuple[tuple[str, ...], ...]:
        """For each target, its levels if it is of text, and none if it is of numbers."""
        return tuple(self.levels.get(name, ()) for name in self.targets)

    @property
    def feedback(self) -> tuple[tuple[int, int], ...]:
        """The target and the lag of each transition input that is a target's own past."""
        own = [term for term in self.transition_inputs if term.column in self.targets]
        return tuple((self.targets.index(term.column), term.lag) for term in own)

    @property
    def outputs(self) -> tuple[Term, ...]:
        return tuple(Term(target, 0) for target in self.targets)

    @property
    def regressors(self) -> tuple[Term, ...]:
        """Every target at the first lag, every target at the next, and so on; then the inputs."""
        own = (Term(name, lag) for lag in self.lags for name in self.targets)
        return (*self._linked(own), *self.inputs)

    @property
    def covariates(self) -> tuple[Term, ...]:
        """The transition inputs, as the model sees them."""
        own = len(self.feedback)
        return (*self._linked(self.transition_inputs[:own]), *self.transition_inputs[own:])

    def _linked(self, terms: Iterable[Term]) -> Iterator[Term]:
        for term in terms:
            links, symbols = self.usage.links, self.levels.get(term.column)
            for link in links[self.targets.index(term.column)] if links else [""]:
                code = link[1:] if link.startswith("=") else None
                level = symbols[int(code)] if code and symbols else code
                yield term._replace(link=link, level=level)

    @property
    def used(self) -> list[Hashable]:
        """The table's columns that play some part: the targets, and then the others."""
        terms = self.outputs + self.inputs + self.transition_inputs
        names = [term.column for term in terms if not term.frequency]
        known = [] if self.known_regimes is None else [self.known_regimes]
        return list(dict.fromkeys(names + known + [CENSORED] * bool(self.censored)))

    @property
    def required(self) -> list[Hashable]:
        """Those of the `used` that new data must have."""
        return [name for name in self.used if name not in (self.known_regimes, CENSORED)]

    @property
    def regime_column(self) -> Hashable:
        """The column that names regimes: that of the known ones, or else the first target."""
        return self.targets[0] if self.known_regimes is None else self.known_regimes

    @property
    def regime_names(self) -> tuple[str, ...]:
        """The texts of the `regime_column`, by which `censored=` and `exact=` may name regimes."""
        return self.levels.get(self.regime_column, ())

    @property
    def longest_lag(self) -> int:
        own = max([0, *self.lags, *(lag for _, lag in self.feedback)]) + sum(self.scale.differences)
        return max([own, *(term.lag for term in self.inputs + self.transition_inputs)])


def parse_lags(what: str, lags: Lags, least: int = 1) -> tuple[int, ...]:
    """`p` means 1 to p; a collection means just those."""
    listed = lags if _is_several(lags) else range(1, require_count(what, lags) + 1)
    if len(first := list(islice(listed, MAX_LAGS + 1))) > MAX_LAGS:
        asked = f"{what}={as_python(lags)!r}" if isinstance(listed, range) else what
        raise ValueError(f"{asked} asks for more than the limit of {MAX_LAGS:,} lags.")
    return tuple(sorted({require_count(f"Each of {what}", lag, least) for lag in first}))


def as_list(labels: object) -> list[Any]:
    """One label or several, as a list."""
    return [_plain(label) for label in (labels if _is_several(labels) else [labels])]


def _is_several(value: object) -> TypeGuard[Iterable]:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _harmonics(what: str, orders: Harmonics, in_steps: bool) -> tuple[Term, ...]:
    """A sine and a cosine at each multiple of each period's frequency, and no frequency twice.

    Rows that are whole steps apart cannot show a cycle of under two steps. Irregular times can.
    """
    if orders is None:
        return ()
    if not isinstance(orders, Mapping):
        raise ValueError(
            f"{what} takes {{period: order}}, such as {{24: 2}}, and not {as_python(orders)!r}."
        )
    terms: dict[tuple[str, float], Term] = {}
    for period, order in orders.items():
        is_number = isinstance(period, numbers.Real) and 0 < float(period) < math.inf
        if not is_number or (in_steps and float(period) < 2):
            kind = "a number of steps, 2 or more" if in_steps else "a length of time, above zero"
            raise ValueError(f"A period of {what} is {kind}, not {as_python(period)!r}.")
        most = min(int(float(period) / 2), MAX_ORDER) if in_steps else MAX_ORDER
        if require_count(f"The order of period {period}", order, 1) > most:
            raise ValueError(
                f"A period of {period} steps has at most {most} harmonic(s), not {order}."
            )
        for multiple in range(1, order + 1):
            frequency = multiple / float(period)
            # At half a turn for each step the sine is always zero.
            for wave in ["cos"] if in_steps and frequency == 0.5 else ["sin", "cos"]:
                term = Term(f"{wave}({multiple}/{float(period):g})", 0, frequency=frequency)
                terms.setdefault((wave, round(frequency, 12)), term)
    return tuple(terms.values())


def _plain(label: Any) -> Any:
    return label.item() if hasattr(label, "item") else label


def _terms(what: str, columns: Inputs) -> list[Term]:
    if columns is None:
        return []
    if getattr(columns, "ndim", 0) > 1 or hasattr(columns, "iloc"):
        raise ValueError(f"{what} takes column names, not data. Add the data to the table first.")
    if not isinstance(columns, Mapping):
        return [Term(name, 0) for name in as_list(columns)]
    return [
        Term(_plain(name), lag)
        for name, lags in columns.items()
        for lag in parse_lags(f"the lags of {as_python(name)!r}", lags, least=0) or (0,)
    ]

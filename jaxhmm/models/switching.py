"""The one model type: regimes, and a Markov chain that switches between them."""

from collections.abc import Sequence
from functools import partial
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.data.columns import Usage, parse_lags
from jaxhmm.data.design import Design, require_design, with_usage
from jaxhmm.data.rows import Rows
from jaxhmm.data.scales import Links
from jaxhmm.models.declarations import INTERCEPT, Parameter, transformed_fields
from jaxhmm.models.effects import Effects
from jaxhmm.models.experts.base import transformed_experts
from jaxhmm.models.experts.layers import is_linear
from jaxhmm.models.families.base import Family, has_linear_experts, has_recursion
from jaxhmm.models.families.catalogue import (
    has_constant_noise,
    has_trait,
    name_of,
    takes_partial_rows,
)
from jaxhmm.models.families.state_space import has_state
from jaxhmm.models.filters.base import Presample, Stacks
from jaxhmm.models.filters.kim import KimFilter
from jaxhmm.models.filters.states import Histories, Pairs, States, Stays
from jaxhmm.models.filters.switching import (
    ChainFilter,
    MeanAdjustedFilter,
    RecursionFilter,
    presample_of,
)
from jaxhmm.models.transitions.base import Transition, matrices_at, stationary, varies_in_time
from jaxhmm.models.transitions.rates import exactness, is_continuous
from jaxhmm.models.transitions.softmax import Logit, Table, known_moves, sticky
from jaxhmm.models.transitions.stays import Dwell
from jaxhmm.models.values import Affine, Numeric, Rng, Value, evolve, member, stack
from jaxhmm.support.arrays import Array, as_floats, is_traced
from jaxhmm.support.compiling import float64
from jaxhmm.support.messages import as_python, require_known

MAX_HISTORIES = 512


class Switching(Value):
    """A hidden Markov chain picks which of `regimes` draws each row.

    Args:
        regimes: one `Family` for each regime. A single one is a plain (neural) autoregression.
        transition: `transition[i, j]` is P(next regime j | regime i), or a `Transition` such as a `Logit`.
            A zero is structural, and stays zero. By default each regime lasts ten steps.
        initial: the distribution of the first regime. `"stationary"` follows the transition matrix,
            `"uniform"` is fixed, and `"free"` or a vector is estimated, the vector's zeros apart. Such an
            estimate is often certain, so a new sequence blends it with one uniform pseudo-sequence.
        lags: the target's lags, written as for `design`. Only `simulate` and the mean-adjusted
            form need them; by default, every regressor that is not an input is one of lags 1, 2, …
        mean_adjusted: use Hamilton's (1989) form, in which a linear expert's bias is the regime's
            mean and its weights apply to the lags' deviations from their own regimes' means. Inputs enter
            as they are, and `initial` is of the regime at the first lag.
        link_lags: the experts take the `lags` through the family's link, as for `build_model`.
        partial_rows: a row with some targets missing counts its others, as for `build_model`.
        dwell: the distribution of the length of a stay, which makes the chain semi-Markov. `transition` then
            says where a stay leads, and has zeros on its diagonal. By default it leads anywhere else.
    """

    regimes: tuple[Family, ...]
    chain: Transition
    start: Table | None
    lags: tuple[int, ...] | None = eqx.field(static=True)
    mean_adjusted: bool = eqx.field(static=True)
    _source: tuple[int, ...] | None = eqx.field(static=True, repr=False)
    links: Links = eqx.field(static=True, default=())
    # The target and the lag of each transition input that is a target's own past. They come first.
    feedback: tuple[tuple[int, int], ...] = eqx.field(static=True, default=())
    partial_rows: bool = eqx.field(static=True, default=False)
    dwell: Dwell | None = None
    # The spreads of its random effects. They come last in the flat vector.
    effects: Effects | None = None

    def __init__(
        self,
        regimes: Family | Sequence[Family],
        transition: Transition | Numeric | None = None,
        initial: str | Numeric = "stationary",
        *,
        lags: int | Sequence[int] | None = None,
        mean_adjusted: bool = False,
        link_lags: bool = False,
        partial_rows: bool | None = None,
        dwell: Dwell | None = None,
    ):
        self.regimes = (regimes,) if isinstance(regimes, Family) else tuple(regimes)
        if not self.regimes or not all(isinstance(each, Family) for each in self.regimes):
            raise TypeError("regimes must be one or more families, such as jh.Gaussian(expert).")
        if dwell is None:
            self.chain = _as_chain(transition, len(self.regimes))
        elif mean_adjusted:
            raise ValueError("dwell cannot be combined with the mean-adjusted form. Leave one out.")
        else:
            self.chain = _as_embedded_chain(transition, len(self.regimes), dwell)
        self.dwell, self.start = dwell, _as_start(initial, len(self.regimes))
        self.lags = None if lags is None else parse_lags("lags", lags)
        self.mean_adjusted = mean_adjusted
        self._source = self.effects = None
        if link_lags and self.lags is None:
            raise ValueError("link_lags needs to know which regressors are lags. Give lags= too.")
        self.links = essential(self.regimes[0].lag_links()) if link_lags else ()
        self.feedback = ()
        self.partial_rows = _counts_partial_rows(self.regimes, partial_rows)
        if mean_adjusted:
            _require_mean_adjustable(self.regimes, self.lags)
        if any(map(has_state, self.regimes)):
            _require_one_state(self)

    @property
    def n_regimes(self) -> int:
        return len(self.regimes)

    @property
    def source(self) -> tuple[int, ...] | None:
        """For each parameter: its own place if it is free, that of the one it shares, or -1 if it is fixed.

        It is None if all are free.
        """
        return self._source

    @property
    def transition(self) -> Float[Array, "regime regime"]:
        """P(next regime j | regime i); with `dwell`, given that the stay in i ends."""
        if varies_in_time(self.chain):
            raise ValueError("The transition matrix varies: call model.chain(covariates) for it.")
        return matrices_at(self.chain, np.zeros((0, 1)))[0]

    @property
    def initial(self) -> Float[Array, " regime"]:
        """The distribution of the first regime."""
        if self.start is not None:
            return self.start()[0]
        rows = stationary(self.transition) * self.states.rows_per_move()
        return rows / rows.sum()

    @property
    def states(self) -> States:
        """Those of the chain that the filter follows."""
        if self.dwell is not None:
            return Stays(self.n_regimes, self.dwell)
        if self.mean_adjusted:
            return Histories(self.n_regimes, max(self.lags or (0,)))
        return (Pairs if self.has_state else States)(self.n_regimes)

    @property
    def has_state(self) -> bool:
        """Whether the regimes share a continuous hidden state."""
        return has_state(self.regimes[0])

    @property
    def is_linear(self) -> bool:
        """Whether no regime has a network, for its outputs or to move a state."""
        return has_linear_experts(self.regimes) and all(
            r.is_linear for r in self.regimes if has_state(r)
        )

    @property
    def has_memory(self) -> bool:
        """Whether a row's density depends on earlier rows other than through its regressors."""
        return any(map(has_recursion, self.regimes))

    def as_filter(self, presample: Presample | None = None) -> ChainFilter:
        """The model as compiled code takes it."""
        if varies_by_sequence(self):
            raise ValueError(
                "This call takes no model with random effects (random=), whose parameters differ from one "
                "sequence to the next. Use fit or apply, and the methods of their result."
            )
        members = Stacks.grouped(self.regimes)
        kind = RecursionFilter if self.has_memory else ChainFilter
        if has_state(first := self.regimes[0]):
            kind = partial(KimFilter, size=len(first.system().intercept), is_linear=first.is_linear)
        return (MeanAdjustedFilter if self.mean_adjusted else kind)(
            stacks=tuple(stack([self.regimes[k] for k in each]) for each in members),
            members=members,
            states=self.states,
            chain=self.chain,
            start=self.start,
            target_counts=tuple(self.regimes[each[0]].count_targets() for each in members),
            lags=self.lags,
            partial_rows=self.partial_rows,
            links=self.links,
            feedback=self.feedback,
            presample=presample,
        )

    def presample_of(self, rows: Rows) -> Presample | None:
        """The means over `rows` from which the filter's memory begins. It compiles nothing."""
        if not self.has_memory or self.has_state:
            return None
        with float64():
            each = [np.asarray(presample_of(regime, rows)) for regime in self.regimes]
        return [np.stack([each[k] for k in own]) for own in Stacks.grouped(self.regimes)]

    # Its parameters. Shared code reaches the parts of a model through these methods.

    def describe(
        self, targets: Sequence[str], regressors: Sequence[str], drivers: Sequence[str]
    ) -> list[Parameter]:
        """One entry for each element of the flat vector, given the names of the design's columns."""
        entries, regimes = [], range(self.n_regimes)
        for k in regimes:
            for p in self.regimes[k].describe(list(regressors), list(targets)):
                is_mean = self.mean_adjusted and p.group == INTERCEPT
                name = p.name.replace("intercept", "mean", 1) if is_mean else p.name
                entries.append(p._replace(name=name, regime=k))
        entries += self.chain.describe([f"p[{i}->{j}]" for i in regimes for j in regimes], drivers)
        entries += self.start.describe([f"initial[{k}]" for k in regimes]) if self.start else []
        entries += self.dwell.describe(self.n_regimes) if self.dwell else []
        return entries + (self.effects.describe() if self.effects else [])

    def as_reported(self) -> Self:
        """The same tree, holding what `describe` names: a variance in place of its log."""
        reported = evolve(
            self,
            regimes=tuple(regime.as_reported() for regime in self.regimes),
            chain=self.chain.natural(),
            start=self.start and self.start.natural(),
            dwell=self.dwell and transformed_fields(self.dwell, "to_reported"),
        )
        return transformed_experts(reported, "to_reported")

    def from_reported(self) -> Self:
        """The inverse of `as_reported`, but for the chain's probabilities, which `pin` fixes."""
        model = transformed_experts(self, "to_stored")
        return evolve(
            model,
            regimes=tuple(regime.from_reported() for regime in model.regimes),
            chain=transformed_fields(model.chain, "to_stored"),
            dwell=model.dwell and transformed_fields(model.dwell, "to_stored"),
        )

    def in_units(self, targets: Affine, regressors: Affine, drivers: Affine) -> Self:
        """The same model, where each column's old value is `shift + scale * new`."""
        if self.mean_adjusted:  # Lags enter as deviations, which a shift leaves alone.
            regressors = regressors._replace(shift=0 * regressors.shift)
        regimes = tuple(regime.in_units(regressors, targets) for regime in self.regimes)
        return evolve(self, regimes=regimes, chain=self.chain.rescale(drivers))

    def permuted(self, order: Int[np.ndarray, " regime"]) -> Self | None:
        """With its regimes in that order, or None if they must stay where they are."""
        # Random effects name their parameters by place.
        if self.effects is not None or (chain := self.chain.permuted(order, order)) is None:
            return None
        start = self.start and self.start.permuted(np.zeros(1, int), order)
        regimes, dwell = tuple(self.regimes[k] for k in order), member(self.dwell, order)
        return evolve(self, regimes=regimes, chain=chain, start=start, dwell=dwell)

    def with_started_chain(self, moves: Float[np.ndarray, "regime regime"], rng: Rng) -> Self:
        """With random starting values of its chain, which moves about in proportion to `moves`."""
        start = self.start and self.start.start(rng.dirichlet(np.full(self.n_regimes, 4.0), 1))
        dwell = self.dwell and self.dwell.start(moves)
        return evolve(self, chain=self.chain.start(moves, rng), start=start, dwell=dwell)


def as_used(model: Switching, data: Design) -> Design:
    """`data` as `model` takes them: with the lags through its links, and its partial rows counted."""
    require_design(data)
    require_model(model)
    skips_first = has_trait(model.regimes, "skips_first_row")
    usage = Usage(model.links, model.partial_rows, skips_first, exactness(model.chain))
    return with_usage(data, usage, len(model.lags or ()), model.feedback)


def require_model(model: object) -> None:
    if not isinstance(model, Switching):
        raise TypeError(
            f"The model must come from jh.build_model or jh.Switching, not be a {type(model).__name__}."
        )


def varies_by_sequence(model: Switching) -> bool:
    return model.effects is not None and bool(model.effects.of_sequences)


def essential(links: Links) -> Links:
    """No links at all, if they would leave every lag as it is."""
    return () if set(links) == {("",)} else links


def with_source(model: Switching, source: Sequence[int] | Array | None) -> Switching:
    if source is None or np.array_equal(source, np.arange(len(source))):
        return evolve(model, _source=None)
    return evolve(model, _source=tuple(map(int, source)))


def _require_mean_adjustable(regimes: Sequence[Family], lags: tuple[int, ...] | None) -> None:
    if not lags:
        raise ValueError("The mean-adjusted form needs lags.")
    if any(map(has_recursion, regimes)):
        raise ValueError(
            "The mean-adjusted form takes no garch, moving_average or other memory. Use the ordinary form."
        )
    if not all(has_constant_noise(r) and is_linear(r.expert) for r in regimes):
        raise ValueError("The mean-adjusted form needs linear experts, Gaussian or Student-t.")
    if (states := len(regimes) ** (max(lags) + 1)) > MAX_HISTORIES:
        raise ValueError(
            f"The mean-adjusted form with {len(regimes)} regimes and lag {max(lags)} has {states} "
            f"states; the limit is {MAX_HISTORIES}. Use fewer lags, or the ordinary form."
        )


def _require_one_state(model: Switching) -> None:
    if len(Stacks.grouped(model.regimes)) > 1:
        raise ValueError(
            "The regimes of a state-space model share its state, so all must be of one class and one shape."
        )
    if model.dwell is not None:
        raise ValueError("A state-space model takes no dwell. Leave it out.")
    if is_continuous(model.chain):
        raise ValueError("A state-space model moves in steps, and takes no continuous_time.")


def _counts_partial_rows(regimes: Sequence[Family], asked: bool | None) -> bool:
    if asked is not None and not asked:
        return False
    unable = [regime for regime in regimes if not takes_partial_rows(regime)]
    if asked and unable:
        raise ValueError(
            f"partial_rows=True needs the distribution of some targets without the others, and "
            f"{name_of(unable[0])} has no marginal_log_density."
        )
    return not unable and regimes[0].count_targets() > 1


def _as_chain(transition: Transition | Numeric | None, regimes: int) -> Transition:
    if isinstance(transition, Logit):
        transition = transition.for_regimes(regimes)
    if callable(transition) and not isinstance(transition, Transition):
        raise TypeError(
            f"transition is a {type(transition).__name__}, but must be a matrix or a jh.Transition. "
            "Put a network that gives log-odds inside jh.Logit."
        )
    if isinstance(transition, Transition):
        matrix = known_moves(transition, regimes)
    else:
        matrix = as_floats(sticky(regimes) if transition is None else transition)
    if (shape := matrix.shape) != (regimes, regimes):
        raise ValueError(f"There are {regimes} regime(s), but the transition has shape {shape}.")
    return transition if isinstance(transition, Transition) else Table(matrix)


def _as_embedded_chain(
    transition: Transition | Numeric | None, regimes: int, dwell: object
) -> Transition:
    if not isinstance(dwell, Dwell):
        raise TypeError(
            f"dwell must be a jh.Dwell, such as jh.Dwell([5, 20]), and not {as_python(dwell)!r}."
        )
    if (given := len(jax.tree.leaves(dwell)[0])) != regimes or regimes < 2:
        raise ValueError(
            f"dwell needs two or more regimes and a distribution for each, but there are {regimes} regime(s) "
            f"and {given} distribution(s)."
        )
    chain = _as_chain(sticky(regimes, 0) if transition is None else transition, regimes)
    diagonal = {(k, k): 0.0 for k in range(regimes)}
    if isinstance(chain, Table):
        if not is_traced(chain) and (chain.known.diagonal() != 0).any():
            raise ValueError(
                "With dwell, the transition matrix says where a stay leads: its diagonal is zero."
            )
        return chain.with_pins(diagonal)
    if regimes == 2:
        raise ValueError(
            "With dwell, transition inputs only choose where a stay leads, and between two regimes there "
            "is no choice. Leave out the one or the other."
        )
    return chain.pin(diagonal)


def _as_start(initial: str | Numeric, regimes: int) -> Table | None:
    if not isinstance(initial, str):
        vector = as_floats(initial)
        if vector.shape != (regimes,):
            raise ValueError(
                f"There are {regimes} regime(s), but initial has shape {vector.shape}."
            )
        return Table(vector[None], "initial distribution")
    require_known("initial distribution", initial, ("stationary", "uniform", "free"))
    if initial == "stationary":
        return None
    uniform = Table(np.full((1, regimes), 1 / regimes))
    shares = {(0, k): 1 / regimes for k in range(regimes)}
    return uniform if initial == "free" else uniform.pin(shares)

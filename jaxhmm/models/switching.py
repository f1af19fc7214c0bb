"""The one model type: regimes, and a Markov chain that switches between them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.arrays import Array, as_floats
from jaxhmm.data.columns import parse_lags
from jaxhmm.data.rows import Rows
from jaxhmm.messages import require_known
from jaxhmm.models import histories
from jaxhmm.models.family import Family, Output
from jaxhmm.models.logit import Logit
from jaxhmm.models.parameters import Parameter
from jaxhmm.models.transitions import Table, stationary
from jaxhmm.models.values import Affine, evolve


class Units(NamedTuple):
    """A change of units for each part of the data, in the order of `Rows`."""

    targets: Affine
    regressors: Affine
    transition_inputs: Affine

    def inverse(self) -> "Units":
        return Units(*(part.inverse() for part in self))


class Switching(eqx.Module):
    """A hidden Markov chain picks which of `regimes` draws each row.

    Args:
        regimes: one `Family` for each regime. A single one is a plain (neural) autoregression.
        transition: `transition[i, j]` is P(next regime j | regime i), or a `Logit` of covariates.
            A zero is structural, and stays zero. By default each regime lasts ten steps.
        initial: the law of the first regime. `"stationary"` follows the transition matrix,
            `"uniform"` is fixed, and `"free"` or a vector is estimated, the vector's zeros apart.
        lags: the target's lags, written as for `design`. Only `simulate` and the mean-adjusted
            form need them; by default, every regressor that is not an input is one of lags 1, 2, …
        mean_adjusted: use Hamilton's (1989) form, in which a linear expert's bias is the regime's
            mean and its weights apply to the lags' deviations from their own regimes' means.

    The chain runs over *states*. They are the regimes, except in the mean-adjusted form, where a
    state is a regime together with those before it.
    """

    regimes: tuple[Family, ...]
    chain: Table | Logit
    start: Table | None
    lags: tuple[int, ...] | None = eqx.field(static=True)
    mean_adjusted: bool = eqx.field(static=True)
    # For each parameter: itself if it is free, the one it is shared with, or -1 if it is fixed.
    _source: tuple[int, ...] | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        regimes: Family | Sequence[Family],
        transition: Any = None,
        initial: Any = "stationary",
        *,
        lags: int | Sequence[int] | None = None,
        mean_adjusted: bool = False,
    ):
        self.regimes = (regimes,) if isinstance(regimes, Family) else tuple(regimes)
        if not self.regimes or not all(isinstance(each, Family) for each in self.regimes):
            raise TypeError("regimes must be one or more families, such as jh.Gaussian(expert).")
        self.chain = _as_chain(transition, len(self.regimes))
        self.start = _as_start(initial, len(self.regimes))
        self.lags = None if lags is None else parse_lags("lags", lags)
        self.mean_adjusted = mean_adjusted
        self._source = None
        if mean_adjusted:
            histories.require_feasible(self.regimes, self.lags)

    @property
    def n_regimes(self) -> int:
        return len(self.regimes)

    @property
    def transition(self) -> Float[Array, "regime regime"]:
        """P(next regime j | regime i)."""
        if isinstance(self.chain, Logit):
            raise ValueError("The transition matrix varies: call model.chain(covariates) for it.")
        return self.chain()

    @property
    def initial(self) -> Float[Array, " regime"]:
        """The law of the first regime."""
        return stationary(self.transition) if self.start is None else self.start()[0]

    @property
    def _memory(self) -> int:
        """How many earlier regimes a state holds."""
        return max(self.lags or (0,)) if self.mean_adjusted else 0

    @property
    def _n_states(self) -> int:
        return self.n_regimes ** (self._memory + 1)

    @property
    def _has_zeros(self) -> bool:
        return self._memory > 0 or bool((self.chain.known == 0).any())

    def _outputs(self, regressors: Float[Array, "regressor time"]) -> list[Array]:
        """For each regime, its output in each of its states: shape (state, output, time)."""
        outputs = [regime._output(regressors)[None] for regime in self.regimes]
        return histories.adjust(outputs, self.regimes, self.lags) if self._memory else outputs

    def _per_state(
        self, function: Callable[[Family, Output], Array], outputs: Sequence[Array]
    ) -> Array:
        """`function(regime, output)` for each state, stacked on a new first axis."""
        return jnp.concatenate(
            [
                jax.vmap(function, (None, 0))(regime, output)
                if self._memory
                else function(regime, output[0])[None]
                for regime, output in zip(self.regimes, outputs, strict=True)
            ]
        )

    def _log_densities(self, rows: Rows) -> Float[Array, "time state"]:
        """A row that is not observed has density one."""
        outputs = self._outputs(rows.regressors)
        if {regime._n_targets for regime in self.regimes} != {len(rows.targets)}:
            raise ValueError(
                f"The data have {len(rows.targets)} target(s), but the regimes have "
                f"{[regime._n_targets for regime in self.regimes]}."
            )
        # A missing row's stand-in regressors may lie far out, where a density overflows.
        outputs = [jnp.where(rows.observed[None, None], output, 0) for output in outputs]
        each = self._per_state(lambda law, output: law.log_density(output, rows.targets), outputs)
        return jnp.where(rows.observed[None], each, 0).T

    def _dynamics(self, drivers: Float[Array, "driver time"]) -> tuple[Array, Array]:
        """The transition matrix and the initial distribution over states."""
        transition = self.chain(drivers)
        initial = stationary(transition) if self.start is None else self.start()[0]
        if self._memory:
            return histories.expand(transition, initial, self._memory)
        return transition, initial

    def _by_regime(self, probabilities: Any) -> Any:
        """Add up the probabilities of each regime's states, on the last axis."""
        return probabilities.reshape(*probabilities.shape[:-1], self.n_regimes, -1).sum(-1)

    def _rescale(self, units: Units) -> "Switching":
        """The same model of the data in new units."""
        regressors = units.regressors
        if self.mean_adjusted:  # Lags enter as deviations, which a shift leaves alone.
            regressors = regressors._replace(shift=0 * regressors.shift)
        regimes = tuple(regime._rescale(regressors, units.targets) for regime in self.regimes)
        return evolve(self, regimes=regimes, chain=self.chain.rescale(units.transition_inputs))

    def _describe(self, targets: Any, regressors: Any, drivers: Any) -> list[Parameter]:
        """One entry for each parameter, in the order of `flatten`."""
        regimes = range(self.n_regimes)
        described = [
            parameter._replace(regime=k)
            for k in regimes
            for parameter in self.regimes[k]._describe(regressors, targets)
        ]
        if self.mean_adjusted:
            described = [
                p._replace(name=p.name.replace("intercept", "mean", 1)) if p.role == "bias" else p
                for p in described
            ]
        described += self.chain.describe(
            [f"p[{i}->{j}]" for i in regimes for j in regimes], drivers
        )
        if self.start is not None:
            described += self.start.describe([f"initial[{k}]" for k in regimes])
        return described

    def _natural(self) -> "Switching":
        """The same tree, holding what `_describe` names."""
        regimes = tuple(regime._natural() for regime in self.regimes)
        start = None if self.start is None else self.start.natural()
        return evolve(self, regimes=regimes, chain=self.chain.natural(), start=start)


def sticky(regimes: int, stay: Any = 0.9) -> Float[np.ndarray, "regime regime"]:
    """The transition matrix that stays with probability `stay`, and else moves anywhere."""
    if regimes == 1:
        return np.ones((1, 1))
    stay = np.reshape(stay, (-1, 1))
    return np.where(np.eye(regimes, dtype=bool), stay, (1 - stay) / (regimes - 1))


def _as_chain(transition: Any, regimes: int) -> Table | Logit:
    transition = sticky(regimes) if transition is None else transition
    shape = transition.known.shape if isinstance(transition, Logit) else as_floats(transition).shape
    if shape != (regimes, regimes):
        raise ValueError(f"There are {regimes} regime(s), but the transition has shape {shape}.")
    return transition if isinstance(transition, Logit) else Table(transition)


def _as_start(initial: Any, regimes: int) -> Table | None:
    if not isinstance(initial, str):
        initial = as_floats(initial)
        if initial.shape != (regimes,):
            raise ValueError(
                f"There are {regimes} regime(s), but initial has shape {initial.shape}."
            )
        return Table(initial[None], "initial distribution")
    require_known("initial distribution", initial, ("stationary", "uniform", "free"))
    if initial == "stationary":
        return None
    uniform = Table(np.full((1, regimes), 1 / regimes))
    return (
        uniform if initial == "free" else uniform.pin({(0, k): 1 / regimes for k in range(regimes)})
    )

"""A regime whose targets are a continuous hidden state, seen through noise."""

import abc
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Self, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray

from jaxhmm.chain.gaussian import (
    LOG_TWO_PI,
    Belief,
    Square,
    Vector,
    cholesky,
    least_variance,
    normal_log_density,
    stationary,
)
from jaxhmm.models.declarations import Unit
from jaxhmm.models.experts.base import Sample
from jaxhmm.models.families.base import NO_RECURSION, Family, PerTarget, Recursion
from jaxhmm.models.families.real import normal_deficit
from jaxhmm.models.values import (
    Affine,
    Data,
    LogDensities,
    Output,
    Present,
    Rng,
    Targets,
    disturbed,
    evolve,
)
from jaxhmm.support.arrays import Array, namespace

# A target that the others determine to within this share of its variance is taken to be a function of them.
SINGULAR = 1e-9


class Matrices(NamedTuple):
    """What `StateSpace.matrices` returns.

        state[t] = intercept + transition @ state[t-1] + shock,       shock ~ N(0, shocks)
        y[t] = expert(x[t]) + loadings @ state[t] + noise,            noise ~ N(0, diag(noise))

    Attributes:
        transition, loadings: the matrices above.
        shocks: their covariance matrix, or a vector of variances. It may be singular.
        noise: the variance of each target's noise, which may be zero. Correlated noise belongs in the state.
        intercept: one for each state.
        diffuse: NumPy flags of the states of which nothing is known at first, such as random walks. They are
            the same in every regime. The others begin at their stationary distribution.
    """

    transition: Float[ArrayLike, "state state"]
    shocks: Float[ArrayLike, "state *state"]
    loadings: Float[ArrayLike, "target state"]
    noise: Float[ArrayLike, "*target"] = 0.0
    intercept: Float[ArrayLike, "*state"] = 0.0
    diffuse: Bool[np.ndarray, " state"] | Sequence[bool] = ()


class System(NamedTuple):
    """`Matrices`, as arrays of their full shapes."""

    transition: Square
    shocks: Square
    loadings: Float[Array, "target state"]
    noise: PerTarget
    intercept: Vector


class StateSpace(Family):
    """One regime of a switching state-space model. Give one or several to `Switching`.

    A model of your own defines `matrices`. Its floating arrays are its parameters, declared as for any
    `Family`, and its `expert` gives the targets' intercepts and the effects of the inputs. Where a state that
    is not diffuse has no stationary distribution there is no likelihood, so estimates stay stationary.
    """

    output_units: ClassVar[Mapping[str, Unit | None]] = {"mean": "location"}
    closed_form_cdf: ClassVar[bool] = True
    equation: ClassVar[str] = "y[t] = f(x[t]) + loadings @ state[t] + normal noise"

    @abc.abstractmethod
    def matrices(self) -> Matrices:
        """The regime's matrices, from its parameters."""

    def bend(self, state: Vector) -> Vector:
        """A nonlinear term of the next state's mean. It is optional, and the filter linearises it."""
        raise NotImplementedError

    def state_names(self, targets: Sequence[str]) -> Sequence[str | None]:
        """What `Fit.states` calls each state. It leaves out one named None, such as a lag of another."""
        return [f"state{i}" for i in range(len(self.system().intercept))]

    def recursion(self) -> Recursion:
        """Its memory is the state, which all the regimes share. So it is the model's filter that keeps it."""
        return NO_RECURSION

    def count_targets(self) -> int:
        return self.expert.count_outputs() or 1

    # What the filter asks.

    @property
    def is_linear(self) -> bool:
        return type(self).bend is StateSpace.bend

    @property
    def wanders(self) -> bool:
        """Whether the targets have no usual level. If so, `starting_values` gets their changes."""
        return bool(np.any(self.matrices().diffuse))

    def system(self) -> System:
        """`matrices`, checked."""
        given = self.matrices()
        xp, name = namespace(given[:5]), type(self).__name__
        transition, shocks, loadings, noise, intercept = (xp.asarray(a, float) for a in given[:5])
        size, targets = len(xp.atleast_1d(transition)), self.count_targets()
        for field, shape, allowed in [
            ("transition", transition.shape, [(size, size)]),
            ("shocks", shocks.shape, [(size, size), (size,)]),
            ("loadings", loadings.shape, [(targets, size)]),
            ("noise", noise.shape, [(targets,), ()]),
            ("intercept", intercept.shape, [(size,), ()]),
            ("diffuse", np.shape(given.diffuse), [(size,), (0,)]),
        ]:
            if shape not in allowed:
                raise ValueError(
                    f"{name}.matrices gives {field} the shape {shape}, but {size} state(s) and "
                    f"{targets} target(s) need {allowed[0]}."
                )
        shocks = xp.diag(shocks) if shocks.ndim == 1 else shocks
        noise, intercept = xp.broadcast_to(noise, (targets,)), xp.broadcast_to(intercept, (size,))
        return System(transition, shocks, loadings, noise, intercept)

    def first_belief(self) -> Belief:
        """That about the state just before a sequence, if this regime had held for ever."""
        return self.settled(self.system())

    def log_density_if_unknown(self) -> PerTarget:
        """That of a value which only fixes a diffuse state: a flat density, of one in the user's units."""
        return np.zeros(self.count_targets())

    def is_stationary(self) -> bool:
        """Whether the states that are not diffuse are. It is NumPy."""
        is_settled = ~self._diffuse_flags(len(transition := np.asarray(self.system().transition)))
        roots = np.linalg.eigvals(np.nan_to_num(transition[np.ix_(is_settled, is_settled)]))
        return bool((np.abs(roots) < 1 - 1e-6).all())

    def settled(self, system: System) -> Belief:
        """The long-run belief under `system`, with the diffuse states unknown."""
        is_diffuse = self._diffuse_flags(len(system.intercept))
        is_settled = np.outer(~is_diffuse, ~is_diffuse)
        slope, shocks = (jnp.where(is_settled, each, 0) for each in system[:2])
        belief = stationary(slope, jnp.where(is_diffuse, 0, system.intercept), shocks)
        diffuse = jnp.diag(jnp.asarray(is_diffuse, slope.dtype)) if is_diffuse.any() else None
        return belief._replace(diffuse=diffuse)

    def _diffuse_flags(self, size: int) -> Bool[np.ndarray, " state"]:
        return np.resize(np.array(self.matrices().diffuse, bool), size)

    # Its estimation.

    def standard_units(self, centred: Affine, scaled: Affine) -> Affine:
        """Nothing says how the matrices would change, so the targets keep their own."""
        return Affine.identity(self.count_targets())

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        """The expert fits the weighted rows, and the other parameters are disturbed."""
        expert = self.expert.start(Sample(regressors, targets, weights), rng)
        trials = (disturbed(self, rng) for _ in range(20))
        return evolve(next((each for each in trials if each.is_stationary()), self), expert=expert)

    # The distribution of a row, given those before it. The output is the means, then their covariance matrix.

    def log_density(self, output: Output, targets: Targets) -> LogDensities:
        return self.marginal_log_density(output, targets, np.ones((len(targets), 1), bool))

    def marginal_log_density(self, output: Output, targets: Targets, present: Present) -> Array:
        errors = jnp.where(present, targets - self.mean(output), 0)
        whole = jax.vmap(normal_log_density, -1)(errors, self._covariances(output, present))
        return whole + LOG_TWO_PI / 2 * (~present).sum(0, dtype=whole.dtype)

    def mean(self, output: Output) -> Targets:
        return output[: self.count_targets()]

    def conditional_variance(self, output: Output) -> Targets:
        return output[self.count_targets() :: self.count_targets() + 1]

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        mean = self.mean(output)
        factors = jax.vmap(cholesky, -1, -1)(self._covariances(output, ~jnp.isnan(mean)))
        return mean + (factors * jax.random.normal(key, mean.shape, mean.dtype)[None]).sum(1)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return ndtr((values - self.mean(output)) / jnp.sqrt(self.conditional_variance(output)))

    def quantile(self, output: Output, levels: Targets) -> Targets:
        return self.mean(output) + jnp.sqrt(self.conditional_variance(output)) * ndtri(levels)

    def expected_deficit(self, output: Output, values: Targets) -> Targets:
        scale = jnp.sqrt(self.conditional_variance(output))
        return normal_deficit(values - self.mean(output), scale)

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        xp, variances = namespace(output), self.conditional_variance(output)
        is_known = ~xp.isnan(variances)
        if xp is not np and len(variances) > 1:  # The variance of a combination may collapse too.
            factors = jax.vmap(cholesky, -1, -1)(self._covariances(output, is_known))
            variances = jnp.where(SINGULAR * variances > jnp.diagonal(factors).T ** 2, 0, variances)
        return xp.log(xp.where(is_known, abs(variances), np.inf)).min(0) / 2

    def _covariances(self, output: Output, present: Present) -> Float[Array, "target target time"]:
        """A missing target stands alone, with a variance of one."""
        size = self.count_targets()
        same = np.eye(size, dtype=output.dtype)[..., None]
        covariance = output[size:].reshape(size, size, -1) + least_variance(output) * same
        return jnp.where(present[:, None] & present[None], covariance, same)


def has_state(family: Family) -> TypeGuard[StateSpace]:
    return isinstance(family, StateSpace)


def count_diffuse(regimes: Sequence[Family]) -> int:
    """So many values only fix the states, and say nothing of the parameters."""
    return int(np.sum(first.matrices().diffuse)) if has_state(first := regimes[0]) else 0


def are_stationary(regimes: Sequence[Family]) -> bool:
    return all(regime.is_stationary() for regime in regimes if has_state(regime))


def wander(regimes: Sequence[Family]) -> bool:
    return has_state(first := regimes[0]) and first.wanders

"""Simulated annealing of a network's hidden layer (Rynkiewicz, 2000, chapter 3)."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from jaxhmm.fitting.estimators.base import (
    Estimator,
    Iterate,
    refuse_partial_rows,
    refuse_weight_decay,
)
from jaxhmm.fitting.estimators.m_step import with_fitted_noise
from jaxhmm.fitting.problem import Objective
from jaxhmm.models.experts.layers import ACTIVATIONS
from jaxhmm.models.parameters.free import Theta
from jaxhmm.models.values import positions
from jaxhmm.support.arrays import Array, put
from jaxhmm.support.messages import require_count, require_known

Weights = Float[Array, "unit input+1"]
# By default the size of a Gaussian move is drawn between these, evenly in its log.
STEP_SIZES = 0.1, 30


class Metropolis(NamedTuple):
    """The hidden weights, and the regression of the targets on the units that they make."""

    weights: Weights
    columns: Float[Array, "column time"]  # The units, a one, a skip's regressors, and the targets.
    gram: Float[Array, "column column"]
    energy: Float[Array, ""]
    best_weights: Weights
    best_energy: Float[Array, ""]


class Shrinkage(NamedTuple):
    """What a prior adds to the energy for the square of each hidden weight, and of each output weight."""

    inner: Weights
    outer: Float[Array, " column"]


class Anneal(Estimator):
    """Metropolis moves on the hidden weights, with the output layer solved by regression.

    The energy is the mean squared error of the standardised targets. An iteration is a plateau of
    `moves` moves, after which `temperature` is multiplied by `cooling`. A move changes one weight,
    as `proposal` says:

    - `"gaussian"`: by a normal draw of scale `step_size`;
    - `"uniform"`: by ±`step_size`, on a grid through zero;
    - `"geometric"`: by a factor `1 + step_size`, up or down, changing sign at its first size.

    By default `step_size` is 1 on the grids, and for Gaussian moves is itself drawn anew each time,
    between 0.1 and 30. Weights stay within ±`bound`. Sizes refer to standardised inputs.

    A skip is solved with the output layer. A prior adds to the energy, and makes that a ridge regression.
    """

    proposal: str = "gaussian"
    step_size: float | None = None
    temperature: float = 0.01
    cooling: float = 0.95
    moves: int = 1000
    bound: float = 100.0
    max_iterations: int = 100
    tolerance: float = 0.0

    name: ClassVar[str] = "anneal"

    def check(self, objective: Objective) -> None:
        require_known("proposal", self.proposal, ("gaussian", "uniform", "geometric"))
        require_count("moves", self.moves, 1)
        refuse_weight_decay(self, objective)
        sizes = self.temperature, self.bound, 1 if self.step_size is None else self.step_size
        if not (min(sizes) > 0 and 0 < self.cooling <= 1):
            raise ValueError(
                "temperature, step_size and bound must be positive, and cooling in (0, 1]."
            )
        refuse_partial_rows(self, objective)
        layers = getattr(objective.parameters.template.regimes[0].expert, "layers", ())
        if not objective.is_regression or len(layers) != 2:
            raise ValueError(
                "Method 'anneal' solves the output layer by regression, so it needs one Gaussian "
                "regime whose expert is an MLP with one hidden layer."
            )
        if not np.asarray(objective.parameters.free)[_slots(objective)[1]].all():
            raise ValueError(
                "Method 'anneal' solves the whole output layer, so none of it can be fixed."
            )

    def init(self, objective: Objective, theta: Theta, key: PRNGKeyArray) -> PyTree:
        inner = _slots(objective)[0]
        weights = objective.parameters.values(theta)[inner]
        if self.proposal == "uniform":
            size, free = self.step_size or 1.0, objective.parameters.free[inner]
            weights = jnp.where(free, size * jnp.round(weights / size), weights)
        return jnp.abs(weights), _chain(objective, weights, _shrinkage(objective, theta)), key

    def step(self, objective: Objective, iterate: Iterate, number: Int[Array, ""]) -> Iterate:
        sizes, chain, key = iterate.state
        inner, outer = _slots(objective)
        dtype = iterate.theta.dtype
        if (shrinkage := _shrinkage(objective, iterate.theta)) is not None:
            best = _chain(objective, chain.best_weights, shrinkage)
            chain = _chain(objective, chain.weights, shrinkage)
            chain = chain._replace(best_weights=best.weights, best_energy=best.energy)
        keys = jax.random.split(jax.random.fold_in(key, number), 4)
        free = objective.parameters.free[inner].ravel()
        chosen = jax.random.choice(keys[0], inner.size, (self.moves,), p=free / free.sum())
        noise = jax.random.normal(keys[1], (self.moves,), dtype)
        if self.proposal == "gaussian" and self.step_size is None:
            noise *= jnp.exp(jax.random.uniform(keys[2], noise.shape, dtype, *np.log(STEP_SIZES)))
        temperature = self.temperature * self.cooling ** (number - 1).astype(dtype)
        allowances = temperature * jax.random.exponential(keys[3], (self.moves,), dtype)

        def move(i: Array, chain: Metropolis) -> Metropolis:
            unit, column = jnp.divmod(chosen[i], inner.shape[1])
            value = self._propose(chain.weights[unit, column], sizes[unit, column], noise[i])
            value = jnp.where(free[chosen[i]], value, chain.weights[unit, column])
            allowance = jnp.where(jnp.abs(value) <= self.bound, allowances[i], -jnp.inf)
            weights = put(chain.weights, (unit, column), value)
            return _try_move(objective, chain, unit, weights, allowance, shrinkage)

        chain = jax.lax.fori_loop(0, jnp.where(number == 0, 0, self.moves), move, chain)
        gram, units = _chain(objective, chain.best_weights, shrinkage).gram, outer.shape[1]
        gram = gram if shrinkage is None else gram + jnp.diag(shrinkage.outer)
        output = jnp.linalg.solve(gram[:units, :units] + _ridge(units, dtype), gram[:units, units:])
        theta = put(put(iterate.theta, inner, chain.best_weights), outer, output.T)
        theta = with_fitted_noise(objective, theta)
        return Iterate(theta, objective.loss(theta), jnp.array(False), (sizes, chain, key))

    def _propose(self, weight: Array, first_size: Array, noise: Array) -> Array:
        size = self.step_size or 1.0
        if self.proposal == "gaussian":
            return weight + size * noise
        if self.proposal == "uniform":
            return weight + size * jnp.sign(noise)
        scaled = weight * (1 + size) ** jnp.sign(noise)
        return jnp.where(jnp.abs(scaled) < first_size / (1 + size / 2), -weight, scaled)


def _slots(objective: Objective) -> list[np.ndarray]:
    """Where each layer's weights lie in `theta`, with a column for its biases, and then any skip."""
    expert: Any = positions(objective.parameters.template).regimes[0].expert
    inner, outer = (np.hstack([layer.weight, layer.bias[:, None]]) for layer in expert.layers)
    return [inner, outer if expert.skip is None else np.hstack([outer, expert.skip])]


def _shrinkage(objective: Objective, theta: Theta) -> Shrinkage | None:
    """At the noise of `theta`. Several targets share one regression, and so their mean ridge."""
    if (prior := objective.prior) is None:
        return None
    noise: Any = objective.parameters.model(theta).regimes[0]
    variances = jnp.exp(2 * noise.log_scale)
    inner, outer = _slots(objective)
    precision = prior.precision * objective.parameters.free / prior.rows
    ridge = (variances[:, None] * precision[outer]).mean(0)
    hidden = precision[inner] * variances.mean() / len(outer)
    return Shrinkage(hidden, jnp.pad(ridge, (0, len(outer))))


def _units(objective: Objective, weights: Weights) -> Float[Array, "unit time"]:
    expert: Any = objective.parameters.template.regimes[0].expert
    sums = weights[:, :-1] @ objective.rows.regressors + weights[:, -1:]
    return jnp.where(objective.rows.observed[None], ACTIVATIONS[expert.activation](sums), 0)


def _chain(objective: Objective, weights: Weights, shrinkage: Shrinkage | None) -> Metropolis:
    rows, skipping = objective.rows, _slots(objective)[1].shape[1] - len(weights) - 1
    rest = [jnp.ones_like(rows.targets[:1]), rows.regressors[:skipping], rows.targets]
    rest = jnp.vstack(rest) * rows.observed[None]
    columns = jnp.vstack([_units(objective, weights), rest])
    gram = jnp.matmul(columns, columns.T, precision="highest") / objective.n_obs
    energy = _energy(objective, gram, weights, shrinkage)
    return Metropolis(weights, columns, gram, energy, weights, energy)


def _try_move(
    objective: Objective,
    chain: Metropolis,
    unit: Array,
    weights: Weights,
    allowance: Array,
    shrinkage: Shrinkage | None,
) -> Metropolis:
    """Only the unit that moved is evaluated, with its own row and column of the Gram matrix."""
    values = _units(objective, weights[unit][None])[0]
    products = put(chain.columns @ values, unit, values @ values) / objective.n_obs
    gram = put(chain.gram, unit, products).at[:, unit].set(products)
    energy = _energy(objective, gram, weights, shrinkage)
    accept, record = energy < chain.energy + allowance, energy < chain.best_energy
    return Metropolis(
        jnp.where(accept, weights, chain.weights),
        put(chain.columns, unit, jnp.where(accept, values, chain.columns[unit])),
        jnp.where(accept, gram, chain.gram),
        jnp.where(accept, energy, chain.energy),
        jnp.where(accept & record, weights, chain.best_weights),
        jnp.where(accept & record, energy, chain.best_energy),
    )


def _energy(
    objective: Objective, gram: Array, weights: Weights, shrinkage: Shrinkage | None
) -> Float[Array, ""]:
    """The Cholesky factor's last block is that of the regression's errors."""
    if shrinkage is not None:
        error = _energy(objective, gram + jnp.diag(shrinkage.outer), weights, None)
        return error + (shrinkage.inner * weights**2).sum()
    targets = len(objective.target_weights)
    errors = jnp.linalg.cholesky(gram + _ridge(len(gram), gram.dtype))[-targets:, -targets:]
    variances = jnp.square(errors).sum(1)
    weighted = objective.criterion == "least_squares"
    return variances @ jnp.square(objective.target_weights) if weighted else variances.mean()


def _ridge(size: int, dtype: DTypeLike) -> Array:
    # Saturated units are nearly collinear, and would otherwise fit rounding error.
    return float(jnp.finfo(dtype).eps) ** 0.65 * jnp.eye(size, dtype=dtype)

"""Families of continuous values in a restricted range: positive values, proportions and angles."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammainc, gammaln, i0e, i1e, ndtr, ndtri
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.data.design import Design
from jaxhmm.models.declarations import Parameter, Unit, logistic, parameter
from jaxhmm.models.experts.base import ExpertLike, Sample
from jaxhmm.models.experts.layers import is_constant
from jaxhmm.models.families.base import NewExpert, PerTarget, average
from jaxhmm.models.families.columnwise import Columnwise, map_constant, spread_unless
from jaxhmm.models.families.numerics import by_rejection, draw_log_gamma, positive_exp
from jaxhmm.models.families.real import HALF_LOG_TWO_PI
from jaxhmm.models.values import Data, Numeric, Output, Rng, Targets, evolve
from jaxhmm.support.arrays import TURN, Array, namespace, wrapped

# The bounds of each family's spread. A regime near the narrow end has collapsed.
SHAPES = PRECISIONS = 1e-3, 1e8
SDLOGS = 1e-6, 1e3
CONCENTRATIONS = 1e-7, 1e8
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(28)


class Positive(Columnwise):
    """A family of positive values, whose expert works on the scale of their logs."""

    lag_link: ClassVar[tuple[str, ...]] = ("log",)

    def supports(self, targets: Data) -> np.ndarray:
        return targets > 0

    def link(self, targets: Data) -> Data:
        return np.log(targets)


class Gamma(Positive):
    """Gamma values with the mean `exp(expert(regressors))`, and either a constant `sd` or `shape`.

    A number or a vector in place of `expert` is the mean itself. Under a constant shape, the
    standard deviation is the mean over its root. `build_model` takes that form when there are
    regressors, as a generalised linear model does.
    """

    log_sd: PerTarget | None = parameter("sd", transform="log", unit=1)
    log_shape: PerTarget | None = parameter("shape", transform="log", bounds=SHAPES)

    output_units: ClassVar[Mapping[str, Unit | None]] = {"mean": "log_scale"}
    equation: ClassVar[str] = "y[t] ~ Gamma(mean exp(f(x[t])))"
    constant: ClassVar[tuple[str, str]] = "mean", "log"

    def __init__(
        self, expert: ExpertLike, sd: Numeric | None = None, *, shape: Numeric | None = None
    ):
        if (sd is None) == (shape is None):
            raise ValueError("Gamma takes either sd or shape.")
        super().__init__(expert)
        self.log_sd = self.log_for_each_target("sd", sd)
        self.log_shape = self.log_for_each_target("shape", shape)

    @classmethod
    def for_data(cls, data: Design, new_expert: NewExpert, **options: Any) -> Self:
        expert = new_expert(data.targets.shape[1])
        return cls(expert, shape=1.0) if data.regressors.shape[1] else cls(expert, 1.0)

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        logs = jnp.log(jnp.where(targets > 0, targets, 1))
        log_shape, log_ratio = self._log_shape(output), logs - output
        shape = jnp.exp(log_shape)
        kernel = shape * (log_shape + log_ratio - jnp.exp(log_ratio))
        return jnp.where(targets > 0, kernel - gammaln(shape) - logs, -jnp.inf)

    def mean(self, output: Output) -> Targets:
        return jnp.exp(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        log_shape = self._log_shape(output)
        log_draw = draw_log_gamma(jnp.exp(log_shape), key)
        return positive_exp(output - log_shape + log_draw)

    def cdf(self, output: Output, values: Targets) -> Targets:
        log_shape = self._log_shape(output)
        return gammainc(jnp.exp(log_shape), values.clip(0) * jnp.exp(log_shape - output))

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        if self.log_shape is None:
            return super().log_spread(output)
        return spread_unless(self.log_shape > math.log(SHAPES[1] / 2), output)

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        started, output = self.with_started_expert(Sample(regressors, targets, weights), rng)
        # The variance of the logs is about one over the shape, and is steadier than that of the values.
        log_shape = -np.log(average(np.square(np.log(targets) - output), weights).clip(1e-6, 2))
        if self.log_sd is None:
            return evolve(started, log_shape=log_shape)
        return evolve(started, log_sd=average(output, weights) - log_shape / 2)

    def _log_shape(self, output: Output) -> Targets:
        if self.log_shape is None:
            return 2 * (output - self.log_sd[:, None])  # pyright: ignore[reportOptionalSubscript]
        return jnp.broadcast_to(self.log_shape[:, None], output.shape)


class LogNormal(Positive):
    """The log of each target is normal, with the mean `expert(regressors)` and the deviation `sdlog`.

    A number or a vector in place of the expert is that mean of the logs, which R calls `meanlog`.
    """

    log_sdlog: PerTarget = parameter("sdlog", transform="log", bounds=SDLOGS)

    output_units: ClassVar[Mapping[str, Unit | None]] = {"meanlog": "log_scale"}
    closed_form_cdf: ClassVar[bool] = True
    equation: ClassVar[str] = "log y[t] = f(x[t]) + normal noise"
    constant: ClassVar[tuple[str, str]] = "meanlog", "identity"

    def __init__(self, expert: ExpertLike, sdlog: Numeric = 1.0):
        super().__init__(expert)
        self.log_sdlog = self.log_for_each_target("sdlog", sdlog)

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        logs = jnp.log(jnp.where(targets > 0, targets, 1))
        kernel = -(((logs - output) / self._sdlog) ** 2) / 2 - self.log_sdlog[:, None]
        return jnp.where(targets > 0, kernel - logs - HALF_LOG_TWO_PI, -jnp.inf)

    def mean(self, output: Output) -> Targets:
        return jnp.exp(output + self._sdlog**2 / 2)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        normal = jax.random.normal(key, output.shape, output.dtype)
        return positive_exp(output + self._sdlog * normal)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return ndtr((jnp.log(values.clip(0)) - output) / self._sdlog)

    def quantile(self, output: Output, levels: Targets) -> Targets:
        return jnp.exp(output + self._sdlog * ndtri(levels))

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        return spread_unless(self.log_sdlog < math.log(2 * SDLOGS[0]), output)

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        started = super().starting_values(regressors, targets, weights, rng)
        errors = np.log(targets) - np.asarray(started.expert(regressors))
        return evolve(started, log_sdlog=np.log(average(errors**2, weights) + 1e-10) / 2)

    @property
    def _sdlog(self) -> Float[Array, "target 1"]:
        return jnp.exp(self.log_sdlog)[:, None]


class Beta(Columnwise):
    """Values strictly between 0 and 1, whose mean has the logit `expert(regressors)`.

    A number or a vector in place of the expert is the mean itself. The two shapes add up to
    `precision`, so the variance is mean · (1 - mean) / (1 + precision).
    """

    log_precision: PerTarget = parameter("precision", transform="log", bounds=PRECISIONS)

    equation: ClassVar[str] = "y[t] ~ Beta(mean logistic(f(x[t])), precision)"
    constant: ClassVar[tuple[str, str]] = "mean", "logit"
    lag_link: ClassVar[tuple[str, ...]] = ("logit",)

    def __init__(self, expert: ExpertLike, precision: Numeric = 2.0):
        super().__init__(expert)
        self.log_precision = self.log_for_each_target("precision", precision)

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        a, b = self._shapes(output)
        inside = (targets > 0) & (targets < 1)
        y = jnp.where(inside, targets, 0.5)
        kernel = (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)
        return jnp.where(inside, kernel + gammaln(a + b) - gammaln(a) - gammaln(b), -jnp.inf)

    def mean(self, output: Output) -> Targets:
        return jax.nn.sigmoid(output)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        edges = jnp.finfo(output.dtype)
        first, second = draw_log_gamma(jnp.stack(self._shapes(output)), key)
        return jax.nn.sigmoid(first - second).clip(edges.tiny, 1 - edges.eps)

    def cdf(self, output: Output, values: Targets) -> Targets:
        return betainc(*self._shapes(output), values.clip(0, 1))

    def supports(self, targets: Data) -> np.ndarray:
        return (targets > 0) & (targets < 1)

    def link(self, targets: Data) -> np.ndarray:
        return np.log((targets + 1e-3) / (1.001 - targets))

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        return spread_unless(self.log_precision > math.log(PRECISIONS[1] / 2), output)

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        started, output = self.with_started_expert(Sample(regressors, targets, weights), rng)
        mean = np.asarray(logistic(output))
        variance = average(np.square(targets - mean), weights) + 1e-300
        precision = average(mean * (1 - mean), weights) / variance - 1
        return evolve(started, log_precision=np.log(precision.clip(0.2, 1e6)))

    def _shapes(self, output: Output) -> tuple[Targets, Targets]:
        precision = jnp.exp(self.log_precision)[:, None]
        return precision * jax.nn.sigmoid(output), precision * jax.nn.sigmoid(-output)


class VonMises(Columnwise):
    """Angles in radians, about the direction `expert(regressors)` with a constant `concentration`.

    Without a concentration, the expert gives a vector for each target: its first outputs are
    concentration · cos(direction), and its others the same with the sine. `build_model` takes that
    form when there are regressors, since it has no seam at ±π and lets them move both.

    Pseudo-residuals count from half a turn before the predicted mean, and `exceed` from -π. The `crps` is the
    circular one.
    """

    log_concentration: PerTarget | None = parameter(
        "concentration", transform="log", bounds=CONCENTRATIONS
    )

    equation: ClassVar[str] = "y[t] ~ VonMises(mean and concentration, both given by f(x[t]))"
    lag_link: ClassVar[tuple[str, ...]] = "sin", "cos"

    def __init__(self, expert: ExpertLike, concentration: Numeric | None = None):
        super().__init__(expert)
        outputs = self.expert.count_outputs() or 0
        if concentration is None and (is_constant(self.expert) or outputs % 2):
            raise ValueError(
                "VonMises needs a concentration, or an expert of two outputs for each angle."
            )
        self.log_concentration = self.log_for_each_target("concentration", concentration)

    @classmethod
    def for_data(cls, data: Design, new_expert: NewExpert, **options: Any) -> Self:
        if data.regressors.shape[1]:
            return cls(new_expert(2 * data.targets.shape[1]))
        return cls(new_expert(data.targets.shape[1]), 1.0)

    def cell_log_densities(self, output: Output, targets: Targets) -> Targets:
        concentration = self._concentration(output)
        if self.log_concentration is not None:
            return _log_density(targets - output, concentration)
        across, up = jnp.split(output, 2)  # Unlike the direction, these are smooth at the origin.
        pull = across * jnp.cos(targets) + up * jnp.sin(targets)
        return pull - concentration + _log_density(0.0, concentration)

    def mean(self, output: Output) -> Targets:
        if self.log_concentration is not None:
            return wrapped(output)
        return jnp.arctan2(*jnp.split(output, 2)[::-1])

    def mean_resultant_length(self, output: Output) -> Targets:
        concentration = self._concentration(output)
        return jnp.broadcast_to(i1e(concentration) / i0e(concentration), self.mean(output).shape)

    def sample(self, output: Output, key: PRNGKeyArray) -> Targets:
        mean, concentration = jnp.broadcast_arrays(self.mean(output), self._concentration(output))
        return wrapped(mean + _draw_about_zero(concentration, key))

    def cdf(self, output: Output, values: Targets) -> Targets:
        mean, concentration = self.mean(output), self._concentration(output)
        at_seam = _mass_from_zero(-math.pi - mean, concentration)
        return _mass_from_zero(values - mean, concentration) - at_seam

    def supports(self, targets: Data) -> np.ndarray:
        return np.abs(targets) <= TURN + 0.02

    def count_targets(self) -> int:
        if self.log_concentration is None:
            return (self.expert.count_outputs() or 2) // 2
        return len(self.log_concentration)

    def output_names(self, targets: Sequence[str]) -> Sequence[str]:
        if self.log_concentration is not None:
            return targets
        return [f"{side}({target})" for side in ("cos", "sin") for target in targets]

    def link(self, targets: Data) -> np.ndarray:
        if self.log_concentration is not None:
            return wrapped(targets)
        return 2 * np.vstack([np.cos(targets), np.sin(targets)])

    def log_spread(self, output: Output) -> Float[Array, " time"]:
        return spread_unless(self._concentration(output) > CONCENTRATIONS[1] / 2, output)

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        direction = np.angle(average(np.exp(1j * targets), weights))
        sample = Sample(regressors, targets, weights)
        started, output = self.with_started_expert(sample, rng, direction)
        if self.log_concentration is None:
            return started
        # The approximation of Banerjee, Dhillon, Ghosh and Sra (2005).
        length = average(np.cos(targets - output), weights).clip(0.1, 1 - 1e-6)
        return evolve(started, log_concentration=np.log(length * (2 - length**2) / (1 - length**2)))

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        described, is_direction = super().describe(regressors, targets), is_constant(self.expert)
        return [p._replace(is_angle=is_direction and p.is_coefficient) for p in described]

    def as_reported(self) -> Self:
        return map_constant(super().as_reported(), wrapped)

    def _concentration(self, output: Output) -> Float[Array, "target #time"]:
        xp = namespace(output, self)
        if self.log_concentration is not None:
            return xp.exp(self.log_concentration)[:, None]
        across, up = xp.split(output, 2)
        return xp.sqrt(across**2 + up**2 + CONCENTRATIONS[0] ** 2)


def _log_density(deviation: Array | float, concentration: Array) -> Array:
    return -2 * concentration * jnp.sin(deviation / 2) ** 2 - jnp.log(TURN * i0e(concentration))


def _mass_from_zero(deviation: Array, concentration: Array) -> Array:
    """By Gauss–Legendre quadrature, out to where the density has fallen by a factor of e⁴⁰."""
    rest = wrapped(deviation)
    reach = 2 * jnp.arcsin(jnp.sqrt(20 / concentration).clip(max=1))
    half = rest.clip(-reach, reach) / 2

    def add(total: Array, node: Array) -> tuple[Array, None]:
        height = jnp.exp(-2 * concentration * jnp.sin(half * (1 + node[0]) / 2) ** 2)
        return total + node[1] * height, None

    nodes = jnp.asarray(np.column_stack([NODES, NODE_WEIGHTS]), half.dtype)
    area = half * jax.lax.scan(add, jnp.zeros_like(half), nodes)[0]
    return (deviation - rest + area / i0e(concentration)) / TURN


def _draw_about_zero(concentration: Array, key: PRNGKeyArray) -> Array:
    """Best and Fisher's (1979) rejection sampler. A very concentrated distribution is normal."""
    kappa, shape, dtype = concentration.clip(1e-5, 1e4), concentration.shape, concentration.dtype
    r = (1 + jnp.sqrt(1 + 4 * kappa**2)) / (2 * kappa)

    def propose(place: Array, height: Array) -> tuple[Array, Array]:
        z = jnp.cos(TURN * place)
        cosine = (1 + r * z) / (r + z)
        gap = kappa * (r - cosine)
        proposal = jnp.sign(place - 0.5) * jnp.arccos(cosine.clip(-1, 1))
        return proposal, jnp.log(gap / height) + 1 < gap

    key, normal_key = jax.random.split(key)
    draws = by_rejection(propose, kappa, key)
    normal = jax.random.normal(normal_key, shape, dtype) / jnp.sqrt(concentration)
    return jnp.where(concentration < 1e4, draws, normal)

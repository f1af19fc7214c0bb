"""The state-space regime of `build_state_space`: a sum of a level, a season, cycles, factors and errors."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, product
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxhmm.chain.gaussian import Belief, Vector
from jaxhmm.models.declarations import NOISE, WEIGHT, Parameter
from jaxhmm.models.experts.base import Sample, connections_of
from jaxhmm.models.experts.layers import MLP, Linear
from jaxhmm.models.families.base import PerTarget, average
from jaxhmm.models.families.state_space import Matrices, StateSpace
from jaxhmm.models.values import Affine, Data, Output, Regressors, Rng, Value, evolve, frozen
from jaxhmm.support.arrays import Array, namespace, scale_of

Kind = Literal["level", "slope", "season", "cycle", "factor", "error", "noise"]
DIFFUSE = "level", "slope", "season"
# The groups of parameters that can switch, beside the variances.
MEAN, DYNAMICS = "mean", "dynamics"
# A quarter's growth is about this sum of the last five months' (Mariano and Murasawa, 2003).
QUARTER = np.array([1, 2, 3, 2, 1]) / 3
# No starting autoregression has a root beyond this.
LARGEST_ROOT = 0.95


class Part(Value):
    """One process of some `kind` for each target, or the factors. The state holds their last `depth` values.

    `weights[i, l, j]` is that of process j at lag l + 1 in process i. Where each follows only its own past,
    the last axis has length one. The shocks' standard `deviations` may have either sign, so that zero is an
    ordinary value. A `network` of the same lags is added to the weights, and holds the intercepts.
    """

    kind: Kind = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    weights: Float[Array, "process lag #process"]
    deviations: Float[Array, " process"]
    intercepts: Float[Array, " process"] | None = None
    network: MLP | None = None

    @property
    def size(self) -> int:
        return self.deviations.shape[-1]

    @property
    def lags(self) -> int:
        return self.weights.shape[-2]

    def companion(self) -> Float[Array, "state state"]:
        """The matrix that moves its last values, which are newest first."""
        xp, same = namespace(self.weights), np.eye(self.size)
        if self.kind in DIFFUSE:
            newest = np.tile(-same if self.kind == "season" else same, self.depth)
        else:
            weights = self.weights if self.weights.shape[2] > 1 else self.weights * same[:, None]
            newest = xp.pad(weights, [(0, 0), (0, self.depth - self.lags), (0, 0)])
        older = np.eye(self.size * self.depth, k=-self.size)[self.size :]
        return xp.vstack([newest.reshape(self.size, -1), older])

    def names(self, targets: Sequence[str]) -> list[str]:
        if self.kind == "factor":
            return [f"factor{i}" for i in range(self.size)]
        return [f"{self.kind}({target})" for target in targets] if self.size > 1 else [self.kind]

    def describe(self, targets: Sequence[str]) -> list[Parameter]:
        names, lags = self.names(targets), range(1, self.lags + 1)
        past = [f"{name}.L{lag}" for lag in lags for name in names]
        if self.weights.shape[2] > 1:
            weights = [f"{source}->{name}" for name in names for source in past]
        else:
            weights = [f"{name}.L{lag}" for name in names for lag in lags]
        word = "drift" if self.kind == "level" else "intercept"
        means = [Parameter(f"{name}.{word}", group=MEAN, normal=(0, 3)) for name in names]
        described = [WEIGHT._replace(name=name, group=DYNAMICS) for name in weights]
        described += [Parameter(f"{n}.variance", "sqrt", group=NOISE, normal=(0, 2)) for n in names]
        if self.network is not None:
            units = self.network.describe(past, names)[: -self.size]
            return described + [each._replace(group=DYNAMICS) for each in units] + means
        return described if self.intercepts is None else described + means

    def in_units(self, scale: Float[Array, " process"]) -> Self:
        ratios = scale[None] / scale[:, None] if self.weights.shape[2] > 1 else np.ones((1, 1))
        own, past = Affine(0 * scale, scale), namespace(scale).tile(scale, self.lags)
        return evolve(
            self,
            weights=self.weights * ratios[:, None],
            deviations=self.deviations / scale,
            intercepts=None if self.intercepts is None else self.intercepts / scale,
            network=self.network and self.network.rescale(Affine(0 * past, past), own),
        )

    def start(self, values: Data, weights: Data, rng: Rng) -> Self:
        """Roughly as if the weighted `values` were those of its processes; of a level, their changes."""
        size, rows = values.shape
        past = np.zeros((0, rows))
        for lag in range(1, self.lags + 1):
            past = np.vstack([past, values[:, (np.arange(rows) - lag).clip(0)]])
        centred = values - average(values, weights)[:, None]
        started = evolve(self, weights=self._regression(past, centred, weights))._made_stationary()
        errors = values - started.companion()[:size, : len(past)] @ past if self.depth else values
        if self.network is not None:
            scale, own = scale_of(past, 1), scale_of(errors, 1)
            sample = Sample(past / scale[:, None], errors / own[:, None], weights)
            units = Affine(0 * scale, 1 / scale), Affine(0 * own, 1 / own)
            started = evolve(
                started, network=(network := self.network.start(sample, rng).rescale(*units))
            )
            errors = errors - network(past)
        means = average(errors, weights)
        deviations = np.sqrt(average(np.square(errors - means[:, None]), weights))
        # At a deviation of zero the gradient is zero too, and no estimator would leave it.
        deviations = np.maximum(deviations, 1e-3 * scale_of(values, 1))
        return evolve(
            started, deviations=deviations, intercepts=None if self.intercepts is None else means
        )

    def _regression(self, past: Data, values: Data, weights: Data) -> np.ndarray:
        def fitted(x: Data, y: Data) -> np.ndarray:
            scale = scale_of(x, 1)[:, None]
            line = Linear(np.zeros((len(y), len(x))))
            return (
                line.start(Sample(x / scale, y, weights), np.random.default_rng(0), 0.05).weight
                / scale.T
            )

        if self.weights.shape[2] > 1:
            return fitted(past, values).reshape(self.weights.shape)
        each = [fitted(past[i :: self.size], values[i, None]) for i in range(self.size)]
        return np.reshape(each, self.weights.shape)

    def _made_stationary(self) -> Self:
        if not self.lags:
            return self
        root = max(np.abs(np.linalg.eigvals(self.companion())).max(), LARGEST_ROOT)
        shrinking = (LARGEST_ROOT / root) ** np.arange(1, self.lags + 1)
        return evolve(self, weights=self.weights * shrinking[:, None])


class Structural(StateSpace):
    """Each target is its expert's output, plus its own `parts`, plus its `loadings` times the factors.

    Factor k has a loading of one on target k, and none on the targets before that. So it has that target's
    sign and unit. The `quarterly` targets load on a sum of five months of the factors.

    The first few targets may have no intercept to estimate, since a part would make up for it. Their output
    is then their `anchors` where the regressors are at their `centres`, whatever the units.
    """

    parts: tuple[Part, ...]
    loadings: Float[Array, "target factor"]
    quarterly: tuple[int, ...] = eqx.field(static=True)
    anchors: Float[Array, " anchored"] = frozen()
    centres: Float[Array, " regressor"] = frozen()
    # The log of each target's present unit, in the user's.
    log_units: PerTarget = frozen()

    def output_at(self, regressors: Regressors) -> Output:
        count, at_centres = len(self.anchors), self.expert(self.centres[:, None])
        offsets = self.anchors[:, None] - at_centres[:count]
        return self.expert(regressors) + namespace(offsets).pad(
            offsets, [(0, len(at_centres) - count), (0, 0)]
        )

    def matrices(self) -> Matrices:
        xp, targets = namespace(self), self.count_targets()
        size = sum(part.size * part.depth for part in self.parts)
        transition, loadings = np.zeros((size, size)), np.zeros((targets, size))
        shocks, intercept, noise = np.zeros(size), np.zeros(size), np.zeros(targets)
        diffuse = np.zeros(size, bool)
        for part, places in self._placed():
            if part.kind == "noise":
                noise = part.deviations**2
                continue
            newest = places[: part.size]
            transition = transition + places.T @ part.companion() @ places
            shocks = shocks + part.deviations**2 @ newest
            intercept = (
                intercept if part.intercepts is None else intercept + part.intercepts @ newest
            )
            diffuse |= places.any(0) & (part.kind in DIFFUSE)
            if part.kind == "slope":  # The level comes just before it.
                transition = transition + np.roll(newest, -part.size, 1).T @ newest
            elif part.kind == "factor":
                sums = np.eye(1, part.depth).repeat(targets, 0)
                sums[list(self.quarterly)] = np.pad(QUARTER, (0, part.depth))[: part.depth]
                by_lag = sums[:, :, None] * xp.asarray(self.loadings)[:, None]
                loadings = loadings + by_lag.reshape(targets, -1) @ places
            else:
                loadings = loadings + newest
        return Matrices(transition, shocks, loadings, noise, intercept, diffuse)

    def bend(self, state: Vector) -> Vector:
        bent = jnp.zeros_like(state)
        for part, places in self._placed():
            if part.network is not None:
                bent += part.network(places[: part.size * part.lags] @ state) @ places[: part.size]
        return bent

    @property
    def is_linear(self) -> bool:
        return all(part.network is None for part in self.parts)

    @property
    def wanders(self) -> bool:
        return self.parts[0].kind == "level"

    def first_belief(self) -> Belief:
        """A network's units count as further shocks, of their greatest size."""
        system = self.system()
        for part, places in self._placed():
            if part.network is not None:
                last, newest = connections_of(part.network)[-1], places[: part.size]
                shocks = system.shocks + newest.T @ last.weight @ last.weight.T @ newest
                system = system._replace(
                    shocks=shocks, intercept=system.intercept + last.bias @ newest
                )
        return self.settled(system)

    def log_density_if_unknown(self) -> PerTarget:
        return self.log_units

    def state_names(self, targets: Sequence[str]) -> list[str | None]:
        names = []
        for part in self.parts:
            own = [*part.names(targets), *[None] * part.size * part.depth]
            names += own[: part.size * part.depth]
        return names

    @property
    def equation(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        def in_words(part: Part) -> str:
            name = "loadings @ factors" if part.kind == "factor" else part.kind
            if part.network is not None:
                return f"{name} (AR({part.lags}) plus a {part.network.in_words()})"
            return f"{name} (AR({part.lags}))" if part.lags else name

        terms = [in_words(part) for part in self.parts if part.kind != "slope"]
        quarterly = f"; {len(self.quarterly)} target(s) are quarterly" if self.quarterly else ""
        return f"y[t] = f(x[t]) + {' + '.join(terms)}{quarterly}"

    def describe(self, regressors: Sequence[str], targets: Sequence[str]) -> list[Parameter]:
        described = self.expert.describe(regressors, targets)
        for i in len(described) - len(targets) + np.arange(len(self.anchors)):
            described[i] = described[i]._replace(is_held=True)
        described += [each for part in self.parts for each in part.describe(targets)]
        for i, k in product(*map(range, self.loadings.shape)):
            described.append(Parameter(f"factor{k}->{targets[i]}", is_held=i <= k, normal=(0, 3)))
        return described

    def as_reported(self) -> Self:
        parts = (evolve(part, deviations=part.deviations**2) for part in self.parts)
        return evolve(self, parts=tuple(parts))

    def from_reported(self) -> Self:
        parts = (evolve(part, deviations=np.sqrt(part.deviations)) for part in self.parts)
        return evolve(self, parts=tuple(parts))

    def standard_units(self, centred: Affine, scaled: Affine) -> Affine:
        return centred

    def in_units(self, regressors: Affine, targets: Affine) -> Self:
        scale, factors = targets.scale, self.loadings.shape[1]
        return evolve(
            self,
            expert=self._anchored(self.expert.rescale(regressors, targets)),
            anchors=targets.of(slice(len(self.anchors))).to_new(self.anchors),
            centres=regressors.to_new(self.centres),
            parts=tuple(part.in_units(scale[: part.size]) for part in self.parts),
            loadings=self.loadings * (scale[None, :factors] / scale[:, None]),
            log_units=self.log_units + namespace(scale).log(scale),
        )

    def starting_values(self, regressors: Data, targets: Data, weights: Data, rng: Rng) -> Self:
        """The factors are principal components, and the other parts get random shares of what those leave."""
        even = np.ones(len(weights))
        line = Linear(np.zeros((len(targets), len(regressors))))
        line = line.start(Sample(regressors, targets, even), rng)
        values, bias = targets - line(regressors), line.bias
        loadings, factors = _principal_components(values, self.loadings.shape[1])
        values = values - loadings @ factors
        others = [part.kind for part in self.parts if part.kind != "factor"]
        shares = dict(zip(others, rng.dirichlet(np.ones(len(others) or 1)), strict=False))
        as_held = evolve(self, expert=evolve(self.expert, weight=line.weight))
        held, parts = as_held.output_at(0 * regressors[:, :1])[:, 0], []
        for part in self.parts:
            own = factors if part.kind == "factor" else values
            if part.kind == "level":
                own = own + bias[:, None]
            elif self.wanders and part.lags:
                own = _accumulated(own, rng.uniform(0, LARGEST_ROOT))
            elif not self.wanders and (part.intercepts is not None or part.network is not None):
                # The intercepts of its own targets are fixed, so it carries the rest of their means.
                offset = (bias - held)[: part.size]
                own = own + offset[:, None]
                bias = bias - (loadings @ offset if part.kind == "factor" else offset)
            started = part.start(own, weights, rng)
            if part.kind != "factor":
                share = shares[part.kind] * (0.01 if part.kind in ("slope", "season") else 1)
                started = evolve(started, deviations=started.deviations * np.sqrt(share + 1e-4))
            parts.append(started)
        if all(part.intercepts is None and part.network is None for part in self.parts):
            bias = average(targets - line.weight @ regressors, weights)
        expert = self._anchored(evolve(line, bias=bias))
        return evolve(self, expert=expert, parts=tuple(parts), loadings=loadings)

    def _anchored(self, line: Any) -> Linear:
        is_anchored = np.arange(len(line.bias)) < len(self.anchors)
        return evolve(line, bias=namespace(line).where(is_anchored, 0, line.bias))

    def _placed(self) -> Iterator[tuple[Part, Float[np.ndarray, "own state"]]]:
        """Each part, with the matrix that picks its values out of the state."""
        edges = np.cumsum([0] + [part.size * part.depth for part in self.parts])
        return zip(self.parts, np.split(np.eye(edges[-1]), edges[1:-1]), strict=True)


def _accumulated(changes: Data, persistence: float) -> Data:
    """A stationary series with about these changes, which forgets them at this rate."""
    return np.transpose(list(accumulate(changes.T, lambda total, new: persistence * total + new)))


def _principal_components(values: Data, count: int) -> tuple[np.ndarray, Data]:
    """Loadings and factors, turned so that the first loadings are a unit lower triangle."""
    scale = scale_of(values, 1)[:, None]
    standard = values / scale
    directions = np.linalg.eigh(standard @ standard.T)[1][:, ::-1][:, :count]
    turn, triangle = np.linalg.qr(directions[:count].T)
    # With as many factors as targets they would leave nothing for the other parts to start from.
    factors = 0.9 * turn.T @ directions.T @ standard
    leading = (
        np.where(np.abs(triangle.diagonal()) > 0.05, triangle.diagonal(), 0.05) * scale[:count, 0]
    )
    loadings = np.tril(scale * directions @ turn / leading, -1) + np.eye(len(values), count)
    return loadings, leading[:, None] * factors


def quarterly_targets(regime: object) -> tuple[int, ...]:
    return regime.quarterly if isinstance(regime, Structural) else ()

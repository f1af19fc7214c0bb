"""What a model with random effects makes of some sequences.

A sequence's departures are hidden, as its regimes are. So a prediction uses only the rows before it to learn
them, and `smoothed` uses all the rows of the sequence.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import scipy  # Its submodules load on first use.
from jaxtyping import Float, Int

from jaxhmm.data.design import Design
from jaxhmm.data.rows import as_rows
from jaxhmm.data.sequences import each_sequence, openings, sequence_edges, sequence_names
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.forecasting.components import Components
from jaxhmm.forecasting.filtering import Inference, Past, RegimeShares
from jaxhmm.models.filters.base import Filter
from jaxhmm.models.inference import WeightedModels
from jaxhmm.models.marginal import Marginal, Modes, marginal_of, usual_starts
from jaxhmm.models.population import SequenceLosses, departures, level_effects, population
from jaxhmm.models.switching import Switching, varies_by_sequence
from jaxhmm.models.values import flatten
from jaxhmm.support.compiling import float64
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import as_python

# A sequence's departures are integrated by importance sampling. `NEAR` draws come from Laplace's
# approximation. With several regimes there may be other modes, so `WIDE` more come from the population,
# with its spreads times `WIDTH` so that they reach its tails.
NEAR, WIDE, WIDTH = 64, 32, 1.5
DRAWS = NEAR + WIDE
# They are drawn again each time that the rows seen have grown by this factor. In between, rows reweight them.
GROWTH = 1.5
RENEWALS = np.unique(np.append(0, GROWTH ** np.arange(60)).astype(int))
# An error so large in one sequence's log-likelihood means that the normal has missed most of its posterior.
POOR_LAPLACE = 1.0
# Draws of one sequence's departures, and their log-weights.
ImportanceSample = tuple[Float[np.ndarray, "draw effect"], Float[np.ndarray, " draw"]]


class Followed(NamedTuple):
    """For each row: the draws `z` in force, their `shares` given the rows before, and their filters.

    `filtered` is the mean over the draws, given that row too.
    """

    z: Float[np.ndarray, "draw time effect"]
    shares: Float[np.ndarray, "draw time"]
    predicted: Float[np.ndarray, "draw time state"]
    filtered: Float[np.ndarray, "1 time state"]
    outputs: list[Float[np.ndarray, "draw time member component output"]]


def inference_of(model: Switching, data: Design) -> Inference:
    return Individuals.of(model, data) if varies_by_sequence(model) else Inference.of(model, data)


@dataclass(frozen=True)
class Individuals(Inference):
    """`models` are `DRAWS` copies of the population of `model`. Only the rows `needed` get a past."""

    model: Any = None
    needed: RowNumbers | None = None

    adapts = True

    @classmethod
    def of(cls, model: Switching, data: Design) -> "Individuals":
        plain = population(model)
        copies = WeightedModels.of(plain, None, np.tile(flatten(plain), (DRAWS, 1)))
        return cls(copies, data, model=model)

    def log_likelihood(self) -> float:
        return float(self.data.log_jacobian() - self._marginal.loss(self._mode).sum())

    def effects(self) -> pd.DataFrame:
        """Each sequence's departures at their mode, with their root-mean-square errors given its rows."""
        mode, effects = self._mode, self.model.effects
        variances = self._marginal.variances(mode)
        figures = {
            "estimate": mode.spreads * mode.z,
            "std_error": mode.spreads * np.sqrt(variances),
        }
        names = [effects.names[number] for number in effects.of_sequences]
        index = sequence_names(self.data).repeat(len(names)).to_frame(index=False)
        index = pd.MultiIndex.from_frame(index.assign(parameter=names * len(mode.z)))
        return pd.DataFrame({name: values.ravel() for name, values in figures.items()}, index)

    def draws(self) -> Float[np.ndarray, "sequence draw parameter"]:
        """Of each sequence's parameters, given all its rows."""
        places = (np.arange(DRAWS) + 0.5) / DRAWS
        chosen = [
            z[scipy.special.softmax(logs).cumsum().searchsorted(places)]
            for z, logs in self._weighted
        ]
        return self._values(np.array(chosen))

    def errors_of_laplace(self) -> Float[np.ndarray, " sequence"]:
        """Each sequence's log-likelihood by importance sampling, less that by Laplace's approximation."""
        sampled = scipy.special.logsumexp([logs for _, logs in self._weighted], 1)
        return sampled - np.log(DRAWS) + self._marginal.loss(self._mode)

    def cautions(self) -> list[str]:
        """A warning if the departures of some sequences could not be integrated well."""
        names = sequence_names(self.data).tolist()
        if (integral := self._mode.integral) is not None:
            if not (count := integral.is_rough.sum()):
                return []
            return [
                f"The departures of {count} sequence(s), such as {names[integral.is_rough.argmax()]!r}, "
                "need more nodes than the quadrature may have, so the likelihood and the standard errors "
                "are rough. Use one random effect."
            ]
        errors = np.abs(self.errors_of_laplace())
        if not (count := (errors > POOR_LAPLACE).sum()):
            return []
        worst = as_python(names[np.nanargmax(errors)])
        return [
            f"Laplace's approximation is poor for {count} sequence(s). For {worst!r} it misses the "
            f"log-likelihood by {np.nanmax(errors):.1f}, as when a departure looks like a change of regime. "
            "So the likelihood and the standard errors are unreliable. Use at most two random effects, "
            "which are integrated by quadrature."
        ]

    def smoothed(self) -> RegimeShares:
        each = [own.smoothed() for own in self._at_modes()]
        probabilities = np.vstack([own.probabilities for own in each])
        logs = [own.log_densities for own in each if own.log_densities is not None]
        return RegimeShares(self.log_likelihood(), probabilities, np.vstack(logs) if logs else None)

    def best_path(self) -> Int[np.ndarray, " time"]:
        return np.concatenate([own.best_path() for own in self._at_modes()])

    def filtered(self) -> Float[np.ndarray, "1 time state"]:
        return self._along.filtered

    def predicted(self) -> Float[np.ndarray, "time state"]:
        return np.einsum("mt,mts->ts", self._along.shares, self._along.predicted)

    def past(self, steps: int = 0) -> Past:
        found = self._along
        return Past(found.predicted, np.zeros((DRAWS, len(self.data), 0)), found.outputs)

    def weighted(self, components: Components, origins: RowNumbers) -> Components:
        shares = self._along.shares[:, origins].clip(1e-200)
        weights = components.weights * DRAWS * shares[:, None, :, None]
        return replace(components, weights=weights, shares=shares)

    def models_at(self, origins: RowNumbers) -> Filter:
        values = self._values(self._along.z[:, origins]).reshape(DRAWS * len(origins), -1)
        models = WeightedModels.of(population(self.model), None, values).filters
        shape = DRAWS, len(origins)
        return jax.tree.map(
            lambda x: x.reshape(*shape, *x.shape[1:]) if eqx.is_array(x) else x, models
        )

    @cached_property
    def _marginal(self) -> Marginal:
        losses = SequenceLosses.of(population(self.model), as_rows(self.data))
        return marginal_of(losses, departures(self.model)[0], self.model.effects.nodes)

    @cached_property
    def _mode(self) -> Modes:
        return self._mode_of(self._marginal)

    @float64()
    def _mode_of(self, marginal: Marginal) -> Modes:
        starts = usual_starts(len(marginal.losses), level_effects(self.model))
        base, spreads = flatten(population(self.model)), departures(self.model)[1]
        return marginal.best_mode(np.asarray(base), np.asarray(spreads), starts)

    def _drawn(self, mode: Modes) -> Iterator[ImportanceSample]:
        """Each sequence's draws, and the log of their prior density over that from which they came."""
        size = mode.z.shape[1]
        broad = np.zeros(size), WIDTH * np.eye(size)
        for centre, root in zip(mode.z, np.linalg.cholesky(mode.hessian.covariances), strict=True):
            wide = broad if self.model.n_regimes > 1 else (centre, root)
            parts = [(NEAR, centre, root), (WIDE, *wide)]
            z = np.vstack([mean + _normals(count, size) @ own.T for count, mean, own in parts])
            logs = [np.log(count / DRAWS) + _log_normal(z, mean, own) for count, mean, own in parts]
            yield z, -np.square(z).sum(1) / 2 - np.logaddexp(*logs)

    @cached_property
    @float64()
    def _weighted(self) -> list[ImportanceSample]:
        """Each sequence's draws, and their log-weights given all its rows."""
        losses = self._marginal.losses
        return [
            (z, opening + losses.filtered(sequence, self._values(z)).log_densities.sum(1))
            for sequence, (z, opening) in enumerate(self._drawn(self._mode))
        ]

    def _values(self, z: np.ndarray) -> np.ndarray:
        directions, spreads = departures(self.model)
        return np.asarray(flatten(population(self.model)) + (spreads * z) @ directions.T)

    def _at_modes(self) -> list[Inference]:
        pairs = zip(self._values(self._mode.z), each_sequence(self.data), strict=True)
        return [
            Inference(WeightedModels.of(population(self.model), None, v[None]), rows)
            for v, rows in pairs
        ]

    @cached_property
    @float64()
    def _along(self) -> Followed:
        data, losses, directions = self.data, self._marginal.losses, self._marginal.directions
        size = DRAWS * len(data) * (directions.shape[1] + 3 * self.models.filters.n_states)
        require_memory(size, f"Following {len(data):,} rows", "Pass fewer sequences at a time.")
        ages, owners = np.arange(len(data)) - openings(data), data.first.cumsum() - 1
        periods = RENEWALS.searchsorted(ages, "right") - 1
        needed = np.arange(len(data)) if self.needed is None else self.needed
        edges, found = sequence_edges(data), None
        for period in np.unique(periods[needed]):
            sequences = np.unique(owners[needed][periods[needed] == period])
            begin, end = RENEWALS[period : period + 2]
            mode = self._mode_of(Marginal(losses.take(sequences).before(begin), directions))
            for sequence, drawn in zip(sequences, self._drawn(mode), strict=True):
                own = np.arange(begin, min(end, edges[sequence + 1] - edges[sequence]))
                parts = self._of_period(sequence, drawn, own)
                if found is None:
                    found = jax.tree.map(
                        lambda x: np.ones((len(x), len(data), *x.shape[2:])), parts
                    )
                for whole, part in zip(*map(jax.tree.leaves, (found, parts)), strict=True):
                    whole[:, edges[sequence] + own] = part
        assert found is not None
        return found

    def _of_period(self, sequence: int, drawn: ImportanceSample, rows: RowNumbers) -> Followed:
        """Each draw weighs its posterior density over the density from which it was drawn."""
        z, opening = drawn
        found = self._marginal.losses.filtered(sequence, self._values(z))
        logs = np.hstack([opening[:, None], found.log_densities]).cumsum(1)
        before, after = (scipy.special.softmax(logs[:, at], 0) for at in (rows, rows + 1))
        return Followed(
            z=z[:, None].repeat(len(rows), 1),
            shares=before,
            predicted=np.asarray(found.predicted[:, rows]),
            filtered=(after[..., None] * found.filtered[:, rows]).sum(0, keepdims=True),
            outputs=[np.moveaxis(np.asarray(each)[..., rows], -1, 1) for each in found.outputs],
        )


def _log_normal(z: np.ndarray, mean: np.ndarray, root: np.ndarray) -> Float[np.ndarray, " draw"]:
    """The log-density of a normal whose covariance has this Cholesky `root`, less the constant."""
    whitened = np.linalg.solve(root, (z - mean).T)
    return -np.square(whitened).sum(0) / 2 - np.log(root.diagonal()).sum()


@cache
def _normals(count: int, size: int) -> Float[np.ndarray, "draw effect"]:
    """Evenly spread quantiles in mirror images, with a covariance as near the identity as they allow."""
    rng, half = np.random.default_rng(0), count // 2
    points = np.tile(scipy.special.ndtri((np.arange(half) + 0.5) / count), (size, 1))
    points = rng.permuted(points, axis=1) * rng.choice([-1, 1], points.shape)
    left, _, right = np.linalg.svd(points, full_matrices=False)
    normals = (left @ right).T * np.sqrt(max(half, size))
    return np.vstack([normals, -normals])

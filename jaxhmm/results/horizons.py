"""The law of each row of a design, as it stood some steps before."""

from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.arrays import Array
from jaxhmm.compiling import compiled
from jaxhmm.data.design import Design, labels
from jaxhmm.data.rows import padded_length
from jaxhmm.data.sequences import RowNumbers, openings
from jaxhmm.limits import require_memory
from jaxhmm.models.simulation import Script, roll_out
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve
from jaxhmm.results.posterior import run_filter
from jaxhmm.results.predictive import Mixture, Predictive

# Simulated rows are taken this many at a time, which bounds the memory and compiles once.
BLOCK = 64


def predictive_laws(
    models: Sequence[Switching],
    data: Design,
    rows: RowNumbers,
    horizon: int,
    scale: np.ndarray,
    paths: int,
    seed: int,
) -> Iterator[Predictive]:
    """The laws of `rows`, block by block, from the targets up to `horizon` steps before each.

    They are exact unless some lag is shorter than the horizon.
    """
    lags = np.array(labels(data).columns.lags, int)
    if not (lags < horizon).any():
        weights = [states_ahead(model, data, horizon)[rows] for model in models]
        yield exact_law(models, weights, data.regressors[rows], scale)
        return

    size = models[0]._n_states + data.regressors.shape[1] + 3 * len(scale)
    require_memory(
        size * (BLOCK * (horizon + 4 * paths) + horizon * paths),
        f"{paths:,} paths of {horizon:,} steps",
        "Ask for a shorter horizon, or fewer paths.",
    )
    predicted = [run_filter(model, data).predicted for model in models]
    lag_of = np.full(data.regressors.shape[1], horizon)
    lag_of[: len(lags) * len(scale)] = lags.repeat(len(scale))
    to_draw = lag_of <= np.arange(horizon)[:, None]
    opening = openings(data)
    for begin in range(0, len(rows), BLOCK):
        ends = rows[np.arange(begin, begin + BLOCK).clip(max=len(rows) - 1)]
        windows = ends[:, None] + np.arange(1 - horizon, 1)
        valid = windows[:, 0] >= opening[ends]
        windows = windows.clip(0)
        given = data.regressors[windows]
        valid &= ~(np.isnan(given) & ~to_draw).any((1, 2))
        scripts = Script(
            np.full((BLOCK, horizon, len(scale)), np.nan),
            np.where(to_draw, np.nan, np.nan_to_num(given)),
            data.transition_inputs[windows],
        )
        # A row's key depends on its place in the table alone, so other rows never change its draws.
        places = labels(data).positions[ends]
        mixtures, draws = zip(
            *(
                _simulated(
                    evolve(model, _source=None),
                    np.array([seed, i]),
                    places,
                    start[windows[:, 0]],
                    scripts,
                    paths,
                )
                for i, (model, start) in enumerate(zip(models, predicted, strict=True))
            ),
            strict=True,
        )
        yield Predictive(mixtures, valid[: len(rows) - begin], scale, np.concatenate(draws, 2))


def states_ahead(model: Switching, data: Design, horizon: int) -> Float[np.ndarray, "time state"]:
    """P(state at t | targets up to t - horizon)."""
    predicted = run_filter(model, data).predicted
    if horizon == 1:
        return predicted
    drivers = np.pad(data.transition_inputs.T, [(0, 0), (0, padded_length(len(data)) - len(data))])
    transition = np.asarray(_transition(evolve(model, _source=None), drivers))
    transition = transition[: len(data)] if transition.ndim == 3 else transition
    ahead = predicted
    for _ in range(min(horizon - 1, len(data))):
        moved = np.einsum("...i,...ij->...j", np.roll(ahead, 1, 0), transition, optimize=True)
        ahead = np.where(data.first[:, None], predicted, moved)
    return ahead


def exact_law(
    models: Sequence[Switching],
    weights: Sequence[Float[np.ndarray, "row state"]],
    regressors: Float[np.ndarray, "row regressor"],
    scale: np.ndarray,
) -> Predictive:
    length = 16 if len(regressors) <= 16 else padded_length(len(regressors))
    padding = [(0, length - len(regressors)), (0, 0)]
    known = np.pad(np.nan_to_num(regressors), padding)[:, :, None]
    mixtures = [
        mixture_of(evolve(model, _source=None), np.pad(each, padding)[:, None], known)
        for model, each in zip(models, weights, strict=True)
    ]
    return Predictive(mixtures, np.isnan(regressors).sum(1) == 0, scale)


def key_from(seeds: Array) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seeds[0]), seeds[1])


mixture_of = compiled(Mixture.of)


@compiled
def _transition(model: Switching, drivers: Array) -> Array:
    return model._dynamics(drivers)[0]


@eqx.filter_jit
def _simulated(
    model: Switching, seeds: Array, places: Array, predicted: Array, scripts: Script, paths: int
) -> tuple[Mixture, Array]:
    def last_step(place: Array, start: Array, script: Script) -> tuple[Array, ...]:
        key = jax.random.fold_in(key_from(seeds), place)
        return tuple(part[-1] for part in roll_out(model, key, start, script, paths))

    weights, regressors, draws, _ = jax.lax.map(
        lambda row: last_step(*row), (places, predicted, scripts)
    )
    return Mixture.of(model, weights, regressors), draws

"""The law of the rows beyond the end of the data."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxhmm.arrays import Array
from jaxhmm.data.design import Design, labels
from jaxhmm.models.simulation import Paths, Script, roll_out
from jaxhmm.models.switching import Switching
from jaxhmm.models.values import evolve
from jaxhmm.results.horizons import exact_law, key_from, mixture_of
from jaxhmm.results.posterior import posterior
from jaxhmm.results.predictive import Predictive


def forecast_laws(
    models: Sequence[Switching],
    data: Design,
    steps: int,
    scale: np.ndarray,
    paths: int | None,
    seed: int,
) -> list[Predictive]:
    """The laws of the last `steps` rows of `data`: exact while their lags are known, then simulated."""
    future, begin = len(data) - steps, _first_row_to_run(data, steps)
    complete = ~np.isnan(data.regressors[future:]).any(1)
    exact = steps if complete.all() else int(complete.argmin())
    laws = []
    if exact:
        weights = [posterior(model, data).predicted[future : future + exact] for model in models]
        laws.append(exact_law(models, weights, data.regressors[future : future + exact], scale))
    if exact < steps:
        size = _padded(len(data) - begin) * models[0]._n_states
        paths = paths or int(np.clip(2**23 // size, 1000, 20_000))
        runs = _run(models, data, begin, -(-paths // len(models)), seed)
        # Rolled and not cut, so that the shapes stay among a few.
        skip = future + exact - begin
        runs = [Paths(*(np.roll(part, -skip, 0) for part in run)) for run in runs]
        mixtures = [
            mixture_of(evolve(model, _source=None), run.predicted, run.regressors)
            for model, run in zip(models, runs, strict=True)
        ]
        draws = np.concatenate([run.draws for run in runs], 2)
        laws.append(Predictive(mixtures, np.ones(steps - exact, bool), scale, draws))
    return laws


def sample_paths(
    models: Sequence[Switching], data: Design, steps: int, samples: int, seed: int
) -> Float[np.ndarray, "step target sample"]:
    """Whole future paths, from each model in turn."""
    begin = _first_row_to_run(data, steps)
    runs = _run(models, data, begin, -(-samples // len(models)), seed)
    draws = np.stack([run.draws for run in runs], 3)[len(data) - steps - begin : len(data) - begin]
    return draws.reshape(*draws.shape[:2], -1)[..., :samples]


def _first_row_to_run(data: Design, steps: int) -> int:
    """The first future row, or the earliest missing value on which the future depends."""
    columns = labels(data).columns
    lags = np.repeat(np.array(columns.lags, int), len(columns.targets))
    missing = np.isnan(data.regressors)
    needed = set(range(len(data) - steps, len(data)))
    waiting = sorted(needed)
    while waiting:
        row = waiting.pop()
        if row < 0:
            raise ValueError(
                "The forecast depends on a missing value that has no complete lags before it. "
                "Fill some gaps, and pass the table as data=."
            )
        if missing[row, len(lags) :].any():
            name = data.regressor_names[len(lags) + missing[row, len(lags) :].argmax()]
            raise ValueError(
                f"The forecast passes through {data.index[row]}, where the input {name!r} is "
                "missing. Fill it in, and pass the table as data=."
            )
        earlier = set((row - lags[missing[row, : len(lags)]]).tolist()) - needed
        needed |= earlier
        waiting += earlier
    return min(needed)


def _run(
    models: Sequence[Switching], data: Design, begin: int, paths: int, seed: int
) -> list[Paths]:
    padding = [(0, _padded(len(data) - begin) - (len(data) - begin)), (0, 0)]
    targets, *rest = (part[begin:] for part in data._values)
    script = Script(
        np.pad(targets, padding, constant_values=np.nan), *(np.pad(part, padding) for part in rest)
    )
    return [
        _roll_out(
            evolve(model, _source=None),
            np.array([seed, i]),
            posterior(model, data).predicted[begin],
            script,
            paths,
        )
        for i, model in enumerate(models)
    ]


def _padded(steps: int) -> int:
    return max(8, 1 << (steps - 1).bit_length())


@eqx.filter_jit
def _roll_out(
    model: Switching, seeds: Array, predicted: Array, script: Script, paths: int
) -> Paths:
    return roll_out(model, key_from(seeds), predicted, script, paths, observes=True)

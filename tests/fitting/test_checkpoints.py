"""A checkpoint gives back the same run's outcomes, and never another's."""

import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
from pandas.testing import assert_frame_equal

import jaxhmm as jh
from jaxhmm.fitting.checkpoint import Checkpoint, digest
from jaxhmm.fitting.estimators.base import Outcome
from jaxhmm.fitting.mixed import MixedObjective
from tests.examples import fit_series, switching_series
from tests.fitting.test_mixed import growth
from tests.published import QUAKES

Y = np.random.default_rng(0).normal(3, 1, 100)
DATA = jh.design(Y)
SHIFT = 0.0


@pytest.fixture
def written(monkeypatch):
    """A list that grows by one for each start that is run and recorded."""
    keys, write = [], Checkpoint.write
    monkeypatch.setattr(
        Checkpoint,
        "write",
        lambda self, outcomes: (keys.extend(outcomes), write(self, outcomes)),
    )
    return keys


def test_a_checkpoint_from_another_run_is_refused(tmp_path):
    y, path = switching_series(), tmp_path / "checkpoint"
    first = fit_series(y, checkpoint=path)
    assert_frame_equal(fit_series(y, checkpoint=path).traces, first.traces, check_exact=True)
    with pytest.raises(ValueError, match="differs in its seed"):
        fit_series(y, checkpoint=path, seed=1)
    with pytest.raises(ValueError, match="differs in its data"):
        fit_series(y[1:], checkpoint=path)
    path.write_text("someone's notes")
    with pytest.raises(ValueError, match="cannot serve as a checkpoint"):
        fit_series(y, checkpoint=path)
    assert path.read_text() == "someone's notes"


@pytest.mark.parametrize(
    "make",
    [
        optax.adam,
        lambda value: [jh.estimators.BFGS(tolerance=value)],
        lambda value: optx.BFGS(rtol=value, atol=0),
        lambda value: jh.Switching([jh.Poisson(1), jh.Poisson(2)], initial=[value, 1 - value]),
        lambda value: eqx.nn.MLP(
            1, 1, 2, 1, jax.nn.relu if value > 0.1 else jax.nn.elu, key=jax.random.key(0)
        ),
        lambda value: jax.tree_util.Partial(
            np.add, np.full(2000, 1.0) + value * (np.arange(2000) == 999)
        ),
    ],
)
def test_a_digest_follows_the_value_and_not_the_object(make):
    assert digest(make(0.1)) == digest(make(0.1)) != digest(make(0.2))


def test_a_version_1_checkpoint_opens_whole(tmp_path, written):
    """It holds both starts of this fit, from another process."""
    path = shutil.copy(Path(__file__).parents[1] / "saved/v1/checkpoint.sqlite", tmp_path)
    data = jh.design(jh.datasets.load("earthquakes"))
    model = jh.Switching([jh.Poisson(1), jh.Poisson(1)], [[0.5, 0.5], [0.5, 0.5]])
    method = jh.estimators.BFGS(max_iterations=200)
    result = jh.fit(model, data, method=method, restarts=2, checkpoint=path)
    assert written == []
    assert result.log_likelihood == pytest.approx(QUAKES[2, "stationary"], abs=1e-3)


def test_the_descent_of_random_effects_is_recorded_and_not_repeated(tmp_path, monkeypatch):
    data = jh.design(growth(), target="y", inputs="x", by="id")
    model = jh.build_model(data, random="intercept")
    first = jh.fit(model, data, checkpoint=tmp_path / "c")
    monkeypatch.delattr(MixedObjective, "modes")
    again = jh.fit(model, data, checkpoint=tmp_path / "c")
    assert_frame_equal(again.traces, first.traces, check_exact=True)
    assert again.log_likelihood == first.log_likelihood


def family(shifted):
    """Unit normal noise about `shifted(output)`. Each call makes a new class, of the same name."""

    class Noise(jh.Family):
        def log_density(self, output, targets):
            return -jnp.square(targets - shifted(output)).sum(0) / 2

        def mean(self, output):
            return shifted(output)

        def sample(self, output, key):
            return shifted(output) + jax.random.normal(key, output.shape)

    return Noise


def bias(noise, path, method=None):
    """The fitted output, from zero. The optimum is the mean of `Y`, less the shift."""
    result = jh.fit(
        jh.Switching(noise(0.0)), DATA, method=method or "bfgs", restarts=0, checkpoint=path
    )
    return result.model.regimes[0].expert.bias[0]


def in_code(shift):
    return (lambda output: output + 1) if shift == 1 else (lambda output: output + output**0 * 2)


def in_an_array(shift):
    table = np.where(np.arange(2000) == 999, shift, 0.0)
    return lambda output: output + jnp.sum(table)


def in_a_compiled_function(shift):
    return jax.jit(in_an_array(shift))


def in_a_callback(shift):
    def shifted(output):
        like = jax.ShapeDtypeStruct((), np.float32)
        return output + jax.pure_callback(lambda: np.float32(shift), like)

    return shifted


@pytest.mark.parametrize("shifting", [in_code, in_an_array, in_a_compiled_function, in_a_callback])
def test_an_edited_family_is_fitted_anew(shifting, tmp_path, written):
    for shift in (1, 2):
        assert bias(family(shifting(shift)), tmp_path / "c") == pytest.approx(Y.mean() - shift)
    assert len(written) == 2


def test_a_stale_trace_is_not_recorded_under_a_new_global(tmp_path, monkeypatch):
    def shifted(output):
        return output + SHIFT

    noise = family(shifted)
    bias(noise, None)
    monkeypatch.setattr(sys.modules[__name__], "SHIFT", 1.0)
    bias(noise, tmp_path / "c")  # JAX still has the program from before.
    assert bias(family(shifted), tmp_path / "c") == pytest.approx(Y.mean() - 1)


def test_a_search_reuses_only_what_the_same_family_gave(tmp_path, written):
    for shift, starts in [(1, 1), (2, 2), (1, 2)]:
        noise = family(in_an_array(shift))
        result = jh.select(DATA, family=noise, restarts=1, checkpoint=tmp_path / "c")
        assert result.model.regimes[0].expert.bias[0] == pytest.approx(Y.mean() - shift)
        assert len(written) == starts


@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
@pytest.mark.parametrize(
    "optimiser",
    [
        lambda rate: optax.sgd(jnp.array(rate)),
        lambda rate: optax.sgd(lambda step: jnp.asarray(np.array([0, 0, rate, 0]))[step]),
        lambda rate: optax.scale(-rate * np.array([1, 0.5, 0.25, 0])),
    ],
    ids=["array", "schedule", "one for each parameter"],
)
def test_another_learning_rate_is_another_run(optimiser, tmp_path):
    model = jh.Switching(jh.Gaussian(jh.Linear([0.0]), Y[1:].var()), lags=1)
    for rate in (0.25, 0.125):
        method = jh.estimators.Optax(optimiser(rate), max_iterations=3)
        fits = [
            jh.fit(model, jh.design(Y, lags=1), method=method, restarts=0, checkpoint=path)
            for path in (tmp_path / "c", None)
        ]
        assert_frame_equal(fits[0].traces, fits[1].traces, check_exact=True)


def test_a_solver_is_known_by_its_closures(tmp_path, written):
    def solver(scale):
        return optx.BFGS(rtol=0, atol=1e-9, norm=lambda x: scale * optx.max_norm(x))

    noise = family(lambda output: output)
    for scale, starts in [(1.0, 1), (2.0, 2)]:
        bias(noise, tmp_path / "c", solver(scale))
        assert len(written) == starts


def test_the_callers_precision_neither_refuses_nor_repeats_a_run(tmp_path, written):
    noise, method, path = family(lambda output: output), optax.sgd(1.0), tmp_path / "c"
    digests = []
    for x64 in (False, True):
        with jax.enable_x64(x64):
            digests.append(digest(method))
            assert bias(noise, path, method) == pytest.approx(Y.mean())
    assert digests[0] == digests[1] != digest(method, x64=False)
    with closing(sqlite3.connect(path)) as file, file:  # As the first release recorded it.
        file.execute(
            "UPDATE settings SET digest = ? WHERE name = 'method'", [digest(method, False)]
        )
    bias(noise, path, method)
    assert len(written) == 1


def test_damage_anywhere_in_a_checkpoint_is_harmless_or_told_under_its_name(tmp_path):
    path, trace = tmp_path / "damaged.db", np.random.default_rng(0).normal(size=600)
    outcome = Outcome(np.ones(2), 1.0, 3, True, False, trace)
    Checkpoint(path, seed=0).write({"first": outcome})
    whole, errors = path.read_bytes(), []
    for place in [*range(0, len(whole), 1024), *range(4096 - 48, len(whole), 4096)]:
        path.write_bytes(whole[:place] + b"\xff" * 16 + whole[place + 16 :])
        try:
            [found] = Checkpoint(path, seed=0).read(["first"])
            assert found is None or np.array_equal(found.trace, trace)
        except ValueError as error:
            errors.append(str(error))
    assert all("damaged.db" in error for error in errors)
    assert any("the record of a start" in error for error in errors)

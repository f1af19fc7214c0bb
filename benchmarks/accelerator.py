"""Check JAX's first device against the host's CPU, and then time both. `make accelerator` runs it.

With no GPU or TPU, the CPU rehearses in float32, and is checked against its own usual way in float64: `fit`
runs one batch with a filter that is parallel in time, and `fit_direct` is sharded over two devices. That
tests this script, and says nothing of any accelerator.
"""

import argparse
import os
import time
import warnings
from contextlib import contextmanager
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from typing import NamedTuple

if __name__ == "__main__":
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # Else a cold call would not compile.

import jax
import jax.numpy as jnp
import numpy as np

import jaxhmm as jh
from benchmarks import models
from benchmarks.report import machine, publish, seconds, table, timed

ROWS, STARTS = 500, (1, 64, 4096)
# The checks have so many starts, or so many series under `vmap`.
CHECKED_STARTS, REPLICATES = 16, 8
# The budgets in seconds. They leave time for the imports, and for a last cell that overruns.
WITH_ACCELERATOR, WITHOUT = 420, 170
# A cell begins only if so many times its expected time remains.
MARGIN = 1.5
# A warm time is the median of at most so many calls, which stop after so many seconds.
WARM_CALLS, WARM_SECONDS = 5, 0.5
# Rounding can turn one step of a Markov chain or one start's path, so only this share of those must agree.
MOST = 0.75
EM_ITERATIONS = 20
LEFT_OUT = "left out"


class Place(NamedTuple):
    """Where a job runs. If it `rehearses`, it is a CPU that runs as an accelerator would."""

    device: jax.Device
    precision: str
    rehearses: bool = False

    @contextmanager
    def scope(self):
        with jax.default_device(self.device), jax.enable_x64(self.precision == "float64"):
            yield

    def fit(self, model, data, starts, **options):
        if self.rehearses:
            options |= {"batch": starts, "parallel": True}
        options |= {"restarts": starts, "precision": self.precision, "progress": False}
        return jh.fit(model, data, **options)


def host(precision="float64"):
    return Place(jax.devices("cpu")[0], precision)


# The jobs. All their inputs are made on the CPU, so every place gets the same numbers.

AUTOREGRESSIONS = jh.Switching(
    [jh.Gaussian(jh.Linear([0.5, -0.2], -1), 0.25), jh.Gaussian(jh.Linear([0.2, 0.3], 1), 1)],
    [[0.95, 0.05], [0.1, 0.9]],
    lags=2,
)
MEANS, TRANSITION = np.array([[-2.0], [0.0], [2.0]]), 0.85 * np.eye(3) + 0.05


@cache
def series(seed=0):
    with host().scope():
        return models.sample(AUTOREGRESSIONS, ROWS, seed)


@cache
def laser():
    values = jh.datasets.load("laser").to_numpy(float).ravel()[:2000]
    return (values - values.mean()) / values.std()


def fitted(place, starts):
    return place.fit(jh.build_model(series(), regimes=2), series(), starts, method="bfgs")


def estimated(place, starts):
    return jh.estimate(AUTOREGRESSIONS, series(), restarts=starts, key=jax.random.key(0)).loss


def annealed(place, starts):
    data, method = jh.design(laser()[:ROWS], lags=2), jh.estimators.Anneal(moves=50)
    return place.fit(jh.build_model(data, hidden=3), data, starts, method=method, max_iterations=4)


def trained(place, _=None, iterations=50):
    # The rehearsal shares each batch among the CPU's devices.
    with jax.default_device(None if place.rehearses else place.device):
        return jh.fit_direct(laser(), horizon=8, max_iterations=iterations, progress=False)


def forecast(place, _=None, model=AUTOREGRESSIONS):
    return jh.apply(model, series()).forecast(24, quantiles=(0.1, 0.9))


def three_gaussians(means):
    return jh.Switching([jh.Gaussian(mean, np.eye(1)) for mean in means], TRANSITION, "free")


@cache
def em_inputs(starts):
    """The means of each start, and the series."""
    with host().scope():
        y = np.asarray(jh.simulate(three_gaussians(MEANS), ROWS, key=jax.random.key(0))[0])
    return MEANS + np.random.default_rng(0).uniform(-0.5, 0.5, (starts, 3, 1)), y.reshape(-1, 1)


@jax.jit
@partial(jax.vmap, in_axes=(0, None))
def _our_em(means, y):
    method = jh.estimators.EM(EM_ITERATIONS, tolerance=0)
    model = jh.estimate(three_gaussians(means), jh.design(y), method=method).model
    return jnp.stack([regime.expert.bias for regime in model.regimes])


@jax.jit
@partial(jax.vmap, in_axes=(0, None))
@jax.default_matmul_precision("highest")
def _their_em(means, y):
    from dynamax.hidden_markov_model import GaussianHMM

    peer, start = GaussianHMM(3, 1), (jnp.ones(3) / 3, jnp.asarray(TRANSITION), means)
    params, properties = peer.initialize(jax.random.key(0), "prior", *start, jnp.ones((3, 1, 1)))
    params, _ = peer.fit_em(params, properties, y, num_iters=EM_ITERATIONS, verbose=False)
    return params.emissions.means


def our_em(place, starts):
    return _our_em(*em_inputs(starts))


def their_em(place, starts):
    return _their_em(*em_inputs(starts))


# The checks. Each gives numbers of order one.


def values_of(model):
    """The parameters of a model, or of each in a batch, by size: regimes may come in any order."""
    return np.sort(np.stack(list(jh.params(model).values()), -1))


def fit_answers(place):
    """The best estimates, and how the middle start did, which the best would not show."""
    result = fitted(place, CHECKED_STARTS)
    middle = result.restarts["criterion"].median(skipna=False)
    return np.append(values_of(result.model), middle / ROWS)


def estimate_answers(place):
    """Those of different series. The CPU's usual way is one call for each."""

    def best(data):
        return jh.estimate(AUTOREGRESSIONS, data, restarts=4, key=jax.random.key(0)).model

    replicates = [series(seed) for seed in range(REPLICATES)]
    if place == host():
        return np.array([values_of(best(data)) for data in replicates])
    batch = jax.tree.map(lambda *arrays: np.stack(arrays), *replicates)
    return values_of(jax.jit(jax.vmap(best))(batch))


def annealing_answers(place):
    return annealed(place, CHECKED_STARTS).restarts["criterion"].to_numpy() / ROWS


def direct_answers(place):
    """After few iterations: over 50, a change in the weights' last bit moves the forecast by 3e-3."""
    result = trained(place, iterations=5)
    return np.append(result.history, result.forecast(8, quantiles=(0.1, 0.9)))


def forecast_answers(place):
    return forecast(place, model=fitted(place, CHECKED_STARTS).model).to_numpy()


def require_close(name, found, expected, tolerance, share=1.0):
    """The greatest difference among the closest `share` of the numbers. It raises if that is too great."""
    gaps = np.abs(np.asarray(found, float) - np.asarray(expected, float))
    gap = np.quantile(gaps, share, method="lower")  # Any NaN makes it NaN.
    if not gap <= tolerance:
        raise SystemExit(
            f"FAILED: {name} differs by {gap:.1e}, where {tolerance:.0e} is allowed.\n"
            f"Found:\n{found}\nExpected:\n{expected}"
        )
    return gap


def checks(place):
    """The name, the difference from the CPU and the tolerance of each, as rows of a table.

    An optimiser finds the parameters to about the root of the least gain that it can see: 1e-10 in float64,
    and 1e-7 in float32. The network always trains in float32, and a forecast's paths jump between regimes.
    """
    for name, answers, reference, share, in_float64, in_float32 in [
        ("`fit`", fit_answers, host(), 1, 1e-4, 1e-2),
        ("A forecast from it", forecast_answers, host(), 1, 1e-3, 1e-2),
        ("`estimate` under `vmap`", estimate_answers, host(), 1, 1e-4, 1e-2),
        # Each precision draws random numbers of its own.
        ("Annealing", annealing_answers, host(place.precision), MOST, 1e-8, 1e-3),
        ("`fit_direct`", direct_answers, host(), 1, 1e-3, 1e-3),
    ]:
        tolerance = in_float64 if place.precision == "float64" else in_float32
        with place.scope():
            found = answers(place)
        with reference.scope():
            gap = require_close(name, found, answers(reference), tolerance, share)
        print(f"{name} agrees to {gap:.0e}, within {tolerance:.0e}.", flush=True)
        yield [name, f"{gap:.0e}", f"{tolerance:.0e}"]


# The timings.


class Timing(NamedTuple):
    starts: int
    cold: float
    warm: float
    answer: object

    def expected(self, starts):
        """The seconds of a cold and a warm call from more `starts`, if a wider batch saves nothing."""
        return self.cold - self.warm + 2 * self.warm * starts / self.starts + WARM_SECONDS


def timing(job, place, starts):
    """None if the device has no room for it."""
    jax.clear_caches()
    try:
        with place.scope():
            (answer, cold), warm = timed(partial(job, place, starts)), []
            while len(warm) < WARM_CALLS and sum(warm) < WARM_SECONDS:
                warm.append(timed(partial(job, place, starts))[1])
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return None
    return Timing(starts, cold, float(np.median(warm)), answer)


class Timings(dict):
    """The `Timing` of each job, place and number of starts that there was room for before the `deadline`."""

    def __init__(self, deadline):
        self.deadline = deadline

    def expected(self, job, place, starts):
        """The seconds of a cell. A job's first is taken to be like the longest of the others' first."""
        if starts == STARTS[0]:
            return max(
                (each.expected(starts) for each in self.values() if each.starts == starts),
                default=0,
            )
        smaller = self.get((job, place, STARTS[STARTS.index(starts) - 1]))
        return np.inf if smaller is None else smaller.expected(starts)

    def measure(self, cells):
        """The quickest first."""
        for cell in sorted(cells, key=lambda cell: self.expected(*cell)):
            job, place, starts = cell
            name = f"{job.__name__} on the {place.device.platform} from {starts:,} start(s)"
            if time.monotonic() + MARGIN * self.expected(*cell) > self.deadline:
                print(f"{name}: {LEFT_OUT}, as it might not end in time.", flush=True)
            elif (result := timing(*cell)) is None:
                print(f"{name}: {LEFT_OUT}, for lack of memory.", flush=True)
            else:
                print(f"{name}: {seconds(result.cold)}, then {seconds(result.warm)}.", flush=True)
                self[cell] = result


JOBS = {
    "`fit`": (fitted, STARTS),
    "`estimate`": (estimated, STARTS),
    "Annealing": (annealed, STARTS),
    "EM": (our_em, STARTS),
    "`fit_direct`": (trained, STARTS[:1]),
    "A forecast": (forecast, STARTS[:1]),
}


def ratios(ours, theirs):
    if ours is None or theirs is None:
        return [LEFT_OUT] * 2
    return [f"{ours.cold / theirs.cold:.3g}", f"{ours.warm / theirs.warm:.3g}"]


def table_of_times(place, has_dynamax, deadline):
    """Beside the CPU, unless `place` is that, and beside dynamax on `place`.

    All the jobs go through one size before any goes on to the next. A peer runs only where we did.
    """
    # For each peer, the job and the place that stand beside each of our jobs.
    peers, cpu = {}, host(place.precision)
    if place != cpu:
        peers["the CPU's"] = {job: (job, cpu) for job, _ in JOBS.values()}
    if has_dynamax:
        peers["dynamax's"] = {our_em: (their_em, place)}
    series(), laser(), *map(em_inputs, STARTS)  # Making the inputs is no part of a cold time.
    found = Timings(deadline)
    for starts in STARTS:
        found.measure((job, place, starts) for job, sizes in JOBS.values() if starts in sizes)
        pairs = (pair for peer in peers.values() for pair in peer.items())
        found.measure((*other, starts) for job, other in pairs if (job, place, starts) in found)
        if theirs := found.get((their_em, place, starts)):  # It adds a weak prior.
            ours = found[our_em, place, starts]
            require_close("EM beside dynamax", ours.answer, theirs.answer, 0.02, MOST)

    rows = []
    for name, (job, sizes) in JOBS.items():
        for starts in sizes:
            ours = found.get((job, place, starts))
            row = [name, f"{starts:,}" if len(sizes) > 1 else ""]
            row += [LEFT_OUT] * 2 if ours is None else [seconds(ours.cold), seconds(ours.warm)]
            for peer in peers.values():
                row += ratios(ours, found.get((*peer[job], starts))) if job in peer else ["", ""]
            rows.append(row)
    beside = [f"{when}, over {peer}" for peer in peers for when in ("Cold", "Warm")]
    return table(["Job", "Starts", "Cold", "Warm", *beside], rows)


def report(place, budget):
    """The parts of the manual's section."""
    deadline, is_alone = time.monotonic() + budget, place == host(place.precision)
    if has_dynamax := find_spec("dynamax") is not None:
        import_module("dynamax.hidden_markov_model")  # So that no cold time includes it.
    checked = list(checks(Place(place.device, "float32", rehearses=True) if is_alone else place))
    times = table_of_times(place, has_dynamax, deadline)
    setting = (
        f"{machine(*['dynamax'] if has_dynamax else [])} In {place.precision}, within {budget:g} s."
    )
    if is_alone:
        caveat = "**The only device was the CPU: no GPU or TPU was checked or timed.**"
        return f"{caveat} {setting}", times
    agreement = table(["Check", "Difference from the CPU", "Tolerance"], checked)
    return f"**{place.device.device_kind}**, beside {setting}", agreement, times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, help="the budget; the checks run whatever it is")
    parser.add_argument("--precision", choices=["float64", "float32"], help="by default, fit's")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    jax.config.update("jax_num_cpu_devices", 2)  # For the rehearsal of `fit_direct`.
    device = jax.devices()[0]
    precision = options.precision or ("float32" if device.platform == "tpu" else "float64")
    usual = WITHOUT if device.platform == "cpu" else WITH_ACCELERATOR
    budget = usual if options.seconds is None else options.seconds
    parts = report(Place(device, precision), budget)
    if device.platform == "cpu":  # A rehearsal has no place in the manual.
        print(*parts, sep="\n\n")
    else:
        publish("accelerator", *parts)


if __name__ == "__main__":
    main()

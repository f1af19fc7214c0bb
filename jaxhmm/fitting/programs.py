"""The compiled programs that run starts: one alone, a batch, or a batch on each device."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.extend.core
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Int, UInt32

from jaxhmm.fitting.estimators.base import Estimator, Outcome, solve
from jaxhmm.fitting.objective import Objective
from jaxhmm.models.families.base import has_linear_experts
from jaxhmm.models.values import evolve
from jaxhmm.support.arrays import Array, key_from
from jaxhmm.support.compiling import Compiled, is_small, jit_with
from jaxhmm.support.ownership import is_built_in


class Start(NamedTuple):
    """What differs between the runs of one objective. Pruning varies `source` and `base` too."""

    theta: Float[Array, " parameter"]
    source: Int[Array, " parameter"]
    base: Float[Array, " parameter"]
    seed: UInt32[Array, " 2"]


class Run(NamedTuple):
    """An estimator, and how far it goes. Its stopping rule is held in arrays, and so compiles once."""

    estimator: Estimator
    limit: Int[Array, ""]
    trace_length: int

    @classmethod
    def of(cls, estimator: Estimator, limit: int) -> "Run":
        most, tolerance = estimator.max_iterations, np.asarray(estimator.tolerance, float)
        traced = evolve(estimator, max_iterations=np.asarray(most, np.int32), tolerance=tolerance)
        return cls(traced, np.asarray(limit, np.int32), max(1 << 14, 1 << int(most).bit_length()))


def _solve(run: Run, objective: Objective, start: Start) -> Outcome:
    parameters = evolve(objective.parameters, source=start.source, base=start.base)
    key = key_from(start.seed)
    objective = evolve(objective, parameters=parameters)
    return solve(run.estimator, objective, start.theta, key, run.limit, run.trace_length)


# JAX keeps a trace even after a global that it read has changed. So for a user's code, every way of running a
# start shares one trace with a checkpoint's key: else an old program's outcome could get a new one's key.
traced_once = jit_with(_solve, inline=True)


def _run(start: Start, run: Run, objective: Objective) -> Outcome:
    return (_solve if is_built_in((run, objective)) else traced_once)(run, objective, start)


def is_brief(objective: Objective) -> bool:
    """Linear experts on little data, which the usual methods settle in tens of iterations."""
    model, rows = objective.parameters.template, objective.rows
    size = len(objective.parameters.source)
    # A large recursion is slow to compile, and waits on each row in turn however good its code is.
    is_large_recursion = model.has_memory and model.n_regimes == 1 and size > 16
    most_rows, most_parameters = (3072, 160) if is_large_recursion else (1024, 64)
    is_little = is_small(objective) or (rows.length <= most_rows and size <= most_parameters)
    return has_linear_experts(model.regimes) and model.states.n_states <= 4 and is_little


run_one = Compiled(
    _run,
    brief=lambda _, run, objective: (
        run.estimator.name in ("bfgs", "em", "lm") and is_brief(objective)
    ),
)


def run_batch(run: Run, objective: Objective, starts: Start, in_turn: bool = False) -> Outcome:
    """One device's share of the starts. They share `objective`, unless it is a stack of one for each."""
    own, shared = eqx.partition(objective, eqx.is_array if _is_stack(objective) else False)

    def one(pair: tuple[Objective, Start]) -> Outcome:
        return _run(pair[1], run, eqx.combine(pair[0], shared))

    if in_turn or len(starts.theta) == 1:
        return jax.lax.map(one, (own, starts))
    return jax.vmap(one)((own, starts))


_run_on_one_device = Compiled(run_batch, brief=lambda *_: False)


def run_sharded(
    run: Run, objective: Objective, starts: Start, devices: list[Any], in_turn: bool = False
) -> Outcome:
    """`run_batch`, shared among the `devices`. Every process passes the same, and gets every outcome."""
    if len(devices) == 1:
        return jax.device_get(_run_on_one_device(run, objective, starts, in_turn))
    sharding = NamedSharding(Mesh(np.array(devices), "starts"), PartitionSpec("starts"))

    def dealt(x: Any) -> Any:
        if not eqx.is_array(x):
            return x
        return jax.make_array_from_callback(x.shape, sharding, x.__getitem__)

    objective = jax.tree.map(dealt, objective) if _is_stack(objective) else objective
    outcomes = _map_over_devices(
        run, objective, jax.tree.map(dealt, starts), sharding.mesh, in_turn
    )
    return jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), outcomes)


@eqx.filter_jit
def _map_over_devices(
    run: Run, objective: Objective, starts: Start, mesh: Any, in_turn: bool
) -> Outcome:
    """Each device runs its own loop, and the devices meet only to gather the outcomes."""
    arrays, constants = eqx.partition((run, objective, starts), eqx.is_array)

    def run_own(*arrays: Any) -> Outcome:
        return run_batch(*eqx.combine(arrays, constants), in_turn)  # pyright: ignore

    def share(*arrays: Any) -> Outcome:
        # lineax, under optimistix, takes shapes that differ only in their mesh to be unequal.
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arrays)
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            program = jax.make_jaxpr(run_own)(*shapes)
        outcome = jax.extend.core.jaxpr_as_fun(program)(*jax.tree.leaves(arrays))
        return jax.lax.all_gather(Outcome(*outcome), "starts", tiled=True)

    whole, split = PartitionSpec(), PartitionSpec("starts")
    specs = whole, split if _is_stack(objective) else whole, split
    return jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)(
        *arrays
    )


def _is_stack(objective: Objective) -> bool:
    return np.ndim(objective.n_obs) == 1

"""Fits run by `test_scaling` in processes of their own. Prints each start's criterion as JSON."""

import json
import os
import signal
import sys
import warnings
from unittest import mock

import jax
import pandas as pd

if __name__ == "__main__" and sys.argv[1] == "host":
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)

import jaxhmm as jh
from jaxhmm.fitting.checkpoint import Checkpoint
from tests.automatic.shops import FUTURE, PAST, fit_shops
from tests.examples import fit_series, switching_series


def studies():
    data = jh.design(switching_series(), lags=1)
    chains = jh.estimators.Anneal(moves=20, max_iterations=5)
    annealed = jh.fit(jh.build_model(data, hidden=2), data, method=chains, restarts=3)
    panel = jh.design([pd.Series(switching_series(n, n)) for n in (90, 250, 170)], lags=1)
    apart = jh.fit_each(jh.build_model(panel, regimes=2), panel, restarts=3)
    return [
        *(
            each.restarts["criterion"].tolist()
            for each in (fit_series(switching_series(), restarts=7), annealed)
        ),
        apart.scores["log_likelihood"].tolist(),
    ]


def trained():
    """A forecast in each shop's own unit."""
    table = fit_shops(PAST).forecast(3, inputs=FUTURE)
    return table["mean"].div(PAST.groupby("shop")["unit"].first(), level="shop").tolist()


def devices_used(device):
    """Where the programs of a fit and of its methods run, with `device` as the default."""
    used, call = set(), jax.stages.Compiled.__call__

    def watched(*arguments, **keywords):
        result = call(*arguments, **keywords)
        for leaf in jax.tree.leaves(result):
            if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
                used.update(each.id for each in leaf.devices())
        return result

    with mock.patch.object(jax.stages.Compiled, "__call__", watched), jax.default_device(device):
        result = fit_series(switching_series(), regimes=1, restarts=2)
        result.summary(), result.predict(), result.decode()
    return sorted(used)


def search(path):
    return jh.select(
        jh.design(switching_series(), lags=3), regimes=2, hidden=0, restarts=4, checkpoint=path
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "killed":
        write, written = Checkpoint.write, []

        def write_then_die(*arguments):
            write(*arguments)
            written.append(1)
            if len(written) == 12:
                os.kill(os.getpid(), signal.SIGKILL)

        Checkpoint.write = write_then_die
        search(sys.argv[2])
    if sys.argv[1] == "devices":
        print("DEVICES USED", devices_used(jax.devices()[2]))
    print("RESULT", json.dumps([jax.device_count(), studies(), trained()]))

"""`autofit` on panels and long series, beside its peers: `python -m benchmarks.direct FOLDER [STUDY]`.

FOLDER holds the M4 hourly files and the ozone file. A study is `sets` or `large`. `PEER_PYTHON` and
`CHRONOS_PYTHON` name interpreters with statsforecast and chronos-forecasting, as `make direct` sets them.
A peer that has none keeps its columns of the manual. Each fit runs in a new process.
"""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxhmm as jh
from benchmarks.direct_peers import LEVELS
from benchmarks.direct_sets import NAMES, Competition, load
from benchmarks.processes import megabytes
from benchmarks.report import in_process, publish, table, table_of, timed

PEERS = {"AutoETS": ("ets", "PEER_PYTHON"), "Chronos-2": ("chronos", "CHRONOS_PYTHON")}


def scores(case, quantiles):
    """The loss, for a long series also on its top 5% of hours, and the coverage of the 80% band."""
    errors, m = case.futures[..., None] - quantiles, case.season
    seen = ~np.isnan(case.futures)
    covers = np.where(seen, (errors[..., 0] >= 0) & (errors[..., -1] <= 0), np.nan)
    found = {"covers": np.nanmean(covers), "ends": np.nanmean(covers, 0)[[0, -1]].tolist()}
    if isinstance(case, Competition):
        units = [np.abs(y[m:] - y[:-m]).mean() for y in case.pasts]
        return found | {"loss": np.mean(np.abs(errors[..., 4]).mean(1) / units)}
    losses = 2 * np.mean(errors * (LEVELS - 1.0 * (errors < 0)), 2)
    is_high = case.futures > np.nanquantile(case.futures, 0.95)
    return found | {"loss": losses[seen].mean(), "top": losses[is_high].mean()}


def ours(name, folder, method):
    """With the `method` "alone", each series has its own call, and is too short to train the network."""
    case = load(name, folder)
    steps, shape = case.futures.shape[1], (*case.futures.shape, -1)
    asked = {"quantiles": LEVELS, "samples": 200}
    if method == "alone":
        each = (jh.autofit(y, season=case.season).forecast(steps, **asked) for y in case.pasts)
        answer = pd.concat(each)
    elif isinstance(case, Competition):
        answer = jh.autofit(case.pasts, horizon=steps, season=case.season).forecast(steps, **asked)
    else:
        past, roles = (
            case.table[: case.origins[0]],
            {"inputs": case.known, "past_inputs": case.past},
        )
        answer = jh.autofit(past, horizon=steps, target=past.columns[0], **roles).forecast(
            steps,
            data={origin: case.table[:origin][-1024:] for origin in case.origins},
            inputs=case.table[case.known] if case.known else None,
            **asked,
        )
    totals, total = (
        answer.filter(like="sample").to_numpy().reshape(shape).sum(1),
        case.futures.sum(1),
    )
    low, high = np.quantile(totals, [0.1, 0.9], 1)
    covered = ((low <= total) & (total <= high))[~np.isnan(total)].mean()
    found = scores(case, answer.filter(regex="^q").to_numpy().reshape(shape))
    return found | {"totals": covered, "megabytes": megabytes()}


def naive(case):
    phases = np.arange(case.futures.shape[1]) % case.season - case.season
    found = scores(
        case, np.array([y[phases] for y in case.pasts])[..., None].repeat(len(LEVELS), 2)
    )
    return {name: value for name, value in found.items() if name in ("loss", "top")}


def peer(case, name, python):
    """Chronos-2 gets the inputs too."""
    pasts, covariates = [y.tolist() for y in case.pasts], []
    for origin in getattr(case, "origins", ()):
        past, future = case.table.iloc[origin - 1024 : origin, 1:], case.table[origin : origin + 24]
        covariates.append((past.to_dict("list"), future[case.known].to_dict("list")))
    job = {
        "pasts": pasts,
        "steps": case.futures.shape[1],
        "season": case.season,
        "covariates": covariates,
    }
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/job", f"{folder}/answer.npy"]
        Path(files[0]).write_bytes(pickle.dumps(job))
        command = [python, "-P", Path(__file__).with_name("direct_peers.py"), name, *files]
        _, took = timed(lambda: subprocess.run(command, check=True).returncode)
        return scores(case, np.load(files[1])) | {"seconds": took}


def measured(name, folder):
    """The scores of each method that can be run here."""
    case, found = load(name, folder), {}
    methods = [("`autofit`", "together"), ("Each series alone", "alone")]
    for title, method in methods[: 1 + isinstance(case, Competition)]:
        own, took = in_process("direct", "ours", name, folder, method)
        found[title] = own | {"seconds": took}
    found["Seasonal naive"] = naive(case)
    for title, (kind, variable) in PEERS.items():
        if python := os.environ.get(variable):
            found[title] = peer(case, kind, python)
    print(name, found, file=sys.stderr, flush=True)
    return found


def cells(mark, row, found, key, form, methods):
    """One score of each method. A peer that was not run keeps its cell of the manual's table."""

    def cell(method):
        if method in PEERS and method not in found:
            return table_of(mark).set_index("Set").loc[row, method]
        return format(found[method][key], form) if key in found.get(method, ()) else ""

    return list(map(cell, methods))


def sets(folder):
    every, banded = (
        ["`autofit`", "Each series alone", "Seasonal naive", *PEERS],
        ["`autofit`", *PEERS],
    )
    losses, bands, times = [], [], []
    for name in NAMES:
        found = measured(name, folder)
        own = found["`autofit`"]
        for key, row in [("loss", name), ("top", f"{name}, highest 5%")]:
            if key in own:
                line = cells("direct losses", row, found, key, ".4g", every)
                best = min(filter(None, line), key=float)
                losses.append([row, *(f"**{each}**" if each == best else each for each in line)])
        line = cells("direct bands", name, found, "covers", ".0%", banded)
        bands.append([name, *line, f"{own['totals']:.0%}"])
        line = cells("direct seconds", name, found, "seconds", ".0f", banded)
        times.append([name, *line])
    publish("direct losses", table(["Set", *every], losses))
    publish("direct bands", table(["Set", *banded, "`autofit`'s total"], bands))
    publish("direct seconds", table(["Set", *banded], times))


def many(form):
    """Weekly patterns on random walks, of many scales."""
    rng, (count, length) = np.random.default_rng(0), (100_000, 500)
    values = rng.standard_normal((count, length))
    for block in np.split(values, 100):
        block[:] = 0.1 * block.cumsum(1) + rng.normal(size=block.shape)
        block += np.tile(rng.normal(size=(len(block), 7)), 72)[:, :length]
        block *= rng.lognormal(0, 2, (len(block), 1))
    data, options = list(values), {"season": 7}
    if form == "table":
        days = np.tile(pd.date_range("2024", periods=length), count)
        columns = {
            "shop": np.arange(count, dtype=np.int32).repeat(length),
            "day": days,
            "y": values.ravel(),
        }
        data, options = pd.DataFrame(columns, copy=False), {"by": "shop", "target": "y"}
    answer = jh.autofit(data, horizon=14, **options).forecast(14, quantiles=(0.1, 0.5, 0.9))
    assert answer.shape == (14 * count, 4)
    assert answer.notna().all(axis=None)
    return megabytes()


def large(_):
    (peak, took), (dated_peak, dated) = (
        in_process("direct", "many", form) for form in ("list", "table")
    )
    publish(
        "direct large",
        f"100,000 simulated series of 500 rows take {took:.0f} s and {peak:,} MB as arrays, or "
        f"{dated:.0f} s and {dated_peak:,} MB as one long table.",
    )


if __name__ == "__main__":
    if sys.argv[1] in ("ours", "many"):
        print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
    else:
        for study in sys.argv[2:] or ["sets", "large"]:
            globals()[study](sys.argv[1])

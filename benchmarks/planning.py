"""Totals and demand over a lead time, on rows that `autofit` has not seen: `retail`, `parts` or `size`.

The first two take a folder with `aus_retail.csv`, of R's tsibbledata, and `carparts.csv`, of expsmooth.
`retail` needs PEER_PYTHON, an interpreter that has statsforecast and hierarchicalforecast.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jaxhmm as jh
from benchmarks.report import in_process, publish, table, timed

LEVELS = 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9
YEAR, ORIGINS, LEAD_TIME = 12, 3, 6


def pinball(observed, quantiles, levels):
    errors = np.asarray(observed)[:, None] - np.asarray(quantiles).reshape(len(observed), -1)
    return np.maximum(errors * levels, errors * (np.array(levels) - 1))


def retail_sales(folder):
    """Australian retail turnover, from the Australian Bureau of Statistics through tsibbledata."""
    sales = pd.read_csv(Path(folder, "aus_retail.csv"))
    months = pd.DatetimeIndex(pd.to_datetime(sales["Month"], format="mixed"), name="month")
    sales = sales.set_axis(months)[["State", "Industry", "Turnover"]]
    # Four of the series ended years before the others.
    ends = sales.reset_index().groupby(["State", "Industry"])["month"].transform("max")
    return sales[(ends == months.max()).to_numpy()]


def our_totals(past):
    result = jh.autofit(past, target="Turnover", by=["State", "Industry"], horizon=YEAR)
    return [result.forecast(YEAR, totals=each, quantiles=LEVELS) for each in ("State", True)]


def reconciled_totals(past):
    with tempfile.TemporaryDirectory() as folder:
        past.to_csv(path := Path(folder, "sales.csv"))
        script = Path(__file__).with_name("planning_peer.py")
        subprocess.run([os.environ["PEER_PYTHON"], script, path], check=True)
        found = pd.read_csv(path, index_col=["State", "month"], parse_dates=["month"])
    return [found.drop("all"), found.loc["all"]]


def retail(folder, years_back=0):
    sales, rows = retail_sales(folder), []
    ends = sales.index.unique().sort_values()[-1 - YEAR * years_back :: -YEAR][1 : 1 + ORIGINS]
    truths = [sales.groupby(keys)["Turnover"].sum() for keys in (["State", "month"], "month")]
    for name, totals in {"`autofit`": our_totals, "MinT on AutoETS": reconciled_totals}.items():
        each = zip(*(totals(sales[sales.index <= end]) for end in ends), strict=True)
        coverages, losses = [], []
        for truth, found in zip(truths, map(pd.concat, each), strict=True):
            observed = truth[found.index]
            coverages.append(f"{observed.between(found['q0.1'], found['q0.9']).mean():.0%}")
            loss = pinball(observed, found.filter(like="q0."), LEVELS).mean(1)
            losses.append(f"{200 * loss.sum() / observed.sum():.2f}%")
        rows.append([name, *coverages, *losses])
        print(*rows[-1], flush=True)
    header = ["Forecaster", "80% band, states", "80% band, nation", "CRPS, states", "CRPS, nation"]
    return table(header, rows)


def car_parts(folder):
    """Monthly demand for car parts, from Hyndman, Koehler, Ord and Snyder (2008) through expsmooth."""
    demand = pd.read_csv(Path(folder, "carparts.csv")).dropna(axis=1)
    return demand.set_axis(pd.date_range("1998-01", periods=len(demand), freq="MS", name="month"))


def smoothed_demand(past):
    """The mean and the 95% quantile of a negative binomial, about a level smoothed with a weight of 0.1."""
    mean = LEAD_TIME * past.ewm(alpha=0.1).mean().iloc[-1].clip(1e-6)
    ratio = (past.var() / past.mean()).fillna(1).clip(1.001)
    return mean, stats.nbinom.ppf(0.95, mean / (ratio - 1), 1 / ratio)


def our_demand(past):
    result = jh.autofit(past, target=list(past), horizon=LEAD_TIME)
    found = result.forecast(LEAD_TIME, cumulative=True, quantiles=0.95)
    return found.iloc[LEAD_TIME - 1 :: LEAD_TIME].to_numpy().T


def parts(folder, months_back=0):
    demand, rows = car_parts(folder), []
    demand = demand[: len(demand) - months_back]
    observed = demand[-LEAD_TIME:].sum().to_numpy()
    for name, forecast in {"`autofit`": our_demand, "Smoothing": smoothed_demand}.items():
        mean, quantile = forecast(demand[:-LEAD_TIME])
        loss, bias = pinball(observed, quantile, 0.95).mean(), mean.sum() / observed.sum() - 1
        rows.append([name, f"{np.mean(observed <= quantile):.1%}", f"{loss:.3f}", f"{bias:+.0%}"])
    return table(["Forecaster", "The 95% quantile covers", "Its pinball loss", "Bias"], rows)


def large_panel(series):
    """The seconds of `autofit` and of the totals of 100 shops, and the most memory, on 120 days."""
    rng, days = np.random.default_rng(0), pd.date_range("2025-01-01", periods=120, name="day")
    rates = rng.lognormal(1, 1, (series, 1)) * rng.lognormal(0, 0.1, len(days))
    names = [range(100), range(series // 100), days]
    index = pd.MultiIndex.from_product(names, names=["shop", "product", "day"])
    sales = pd.Series(rng.poisson(rates).ravel(), index, name="units")
    result, fitting = timed(lambda: jh.autofit(sales))
    _, adding = timed(lambda: result.forecast(28, totals="shop", quantiles=(0.1, 0.9)))
    return fitting, adding, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def size():
    fitting, adding, peak = in_process("planning", "large_panel", 30_000)[0]
    return f"`autofit` takes {fitting:.0f} s and the totals {adding:.0f} s, within {peak:,.0f} MB."


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "large_panel":
        print(json.dumps(large_panel(int(sys.argv[2]))))
    else:
        study = {"retail": retail, "parts": parts, "size": size}[sys.argv[1]]
        publish(f"planning {sys.argv[1]}", study(*sys.argv[2:]))

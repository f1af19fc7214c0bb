"""How often the 90% intervals of `effects()` hold the true effects of price and Easter in simulated shops.

`python -m benchmarks.effects 1000` takes other seeds, from that one on, and publishes nothing.
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
from dateutil.easter import easter

import jaxhmm as jh
from benchmarks.report import publish, span
from jaxhmm.automatic import further

# By the step of the rows: each effect's days from Easter Sunday, and its usual size in logs.
EASTER = {
    "D": {
        "day before Good Friday": ([-3], 0.4),
        "Good Friday": ([-2], -0.5),
        "day after Good Friday": ([-1], 0.3),
        "day before Easter Monday": ([0], 0),
        "Easter Monday": ([1], -0.4),
        "day after Easter Monday": ([2], 0.1),
    },
    "W-MON": {"Good Friday": ([-2], 0.25), "Easter Monday": ([1], -0.15)},
    "MS": {"Good Friday and Easter Monday": ([-2, 1], 0.1)},
}
# The noise of a row, and a step of the level, in logs.
NOISE = {"D": (0.15, 0.01), "W-MON": (0.08, 0.015), "MS": (0.04, 0.015)}


class Case(NamedTuple):
    """So many `panels` of so many `shops`, which sell about `size` a row. With no size, effects add."""

    freq: str
    years: int
    shops: int
    panels: int
    size: float | None
    is_smooth: bool = False


CASES = {
    "Daily, 30 shops": Case("D", 3, 30, 40, 50),
    "Daily, prices of any size": Case("D", 3, 30, 40, 50, True),
    "Daily, two sold a day": Case("D", 3, 30, 40, 2),
    "Daily, effects that add": Case("D", 3, 30, 40, None),
    "Daily, one shop": Case("D", 3, 1, 300, 50),
    "Weekly, 30 shops": Case("W-MON", 4, 30, 60, 300),
    "Monthly, 30 shops": Case("MS", 12, 30, 60, 1000),
}


def simulated(case, rng):
    """The shops' rows; their elasticities; and their effects of Easter, in logs, by name.

    Each has a wandering level and seasons. A quarter of the noise is common to all, and offers are three
    times as likely at Easter.
    """
    first = rng.integers(2005, 2022)
    edges = pd.date_range(f"{first}", f"{first + case.years}", freq=case.freq)
    dates, shape = edges[:-1], (case.shops, len(edges) - 1)
    sundays = pd.to_datetime([easter(year) for year in range(first, first + case.years)])
    logs, is_easter, truths = np.zeros(shape), np.zeros(len(dates), bool), {}
    for name, (days, usual) in EASTER[case.freq].items():
        rows = [edges.searchsorted(sundays + pd.Timedelta(days=day), "right") - 1 for day in days]
        share = np.bincount(np.concatenate(rows), minlength=len(dates)) / len(days)
        spread = NOISE[case.freq][0] * 2 / 3
        truths[name] = usual + spread * (rng.normal() + rng.normal(size=case.shops))
        logs += np.outer(truths[name], share)
        is_easter |= share > 0
    cuts = rng.uniform(0.05, 0.35, shape) if case.is_smooth else rng.choice([0.1, 0.2, 0.3], shape)
    prices = 1 - cuts * (rng.random(shape) < np.where(is_easter, 0.6, 0.2))
    elasticities = rng.normal(rng.normal(-1.5, 0.3), 0.4, case.shops)
    logs += elasticities[:, None] * np.log(prices)
    noise, step = NOISE[case.freq]
    logs += rng.normal(0, step, shape).cumsum(1)
    logs += 0.2 * np.sin(2 * np.pi * (dates.day_of_year.to_numpy() / 365 + rng.random()))
    logs += rng.normal(0, 0.2, (case.shops, 7))[:, dates.day_of_week] * (case.freq == "D")
    logs += noise * (rng.normal(size=len(dates)) / 2 + rng.normal(size=shape) * 0.75**0.5)
    sizes = rng.lognormal(0, 0.5, (case.shops, 1))
    sales = logs if case.size is None else rng.poisson(case.size * sizes * np.exp(logs))
    columns = {
        "shop": np.arange(case.shops).repeat(len(dates)),
        "price": (prices * rng.lognormal(1, 1, (case.shops, 1))).ravel(),
        "sales": sales.ravel(),
    }
    return pd.DataFrame(columns, np.tile(dates, case.shops)), elasticities, truths


def trial(case, seed):
    """For price and then Easter: the share of the intervals that hold the truth, and their mean width."""
    rows, elasticities, truths = simulated(case, np.random.default_rng(seed))
    result = jh.autofit(rows, target="sales", by="shop", inputs="price", holidays="DE")
    found = result.effects(level=0.9).swaplevel()
    price = found.loc["price"]
    truths["price"] = elasticities * np.log(price["to"] / price["from"]).to_numpy()
    each = {}
    for name in found.index.unique(0).intersection(list(truths)):
        low, high = found.loc[name, ["lower", "upper"]].to_numpy().T
        if case.size is not None:
            low, high = np.log1p(low / 100), np.log1p(high / 100)
        each[name] = np.mean([(low <= truths[name]) & (truths[name] <= high), high - low], 1)
    return *each.pop("price"), *(np.mean([*each.values()], 0) if each else [np.nan] * 2)


def summary(first):
    """Print each case's means and standard errors, and return the range of the coverages."""
    means = []
    for name, case in CASES.items():
        trials = [trial(case, first + seed) for seed in range(case.panels)]
        found = pd.DataFrame(trials, columns=["price", "price's width", "Easter", "Easter's width"])
        print(name, found.agg(["count", "mean", "sem"]).round(3), sep="\n", flush=True)
        means.append(found.mean())
    price, holiday = (span([each[key] for each in means], ".1%") for key in ("price", "Easter"))
    return (
        f"The 90% intervals of `effects()` hold the true effect of price {price} of the time, and that "
        f"of Easter {holiday}."
    )


if __name__ == "__main__":
    # The effects are settled before any further training, which would only take time.
    further.LONG = np.inf
    if len(sys.argv) > 1:
        print(summary(int(sys.argv[1])))
    else:
        publish("effects", summary(0))

"""A simulated panel whose best forecast is known, and small fits of it that several tests share."""

from functools import cache

import numpy as np
import pandas as pd

import jaxhmm as jh

# With these, small networks are trained from nothing.
SMALL = {"hidden": 16, "members": 2, "regimes": 2}
DAYS, HORIZON, PERSISTENCE, OFFER = 240, 7, 0.7, 4.0


def shops(count=24, days=DAYS + 2 * HORIZON, seed=0):
    """In each shop's `unit`: a level, a weekly pattern, offers, and AR(1) errors of unit shocks.

    `queue` tells the next day's shock. `usual` is the sales without their errors.
    """
    rng = np.random.default_rng(seed)
    unit, shocks = rng.lognormal(0, 3, (count, 1)), rng.normal(size=(count, days + 1))
    errors = shocks[:, :-1].copy()
    for day in range(1, days):
        errors[:, day] += PERSISTENCE * errors[:, day - 1]
    offer = 1.0 * (rng.random((count, days)) < 0.2)
    usual = 50 + 3 * rng.normal(size=(count, 7))[:, np.arange(days) % 7] + OFFER * offer
    columns = {
        "sales": unit * (usual + errors),
        "offer": offer,
        "queue": shocks[:, 1:],
        "region": np.array([["north"], ["south"]])[np.arange(count) % 2].repeat(days, 1),
        "usual": unit * usual,
        "unit": unit.repeat(days, 1),
    }
    names = [f"shop{i:03}" for i in range(count)]
    index = pd.MultiIndex.from_product(
        [names, pd.date_range("2023", periods=days)], names=["shop", "day"]
    )
    return pd.DataFrame(
        {name: values.ravel() for name, values in columns.items()}, index
    ).reset_index("shop")


def days(table, start, stop=None):
    place = (table.index - pd.Timestamp("2023")).days
    return table[(place >= start) & (place < (stop or np.inf))]


def fit_shops(table, **options):
    roles = {"target": "sales", "by": "shop", "inputs": ["offer", "region"], "past_inputs": "queue"}
    return jh.fit_direct(table, **{"horizon": HORIZON, **roles, "max_iterations": 20} | options)


TABLE = shops()
PAST, FUTURE = days(TABLE, 0, DAYS), days(TABLE, DAYS)[["shop", "offer"]]


@cache
def brief_fit(**options):
    return fit_shops(PAST, **options)


@cache
def shops_fit():
    return fit_shops(PAST, max_iterations=None)

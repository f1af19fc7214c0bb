"""`autofit` on awkward simulated series: `python -m benchmarks.gauntlet [COUNT [SEED]]`.

Each series has a seeded draw of a length, a calendar, a trend, a kind of noise and some complications. It is
forecast 12 steps ahead, and scored on many continuations of its own process.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxhmm as jh
from benchmarks.report import publish, table

STEPS, FUTURES = 12, 400
LENGTHS = {12: 8, 20: 10, 36: 16, 60: 20, 96: 20, 200: 16, 500: 6, 1500: 2.5, 5000: 1.5}
# A mean or a band is absurd beyond so many ranges of the past and of the true futures.
ABSURD = 5


class Case(NamedTuple):
    past: pd.Series
    futures: np.ndarray
    season: int
    traits: list


def calendar(rng, rows):
    """The times, with the rows in each cycle."""
    kinds = ["monthly", "quarterly", "undated"] * (rows <= 200) + ["daily", "closed on Sundays"]
    kind, size = str(rng.choice(kinds + ["hourly"] * 2 * (rows >= 200))), rows + STEPS
    if kind == "undated":
        return kind, pd.RangeIndex(size), []
    freq, periods = {
        "monthly": ("MS", [12]),
        "quarterly": ("QS", [4]),
        "hourly": ("h", [24, 168]),
    }.get(kind, ("D", [7, 365.25]))
    times = pd.date_range("1990", periods=2 * size, freq=freq)
    if kind == "closed on Sundays":
        times, periods = times[times.day_of_week < 6], [6]
    return kind, times[:size], periods


def draw(seed, number):
    rng = np.random.default_rng([seed, number])
    rows = int(rng.choice(list(LENGTHS), p=np.divide(list(LENGTHS.values()), 100)))
    kind, times, periods = calendar(rng, rows)
    t, traits = np.arange(rows + STEPS), [kind]

    def has(trait, chance):
        traits.extend([trait] * int(is_so := rng.random() < chance))
        return is_so

    def shared(values):
        """The futures have one past."""
        values[:, :rows] = values[0, :rows]
        return values

    def normal():
        return shared(rng.normal(size=(FUTURES, len(t))))

    def events(chance):
        return shared(rng.random((FUTURES, len(t)))) < chance

    noise, pace = rng.choice([0.02, 0.05, 0.15]), min(1, (60 / rows) ** 0.5)
    signal, errors = np.zeros((FUTURES, len(t))), noise * normal()
    if has("trend", 0.5):
        signal += rng.normal(0.4, 0.6) * t / len(t)
    if has("wandering level", 0.5):
        signal += (pace * noise * rng.uniform(0.2, 1) * normal()).cumsum(1)
    if has("breaks", 0.25):
        signal += (events(1.5 / rows) * 0.35 * normal()).cumsum(1)
    if has("correlated noise", 0.4):
        for i in t[1:]:
            errors[:, i] += 0.6 * errors[:, i - 1]
    if periods and has("season", 0.75):
        for period in periods:
            for k in range(1, 1 + min(3, int(period // 2))):
                signal += rng.normal(0, 0.15 / k) * np.sin(
                    2 * np.pi * k * t / period + 6 * rng.random()
                )
    form = rng.choice(
        ["real", "positive", "counts", "intermittent", "flat stretches"],
        p=[0.25, 0.42, 0.15, 0.1, 0.08],
    )
    traits.append(str(form))
    scale = 10 ** rng.uniform(-2, 6)
    if form == "counts":
        y = shared(rng.poisson(10 ** rng.uniform(-0.7, 1.5) * np.exp(signal + errors))).astype(
            float
        )
    elif form == "flat stretches":
        y = scale * (1 + (events(rng.uniform(0.1, 0.3)) * noise * normal()).cumsum(1))
    else:
        y = scale * (signal + errors if form == "real" else np.exp(signal + errors))
        if form == "intermittent":
            y *= events(rng.uniform(0.2, 0.7)) * np.exp(0.5 * normal())
    if kind == "daily" and form in ("positive", "counts") and has("zero on Sundays", 0.3):
        y[:, times.day_of_week == 6] = 0
    past = y[0, :rows].copy()
    if has("outlier", 0.2):
        past[rng.choice([rows - 1, rng.integers(rows)], p=[0.25, 0.75])] *= rng.choice([0, 10, 100])
    if rows > 20 and has("gaps", 0.2):
        past[1:-1][rng.random(rows - 2) < 0.08] = np.nan
    season = periods[0] if periods and periods[0] <= rows else 1
    return Case(pd.Series(past, times[:rows], name="y"), y[:, rows:], season, traits)


def scored(seed, number):
    warnings.simplefilter("ignore", jh.DataWarning)
    past, futures, season, traits = draw(seed, number)
    found = {"rows": len(past), "traits": traits}
    with warnings.catch_warnings(record=True) as caught:
        try:
            answer = jh.autofit(past, horizon=STEPS).forecast(STEPS, quantiles=(0.05, 0.5, 0.95))
        except ValueError as error:
            return found | {"refused": str(error), "has_cause": past.nunique() == 1}
    mean, low, middle, high = answer.to_numpy().T
    least, most = min(past.min(), futures.min()), max(past.max(), futures.max())
    beyond = np.maximum(least - answer.to_numpy(), answer.to_numpy() - most).max() / (most - least)
    naive = past.ffill().to_numpy()[np.arange(STEPS) % season - season]
    covers = ((low <= futures) & (futures <= high)).mean(0)
    found |= {"first": covers[0], "last": covers[-1], "beyond": beyond, "warned": len(caught) > 0}
    errors = [np.abs(futures - each).mean() for each in (middle, naive)]
    squares = [np.square(futures - each).mean() for each in (mean, naive)]
    found |= {"median": errors[0] / errors[1], "mean": np.sqrt(squares[0] / squares[1])}
    print(number, found, *(each.message for each in caught), file=sys.stderr, flush=True)
    return found


def summary(found):
    def row(name, own):
        bands = [f"{own[step].mean():.1%}" for step in ("first", "last")]
        errors = np.exp(np.log(own["median"]).mean()), own["median"].max()
        squares = np.exp(np.log(own["mean"]).mean()), own["mean"].max()
        return [name, len(own), *bands, *(f"{each:.2f}" for each in (*errors, *squares))]

    refused = found.get("refused", pd.Series(index=found.index)).notna()
    kept = found[~refused]
    groups = {str(name): own for name, own in kept.explode("traits").groupby("traits")}
    groups |= {f"{name:,} rows": own for name, own in kept.groupby("rows")}
    header = ["Series", "Count", "90% band, step 1", "90% band, step 12"]
    header += ["MAE ratio", "Worst", "RMSE ratio", "Worst"]
    print(table(header, [row(*group) for group in groups.items()]))
    shown = {"All": kept} | {
        name: own for name, own in groups.items() if own[["first", "last"]].mean().min() < 0.85
    }
    without_cause = (found["has_cause"][refused] == 0).sum() if refused.any() else 0
    return (
        table(header, [row(*group) for group in shown.items()]),
        f"Of {len(found)} series, {without_cause} that vary were refused, {kept['warned'].sum()} gave a "
        f"`FitWarning`, and {(~(kept['beyond'] < ABSURD)).sum()} had a forecast five ranges beyond the data.",
    )


if __name__ == "__main__":
    count, seed = map(int, [*sys.argv[1:], *[200, 1][len(sys.argv) - 1 :]])
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        publish("gauntlet", *summary(pd.DataFrame(pool.map(scored, [seed] * count, range(count)))))

"""The hybrid model of thesis 5.2.3 on the Santa Fe laser series, and `select`'s average, for five seeds."""

import warnings
from functools import partial

import jaxhmm as jh
from benchmarks.averaging import averaged
from benchmarks.report import publish, table, timed

LASER = jh.datasets.load("laser")
TRAIN = jh.design(LASER[:-1000], lags=10)
ROOTS = jh.design(LASER[:-1000], lags=10, transform="sqrt")


def hybrid(data, hidden, seed, **options):
    return jh.fit(jh.build_model(data, regimes=2, hidden=hidden), data, seed=seed, **options)


FITS = {
    "The thesis's: 2 regimes of 5 units, by maximum likelihood": partial(hybrid, TRAIN, 5),
    'The same, with `prior="auto"`': partial(hybrid, TRAIN, 5, prior="auto"),
    "`make demo`: the root, 10 units and the prior": partial(
        hybrid, ROOTS, 10, prior="auto", restarts=8
    ),
    "`select(average=True)`": partial(averaged, TRAIN),
}


def held_out(fit, seed):
    return fit(seed).evaluate(LASER, last=1000).to_dict()


def main():
    rows = []
    for name, fit in FITS.items():
        runs = [timed(partial(held_out, fit, seed)) for seed in range(5)]
        scores, seconds = zip(*runs, strict=True)
        rows.append(
            [
                name,
                *(f"{end(each['nmse'] for each in scores):.4f}" for end in (min, max)),
                f"{sum(each['crps'] for each in scores) / 5:.3f}",
                f"{seconds[0]:.0f}",
                f"{sum(seconds[1:]) / 4:.0f}",
            ]
        )
        print(*runs, sep="\n", flush=True)
    header = ["Fit", "Best NMSE", "Worst NMSE", "Mean CRPS", "Cold seconds", "Warm seconds"]
    publish("laser", table(header, rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jh.FitWarning)
    main()

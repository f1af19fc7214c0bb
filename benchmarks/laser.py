"""The hybrid model of thesis 5.2.3 on the Santa Fe laser series, for five seeds."""

import warnings
from functools import partial

import jaxhmm as jh
from benchmarks.report import publish, table, timed

DATA = jh.design(jh.datasets.load("laser"), lags=10)
FITS = {
    "Maximum likelihood": ({"regimes": 2, "hidden": 5}, None),
    '`prior="auto"`': ({"regimes": 2, "hidden": 5}, "auto"),
    "The same, with skips": ({"regimes": 2, "hidden": 5, "skip": True}, "auto"),
    "One regime of 10 units, with the prior": ({"hidden": 10}, "auto"),
}


def held_out(options, prior, seed):
    model = jh.build_model(DATA[:-1000], **options)
    result = jh.fit(model, DATA[:-1000], restarts=16, seed=seed, prior=prior)
    return result.evaluate(DATA, last=1000).to_dict()


def main():
    rows = []
    for name, settings in FITS.items():
        scores, seconds = zip(
            *(timed(partial(held_out, *settings, seed)) for seed in range(5)), strict=True
        )
        rows.append(
            [
                name,
                ", ".join(f"{each['nmse']:.4f}" for each in scores),
                f"{sum(each['crps'] for each in scores) / 5:.3f}",
                f"{seconds[0]:.0f}",
                f"{sum(seconds[1:]) / 4:.0f}",
            ]
        )
    header = ["Fit", "NMSE, for five seeds", "Mean CRPS", "Seconds, the first", "Later ones"]
    publish("laser", table(header, rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jh.FitWarning)
    main()

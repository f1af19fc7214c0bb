"""`select(average=True)` on rows that it has not seen, of the sunspots and of simulated series."""

import warnings
from functools import partial

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxhmm as jh
from benchmarks.nonlinear import LINEAR, NONLINEAR
from benchmarks.report import publish, table, timed

SEEDS, UNSEEN, LAGS = range(5), 1000, 5


def averaged(train, seed):
    """The one call that serves every series."""
    return jh.select(train, transform=[None, "sqrt", "log"], average=True, seed=seed)


def network(seed):
    scaled = make_pipeline(StandardScaler(), MLPRegressor(max_iter=2000, random_state=seed))
    return TransformedTargetRegressor(scaled, transformer=StandardScaler())


def errors_of_peer(peer, data, rows):
    """On all but the first so many `rows`, to which it is fitted."""
    x, y = data.regressors, data.targets[:, 0]
    return y[rows:] - peer.fit(x[:rows], y[:rows]).predict(x[rows:])


def errors_of_ours(fit, data, rows, seed):
    return (data.targets[:, 0] - fit(data[:rows], seed=seed).predict(data)["mean"].to_numpy())[
        rows:
    ]


def sunspots():
    data, rows = jh.design(jh.datasets.load("sunspots"), lags=12), 1921 - 1712
    errors = {
        "`select(average=True)`": partial(errors_of_ours, averaged, data, rows),
        "`select`": partial(errors_of_ours, jh.select, data, rows),
        'The thesis\'s rule: `select(rule="ssm", criterion="bic_star")`': partial(
            errors_of_ours, partial(jh.select, rule="ssm", criterion="bic_star"), data, rows
        ),
        "Linear AR(12)": lambda _: errors_of_peer(LinearRegression(), data, rows),
        "scikit-learn's MLP, of 100 units": lambda seed: errors_of_peer(network(seed), data, rows),
    }
    lines = []
    for name, of_seed in errors.items():
        each, seconds = zip(*(timed(partial(of_seed, seed)) for seed in SEEDS), strict=True)
        squares = np.square(each)
        periods = [np.sqrt(part.mean(1)) for part in (squares[:, :35], squares)]
        figures = [f"{summary(rmse):.1f}" for rmse in periods for summary in (np.mean, np.max)]
        lines.append([name, *figures, f"{seconds[0]:.0f}"])
    header = ["Model", "RMSE, 1921–1955", "Worst seed", "RMSE, 1921–2008", "Worst seed", "Seconds"]
    publish("sunspots", table(header, lines))


def relative_errors(simulate, rows, seed):
    """The RMSE of the average, the network and boosting, over that of the linear autoregression."""
    series = simulate(LAGS + rows + UNSEEN, np.random.default_rng([seed, rows]))
    data = jh.design(series, lags=LAGS)
    peers = LinearRegression(), network(seed), GradientBoostingRegressor(random_state=seed)
    linear, *others = (errors_of_peer(peer, data, rows) for peer in peers)
    ours = errors_of_ours(averaged, data, rows, seed)
    return np.linalg.norm([ours, *others], axis=1) / np.linalg.norm(linear)


def simulated():
    lengths, rows, wins = (300, 3000), [], []
    for name, simulate in (NONLINEAR | LINEAR).items():
        rows.append([name])
        for length in lengths:
            each = np.array([relative_errors(simulate, length, seed) for seed in SEEDS])
            print(name, length, each.round(3).tolist(), flush=True)
            rows[-1] += [f"{mean:.3f}" for mean in each.mean(0)]
            wins += list(each[:, 0] < each[:, 1:].min(1))
    header = [f"{model}, {length:,}" for length in lengths for model in ("Ours", "MLP", "Boosting")]
    ahead = f"The average is ahead of both peers on {sum(wins)} of the {len(wins)} draws."
    publish("averaging", table(["Series", *header], rows), ahead)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sunspots()
    simulated()

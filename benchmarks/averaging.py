"""`select(average=True)` on rows that it has not seen: `laser`, `sunspots` or `simulated`, for five seeds."""

import warnings

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxhmm as jh
from benchmarks.nonlinear import LINEAR, NONLINEAR
from benchmarks.report import publish, table

SEEDS, UNSEEN, LAGS = range(5), 1000, 5


def averaged(train, seed):
    """The one call that serves every series."""
    return jh.select(train, transform=[None, "sqrt", "log"], average=True, seed=seed)


def network(seed):
    scaled = make_pipeline(StandardScaler(), MLPRegressor(max_iter=2000, random_state=seed))
    return TransformedTargetRegressor(scaled, transformer=StandardScaler())


def errors_of_peer(peer, train, test):
    return test.targets[:, 0] - peer.fit(train.regressors, train.targets[:, 0]).predict(
        test.regressors
    )


def errors_of_fit(result, data, last):
    return (data.targets[:, 0] - result.predict(data)["mean"].to_numpy())[-last:]


def relative_errors(simulate, rows, seed):
    """The RMSE of the average, the network and boosting, over that of the linear autoregression."""
    series = simulate(LAGS + rows + UNSEEN, np.random.default_rng([seed, rows]))
    data = jh.design(series, lags=LAGS)
    train, test = data[:rows], data[rows:]
    peers = LinearRegression(), network(seed), GradientBoostingRegressor(random_state=seed)
    linear, *others = (errors_of_peer(peer, train, test) for peer in peers)
    ours = errors_of_fit(averaged(train, seed), data, UNSEEN)
    return np.linalg.norm([ours, *others], axis=1) / np.linalg.norm(linear)


def main():
    rows = []
    for length in (300, 3000):
        for name, simulate in (NONLINEAR | LINEAR).items():
            each = np.array([relative_errors(simulate, length, seed) for seed in SEEDS])
            means = [f"{mean:.3f}" for mean in each.mean(0)]
            wins = (each[:, 0] < each[:, 1:].min(1)).sum()
            rows.append(
                [name, f"{length:,}", means[0], f"{each[:, 0].max():.3f}", *means[1:], wins]
            )
            print(*rows[-1], flush=True)
    header = ["Series", "Rows", "The average", "Its worst seed", "MLP", "Boosting"]
    publish("averaging", table([*header, "Seeds ahead of both"], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()

"""The share of the sequences in each regime over time: as a multi-state model has it, and as observed."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxhmm.data.design import Design, mean_drivers
from jaxhmm.data.sequences import elapsed
from jaxhmm.data.tables import TableLike
from jaxhmm.models.transitions.rates import Rates, exponential, is_continuous
from jaxhmm.plot.canvas import Axes, axes, fit_and_design, literal
from jaxhmm.results.fit import Fit

# The fitted curves have so many points.
POINTS = 60


def prevalence(result: Fit, data: TableLike = None, *, ax: "Axes | None" = None) -> Axes:
    """In continuous time, each regime's fitted and observed share, against the time since a first row.

    The fitted share is the mean over the sequences, each from its own first regime and with the covariates of
    its first move. The observed one is the Aalen–Johansen estimate, which allows for sequences that end
    early. It takes a hidden regime from `decode`, and dates a move by the row that shows it. So where visits
    are far apart it lags the truth, except for exact regimes.

    Args:
        result, data, ax: as for `regimes`.
    """
    fit, data = fit_and_design(result, data)
    if not is_continuous(chain := fit.model.chain):
        raise ValueError(
            "This figure needs two regimes or more, and a design with continuous_time."
        )
    times = elapsed(data.transition_inputs[:, -1], data.first)
    path = fit.decode(data).to_numpy()
    grid = np.linspace(0, times.max(), POINTS)
    fitted = _fitted_shares(chain, data, path, grid)
    moments, observed = _aalen_johansen(data, times, path, fit.model.n_regimes)

    ax, columns = axes(ax, 7), data.labels.columns
    names: Any = columns.regime_names if len(columns.regime_names) == fit.model.n_regimes else None
    for k in range(fit.model.n_regimes):
        label = literal(names[k]) if names else f"regime {k}"
        ax.plot(grid, fitted[:, k], color=f"C{k}", label=label)
        ax.step(moments, observed[:, k], where="post", color=f"C{k}", linewidth=0.8, linestyle="--")
    unit = "time" if columns.continuous_time is True else literal(columns.continuous_time)
    unit = "days" if columns.clock and columns.clock.unit == "days" else unit
    ax.set(xlabel=f"{unit} since the first row", ylabel="share", ylim=(0, 1))
    ax.set_title("Fitted (solid) and observed (dashed)")
    ax.margins(x=0)
    ax.legend(frameon=False)
    return ax


def _fitted_shares(
    chain: Rates, data: Design, path: Int[np.ndarray, " time"], grid: Float[np.ndarray, " point"]
) -> Float[np.ndarray, "point regime"]:
    first = np.flatnonzero(data.first)
    drivers = data.transition_inputs[first + np.append(~data.first[1:], False)[first]]
    drivers = np.where(np.isnan(drivers), mean_drivers(data), drivers)
    rates = np.broadcast_to(chain.rates(drivers.T), (*chain.log_rates.shape, len(first)))
    step = exponential(rates, np.full(len(first), grid[1] or 1))
    shares = [np.eye(len(step))[path[first]]]
    for _ in grid[1:]:
        shares.append(np.einsum("si,ijs->sj", shares[-1], step))
    return np.mean(shares, 1)


def _aalen_johansen(
    data: Design, times: Float[np.ndarray, " time"], path: Int[np.ndarray, " time"], regimes: int
) -> tuple[Float[np.ndarray, " moment"], Float[np.ndarray, "moment regime"]]:
    """At each moment, the moves out of a regime take their share of those who were at risk in it."""
    known = data.known_regimes
    says = data.first | data.observed | (known is not None and ~np.isnan(known))
    times, path, first = times[says], path[says], data.first[says]
    ends = np.flatnonzero(~first)
    moments = np.unique(times)
    begun, ended = moments.searchsorted(times[ends - 1]), moments.searchsorted(times[ends])
    moves = np.zeros((len(moments), regimes, regimes))
    joining = np.zeros((len(moments) + 1, regimes))
    np.add.at(moves, (ended, path[ends - 1], path[ends]), 1)
    np.add.at(joining, (begun + 1, path[ends - 1]), 1)
    np.add.at(joining, (ended + 1, path[ends - 1]), -1)
    hazards = moves / joining.cumsum(0)[:-1, :, None].clip(1)
    shares = [np.bincount(path[first], minlength=regimes) / first.sum()]
    for own in hazards[1:]:
        shares.append(shares[-1] @ own + shares[-1] * (1 - own.sum(1)))
    return moments, np.array(shares)

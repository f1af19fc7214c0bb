"""The ensemble of draws from a fit's posterior."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.appending import appended
from jaxhmm.fitting.estimation import GIVEN
from jaxhmm.forecasting.forecaster import Forecaster
from jaxhmm.models.parameters.table import as_reported, table_of
from jaxhmm.models.vectors import flatten, unflatten
from jaxhmm.results.predicting import Ensemble
from jaxhmm.results.record import (
    Record,
    announced,
    bayesian_problem_of,
    fields_of,
    laplace_draws,
    over_draws,
    with_appended,
)
from jaxhmm.results.storage.fits import encode_fit
from jaxhmm.results.summary import summarise_posterior
from jaxhmm.results.uncertainty.curvature import MAX_PARAMETERS
from jaxhmm.results.uncertainty.draws import MAX_MODELS, Draws
from jaxhmm.results.uncertainty.errors import reported_values
from jaxhmm.results.uncertainty.laplace import independent_draws
from jaxhmm.results.uncertainty.nuts import convergence, nuts
from jaxhmm.support.arrays import wrapped
from jaxhmm.support.compiling import float64
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import require_count, require_known

# With so many, the end of a 95% interval has a Monte Carlo error of 0.04 standard deviations.
TABLE_DRAWS = 4000


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Ensemble):
    """An `Ensemble` of draws of the parameters."""

    _fit: Record
    method: str
    _checks: dict[str, np.ndarray]
    # Those that predictions average over.
    _draws: Draws
    # The count and the seed of other draws for the tables, made when they are first asked for.
    _table: tuple[int, int] | None = None

    @cached_property
    def draws(self) -> pd.DataFrame:
        """A row for each draw, under its `start` or its `chain`, and a column for each free parameter.

        Laplace's are independent, and about the best start alone, since a parameter means another thing
        at each optimum. Predictions have draws of their own, about all the good starts.
        """
        if self._table is None:
            return _as_table(self._fit, self._draws, "chain" if self.method == "nuts" else "start")
        with float64():
            problem = bayesian_problem_of(self._fit)
            values = reported_values(problem, independent_draws(problem, *self._table))
        return _labelled(self._fit, values, np.zeros(len(values), int), "start")

    @cached_property
    def params(self) -> pd.DataFrame:
        """The `mean`, `std` and 95% interval of `draws`; from NUTS, also `r_hat`, `ess` and `ess_tail`."""
        draws = self._of_one_optimum
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0, method="hazen")
        spread = {"std": draws.std(ddof=0), "lower": lower, "upper": upper}
        if len(draws) == 1:  # The estimate alone, for a model too large to draw from.
            spread = dict.fromkeys(spread, np.nan)
        return pd.DataFrame({"mean": draws.mean()} | spread | self._checks)

    @cached_property
    def chains(self) -> dict[str, Float[np.ndarray, "chain draw"]]:
        """`draws` in the layout that ArviZ reads. Laplace's are one chain.

        ArviZ allows no `/` in a name, so that becomes `÷`. The names `chain` and `draw` gain a `_`.
        """
        draws = self._of_one_optimum.rename(columns={"chain": "chain_", "draw": "draw_"})
        count = len(draws.index.unique(0))
        return {
            name.replace("/", "÷"): np.array(column).reshape(count, -1)
            for name, column in draws.items()
        }

    @property
    def _of_one_optimum(self) -> Any:
        """`draws`, but for the other starts' that a file of jaxhmm 0.2 or a very large model has."""
        return self.draws if self.method == "nuts" else self.draws.loc[[0]]

    @property
    def divergences(self) -> int:
        """The steps of NUTS that diverged."""
        return self._draws.divergences

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that it raised."""
        return self._draws.notes

    def append(self, rows: Any) -> "Posterior":
        return replace(self, _fit=with_appended(self._fit, appended(self._fit.data, rows)))

    def summary(self) -> str:
        """The posterior as a table, for a terminal or a notebook."""
        count = len(self._of_one_optimum)
        return summarise_posterior(self._fit, self.method, self._draws, self.params, count)

    def _document(self) -> dict[str, Any]:
        own = {"method": self.method, "checks": self._checks, "table": self._table}
        return encode_fit(fields_of(self._fit), own | self._draws._asdict())

    def __repr__(self) -> str:
        count = self._table[0] if self._table else len(self._draws.values)
        return f"Ensemble({count} draws by {self.method})"

    @cached_property
    def _mixture(self) -> Forecaster:
        return over_draws(self._fit, self._draws)


def fit_behind(result: Any) -> Any:
    """The one `Fit` of a result. One that has none is refused by name."""
    if isinstance(result, Posterior | Record):
        return result._fit if isinstance(result, Posterior) else result
    if isinstance(result, Ensemble):
        raise ValueError(
            "This needs one fitted model, and not a combination. Take one of its .members."
        )
    raise ValueError(f"This needs a Fit of a switching model, and not a {type(result).__name__}.")


def posterior(
    fit: Record, method: str, count: int | None, chains: int, warmup: int, seed: int
) -> Posterior:
    require_known("method", method, ("laplace", "nuts"))
    count = None if count is None else require_count("draws", count, 4)
    chains, seed = require_count("chains", chains, 1), require_count("seed", seed)
    warmup = require_count("warmup", warmup, 20)
    if fit.method == GIVEN:
        raise ValueError(
            "These parameters were given, and have no posterior. Estimate them with fit."
        )
    total = (count or 500) * (chains if method == "nuts" else 1)
    size = len(flatten(fit.model))
    require_memory(
        (total + chains * warmup) * (20 * size + 100), f"{total:,} draws", "Ask for fewer."
    )
    if method == "laplace":
        # No more are made for predictions than they can use.
        draws = announced(laplace_draws(fit, count and min(count, MAX_MODELS), seed))
        table = (count or TABLE_DRAWS, seed) if size <= MAX_PARAMETERS else None
        return Posterior(fit, method, {}, draws, table)
    with float64():
        draws = nuts(bayesian_problem_of(fit), chains, count or 500, warmup, seed)
        table = _as_table(fit, draws, "chain")
        checks = convergence(table.to_numpy().reshape(chains, -1, table.shape[1]))
    notes = _doubts(fit, table.columns, checks, draws)
    return Posterior(fit, method, checks, announced(draws._replace(notes=notes)))


def _as_table(fit: Record, draws: Draws, origin: str) -> pd.DataFrame:
    with float64(), np.errstate(over="ignore"):
        values = [flatten(as_reported(unflatten(fit.model, each))) for each in draws.values]
    return _labelled(fit, np.array(values), draws.origins, origin)


def _labelled(fit: Record, values: np.ndarray, origins: np.ndarray, origin: str) -> pd.DataFrame:
    table = table_of(fit.model, fit.data)
    free, names, is_angle = table.free, table.free_names, table.is_angle
    # Draws of a direction stay together about its estimate, even across ±π.
    values = np.where(
        is_angle, wrapped(np.where(is_angle, values, 0), flatten(as_reported(fit.model))), values
    )
    turns = pd.Series(origins).groupby(origins).cumcount()
    index = pd.MultiIndex.from_arrays([origins, turns], names=[origin, "draw"])
    return pd.DataFrame(values[:, free], index, names)


def _doubts(
    fit: Record, names: Any, checks: dict[str, np.ndarray], draws: Draws
) -> tuple[str, ...]:
    cure = "Raise warmup and draws" + ", or fit with prior='auto'" * (fit.prior is None)
    worst, notes = int(np.nan_to_num(checks["r_hat"]).argmax()), []
    if checks["r_hat"][worst] > 1.05:
        notes.append(
            f"The chains disagree: R-hat is {checks['r_hat'][worst]:.2f} for {names[worst]}, and should "
            f"be near 1. {cure}. Hidden units can also trade places, which changes no prediction."
        )
    if draws.divergences:
        notes.append(
            f"{draws.divergences} of {len(draws.values):,} steps diverged, so the draws may miss a "
            f"part of the posterior. {cure}."
        )
    return tuple(notes)

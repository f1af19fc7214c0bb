"""The ensemble of draws from a fit's posterior."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.forecasting.forecaster import Forecaster
from jaxhmm.models.vectors import flatten, unflatten
from jaxhmm.parameters.free import FreeParameters, full_names
from jaxhmm.parameters.names import as_reported, describe
from jaxhmm.posterior.draws import Draws
from jaxhmm.posterior.nuts import convergence, nuts
from jaxhmm.results.ensemble import Ensemble
from jaxhmm.results.record import (
    GIVEN,
    Record,
    announced,
    bayesian_estimation_of,
    fields_of,
    laplace_draws,
    over_draws,
)
from jaxhmm.results.summary import summarise_posterior
from jaxhmm.storage.fits import encode_fit
from jaxhmm.support.angles import wrapped
from jaxhmm.support.compiling import float64
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import require_count, require_known


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Ensemble):
    """An `Ensemble` of draws of the parameters."""

    _fit: Record
    method: str
    _checks: dict[str, np.ndarray]
    _draws: Draws

    @cached_property
    def draws(self) -> pd.DataFrame:
        """A row for each draw, under its `start` or its `chain`, and a column for each free parameter."""
        return _as_table(self._fit, self._draws, "chain" if self.method == "nuts" else "start")

    @cached_property
    def params(self) -> pd.DataFrame:
        """Each parameter's `mean`, `std` and 95% interval; from NUTS, also its `r_hat` and `ess`.

        Laplace's are about the best start alone, since a weight means another thing in each.
        """
        draws: Any = self.draws if self.method == "nuts" else self.draws.loc[0]
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0, method="hazen")
        columns = {"mean": draws.mean(), "std": draws.std(ddof=0), "lower": lower, "upper": upper}
        return pd.DataFrame(columns | self._checks)

    @cached_property
    def chains(self) -> dict[str, Float[np.ndarray, "chain draw"]]:
        """Each parameter's draws, in the layout that ArviZ reads. Laplace's are one chain, as in `params`."""
        draws: Any = self.draws if self.method == "nuts" else self.draws.loc[[0]]
        count = len(draws.index.unique(0))
        return {name: np.array(column).reshape(count, -1) for name, column in draws.items()}

    @property
    def divergences(self) -> int:
        """The steps of NUTS that diverged."""
        return self._draws.divergences

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that it raised."""
        return self._draws.notes

    def summary(self) -> str:
        """The posterior as a table, for a terminal or a notebook."""
        return summarise_posterior(self._fit, self.method, self._draws, self.params)

    def _document(self) -> dict[str, Any]:
        own = {"method": self.method, "checks": self._checks} | self._draws._asdict()
        return encode_fit(fields_of(self._fit), own)

    def __repr__(self) -> str:
        return f"Ensemble({len(self._draws.values)} draws by {self.method})"

    @cached_property
    def _mixture(self) -> Forecaster:
        return over_draws(self._fit, self._draws)


def fit_behind(result: Any) -> Record:
    if isinstance(result, Posterior | Record):
        return result._fit if isinstance(result, Posterior) else result
    raise ValueError(
        "This needs one fitted model, and not a combination. Take one of its .members."
    )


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
        return Posterior(fit, method, {}, announced(laplace_draws(fit, count, seed)))
    with float64():
        draws = nuts(bayesian_estimation_of(fit), chains, count or 500, warmup, seed)
        table = _as_table(fit, draws, "chain")
        checks = convergence(table.to_numpy().reshape(chains, -1, table.shape[1]))
    notes = _doubts(fit, table.columns, checks, draws)
    return Posterior(fit, method, checks, announced(draws._replace(notes=notes)))


def _as_table(fit: Record, draws: Draws, origin: str) -> pd.DataFrame:
    free = np.asarray(FreeParameters.of(fit.model, fit.data).free)
    names = pd.Index(np.array(full_names(fit.model, fit.data), object)[free], name="parameter")
    with float64(), np.errstate(over="ignore"):
        values = [flatten(as_reported(unflatten(fit.model, each))) for each in draws.values]
    is_angle = np.array([p.is_angle for p in describe(fit.model, fit.data)])
    # Draws of a direction stay together about its estimate, even across ±π.
    values = np.where(
        is_angle, wrapped(np.where(is_angle, values, 0), flatten(as_reported(fit.model))), values
    )
    turns = pd.Series(draws.origins).groupby(draws.origins).cumcount()
    index = pd.MultiIndex.from_arrays([draws.origins, turns], names=[origin, "draw"])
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

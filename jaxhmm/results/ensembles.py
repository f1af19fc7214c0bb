"""Ensembles: draws from one fit's posterior, and combinations of different fits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm.data.conforming import common_design
from jaxhmm.data.design import Design
from jaxhmm.data.leaving import Names
from jaxhmm.data.tables import TableLike
from jaxhmm.fitting.estimation import GIVEN
from jaxhmm.forecasting.mixture import MixturePredictor
from jaxhmm.forecasting.predictor import Predictor
from jaxhmm.models.parameters.table import table_of
from jaxhmm.models.values import flatten, unflatten
from jaxhmm.results.base import Result
from jaxhmm.results.fitted import (
    FittedModel,
    announce,
    bayesian_problem_of,
    laplace_draws,
    over_draws,
)
from jaxhmm.results.storage.archive import Document
from jaxhmm.results.storage.tables import encode_frame
from jaxhmm.results.summary import appended_facts, laid_out, model_facts, prior_in_words, shortened
from jaxhmm.results.uncertainty.curvature import MAX_PARAMETERS
from jaxhmm.results.uncertainty.errors import reported_values
from jaxhmm.results.uncertainty.laplace import MAX_MODELS, Draws, independent_draws
from jaxhmm.results.uncertainty.nuts import convergence, nuts
from jaxhmm.support.arrays import wrapped
from jaxhmm.support.compiling import float64, side_by_side
from jaxhmm.support.limits import require_memory
from jaxhmm.support.messages import (
    DataWarning,
    gathered_warnings,
    require_count,
    require_known,
    warn,
)

# With so many, the end of a 95% interval has a Monte Carlo error of 0.04 standard deviations.
TABLE_DRAWS = 4000
# By default, each chain of NUTS gives so many.
CHAIN_DRAWS = 500
# Chains whose R-hat is above this have not mixed.
WORST_R_HAT = 1.05


class Ensemble(Result):
    """Weighted models, whose predictions are the mixture of theirs.

    It has `predict`, `forecast`, `evaluate`, `exceedances`, `append`, `drop` and `save`, as `Fit` does.

    One from `Fit.posterior` holds draws of the parameters, and has `draws`, `chains`, `params` and
    `divergences`.
    One from `combine`, `select` or `autofit` holds whole fits, and has `members`, `weights` and `scores`.

    Attributes:
        method: `"laplace"` or `"nuts"`; or how the fits were weighed, `"stacking"` or `"given"`.
        notes: the warnings that it raised.
    """


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Ensemble):
    """An `Ensemble` of draws of the parameters."""

    _fit: FittedModel
    method: str
    # For NUTS, each parameter's R-hat and effective numbers of draws.
    _checks: dict[str, np.ndarray]
    # Those that predictions average over.
    _draws: Draws
    # The count and the seed of other draws for the tables, made when they are first asked for.
    _table: tuple[int, int] | None = None

    single_fit = property(attrgetter("_fit"))  # pyright: ignore
    training = property(attrgetter("_fit.training"))  # pyright: ignore
    data = property(attrgetter("_fit.data"))  # pyright: ignore

    @cached_property
    def predictor(self) -> Predictor:  # pyright: ignore[reportIncompatibleMethodOverride]
        return over_draws(self._fit, self._draws)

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
            str(name).replace("/", "÷"): np.array(column).reshape(count, -1)
            for name, column in draws.items()
        }

    @property
    def divergences(self) -> int:
        """The steps of NUTS that diverged."""
        return self._draws.divergences

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that it raised."""
        return self._draws.notes

    def append(self, rows: TableLike, *, revise: bool = False) -> Self:
        return replace(self, _fit=self._fit.append(rows, revise=revise))

    def drop(self, names: Names) -> Self:
        return replace(self, _fit=self._fit.drop(names))

    def summary(self) -> str:
        """The posterior as a table, for a terminal or a notebook."""
        fit, draws = self._fit, self._draws
        origins, facts = len(np.unique(draws.origins)), model_facts(fit)
        how = "Laplace's approximation, around the best start"
        if self.method == "nuts":
            how = f"NUTS, in {origins} chain(s), with {draws.divergences} divergence(s)"
        facts["Prior"] = "weight decay" if fit.weight_decay else "flat"
        if fit.prior:
            facts["Prior"] = prior_in_words(fit.prior)
        facts["Posterior"] = f"{len(self._of_one_optimum):,} draws by {how}"
        facts |= appended_facts(fit)
        if self.method == "laplace":
            facts["Predictions"] = (
                f"average over {len(draws.values):,} draws around {origins} start(s)"
            )
        table, footer = shortened(fit, self.params)
        table = table.rename(columns={"lower": "[0.025", "upper": "0.975]"}).rename_axis(None)
        forms = {"r_hat": "{:.3f}", "ess": "{:.0f}", "ess_tail": "{:.0f}"}
        formats: Any = {name: form.format for name, form in forms.items()}
        body = table.to_string(float_format="{:.5g}".format, formatters=formats)
        return laid_out(facts, "\n".join([body, *footer]), notes=self.notes)

    def __repr__(self) -> str:
        count = self._table[0] if self._table else len(self._draws.values)
        return f"Ensemble({count} draws by {self.method})"

    def _document(self) -> Document:
        own = {"method": self.method, "checks": self._checks, "table": self._table}
        return self._fit._document() | {"posterior": own | self._draws._asdict()}

    def _counted(self, data: Design) -> np.ndarray:
        return np.asarray(data.observed)

    @property
    def _of_one_optimum(self) -> pd.DataFrame:
        """`draws`, but for the other starts' that a file of jaxhmm 0.2 or a very large model has."""
        return self.draws if self.method == "nuts" else self.draws.loc[[0]]


def posterior(
    fit: FittedModel, method: str, count: int | None, chains: int, warmup: int, seed: int
) -> Posterior:
    """Draw from the posterior of `fit`. `Fit.posterior` explains the options."""
    require_known("method", method, ("laplace", "nuts"))
    count = None if count is None else require_count("draws", count, 4)
    chains, seed = require_count("chains", chains, 1), require_count("seed", seed)
    warmup = require_count("warmup", warmup, 20)
    if fit.method == GIVEN:
        raise ValueError(
            "These parameters were given, and have no posterior. Estimate them with fit."
        )
    total = (count or CHAIN_DRAWS) * (chains if method == "nuts" else 1)
    size = len(flatten(fit.model))
    numbers = (total + chains * warmup) * (20 * size + 100)
    require_memory(numbers, f"{total:,} draws", "Ask for fewer.")
    if method == "laplace":
        # No more are made for predictions than they can use.
        with float64():
            draws = announce(laplace_draws(fit, count and min(count, MAX_MODELS), seed))
        table = (count or TABLE_DRAWS, seed) if size <= MAX_PARAMETERS else None
        return Posterior(fit, method, {}, draws, table)
    with float64():
        draws = nuts(bayesian_problem_of(fit), chains, count or CHAIN_DRAWS, warmup, seed)
        table = _as_table(fit, draws, "chain")
        checks = convergence(table.to_numpy().reshape(chains, -1, table.shape[1]))
    notes = _doubts(fit, table.columns, checks["r_hat"], draws)
    return Posterior(fit, method, checks, announce(draws._replace(notes=notes)))


def _as_table(fit: FittedModel, draws: Draws, origin: str) -> pd.DataFrame:
    """`draws` as the table of parameters would show each. `origin` names the outer level of the index."""
    with float64(), np.errstate(over="ignore"):
        values = [flatten(unflatten(fit.model, each).as_reported()) for each in draws.values]
    return _labelled(fit, np.array(values), draws.origins, origin)


def _labelled(
    fit: FittedModel, values: np.ndarray, origins: np.ndarray, origin: str
) -> pd.DataFrame:
    table = table_of(fit.model, fit.data)
    free, names, is_angle = table.free, table.free_names, table.is_angle
    # Draws of a direction stay together about its estimate, even across ±π.
    directions = wrapped(np.where(is_angle, values, 0), flatten(fit.model.as_reported()))
    values = np.where(is_angle, directions, values)
    turns = pd.Series(origins).groupby(origins).cumcount()
    index = pd.MultiIndex.from_arrays([origins, turns], names=[origin, "draw"])
    return pd.DataFrame(values[:, free], index, names)


def _doubts(fit: FittedModel, names: pd.Index, r_hats: np.ndarray, draws: Draws) -> tuple[str, ...]:
    """The warnings about a run of NUTS."""
    cure = "Raise warmup and draws"
    if fit.prior is None:
        cure += ", or fit with prior='auto'"
    worst, notes = int(np.nan_to_num(r_hats).argmax()), []
    if r_hats[worst] > WORST_R_HAT:
        notes.append(
            f"The chains disagree: R-hat is {r_hats[worst]:.2f} for {names[worst]}, and should "
            f"be near 1. {cure}. Hidden units can also trade places, which changes no prediction."
        )
    if draws.divergences:
        notes.append(
            f"{draws.divergences} of {len(draws.values):,} steps diverged, so the draws may miss a "
            f"part of the posterior. {cure}."
        )
    return tuple(notes)


@dataclass(frozen=True, eq=False, repr=False)
class Combination(Ensemble):
    """Fits of one target, mixed by their weights.

    Attributes:
        members: the fits, by name.
        scores: a row for each fit that was tried, with its `weight`. After stacking it also has the
            `log_score` and the `rmse` on the rows held out, and a last row for the naive forecast.
            After `select`, the mean is weighed by `weight_in_mean`, and all else by `weight`.
    """

    members: dict[str, Result]
    scores: pd.DataFrame
    method: str
    _facts: dict[str, str]
    notes: tuple[str, ...] = ()

    @property
    def weights(self) -> pd.Series:
        """Each member's, by name."""
        return self.scores.loc[list(self.members), "weight"]

    @cached_property
    def training(self) -> Design:  # pyright: ignore[reportIncompatibleVariableOverride]
        return common_design([member.training for member in self.members.values()])

    @cached_property
    def data(self) -> Design:  # pyright: ignore[reportIncompatibleVariableOverride]
        return common_design([member.data for member in self.members.values()])

    @cached_property
    def predictor(self) -> Predictor:  # pyright: ignore[reportIncompatibleMethodOverride]
        if len(self.members) == 1:
            return next(iter(self.members.values())).predictor
        used = self.weights.loc[self.weights > 0]
        predictors = side_by_side(lambda name: self.members[name].predictor, used.index)
        for_means = self.scores.loc[used.index].get("weight_in_mean")
        for_means = None if for_means is None else np.asarray(for_means)
        return MixturePredictor(predictors, np.asarray(used / used.sum()), self.data, for_means)

    def append(self, rows: TableLike, *, revise: bool = False) -> Self:
        return self._changed(lambda member: member.append(rows, revise=revise))

    def drop(self, names: Names) -> Self:
        return self._changed(lambda member: member.drop(names))

    def _changed(self, change: Callable[[Result], Result]) -> Self:
        with gathered_warnings() as raised:
            members = {name: change(member) for name, member in self.members.items()}
        for message in dict.fromkeys(raised):
            warn(message, DataWarning)
        return replace(self, members=members)

    def summary(self) -> str:
        table, footer = self.scores.rename_axis(None), []
        if "relative_crps" in table:
            footer.append(
                "relative_crps is the CRPS over that of the pretrained network, or of a typical member."
            )
        if "rmse" in table:
            table = table.assign(**{"rmse / naive": table["rmse"] / table["rmse"].iloc[-1]})
            footer.append("A higher log score is better, and so is a lower RMSE.")
        forms = {"weight": "{:.0%}", "log_score": "{:.3f}", "rmse / naive": "{:.2f}"}
        forms["weight_in_mean"] = forms["weight"]
        formats: Any = {name: form.format for name, form in forms.items()}
        body = table.to_string(formatters=formats, float_format="{:.4g}".format, na_rep="-")
        facts = self._facts | appended_facts(next(iter(self.members.values())))
        return laid_out(facts, "\n".join([body, *footer]), notes=self.notes)

    def __repr__(self) -> str:
        return f"Ensemble({', '.join(f'{weight:.0%} {name}' for name, weight in self.weights.items())})"

    @property
    def _one_step_predictor(self) -> Predictor:
        if isinstance(predictor := self.predictor, MixturePredictor):
            predictor = replace(predictor, point_weights=None)
        return predictor.for_points()

    def _document(self) -> Document:
        return {
            "members": [(name, member._document()) for name, member in self.members.items()],
            "facts": list(self._facts.items()),
            "scores": encode_frame(self.scores),
            "method": self.method,
            "notes": self.notes,
        }

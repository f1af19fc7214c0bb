"""The ensemble of different fits of one target."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data.common import common_design
from jaxhmm.data.design import Design
from jaxhmm.forecasting.combined import Combined
from jaxhmm.forecasting.predictor import Predictor
from jaxhmm.results.posterior import fit_behind
from jaxhmm.results.predicting import Ensemble, document_of, predictor_of
from jaxhmm.results.storage.fits import encode_combination
from jaxhmm.results.summary import summarise_combination
from jaxhmm.support.compiling import side_by_side
from jaxhmm.support.messages import DataWarning, gathered_warnings, warn


@dataclass(frozen=True, eq=False, repr=False)
class Combination(Ensemble):
    """Fits of one target, mixed by their weights.

    Attributes:
        members: the fits, by name.
        scores: a row for each fit that was tried, with its `weight`. After stacking it also has the
            `log_score` and the `rmse` on the rows held out, and a last row for the naive forecast.
    """

    members: dict[str, Any]
    scores: pd.DataFrame
    method: str
    _facts: dict[str, str]
    notes: tuple[str, ...] = ()

    @property
    def weights(self) -> Any:
        """Each member's, by name."""
        return self.scores["weight"][list(self.members)]

    def summary(self) -> str:
        first = behind(next(iter(self.members.values())))
        return summarise_combination(self._facts | first.appended_facts, self.scores, self.notes)

    def append(self, rows: Any) -> "Combination":
        with gathered_warnings() as raised:
            members = {name: member.append(rows) for name, member in self.members.items()}
        for message in dict.fromkeys(raised):
            warn(message, DataWarning)
        return replace(self, members=members)

    def __repr__(self) -> str:
        return f"Ensemble({', '.join(f'{weight:.0%} {name}' for name, weight in self.weights.items())})"

    def _document(self) -> dict[str, Any]:
        members = {name: document_of(member) for name, member in self.members.items()}
        return encode_combination(members, self.scores, self.method, self._facts, self.notes)

    def _counted(self, data: Design) -> Any:
        return True

    @cached_property
    def _mixture(self) -> Predictor:
        if len(self.members) == 1:
            return predictor_of(*self.members.values())
        used = self.weights[self.weights > 0]
        training = common_design([behind(member).data for member in self.members.values()])
        predictors = side_by_side(predictor_of, (self.members[name] for name in used.index))
        return Combined(predictors, np.asarray(used / used.sum()), training)


def behind(member: Any) -> Any:
    """The member itself, or for a posterior its fit."""
    return fit_behind(member) if isinstance(member, Ensemble) else member

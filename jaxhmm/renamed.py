"""Where pickles of earlier versions find the classes that have since moved.

A pickled adapter or result names each class by its module. A saved fit names no module, and needs none of
this.
"""

import sys
import types

from jaxhmm.estimation.objective import Objective
from jaxhmm.estimation.problem import Problem
from jaxhmm.estimators.online import FilterState
from jaxhmm.evaluation.backtesting import Backtest
from jaxhmm.fitting.multistart import Results
from jaxhmm.forecasting.combined import Combined
from jaxhmm.models.experts.base import Wrapped
from jaxhmm.models.experts.scaled import ScaledOutputs
from jaxhmm.models.inference import WeightedModels
from jaxhmm.models.switching import Switching
from jaxhmm.uncertainty.draws import Draws

# By the old module and name, without the package's.
MOVED: dict[tuple[str, str], type] = {
    ("estimators.estimation", "Estimation"): Problem,
    ("estimators.objective", "Objective"): Objective,
    ("estimators.recursions", "FilterState"): FilterState,
    ("fitting.backtesting", "Backtest"): Backtest,
    ("fitting.multistart", "Ends"): Results,
    ("forecasting.pool", "Pool"): Combined,
    ("forecasting.weighted", "WeightedModels"): WeightedModels,
    ("models.experts.magnified", "Magnified"): ScaledOutputs,
    ("models.experts.wrapped", "Wrapped"): Wrapped,
    ("models.switching", "Primed"): Switching,
    ("posterior.draws", "Draws"): Draws,
}


def register() -> None:
    for (module, name), kind in MOVED.items():
        path = f"jaxhmm.{module}"
        setattr(sys.modules.setdefault(path, types.ModuleType(path)), name, kind)
    sys.modules.setdefault("jaxhmm.posterior", types.ModuleType("jaxhmm.posterior")).__path__ = []

"""From the user's `method` to estimators."""

from typing import Any

from jaxhmm.fitting.estimators.annealing import Anneal
from jaxhmm.fitting.estimators.base import Estimator
from jaxhmm.fitting.estimators.em import EM, ForwardEM
from jaxhmm.fitting.estimators.first_order import Adam, GradientDescent, Optax
from jaxhmm.fitting.estimators.online_em import OnlineEM
from jaxhmm.fitting.estimators.recursive import Recursive
from jaxhmm.fitting.estimators.solvers import (
    BFGS,
    ConjugateGradient,
    LevenbergMarquardt,
    Optimistix,
    optimistix,
)
from jaxhmm.support.messages import require_known

METHODS: dict[str, Estimator] = {
    "bfgs": BFGS(),
    "cg": ConjugateGradient(),
    "lm": LevenbergMarquardt(),
    "adam": Adam(),
    "gradient": GradientDescent(),
    "sgd": GradientDescent(learning_rate=0.01, batch_size=32, max_iterations=1000),
    "em": EM(),
    "forward_em": ForwardEM(),
    "online_em": OnlineEM(),
    "recursive": Recursive(),
    "anneal": Anneal(),
}


def as_estimator(method: Any) -> Estimator:
    if isinstance(method, Estimator):
        return method
    if isinstance(method, optimistix().AbstractMinimiser | optimistix().AbstractLeastSquaresSolver):
        return Optimistix(solver=method)
    if isinstance(method, tuple) and hasattr(method, "init") and hasattr(method, "update"):
        return Optax(optimiser=method)
    require_known("method", method, ["auto", *METHODS])
    return METHODS["bfgs" if method == "auto" else str(method)]

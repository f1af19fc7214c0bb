"""The methods of estimation, and the estimator that a user's `method` stands for."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from jaxhmm.fitting.estimators.annealing import Anneal
from jaxhmm.fitting.estimators.base import Estimator, Optimiser, is_optimiser
from jaxhmm.fitting.estimators.em import EM, ForwardEM
from jaxhmm.fitting.estimators.online import OnlineEM, Recursive
from jaxhmm.fitting.estimators.solvers import (
    BFGS,
    Adam,
    ConjugateGradient,
    GradientDescent,
    LevenbergMarquardt,
    Optax,
    Optimistix,
    Solver,
    optimistix,
)
from jaxhmm.support.messages import require_known

# What a user may give as `method`. Those of a list run in turn.
MethodLike: TypeAlias = "str | Estimator | Solver | Optimiser | Sequence[MethodLike]"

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
    if not isinstance(method, str) and isinstance(
        method, optimistix().AbstractMinimiser | optimistix().AbstractLeastSquaresSolver
    ):
        return Optimistix(solver=method)
    if is_optimiser(method):
        return Optax(optimiser=method)
    if isinstance(method, list | tuple):
        raise ValueError("This takes one method, and not a list. Only fit runs several in turn.")
    require_known("method", method, ["auto", *METHODS])
    return METHODS["bfgs" if method == "auto" else str(method)]

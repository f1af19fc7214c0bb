"""Which weights look dispensable, before any refit."""

import numpy as np

from jaxhmm.estimators.objective import Objective
from jaxhmm.posterior.information import FLAT, covariance
from jaxhmm.selection.removals import Removal


class Saliency:
    """The quadratic picture of what a removal costs, and how the other weights would make up for it."""

    def __init__(self, objective: Objective, theta: np.ndarray):
        information = "gauss_newton" if objective.is_regression else "outer_product"
        matrix, flat = covariance(objective, theta, information)
        self.theta, self.source = theta, np.asarray(objective.parameters.source)
        self.covariance = np.zeros((len(theta), len(theta)))
        self.covariance[np.ix_(*[np.asarray(objective.parameters.free)] * 2)] = (
            matrix + flat @ flat.T / FLAT
        )

    def wald(self, removal: Removal) -> float:
        """The Wald statistic per weight: for one weight, the square of its Student statistic."""
        places, pull = self._pull(removal)
        return float(self.theta[places] @ pull) / len(places)

    def mend(self, removal: Removal) -> np.ndarray:
        """The best parameters with those weights at zero (Hassibi and Stork, 1993)."""
        places, pull = self._pull(removal)
        return self.theta - self.covariance[:, places] @ pull

    def _pull(self, removal: Removal) -> tuple[np.ndarray, np.ndarray]:
        places = np.unique(self.source[removal.places])
        return places, np.linalg.lstsq(self.covariance[np.ix_(places, places)], self.theta[places])[
            0
        ]

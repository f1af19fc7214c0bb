"""How the errors of a forecast's steps go together, which its sample paths need."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhmm.automatic.distribution import Normals
from jaxhmm.automatic.features.reading import ByStep, at
from jaxhmm.automatic.reader import Read

# The window's response to a shock is tried as it is, and fading by each of these with every step.
FADINGS = np.array([1, 0.98, 0.94, 0.88])


class Dependence(NamedTuple):
    """How a shock carries on to each later step, and the share of each step's variance that shocks explain.

    The rest is common to the steps: what happened in a gap before them, and doubt about a level or a trend.
    """

    responses: ByStep
    explained: ByStep

    @classmethod
    def of(cls, read: Read, scales: ByStep) -> "Dependence":
        """With the response whose variance grows most nearly as the network's `scales` do."""
        steps, found = read.history.steps, read.windows.responses
        lags = np.arange(max(steps.max(), len(steps)))[:, None]
        found = found[lags[:, 0].clip(max=len(found) - 1)]
        predicted = np.square(scales / (read.windows.noise * read.factor))

        def excess_over(responses: Float[np.ndarray, "lag window"]) -> ByStep:
            """Each step's variance over what they give it, with a median of one."""
            ratios = np.nan_to_num(predicted / at(np.square(responses).cumsum(0), steps - 1), nan=1)
            return ratios / np.median(ratios, 0)

        misfits = [np.abs(np.log(excess_over(found * each**lags))).sum(0) for each in FADINGS]
        responses = found * FADINGS[np.argmin(misfits, 0)] ** lags
        excess, variances = excess_over(responses), np.square(responses).cumsum(0)
        within = variances[: len(steps)] / at(variances, steps - 1)
        return cls(responses[: len(steps)], (within / excess).clip(max=1))

    def correlated(self, normals: Normals) -> Normals:
        """The common part of each path is another path's first shock, which is independent of its own."""
        responses, explained = self.responses.T[..., None], self.explained.T[..., None]
        steps, common = responses.shape[1], np.roll(normals[:, :1], 1, 2)
        waves = np.fft.rfft(normals, 2 * steps, 1) * np.fft.rfft(responses, 2 * steps, 1)
        sums = np.fft.irfft(waves, axis=1)[:, :steps] / np.sqrt(np.square(responses).cumsum(1))
        return np.sqrt(explained) * sums + np.sqrt(1 - explained) * common

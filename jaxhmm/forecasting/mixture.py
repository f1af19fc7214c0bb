"""Weighted mixtures of distributions and of predictors, and their weights by stacking.

The members need have nothing in common but their targets: lags, transforms and families may differ.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy  # Its submodules load on first use.
from jaxtyping import Float, Int

from jaxhmm.data.conforming import conformed_to_common, laid_out_as
from jaxhmm.data.design import Design
from jaxhmm.data.future import needed_inputs
from jaxhmm.data.scales import Scale
from jaxhmm.data.stacked import RowNumbers
from jaxhmm.data.tables import TableLike
from jaxhmm.forecasting.distribution import (
    Distribution,
    LogDensity,
    RowMask,
    Support,
    Values,
    WeightedDraws,
)
from jaxhmm.forecasting.predictor import Future, Predictor, Sampling
from jaxhmm.support.compiling import side_by_side

# Rows are mixed so many at a time, which bounds the memory.
BLOCK = 512


class Mixture(Distribution):
    """A member that cannot predict some row, for a gap in its lags, leaves that row to the others."""

    def __init__(self, members: Sequence[Distribution], weights: Float[np.ndarray, " member"]):
        self.members, self.support = members, _common_support([each.support for each in members])
        shares = weights[:, None] * [member.valid for member in members]
        self.valid = shares.sum(0) > 0
        self._shares: Float[np.ndarray, "member row"] = shares / shares.sum(0).clip(1e-300)

    @property
    def is_simulated(self) -> RowMask:
        return np.any([member.is_simulated for member in self.members], 0)

    @property
    def cost(self) -> Int[np.ndarray, " row"]:
        return np.max([member.cost for member in self.members], 0)

    def mean(self) -> Values:
        return self._average(lambda member: member.mean())

    def cdf(self, values: Values | float) -> Values:
        return self._average(lambda member: member.cdf(values))

    def log_tail(self, values: Values, side: int, parts: Values) -> Values:
        each = self._each(lambda member: member.log_tail(values, side, parts), -np.inf)
        return self.where_valid(scipy.special.logsumexp(each, 0, self._shares[..., None]))

    def spread_about(self, centre: Values) -> Values:
        terms = self._each(lambda member: member.spread_about(centre), 0)
        return self.where_valid(np.hypot.reduce(np.sqrt(self._shares)[..., None] * terms))

    def mean_beyond(self, values: Values, side: int) -> Values:
        return self._average(lambda member: member.mean_beyond(values, side))

    def log_density(self, values: Values) -> LogDensity:
        found = side_by_side(lambda member: member.log_density(values), self.members)
        each, errors = np.swapaxes(found, 0, 1)
        with np.errstate(all="ignore"):
            terms = np.where(self._shares > 0, each + np.log(self._shares), -np.inf)
            total = scipy.special.logsumexp(terms, 0)
            error = np.sqrt(np.nansum(np.square(np.exp(terms - total) * errors), 0))
        return np.where(self.valid, total, np.nan), error

    def sample(self, count: int, wanted: RowMask) -> WeightedDraws:
        each = side_by_side(lambda member: member.sample(count, wanted), self.members)
        weights = [own.weights * w[:, None] for own, w in zip(each, self._shares, strict=True)]
        return WeightedDraws(np.concatenate([own.values for own in each], 2), np.hstack(weights))

    def _each(self, function: Callable[[Distribution], Values], absent: float) -> np.ndarray:
        """`function` of each member, with `absent` on the rows in which that has no share."""
        return np.where(self._shares[..., None] > 0, side_by_side(function, self.members), absent)

    def _average(self, function: Callable[[Distribution], Values]) -> Values:
        return self.where_valid((self._each(function, 0) * self._shares[..., None]).sum(0))


@dataclass(frozen=True, eq=False)
class MixturePredictor(Predictor):
    """It mixes its `members` row by row. `training` is their common design, which has all their columns.

    The means that it reports may have `point_weights` of their own.
    """

    members: Sequence[Predictor]
    weights: Float[np.ndarray, " member"]
    training: Design
    point_weights: Float[np.ndarray, " member"] | None = None

    @property
    def support(self) -> Support:
        return _common_support([member.support for member in self.members])

    @property
    def scales(self) -> tuple[Scale, ...]:
        return tuple(scale for member in self.members for scale in member.scales)

    @property
    def is_bayesian(self) -> bool:
        return all(member.is_bayesian for member in self.members)

    def fitted_inputs(self) -> list[Design]:
        return [each for member in self.members for each in member.fitted_inputs()]

    def for_points(self) -> Predictor:
        members = [member.for_points() for member in self.members]
        if self.point_weights is not None:
            return MixturePredictor(members, self.point_weights, self.training)
        return self if members == list(self.members) else replace(self, members=members)

    def with_regimes(self) -> Predictor:
        raise ValueError(
            "Each member has regimes of its own. Ask one of .members for regimes= or experts=."
        )

    def conformed(self, data: TableLike | Design | None) -> Design:
        if data is None or data is self.training:
            return self.training
        return conformed_to_common(data, self.training.labels.columns)

    def running(self, data: Design) -> Design:
        for member in self.members:
            data = member.running(data)
        return data

    def distributions(
        self, data: Design, rows: RowNumbers, horizon: int, sampling: Sampling, block: int | None
    ) -> Iterator[Distribution]:
        each = []
        for member, own_sampling in self._shared_out(horizon, sampling):
            own, at = for_member(member, data)
            each.append(member.distributions(own, at[rows], horizon, own_sampling, block or BLOCK))
        return map(self._mixed, _in_step(each))

    def futures(
        self,
        data: Design,
        steps: int,
        inputs: TableLike | None,
        sampling: Sampling,
        in_blocks: bool = False,
    ) -> Iterator[Future]:
        designs = [for_member(member, data)[0] for member in self.members]
        takes_inputs = np.array([bool(needed_inputs(d.labels.columns, steps)) for d in designs])
        in_blocks = in_blocks and all(member.forecasts_in_blocks for member in self.members)
        each = []
        for k, (member, own_sampling) in enumerate(self._shared_out(steps, sampling)):
            own_inputs = inputs if takes_inputs[k] or not takes_inputs.any() else None
            each.append(member.futures(designs[k], steps, own_inputs, own_sampling, in_blocks))
        for sequence, futures in enumerate(_in_step(each)):
            yield Future(
                futures[takes_inputs.argmax()].rows,
                self._mixed([future.distribution for future in futures]),
                partial(self._sample_paths, futures, steps, sampling.branch(len(each), sequence)),
            )

    def _shared_out(self, steps: int, sampling: Sampling) -> list[tuple[Predictor, Sampling]]:
        """Each member, with its part of the paths. If any reaches so many `steps`, the others defer to it."""
        members = self.members
        if any((member.reach or steps) >= steps for member in members):
            members = [member.among_others() for member in members]
        if len(members) == 1:  # It simulates exactly as it does outside the mixture.
            return [(members[0], sampling)]
        divided = sampling._replace(parts=sampling.parts * len(members))
        return [(member, divided.branch(k)) for k, member in enumerate(members)]

    def _mixed(self, each: list[Distribution]) -> Distribution:
        return each[0] if len(each) == 1 else Mixture(each, self.weights)

    def _sample_paths(
        self, futures: Sequence[Future], steps: int, sampling: Sampling, count: int
    ) -> Float[np.ndarray, "step target sample"]:
        """Each path is one member's, so a member that does not reach the last step gives none."""
        able = np.flatnonzero([(member.reach or steps) >= steps for member in self.members])
        draws = np.array(side_by_side(lambda k: futures[k].sample_paths(count), able))
        shares = self.weights[able] / self.weights[able].sum()
        owners = sampling.generator().choice(len(able), (draws.shape[1] // steps, count), p=shares)
        return np.take_along_axis(draws, owners.repeat(steps, 0)[None, :, None], 0)[0]


def for_member(member: Predictor, data: Design) -> tuple[Design, RowNumbers]:
    """The common design `data` as `member` lays it out, and where the rows of `data` are in that."""
    own, places = laid_out_as(data, member.training.labels.columns)
    return member.conformed(own), places


def stacking_weights(
    log_densities: Float[np.ndarray, "model row"], pseudo_rows: float = 0.0
) -> Float[np.ndarray, " model"]:
    """Those under which the mixture gives the rows the greatest density (Yao et al., 2018), by EM.

    Each model is also credited with `pseudo_rows`, which draw the weights towards equality.
    """
    densities = np.exp(log_densities - log_densities.max(0))
    weights = np.full(len(densities), 1 / len(densities))
    for _ in range(1000):
        credit = weights * (densities @ (1 / (weights @ densities))) + pseudo_rows
        weights, before = credit / credit.sum(), weights
        if (weights < before * (1 + 1e-5) + 1e-300).all():  # That bounds what is left to gain.
            break
    return weights


def _common_support(each: Sequence[Support]) -> Support:
    return each[0]._replace(
        has_atoms=np.any([support.has_atoms for support in each], 0),
        atoms=lambda values: np.any([support.atoms(values) for support in each], 0),
        why_no_sums=max(support.why_no_sums for support in each),
    )


def _in_step(iterators: Sequence[Iterator]) -> Iterator[list]:
    """As `zip`, but they advance side by side, so that the members compile at the same time."""
    while all(items := side_by_side(lambda each: next(each, None), iterators)):
        yield items

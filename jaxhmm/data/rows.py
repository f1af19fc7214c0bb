"""A design as compiled code takes it: time on the last axis, and stand-ins for missing values."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.data.design import Design, require_design
from jaxhmm.data.known import codes_of, followed_up
from jaxhmm.support.arrays import Array, namespace


class Rows(NamedTuple):
    """A row that is not `observed` holds harmless stand-ins. Only a transition input can be NaN.

    Its targets are those of some observed row, since a family may have no derivative at zero. So
    are the cells of a partial row that are not `present`. `known` and `entries` say what is known of each
    row's regime, and of the entries into exact ones, as in `known.py`. `seen` adds to `observed` the rows
    that only feed a recursion. `even_share` is the share of the initial distribution that is spread evenly,
    for a sequence that begins on that row. Each of those five is None where it would say nothing.
    """

    targets: Float[Array, "target time"]
    regressors: Float[Array, "regressor time"]
    transition_inputs: Float[Array, "covariate time"]
    observed: Bool[Array, " time"]
    first: Bool[Array, " time"]
    present: Bool[Array, "target time"] | None = None
    known: Int[Array, " time"] | None = None
    seen: Bool[Array, " time"] | None = None
    even_share: Float[Array, " time"] | None = None
    entries: Int[Array, " time"] | None = None

    @property
    def length(self) -> int:
        return self.observed.shape[-1]

    @property
    def cells(self) -> Bool[Array, "target time"]:
        """Where a target is no stand-in, and neither are its regressors."""
        rows = (self.observed if self.seen is None else self.seen)[None]
        return rows.repeat(len(self.targets), 0) if self.present is None else rows & self.present

    @property
    def n_obs(self) -> Int[Array, ""]:
        """The number of observed rows, but at least one, so that it can divide."""
        xp = namespace(self.observed)
        return xp.asarray(xp.maximum(self.observed.sum(), 1))

    @property
    def end(self) -> Int[Array, ""]:
        """One past the last row that says something: what follows is padding, or as good as."""
        observed = jnp.asarray(self.observed)  # A loop, because argmax would take memory per row.
        observed = observed if self.known is None else observed | (self.known != 0)
        return jax.lax.while_loop(
            lambda n: (n > 0) & ~observed[n - 1], lambda n: n - 1, jnp.array(self.length)
        )

    def padded(self, length: int | None = None) -> "Rows":
        """With missing rows appended, by default up to `padded_length`.

        Each is a sequence of its own, so no move leads into it, and it has no effect on the others.
        """
        total = length or padded_length(self.length)

        def pad(array: np.ndarray) -> np.ndarray:
            longer = np.zeros((*array.shape[:-1], total), array.dtype)
            longer[..., : self.length] = array
            return longer

        rows = jax.tree.map(pad, self)
        rows.targets[:, self.length :] = self.targets[:, -1:]
        rows.first[self.length :] = True
        return rows

    def window(self, start: Array | int, length: int) -> "Rows":
        """`length` rows from a `start` that may be traced."""
        return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, length, -1), self)


def as_rows(data: Design | Rows) -> Rows:
    if isinstance(data, Rows):
        return data
    require_design(data)

    xp, seen = namespace(data), data.seen
    has_value = seen[:, None] & ~xp.isnan(data.targets)
    typical = xp.take_along_axis(xp.asarray(data.targets), has_value.argmax(0)[None], 0)
    stand_ins = xp.where(xp.isnan(typical), 1, typical)
    targets = xp.where(xp.isnan(data.targets), stand_ins, data.targets).T
    regressors = xp.where(xp.isnan(data.regressors), 0, data.regressors).T
    covariates = data.transition_inputs.copy().T
    present, known = None, data.known_regimes
    if data.usage.partial_rows and (
        not has_value[seen].all() if xp is np else data.may_have_partial_rows()
    ):
        present = has_value.T
    known, entries = None if known is None else codes_of(known), None
    if exact := data.usage.exact:
        known = xp.zeros(len(data), np.int32) if known is None else known
        known, entries = followed_up(exact, known, data.targets, seen, data.first)
    seen = seen if data.usage.skips_first else None
    given = targets, regressors, covariates, data.observed, data.first
    return Rows(*given, present, known, seen, entries=entries)


def padded_length(length: int) -> int:
    """One of a few sizes, so that a growing window seldom compiles anew.

    Short series round up to a power of two, since there compiling is the whole wait. Long ones
    round up by at most an eighth, since there the padding is what costs.
    """
    ceiling = max(256, 1 << (length - 1).bit_length())
    step = max(min(ceiling, 1024), ceiling // 16)
    return -(-length // step) * step

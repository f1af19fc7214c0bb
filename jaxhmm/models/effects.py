"""Random effects: normal departures of some of a model's parameters, with spreads of their own."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.models.declarations import Parameter
from jaxhmm.models.values import Value
from jaxhmm.support.arrays import Array

# For each departure, the places in the model's flat vector that it moves: several, if they are shared.
Places = tuple[tuple[int, ...], ...]


class Effects(Value):
    """Each of `spreads` is the standard deviation of the departures at its `places`.

    The first `n_curves` are those of splines. Their coefficients depart from zero, once for all the data,
    and the model holds their estimates. Each of the others has one departure, drawn anew for each sequence.
    Those are integrated out on at most about `nodes` points. One point is Laplace's approximation.
    """

    spreads: Float[Array, " spread"]
    names: tuple[str, ...] = eqx.field(static=True)
    places: tuple[Places, ...] = eqx.field(static=True)
    n_curves: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    @property
    def of_curves(self) -> range:
        return range(self.n_curves)

    @property
    def of_sequences(self) -> range:
        return range(self.n_curves, len(self.names))

    def describe(self) -> list[Parameter]:
        return [Parameter(f"sd({name})", bounds=(0, np.inf)) for name in self.names]

    def directions(
        self, spreads: range, size: int
    ) -> tuple[Float[np.ndarray, "parameter departure"], Int[np.ndarray, " departure"]]:
        """How each departure of those `spreads` moves a vector of `size` parameters, and whose it is."""
        pairs = [(number, places) for number in spreads for places in self.places[number]]
        directions = np.zeros((size, len(pairs)))
        for column, (_, places) in enumerate(pairs):
            directions[list(places), column] = 1
        return directions, np.array([number for number, _ in pairs], int)

"""What a regime remembers from row to row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxhmm.support.arrays import Array

Memory = Float[Array, "memory time"]
Output = Float[Array, "output time"]
Targets = Float[Array, "target time"]


class Recursion(NamedTuple):
    """What `Family.recursion` returns. The memory is a vector, driven by the observations alone.

    Every regime updates its memory on every row, whichever regime drew that row. The functions have
    time on their last axis, as all hooks do.

    Attributes:
        first: `first(typical)` is the memory on the first row of each sequence. `typical` is the mean
            of `statistics` over the training rows, or None where there are none, as in `simulate`.
        output: `output(memory, expert_output)` is the output that the family's other hooks get.
        update: `update(memory, output, targets, present)` is the memory on the next row. Where
            `present` is false, the target is missing and holds a stand-in.
        statistics: `statistics(expert_output, targets)` has a row for each thing that `first` needs
            of the data. By default those are the targets.
    """

    first: Callable[[Float[Array, " statistic"] | None], Float[Array, " memory"]]
    output: Callable[[Memory, Output], Output]
    update: Callable[[Memory, Output, Targets, Bool[Array, "target time"]], Memory]
    statistics: Callable[[Output, Targets], Float[Array, "statistic time"]] | None = None


NO_RECURSION = Recursion(lambda _: np.zeros(0), lambda _, output: output, lambda memory, *_: memory)

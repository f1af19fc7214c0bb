"""Angles, in radians."""

import math
from typing import Any

from jaxhmm.support.arrays import namespace

TURN = 2 * math.pi


def wrapped(angle: Any, about: Any = 0.0) -> Any:
    """The same direction, within half a turn of `about`."""
    return angle - TURN * namespace(angle, about).round((angle - about) / TURN)

"""Legends, and labels of the horizontal axis, that fit the width of a figure.

This module imports matplotlib, so the figures import it on first use.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, DateLocator
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FixedLocator, Formatter

from jaxhmm.plot.canvas import literal

# In font sizes: the room for a label such as Jun-01, that between two names, and a legend's entry.
DATE_WIDTH, GAP, ENTRY_WIDTH = 4.0, 0.6, 6.5
MAX_LETTERS = 20


def legend_above(ax: Axes) -> float:
    """Draw it in as many rows as the width needs, and return its height in points."""
    size = FontProperties(size=rcParams["legend.fontsize"]).get_size()
    columns = int(np.clip(ax.bbox.width * 72 / ax.figure.dpi // (ENTRY_WIDTH * size), 1, 6))
    legend = ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False)
    return size * (1.3 + 1.6 * math.ceil(len(legend.get_texts()) / columns))


def label_dates(ax: Axes, zone: Any) -> None:
    locator = DatesThatFit(_font(ax).get_size(), zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))


def label_sequences(ax: Axes, middles: Sequence[float], names: Sequence[str]) -> None:
    """Names that do not fit side by side are turned upright. Of very many, only some are shown."""
    font, half = _font(ax), MAX_LETTERS // 2
    size = font.get_size()
    names = [literal(n if len(n) <= MAX_LETTERS else f"{n[:half]}…{n[-half:]}") for n in names]
    ax.xaxis.set_major_formatter(NameFormatter(dict(zip(middles, names, strict=True))))
    if len(names) * size < ax.figure.bbox.width:
        widths = [text_to_path.get_text_width_height_descent(n, font, False)[0] for n in names]
        ax.xaxis.set_major_locator(level := PlacesThatFit(middles, np.add(widths, GAP * size)))
        if len(level()) == len(names):
            return
    ax.xaxis.set_major_locator(PlacesThatFit(middles, 1.3 * size))
    ax.tick_params("x", labelrotation=90)


class DatesThatFit(DateLocator):
    def __init__(self, font_size: float, zone: Any):
        super().__init__(zone)
        self.width = DATE_WIDTH * font_size

    def __call__(self) -> Any:
        ax: Any = self.axis.axes  # pyright: ignore
        room = ax.bbox.width * 72 / ax.figure.dpi / self.width
        # With a narrower range of counts, matplotlib would find no step for some spans.
        least = int(np.clip((room - 1) // 2.25, 1, 5))
        usual = AutoDateLocator(self.tz, least, math.ceil(2.25 * least) + 1)
        usual.set_axis(self.axis)
        # From the right, so that the first of a month stays, and not the 29th before it.
        return _apart(ax, np.asarray(usual())[::-1], self.width)[::-1]


class PlacesThatFit(FixedLocator):
    def __init__(self, places: Sequence[float], widths: np.ndarray):
        super().__init__(places)
        self.widths = widths

    def __call__(self) -> Any:
        return _apart(self.axis.axes, np.asarray(self.locs), self.widths)  # pyright: ignore


class NameFormatter(Formatter):
    def __init__(self, names: dict[float, str]):
        self.names = names

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.names.get(x, "")


def _apart(ax: Any, places: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
    """Each of `places` whose label clears that of the last one kept. `widths` are in points."""
    pixels = ax.get_xaxis_transform().transform(np.column_stack([places, 0 * places]))[:, 0]
    points, halves = pixels * 72 / ax.figure.dpi, np.broadcast_to(widths, len(places)) / 2
    kept: list[int] = []
    for i, point in enumerate(points):
        if not kept or abs(point - points[kept[-1]]) >= halves[i] + halves[kept[-1]]:
            kept.append(i)
    return places[kept]


def _font(ax: Axes) -> Any:
    return ax.xaxis.get_major_ticks(1)[0].label1.get_fontproperties()

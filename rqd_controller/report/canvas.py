"""Surfaces to draw on: matplotlib's figures and artists, without its `Axes`.

Building and drawing an `Axes` takes several times as long as all that we put on one, and a user waits for
fifteen of them at the end of every run. Our scales choose their own labels anyway.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Affine2D, Transform
from numpy.typing import ArrayLike

from rqd_controller.report import style
from rqd_controller.report.scales import Scale
from rqd_controller.report.text import columns
from rqd_node.arrays import Floats

COLUMN = 7
"""About how many points a character of a label takes."""
TICK = 3.5

Span = tuple[float, float]


@dataclass(frozen=True)
class Canvas:
    figure: Figure
    transform: Transform

    @classmethod
    def blank(cls, width: float, height: float) -> Self:
        """Measured in points from its top left corner."""
        figure = Figure(figsize=(width / 72, height / 72), dpi=72)
        return cls(figure, Affine2D().scale(1 / width, -1 / height).translate(0, 1) + figure.transFigure)

    def add(self, artist: Artist) -> None:
        artist.set_transform(self.transform)
        self.figure.add_artist(artist)

    def label(self, x: float, y: float, text: str, ha: Any = "center", **more: Any) -> None:
        self.add(Text(x, y, text, horizontalalignment=ha, verticalalignment="center_baseline", **more))

    def rule(self, segments: Any, colour: Any = style.WASH, width: Any = 0.8, zorder: float = 0.6) -> None:
        self.add(LineCollection(segments, colors=colour, linewidths=width, zorder=zorder))

    def fill(self, outlines: Any, colour: Any, edge: Any = "none", width: float = 0, **more: Any) -> None:
        self.add(PolyCollection(list(outlines), facecolors=colour, edgecolors=edge, linewidths=width, **more))

    def box(self, x: ArrayLike, y: ArrayLike, colour: str, zorder: float) -> None:
        self.fill([np.c_[np.take(x, [0, 1, 1, 0]), np.take(y, [0, 0, 1, 1])]], colour, zorder=zorder)

    def band(self, x: Floats, low: Floats, high: Floats, colour: str, **more: Any) -> None:
        """The area between two curves, wherever both are known."""
        known = np.flatnonzero(~np.isnan(low + high))
        spells = filter(len, np.split(known, np.flatnonzero(np.diff(known) > 1) + 1))
        outlines = [np.r_[np.c_[x, low][spell], np.c_[x, high][spell][::-1]] for spell in spells]
        self.fill(outlines, colour, colour, **more)

    def colour_bar(self, left: float, right: float, top: float, labels: Mapping[float, str]) -> None:
        """`labels` are by their share of the bar's length."""
        # Each step reaches under the next, so that no seam shows.
        steps = [[(start, top), (end + 1, top)] for start, end in pairwise(np.linspace(left, right, 41))]
        self.rule(steps, style.SHADES(np.linspace(0, 1, len(steps))), width=8)
        for share, text in labels.items():
            self.label(left + share * (right - left), top + 14, text, color=style.MUTED)


def plot(x: Scale, y: Scale, x_title: str) -> Canvas:
    """A plot on two scales. Pass values through the scales to draw them."""
    return framed(x.limits, y.limits, x.ticks(4), y.ticks(), x_title, 206)


def framed(
    x: Span,
    y: Span,
    x_labels: Mapping[float, str],
    y_labels: Mapping[float, str],
    x_title: str,
    height: float,
) -> Canvas:
    """A plot with a pale line at each label of `y`. It is measured in the units of `x` and `y`."""
    page = Canvas.blank(style.WIDTH, height)
    left = max(40, 12 + COLUMN * max(map(columns, y_labels.values()), default=0))
    right, top, bottom = style.WIDTH - 24, 14, height - 38
    across, up = (right - left) / (x[1] - x[0]), (top - bottom) / (y[1] - y[0])
    xs = {left + (place - x[0]) * across: text for place, text in x_labels.items()}
    ys = {bottom + (place - y[0]) * up: text for place, text in y_labels.items()}
    page.rule([[(left, place), (right, place)] for place in ys])
    ticks = [[(place, bottom), (place, bottom + TICK)] for place in xs]
    ticks += [[(left, place), (left - TICK, place)] for place in ys]
    page.rule([[(left, top), (left, bottom), (right, bottom)], *ticks], style.MUTED, zorder=1.2)
    for place, text in xs.items():
        page.label(place, bottom + 12, text, color=style.MUTED)
    for place, text in ys.items():
        page.label(left - 2 * TICK, place, text, "right", color=style.MUTED)
    page.label((left + right) / 2, bottom + 28, x_title, color=style.MUTED)
    to_points = Affine2D().translate(-x[0], -y[0]).scale(across, up).translate(left, bottom)
    return Canvas(page.figure, to_points + page.transform)

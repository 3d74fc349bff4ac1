"""A figure with the words that explain it, and the strokes that several figures share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from textwrap import wrap
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.patches import Patch
from matplotlib.transforms import Affine2D
from numpy.typing import ArrayLike

from rqd_controller.report import style
from rqd_controller.report.scales import Scale
from rqd_controller.report.text import columns

COLUMN = 7
"""About how many points a character of a label takes."""


@dataclass(frozen=True)
class Mark:
    """How something is drawn, and what the key calls it: a line, a marker, both, or an area."""

    label: str
    colour: str
    dashes: tuple[float, ...] | None = ()
    """() is a solid line, and None is no line."""
    marker: str = ""
    width: float = 1.8

    @property
    def is_area(self) -> bool:
        return self.dashes is None and not self.marker

    @property
    def outline(self) -> str:
        """The marker as an SVG path, for the key on a page."""
        marker = MarkerStyle(self.marker)
        size = Affine2D().scale(8, -8).translate(13, 7)
        strokes = marker.get_path().to_polygons(marker.get_transform() + size, closed_only=False)
        return "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in np.asarray(each)) for each in strokes)

    def line(self, x: ArrayLike, y: ArrayLike, **more: Any) -> Line2D:
        dashes: Any = "none" if self.dashes is None else (0, self.dashes) if self.dashes else "-"
        look: dict[str, Any] = {"linewidth": self.width, "marker": self.marker, "markersize": 6} | more
        return Line2D(np.asarray(x), np.asarray(y), color=self.colour, linestyle=dashes, **look)

    def draw(self, axes: Axes, x: ArrayLike, y: ArrayLike, **more: Any) -> None:
        axes.add_artist(self.line(x, y, **more))

    def draw_many(self, axes: Axes, x: ArrayLike, y: ArrayLike, **more: Any) -> None:
        """A line for each row of `x` and `y`, as one artist."""
        gapped = [np.c_[rows, np.full(len(rows), np.nan)].ravel() for rows in np.broadcast_arrays(x, y)]
        self.draw(axes, *gapped, **more)

    def handle(self) -> Artist:
        return Patch(color=self.colour) if self.is_area else self.line([], [])


@dataclass(frozen=True)
class Chart:
    name: str
    """Unique on its page, and the stem of its file."""
    title: str
    note: str
    figure: Figure
    key: Sequence[Mark] = ()

    @property
    def width(self) -> int:
        return round(self.figure.get_figwidth() * 72)

    @property
    def is_wide(self) -> bool:
        """Whether it would be too small to read if it shrank to fit a narrow window."""
        return self.width > style.WIDTH + 20

    def inline(self) -> Markup:
        return style.inline_svg(self.figure, self.name, f"{self.title}. {self.note}".strip())

    def save(self, path: Path) -> str:
        """Write it with its title and key. Returns the characters for which no font is installed."""
        with style.drawing():
            title = "\n".join(wrap(self.title, self.width // COLUMN))
            added: list[Artist] = [self.figure.text(0.5, 1.01, title, ha="center", va="bottom", size=12)]
            if self.key:
                handles, labels = [mark.handle() for mark in self.key], [mark.label for mark in self.key]
                where: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 2, "fontsize": 10}
                added.append(self.figure.legend(handles, labels, **where))
        missing = style.save_figure(self.figure, path)
        for artist in added:
            artist.remove()
        return missing


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    """The columns after these hold numbers."""
    marked: frozenset[int] = frozenset()
    note: str = ""
    folded: str = ""
    """If given, the table opens on a click on these words."""


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    charts: Sequence[Chart] = ()
    tables: Sequence[Table] = ()
    large: bool = False

    @property
    def key(self) -> list[Mark]:
        return list(dict.fromkeys(mark for chart in self.charts for mark in chart.key))


def plot(x: Scale, y: Scale, x_label: str, height: float = 206) -> tuple[Figure, Axes]:
    """A plot on two scales. Pass values through the scales to draw them."""
    labels = y.ticks()
    figure, axes = framed(x.limits, y.limits, x.ticks(4), labels, x_label, height)
    rule(axes, [[(x.limits[0], place), (x.limits[1], place)] for place in labels])
    return figure, axes


def framed(
    x: tuple[float, float],
    y: tuple[float, float],
    x_labels: Mapping[float, str],
    y_labels: Mapping[float, str],
    x_label: str,
    height: float,
) -> tuple[Figure, Axes]:
    left = max(40, 12 + COLUMN * max(map(columns, y_labels.values()), default=0))
    figure, axes = style.new_axes(height=height, margins=(14, 24, 38, left))
    axes.set(xlim=x, ylim=y)
    axes.set_xticks(list(x_labels), list(x_labels.values()))
    axes.set_yticks(list(y_labels), list(y_labels.values()))
    # With fixed places for its titles, an axis does not measure its labels a second time.
    axes.set_xlabel(x_label)
    axes.xaxis.set_label_coords(0.5, -23 / (height - 52))
    axes.yaxis.set_label_coords(0, 0.5)
    return figure, axes


def canvas(width: float, height: float) -> tuple[Figure, Axes]:
    """A bare surface, measured in points from its top left corner."""
    figure, axes = style.new_axes(width, height, (0, 0, 0, 0))
    axes.set(xlim=(0, width), ylim=(height, 0))
    axes.set_axis_off()
    return figure, axes


def rule(axes: Axes, segments: Any, colour: Any = style.WASH, width: Any = 0.8, zorder: float = 0.6) -> None:
    axes.add_collection(
        LineCollection(segments, colors=colour, linewidths=width, zorder=zorder), autolim=False
    )


def label(axes: Axes, x: float, y: float, text: str, ha: str = "center", **more: Any) -> None:
    axes.text(x, y, text, ha=ha, va="center_baseline", **more)


def colour_bar(
    axes: Axes, left: float, right: float, top: float, shades: Colormap, labels: Mapping[float, str]
) -> None:
    """On a canvas. `labels` are by their share of the bar's length."""
    edges = np.linspace(left, right, 25)
    steps = [[(start, top), (end + 0.5, top)] for start, end in pairwise(edges)]
    rule(axes, steps, shades(np.linspace(0, 1, len(steps))), width=8)
    for share, text in labels.items():
        label(axes, left + share * (right - left), top + 14, text, color=style.MUTED)

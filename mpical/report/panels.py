"""Lays figures out quickly. Above all, a panel for each antenna is drawn in one pair of axes."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from mpical.arrays import Array
from mpical.errors import optional
from mpical.report.quantities import Range, inside

Inches = tuple[float, float]
PANEL_INCHES = 1.7, 1.25
WIDTH, HEIGHT = 0.9, 0.77
"""Of a panel, in a cell of 1 by 1."""
ABOVE, BELOW, LEFT = (0, 1), (0, -1), (-1, 0)
GAP_POINTS, CAPITAL_HEIGHT = 4, 0.73


def new_figure(inches: Inches, layout: str | None = "constrained") -> Any:
    return optional("matplotlib.figure", "Figures").Figure(inches, dpi=100, layout=layout)


def framed(inches: Inches, *margins: float) -> Any:
    """Return a figure with these inches to the left, below, to the right and above its axes.

    That takes half as long to draw as one that finds its own layout.
    """
    figure = new_figure(inches, layout=None)
    left, bottom, right, top = np.minimum(0.3, np.divide(margins, 2 * tuple(inches)))
    figure.subplots_adjust(left, bottom, 1 - right, 1 - top)
    return figure


class PanelGrid:
    def __init__(self, names: list[str], x_limits: Range, y_limits: Range) -> None:
        self.names, self.x_limits, self.y_limits = names, x_limits, y_limits
        self.n_across = math.ceil(math.sqrt(len(names)))
        self.n_down = math.ceil(len(names) / self.n_across)
        rows, self.lefts = np.divmod(np.arange(len(names)), self.n_across)
        self.bottoms = self.n_down - 1 - rows
        self.scales = np.tile(np.array(y_limits, float), (len(names), 1))
        """(n_panel, 2): the values at the bottom and the top of each."""

    def x(self, values: Array) -> Array:
        """Return the (n, n_panel) places of (n,) values."""
        return self.lefts + WIDTH * (values[:, None] - self.x_limits[0]) / np.ptp(self.x_limits)

    def y(self, values: Array, outside: float | None = None) -> Array:
        """Return the places of (n, n_panel) values. By default, those outside go to the edge."""
        shares = (values - self.scales[:, 0]) / np.ptp(self.scales, axis=1)
        clipped = shares.clip(0, 1)
        shown = clipped if outside is None else np.where(clipped == shares, clipped, outside)
        return self.bottoms + HEIGHT * shown

    def draw(
        self, title: str, x_label: str, y_label: str, inches: Inches | None, background: str = ""
    ) -> Any:
        """Return a new figure's axes, with each panel's name and frame, and the outer ticks."""
        scale = max(1, 4 / self.n_across)
        width, height = inches or (
            scale * PANEL_INCHES[0] * self.n_across + 2.3,
            scale * PANEL_INCHES[1] * self.n_down + 1.1,
        )
        figure = framed((width, height), 0.9, 0.65, 1.4, 0.45)
        figure.suptitle(title, y=1 - 0.12 / height, fontweight="bold")
        figure.supxlabel(x_label, y=0.1 / height, fontsize=10)
        figure.supylabel(y_label, x=0.1 / width, fontsize=10)
        axes = figure.add_subplot(frameon=False, xticks=[], yticks=[])
        write(axes, self.lefts + WIDTH / 2, self.bottoms + HEIGHT, self.names, ABOVE)
        if background:
            for panel in range(len(self.names)):
                self._shade(axes, panel, background)
        x = self.lefts[:, None] + [0, 0, WIDTH, np.nan]
        y = self.bottoms[:, None] + [HEIGHT, 0, 0, np.nan]
        axes.plot(x.ravel(), y.ravel(), color="k", linewidth=0.8, clip_on=False)
        x, labels = _ticks(self.x_limits, WIDTH, self.n_across)
        write(axes, x, 0 * x, labels, BELOW)
        y, labels = _ticks(self.y_limits, HEIGHT, self.n_down)
        write(axes, 0 * y, y, labels, LEFT)
        style = {"color": "k", "linestyle": "", "markersize": 3, "clip_on": False}
        axes.plot(x, 0 * x, marker=3, **style)
        axes.plot(0 * y, y, marker=0, **style)
        axes.axis([0, self.n_across - 1 + WIDTH, 0, self.n_down])
        return axes

    def note(self, axes: Any, panel: int, words: str) -> None:
        place = self.lefts[panel] + WIDTH / 2, self.bottoms[panel] + 0.97 * HEIGHT
        box = {"color": "white", "alpha": 0.8, "pad": 1}
        axes.text(*place, words, ha="center", va="top", fontsize=8, bbox=box)

    def give_own_scale(self, axes: Any, panel: int, limits: Range) -> None:
        self.scales[panel] = limits
        self._shade(axes, panel, "#fdeee4")
        self.note(axes, panel, f"own scale: {limits[0]:.3g} to {limits[1]:.3g}")

    def _shade(self, axes: Any, panel: int, colour: str) -> None:
        x, y = self.lefts[panel] + np.array([0, WIDTH]), self.bottoms[panel] + np.array([0, HEIGHT])
        axes.fill(x[[0, 1, 1, 0]], y[[0, 0, 1, 1]], color=colour, linewidth=0, zorder=0)


def add_legend(axes: Any, marks: dict[str, tuple[str, str]], **place: Any) -> None:
    """`marks` has each label's marker and colour."""
    handles = [axes.plot([], marker, color=colour)[0] for marker, colour in marks.values()]
    legend = axes.figure.legend(handles, ["-"] * len(marks), frameon=False, **place)
    for text, label in zip(legend.texts, marks, strict=True):
        text.set_text(label)  # Given at first, one that starts with an underscore is dropped.


def span(values: list[Array]) -> tuple[float, float]:
    """Return a range that holds the finite values of arrays of any shape, and is never empty."""
    finite = np.concatenate([array[np.isfinite(array)] for array in values])
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    margin = max(0.05 * (high - low), 1e-9 * abs(high)) if high > low else 0.05 * abs(high) or 1
    return low - margin, high + margin


def make_logarithmic(axes: Any) -> None:
    """Its usual labels are mathematics, which the style does not read."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")


def label_axis(axes: Any, names: list[str], is_below: bool) -> None:
    """Write names at 0, 1, 2 and so on, below the axes or else to their left."""
    step = math.ceil(len(names) / 80)
    places = np.arange(0, len(names), step)
    (axes.xaxis if is_below else axes.yaxis).set_ticks([])
    frame = axes.get_xaxis_transform() if is_below else axes.get_yaxis_transform()
    x, y = (places, 0 * places) if is_below else (0 * places, places)
    write(axes, x, y, names[::step], BELOW if is_below else LEFT, 7, is_below, frame)


def write(
    axes: Any,
    x: Array,
    y: Array,
    texts: Sequence[str],
    side: tuple[int, int],
    points: int = 9,
    is_turned: bool = False,
    frame: Any = None,
) -> None:
    """Write texts beside (n,) places, as outlines: ticks and texts take 100 times as long each."""
    outlines = [_outline(text, side, points, is_turned) for text in texts]
    labels = optional("matplotlib.collections", "Figures").PathCollection(
        outlines, [1], offsets=np.transpose([x, y]), offset_transform=frame or axes.transData
    )
    identity = optional("matplotlib.transforms", "Figures").IdentityTransform()
    labels.set(transform=identity, facecolor="k", linewidth=0, clip_on=False, snap=False)
    labels.texts = list(texts)
    axes.add_collection(labels, autolim=False)


@lru_cache(1024)
def _outline(text: str, side: tuple[int, int], points: int, is_turned: bool) -> Any:
    letters = optional("matplotlib.textpath", "Figures").TextPath((0, 0), text, points)
    half = np.array([letters.vertices[:, 0].max(initial=0), CAPITAL_HEIGHT * points]) / 2
    corners = letters.vertices - half
    if is_turned:
        corners, half = corners[:, ::-1] * [-1, 1], half[::-1]
    path = optional("matplotlib.path", "Figures").Path
    return path(corners + side * (half + GAP_POINTS), letters.codes)


def _ticks(limits: Range, length: float, n_panels: int) -> tuple[Array, list[str]]:
    """Return the places and labels of round values, for each panel of a row or a column."""
    locator = optional("matplotlib.ticker", "Figures").MaxNLocator(3, steps=[1, 2, 5, 10])
    values = locator.tick_values(*limits)
    values = values[inside(values, limits)]
    places = np.arange(n_panels)[:, None] + length * (values - limits[0]) / np.ptp(limits)
    return places.ravel(), [f"{value + 0:.10g}" for value in values] * n_panels

"""What every figure shares. Nothing here needs a screen, and no name is read as mathematics."""

import contextlib
import hashlib
import io
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpical.arrays import Array
from mpical.errors import optional

COLOURS = {"XX": "#0072b2", "YY": "#d55e00", "XY": "#009e73", "YX": "#cc79a7"}
STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
PANEL_INCHES = 1.9, 1.4


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    with optional("matplotlib", "Figures").rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(inches: tuple[float, float], layout: str | None = "constrained") -> Any:
    return optional("matplotlib.figure", "Figures").Figure(inches, dpi=100, layout=layout)


def as_png(figure: Any) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", pil_kwargs={"compress_level": 3})
    return file.getvalue()


def file_name(text: str) -> str:
    """Return a name that is safe in a folder and a shell. Texts that differ get names that do."""
    safe = re.sub(r"[^\w+=.,-]|^[.-]", "_", text)[:60]
    mark = hashlib.sha1(text.encode(errors="replace"), usedforsecurity=False).hexdigest()[:6]
    return safe if safe == text and safe else f"{safe}_{mark}"


def colour_of(name: str) -> str:
    return COLOURS.get(name.translate(str.maketrans("RL", "XY")), COLOURS["XX"])


def panels(
    names: list[str], title: str, x_label: str, y_label: str, inches: tuple[float, float] | None
) -> tuple[Any, list[Any]]:
    """Return a figure with a panel for each name. Fixed margins are many times as fast."""
    n_across = math.ceil(math.sqrt(len(names)))
    n_down = math.ceil(len(names) / n_across)
    scale = max(1, 4 / n_across)
    width, height = inches or (
        scale * PANEL_INCHES[0] * n_across + 2,
        scale * PANEL_INCHES[1] * n_down + 1.3,
    )
    figure = new_figure((width, height), layout=None)
    left, right = min(0.3, 0.9 / width), 1 - min(0.3, 1.1 / width)
    margin = min(0.3, 0.65 / height)
    edges = {"left": left, "right": right, "bottom": margin, "top": 1 - margin}
    grid = figure.add_gridspec(n_down, n_across, wspace=0.1, hspace=0.3, **edges)
    axes = [figure.add_subplot(grid[index]) for index in range(len(names))]
    for n, panel in enumerate(axes):
        panel.set_title(names[n], fontsize=9, y=1, pad=2)
        panel.locator_params(nbins=3)
        panel.tick_params(labelleft=n % n_across == 0, labelbottom=n + n_across >= len(names))
    figure.suptitle(title, y=1 - 0.12 / height, fontweight="bold")
    figure.supxlabel(x_label, y=0.1 / height, fontsize=10)
    figure.supylabel(y_label, x=0.1 / width, fontsize=10)
    return figure, axes


def limits(values: list[Array]) -> tuple[float, float]:
    """Return a range that holds the finite values of arrays of any shape, and is never empty."""
    finite = np.concatenate([array[np.isfinite(array)] for array in values])
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    margin = max(0.05 * (high - low), 1e-9 * abs(high)) if high > low else 0.05 * abs(high) or 1
    return low - margin, high + margin


def label_antennas(axis: Any, names: list[str], **style: Any) -> None:
    step = math.ceil(len(names) / 80)
    axis.set_ticks(range(0, len(names), step), names[::step], fontsize=7, **style)


def draw_cells(axes: Any, x: Array, y: Array, values: Array, **style: Any) -> Any:
    """Colour cells by (len(x), len(y)) values. Gaps between scans and windows stay empty."""
    (x_edges, across), (y_edges, up) = _cells(x), _cells(y)
    padded = np.pad(values.astype(float), (0, 1), constant_values=np.nan)
    return axes.pcolorfast(x_edges, y_edges, np.ma.masked_invalid(padded[across][:, up].T), **style)


def _cells(centres: Array) -> tuple[Array, Array]:
    """Return (n + 1,) ascending edges, and (n,) the index of the centre between them, or -1."""
    points, order = np.unique(centres, return_index=True)
    reach = np.median(np.diff(points)) if len(points) > 1 else 1.0
    between = (points[1:] + points[:-1]) / 2
    is_gap = np.diff(points) > 2 * reach
    lows = np.append(points[0] - reach / 2, np.where(is_gap, points[1:] - reach / 2, between))
    highs = np.append(np.where(is_gap, points[:-1] + reach / 2, between), points[-1] + reach / 2)
    edges = np.unique([lows, highs])
    shown = np.full(len(edges) - 1, -1)
    shown[edges.searchsorted(lows)] = order
    return edges, shown

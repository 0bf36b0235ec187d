"""The usual figures of a term, and what all figures share. None needs a screen."""

import contextlib
import hashlib
import importlib.util
import io
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array, slices
from mpical.errors import optional
from mpical.gains.read import StoredWindow
from mpical.report.panels import PanelGrid, add_legend, framed, label_axis, make_logarithmic, span
from mpical.report.quantities import EVERYTHING, Quantity, Range, Series, read_quantities
from mpical.report.survey import Survey
from mpical.report.text import utc

COLOURS = {"XX": "#0072b2", "YY": "#d55e00", "XY": "#009e73", "YX": "#cc79a7"}
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
"""For fields. Those who are colour-blind can tell these apart."""
STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
MOST_PANELS, MOST_TRACES, MOST_BARS, MOST_NAMED = 64, 8, 300, 16
WILD_RANGES = 2.0
"""An antenna is wild if it strays from the usual range by this many times that range."""
Figures = Iterator[tuple[str, Callable[[], Any]]]
"""Names, and functions that draw."""


class Trace(NamedTuple):
    label: str
    colour: str
    marker: str
    x: Array
    values: Array
    errors: Array
    """x is (n,), and the others (n, n_ant)."""


def field_colour(names: Sequence[str], name: str) -> str:
    return PALETTE[names.index(name) % len(PALETTE)]


def can_draw() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    """Set the style, in which no name is read as mathematics."""
    with optional("matplotlib", "Figures").rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def as_png(figure: Any) -> bytes:
    """Without the alpha channel that `savefig` writes, it takes half as long to compress."""
    canvas = optional("matplotlib.backends.backend_agg", "Figures").FigureCanvasAgg(figure)
    canvas.draw()
    image = optional("PIL.Image", "Figures").fromarray(np.asarray(canvas.buffer_rgba()))
    image.convert("RGB").save(file := io.BytesIO(), "png", compress_level=3)
    return file.getvalue()


def file_name(text: str) -> str:
    """Return a name that is safe in a folder and a shell. Texts that differ get names that do."""
    safe = re.sub(r"[^\w+=.,-]|^[.-]", "_", text)[:60]
    mark = hashlib.sha1(text.encode(errors="replace"), usedforsecurity=False).hexdigest()[:6]
    return safe if safe == text and safe else f"{safe}_{mark}"


def time_axis(time_s: Array) -> tuple[float, float, str]:
    """Return the zero and the unit, in seconds, and the label of an axis for (n,) times."""
    zero_s = np.floor(time_s.min())
    unit, unit_s = ("Hours", 3600) if np.ptp(time_s) > 7200 else ("Minutes", 60)
    return zero_s, unit_s, f"{unit} from {utc(zero_s)} UTC"


@dataclass
class Painter:
    survey: Survey
    times: Range = EVERYTHING
    freqs: Range = EVERYTHING
    colourmap: str | None = None
    inches: tuple[float, float] | None = None
    antennas: list[int] = field(default_factory=list)
    """Those to draw; by default, all."""
    limits: dict[str, Range] = field(default_factory=dict)
    """For quantities, by name, in the units that are drawn."""
    fields: Sequence[str] = ()
    """Names, in the order in which they take their colours."""

    def __post_init__(self) -> None:
        self.antennas = self.antennas or list(range(len(self.survey.antennas)))
        self.names = [self.survey.antennas[antenna] for antenna in self.antennas]
        time_s = np.concatenate([window.time_s for window in self.survey.term.gain_windows])
        self.zero_s, self.unit_s, time_label = time_axis(time_s)
        self.labels = {"time": time_label, "freq": "Frequency (MHz)"}

    def every_figure(self) -> Figures:
        """Yield those of each direction, in a folder if there are several, then flags and χ²."""
        directions, has_any = self.survey.directions, False
        for index, direction in enumerate(directions):
            folder = f"{index}-{file_name(direction)}/" if len(directions) > 1 else ""
            for name, draw in self.figures(index):
                has_any = True
                yield folder + file_name(name), draw
        if has_any:
            yield "flags", self.flags
            if self.survey.chi2.any():
                yield "chi2", self.chi2

    def figures(self, direction: int) -> Figures:
        quantities = read_quantities(self.survey.term, direction, self.times, self.freqs)
        values = [s.values[np.isfinite(s.values)] for q in quantities for s in q.series]
        if len(self.survey.directions) > 1 and all(np.isin(x, (0, 1)).all() for x in values):
            return  # The direction is pinned to the identity.
        painter = self
        if any(quantity.is_shared for quantity in quantities):
            survey = replace(self.survey, antennas=["All antennas"])
            painter = replace(self, survey=survey, antennas=[0])
        yield from painter._figures_of(quantities, direction)

    def _figures_of(self, quantities: list[Quantity], direction: int) -> Figures:
        survey, has_directions = self.survey, len(self.survey.directions) > 1
        for quantity in quantities:
            name, series = quantity.name, quantity.series
            title = f"{survey.term.name}: {name.replace('_', ' ')}"
            title += f" towards {survey.directions[direction]}" if has_directions else ""
            title += " (thinned)" if quantity.is_thinned else ""
            varying = [axis for axis in self.labels if np.ptp(self._x(axis, *series))]
            if not varying:
                yield f"{name}-antenna", partial(self._by_antenna, quantity, title)
            for part in slices(len(self.antennas), MOST_PANELS):
                page = self.antennas[part]
                end = f"-from{page[0]}" if len(self.antennas) > MOST_PANELS else ""
                for axis in varying:
                    yield f"{name}-{axis}{end}", partial(self._against, quantity, title, axis, page)
                if len(varying) == 2:
                    for label in dict.fromkeys(s.label for s in series):
                        draw = partial(self._waterfall, quantity, f"{title}, {label}", label, page)
                        yield "-".join(filter(None, [name, "waterfall", label])) + end, draw

    def _x(self, axis: str, *parts: Series | StoredWindow) -> Array:
        """Return the times or frequencies of some parts, end to end, in the units of `labels`."""
        if axis == "time":
            return (np.concatenate([part.time_s for part in parts]) - self.zero_s) / self.unit_s
        return np.concatenate([part.freq_hz for part in parts]) / 1e6

    def _against(self, quantity: Quantity, title: str, axis: str, page: list[int]) -> Any:
        """The panels share a scale, but for any whose values would flatten the others."""
        traces, fixed = self._traces(quantity, axis), self.limits.get(quantity.name)
        every, names = np.concatenate([trace.values for trace in traces]), self.survey.antennas
        is_wild, shared = _wild_antennas(every), fixed or self._shared_span(every)
        grid = PanelGrid([names[a] for a in page], span([trace.x for trace in traces]), shared)
        axes = grid.draw(title, self.labels[axis], _label(quantity), self.inches)
        for panel, antenna in enumerate(page):
            if np.isnan(every[:, antenna]).all():
                grid.note(axes, panel, "flagged")
            elif is_wild[antenna] and not fixed and not is_wild[self.antennas].all():
                grid.give_own_scale(axes, panel, span([every[:, antenna]]))
        for trace in traces:
            values, errors = trace.values[:, page], trace.errors[:, page]
            x, y = grid.x(trace.x), grid.y(values, outside=np.nan)
            _draw_points(axes, trace, x, y, grid.y(values - errors), grid.y(values + errors))
        return _with_legend(axes, traces)

    def _shared_span(self, values: Array) -> Range:
        """Return the range of (n, n_ant) values on the chosen antennas, less any wild ones."""
        is_wild = _wild_antennas(values)
        return span([values[:, [a for a in self.antennas if not is_wild[a]] or self.antennas]])

    def _traces(self, quantity: Quantity, axis: str) -> list[Trace]:
        """Colour tells the hands apart, unless there are several fields. Then markers do."""
        points = defaultdict(list)
        for series in quantity.series:
            for name in dict.fromkeys(series.fields.tolist()):
                points[name, series.label].append(self._points(series, name, axis, quantity))
        names = list(dict.fromkeys([*self.fields, *(name for name, _ in points)]))
        has_fields, traces = len({name for name, _ in points}) > 1, []
        for (name, hands), parts in points.items():
            linear = hands.translate(str.maketrans("RL", "XY"))
            style = hands, COLOURS.get(linear, COLOURS["XX"]), "o"
            if has_fields:
                marker = "x" if linear.startswith("Y") else "o"
                style = f"{name[:12]} {hands}", field_colour(names, name), marker
            traces.append(Trace(*style, *map(np.concatenate, zip(*parts, strict=True))))
        return traces

    def _points(self, series: Series, name: str, axis: str, of: Quantity) -> tuple[Array, ...]:
        """Return a field's (n,) x, and (n, n_ant) values and errors, thinned on the other axis."""
        is_ours = series.fields == name
        x, values, errors = self._x(axis, series), series.values[is_ours], series.errors[is_ours]
        if axis == "time":
            x, values, errors = x[is_ours], values.swapaxes(0, 1), errors.swapaxes(0, 1)
        alive = np.flatnonzero(np.isfinite(values).any(axis=(1, 2)))
        n_traces, n_ant = max(1, 2 * MOST_TRACES // len(of.series)), values.shape[-1]
        kept = alive[:: max(1, math.ceil(len(alive) / n_traces))]
        values, errors = values[kept].reshape(-1, n_ant), errors[kept].reshape(-1, n_ant)
        return np.tile(x, len(kept)), values, errors

    def _by_antenna(self, quantity: Quantity, title: str) -> Any:
        figure, traces = self._by_name((10, 4), 1.4), self._traces(quantity, "time")
        axes = figure.add_subplot(title=title, ylabel=_label(quantity))
        for trace in traces:
            values, errors = trace.values[:, self.antennas], trace.errors[:, self.antennas]
            x = np.indices(values.shape)[1]
            _draw_points(axes, trace, x, values, values - errors, values + errors)
        axes.set_ylim(self.limits.get(quantity.name))
        label_axis(axes, self.names, is_below=True)
        return _with_legend(axes, traces)

    def _by_name(self, inches: tuple[float, float], right: float) -> Any:
        """Return a figure with room for the antennas' names below its axes."""
        return framed(self.inches or inches, 0.9, _name_inches(self.names), right, 0.4)

    def _waterfall(self, quantity: Quantity, title: str, label: str, page: list[int]) -> Any:
        names = [self.survey.antennas[antenna] for antenna in page]
        series = [part for part in quantity.series if part.label == label]
        n_ant = len(self.survey.antennas)
        low, high = self._shared_span(np.vstack([s.values.reshape(-1, n_ant) for s in series]))
        is_round = quantity.unit == "deg" and high - low > 270
        low, high = self.limits.get(quantity.name, (-180, 180) if is_round else (low, high))
        cmap = self.colourmap or ("twilight" if is_round else "viridis")
        cells = [(_cells(self._x("time", s)), _cells(self._x("freq", s))) for s in series]
        every_edge = (np.concatenate([of[axis][0] for of in cells]) for axis in (0, 1))
        grid = PanelGrid(names, *((edges.min(), edges.max()) for edges in every_edge))
        axes = grid.draw(title, self.labels["time"], self.labels["freq"], self.inches, "#bbbbbb")
        for part, ((x_edges, across), (y_edges, up)) in zip(series, cells, strict=True):
            x, y = grid.x(x_edges), grid.y(y_edges[:, None])
            for panel, antenna in enumerate(page):
                z = _in_cells(part.values[..., antenna], across, up)
                image = axes.pcolormesh(x[:, panel], y[:, panel], z, vmin=low, vmax=high, cmap=cmap)
        return _with_colour_bar(image, f"{_label(quantity)}; grey has no solution")

    def flags(self) -> Any:
        survey, n_ant = self.survey, len(self.antennas)
        inches = self.inches or (11, min(10, 2 + 0.1 * n_ant))
        figure = framed(inches, _name_inches(self.names), 0.55, 1.1, 0.5)
        figure.subplots_adjust(wspace=0.05)
        figure.suptitle(f"{survey.term.name}: gains flagged", fontweight="bold")
        for axes, axis in zip(figure.subplots(1, 2, sharey=True), self.labels, strict=True):
            # Windows that share a time or a frequency are averaged.
            x, index = np.unique(self._x(axis, *survey.term.gain_windows), return_inverse=True)
            shares = np.concatenate(survey.flagged_along[axis])[:, self.antennas]
            mean = np.zeros((len(x), n_ant))
            np.add.at(mean, index, shares / np.bincount(index)[index, None])
            (x_edges, across), (y_edges, up) = _cells(x), _cells(np.arange(n_ant))
            z = _in_cells(100 * mean, across, up)
            image = axes.pcolorfast(x_edges, y_edges, z, cmap="Reds", vmin=0, vmax=100)
            axes.set(xlabel=self.labels[axis], facecolor="#bbbbbb")
        label_axis(figure.axes[0], self.names, is_below=False)
        axes.invert_yaxis()
        return _with_colour_bar(image, "Flagged (%)")

    def chi2(self) -> Any:
        survey, figure = self.survey, self._by_name((11, 3), 0.2)
        axes = figure.add_subplot(title=f"{survey.term.name}: χ² on each antenna's baselines")
        chi2 = survey.chi2[self.antennas]
        edges = np.add.outer(range(len(chi2)), [-0.4, 0.4]).ravel()
        axes.stairs(np.outer(chi2, [1, 0]).ravel()[:-1], edges, fill=True, color=COLOURS["XX"])
        if chi2.max() > 10 * np.median(chi2) > 0:
            make_logarithmic(axes)
        axes.set(ylabel="Mean of w·|residual|²", xmargin=0.01)
        label_axis(axes, self.names, is_below=True)
        return figure


def _label(quantity: Quantity) -> str:
    words = "TEC" if quantity.unit == "TECU" else quantity.name.replace("_", " ").capitalize()
    return f"{words} ({quantity.unit})" if quantity.unit else words


def _wild_antennas(values: Array) -> Array:
    """Return (n_ant,): whose (n, n_ant) values reach far beyond the range that most keep to."""
    lows = np.fmin.reduce(values, initial=np.inf)
    highs = np.fmax.reduce(values, initial=-np.inf)
    if not (is_alive := np.isfinite(lows) & np.isfinite(highs)).any():
        return is_alive
    low, high = np.percentile(lows[is_alive], 25), np.percentile(highs[is_alive], 75)
    reach = WILD_RANGES * (high - low)
    return is_alive & (reach > 0) & ((lows < low - reach) | (highs > high + reach))


def _draw_points(axes: Any, trace: Trace, x: Array, y: Array, low: Array, high: Array) -> None:
    """All four are (n, n_ant). The error bars are one line, broken by NaNs, which is fast."""
    is_few = len(x) <= MOST_BARS
    if is_few and trace.errors.any():
        bars = np.stack([low, high, np.full(x.shape, np.nan)], axis=-1)
        axes.plot(x.repeat(3), bars.ravel(), color=trace.colour, linewidth=0.7, alpha=0.6)
    size, edge = 4 if len(x) < 70 else 2.5 if is_few else 1.5, 0.7 * (trace.marker == "x")
    style = {"color": trace.colour, "markersize": size, "markeredgewidth": edge}
    axes.plot(x.ravel(), y.ravel(), trace.marker, **style)


def _with_legend(axes: Any, traces: list[Trace]) -> Any:
    if marks := {t.label: (t.marker, t.colour) for t in traces[:MOST_NAMED] if t.label}:
        add_legend(axes, marks, loc="center right", fontsize=8, handletextpad=0)
    return axes.figure


def _name_inches(names: list[str]) -> float:
    return 0.25 + 0.065 * max(map(len, names))


def _with_colour_bar(image: Any, label: str) -> Any:
    figure, width = image.figure, image.figure.get_figwidth()
    figure.colorbar(image, figure.add_axes([1 - 0.95 / width, 0.2, 0.15 / width, 0.6]), label=label)
    return figure


def _in_cells(values: Array, across: Array, up: Array) -> Array:
    """Return (len(up), len(across)) of some (n_x, n_y) values, masked where an index is -1."""
    padded = np.pad(values.astype(float), (0, 1), constant_values=np.nan)
    return np.ma.masked_invalid(padded[across][:, up].T)


def _cells(centres: Array) -> tuple[Array, Array]:
    """Return (n + 1,) ascending edges, and (n,) the index of the centre between them, or -1.

    The gaps between scans and windows get -1, and so stay empty.
    """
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

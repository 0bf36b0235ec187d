"""The figures that a term gets when nothing else is asked for."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mpical.arrays import Array, slices
from mpical.gains.read import StoredWindow
from mpical.report import drawing
from mpical.report.quantities import EVERYTHING, Quantity, Range, Series, read_quantities
from mpical.report.survey import Survey
from mpical.report.text import utc

MOST_PANELS, MOST_TRACES, MOST_BARS = 64, 8, 300
Figures = Iterator[tuple[str, Callable[[], Any]]]
"""Names, and functions that draw."""


@dataclass
class Painter:
    survey: Survey
    times: Range = EVERYTHING
    freqs: Range = EVERYTHING
    colourmap: str | None = None
    inches: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        time_s = np.concatenate([window.time_s for window in self.survey.term.gain_windows])
        self.zero_s = np.floor(time_s.min())
        unit, self.unit_s = ("Hours", 3600) if np.ptp(time_s) > 7200 else ("Minutes", 60)
        self.labels = {"time": f"{unit} from {utc(self.zero_s)} UTC", "freq": "Frequency (MHz)"}

    def every_figure(self) -> Figures:
        """Yield those of each direction, in a folder if there are several, then flags and χ²."""
        directions, has_any = self.survey.directions, False
        for index, direction in enumerate(directions):
            folder = f"{index}-{drawing.file_name(direction)}/" if len(directions) > 1 else ""
            for name, draw in self.figures(index):
                has_any = True
                yield folder + drawing.file_name(name), draw
        if has_any:
            yield "flags", self.flags
            if self.survey.chi2.any():
                yield "chi2", self.chi2

    def figures(self, direction: int) -> Figures:
        survey, has_directions = self.survey, len(self.survey.directions) > 1
        quantities = read_quantities(survey.term, direction, self.times, self.freqs)
        values = [s.values[np.isfinite(s.values)] for q in quantities for s in q.series]
        if has_directions and all(np.isin(array, (0, 1)).all() for array in values):
            return  # The direction is pinned to the identity.
        for quantity in quantities:
            name, series = quantity.name, quantity.series
            title = f"{survey.term.name}: {name.replace('_', ' ')}"
            title += f" towards {survey.directions[direction]}" if has_directions else ""
            title += " (thinned)" if quantity.is_thinned else ""
            varying = [axis for axis in self.labels if np.ptp(self._x(axis, *series))]
            if not varying:
                yield f"{name}-antenna", partial(self._by_antenna, quantity, title)
            for page in slices(len(survey.antennas), MOST_PANELS):
                end = f"-from{page.start}" if len(survey.antennas) > MOST_PANELS else ""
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

    def _against(self, quantity: Quantity, title: str, axis: str, page: slice) -> Any:
        figure, panels = drawing.panels(
            self.survey.antennas[page], title, self.labels[axis], _label(quantity), self.inches
        )
        points = [self._points(series, axis, len(quantity.series)) for series in quantity.series]
        x_limits = drawing.limits([x for x, _, _ in points])
        y_limits = drawing.limits([values for _, values, _ in points])
        for antenna, axes in enumerate(panels, page.start):
            for series, (x, values, errors) in zip(quantity.series, points, strict=True):
                _draw_points(axes, series.label, x, values[:, antenna], errors[:, antenna])
            if all(np.isnan(values[:, antenna]).all() for _, values, _ in points):
                axes.text(0.5, 0.5, "flagged", color="grey", ha="center", transform=axes.transAxes)
            axes.set(xlim=x_limits, ylim=y_limits)
        _add_legend(figure, panels[0])
        return figure

    def _points(self, series: Series, axis: str, n_series: int) -> tuple[Array, Array, Array]:
        """Return (n,) x, and (n, n_ant) values and errors, at a few points of the other axis."""
        x, values, errors = self._x(axis, series), series.values, series.errors
        if axis == "time":
            values, errors = values.swapaxes(0, 1), errors.swapaxes(0, 1)
        alive = np.flatnonzero(np.isfinite(values).any(axis=(1, 2)))
        n_traces, n_ant = max(1, 2 * MOST_TRACES // n_series), values.shape[-1]
        kept = alive[:: max(1, math.ceil(len(alive) / n_traces))]
        values, errors = values[kept].reshape(-1, n_ant), errors[kept].reshape(-1, n_ant)
        return np.tile(x, len(kept)), values, errors

    def _by_antenna(self, quantity: Quantity, title: str) -> Any:
        figure = drawing.new_figure(self.inches or (10, 4))
        axes = figure.add_subplot(title=title, ylabel=_label(quantity))
        for series in quantity.series:
            x = np.broadcast_to(np.arange(series.values.shape[-1]), series.values.shape)
            _draw_points(
                axes, series.label, x.ravel(), series.values.ravel(), series.errors.ravel()
            )
        drawing.label_antennas(axes.xaxis, self.survey.antennas, rotation=90)
        _add_legend(figure, axes, "outside right upper")
        return figure

    def _waterfall(self, quantity: Quantity, title: str, label: str, page: slice) -> Any:
        names, series = self.survey.antennas[page], [s for s in quantity.series if s.label == label]
        figure, panels = drawing.panels(
            names, title, self.labels["time"], self.labels["freq"], self.inches
        )
        low, high = drawing.limits([part.values for part in series])
        is_round = quantity.unit == "deg" and high - low > 270
        low, high = (-180, 180) if is_round else (low, high)
        cmap = self.colourmap or ("twilight" if is_round else "viridis")
        for antenna, axes in enumerate(panels, page.start):
            for part in series:
                x, y, z = self._x("time", part), self._x("freq", part), part.values[..., antenna]
                image = drawing.draw_cells(axes, x, y, z, vmin=low, vmax=high, cmap=cmap)
            axes.set(facecolor="#bbbbbb")
            left, right, bottom, top = np.transpose([shown.get_extent() for shown in axes.images])
            axes.axis([left.min(), right.max(), bottom.min(), top.max()])
        width = figure.get_figwidth()
        bar = figure.add_axes([1 - 0.95 / width, 0.2, 0.15 / width, 0.6])
        figure.colorbar(image, cax=bar, label=f"{_label(quantity)}; grey has no solution")
        return figure

    def flags(self) -> Any:
        survey, n_ant = self.survey, len(self.survey.antennas)
        figure = drawing.new_figure(self.inches or (11, min(10, 2 + 0.12 * n_ant)))
        figure.suptitle(f"{survey.term.name}: gains flagged", fontweight="bold")
        for axes, axis in zip(figure.subplots(1, 2, sharey=True), self.labels, strict=True):
            # Windows that share a time or a frequency are averaged.
            x, index = np.unique(self._x(axis, *survey.term.gain_windows), return_inverse=True)
            shares, mean = np.concatenate(survey.flagged_along[axis]), np.zeros((len(x), n_ant))
            np.add.at(mean, index, shares / np.bincount(index)[index, None])
            y = np.arange(n_ant)
            image = drawing.draw_cells(axes, x, y, 100 * mean, cmap="Reds", vmin=0, vmax=100)
            axes.set(xlabel=self.labels[axis], facecolor="#bbbbbb")
        drawing.label_antennas(axes.yaxis, survey.antennas)
        axes.invert_yaxis()
        figure.colorbar(image, label="Flagged (%)")
        return figure

    def chi2(self) -> Any:
        survey, figure = self.survey, drawing.new_figure(self.inches or (11, 3))
        axes = figure.add_subplot(title=f"{survey.term.name}: χ² on each antenna's baselines")
        axes.bar(range(len(survey.antennas)), survey.chi2, color=drawing.COLOURS["XX"])
        axes.set(ylabel="Mean of w·|residual|²", xmargin=0.01)
        drawing.label_antennas(axes.xaxis, survey.antennas, rotation=90)
        return figure


def _label(quantity: Quantity) -> str:
    words = "TEC" if quantity.unit == "TECU" else quantity.name.replace("_", " ").capitalize()
    return f"{words} ({quantity.unit})" if quantity.unit else words


def _draw_points(axes: Any, label: str, x: Array, values: Array, errors: Array) -> None:
    """All three arrays are (n,). The error bars are one line, broken by NaNs, which is fast."""
    colour, is_few = drawing.colour_of(label), len(x) <= MOST_BARS
    if is_few and errors.any():
        bars = np.column_stack([values - errors, values + errors, np.full(len(x), np.nan)])
        axes.plot(x.repeat(3), bars.ravel(), color=colour, linewidth=0.7, alpha=0.6)
    size = 4 if len(x) < 70 else 2.5 if is_few else 1.5
    axes.plot(x, values, "o", color=colour, label=label, markersize=size, markeredgewidth=0)


def _add_legend(figure: Any, axes: Any, loc: str = "center right") -> None:
    if marks := {line.get_label(): line for line in axes.lines if line.get_label()[:1] not in "_"}:
        legend = figure.legend(marks.values(), marks, loc=loc, frameon=False)
        for handle in legend.legend_handles:
            handle.set_markersize(6)

"""The figures that a term gets when nothing else is asked for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mpical.arrays import Array, slices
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
        time_s = np.concatenate([own.time_s for own in self.survey.sources])
        self.zero_s = np.floor(time_s.min())
        unit, self.unit_s = ("Hours", 3600) if np.ptp(time_s) > 7200 else ("Minutes", 60)
        self.labels = {"time": f"{unit} from {utc(self.zero_s)} UTC", "freq": "Frequency (MHz)"}

    def figures(self, direction: int) -> Figures:
        survey = self.survey
        quantities = read_quantities(survey.groups, direction, self.times, self.freqs)
        values = [s.values[np.isfinite(s.values)] for own in quantities for s in own.series]
        is_pinned = survey.directions[1:] and all(np.isin(own, (0, 1)).all() for own in values)
        for own in [] if is_pinned else quantities:
            title = f"{survey.name}: {own.name.replace('_', ' ')}"
            title += f" towards {survey.directions[direction]}" if survey.directions[1:] else ""
            title += " (thinned)" if own.is_thinned else ""
            varying = [
                axis
                for axis in self.labels
                if np.ptp(np.concatenate([self._x(series, axis) for series in own.series]))
            ]
            if not varying:
                yield f"{own.name}-antenna", partial(self._by_antenna, own, title)
            for page in slices(len(survey.antennas), MOST_PANELS):
                ending = f"-from{page.start}" if len(survey.antennas) > MOST_PANELS else ""
                for axis in varying:
                    yield (
                        f"{own.name}-{axis}{ending}",
                        partial(self._against, own, title, axis, page),
                    )
                for label in dict.fromkeys(s.label for s in own.series) if varying[1:] else ():
                    name = "-".join(filter(None, [own.name, "waterfall", label])) + ending
                    yield name, partial(self._waterfall, own, f"{title}, {label}", label, page)

    def _x(self, series: Any, axis: str) -> Array:
        return (
            (series.time_s - self.zero_s) / self.unit_s if axis == "time" else series.freq_hz / 1e6
        )

    def _against(self, quantity: Quantity, title: str, axis: str, page: slice) -> Any:
        figure, panels = drawing.panels(
            self.survey.antennas[page], title, self.labels[axis], _label(quantity), self.inches
        )
        points = [self._points(own, axis, len(quantity.series)) for own in quantity.series]
        x_limits = drawing.limits([x for x, _, _ in points])
        y_limits = drawing.limits([own for _, own, _ in points])
        for antenna, axes in enumerate(panels, page.start):
            for series, (x, values, errors) in zip(quantity.series, points, strict=True):
                _draw_points(axes, series.label, x, values[:, antenna], errors[:, antenna])
            if all(np.isnan(values[:, antenna]).all() for _, values, _ in points):
                axes.text(0.5, 0.5, "flagged", color="grey", ha="center", transform=axes.transAxes)
            axes.set(xlim=x_limits, ylim=y_limits)
        _add_legend(figure, panels[0])
        return figure

    def _points(self, series: Series, axis: str, n_series: int) -> tuple[Array, Array, Array]:
        """Return x, and (n, n_ant) values and errors, at a few places along the other axis."""
        x, arrays = self._x(series, axis), [series.values, series.errors]
        arrays = [own.swapaxes(0, 1) for own in arrays] if axis == "time" else arrays
        alive = np.flatnonzero(np.isfinite(arrays[0]).any(axis=(1, 2)))
        kept = alive[:: -(-len(alive) // max(1, 2 * MOST_TRACES // n_series)) or 1]
        values, errors = (own[kept].reshape(-1, own.shape[-1]) for own in arrays)
        return np.tile(x, len(kept)), values, errors

    def _by_antenna(self, quantity: Quantity, title: str) -> Any:
        figure = drawing.new_figure(self.inches or (10, 4))
        axes = figure.add_subplot(title=title, ylabel=_label(quantity))
        for own in quantity.series:
            x = np.broadcast_to(np.arange(own.values.shape[-1]), own.values.shape)
            _draw_points(axes, own.label, x.ravel(), own.values.ravel(), own.errors.ravel())
        drawing.label_antennas(axes.xaxis, self.survey.antennas, rotation=90)
        _add_legend(figure, axes, "outside right upper")
        return figure

    def _waterfall(self, quantity: Quantity, title: str, label: str, page: slice) -> Any:
        names, series = self.survey.antennas[page], [s for s in quantity.series if s.label == label]
        figure, panels = drawing.panels(
            names, title, self.labels["time"], self.labels["freq"], self.inches
        )
        low, high = drawing.limits([own.values for own in series])
        is_round = quantity.unit == "deg" and high - low > 270
        style: dict[str, Any] = {
            "vmin": -180 if is_round else low,
            "vmax": 180 if is_round else high,
        }
        style["cmap"] = self.colourmap or ("twilight" if is_round else "viridis")
        for antenna, axes in enumerate(panels, page.start):
            for own in series:
                x, y = self._x(own, "time"), self._x(own, "freq")
                image = drawing.draw_cells(axes, x, y, own.values[..., antenna], **style)
            axes.set(facecolor="#bbbbbb")
            axes.axis(_extent(axes))
        bar = figure.add_axes(
            [1 - 0.95 / figure.get_figwidth(), 0.2, 0.15 / figure.get_figwidth(), 0.6]
        )
        figure.colorbar(image, cax=bar, label=f"{_label(quantity)}; grey has no solution")
        return figure

    def flags(self) -> Any:
        survey = self.survey
        figure = drawing.new_figure(self.inches or (11, min(10, 2 + 0.12 * len(survey.antennas))))
        figure.suptitle(f"{survey.name}: gains flagged", fontweight="bold")
        antennas = np.arange(len(survey.antennas))
        shares = {"time": survey.flagged_in_time, "freq": survey.flagged_in_freq}
        for axes, (axis, own) in zip(
            figure.subplots(1, 2, sharey=True), shares.items(), strict=True
        ):
            x, at = np.unique(
                np.concatenate([self._x(s, axis) for s in survey.sources]), return_inverse=True
            )
            means = np.zeros((len(x), len(antennas)))
            np.add.at(means, at, np.concatenate(own) / np.bincount(at)[at, None])
            image = drawing.draw_cells(
                axes, x, antennas, 100 * means, cmap="Reds", vmin=0, vmax=100
            )
            axes.set(xlabel=self.labels[axis], facecolor="#bbbbbb")
        drawing.label_antennas(axes.yaxis, survey.antennas)
        axes.invert_yaxis()
        figure.colorbar(image, label="Flagged (%)")
        return figure

    def chi2(self) -> Any:
        survey, figure = self.survey, drawing.new_figure(self.inches or (11, 3))
        axes = figure.add_subplot(title=f"{survey.name}: χ² on each antenna's baselines")
        axes.bar(range(len(survey.antennas)), survey.chi2, color=drawing.COLOURS["XX"])
        axes.set(ylabel="Mean of w·|residual|²", xmargin=0.01)
        drawing.label_antennas(axes.xaxis, survey.antennas, rotation=90)
        return figure


def _label(quantity: Quantity) -> str:
    words = "TEC" if quantity.unit == "TECU" else quantity.name.replace("_", " ").capitalize()
    return f"{words} ({quantity.unit})" if quantity.unit else words


def _draw_points(axes: Any, label: str, x: Array, values: Array, errors: Array) -> None:
    colour, is_few = drawing.colour_of(label), len(x) <= MOST_BARS
    if is_few and errors.any():
        bars = np.column_stack([values - errors, values + errors, np.full(len(x), np.nan)])
        axes.plot(x.repeat(3), bars.ravel(), color=colour, linewidth=0.7, alpha=0.6)
    size = 4 if len(x) < 70 else 2.5 if is_few else 1.5
    axes.plot(x, values, "o", color=colour, label=label, markersize=size, markeredgewidth=0)


def _add_legend(figure: Any, axes: Any, place: str = "center right") -> None:
    if marks := {own.get_label(): own for own in axes.lines if own.get_label()[:1] not in "_"}:
        legend = figure.legend(marks.values(), marks, loc=place, frameon=False)
        for handle in legend.legend_handles:
            handle.set_markersize(6)


def _extent(axes: Any) -> list[float]:
    """Return limits that hold all of a panel's images."""
    extents = np.array([own.get_extent() for own in axes.images])
    return [extents[:, 0].min(), extents[:, 1].max(), extents[:, 2].min(), extents[:, 3].max()]

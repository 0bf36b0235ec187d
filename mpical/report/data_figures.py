"""Figures of a run's sample of the visibilities, and of the flux scale. A field has one colour."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.report.figures import MOST_NAMED, Figures, field_colour, time_axis
from mpical.report.panels import add_legend, framed, make_logarithmic, span
from mpical.report.quantities import EVERYTHING, Range, inside
from mpical.report.record import load_record
from mpical.sky.coordinates import LIGHT_SPEED
from mpical.solve.sample import DataSample, SampleJson
from mpical.storage.zarr_groups import our_attrs

SHOWN_SIGMAS = 6.0
MARGINS = 0.8, 0.5, 0.2, 0.85
Tables = dict[str, dict[str, Array]]


class FieldStyles(NamedTuple):
    """What the figures of all steps share."""

    names: list[str]
    calibrators: set[str]
    """The fields that had a model in any step; all of them if none had."""

    def colour(self, name: str) -> str:
        return field_colour(self.names, name)


def field_styles(stores: list[Path]) -> FieldStyles:
    samples = [record.sample for record in map(load_record, stores) if record]
    scaled = [flux["field"] for store in stores for flux in our_attrs(store).get("fluxes", [])]
    fields = [item for saved in samples for item in DataSample.from_json(saved).fields.items()]
    names = list(dict.fromkeys([*(name for name, _ in fields), *scaled]))
    modelled = {name for name, tables in fields if tables["time"]["n_chi2"].any()}
    return FieldStyles(names, modelled or set(names))


def data_figures(
    saved: SampleJson,
    styles: FieldStyles,
    times: Range = EVERYTHING,
    freqs: Range = EVERYTHING,
    antennas: Sequence[int] = (),
    limits: dict[str, Range] | None = None,
) -> Figures:
    """`limits` are for amplitude and phase.

    The points are on the baselines among `antennas`, or on all those of a single one.
    """
    points, bins = {}, {}
    for name, tables in DataSample.from_json(saved).fields.items():
        every = tables["points"]
        is_kept = inside(every["time_s"], times) & inside(every["freq_hz"], freqs)
        if antennas:
            ends = np.isin([every["ant1"], every["ant2"]], antennas)
            is_kept &= ends.any(axis=0) if len(antennas) == 1 else ends.all(axis=0)
        if name in styles.calibrators and is_kept.any():
            points[name] = every[is_kept]
        ranges = {"freq": freqs, "time": times}
        cut = {axis: tables[axis][inside(tables[axis]["x"], ranges[axis])] for axis in ranges}
        if all(map(len, cut.values())):
            bins[name] = cut
    if points:
        yield "corrected", partial(_corrected, points, styles, limits or {})
    if bins:
        yield "chi2-and-flags", partial(_chi2_and_flags, bins, styles)


def _corrected(points: dict[str, Array], styles: FieldStyles, limits: dict[str, Range]) -> Any:
    zero_s, unit_s, time_label = time_axis(np.concatenate([p["time_s"] for p in points.values()]))
    figure = framed((11.5, 5.4), *MARGINS)
    grid = figure.add_gridspec(2, 4, wspace=0.12)
    amplitudes = {name: abs(some["value"]) for name, some in points.items()}
    phases = {name: np.angle(some["value"], deg=True) for name, some in points.items()}
    across = {
        "Frequency (MHz)": lambda some: some["freq_hz"] / 1e6,
        time_label: lambda some: (some["time_s"] - zero_s) / unit_s,
        "uv distance (kλ)": lambda some: some["uv_m"] * some["freq_hz"] / LIGHT_SPEED / 1e3,
    }
    amplitude_range = limits.get("amplitude") or _bulk(amplitudes, 0, np.inf)
    phase_range = limits.get("phase") or _bulk(phases, -180, 180)
    rows = [("Amplitude", amplitudes, amplitude_range), ("Phase (deg)", phases, phase_range)]
    for row, (y_label, values, y_range) in enumerate(rows):
        for column, (x_label, x_of) in enumerate(across.items()):
            axes = figure.add_subplot(grid[row, column])
            axes.set(xlabel=x_label if row else "", ylabel="" if column else y_label)
            axes.tick_params(labelbottom=bool(row), labelleft=not column)
            _scatter(axes, {name: x_of(p) for name, p in points.items()}, values, y_range, styles)
    axes = figure.add_subplot(grid[0, 3], xlabel="Phase (deg)", xlim=span([np.array(phase_range)]))
    axes.tick_params(labelleft=False)
    clipped = {name: values.clip(*phase_range) for name, values in phases.items()}
    _scatter(axes, clipped, amplitudes, amplitude_range, styles)
    note = "A sample of the parallel hands,\naveraged in bins of channels.\n"
    figure.text(0.78, 0.25, note + "Crosses lie beyond the limits.", color="#555555")
    return _titled(figure, "Corrected data", list(points), styles)


def _bulk(values: dict[str, Array], least: float, most: float) -> Range:
    """Return a range that holds most of each field's (n,) values, whatever a few antennas do."""
    low, centre, high = np.transpose([np.percentile(v, [25, 50, 75]) for v in values.values()])
    reach = SHOWN_SIGMAS * (high - low) / 1.349  # The quartiles of a Gaussian are 1.349 σ apart.
    return max(least, (centre - reach).min()), min(most, (centre + reach).max())


def _scatter(
    axes: Any, x: dict[str, Array], y: dict[str, Array], y_range: Range, styles: FieldStyles
) -> None:
    for name in x:
        shown, style = y[name].clip(*y_range), {"color": styles.colour(name), "alpha": 0.6}
        is_in = shown == y[name]
        axes.plot(x[name][is_in], shown[is_in], "o", markersize=2, markeredgewidth=0, **style)
        axes.plot(x[name][~is_in], shown[~is_in], "x", markersize=3, markeredgewidth=0.6, **style)
    axes.set_ylim(span([np.array(y_range)]))
    axes.locator_params(nbins=5)


def _chi2_and_flags(bins: Tables, styles: FieldStyles) -> Any:
    zero_s, unit_s, time_label = time_axis(np.concatenate([b["time"]["x"] for b in bins.values()]))
    has_chi2 = any(tables["time"]["n_chi2"].any() for tables in bins.values())
    rows: list[tuple[str, str, str, Any]]
    rows = [("χ² (geometric mean)", "log_chi2", "n_chi2", np.exp)] if has_chi2 else []
    rows.append(("Flagged (%)", "n_flagged", "n", partial(np.multiply, 100)))
    figure = framed((11.5, 1.3 + 1.7 * len(rows)), *MARGINS)
    panels = figure.subplots(len(rows), 2, squeeze=False, sharex="col")
    across = [("freq", 0, 1e6, "Frequency (MHz)"), ("time", zero_s, unit_s, time_label)]
    sizes = np.linspace(4.5, 2.5, len(bins))  # So that later fields do not hide the earlier.
    for column, (axis, zero, unit, x_label) in enumerate(across):
        for axes, (y_label, top, bottom, scale) in zip(panels[:, column], rows, strict=True):
            for size, (name, tables) in zip(sizes, bins.items(), strict=True):
                some = tables[axis][tables[axis][bottom] > 0]
                x, y = (some["x"] - zero) / unit, scale(some[top] / some[bottom])
                axes.plot(x, y, "o", color=styles.colour(name), markersize=size, markeredgewidth=0)
            low, high = axes.dataLim.intervaly
            if top == "n_flagged":
                axes.set_ylim(-4, 104)
            elif high > 10 * low > 0:
                make_logarithmic(axes)
            axes.set_ylabel(y_label)
        axes.set_xlabel(x_label)
    title = "χ² and flags" if has_chi2 else "Flags"
    return _titled(figure, f"{title}, old and new, in a sample of the rows", list(bins), styles)


def flux_figures(fluxes: list[dict[str, Any]], styles: FieldStyles) -> Figures:
    """Each flux is a `gains.fluxscale.Flux`, as its store records it."""
    if measured := [flux for flux in fluxes if flux.get("spectrum")]:
        yield "flux-scale", partial(_flux_fit, measured, styles)


def _flux_fit(fluxes: list[dict[str, Any]], styles: FieldStyles) -> Any:
    figure = framed((11.5, 3.4), *MARGINS)
    fit, residual = figure.subplots(1, 2)
    residual.axhline(0, color="#bbbbbb", linewidth=1)
    for flux in fluxes:
        (freq_hz, flux_jy), colour = np.transpose(flux["spectrum"]), styles.colour(flux["field"])
        law = flux["flux_jy"] * (freq_hz / flux["freq_hz"]) ** flux.get("alpha", 0)
        fit.plot(freq_hz / 1e6, law, color=colour, linewidth=1)
        fit.plot(freq_hz / 1e6, flux_jy, "o", color=colour, markersize=4)
        residual.plot(freq_hz / 1e6, 100 * (flux_jy / law - 1), "o", color=colour, markersize=4)
    fit.set(xlabel="Frequency (MHz)", ylabel="Flux (Jy)")
    residual.set(xlabel="Frequency (MHz)", ylabel="Measured less fitted (%)")
    names = [flux["field"] for flux in fluxes]
    return _titled(figure, "Measured fluxes, and their power laws", names, styles)


def _titled(figure: Any, title: str, names: list[str], styles: FieldStyles) -> Any:
    height, axes, names = figure.get_figheight(), figure.axes[0], names[:MOST_NAMED]
    figure.suptitle(title, y=1 - 0.08 / height, fontweight="bold")
    marks = {name[:24]: ("o", styles.colour(name)) for name in names}
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 1 - 0.28 / height)}
    add_legend(axes, marks, ncols=8, **place)
    return figure

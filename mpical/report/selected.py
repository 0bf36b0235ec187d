"""Figures as QuartiCal's options select them: one for each value of some attributes and axes."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from mpical.errors import ConfigError, choose
from mpical.gains.read import StoredTerm
from mpical.ms.metadata import GROUP_KEYS
from mpical.report.figures import Figures, file_name
from mpical.report.panels import new_figure
from mpical.report.quantities import inside

TRANSFORMS: dict[str, Any]
TRANSFORMS = {"raw": np.real, "amplitude": abs, "phase": np.angle, "real": np.real, "imag": np.imag}
ITERATED = ("antenna", "direction", "correlation", "param_name")


def figures(term: StoredTerm, asked: Namespace) -> Figures:
    all_dims = term.dims()
    arrays = {name: name for name in all_dims if len(all_dims[name]) > 2}
    variable = choose(asked.plot_var or "gains", arrays, term.path, "array")
    dims = all_dims[variable]
    flags = choose(asked.flag_var or dims[0].replace("_time", "_flags"), arrays, term.path, "array")
    if not set(all_dims[flags][:2]) <= set(dims):
        raise ConfigError(f"{flags} does not have the axes of {variable}. Leave out --flag-var.")
    axes, owner = {name: name for name in dims}, f"{term.path}/{variable}"
    x, mean, colour = (
        axis and choose(axis, axes, owner, "axis")
        for axis in (asked.xaxis or dims[0], asked.mean_axis, asked.colourize_axis)
    )
    iterated = [axis for axis in ITERATED if axis in dims and axis not in (x, mean, colour)]
    if asked.iter_axes is not None:
        iterated = [choose(axis, axes, owner, "axis") for axis in asked.iter_axes]
    if len(used := [*filter(None, (x, mean, colour)), *iterated]) > len(set(used)):
        raise ConfigError("An axis is named in two options. Give each to only one.")
    keys = [key for key in GROUP_KEYS if key in term.attrs]
    if asked.iter_attrs is not None:
        attributes = {key: key for key in term.attrs}
        keys = [choose(key, attributes, term.path, "attribute") for key in asked.iter_attrs]
    together = term.split(lambda group: tuple(f"{key}={group.attrs[key]}" for key in keys))
    for words, stored in together.items():
        parts = [part for part in _read(stored, variable, flags, asked) if part.size]
        if not parts:
            continue
        parts = [part.mean(mean) if mean else part for part in parts]
        shapes = [[part.sizes[axis] for axis in iterated] for part in parts]  # Scans may differ.
        for indices in sorted({indices for shape in shapes for indices in np.ndindex(*shape)}):
            index = dict(zip(iterated, indices, strict=True))
            chosen = [p[index] for p in parts if all(index[x] < p.sizes[x] for x in iterated)]
            labels = [f"{axis}={chosen[0][axis].item()}" for axis in iterated]
            numbered = [f"{n}-{label}" for n, label in zip(indices, labels, strict=True)]
            folder = [file_name(",".join(words))] if words else []
            name = "/".join([*folder, ",".join(map(file_name, numbered or [variable]))])
            title = f"{', '.join(words)}\n{', '.join(labels)}".strip()
            yield name, partial(_draw, chosen, x, colour, title, asked)


def _read(term: StoredTerm, variable: str, flags: str, asked: Namespace) -> Iterator[Any]:
    """Yield each group's array as an xarray DataArray: cut to the ranges, and NaN where flagged."""
    for dataset in term.datasets(variable, flags):
        values, is_flagged = dataset[variable], dataset[flags]
        is_flagged = is_flagged.any([dim for dim in is_flagged.dims if dim not in values.dims])
        values = values.where(~is_flagged)
        ranges = zip(values.dims, (asked.time_range, asked.freq_range), strict=False)
        yield values.isel({dim: inside(values[dim].values, bounds) for dim, bounds in ranges})


def _draw(parts: list[Any], x: str, colour: str | None, title: str, asked: Namespace) -> Any:
    from matplotlib import colormaps

    figure, transform = new_figure(asked.fig_size or (5, 5)), asked.transform or "raw"
    axes = figure.add_subplot(title=title, xlabel=x, ylabel=f"{transform}({parts[0].name})")
    shades = list(dict.fromkeys(v for part in parts for v in part[colour].values)) if colour else []
    for part in parts:
        for series in part.transpose(colour, ...) if colour else [part]:
            index = shades.index(series[colour].values) if colour else 0
            shade = colormaps[asked.colourmap or "plasma"](0.85 * index / max(1, len(shades) - 1))
            y = TRANSFORMS[transform](series.transpose(..., x).values).ravel()
            label = str(shades[index]) if 0 < len(shades) <= 12 and part is parts[0] else None
            axes.plot(np.resize(series[x].values, len(y)), y, ".", color=shade, label=label)
    if 0 < len(shades) <= 12:
        axes.legend(title=colour)
    return figure

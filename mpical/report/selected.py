"""Figures as QuartiCal's options select them: one for each value of some attributes and axes."""

import argparse
import itertools
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import xarray

from mpical.errors import ConfigError, choose
from mpical.ms.dims import GROUP_KEYS
from mpical.report import drawing
from mpical.report.figures import Figures
from mpical.storage.zarr_groups import Group

TRANSFORMS: dict[str, Any] = {
    "raw": np.real,
    "amplitude": abs,
    "phase": np.angle,
    "real": np.real,
    "imag": np.imag,
}
ITERATED = ("antenna", "direction", "correlation", "param_name")


def figures(groups: list[Group], asked: argparse.Namespace) -> Figures:
    first, term = groups[0], groups[0].path.parent
    arrays = {name: name for name in first.names() if len(first.dims(name)) > 2}
    variable = choose(asked.plot_var or "gains", arrays, term, "array")
    dims = first.dims(variable)
    flags = choose(asked.flag_var or dims[0].replace("_time", "_flags"), arrays, term, "array")
    if not set(first.dims(flags)[:2]) <= set(dims):
        raise ConfigError(f"{flags} does not have the axes of {variable}. Leave out --flag-var.")
    axes = {name: name for name in dims}
    x, mean, colour = (
        own and choose(own, axes, f"{term}/{variable}", "axis")
        for own in (asked.xaxis or dims[0], asked.mean_axis, asked.colourize_axis)
    )
    iterated = [own for own in ITERATED if own in dims and own not in (x, mean, colour)]
    if asked.iter_axes is not None:
        iterated = [choose(own, axes, f"{term}/{variable}", "axis") for own in asked.iter_axes]
    if len(used := [*filter(None, (x, mean, colour)), *iterated]) > len(set(used)):
        raise ConfigError("An axis is named in two options. Give each to only one.")
    keys = [own for own in GROUP_KEYS if own in first.attrs]
    if asked.iter_attrs is not None:
        keys = [
            choose(own, {k: k for k in first.attrs}, term, "attribute") for own in asked.iter_attrs
        ]
    together: dict[tuple[str, ...], list[Group]] = defaultdict(list)
    for group in groups:
        together[tuple(f"{key}={group.attrs[key]}" for key in keys)].append(group)
    for words, own in together.items():
        parts = [part for group in own if (part := _read(group, variable, flags, asked)).size]
        parts = [part.mean(mean) if mean else part for part in parts]
        for place in (
            itertools.product(*(range(parts[0].sizes[a]) for a in iterated)) if parts else ()
        ):
            chosen = [part[dict(zip(iterated, place, strict=True))] for part in parts]
            labels = [f"{axis}={chosen[0][axis].item()}" for axis in iterated]
            numbered = [f"{at}-{label}" for at, label in zip(place, labels, strict=True)]
            folder = [drawing.file_name(",".join(words))] if words else []
            name = "/".join([*folder, ",".join(map(drawing.file_name, numbered or [variable]))])
            title = f"{', '.join(words)}\n{', '.join(labels)}".strip()
            yield name, partial(_draw, chosen, x, colour, title, asked)


def _read(group: Group, variable: str, flags: str, asked: argparse.Namespace) -> xarray.DataArray:
    values, is_flagged = (
        xarray.DataArray(group[name].read(), [(dim, group[dim].read()) for dim in group.dims(name)])
        for name in (variable, flags)
    )
    group.release()
    is_flagged = is_flagged.any([own for own in is_flagged.dims if own not in values.dims])
    values = values.where(~is_flagged).rename(variable)
    for dim, (low, high) in zip(values.dims, (asked.time_range, asked.freq_range), strict=False):
        values = values.isel({dim: (low <= values[dim].values) & (values[dim].values <= high)})
    return values


def _draw(
    parts: list[Any], x: str, colour: str | None, title: str, asked: argparse.Namespace
) -> Any:
    from matplotlib import colormaps

    figure, transform = drawing.new_figure(asked.fig_size or (5, 5)), asked.transform or "raw"
    axes = figure.add_subplot(title=title, xlabel=x, ylabel=f"{transform}({parts[0].name})")
    shades = list(dict.fromkeys(v for part in parts for v in part[colour].values)) if colour else []
    for part in parts:
        for own in part.transpose(colour, ...) if colour else [part]:
            at = shades.index(own[colour].values) if colour else 0
            shade = colormaps[asked.colourmap or "plasma"](0.85 * at / max(1, len(shades) - 1))
            y = TRANSFORMS[transform](own.transpose(..., x).values).ravel()
            label = str(shades[at]) if 0 < len(shades) <= 12 and part is parts[0] else None
            axes.plot(np.resize(own[x].values, len(y)), y, ".", color=shade, label=label)
    if 0 < len(shades) <= 12:
        axes.legend(title=colour)
    return figure

"""Stored gains and parameters as real numbers in natural units, thinned to what a figure shows."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array, ratio, slices
from mpical.gains.h5parm import TECU_HZ
from mpical.gains.read import StoredTerm

DEGREES = 180 / np.pi
UNITS = {
    **dict.fromkeys(["phase", "phase_offset", "offset", "crosshand_phase"], ("deg", DEGREES)),
    **dict.fromkeys(["rotation_angle", "parallactic_angle"], ("deg", DEGREES)),
    **dict.fromkeys(["pointing_l", "pointing_m"], ("arcsec", 3600 * DEGREES)),
    **dict.fromkeys(["tec", "TEC"], ("TECU", 1 / TECU_HZ)),
    "delay": ("ns", 1e9),
    "rotation_measure": ("rad/m²", 1.0),
}
MOST_DRAWN_CELLS = 1 << 19
Range = tuple[float, float]
EVERYTHING: Range = (-np.inf, np.inf)


class Series(NamedTuple):
    """One correlation or hand, in one window."""

    label: str
    time_s: Array
    freq_hz: Array
    values: Array
    errors: Array
    """Both are (n_time, n_freq, n_ant). Values are NaN where flagged."""
    fields: Array
    """(n_time,) names."""


class Quantity(NamedTuple):
    name: str
    unit: str
    series: list[Series]
    is_thinned: bool
    is_shared: bool
    """Whether all antennas have the same solutions. The series then hold them once."""


def inside(values: Array, bounds: Range) -> Array:
    return (bounds[0] <= values) & (values <= bounds[1])


def read_quantities(term: StoredTerm, direction: int, times: Range, freqs: Range) -> list[Quantity]:
    """Return each parameter, if the type has them, or else the amplitudes and phases."""
    windows, is_thinned = term.solved_windows, False
    found: dict[tuple[str, str], list[Series]] = defaultdict(list)
    field_of = {group.path: _field_name(group.attrs) for group in term.groups}
    for window in windows:
        rows = np.flatnonzero(inside(window.time_s, times))
        columns = np.flatnonzero(inside(window.freq_hz, freqs))
        most = max(1, MOST_DRAWN_CELLS / len(window.antennas) / len(windows))
        while len(rows) * len(columns) > most:
            is_thinned = True
            if len(rows) > len(columns):
                rows = rows[::2]
            else:
                columns = columns[::2]
        if not (len(rows) and len(columns)):
            continue
        slabs = [rows[slab] for slab in slices(len(rows), len(window.slabs()[0]))]
        values, flags, errors = (
            np.concatenate([read(slab)[:, columns][:, :, :, direction] for slab in slabs])
            for read in (window.values, window.flags, window.errors)
        )
        values = np.where(flags[..., None], np.nan, values)
        axes = window.time_s[rows], window.freq_hz[columns]
        names = [field_of[path] for path in window.groups]
        fields = np.array(names)[window.stored_rows[rows, 0]]
        split = _parameter if window.kind == "param" else _element
        for index, name in enumerate(window.names):
            for key, label, real, error in split(name, values[..., index], errors[..., index]):
                found[key].append(Series(label, *axes, real, error, fields))
    if is_shared := _is_shared([series.values for some in found.values() for series in some]):
        found = {key: list(map(_one_antenna, some)) for key, some in found.items()}
    return [Quantity(*key, series, is_thinned, is_shared) for key, series in found.items()]


def _is_shared(arrays: list[Array]) -> bool:
    """Whether several antennas have values, and always the same, as with `solve_per: array`."""
    differ = any((np.fmax.reduce(x, -1) > np.fmin.reduce(x, -1)).any() for x in arrays)
    return not differ and any((np.isfinite(x).sum(axis=-1) > 1).any() for x in arrays)


def _one_antenna(series: Series) -> Series:
    """Take each solution from the first antenna in which it is not flagged."""
    first = np.isfinite(series.values).argmax(axis=-1, keepdims=True)
    values, errors = (np.take_along_axis(x, first, -1) for x in (series.values, series.errors))
    return series._replace(values=values, errors=errors)


def quantity_names(term: StoredTerm) -> list[str]:
    """Return those that may be drawn of a term, or of the data that it corrects."""
    window, one = term.solved_windows[0], np.ones(1)
    split = _parameter if window.kind == "param" else _element
    parts = [part for name in window.names for part in split(name, one, one)]
    return ["amplitude", "phase", *(name for (name, _), *_ in parts)]


def _field_name(attrs: dict[str, Any]) -> str:
    return str(attrs.get("FIELD_NAME", "")).strip() or f"field {attrs.get('FIELD_ID', 0)}"


Part = tuple[tuple[str, str], str, Array, Array]
"""A Quantity's name and unit, and a Series' label, values and errors."""


def _parameter(name: str, values: Array, errors: Array) -> list[Part]:
    stem, _, hand = name.rpartition("_")
    stem, hand = (stem, hand) if hand in ("XX", "YY", "RR", "LL") else (name, "")
    unit, scale = UNITS.get(stem, ("", 1.0))
    return [((stem, unit), hand, values * scale, errors * abs(scale))]


def _element(name: str, values: Array, errors: Array) -> list[Part]:
    """The error of a gain is complex, so half its variance goes to amplitude and half to phase."""
    kind, errors = "" if name[0] == name[-1] else "off_diagonal_", errors / np.sqrt(2)
    if kind and not np.nan_to_num(values).any():
        return []
    phase_errors = np.minimum(ratio(errors, abs(values)) * DEGREES, 180)
    return [
        ((f"{kind}amplitude", ""), name, abs(values), errors),
        ((f"{kind}phase", "deg"), name, np.angle(values, deg=True), phase_errors),
    ]

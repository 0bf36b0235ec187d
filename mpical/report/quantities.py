"""Stored gains and parameters as real numbers in natural units, thinned to what a figure shows."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from mpical.arrays import Array, ratio, slices
from mpical.gains.h5parm import TECU_HZ
from mpical.gains.read import StoredWindow, by_window
from mpical.storage.zarr_groups import Group

DEGREES = 180 / np.pi
UNITS = {
    **dict.fromkeys(["phase", "phase_offset", "offset", "crosshand_phase"], ("deg", DEGREES)),
    **dict.fromkeys(["rotation_angle", "parallactic_angle"], ("deg", DEGREES)),
    **dict.fromkeys(["pointing_l", "pointing_m"], ("arcsec", 3600 * DEGREES)),
    **dict.fromkeys(["tec", "TEC"], ("TECU", 1 / TECU_HZ)),
    "delay": ("ns", 1e9),
    "rotation_measure": ("rad/m²", 1.0),
}
MOST_CELLS = 1 << 19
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


class Quantity(NamedTuple):
    name: str
    unit: str
    series: list[Series]
    is_thinned: bool


def read_quantities(
    groups: list[Group], direction: int, times: Range, freqs: Range
) -> list[Quantity]:
    """Return each parameter, if the type has them, or else the amplitudes and phases."""
    prefix = "param" if "params" in groups[0] else "gain"
    sources, is_thinned = by_window(groups, prefix), False
    found: dict[tuple[str, str], list[Series]] = defaultdict(list)
    for source in sources:
        rows, columns = (
            np.flatnonzero((low <= own) & (own <= high))
            for own, (low, high) in ((source.time_s, times), (source.freq_hz, freqs))
        )
        while len(rows) * len(columns) > max(1, MOST_CELLS / len(source.antennas) / len(sources)):
            is_thinned = True
            rows, columns = (
                (rows[::2], columns) if len(rows) > len(columns) else (rows, columns[::2])
            )
        if not (len(rows) and len(columns)):
            continue
        values, flags, errors = (
            _read(source, name, rows, columns, direction) if name in groups[0] else np.zeros(1)
            for name in (source.variable, source.flags, f"{prefix}_errors")
        )
        values, errors = np.broadcast_arrays(np.where(flags[..., None], np.nan, values), errors)
        split = _parameter if prefix == "param" else _entry
        for at, name in enumerate(source.names):
            for key, label, own, error in split(name, values[..., at], errors[..., at]):
                axes = source.time_s[rows], source.freq_hz[columns]
                found[key].append(Series(label, *axes, own, error))
    return [Quantity(*key, series, is_thinned) for key, series in found.items()]


def _read(source: StoredWindow, name: str, rows: Array, columns: Array, direction: int) -> Array:
    slabs = slices(len(rows), len(source.slabs()[0]))
    return np.concatenate(
        [source.read(name, rows[own])[:, columns][:, :, :, direction] for own in slabs]
    )


Part = tuple[tuple[str, str], str, Array, Array]


def _parameter(name: str, values: Array, errors: Array) -> list[Part]:
    stem, _, hand = name.rpartition("_")
    stem, hand = (stem, hand) if hand in ("XX", "YY", "RR", "LL") else (name, "")
    unit, scale = UNITS.get(stem, ("", 1.0))
    return [((stem, unit), hand, values * scale, errors * abs(scale))]


def _entry(name: str, values: Array, errors: Array) -> list[Part]:
    """An entry's error is complex, so half its variance goes to each of the two."""
    kind, errors = "" if name[0] == name[-1] else "off_diagonal_", errors / np.sqrt(2)
    if kind and not np.nan_to_num(values).any():
        return []
    phase_errors = np.minimum(ratio(errors, abs(values)) * DEGREES, 180)
    return [
        ((f"{kind}amplitude", ""), name, abs(values), errors),
        ((f"{kind}phase", "deg"), name, np.angle(values, deg=True), phase_errors),
    ]

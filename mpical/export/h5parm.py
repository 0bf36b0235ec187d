"""Writes an H5parm, as DP3, WSClean and losoto read it. All its strings have a fixed length."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpical.arrays import Array
from mpical.errors import ConfigError
from mpical.export.solutions import ExportAxis, is_full, read_matrices
from mpical.gains.h5parm import AXES
from mpical.gains.read import StoredTerm, solved_antennas
from mpical.ms.base import MeasurementSet
from mpical.ms.feeds import read_phase_centres

POLS = ["XX", "XY", "YX", "YY"]


def write(path: Path, term: StoredTerm, directions: list[int], ms: MeasurementSet | None) -> None:
    """Without the Measurement Set, positions that the store lacks are written as 0."""
    windows, listed = term.gain_windows, [name.strip() for name in term.antennas]
    is_solved = solved_antennas(windows)
    # Rows that only pad the ANTENNA table have no solutions, and often no name of their own.
    in_use = {name for name, solved in zip(listed, is_solved, strict=True) if solved} | {""}
    kept = [
        ant
        for ant, name in enumerate(listed)
        if is_solved[ant] or (name not in in_use and listed.index(name) == ant)
    ]
    antennas = [listed[ant] for ant in kept]
    if len(set(antennas) - {""}) < len(antennas):
        raise ConfigError(
            "An H5parm knows antennas only by name, and here some names are blank or repeated. "
            "Export a CASA table, or mend the ANTENNA table and solve again."
        )
    times = [ExportAxis.of(window, "time") for window in windows]
    freqs = ExportAxis.joined([ExportAxis.of(window, "freq") for window in windows])
    if freqs.overlaps():
        raise ConfigError(
            "An H5parm has one frequency axis, and these spectral windows overlap. Export one at a "
            "time, with --ddid."
        )
    are_alike = all(np.array_equal(axis.spans, times[0].spans) for axis in times)
    time_s = times[0].points() if are_alike else np.unique(ExportAxis.joined(times).spans)
    freq_hz = freqs.points()
    pols = [0, 1, 2, 3] if any(map(is_full, windows)) else [0, 3]
    names, positions = _directions(term, directions, ms)
    axes = [time_s, freq_hz, *map(_fixed_length, (antennas, names, [POLS[pol] for pol in pols]))]
    with h5py.File(path, "w") as file:
        solset = _group(file, "sol000")
        solset["antenna"] = _table(axes[2], 16, "position", _antenna_positions(antennas, ms))
        solset["source"] = _table(axes[3], 128, "dir", positions)
        amplitude, phase = (_soltab(solset, kind, axes) for kind in ("amplitude", "phase"))
        columns = freqs.nearest(freq_hz)
        for slab in windows[0].time_slabs(len(time_s), len(freq_hz)):
            parts = [
                read_matrices(window, axis.nearest(time_s[slab]))
                for window, axis in zip(windows, times, strict=True)
            ]
            joined = (np.concatenate(arrays, 1)[:, columns] for arrays in zip(*parts, strict=True))
            gains, flags = (array[:, :, kept][:, :, :, directions][..., pols] for array in joined)
            for table, values in ((amplitude, abs(gains)), (phase, np.angle(gains))):
                table["val"][slab], table["weight"][slab] = values, (~flags).astype("f4")


def _fixed_length(texts: list[str]) -> Array:
    """C programs read these as strings that end in a 0, so each is a byte longer."""
    encoded = [text.encode() for text in texts]
    return np.array(encoded, f"S{max(map(len, encoded)) + 1}")


def _group(parent: Any, name: str) -> Any:
    group = parent.create_group(name)
    group.attrs["h5parm_version"] = np.bytes_("1.0")
    return group


def _soltab(solset: Any, kind: str, axes: list[Array]) -> Any:
    table = _group(solset, f"{kind}000")
    table.attrs["TITLE"] = np.bytes_(kind)
    for name, values in zip(AXES, axes, strict=True):
        table[name] = values
    for name, dtype in (("val", "f8"), ("weight", "f4")):
        array = table.create_dataset(name, tuple(map(len, axes)), dtype)
        array.attrs["AXES"] = np.bytes_(",".join(AXES))
    return table


def _table(names: Array, least: int, column: str, values: Array) -> Array:
    dtype = [("name", f"S{max(least, names.itemsize)}"), (column, "f4", values.shape[1:])]
    return np.array(list(zip(names, values, strict=True)), dtype)


def _antenna_positions(names: list[str], ms: MeasurementSet | None) -> Array:
    """Return (n_ant, 3) ITRF metres."""
    columns = [ms.subtable("ANTENNA", column) if ms else [] for column in ("NAME", "POSITION")]
    known = {str(name).strip(): xyz for name, xyz in zip(*columns, strict=True) if xyz is not None}
    return np.array([known.get(name, np.zeros(3)) for name in names])


def _directions(
    term: StoredTerm, chosen: list[int], ms: MeasurementSet | None
) -> tuple[list[str], Array]:
    """Return names, and (n_dir, 2) RA and Dec in radians: the phase centre's, if none is stored."""
    names, n_dir = term.gain_windows[0].direction_names, term.gain_windows[0].n_dir
    centres = dict(enumerate(read_phase_centres(ms) if ms else []))
    centre = centres.get(term.attrs.get("FIELD_ID", 0), (0.0, 0.0))
    if n_dir == 1:
        return ["[POINTING]"], np.array([centre])
    names = names if len(set(names)) == n_dir else [f"Dir{d:02}" for d in range(n_dir)]
    positions = term.attrs.get("DIRECTION_POSITIONS", [None] * n_dir)
    return [f"[{names[d]}]" for d in chosen], np.array([positions[d] or centre for d in chosen])

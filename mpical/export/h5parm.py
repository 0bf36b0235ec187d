"""Writes an H5parm, as DP3, WSClean and losoto read it. All its strings have a fixed length."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpical.arrays import Array, slices
from mpical.errors import ConfigError
from mpical.export.solutions import ExportAxis, is_full, read_matrices
from mpical.gains.h5parm import AXES
from mpical.gains.read import SLAB_CELLS, StoredWindow
from mpical.ms.base import MeasurementSet
from mpical.ms.feeds import read_phase_centres
from mpical.storage.zarr_groups import Group

POLS = ["XX", "XY", "YX", "YY"]


def write(
    path: Path, sources: list[StoredWindow], directions: list[int], ms: MeasurementSet | None
) -> None:
    """Without the Measurement Set, positions that the store lacks are written as 0."""
    antennas = [name.strip() for name in sources[0].antennas]
    if len(set(antennas) - {""}) < len(antennas):
        raise ConfigError(
            "An H5parm knows antennas only by name, and here some names are blank or repeated. "
            "Export a CASA table, or mend the ANTENNA table and solve again."
        )
    times, freqs = ([ExportAxis.of(own, name) for own in sources] for name in ("time", "freq"))
    if ExportAxis.joined(freqs).overlaps():
        raise ConfigError(
            "An H5parm has one frequency axis, and these spectral windows overlap. Export one at a "
            "time, with --ddid."
        )
    are_alike = all(np.array_equal(own.spans, times[0].spans) for own in times)
    time_s = times[0].points() if are_alike else np.unique(ExportAxis.joined(times).spans)
    freq_hz = ExportAxis.joined(freqs).points()
    pols = [0, 1, 2, 3] if any(map(is_full, sources)) else [0, 3]
    names, positions = _directions(sources[0], directions, ms)
    axes = [time_s, freq_hz, *map(_fixed, (antennas, names, [POLS[at] for at in pols]))]
    with h5py.File(path, "w") as file:
        solset = _group(file, "sol000")
        solset["antenna"] = _table(axes[2], 16, "position", _antenna_positions(antennas, ms))
        solset["source"] = _table(axes[3], 128, "dir", positions)
        amplitude, phase = (_soltab(solset, kind, axes) for kind in ("amplitude", "phase"))
        columns = ExportAxis.joined(freqs).nearest(freq_hz)
        step = max(1, SLAB_CELLS // (len(freq_hz) * sources[0].is_ever_solved[0].size))
        for slab in slices(len(time_s), step):
            parts = [
                read_matrices(source, axis.nearest(time_s[slab]))
                for source, axis in zip(sources, times, strict=True)
            ]
            gains, flags = (
                np.concatenate(own, axis=1)[:, columns][:, :, :, directions][..., pols]
                for own in zip(*parts, strict=True)
            )
            for table, values in ((amplitude, abs(gains)), (phase, np.angle(gains))):
                table["val"][slab], table["weight"][slab] = values, (~flags).astype("f4")


def _fixed(texts: list[str]) -> Array:
    """C programs read these as strings that end in a 0, so each has room for one."""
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
    columns = [ms.subtable("ANTENNA", own) if ms else [] for own in ("NAME", "POSITION")]
    known = {str(name).strip(): xyz for name, xyz in zip(*columns, strict=True) if xyz is not None}
    return np.array([known.get(name, np.zeros(3)) for name in names])


def _directions(
    source: StoredWindow, chosen: list[int], ms: MeasurementSet | None
) -> tuple[list[str], Array]:
    """A gain that holds everywhere, or that belongs to a column, is put at the phase centre."""
    attrs, n_dir = Group(source.groups[0]).attrs, source.is_ever_solved.shape[-1]
    centres = dict(enumerate(read_phase_centres(ms) if ms else []))
    centre = centres.get(attrs.get("FIELD_ID", 0), (0.0, 0.0))
    if n_dir == 1:
        return ["[POINTING]"], np.array([centre])
    names = source.direction_names
    names = names if len(set(names)) == n_dir else [f"Dir{at:02}" for at in range(n_dir)]
    positions = attrs.get("DIRECTION_POSITIONS", [None] * n_dir)
    return [f"[{names[at]}]" for at in chosen], np.array([positions[at] or centre for at in chosen])

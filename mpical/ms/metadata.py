"""What the planner needs to know of a Measurement Set, read once."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from mpical.arrays import Array, slices
from mpical.errors import DataError
from mpical.ms.base import MeasurementSet
from mpical.parallel import Spread, alone

INDEX_SLAB_ROWS = 1 << 17
"""The rows of TIME, ANTENNA1 and the like that are read at once."""
STOKES_TYPES = ["I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"]
CORRELATION_NAMES = dict(enumerate(STOKES_TYPES, start=1))
GROUP_KEYS = ("FIELD_ID", "DATA_DESC_ID", "SCAN_NUMBER")
KEYS = (*GROUP_KEYS, "TIME")
INTEGRATION = np.dtype(
    [
        ("FIELD_ID", "i4"),
        ("DATA_DESC_ID", "i4"),
        ("SCAN_NUMBER", "i4"),
        ("TIME", "f8"),
        ("first_s", "f8"),
        ("last_s", "f8"),
        ("INTERVAL", "f8"),
        ("OBSERVATION_ID", "i4"),
        ("STATE_ID", "i4"),
        ("first_row", "i8"),
        ("last_row", "i8"),
        ("n_rows", "i8"),
        ("appearance", "i8"),
    ]
)
"""The rows that share the KEYS. Other rows may lie between the first and the last.

INTERVAL is their longest, and appearance their first row in the original casacore table. Once
rows that overlap have been joined, TIME is the mean of theirs, which lie from first_s to last_s.
"""


@dataclass(frozen=True)
class SpectralWindow:
    """What a DATA_DESC_ID stands for. Its frequencies and widths are (n_chan,)."""

    spw: int
    freq_hz: Array
    width_hz: Array
    correlations: tuple[str, ...]


@dataclass(frozen=True)
class Metadata:
    antennas: list[str]
    fields: list[str]
    windows: dict[int, SpectralWindow]
    integrations: Array
    """(n_time,) of type INTEGRATION, one for each distinct TIME, sorted by the KEYS."""
    has_rows: Array = field(default_factory=lambda: np.ones(1, bool))
    """(n_ant,): whether an antenna is in any row."""
    states: list[tuple[str, ...]] = field(default_factory=list)
    """The intents of each STATE_ID, from OBS_MODE, such as CALIBRATE_BANDPASS#ON_SOURCE."""

    def intents(self, integrations: Array) -> list[str]:
        """Return the intents of some (n,) INTEGRATIONs, such as those of a field or a scan."""
        ids = [n for n in np.unique(integrations["STATE_ID"]) if 0 <= n < len(self.states)]
        return list(dict.fromkeys(intent for n in ids for intent in self.states[n]))


_remembered: list[dict[tuple[Path, int], Metadata]] = []


@contextmanager
def remembering() -> Iterator[dict[tuple[Path, int], Metadata]]:
    """Read each set's metadata only once. Whoever replaces a set must clear what is yielded."""
    _remembered.append({})
    try:
        yield _remembered[-1]
    finally:
        _remembered.pop()


def read_metadata(ms: MeasurementSet, spread: Spread = alone) -> Metadata:
    if not _remembered:
        return read_afresh(ms, spread)
    if (key := (ms.path.resolve(), ms.n_rows)) not in _remembered[-1]:
        _remembered[-1][key] = read_afresh(ms, spread)
    return deepcopy(_remembered[-1][key])


def read_afresh(ms: MeasurementSet, spread: Spread = alone) -> Metadata:
    if ms.n_rows == 0:
        raise DataError(f"{ms.path} has no rows. Check input_ms.path.")
    antennas = [str(name or "") for name in ms.subtable("ANTENNA", "NAME")]
    slabs = list(slices(ms.n_rows, INDEX_SLAB_ROWS))
    summaries, seen = zip(*spread(partial(_summarise, ms, len(antennas)), slabs), strict=True)
    integrations = merge_integrations(np.concatenate(summaries), KEYS)
    fields = [str(name or "") for name in ms.subtable("FIELD", "NAME")]
    _check_ids(ms, "FIELD_ID", integrations["FIELD_ID"], "FIELD", len(fields))
    windows = read_windows(ms, np.unique(integrations["DATA_DESC_ID"]))
    states = []
    with suppress(DataError):  # Nothing but a selection by intent needs the table.
        for modes in ms.subtable("STATE", "OBS_MODE"):
            states.append(tuple(filter(None, map(str.strip, str(modes or "").split(",")))))
    return Metadata(antennas, fields, windows, integrations, np.logical_or.reduce(seen), states)


def merge_integrations(parts: Array, keys: tuple[str, ...]) -> Array:
    """Sort (n,) INTEGRATION records by the keys, and join those that agree in all of them."""
    parts = parts[np.lexsort([parts[key] for key in reversed(keys)])]
    return join_runs(parts, _changes([parts[key] for key in keys]))


def join_runs(parts: Array, starts: Array) -> Array:
    """Join each run of (n,) INTEGRATION records, given the first of each."""
    if len(starts) == len(parts):
        return parts
    merged = parts[starts]
    merged["n_rows"] = np.add.reduceat(parts["n_rows"], starts)
    for name in ("first_row", "first_s", "appearance", "OBSERVATION_ID"):
        merged[name] = np.minimum.reduceat(parts[name], starts)
    for name in ("last_row", "last_s", "INTERVAL", "STATE_ID"):
        merged[name] = np.maximum.reduceat(parts[name], starts)
    return merged


def split_by(integrations: Array, keys: tuple[str, ...]) -> list[Array]:
    """Return the (n_time,) integrations of each partition, in order of first appearance."""
    merged = merge_integrations(integrations, (*keys, "TIME"))
    groups = np.split(merged, _changes([merged[key] for key in keys])[1:])
    return sorted(groups, key=lambda group: (group["appearance"].min(), group["first_row"].min()))


def _changes(columns: list[Array]) -> Array:
    """Return the start of each run in which none of some (n,) columns changes."""
    changed = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return np.append(0, np.flatnonzero(changed) + 1)


def _summarise(ms: MeasurementSet, n_ant: int, slab: slice) -> tuple[Array, Array]:
    """Return the (n_time,) integrations with rows in a slab, and which (n_ant,) antennas have."""
    has_rows = np.zeros(n_ant, bool)
    if not len(rows := ms.rows_in(slab)):
        return np.empty(0, INTEGRATION), has_rows
    for column in ("ANTENNA1", "ANTENNA2"):
        _check_ids(ms, column, ids := ms.read(column, rows), "ANTENNA", n_ant)
        has_rows[ids] = True
    keys = [ms.read(key, rows) for key in KEYS]
    starts = _changes(keys)
    summary = np.zeros(len(starts), INTEGRATION)
    for key, values in zip(KEYS, keys, strict=True):
        summary[key] = values[starts]
    if not np.isfinite(summary["TIME"]).all():
        raise DataError(f"{ms.path} has rows whose TIME is not a number. Remove those rows.")
    summary["INTERVAL"] = np.maximum.reduceat(ms.read("INTERVAL", rows), starts)
    summary["first_s"] = summary["last_s"] = summary["TIME"]
    summary["STATE_ID"] = -1
    for name, join in (("OBSERVATION_ID", np.minimum), ("STATE_ID", np.maximum)):
        if all(ms.has(name, row) for row in rows[[0, -1]]):
            summary[name] = join.reduceat(ms.read(name, rows), starts)
    summary["first_row"] = rows[starts]
    summary["n_rows"] = np.diff(starts, append=len(rows))
    summary["last_row"] = rows[starts + summary["n_rows"] - 1]
    summary["appearance"] = np.minimum.reduceat(ms.original_rows(rows), starts)
    return merge_integrations(summary, KEYS), has_rows


def _check_ids(ms: MeasurementSet, column: str, ids: Array, table: str, n_rows: int) -> None:
    for extreme in (ids.min(), ids.max()):
        if not 0 <= extreme < n_rows:
            raise DataError(
                f"{ms.path} has {column} {extreme}, but its {table} table has {n_rows} rows. "
                "Repair the Measurement Set."
            )


def read_windows(ms: MeasurementSet, ddids: Array) -> dict[int, SpectralWindow]:
    spws = np.array(ms.subtable("DATA_DESCRIPTION", "SPECTRAL_WINDOW_ID"))
    setups = np.array(ms.subtable("DATA_DESCRIPTION", "POLARIZATION_ID"))
    freqs = ms.subtable("SPECTRAL_WINDOW", "CHAN_FREQ")
    widths = ms.subtable("SPECTRAL_WINDOW", "CHAN_WIDTH")
    types = ms.subtable("POLARIZATION", "CORR_TYPE")
    _check_ids(ms, "DATA_DESC_ID", ddids, "DATA_DESCRIPTION", len(spws))
    _check_ids(ms, "SPECTRAL_WINDOW_ID", spws[ddids], "SPECTRAL_WINDOW", len(freqs))
    _check_ids(ms, "POLARIZATION_ID", setups[ddids], "POLARIZATION", len(types))
    windows = {}
    for ddid, spw, setup in zip(ddids, spws[ddids], setups[ddids], strict=True):
        if any(cell is None for cell in (freqs[spw], widths[spw], types[setup])):
            raise DataError(
                f"{ms.path} lacks CHAN_FREQ, CHAN_WIDTH or CORR_TYPE for DATA_DESC_ID {ddid}. "
                "Repair the Measurement Set."
            )
        names = tuple(CORRELATION_NAMES.get(code, f"type {code}") for code in types[setup])
        freq_hz, width_hz = np.array(freqs[spw], float), np.abs(np.array(widths[spw], float))
        windows[int(ddid)] = SpectralWindow(int(spw), freq_hz, width_hz, names)
    return windows

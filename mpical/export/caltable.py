"""Writes CASA calibration tables. CASA applies G or B, and then D: J = diag(g) [[1, a], [b, 1]]."""

from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import table

from mpical.arrays import Array
from mpical.convert.description import Description
from mpical.convert.subtables import to_casacore
from mpical.errors import ConfigError
from mpical.export.solutions import ExportAxis, elements, is_full, read_matrices, steadied
from mpical.gains.read import StoredTerm, StoredWindow, match_antennas, solved_antennas
from mpical.ms.base import MeasurementSet
from mpical.ms.casa import CasaSet
from mpical.ms.casa_tables import explained, open_table, require_disk_space
from mpical.ms.metadata import SpectralWindow, read_windows

SUBTABLES = ("OBSERVATION", "ANTENNA", "FIELD", "SPECTRAL_WINDOW", "HISTORY")
IDS = ("FIELD_ID", "SPECTRAL_WINDOW_ID", "ANTENNA1", "ANTENNA2", "SCAN_NUMBER", "OBSERVATION_ID")
LEAKAGES = ("Dgen", "Dfgen")
PER_CHANNEL = ("B", "Dfgen")


def is_caltable(path: Path) -> bool:
    info = path / "table.info"
    return info.is_file() and b"= Calibration" in info.read_bytes()


def kinds_of(term: StoredTerm) -> list[str]:
    """Return CASA's names for the one or two tables that hold a term."""
    if term.type == "delay" and all(len(freq_hz) == 1 for (freq_hz,) in term.arrays("param_freq")):
        return ["K"]
    is_flat = all(len(stored.freq_hz) == 1 for stored in term.gain_windows)
    diagonal, leakage = ("G", "Dgen") if is_flat else PER_CHANNEL
    if term.type == "leakage":
        return [leakage]
    return [diagonal, leakage] if any(map(is_full, term.gain_windows)) else [diagonal]


def write(path: Path, kind: str, term: StoredTerm, direction: int, ms: MeasurementSet) -> None:
    pairs = _pair_windows(term.gain_windows, ms)
    delays = {w.ddid: w for w in steadied(term.solved_windows, term)} if kind == "K" else {}
    names = [str(name or "") for name in ms.subtable("ANTENNA", "NAME")]
    theirs = match_antennas(names, term.antennas, is_solved=solved_antennas(term.gain_windows))
    if (theirs < 0).all():
        raise ConfigError(f"{ms.path} has none of the gains' antennas. Name their set with --ms.")
    require_disk_space(path.parent)
    with explained(f"write {path}"), _describe(kind, ms).create(path, 0, []) as target:
        for name in SUBTABLES:
            _copy_subtable(ms, name, path / name)
            target.putkeyword(name, f"Table: {path / name}")
        _set_channels(path, kind, {window.spw: stored for stored, window in pairs})
        for stored, window in pairs:
            axis = ExportAxis.of(stored, "time")
            points = axis.points()
            for slab in stored.time_slabs(len(points), len(window.freq_hz)):
                rows = axis.nearest(points[slab])
                arrays = _array_columns(kind, stored, rows, window, delays.get(stored.ddid))
                arrays = {k: v[:, :, theirs, direction].swapaxes(1, 2) for k, v in arrays.items()}
                arrays["FLAG"][:, theirs < 0] = True
                _append(target, _keys(stored, rows, points[slab], window.spw, len(theirs)) | arrays)


def _pair_windows(
    solved: list[StoredWindow], ms: MeasurementSet
) -> list[tuple[StoredWindow, SpectralWindow]]:
    by_ddid = read_windows(ms, np.array([stored.ddid for stored in solved]))
    pairs = [(stored, by_ddid[stored.ddid]) for stored in solved]
    for stored, window in pairs:
        low, high = window.freq_hz.min(), window.freq_hz.max()
        if not low - window.width_hz.max() <= stored.freq_hz.mean() <= high + window.width_hz.max():
            raise ConfigError(
                f"DATA_DESC_ID {stored.ddid} of {ms.path} is not the band of these gains. Name "
                "their set with --ms."
            )
    if len({window.spw for _, window in pairs}) < len(pairs):
        raise ConfigError(
            "A CASA table has one solution for a spectral window, and here two DATA_DESC_IDs share "
            "one. Export one at a time, with --ddid."
        )
    return pairs


def _array_columns(
    kind: str,
    stored: StoredWindow,
    rows: Array,
    window: SpectralWindow,
    delays: StoredWindow | None,
) -> dict[str, Array]:
    """Return the columns that are arrays, as (n_row, n_chan, n_ant, n_dir, 2). Delays are in ns."""
    gains, flags = read_matrices(stored, rows)
    values, errors = gains[..., ::3], np.zeros(gains.shape)
    errors[..., elements(stored)] = stored.errors(rows)
    errors, flags = errors[..., 1:3] if kind in LEAKAGES else errors[..., ::3], flags[..., ::3]
    if kind in LEAKAGES:
        if not values.all():
            raise ConfigError(
                "CASA holds a full matrix as gains times leakages, and these have a 0 on their "
                "diagonal. Export an H5parm."
            )
        values, errors = gains[..., 1:3] / values, errors / abs(values)
    if delays:
        flags = np.asarray(flags.all(axis=1, keepdims=True))
        values, errors = np.zeros((2, *flags.shape))
        hands = [element // 3 for element in elements(stored) if element in (0, 3)]
        for name, out in (("params", values), ("param_errors", errors)):
            if name in stored:
                out[..., hands] = stored.read(name, rows) * 1e9
        if (changes := delays.gauge_changes(rows)) is not None:
            values[..., hands] += changes[:, :, None, ..., 0] * 1e9 * ~flags[..., hands]
    elif kind in PER_CHANNEL:
        chans = ExportAxis.of(stored, "freq").nearest(window.freq_hz)
        values, errors, flags = values[:, chans], errors[:, chans], flags[:, chans]
        if "gain_freq_span" in stored:
            low, high = stored.freq_spans[chans].T
            flags[:, (window.freq_hz < low) | (window.freq_hz > high)] = True
    snr = abs(values) / np.where(errors > 0, errors, np.inf)
    column = "FPARAM" if kind == "K" else "CPARAM"
    return {column: values, "PARAMERR": errors, "FLAG": flags, "SNR": snr}


def _keys(window: StoredWindow, rows: Array, time_s: Array, spw: int, n_ant: int) -> dict[str, Any]:
    """Return the columns that are scalars, as (n_row, n_ant)."""
    keys = {key: window.attribute(key, rows)[:, None] for key in ("FIELD_ID", "SCAN_NUMBER")}
    keys |= {"TIME": time_s[:, None], "ANTENNA1": np.arange(n_ant)}
    keys |= {"ANTENNA2": np.array(-1), "SPECTRAL_WINDOW_ID": np.array(spw)}
    return {name: np.broadcast_to(values, (len(rows), n_ant)) for name, values in keys.items()}


def _append(target: table, columns: dict[str, Array]) -> None:
    """Add a table row for each time and antenna of (n_time, n_ant, ...) columns."""
    start, n_rows = target.nrows(), columns["TIME"].size
    require_disk_space(Path(target.name()), sum(values.nbytes for values in columns.values()))
    target.addrows(n_rows)
    for name, values in columns.items():
        target.putcol(name, values.reshape(n_rows, *values.shape[2:]).copy(), start, n_rows)


def _describe(kind: str, ms: MeasurementSet) -> Description:
    def column(value_type: str, **more: Any) -> dict[str, Any]:
        return {"valueType": value_type, "option": 0, "maxlen": 0, "comment": "", **more}

    seconds = {"QuantumUnits": ["s"]}
    par_type = "Float" if kind == "K" else "Complex"
    columns = {
        "TIME": column("double", keywords=seconds | {"MEASINFO": {"type": "epoch", "Ref": "UTC"}}),
        "INTERVAL": column("double", keywords=seconds),
        **dict.fromkeys(IDS, column("int")),
        f"{par_type[0]}PARAM": column(par_type.lower(), ndim=-1),
        "FLAG": column("boolean", ndim=-1),
        **dict.fromkeys(["PARAMERR", "SNR", "WEIGHT"], column("float", ndim=-1)),
    }
    name = f"{kind} Jones"
    keywords = {"ParType": par_type, "MSName": ms.path.name, "VisCal": name, "PolBasis": "unknown"}
    info = {"type": "Calibration", "subType": name, "readme": ""}
    return Description(columns, keywords, {}, info)


def _copy_subtable(ms: MeasurementSet, name: str, path: Path) -> None:
    if isinstance(ms, CasaSet):
        with open_table(Path(ms.table.getkeyword(name).removeprefix("Table: "))) as subtable:
            is_emptied = name == "HISTORY"
            subtable.copy(str(path), deep=True, valuecopy=True, copynorows=is_emptied).close()
    else:
        to_casacore(ms, name, path)


def _set_channels(path: Path, kind: str, solved: dict[int, StoredWindow]) -> None:
    """A table that does not vary with frequency has one channel, to which a delay refers."""
    with table(str(path / "SPECTRAL_WINDOW"), readonly=False, ack=False) as spws:
        for spw in range(spws.nrows()):
            spws.putcell("FLAG_ROW", spw, spw not in solved)
            if kind not in PER_CHANNEL and spw in solved:
                spws.putcell("NUM_CHAN", spw, 1)
                spws.putcell("REF_FREQUENCY", spw, centre_hz := sum(solved[spw].band_hz) / 2)
                spws.putcell("CHAN_FREQ", spw, np.array([centre_hz]))
                for column in ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"):
                    spws.putcell(column, spw, np.array([spws.getcell("TOTAL_BANDWIDTH", spw)]))

"""Writes CASA calibration tables. CASA applies G or B, and then D: J = diag(g) [[1, a], [b, 1]]."""

from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import table

from mpical.arrays import Array, slices
from mpical.convert.description import Description
from mpical.convert.subtables import to_casacore
from mpical.errors import ConfigError
from mpical.export.solutions import ExportAxis, entries, is_full, read_matrices
from mpical.gains.read import SLAB_CELLS, StoredWindow, match_antennas
from mpical.ms.base import MeasurementSet
from mpical.ms.casa import CasaSet
from mpical.ms.casa_tables import explained, open_table, require_room
from mpical.ms.metadata import SpectralWindow, read_windows
from mpical.storage.zarr_groups import Group

SUBTABLES = ("OBSERVATION", "ANTENNA", "FIELD", "SPECTRAL_WINDOW", "HISTORY")
IDS = ("FIELD_ID", "SPECTRAL_WINDOW_ID", "ANTENNA1", "ANTENNA2", "SCAN_NUMBER", "OBSERVATION_ID")
LEAKAGES = ("Dgen", "Dfgen")


def kinds_of(sources: list[StoredWindow]) -> list[str]:
    """Return CASA's names for the one or two tables that hold a term."""
    groups = [Group(own.groups[0]) for own in sources]
    type_name, is_flat = groups[0].attrs["TYPE"], all(len(own.freq_hz) == 1 for own in sources)
    if type_name == "delay" and all(own["param_freq"].shape == (1,) for own in groups):
        return ["K"]
    diagonal, leakage = ("G", "Dgen") if is_flat else ("B", "Dfgen")
    if type_name == "leakage":
        return [leakage]
    return [diagonal, leakage] if any(map(is_full, sources)) else [diagonal]


def write(
    path: Path, kind: str, sources: list[StoredWindow], direction: int, ms: MeasurementSet
) -> None:
    windows = _windows(sources, ms)
    theirs = match_antennas(
        [str(own or "") for own in ms.subtable("ANTENNA", "NAME")], sources[0].antennas
    )
    if (theirs < 0).all():
        raise ConfigError(f"{ms.path} has none of the gains' antennas. Name their set with --ms.")
    require_room(path.parent)
    with explained(f"write {path}"), _describe(kind, ms).create(path, 0, []) as target:
        for name in SUBTABLES:
            _copy_subtable(ms, name, path / name)
            target.putkeyword(name, f"Table: {path / name}")
        _set_channels(path, kind, sources, windows)
        for source, window in zip(sources, windows, strict=True):
            axis = ExportAxis.of(source, "time")
            points, n_cells = axis.points(), len(window.freq_hz) * source.is_ever_solved[0].size
            for slab in slices(len(points), max(1, SLAB_CELLS // n_cells)):
                rows = axis.nearest(points[slab])
                cells = _cells(kind, source, rows, window, direction)
                cells = {name: own[:, :, theirs].swapaxes(1, 2) for name, own in cells.items()}
                cells["FLAG"][:, theirs < 0] = True
                _append(target, _keys(source, rows, points[slab], window, len(theirs)) | cells)


def _windows(sources: list[StoredWindow], ms: MeasurementSet) -> list[SpectralWindow]:
    by_ddid = read_windows(ms, np.array([own.ddid for own in sources]))
    windows = [by_ddid[own.ddid] for own in sources]
    for source, window in zip(sources, windows, strict=True):
        low, high = window.freq_hz.min(), window.freq_hz.max()
        if not low - window.width_hz.max() <= source.freq_hz.mean() <= high + window.width_hz.max():
            raise ConfigError(
                f"DATA_DESC_ID {source.ddid} of {ms.path} is not the band of these gains. Name "
                "their set with --ms."
            )
    if len({own.spw for own in windows}) < len(windows):
        raise ConfigError(
            "A CASA table has one solution for a spectral window, and here two DATA_DESC_IDs share "
            "one. Export one at a time, with --ddid."
        )
    return windows


def _cells(
    kind: str, source: StoredWindow, rows: Array, window: SpectralWindow, direction: int
) -> dict[str, Array]:
    """Return the columns that are arrays, as (n_time, n_chan, n_ant, 2)."""
    gains, flags = read_matrices(source, rows)
    values, hands = gains[..., ::3], np.array(entries(source))
    errors = np.zeros(gains.shape)
    if "gain_errors" in Group(source.groups[0]):
        errors[..., hands] = source.read("gain_errors", rows)
    errors, flags = errors[..., 1:3] if kind in LEAKAGES else errors[..., ::3], flags[..., ::3]
    if kind in LEAKAGES:
        if not values.all():
            raise ConfigError(
                "CASA holds a full matrix as gains times leakages, and these have a 0 on their "
                "diagonal. Export an H5parm."
            )
        values, errors = gains[..., 1:3] / values, errors / abs(values)
    if kind == "K":
        flags = np.asarray(flags.all(axis=1, keepdims=True))
        values, errors = np.zeros((2, *flags.shape))
        for name, out in (("params", values), ("param_errors", errors)):
            if name in Group(source.groups[0]):
                out[..., hands[hands % 3 == 0] // 3] = source.read(name, rows) * 1e9
    elif kind in ("B", "Dfgen"):
        axis = ExportAxis.of(source, "freq")
        chans = axis.nearest(window.freq_hz)
        values, errors, flags = (own[:, chans] for own in (values, errors, flags))
        if "gain_freq_span" in Group(source.groups[0]):
            low, high = axis.spans[chans].T
            flags[:, (window.freq_hz < low) | (window.freq_hz > high)] = True
    cells = {
        "FPARAM" if kind == "K" else "CPARAM": values,
        "PARAMERR": errors,
        "FLAG": flags,
        "SNR": abs(values) / np.where(errors > 0, errors, np.inf),
    }
    return {name: own[:, :, :, direction] for name, own in cells.items()}


def _keys(
    source: StoredWindow, rows: Array, time_s: Array, window: SpectralWindow, n_ant: int
) -> dict[str, Array]:
    attrs = {at: Group(source.groups[at]).attrs for at in set(source.places[rows, 0])}
    keys = {
        key: np.array([[attrs[at].get(key, 0)] for at in source.places[rows, 0]])
        for key in ("FIELD_ID", "SCAN_NUMBER")
    }
    others: dict[str, Any] = {"TIME": time_s[:, None], "ANTENNA1": np.arange(n_ant), "ANTENNA2": -1}
    return {
        name: np.broadcast_to(own, (len(rows), n_ant))
        for name, own in (keys | others | {"SPECTRAL_WINDOW_ID": window.spw}).items()
    }


def _append(target: table, columns: dict[str, Array]) -> None:
    start, n_rows = target.nrows(), columns["TIME"].size
    require_room(Path(target.name()), sum(own.nbytes for own in columns.values()))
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
    return Description(
        columns, keywords, {}, {"type": "Calibration", "subType": name, "readme": ""}
    )


def _copy_subtable(ms: MeasurementSet, name: str, path: Path) -> None:
    if isinstance(ms, CasaSet):
        with open_table(Path(ms.table.getkeyword(name).removeprefix("Table: "))) as subtable:
            subtable.copy(
                str(path), deep=True, valuecopy=True, copynorows=name == "HISTORY"
            ).close()
    else:
        to_casacore(ms.path, name, path)


def _set_channels(
    path: Path, kind: str, sources: list[StoredWindow], windows: list[SpectralWindow]
) -> None:
    """A table that does not vary with frequency has one channel, to which a delay refers."""
    solved = {window.spw: source for source, window in zip(sources, windows, strict=True)}
    with table(str(path / "SPECTRAL_WINDOW"), readonly=False, ack=False) as spws:
        for spw in range(spws.nrows()):
            spws.putcell("FLAG_ROW", spw, spw not in solved)
            if kind not in ("B", "Dfgen") and spw in solved:
                spws.putcell("NUM_CHAN", spw, 1)
                spws.putcell("REF_FREQUENCY", spw, centre_hz := sum(solved[spw].band_hz) / 2)
                spws.putcell("CHAN_FREQ", spw, np.array([centre_hz]))
                for column in ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"):
                    spws.putcell(column, spw, np.array([spws.getcell("TOTAL_BANDWIDTH", spw)]))

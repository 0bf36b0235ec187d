"""The tables of a new set. As in CASA's mstransform, fields and windows are numbered afresh.

They are made in casacore's form, and converted where either set is zarr.

casacore allows a table one writer. But where a column has a fixed shape and its tiles hold whole
table cells, its file is just those cells in order of row, with eight flags to a byte. So all ranks
write the large columns at once.
"""

import contextlib
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from casacore.tables import table

from mpical.arrays import Array, run_means
from mpical.convert import subtables
from mpical.convert.description import DTYPES, LAYOUT_VERSION, Description
from mpical.convert.to_casacore import describe_main, write_rows
from mpical.ms.base import MeasurementSet, Row
from mpical.ms.casa import CasaSet
from mpical.ms.casa_tables import explained, open_table, read_cell, require_disk_space
from mpical.ms.zarr import ZarrSet
from mpical.split.layout import Piece
from mpical.storage import durable, files, seal
from mpical.storage.zarr_groups import note

VISIBILITY_BYTES = 8 + 4 + 1 / 8
FIXED_SHAPE = 4


def make_tables(
    ms: MeasurementSet, path: Path, is_zarr: bool, ids: dict[str, list[int]], pieces: list[Piece]
) -> seal.Receipts:
    """Make the subtables, and a main table with no rows. `ids` are the old fields and windows."""
    n_vis = sum(piece.n_rows * math.prod(piece.cell_shape) for piece in pieces)
    if not is_zarr:
        require_disk_space(path.parent, n_vis * VISIBILITY_BYTES, n_vis * 8)
    with ms, tempfile.TemporaryDirectory() as scratch, explained(f"write {path}"):
        old, target = _describe(ms, Path(scratch)), Path(scratch, "new.ms") if is_zarr else path
        with _create_main(old, target, {piece.cell_shape for piece in pieces}) as main:
            rewritten, old_ids = _new_rows(ms, old.subtables, ids, pieces)
            for name, link in old.subtables.items():
                with open_table(Path(link)) as origin:
                    if name in rewritten:
                        _rewrite(origin, target / name, rewritten[name])
                    else:
                        _renumber(origin, target / name, old_ids)
                for ephemeris in Path(link).glob("EPHEM*.tab"):  # FIELD finds them by name.
                    shutil.copytree(ephemeris, target / name / ephemeris.name, dirs_exist_ok=True)
                main.putkeyword(name, f"Table: {target / name}")
        groups = subtables.describe_in_zarr(target, path) if is_zarr else ()
        written = seal.merged(map(subtables.write_group, groups))
    note(path, format_version=LAYOUT_VERSION, complete=False)
    return written


def _describe(ms: MeasurementSet, scratch: Path) -> Description:
    """Describe a set's main table, with a path in casacore's form for each subtable."""
    if isinstance(ms, CasaSet):
        old = Description.of_table(ms.table)
        links = {k: link for k, link in old.subtables.items() if Path(link, "table.dat").exists()}
        return old._replace(subtables=links)
    assert isinstance(ms, ZarrSet)
    old = describe_main(ms)
    with Description.standard("MAIN").create(scratch / "old.ms", 0) as main:
        subtables.link_subtables(main, ms, old.subtables)
    return old._replace(subtables={name: str(scratch / "old.ms" / name) for name in old.subtables})


def _create_main(old: Description, path: Path, cells: set[tuple[int, int]]) -> table:
    """It has the required columns, DATA and WEIGHT_SPECTRUM, with the old units and frames."""
    new = Description.standard("MAIN")
    for name, kind in (("DATA", "complex"), ("WEIGHT_SPECTRUM", "float")):
        new.columns[name] = new.columns["FLAG"] | {"valueType": kind, "comment": ""}
    for name in new.columns.keys() & old.columns.keys():
        keywords = new.columns[name]["keywords"] | old.columns[name]["keywords"]
        new.columns[name]["keywords"] = keywords
    new.columns["FLAG_CATEGORY"]["keywords"] = {"CATEGORY": []}
    tiled = []
    for name in ("DATA", "WEIGHT_SPECTRUM", "FLAG", "WEIGHT", "SIGMA", "UVW"):
        shapes = {(3,) if name == "UVW" else cell[-new.columns[name]["ndim"] :] for cell in cells}
        if len(shapes) == 1:
            new.columns[name] |= {"shape": np.array(max(shapes)), "option": FIXED_SHAPE}
        tiled.append((name, max(shapes)))
    return new._replace(keywords=new.keywords | old.keywords).create(path, 0, tiled)


def _new_rows(
    ms: MeasurementSet, links: dict[str, str], ids: dict[str, list[int]], pieces: list[Piece]
) -> tuple[dict[str, list[Row]], dict[str, list[int]]]:
    """Return the rows of the tables that change, and the old ids by column."""

    def read(name: str, numbers: Iterable[int]) -> list[Row]:
        with open_table(Path(links[name])) as opened:
            return [{c: read_cell(opened, c, n) for c in opened.colnames()} for n in numbers]

    by_ddid = {piece.keys["DATA_DESC_ID"]: piece for piece in pieces}
    windows, products, descriptions = {}, {}, read("DATA_DESCRIPTION", ids["DATA_DESC_ID"])
    for row, piece in zip(descriptions, (by_ddid[n] for n in ids["DATA_DESC_ID"]), strict=True):
        spw, setup = row["SPECTRAL_WINDOW_ID"], row["POLARIZATION_ID"]
        window, product = (spw, piece.chans.tobytes()), (setup, piece.corrs)
        windows[window] = _window(piece, *read("SPECTRAL_WINDOW", [spw]))
        products[product] = _polarisation(piece, *read("POLARIZATION", [setup]))
        row["SPECTRAL_WINDOW_ID"] = list(windows).index(window)
        row["POLARIZATION_ID"] = list(products).index(product)
    every = np.concatenate([piece.integrations for piece in pieces])
    observations = read("OBSERVATION", range(len(ms.subtable("OBSERVATION", "TIME_RANGE"))))
    for number, row in enumerate(observations):
        if len(observed := every[every["OBSERVATION_ID"] == number]):
            ends_s = observed["TIME"] + np.outer([-1, 1], observed["INTERVAL"]) / 2
            row["TIME_RANGE"] = np.array([ends_s.min(), ends_s.max()])
    rows = {
        "SPECTRAL_WINDOW": list(windows.values()),
        "POLARIZATION": list(products.values()),
        "DATA_DESCRIPTION": descriptions,
        "FIELD": read("FIELD", ids["FIELD_ID"]),
        "OBSERVATION": observations,
    }
    return rows, {"FIELD_ID": ids["FIELD_ID"], "SPECTRAL_WINDOW_ID": [spw for spw, _ in windows]}


def _window(piece: Piece, row: Row) -> Row:
    # These two name windows by their old numbers.
    cells: Row = row | {"ASSOC_SPW_ID": None, "ASSOC_NATURE": None}
    if piece.cell_shape[0] == len(row["CHAN_FREQ"]):
        return cells
    cells["CHAN_FREQ"] = run_means(row["CHAN_FREQ"][piece.chans], piece.chan_edges)
    for name in ("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"):
        widths_hz = row["CHAN_WIDTH"] if row[name] is None else row[name]
        cells[name] = np.add.reduceat(widths_hz[piece.chans], piece.chan_edges[:-1])
    return cells | {
        "NUM_CHAN": piece.cell_shape[0],
        "TOTAL_BANDWIDTH": abs(cells["CHAN_WIDTH"]).sum(),
        "REF_FREQUENCY": cells["CHAN_FREQ"][0],
    }


def _polarisation(piece: Piece, row: Row) -> Row:
    names = [name for name in ("CORR_TYPE", "CORR_PRODUCT") if row[name] is not None]
    selected = {name: row[name][list(piece.corrs)] for name in names}
    return row | selected | {"NUM_CORR": len(piece.corrs)}


def _rewrite(origin: table, path: Path, rows: list[Row]) -> None:
    """Copy a small table, but with other rows. Their table cells may change shape."""
    description = Description.of_table(origin)
    for spec in description.columns.values():
        if spec.pop("shape", None) is not None:
            spec["option"] = 0
    with description.create(path, len(rows)) as target:
        columns = origin.colnames()
        subtables.put_each(target, ({name: row[name] for name in columns} for row in rows))
        for name, link in description.subtables.items():
            with open_table(Path(link)) as inner:
                inner.copy(str(path / name), deep=True).close()
            target.putkeyword(name, f"Table: {path / name}")


def _renumber(origin: table, path: Path, old_ids: dict[str, list[int]]) -> None:
    """Copy the rows that belong to a kept field and window, or with an id of -1 to all."""
    rows: Array = np.arange(origin.nrows())
    new_ids: dict[str, Array] = {}
    for name in sorted(old_ids.keys() & origin.colnames()):
        if len(rows) and origin.isscalarcol(name):
            ids = origin.getcol(name)[rows].clip(-1)
            kept, places = np.nonzero(ids[:, None] == [-1, *old_ids[name]])
            rows = rows[kept]
            new_ids = {k: v[kept] for k, v in new_ids.items()} | {name: places - 1}
    if not (new_ids and len(rows)):
        origin.copy(str(path), deep=True, valuecopy=True, copynorows=not len(rows)).close()
        return
    with origin.selectrows(rows) as selection:
        selection.copy(str(path), deep=True).close()
    with table(str(path), readonly=False, ack=False) as target:
        for name, ids in new_ids.items():
            target.putcol(name, ids)


def add_rows(path: Path, n_rows: int) -> dict[str, tuple[str, str]]:
    """Give an empty table its rows. Return the file and dtype of each column for `put_slab`.

    casacore would first fill those files with zeros, on one rank. They go to the null device.
    """
    found, sizes = {}, {}
    with explained(f"write {path}"), table(str(path), ack=False) as main:
        is_native = main.endianformat() == sys.byteorder
        for manager in main.getdminfo().values():
            if manager["TYPE"] == "TiledColumnStMan" and is_native:
                (column,), (cube,) = manager["COLUMNS"], manager["SPEC"]["HYPERCUBES"].values()
                cell, dtype = cube["CellShape"], DTYPES[main.coldatatype(column)]
                shares_bytes = dtype == "?" and cell.prod() % 8
                if (cube["TileShape"][:-1] == cell).all() and not shares_bytes:
                    found[column] = (name := f"table.f{manager['SEQNR']}_TSM0"), dtype
                    n_tiles = -(-n_rows // int(cube["TileShape"][-1]))
                    sizes[path / name] = n_tiles * cube["BucketSize"]
    for file in sizes:
        with contextlib.suppress(OSError):  # A disk that has no links gets the zeros.
            (link := path / "link").symlink_to(os.devnull)
            link.replace(file)
    with explained(f"write {path}"), table(str(path), readonly=False, ack=False) as main:
        main.addrows(n_rows)
    for file, n_bytes in sizes.items():
        file.unlink()
        file.touch()
        os.truncate(file, n_bytes)
    return found


def put_slab(piece: Piece, rows: Array, cells: dict[str, Array]) -> None:
    """Write (n_row, ...) values of each column, to (n_row,) consecutive rows."""
    for column, (name, dtype) in piece.tiled.items():
        _put_tiles(piece.table / name, int(rows[0]), cells.pop(column).astype(dtype, copy=False))
    # A new table's scalars are 0 already, and casacore writes them row by row.
    write_rows(piece.table, rows, {k: v for k, v in cells.items() if v.ndim > 1 or v.any()})


def _put_tiles(file: Path, first_row: int, values: Array) -> None:
    """Write (n_row, ...) values, of the column's own type, from a row on."""
    stored = np.packbits(values, bitorder="little") if values.dtype == bool else values.ravel()
    left, offset = stored.view("u1"), first_row * (stored.nbytes // len(values))
    # Opened only to write, an NFS client sends just these bytes, and not the pages around them.
    with files.descriptor(file, os.O_WRONLY) as descriptor:
        while len(left):
            n_written = os.pwrite(descriptor, left.data, offset)
            left, offset = left[n_written:], offset + n_written


def force_table(piece: Piece) -> None:
    """Force a table's columns to disk, and drop the files of the tiled ones from the page cache.

    They would crowd out the data that are being read, and reused pages take half as long to fill.
    """
    durable.force(list(piece.table.glob("table.f*")))
    if hasattr(os, "posix_fadvise"):
        for name, _ in piece.tiled.values():
            with files.descriptor(piece.table / name) as descriptor:
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

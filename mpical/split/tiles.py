"""Lets all ranks write the large columns of a new casacore table at once.

casacore allows a table one writer. But where a column has a fixed shape and its tiles hold whole
table cells, its file is just those cells in order of row, with eight flags to a byte.
"""

import contextlib
import os
import sys
from pathlib import Path

import numpy as np
from casacore.tables import table

from mpical.arrays import Array
from mpical.convert.description import DTYPES
from mpical.storage import durable, files


def add_rows(path: Path, n_rows: int) -> dict[str, tuple[str, str]]:
    """Give an empty table its rows. Return the file and dtype of each column for `put_tiles`.

    casacore would first fill those files with zeros, on one rank. They go to the null device.
    """
    found, sizes = {}, {}
    with table(str(path), ack=False) as main:
        is_native = main.endianformat() == sys.byteorder
        for manager in main.getdminfo().values():
            if manager["TYPE"] == "TiledColumnStMan" and is_native:
                (column,), (cube,) = manager["COLUMNS"], manager["SPEC"]["HYPERCUBES"].values()
                cell, dtype = cube["CellShape"], DTYPES[main.coldatatype(column)]
                if (cube["TileShape"][:-1] == cell).all() and not (
                    dtype == "?" and cell.prod() % 8
                ):
                    found[column] = (name := f"table.f{manager['SEQNR']}_TSM0"), dtype
                    n_tiles = -(-n_rows // int(cube["TileShape"][-1]))
                    sizes[path / name] = n_tiles * cube["BucketSize"]
    for file in sizes:
        with contextlib.suppress(OSError):  # A disk that has no links gets the zeros.
            (link := path / "link").symlink_to(os.devnull)
            link.replace(file)
    with table(str(path), readonly=False, ack=False) as main:
        main.addrows(n_rows)
    for file, n_bytes in sizes.items():
        file.unlink()
        file.touch()
        os.truncate(file, n_bytes)
    return found


def put_tiles(file: Path, first_row: int, values: Array) -> None:
    """Write (n_row, ...) values, of the column's own type, from a row on."""
    stored = np.packbits(values, bitorder="little") if values.dtype == bool else values.ravel()
    left, offset = stored.view("u1"), first_row * (stored.nbytes // len(values))
    # Opened only to write, an NFS client sends just these bytes, and not the pages around them.
    with files.descriptor(file, os.O_WRONLY) as descriptor:
        while len(left):
            n_written = os.pwrite(descriptor, left.data, offset)
            left, offset = left[n_written:], offset + n_written


def force_table(path: Path, tiled: list[str]) -> None:
    """Force a table's columns to disk, and drop the files of some from the page cache.

    They would crowd out the data that are being read, and reused pages take half as long to fill.
    """
    durable.force(list(path.glob("table.f*")))
    if hasattr(os, "posix_fadvise"):
        for name in tiled:
            with files.descriptor(path / name) as descriptor:
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

"""Writes a new Measurement Set, in either form."""

import itertools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from mpical.arrays import Array
from mpical.ms.base import Shape
from mpical.ms.metadata import GROUP_KEYS
from mpical.ms.zarr import create_rows
from mpical.storage.zarr_groups import group_path, make_folder

Columns = dict[str, Array]
Subtables = dict[str, list[Columns]]
"""Each subtable as runs of rows; within a run, each column is one (n_row, ...) array."""

TILE_BYTES, TILE_ROWS = 1 << 20, 4096


def write_zarr(path: Path, subtables: Subtables, main: Iterable[Columns], chunk_rows: int) -> None:
    """Write each item of `main` as a group, partitioned by the keys that are constant in it."""
    make_folder(path)
    for name, groups in {**subtables, "MAIN": main}.items():
        make_folder(path / name)
        n_written = 0
        for number, columns in enumerate(groups):
            n_rows = len(next(iter(columns.values())))
            columns = columns | {"ROWID": np.arange(n_written, n_written + n_rows, dtype="i4")}
            constant = [key for key in GROUP_KEYS if name == "MAIN" and np.ptp(columns[key]) == 0]
            keys = {key: int(columns[key][0]) for key in constant}
            _write_group(group_path(path / name, number), columns, keys, chunk_rows)
            n_written += n_rows


def _write_group(path: Path, columns: Columns, keys: dict[str, int], chunk_rows: int) -> None:
    cells = {
        name: (values.shape[1:], object if values.dtype.kind == "U" else values.dtype)
        for name, values in columns.items()
        if name not in keys
    }
    group = create_rows(path, keys, cells, len(columns["ROWID"]), chunk_rows)
    for name in cells:
        group[name].write(columns[name])


def write_casacore(path: Path, subtables: Subtables, main: Iterable[Columns]) -> None:
    with tables.default_ms(str(path)) as ms:
        for number, columns in enumerate(main):
            for name, values in columns.items():
                if number == 0 and (values.ndim == 3 or name not in ms.colnames()):
                    if name in ms.colnames():
                        ms.removecols(name)
                    add_tiled_column(ms, name, values.shape[1:], values.dtype)
            _append(ms, columns)
    for name, groups in subtables.items():
        with tables.table(str(path / name), readonly=False, ack=False) as subtable:
            for columns in groups:
                _append(subtable, columns)


def _append(table: tables.table, columns: Columns) -> None:
    start, n_rows = table.nrows(), len(next(iter(columns.values())))
    table.addrows(n_rows)
    for name, values in columns.items():
        table.putcol(name, values, start, n_rows)


def add_tiled_column(table: tables.table, name: str, shape: Shape, dtype: np.dtype[Any]) -> None:
    """Add a column of empty table cells, which will have at most some shape."""
    kind = {"c8": "complex", "c16": "dcomplex", "f4": "float", "f8": "double", "b1": "boolean"}
    description = tables.makearrcoldesc(name, None, len(shape), valuetype=kind[dtype.str[1:]])
    taken = {manager["NAME"] for manager in table.getdminfo().values()}
    candidates = (f"Tiled{name}{n or ''}" for n in itertools.count())
    free = next(candidate for candidate in candidates if candidate not in taken)
    manager = tiled_manager(free, shape, dtype, is_fixed=False)
    table.addcols(tables.maketabdesc(description), manager)


def tiled_manager(name: str, shape: Shape, dtype: np.dtype[Any], is_fixed: bool) -> dict[str, Any]:
    n_rows = min(TILE_ROWS, max(1, TILE_BYTES // (math.prod(shape) * dtype.itemsize)))
    return {
        "TYPE": "TiledColumnStMan" if is_fixed else "TiledShapeStMan",
        "NAME": name,
        "SPEC": {"DEFAULTTILESHAPE": np.array([*shape[::-1], n_rows], "i4")},
    }

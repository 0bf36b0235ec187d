"""Writes a casacore set as zarr: a group for each field, window and scan, in order of time.

That is the order in which it is calibrated. ROWID remembers where each row came from.
"""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from mpical.arrays import Array, slices
from mpical.convert import subtables
from mpical.convert.description import LAYOUT_VERSION, Description, as_array, cell_shapes, slab_rows
from mpical.errors import DataError
from mpical.ms.casa import CasaSet
from mpical.ms.casa_tables import explained
from mpical.ms.metadata import GROUP_KEYS, read_metadata, split_by
from mpical.ms.rows import find_rows
from mpical.ms.zarr import create_rows
from mpical.parallel import Spread
from mpical.storage.seal import Receipts, merged
from mpical.storage.zarr_array import Appender
from mpical.storage.zarr_groups import Group, group_path, make_folder, note

MAIN_CHUNK_BYTES, MAIN_CHUNK_ROWS = 64 << 20, 1 << 17
"""For the widest column. Files should be few, and a reader decodes only the part that it needs."""


def convert(ms: CasaSet, store: Path, excluded: Sequence[str], spread: Spread) -> Receipts:
    note(store, format_version=LAYOUT_VERSION, complete=False)
    partitions = split_by(read_metadata(ms, spread).integrations, GROUP_KEYS)
    written = spread(subtables.write_group, list(subtables.describe_in_zarr(ms.path, store)))
    description = Description.load(store / "MAIN")
    assert description
    columns = {name: spec for name, spec in description.columns.items() if name not in excluded}
    description = description._replace(columns=columns)
    description.save(store / "MAIN")
    paths = [group_path(store / "MAIN", number) for number in range(len(partitions))]
    groups = spread(partial(_create, ms, description), list(zip(paths, partitions, strict=True)))
    chunks = []
    for path, integrations, (step, metadata) in zip(paths, partitions, groups, strict=True):
        written.append(metadata)
        before = np.append(0, np.cumsum(integrations["n_rows"]))
        for rows in slices(int(before[-1]), step):
            first = before.searchsorted(rows.start, "right") - 1
            stop = before.searchsorted(rows.stop)
            chunks.append((path, integrations[first:stop], rows, rows.start - int(before[first])))
    written += spread(partial(_copy_chunk, ms, list(columns)), chunks)
    make_folder(store)  # dask-ms knows a store by this, so it comes last.
    note(store, complete=True)
    return merged(written)


def _create(
    ms: CasaSet, description: Description, item: tuple[Path, Array]
) -> tuple[int, Receipts]:
    """Write a group's metadata, and return the rows in a chunk: whole integrations, if they fit."""
    path, integrations = item
    keys = {key: int(integrations[key][0]) for key in GROUP_KEYS}
    cells = {}
    with ms:
        for column in (name for name in description.columns if name not in keys):
            if description.columns[column]["valueType"] == "record":
                raise _refusal(column, "holds records")
            if ms.table.iscelldefined(column, row := int(integrations["first_row"][0])):
                cell = as_array(ms.table.getcell(column, row), description.dtype(column))
                if not cell.size:
                    raise _refusal(column, "has cells of no length")
                cells[column] = cell.shape, cell.dtype
    widest = max(math.prod(shape) * dtype.itemsize for shape, dtype in cells.values())
    cells["ROWID"] = (), np.dtype("i4" if ms.n_rows < 2**31 else "i8")
    n_rows, n_each = int(integrations["n_rows"].sum()), int(integrations["n_rows"].max())
    most = min(MAIN_CHUNK_ROWS, max(1, MAIN_CHUNK_BYTES // widest))
    unit = n_each if n_each <= most else 1
    n_chunks = -(-n_rows // (most // unit * unit))
    step = min(n_rows, unit * -(-n_rows // (unit * n_chunks)))
    return step, create_rows(path, keys, cells, n_rows, step).written


def _copy_chunk(ms: CasaSet, columns: list[str], item: tuple[Path, Array, slice, int]) -> Receipts:
    """Takes a group, the integrations of a chunk, its rows, and those of theirs that precede it."""
    path, integrations, span, n_before = item
    group = Group.from_consolidated(path)
    with ms:
        keys = {key: group.attrs[key] for key in GROUP_KEYS}
        rows, time_index = find_rows(ms, keys, integrations)
        rows = rows[np.argsort(time_index, kind="stable")][n_before:][: span.stop - span.start]
        written = group["ROWID"].write(rows, span.start)
        for column in (name for name in columns if name not in GROUP_KEYS):
            if column not in group:
                if any(ms.table.iscelldefined(column, row) for row in rows.tolist()):
                    raise _refusal(column, "is filled in only some rows of a scan")
                continue
            array = group[column]
            appender = Appender(array, span.start)
            for slab in slices(len(rows), slab_rows(array.shape[1:], array.dtype)):
                values = _read(ms, column, rows[slab], array.shape[1:], array.dtype)
                written |= appender.append(values)
    return written


def _read(ms: CasaSet, column: str, rows: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Return (n_row, *shape) values, for rows in any order."""
    ascending = np.sort(rows)
    with explained(f"read {column}"), ms.table.selectrows(ascending) as selection:
        # Checked first, since casacore would read such cells beyond the end of the buffer.
        if shape and cell_shapes(selection, column, slice(0, len(rows))) != {shape}:
            raise _refusal(column, "has cells that are empty, or differ in shape, within a scan")
        if dtype.hasobject:
            values = as_array(selection.getcol(column), dtype)
        else:
            values = ms.read(column, ascending)
    return values if (rows == ascending).all() else values[ascending.searchsorted(rows)]


def _refusal(column: str, fault: str) -> DataError:
    return DataError(
        f"The column {column} {fault}, which a zarr array cannot hold. Leave it out with "
        f"--exclude {column}."
    )

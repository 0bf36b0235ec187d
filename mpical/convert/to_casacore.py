"""Writes a zarr set as a casacore table. Ranks decode side by side, and write one by one."""

import contextlib
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from casacore.tables import table

from mpical.arrays import Array, consecutive_runs, runs, slices
from mpical.convert.description import Description, put_cells
from mpical.convert.subtables import REQUIRED, link_subtables
from mpical.ms.casa_tables import explained, require_disk_space, write_lock
from mpical.ms.metadata import INDEX_SLAB_ROWS
from mpical.ms.msv4 import ProcessingSet
from mpical.ms.zarr import ZarrSet
from mpical.parallel import Spread
from mpical.storage.zarr_groups import group_paths

LOCKED_WRITE_BYTES = 32 << 20
"""What a rank writes each time that it has the lock."""


def describe_main(ms: ZarrSet) -> Description:
    """Its subtables are all that the store has, and those that casacore requires."""
    if isinstance(ms, ProcessingSet):
        standard = Description.standard("MAIN")
        standard.columns["UVW"]["keywords"] |= ms.keywords("MAIN", "UVW")
        standard.columns["FLAG_CATEGORY"]["keywords"] = {"CATEGORY": []}
        return standard._replace(subtables={name: name for name in REQUIRED})
    described = Description.load(ms.path / "MAIN")
    description = described or Description.standard("MAIN")
    found = [sub.name for sub in ms.path.iterdir() if "." not in sub.name and group_paths(sub)]
    names = sorted({*found, *(() if described else REQUIRED)} - {"MAIN"})
    return description._replace(subtables=description.subtables | {name: name for name in names})


def convert(ms: ZarrSet, path: Path, excluded: Sequence[str], spread: Spread) -> None:
    description = describe_main(ms).with_columns_of("MAIN", ms.groups, excluded)
    shapes, sizes = {}, []
    for column, spec in description.columns.items():
        arrays = [group[column] for group in ms.groups if column in group]
        sizes.append(sum(array.shape[0] * array.row_bytes for array in arrays))
        if arrays and spec.get("ndim", 0) > 0 and not description.dtype(column).hasobject:
            shapes[column] = max(array.shape[1:] for array in arrays)
    require_disk_space(path.parent, sum(sizes), max(sizes))
    with explained(f"write {path}"), description.create(path, ms.n_rows, shapes.items()) as main:
        link_subtables(main, ms, description.subtables)
    filled = [column for column in ms.columns() if column in description.columns]
    chunks = runs(ms.storage_edges("TIME"))
    spread(partial(_copy_chunk, ms, path, filled, _ids_name_each_row(ms)), chunks)


def _ids_name_each_row(ms: ZarrSet) -> bool:
    """Whether ROWID names each row once. It does not if the set was made from a selection."""

    def fingerprint(numbers: Array) -> int:
        mixed = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        return int(((mixed ^ (mixed >> np.uint64(31))) ** np.uint64(3)).sum())

    difference = 0
    for slab in slices(ms.n_rows, INDEX_SLAB_ROWS):
        rows = ms.rows_in(slab)
        difference += fingerprint(ms.original_rows(rows)) - fingerprint(rows)
    return difference % 2**64 == 0


def _copy_chunk(ms: ZarrSet, path: Path, columns: list[str], by_id: bool, span: slice) -> None:
    group, chunk = ms.locate(span.start)[0], ms.rows_in(span)
    columns = [name for name in columns if ms.has(name, span.start)]
    row_bytes = sum(group[name].row_bytes for name in columns if name in group)
    with ms:
        for slab in slices(len(chunk), math.ceil(LOCKED_WRITE_BYTES / row_bytes)):
            cells = {column: ms.read(column, chunk[slab]) for column in columns}
            write_rows(path, ms.original_rows(chunk[slab]) if by_id else chunk[slab], cells)


def write_rows(path: Path, rows: Array, cells: dict[str, Array]) -> None:
    """Write (n_row, ...) values of each column, to (n_row,) rows in any order."""
    is_run = len(consecutive_runs(rows)) == 1
    with write_lock(path / "writing"), explained(f"write {path}"):
        require_disk_space(path, LOCKED_WRITE_BYTES)
        with (
            table(str(path), readonly=False, ack=False) as main,
            contextlib.nullcontext(main) if is_run else main.selectrows(rows) as target,
        ):
            for column, values in cells.items():
                put_cells(target, column, values, int(rows[0]) if is_run else 0)

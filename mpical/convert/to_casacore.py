"""Writes a zarr set as a casacore table. Ranks decode side by side, and write in turn."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from casacore.tables import table

from mpical.arrays import Array, runs, slices
from mpical.convert.cells import put_cells
from mpical.convert.description import Description, standard, with_columns_of
from mpical.convert.subtables import REQUIRED, link_subtables
from mpical.ms.base import is_one_run
from mpical.ms.casa_tables import explained, require_room, taking_turn
from mpical.ms.create import tiled_manager
from mpical.ms.metadata import SLAB_ROWS
from mpical.ms.zarr import ZarrSet
from mpical.parallel import Spread
from mpical.storage.zarr_groups import group_paths

TURN_BYTES = 32 << 20


def convert(ms: ZarrSet, path: Path, excluded: Sequence[str], spread: Spread) -> None:
    described = Description.load(ms.path / "MAIN")
    description = with_columns_of(described or standard("MAIN"), "MAIN", ms.groups, excluded)
    held = [own.name for own in ms.path.iterdir() if "." not in own.name and group_paths(own)]
    names = sorted({*held, *(() if described else REQUIRED)} - {"MAIN"})
    managers, sizes = [], []
    for column, own in description.columns.items():
        arrays = [group[column] for group in ms.groups if column in group]
        sizes.append(sum(array.shape[0] * array.row_bytes for array in arrays))
        if arrays and own.get("ndim", 0) > 0 and not (dtype := description.dtype(column)).hasobject:
            shape = max(array.shape[1:] for array in arrays)
            manager = tiled_manager(f"Tiled{column}", shape, dtype, is_fixed="shape" in own)
            managers.append(manager | {"COLUMNS": [column]})
    require_room(path.parent, sum(sizes), max(sizes))
    with explained(f"write {path}"), description.create(path, ms.n_rows, managers) as main:
        link_subtables(main, ms.path, description.subtables | {name: name for name in names})
    filled = [column for column in ms.columns() if column in description.columns]
    chunks = runs(ms.storage_edges("TIME"))
    spread(partial(_copy_chunk, ms, path, filled, _ids_are_places(ms)), chunks)


def _ids_are_places(ms: ZarrSet) -> bool:
    """Whether ROWID names each row once. It does not if the set was made from a selection."""

    def fingerprint(numbers: Array) -> int:
        mixed = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        return int(((mixed ^ (mixed >> np.uint64(31))) ** np.uint64(3)).sum())

    difference = 0
    for slab in slices(ms.n_rows, SLAB_ROWS):
        rows = ms.rows_in(slab)
        difference += fingerprint(ms.original_rows(rows)) - fingerprint(rows)
    return difference % 2**64 == 0


def _copy_chunk(ms: ZarrSet, path: Path, columns: list[str], by_id: bool, span: slice) -> None:
    group, chunk = ms.locate(span.start)[0], ms.rows_in(span)
    columns = [own for own in columns if own in group or own in group.attrs]
    row_bytes = sum(group[own].row_bytes for own in columns if own in group)
    with ms:
        for slab in slices(len(chunk), math.ceil(TURN_BYTES / row_bytes)):
            cells = {column: ms.read(column, chunk[slab]) for column in columns}
            places = ms.original_rows(chunk[slab]) if by_id else chunk[slab]
            is_run = is_one_run(places) and (np.diff(places) == 1).all()
            with _turn(path) as main, contextlib.ExitStack() as closing:
                target = main if is_run else closing.enter_context(main.selectrows(places))
                for column, values in cells.items():
                    put_cells(target, column, values, int(places[0]) if is_run else 0)


@contextlib.contextmanager
def _turn(path: Path) -> Iterator[table]:
    with taking_turn(path / "writing"):
        require_room(path, TURN_BYTES)
        with explained(f"write {path}"), table(str(path), readonly=False, ack=False) as main:
            yield main

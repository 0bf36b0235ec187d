"""Converts subtables. One within another is named for both, like `sky.NAMES`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import table

from mpical.arrays import Array, slices
from mpical.convert.cells import as_array, cell_shapes, put_cells, slab_rows
from mpical.convert.description import Description, standard, with_columns_of
from mpical.errors import DataError
from mpical.ms.casa_tables import explained, open_table, require_room
from mpical.ms.dims import name_dims
from mpical.storage.seal import Receipts
from mpical.storage.values import AS_JSON, from_plain, to_plain
from mpical.storage.zarr_array import Appender
from mpical.storage.zarr_groups import (
    PARTITION_SCHEMA,
    Group,
    Variable,
    create_group,
    group_path,
    group_paths,
    make_folder,
)

BY_ROW = ("SPECTRAL_WINDOW", "POLARIZATION", "FEED")
"""dask-ms gives each of their rows a group."""
REQUIRED = (
    *BY_ROW,
    *("ANTENNA", "DATA_DESCRIPTION", "FIELD", "FLAG_CMD", "HISTORY"),
    *("OBSERVATION", "POINTING", "PROCESSOR", "STATE"),
)
CHUNK_ROWS, MOST_DEPTH = 10_000, 8

Piece = tuple[str, Path, slice]
"""A casacore table, the group to make, and the rows that go into it."""


def describe_in_zarr(source: Path, store: Path, name: str = "MAIN") -> Iterator[Piece]:
    """Make the folder of a table and of all below it. Yield the subtables' groups to write."""
    if name.count(".") > MOST_DEPTH:
        raise DataError(f"The subtables of {source} refer to one another in a ring. Remove a link.")
    with open_table(source) as opened:
        description, n_rows = Description.of_table(opened), opened.nrows()
    names = {}
    for keyword, place in description.subtables.items():
        if Path(place, "table.dat").exists():  # A link to a table that is gone holds nothing.
            names[keyword] = keyword if name == "MAIN" else f"{name}.{keyword}"
            yield from describe_in_zarr(Path(place), store, names[keyword])
    make_folder(store / name)
    description._replace(subtables=names).save(store / name)
    spans = list(slices(n_rows, 1 if name in BY_ROW else n_rows or 1)) or [slice(0, 0)]
    for number, rows in enumerate(spans if name != "MAIN" else []):
        yield str(source), group_path(store / name, number), rows


def write_group(piece: Piece) -> Receipts:
    source, path, rows = piece
    n_rows = rows.stop - rows.start
    with open_table(Path(source)) as opened, explained(f"read {source}"):
        description, as_json = Description.of_table(opened), []
        shapes: dict[str, tuple[int, ...]] = {}
        for column, own in description.columns.items():
            found = cell_shapes(opened, column, rows) if "ndim" in own else {()}
            is_hollow = any(0 in shape for shape in found if shape)
            if len(found) > 1 or is_hollow or own["valueType"] == "record":
                as_json.append(column)
                shapes[column] = ()
            elif found - {None}:
                (shapes[column],) = found
        dims, sizes = name_dims(shapes)
        variables = {
            name: Variable(dims[name], object if name in as_json else description.dtype(name))
            for name in shapes
        }
        variables["ROWID"] = Variable(("row",), np.int32, is_coordinate=True)
        attrs = {PARTITION_SCHEMA: [], **({AS_JSON: as_json} if as_json else {})}
        group = create_group(path, attrs, sizes | {"row": n_rows}, {"row": CHUNK_ROWS}, variables)
        written = group.written | group["ROWID"].write(np.arange(rows.start, rows.stop))
        for column, shape in shapes.items():
            appender, dtype = Appender(group[column]), group[column].dtype
            for slab in slices(n_rows, slab_rows(shape, dtype)):
                run = range(rows.start, rows.stop)[slab]
                if column in as_json:
                    values = [json.dumps(to_plain(_cell(opened, column, row))) for row in run]
                else:
                    values = opened.getcol(column, run.start, len(run))
                written |= appender.append(as_array(values, dtype))
    return written


def _cell(source: table, column: str, row: int) -> Any:
    return source.getcell(column, row) if source.iscelldefined(column, row) else None


def to_casacore(store: Path, name: str, path: Path) -> None:
    groups = [Group(own) for own in group_paths(store / name)]
    described = Description.load(store / name) or standard(name)
    description = with_columns_of(described, name, groups)
    require_room(path.parent)
    with explained(f"write {path}"), description.create(path, 0, []) as target:
        for group in groups:
            start, columns = target.nrows(), [own for own in group.names() if own != "ROWID"]
            target.addrows(group[group.names()[0]].shape[0] if group.names() else 0)
            for column in columns:
                array = group[column]
                for slab in slices(array.shape[0], slab_rows(array.shape[1:], array.dtype)):
                    require_room(path)
                    put = _put_json if column in group.attrs.get(AS_JSON, []) else put_cells
                    put(target, column, array.read(slab), start + slab.start)
        link_subtables(target, store, description.subtables)


def _put_json(target: table, column: str, texts: Array, start: int) -> None:
    for row, text in enumerate(texts, start):
        if (value := from_plain(json.loads(text))) is not None:
            is_empty = isinstance(value, list) and not value
            target.putcell(column, row, {"shape": [0], "array": []} if is_empty else value)


def link_subtables(parent: table, store: Path, names: dict[str, str]) -> None:
    for keyword, name in names.items():
        path = Path(parent.name(), keyword)
        if path.name != keyword or keyword == "..":
            raise DataError(f"{store} names a subtable {keyword!r}, which no folder can be called.")
        to_casacore(store, name, path)
        parent.putkeyword(keyword, f"Table: {path}")

"""Converts subtables. One within another is named for both, like `sky.NAMES`."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import table

from mpical.arrays import slices
from mpical.convert.description import Description, as_array, cell_shapes, put_cells, slab_rows
from mpical.errors import DataError
from mpical.ms.base import MeasurementSet, Row, Shape
from mpical.ms.casa_tables import explained, open_table, read_cell, require_disk_space
from mpical.ms.msv4 import ProcessingSet
from mpical.ms.zarr import AS_JSON, create_rows
from mpical.storage import zarr_groups
from mpical.storage.seal import Receipts
from mpical.storage.zarr_array import Appender
from mpical.storage.zarr_groups import Group, from_plain, to_plain

BY_ROW = ("SPECTRAL_WINDOW", "POLARIZATION", "FEED")
"""dask-ms gives each of their rows a group."""
REQUIRED = (
    *BY_ROW,
    *("ANTENNA", "DATA_DESCRIPTION", "FIELD", "FLAG_CMD", "HISTORY"),
    *("OBSERVATION", "POINTING", "PROCESSOR", "STATE"),
)
SUBTABLE_CHUNK_ROWS, MOST_DEPTH = 10_000, 8
INTEGER_COLUMN = {"valueType": "int", "option": 0, "maxlen": 0, "comment": "", "keywords": {}}

GroupToWrite = tuple[str, Path, slice]
"""A casacore table, the group to make, and the rows that go into it."""


def describe_in_zarr(origin: Path, store: Path, name: str = "MAIN") -> Iterator[GroupToWrite]:
    """Make the folder of a table and of all below it. Yield the subtables' groups to write."""
    if name.count(".") > MOST_DEPTH:
        raise DataError(f"The subtables of {origin} refer to one another in a ring. Remove a link.")
    with open_table(origin) as opened:
        description, n_rows = Description.of_table(opened), opened.nrows()
    names = {}
    for keyword, link in description.subtables.items():
        if Path(link, "table.dat").exists():  # A link to a table that is gone holds nothing.
            names[keyword] = keyword if name == "MAIN" else f"{name}.{keyword}"
            yield from describe_in_zarr(Path(link), store, names[keyword])
    zarr_groups.make_folder(store / name)
    description._replace(subtables=names).save(store / name)
    if name != "MAIN":
        spans = list(slices(n_rows, 1 if name in BY_ROW else n_rows or 1)) or [slice(0, 0)]
        for number, rows in enumerate(spans):
            yield str(origin), zarr_groups.group_path(store / name, number), rows


def write_group(item: GroupToWrite) -> Receipts:
    origin, path, rows = item
    n_rows = rows.stop - rows.start
    with open_table(Path(origin)) as opened, explained(f"read {origin}"):
        description, as_json = Description.of_table(opened), []
        cells: dict[str, tuple[Shape, Any]] = {}
        for column, spec in description.columns.items():
            found = cell_shapes(opened, column, rows) if "ndim" in spec else {()}
            is_hollow = any(0 in shape for shape in found if shape)
            if len(found) > 1 or is_hollow or spec["valueType"] == "record":
                as_json.append(column)
                cells[column] = (), object
            elif found - {None}:
                cells[column] = found.pop(), description.dtype(column)
        arrays, attrs = cells | {"ROWID": ((), "i4")}, ({AS_JSON: as_json} if as_json else {})
        group = create_rows(path, {}, arrays, n_rows, SUBTABLE_CHUNK_ROWS, **attrs)
        written = group.written | group["ROWID"].write(np.arange(rows.start, rows.stop))
        for column, (shape, _) in cells.items():
            appender, dtype = Appender(group[column]), group[column].dtype
            for slab in slices(n_rows, slab_rows(shape, dtype)):
                run = range(rows.start, rows.stop)[slab]
                if column in as_json:
                    values = [json.dumps(to_plain(read_cell(opened, column, row))) for row in run]
                else:
                    values = opened.getcol(column, run.start, len(run))
                written |= appender.append(as_array(values, dtype))
    return written


def to_casacore(ms: MeasurementSet, name: str, path: Path) -> None:
    """Write a subtable of a zarr set."""
    if isinstance(ms, ProcessingSet):
        return _write_gathered(ms, name, path)
    store = ms.path
    groups = list(map(Group, zarr_groups.group_paths(store / name)))
    described = Description.load(store / name) or Description.standard(name)
    description = described.with_columns_of(name, groups)
    require_disk_space(path.parent)
    with explained(f"write {path}"), description.create(path, 0) as target:
        for group in groups:
            start, columns = target.nrows(), group.names()
            target.addrows(group[columns[0]].shape[0] if columns else 0)
            for column in (column for column in columns if column != "ROWID"):
                array = group[column]
                for slab in slices(array.shape[0], slab_rows(array.shape[1:], array.dtype)):
                    require_disk_space(path)
                    if column in group.attrs.get(AS_JSON, []):
                        rows = ({column: from_plain(json.loads(text))} for text in array.read(slab))
                        put_each(target, rows, start + slab.start)
                    else:
                        put_cells(target, column, array.read(slab), start + slab.start)
        link_subtables(target, ms, description.subtables)


def _write_gathered(ms: ProcessingSet, name: str, path: Path) -> None:
    """Required columns that a processing set has nothing for keep casacore's defaults."""
    description, rows = Description.standard(name), ms.subtables.get(name, [])
    for column in next(iter(rows), {}):
        spec = description.columns.get(column, INTEGER_COLUMN)  # The frames of FIELD.
        keywords = spec["keywords"] | ms.keywords(name, column)
        description.columns[column] = spec | {"keywords": keywords}
    require_disk_space(path.parent)
    with explained(f"write {path}"), description.create(path, len(rows)) as target:
        put_each(target, rows)


def put_each(target: table, rows: Iterable[Row], start: int = 0) -> None:
    """Write table cells one by one, from a row on. None leaves one as it is."""
    for number, row in enumerate(rows, start):
        for column, value in row.items():
            if isinstance(value, list) and not value:
                target.putcell(column, number, {"shape": [0], "array": []})
            elif value is not None:
                target.putcell(column, number, value)


def link_subtables(parent: table, ms: MeasurementSet, names: dict[str, str]) -> None:
    for keyword, name in names.items():
        path = Path(parent.name(), keyword)
        if path.name != keyword or keyword == "..":
            raise DataError(
                f"{ms.path} names a subtable {keyword!r}, which no folder can be called."
            )
        to_casacore(ms, name, path)
        parent.putkeyword(keyword, f"Table: {path}")

"""A Measurement Set in dask-ms's zarr layout. Its groups follow one another as one run of rows."""

import json
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mpical.arrays import Array, runs
from mpical.errors import DataError
from mpical.ms.base import MeasurementSet, Shape, TableCell, is_one_run
from mpical.storage import zarr_groups
from mpical.storage.files import map_files
from mpical.storage.zarr_groups import Group, Variable, create_group, group_paths, our_attrs

GAP_ROWS = 64
"""Unwanted rows that a read passes through before it starts again beyond them."""
PARTITION_SCHEMA = "__daskms_partition_schema__"
AS_JSON = "mpical_json_cells"
"""A group's attribute. It lists the columns whose table cells fit no array, and are JSON text."""
DIMS = {
    "POSITION": ("xyz",),
    "OFFSET": ("xyz",),
    "UVW": ("uvw",),
    "FLAG_CATEGORY": ("flagcat", "chan", "corr"),
    "CORR_PRODUCT": ("corr", "corrprod_idx"),
    "TIME_RANGE": ("obs-exts",),
    "BEAM_OFFSET": ("receptors", "radec"),
    "POL_RESPONSE": ("receptors", "receptors-2"),
    **dict.fromkeys(["CORR_TYPE", "WEIGHT", "SIGMA"], ("corr",)),
    **dict.fromkeys(["DATA", "FLAG"], ("chan", "corr")),
    **dict.fromkeys(["DIRECTION", "TARGET"], ("point-poly", "radec")),
    **dict.fromkeys(["POLARIZATION_TYPE", "RECEPTOR_ANGLE"], ("receptors",)),
    **dict.fromkeys(["CHAN_FREQ", "CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"], ("chan",)),
    **dict.fromkeys(["PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"], ("field-poly", "field-dir")),
}
"""What dask-ms calls the axes of a column's table cells."""


class ZarrSet(MeasurementSet):
    _entered: Sequence[Group] = ()
    n_open = 1
    """The groups that were read last, which keep their buffers, and how many there may be."""

    def __init__(self, path: Path) -> None:
        self.path, self.paths = path, group_paths(path / "MAIN")
        if not self.paths:
            raise DataError(f"{path}/MAIN holds no data. Convert the Measurement Set again.")
        self._open = dict(enumerate(map(Group, self.paths)))
        lengths = map_files(path, lambda group: group["TIME"].shape[0], self._open.values())
        self.edges = np.cumsum([0, *lengths])
        self.n_rows = int(self.edges[-1])
        self.has_row_ids = all(map_files(path, lambda group: "ROWID" in group, self.groups))

    def __getstate__(self) -> dict[str, Any]:
        """Another rank opens only the groups that it reads. Its disk may have no others."""
        return vars(self) | {"_open": {}, "_entered": ()}

    def group(self, index: int) -> Group:
        if index not in self._open:
            group = Group(self.paths[index])
            if group["TIME"].shape[0] != self.edges[index + 1] - self.edges[index]:
                raise DataError(f"{group.path} has other rows here than on rank 0. Copy it again.")
            self._open[index] = group
        return self._open[index]

    @property
    def groups(self) -> list[Group]:
        return [self.group(index) for index in range(len(self.paths))]

    def columns(self) -> list[str]:
        names = {key for key, _ in self.group(0).attrs.get(PARTITION_SCHEMA, [])}
        groups = self.groups
        listed = map_files(self.path, lambda group: list(group.path.iterdir()), groups)
        for group, children in zip(groups, listed, strict=True):
            names |= {name for name in {child.name for child in children} - names if name in group}
        return sorted(names)

    def cell(self, column: str, row: int) -> TableCell | None:
        group, _ = self.locate(row)
        return TableCell(group[column].shape[1:], group[column].dtype) if column in group else None

    def read(self, column: str, rows: Array, chans: slice | None = None) -> Array:
        first, last = self.edges.searchsorted(rows[[0, -1]], side="right")
        if (is_run := is_one_run(rows)) and first == last:
            return self._read_close(column, rows, chans)
        cuts = np.searchsorted(rows, self.edges[first - 1 : last + 1])
        if not is_run:
            cuts = np.append(cuts, np.flatnonzero(np.diff(rows) > GAP_ROWS) + 1)
        if len(parts := runs(np.unique(cuts))) == 1:
            return self._read_close(column, rows, chans)

        def read_part(part: slice) -> Array:
            values = self._read_close(column, rows[part], chans).copy()
            if is_run and part.stop < len(rows):
                self.locate(rows[part.start])[0].release()
            return values

        if is_run:  # Each part is in another group, so they share no buffer.
            return np.concatenate(map_files(self.path, read_part, parts))
        return np.concatenate(list(map(read_part, parts)))

    def _read_close(self, column: str, rows: Array, chans: slice | None) -> Array:
        """Return (n_row, ...) values of rows that lie close together in one group."""
        group, offset = self.locate(rows[0])
        self._enter(group)
        if column not in group:
            if column in group.attrs:  # A key that the table is partitioned by.
                return np.full(len(rows), group.attrs[column])
            raise DataError(f"{group.path} has no column {column}. Select other data, or fill it.")
        span = slice(int(rows[0]) - offset, int(rows[-1]) - offset + 1)
        array = group[column]
        values = array.borrow(span, chans) if chans and array.ndim == 3 else array.borrow(span)
        return values if is_one_run(rows) else values[rows - rows[0]]

    def _enter(self, group: Group) -> None:
        entered = [*(other for other in self._entered if other is not group), group]
        self._entered = entered[-self.n_open :]
        for other in entered[: -self.n_open]:
            other.release()

    def _index(self, row: int) -> int:
        return int(self.edges.searchsorted(row, side="right")) - 1

    def locate(self, row: int) -> tuple[Group, int]:
        """Return the group that holds a row, and the group's first row."""
        index = self._index(row)
        return self.group(index), int(self.edges[index])

    def subtable(self, name: str, column: str) -> list[Any]:
        groups = [Group(path) for path in group_paths(self.path / name)]
        if not groups:
            raise DataError(f"{self.path} has no {name} table. Convert it again, with subtables.")
        by_group = map_files(self.path, partial(_cells, column), groups)
        return [
            cell.rstrip(b"\0").decode(errors="replace") if isinstance(cell, bytes) else cell
            for cells in by_group
            for cell in cells
        ]

    def keywords(self, table: str, column: str) -> dict[str, Any]:
        """`mpical convert` records them, and dask-ms does not."""
        columns = our_attrs(self.path / table).get("casacore", {}).get("columns", {})
        return zarr_groups.from_plain(columns.get(column, {}).get("keywords", {}))

    def has(self, column: str, row: int) -> bool:
        group, _ = self.locate(row)
        return column in group or column in group.attrs

    def original_rows(self, rows: Array) -> Array:
        return self.read("ROWID", rows) if self.has_row_ids else rows

    def storage_edges(self, column: str) -> Array:
        starts = [
            np.arange(span.start, span.stop, group[column].chunks[0])
            for group, span in zip(self.groups, runs(self.edges), strict=True)
            if column in group
        ]
        return np.unique(np.concatenate([*starts, self.edges]))

    def expect(self, column: str, rows: range) -> None:
        group, offset = self.locate(rows.start)
        if column in group:  # Rows may be asked for beyond those that will be read.
            group[column].expect(slice(rows.start - offset, rows.stop - offset))

    def buffer_bytes(self, column: str, row: int, writes: bool = False) -> int:
        return self.locate(row)[0][column].buffer_bytes(writes)

    def column_paths(self, columns: list[str]) -> list[Path]:
        return [group / column for group in self.paths for column in columns]

    def close(self) -> None:
        for group in self._entered:
            group.release()


def _cells(column: str, group: Group) -> list[Any]:
    if column in group.attrs.get(AS_JSON, []):
        return [zarr_groups.from_plain(json.loads(text)) for text in group[column].read()]
    if column in group:
        return list(group[column].read())
    return [None] * group[names[0]].shape[0] if (names := group.names()) else []


def create_rows(
    path: Path,
    keys: dict[str, int],
    columns: Mapping[str, tuple[Shape, Any]],
    n_rows: int,
    chunk_rows: int,
    coordinates: Collection[str] = ("ROWID",),
    **attrs: Any,
) -> Group:
    """Write the metadata of a group whose rows share some keys, such as FIELD_ID.

    columns : the shape of each one's table cells, and its dtype
    """
    variables, sizes = {}, {"row": n_rows}
    for column in sorted(columns, key=lambda name: name not in DIMS):
        shape, dtype = columns[column]
        axes = DIMS.get(column, ("chan", "corr") if len(shape) == 2 else ())
        if len(axes) != len(shape) or shape != tuple(map(sizes.get, axes, shape)):
            axes = tuple(f"{column}-{axis + 1}" for axis in range(len(shape)))
        variables[column] = Variable(("row", *axes), dtype, column in coordinates)
        sizes.update(zip(axes, shape, strict=True))
    attrs = {**keys, PARTITION_SCHEMA: [[key, "int32"] for key in keys], **attrs}
    return create_group(path, attrs, sizes, {"row": chunk_rows}, variables)

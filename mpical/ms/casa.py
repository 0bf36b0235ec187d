"""A Measurement Set in casacore's form: a plain table, a multi-MS, or a saved selection."""

import math
from contextlib import nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import table

from mpical.arrays import Array
from mpical.errors import DataError
from mpical.ms.base import MeasurementSet, TableCell, is_one_run
from mpical.ms.casa_tables import explained, find_members, open_table, read_cell
from mpical.storage import files


class CasaSet(MeasurementSet):
    def __init__(self, path: Path) -> None:
        self.path = path
        self.n_rows, self.members = self.table.nrows(), find_members(path)
        self._buffers: dict[str, Array] = {}
        self._files: dict[tuple[str, int], list[Path]] = {}

    @cached_property
    def table(self) -> table:
        return open_table(self.path)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "table"}
        return state | {"_buffers": {}, "_files": {}}

    def columns(self) -> list[str]:
        return sorted(self.table.colnames())

    def has(self, column: str, row: int) -> bool:
        return column in self.table.colnames()

    def cell(self, column: str, row: int) -> TableCell | None:
        with explained(f"read {column} in row {row} of {self.path}"):
            if not self.table.iscelldefined(column, int(row)):
                return None
            value = np.asarray(self.table.getcol(column, int(row), 1))
        return TableCell(value.shape[1:], value.dtype)

    def read(self, column: str, rows: Array, chans: slice | None = None) -> Array:
        with explained(f"read {column} in rows {rows[0]} to {rows[-1]} of {self.path}"):
            if is_one_run(rows):
                return self._read_run(self.table, column, int(rows[0]), len(rows), chans)
            with self.table.selectrows(rows) as selection:
                return self._read_run(selection, column, 0, len(rows), chans)

    def _read_run(
        self, opened: Any, column: str, start: int, n_rows: int, chans: slice | None
    ) -> Array:
        """Return (n_row, ...) values of consecutive rows, in the column's buffer if it has one."""
        first = opened.getcell(column, start)
        if opened.isscalarcol(column) or first.dtype.kind not in "bfc":
            return np.asarray(opened.getcol(column, start, n_rows))
        is_cut = chans is not None and first.ndim == 2 and chans.stop - chans.start < len(first)
        shape = (n_rows, *(first[chans] if is_cut else first).shape)
        buffer = self._buffers.get(column)
        if buffer is None or buffer.shape != shape:
            buffer = self._buffers[column] = np.empty(shape, first.dtype)
        if chans and is_cut:
            corners = [chans.start, 0], [chans.stop - 1, shape[2] - 1]
            opened.getcolslicenp(column, buffer, *corners, [], start, n_rows)
        else:
            opened.getcolnp(column, buffer, start, n_rows)
        return buffer

    def subtable(self, name: str, column: str) -> list[Any]:
        location = self._locate(name)
        with open_table(location) as sub, explained(f"read {column} of {location}"):
            if column not in sub.colnames():
                return [None] * sub.nrows()
            return [read_cell(sub, column, row) for row in range(sub.nrows())]

    def keywords(self, table: str, column: str) -> dict[str, Any]:
        with nullcontext(self.table) if table == "MAIN" else open_table(self._locate(table)) as sub:
            return sub.getcolkeywords(column) if column in sub.colnames() else {}

    def _locate(self, name: str) -> Path:
        if name not in self.table.keywordnames():
            raise DataError(f"{self.path} has no {name} table, so it is no Measurement Set.")
        return Path(self.table.getkeyword(name).removeprefix("Table: "))

    def original_rows(self, rows: Array) -> Array:
        return rows

    def storage_edges(self, column: str) -> Array:
        tile_rows = max((tile[-1] for tile, _ in self._tiles(column)), default=1)
        return np.append(np.arange(0, self.n_rows, tile_rows), self.n_rows)

    def expect(self, column: str, rows: range) -> None:
        """Rows are taken to lie evenly through their files. A selection's could be anywhere."""
        for number, (path, span, plain) in enumerate(self.members):
            first, stop = max(rows.start, span.start), min(rows.stop, span.stop)
            if first < stop and plain == (path,):
                if (column, number) not in self._files:
                    self._files[column, number] = self.members[number].files([column])
                for file in self._files[column, number]:
                    files.expect(file, *((row - span.start) / len(span) for row in (first, stop)))

    def buffer_bytes(self, column: str, row: int, writes: bool = False) -> int:
        """casacore caches the tiles that hold a row, for each shape of table cell."""
        cell = self.cell(column, row)
        n_values = sum(tile[-1] * math.prod(cube[:-1]) for tile, cube in self._tiles(column))
        return (1 << 20) + (int(n_values) * cell.dtype.itemsize if cell else 0)

    def column_paths(self, columns: list[str]) -> list[Path]:
        return sorted({file for member in self.members for file in member.files(columns)})

    def tables(self) -> list[Path]:
        return list(dict.fromkeys(path for member in self.members for path in member.tables))

    def foreign_files(self) -> list[str]:
        """Return the names of what lies in the set's folder, and is no part of it."""
        ours = {"SORTED_TABLE", "SUBMSS", *(Path(sub).name for sub in self.table.getsubtables())}
        others = {child.name for child in self.path.iterdir()} - ours
        return sorted(name for name in others if not name.startswith(("table.", ".")))

    def _tiles(self, column: str) -> list[tuple[Array, Array]]:
        """Return the shapes of a tile and of its cube, with rows last, for each of the cubes."""
        cubes = self.table.getdminfo(column)["SPEC"].get("HYPERCUBES", {}).values()
        return [(cube["TileShape"], cube["CubeShape"]) for cube in cubes if len(cube["TileShape"])]

    def open(self) -> None:
        self.table.nrows()

    def close(self) -> None:
        self._buffers.clear()
        self._files.clear()
        if "table" in vars(self):
            vars(self).pop("table").close()

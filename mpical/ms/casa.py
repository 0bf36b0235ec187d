"""A Measurement Set in casacore's form."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from casacore.tables import table

from mpical.arrays import Array
from mpical.errors import DataError
from mpical.ms.base import Cell, MeasurementSet, is_one_run


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Turn casacore's errors into ones that say what was being done."""
    try:
        yield
    except RuntimeError as error:
        cause = " ".join(str(error).split())
        if "shared library" in cause.lower() or "not registered" in cause.lower():
            advice = "Install that storage manager's plug-in, or rewrite the set without it."
        else:
            advice = "Check that the table is whole, and that the column is filled in these rows."
        raise DataError(f"Cannot {action}: {cause}. {advice}") from error


def open_table(path: Path) -> table:
    # Readers take no locks, which would only queue the ranks.
    with explained(f"open {path}"):
        return table(str(path), readonly=True, lockoptions="usernoread", ack=False)


class CasaSet(MeasurementSet):
    def __init__(self, path: Path) -> None:
        self.path = path
        self.table = open_table(path)
        self.n_rows = self.table.nrows()
        self._buffers: dict[str, Array] = {}

    def columns(self) -> list[str]:
        return sorted(self.table.colnames())

    def cell(self, column: str, row: int) -> Cell | None:
        with explained(f"read {column} in row {row} of {self.path}"):
            if not self.table.iscelldefined(column, int(row)):
                return None
            value = np.asarray(self.table.getcol(column, int(row), 1))
        return Cell(value.shape[1:], value.dtype)

    def read(self, column: str, rows: Array, chans: slice | None = None) -> Array:
        with explained(f"read {column} in rows {rows[0]} to {rows[-1]} of {self.path}"):
            if is_one_run(rows):
                return self._read_run(self.table, column, int(rows[0]), len(rows), chans)
            with self.table.selectrows(rows) as selection:
                return self._read_run(selection, column, 0, len(rows), chans)

    def _read_run(
        self, source: table, column: str, start: int, n_rows: int, chans: slice | None
    ) -> Array:
        first = source.getcell(column, start)
        if source.isscalarcol(column) or first.dtype.kind not in "bfc":
            return np.asarray(source.getcol(column, start, n_rows))
        is_cut = chans is not None and first.ndim == 2 and chans.stop - chans.start < len(first)
        shape = (n_rows, *(first[chans] if is_cut else first).shape)
        buffer = self._buffers.get(column)
        if buffer is None or buffer.shape != shape:
            buffer = self._buffers[column] = np.empty(shape, first.dtype)
        if chans and is_cut:
            corners = [chans.start, 0], [chans.stop - 1, shape[2] - 1]
            source.getcolslicenp(column, buffer, *corners, [], start, n_rows)
        else:
            source.getcolnp(column, buffer, start, n_rows)
        return buffer

    def subtable(self, name: str, column: str) -> list[Any]:
        if name not in self.table.keywordnames():
            raise DataError(f"{self.path} has no {name} table, so it is no Measurement Set.")
        location = Path(self.table.getkeyword(name).removeprefix("Table: "))
        with open_table(location) as sub, explained(f"read {column} of {location}"):
            present = column in sub.colnames()
            return [
                sub.getcell(column, row) if present and sub.iscelldefined(column, row) else None
                for row in range(sub.nrows())
            ]

    def original_rows(self, rows: Array) -> Array:
        return rows

    def storage_edges(self, column: str) -> Array:
        cubes = self.table.getdminfo(column)["SPEC"].get("HYPERCUBES", {}).values()
        tile_rows = max(
            (cube["TileShape"][-1] for cube in cubes if len(cube["TileShape"])), default=1
        )
        return np.append(np.arange(0, self.n_rows, tile_rows), self.n_rows)

    def close(self) -> None:
        self.table.close()

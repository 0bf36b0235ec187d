"""The interface that every form of Measurement Set offers."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.errors import DataError
from mpical.storage.files import is_remote
from mpical.storage.zarr_groups import our_attrs

STAGING = ".mpical-staged"
"""The folder in a set where a run's results wait."""
Shape = tuple[int, ...]
Row = dict[str, Any]
"""The table cells of one row, by column."""


class TableCell(NamedTuple):
    """The shape and type of what a column holds in one row, such as (n_chan, n_corr)."""

    shape: Shape
    dtype: np.dtype[Any]


class RowSource(ABC):
    """What a task reads its rows from."""

    path: Path
    has_flag_row = True
    """If not, FLAG_ROW reads as false, and is never written."""

    @abstractmethod
    def read(self, column: str, rows: Array, chans: slice | None = None) -> Array:
        """Return (n_row, ...) values of a column, in a buffer that its next read may overwrite.

        rows  : (n_row,) ascending, with table cells of one shape
        chans : those to read, if the column has channels
        """

    @abstractmethod
    def expect(self, column: str, rows: range) -> None:
        """Start to fetch some rows, and return at once."""

    def rows_in(self, span: slice) -> Array:
        """Return the numbers that rows have within a span. Upsampling and padding leave gaps."""
        return np.arange(span.start, span.stop)


class MeasurementSet(RowSource):
    """Rows are numbered in the order in which they are stored. A set can be sent to other ranks."""

    n_rows: int
    """With any gaps."""

    @abstractmethod
    def columns(self) -> list[str]:
        """Return the names of the main table's columns."""

    @abstractmethod
    def cell(self, column: str, row: int) -> TableCell | None:
        """Describe a table cell, or return None if it is empty."""

    @abstractmethod
    def subtable(self, name: str, column: str) -> list[Any]:
        """Return a column of a subtable, row by row, with None for an empty table cell."""

    @abstractmethod
    def keywords(self, table: str, column: str) -> dict[str, Any]:
        """Return what is recorded of the units and frame of a column, in MAIN or a subtable."""

    @abstractmethod
    def original_rows(self, rows: Array) -> Array:
        """Return the (n_row,) numbers that rows had in the casacore table that they came from."""

    @abstractmethod
    def storage_edges(self, column: str) -> Array:
        """Return the rows at which the column's stored chunks start, and then n_rows."""

    @abstractmethod
    def buffer_bytes(self, column: str, row: int, writes: bool = False) -> int:
        """Return about the most that reading or writing near a row holds, besides those rows."""

    @abstractmethod
    def column_paths(self, columns: list[str]) -> list[Path]:
        """Return the files and folders that hold some columns."""

    def has(self, column: str, row: int) -> bool:
        """Whether a column that casacore requires is there. A selection or zarr set may lack it."""
        return True

    def stored_name(self, column: str) -> str:
        """Return what a column is stored as. In a processing set, an array has several names."""
        return column

    def rewriting_bytes(self, columns: Collection[str]) -> int:
        """Return what writing some columns holds beyond `buffer_bytes`, for their own chunks."""
        return 0

    def read_side_by_side(self, n_windows: int) -> None:
        """Say that some windows will be read in turn, a few rows of each at a time."""

    def tables(self) -> list[Path]:
        """Return the tables that a write changes: the set, or those that lie behind it."""
        return [self.path]

    def open(self) -> None:
        """Read now any headers that a writer would disturb, and keep them until `close`."""

    @abstractmethod
    def close(self) -> None:
        """Let go of files and buffers. The set opens again when it is next used."""

    def __enter__(self) -> "MeasurementSet":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def is_one_run(rows: Array) -> bool:
    """Whether (n_row,) ascending rows leave none out."""
    return bool(rows[-1] - rows[0] + 1 == len(rows))


def is_ms(path: Path) -> bool:
    if (path / "table.dat").is_file():  # A saved selection has only its parent's subtables.
        info = path / "table.info"
        says_so = info.is_file() and b"= Measurement Set" in info.read_bytes()
        return says_so or (path / "ANTENNA").is_dir()
    return (path / "MAIN").is_dir() or is_processing_set(path)


def is_processing_set(path: Path) -> bool:
    is_group = (path / "zarr.json").is_file() or (path / ".zgroup").is_file()
    return is_group and any((child / "antenna_xds").is_dir() for child in path.iterdir())


def require_ms(path: Path) -> None:
    """Raise DataError unless a path has the files of some form. None of them is opened."""
    if path.name.endswith(".partial") or not our_attrs(path).get("complete", True):
        raise DataError(f"{path} was left by a conversion that did not finish. Convert again.")
    if (path / "table.dat").is_file():
        if is_remote(path):
            raise DataError(f"casacore cannot read {path} from S3. Copy it to a disk, or use zarr.")
    elif not path.exists():
        raise DataError(f"There is no Measurement Set at {path}. Check the path.")
    elif (path / "antenna_xds").is_dir():
        raise DataError(f"{path} is one partition of a processing set. Give the folder above it.")
    elif not is_ms(path):
        raise DataError(
            f"{path} is not a Measurement Set: it has neither casacore's table.dat, dask-ms's "
            "MAIN, nor the partitions of a processing set. Check the path."
        )

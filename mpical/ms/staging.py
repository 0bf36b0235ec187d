"""The folder in a Measurement Set where a run's results wait, and what that says of the run.

    job.json   the run's id and its Job; later, that it is sealed, and is replacing its inputs
    parts/     new values for some rows of a column
    arrays/    whole new chunks of a zarr set
    seal.json  the Steps of the commit, with a receipt for each file
    done/      a mark for each step that has been taken

Each table behind a multi-MS or a reference table has such a folder too, which points to the set's.
"""

import contextlib
import io
import shlex
from collections.abc import Collection, Iterator, Mapping
from enum import IntEnum
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import msgspec
import numpy as np

from mpical.arrays import Array
from mpical.errors import DataError
from mpical.ms.base import STAGING, MeasurementSet
from mpical.parallel import Spread, alone
from mpical.storage import claim, files, seal
from mpical.storage.zarr_groups import read_json


class Job(NamedTuple):
    """What a run will write."""

    owner: str
    """Tells this run, and reruns of it, from others: the path of its gain store."""
    columns: dict[str, str]
    """The dtype of each column, should it have to be made."""
    like: str
    """The column whose shape new ones take."""
    inputs: tuple[str, ...]
    """The columns that are read meanwhile."""
    sets_flag_row: bool = False
    """Whether rows that become wholly flagged get FLAG_ROW."""
    cell_shape: tuple[int, ...] = ()
    """The largest (n_chan, n_corr), for the tiles of a new column."""
    products: Mapping[str, str] = {}
    """What each column will hold, for the data groups of a processing set."""


class Part(NamedTuple):
    """New values for some rows of a column, and for some of their channels and correlations."""

    rows: Array
    values: Array
    """(n_row, n_chan, n_corr), for the indices in `rows`, `chans` and `corrs`. None means all."""
    chans: Array | None = None
    corrs: Array | None = None

    @staticmethod
    def joined(parts: list["Part"]) -> "Part":
        """They must share their channels and correlations."""
        rows = np.concatenate([part.rows for part in parts])
        return parts[0]._replace(rows=rows, values=np.concatenate([part.values for part in parts]))

    def split(self, row: int) -> tuple["Part", "Part"]:
        """Return what comes before a row, and the rest."""
        n_before = np.searchsorted(self.rows, row)
        return self.take(slice(n_before)), self.take(slice(n_before, None))

    def take(self, which: slice | Array) -> "Part":
        return self._replace(rows=self.rows[which], values=self.values[which])

    def fills(self, cell_shape: tuple[int, ...]) -> bool:
        """Whether the values are whole table cells, in their stored order."""
        is_in_order = self.corrs is None or bool((np.diff(self.corrs) > 0).all())
        return is_in_order and self.values.shape[1:] == cell_shape

    def put_into(self, cells: Array, positions: Array) -> None:
        """Overwrite (n_row,) positions along the first axis of some whole table cells."""
        if self.chans is None or self.corrs is None or self.fills(cells.shape[1:]):
            cells[positions] = self.values
        else:
            cells[np.ix_(positions, self.chans, self.corrs)] = self.values

    def save(self, path: Path, must_last: bool = False) -> seal.Receipts:
        with files.creating(path) as file:
            # Given a real file, NumPy would lose the system's reason for a failed write.
            stream: Any = SimpleNamespace(write=file.write)
            for array in self:
                if array is not None:
                    np.save(stream, array)
        return seal.receipt_for(path, must_last)

    @classmethod
    def load(cls, path: Path) -> "Part":
        with io.BytesIO(path.read_bytes()) if files.is_remote(path) else path.open("rb") as file:
            arrays, n_bytes = [], file.seek(0, 2)
            file.seek(0)
            while file.tell() < n_bytes:
                arrays.append(np.load(file))
        return cls(*arrays)


class PartName(NamedTuple):
    """What the name of a staged part, FOLDER/COLUMN/FIRST-LAST-…, says of it."""

    column: str
    first_row: int
    last_row: int
    name: str

    @classmethod
    def parse(cls, name: str) -> "PartName":
        _, column, file_name = name.split("/")
        first, last = map(int, file_name.split("-")[:2])
        return cls(column, first, last, name)


class CommitPhase(IntEnum):
    """The order of a commit. Until it reaches the inputs, any task can still be done again."""

    PRODUCTS = 0
    INPUTS = 1
    NEW_COLUMNS = 2


class Step(msgspec.Struct):
    """What one rank puts into the set at a time. Taking a step twice does no harm."""

    phase: CommitPhase
    columns: list[str]
    files: seal.Receipts = {}
    blanks: list[tuple[str, int]] = []
    """The columns and first rows of zarr chunks, or tables, with rows that no task wrote."""
    groups: list[int] = []
    """The zarr groups whose metadata are to be brought up to date."""
    table: int | None = None
    """The part of a casacore set. Its steps are taken by one rank."""
    number: int = 0


def read_record(path: Path) -> dict[str, Any]:
    """Return the job.json of a set, or nothing."""
    record = path / STAGING / "job.json"
    try:
        return read_json(record) if record.exists() else {}
    except DataError:
        if record.exists():
            raise
        return {}  # Its run has just ended.


def find_unfinished(ms: MeasurementSet) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Yield the record of any run that has begun on a set's tables, and the set that it named."""
    for table in dict.fromkeys([ms.path, *ms.tables()]):
        if (record := read_record(table)) and "set" in record:
            table = (table / record["set"]).resolve()
            record = read_record(table) or record
        if record:
            yield table, record


def way_out(path: Path, record: dict[str, Any], is_dead: bool = False) -> str:
    """Say what to do about a run that has not finished with a set."""
    start = "Resume it"
    if not is_dead and (holder := claim.find_holder(path / claim.CLAIM)):
        start = f"It is {holder}. Wait for it; or, if it has died, resume it"
    if "sealed" in record:
        return f"{start} with output.resume=true, which finishes the writing."
    command = shlex.join(["mpical", "unlock", "--discard", str(path)])
    return f"{start} with output.resume=true, or give it up with `{command}`."


def require_settled(ms: MeasurementSet, columns: Collection[str]) -> None:
    """Raise DataError if a run has written only part of any of some columns."""
    for path, record in find_unfinished(ms):
        job = Job(**record["job"])
        begun = record.get("begun", job.columns if "sealed" in record else ())
        read = set(map(ms.stored_name, columns))
        if mixed := [column for column in begun if ms.stored_name(column) in read]:
            raise DataError(
                f"{' and '.join(mixed)} of {ms.path} may be part old and part new, since a run "
                f"({job.owner}) has not finished writing. {way_out(path, record)}"
            )


@contextlib.contextmanager
def reading(ms: MeasurementSet, columns: list[str], spread: Spread = alone) -> Iterator[None]:
    """For a command that holds no claim: raise DataError if some columns change meanwhile."""
    require_settled(ms, columns)
    paths = ms.column_paths(columns)
    before = spread(files.version, paths)
    yield
    require_settled(ms, columns)
    if spread(files.version, paths) != before:
        raise DataError(f"{ms.path} was written to while it was being read. Run again.")

"""Writes into a Measurement Set without ever leaving an input half changed.

Results gather in a folder inside the set. They replace what is there only once every task is done,
and should that step be cut short, the next run finishes it.
"""

import os
import shutil
import stat
import uuid
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpical.arrays import Array
from mpical.errors import DataError
from mpical.storage.table import read_json, write_json

STAGING = ".mpical-staged"


class Part(NamedTuple):
    """New values for some rows of a column, and for some of their channels and correlations."""

    rows: Array
    values: Array
    chans: Array | None = None
    corrs: Array | None = None

    def fills(self, cell_shape: tuple[int, ...]) -> bool:
        """Whether the values are whole cells, in their stored order."""
        return self.values.shape[1:] == cell_shape and (
            self.corrs is None or bool((np.diff(self.corrs) > 0).all())
        )

    def put_into(self, cells: Array, positions: Array) -> None:
        if self.chans is None or self.corrs is None or self.fills(cells.shape[1:]):
            cells[positions] = self.values
        else:
            cells[np.ix_(positions, self.chans, self.corrs)] = self.values


class Job(NamedTuple):
    """What a run will write."""

    owner: str
    """Tells this run, and reruns of it, from others."""
    columns: dict[str, str]
    """The dtype of each column, should it have to be made."""
    like: str
    """The column whose shape new ones take."""
    inputs: tuple[str, ...]
    """The columns that are read meanwhile."""
    sets_flag_row: bool = False
    """Whether rows that become wholly flagged get FLAG_ROW."""


class Writer(ABC):
    """One rank checks, prepares and commits. All ranks put, flush and merge, between barriers."""

    def __init__(self, path: Path, job: Job) -> None:
        self.path, self.job, self.staging = path, job, path / STAGING
        self._pending: dict[str, list[Part]] = defaultdict(list)

    def check(self) -> None:
        """Raise DataError unless the set can be written."""
        for path in (self.path, *self._files_to_change()):
            if not (os.access(path, os.W_OK) and path.stat().st_mode & stat.S_IWUSR):
                raise DataError(
                    f"{path} is read-only, and {', '.join(self.job.columns)} must be written. Make "
                    "it writable, or calibrate with output.flags=false and no output.products."
                )
        record = self.staging / "job.json"
        if record.exists() and read_json(record)["owner"] != self.job.owner:
            raise DataError(
                f"Another run ({read_json(record)['owner']}) is writing to {self.path}, or was "
                f"stopped while it did. Wait for it, or if it has ended, remove {self.staging}."
            )

    def prepare(self) -> None:
        shutil.rmtree(self.staging, ignore_errors=True)
        self.staging.mkdir()
        write_json(self.staging / "job.json", self.job._asdict())

    def put(self, column: str, part: Part) -> None:
        """The part is kept, not copied. Those before a flush must share channels."""
        self._pending[column].append(part)

    def flush(self, column: str | None = None) -> None:
        for name in [column] if column else list(self._pending):
            if parts := self._pending.pop(name, []):
                rows, values = (np.concatenate([part[at] for part in parts]) for at in (0, 1))  # type: ignore[arg-type]
                joined = parts[0]._replace(rows=rows, values=values)
                del parts
                if (np.diff(rows) < 0).any():
                    order = np.argsort(rows)
                    joined = joined._replace(rows=rows[order], values=values[order])
                self._store(name, joined)

    @abstractmethod
    def merge(self, rank: int, n_ranks: int) -> None:
        """Make ready to commit. Nothing in the set changes yet."""

    def commit(self) -> None:
        (self.staging / "committing").touch()
        self._apply()
        # Renamed first, so that what is left of a folder being deleted is never applied again.
        shutil.rmtree(self.staging.rename(self.path / f"{STAGING}-{uuid.uuid4().hex}"))

    def _stage(self, folder: Path, part: Part) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        arrays: Any = {name: value for name, value in part._asdict().items() if value is not None}
        np.savez(folder / f"{part.rows[0]:015d}-{uuid.uuid4().hex}.npz", **arrays)

    def _staged(self, folder: Path) -> Iterator[Part]:
        for path in sorted(folder.glob("*.npz")):
            with np.load(path) as arrays:
                yield Part(**arrays)

    @abstractmethod
    def _files_to_change(self) -> Iterable[Path]: ...

    @abstractmethod
    def _store(self, column: str, part: Part) -> None: ...

    @abstractmethod
    def _apply(self) -> None:
        """Move what is staged into the set. Doing so twice must do no harm."""


def open_writer(path: Path, job: Job) -> Writer:
    if (path / "table.dat").is_file():
        from mpical.ms.casa_writer import CasaWriter

        return CasaWriter(path, job)
    from mpical.ms.zarr_writer import ZarrWriter

    return ZarrWriter(path, job)


def finish_interrupted_commit(path: Path) -> None:
    """Raises DataError if there was one, since the set is then not what the user last saw."""
    if (path / STAGING / "committing").exists():
        job = Job(**read_json(path / STAGING / "job.json"))
        open_writer(path, job).commit()
        raise DataError(
            f"A run ({job.owner}) was stopped as it put {', '.join(job.columns)} into {path}. That "
            "has now been finished, and nothing else was done. Run again if you still need to."
        )

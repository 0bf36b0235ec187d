"""Stages results inside a Measurement Set, and takes the steps that put them into it.

Nothing that a run reads is replaced until every task is done. `ms/commit.py` orders the steps.
"""

import os
import uuid
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import msgspec
import numpy as np

from mpical.errors import DataError
from mpical.ms.base import STAGING, MeasurementSet
from mpical.ms.staging import Job, Part, Step, find_unfinished, read_record, way_out
from mpical.storage import durable, files, seal
from mpical.storage.background import BackgroundWriter
from mpical.storage.zarr_groups import write_json

WRITE_SLAB_BYTES = 8 << 20


def require_writable(paths: Iterable[Path], columns: Iterable[str]) -> None:
    for path in paths:
        if not files.is_writable(path):
            raise DataError(
                f"{path} is read-only, and {', '.join(columns)} must be written. Make it "
                "writable, or calibrate with output.flags=false and no output.products."
            )


class RowSink(Protocol):
    """Takes a task's results, for the rows of its `RowSource`."""

    def put(self, column: str, part: Part) -> None: ...
    def flush(self) -> None: ...


class Writer(ABC):
    """One rank checks and prepares. Then all may put, and once that is sealed all take steps."""

    def __init__(self, ms: MeasurementSet, job: Job) -> None:
        self.ms, self.path, self.job, self.staging = ms, ms.path, job, ms.path / STAGING
        self._pending: dict[str, list[Part]] = defaultdict(list)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "background"}

    def check(self, run: str = "") -> None:
        """Raise DataError unless the set can be written. `run` is the id of one to be resumed."""
        require_writable(self._files_to_change(), self.job.columns)
        for path, record in find_unfinished(self.ms):
            owner = record["job"]["owner"]
            is_ours = owner == self.job.owner or (run and record.get("run") == run)
            if not is_ours or path.resolve() != self.path.resolve():
                raise DataError(
                    f"Another run ({owner}) was stopped while it wrote to {path}. "
                    + way_out(path, record, is_dead=True)
                )

    def record(self) -> dict[str, Any]:
        return read_record(self.path)

    def note(self, **notes: Any) -> None:
        write_json(self.staging / "job.json", self.record() | notes)

    def prepare(self, run: str, kept: Collection[str] = ()) -> None:
        """Keep some of the files that this run has staged, and nothing else. Any seal is void."""
        if (earlier := self.record()).get("run") != run:
            self.discard()
        others = [table for table in self.ms.tables() if table.resolve() != self.path.resolve()]
        record: dict[str, Any] = {"job": self.job._asdict(), "run": run}
        record["begun"] = earlier.get("begun", []) if earlier.get("run") == run else []
        tables = [os.path.relpath(table.resolve(), self.path.resolve()) for table in others]
        write_json(self.staging / "job.json", record | {"tables": tables})
        for table in others:
            way_back = os.path.relpath(self.path.resolve(), table.resolve())
            write_json(table / STAGING / "job.json", record | {"set": way_back})
        for name in files.listing(self.staging):
            if "/" in name and name not in kept:
                (self.staging / name).unlink()

    def begin(self, background: BackgroundWriter, task: int = 0, rows: range = range(0)) -> None:
        """The rows will each be put once, in order, for every product, and by nobody else."""
        self.background, self.task, self.exclusive_rows = background, task, rows

    def put(self, column: str, part: Part) -> None:
        """The part is kept, not copied. Those before a flush must share channels."""
        self._pending[column].append(part)
        if sum(queued.values.nbytes for queued in self._pending[column]) >= WRITE_SLAB_BYTES:
            self.flush(column)

    def flush(self, column: str | None = None) -> None:
        for name in [column] if column else list(self._pending):
            if self._pending[name]:
                part = Part.joined(self._pending.pop(name))
                is_sorted = (np.diff(part.rows) >= 0).all()
                self._store(name, part if is_sorted else part.take(part.rows.argsort()))

    def settle(self) -> None:  # noqa: B027
        """Force to disk whatever this rank has written that has no receipt."""

    def is_intact(self, name: str, receipt: seal.Receipt) -> bool:
        """Whether what a task staged is still there."""
        return seal.is_intact(self.staging / name, receipt)

    def has_arrived(self, staged: tuple[str, seal.Receipt]) -> bool:
        """Whether a file has left the staging folder only because a step has moved it."""
        return False

    @abstractmethod
    def plan_steps(self, staged: seal.Receipts, is_whole_set: bool = True) -> list[Step]:
        """Return the steps that put all of a run's files into the set, or into this host's copy."""

    def seal(self, steps: list[Step], n_copies: int = 1) -> None:
        """From here on, the results will reach the set: if not in this run, then in the next."""
        files.remove_tree(self.staging / "done")
        durable.make_folders(self.staging / "done")
        durable.write(self.staging / "seal.json", msgspec.json.encode(steps))
        begun = {*self.record().get("begun", []), *(name for s in steps for name in s.columns)}
        self.note(sealed=True, begun=sorted(begun), n_copies=n_copies)

    def steps_left(self) -> list[Step]:
        try:
            steps = msgspec.json.decode((self.staging / "seal.json").read_bytes(), type=list[Step])
        except (FileNotFoundError, msgspec.DecodeError) as error:
            raise DataError(
                f"Cannot read {self.staging / 'seal.json'}: {error}. Restore it from a copy."
            ) from error
        done = files.listing(self.staging / "done")
        return [step for step in steps if str(step.number) not in done]

    def take(self, step: Step) -> None:
        """Its files go as soon as the step is marked as done, which keeps staging to one copy."""
        self._apply(step)
        files.write(self.staging / "done" / str(step.number), b"")
        durable.force([self.staging / "done"])
        files.map_files(self.path, lambda name: (self.staging / name).unlink(True), step.files)

    def discard(self, run: str = "") -> None:
        """Delete what is staged; with `run`, only if it is that run's."""
        record = self.record()
        if run and record.get("run", run) != run:
            return
        for table in record.get("tables", []):
            if read_record(self.path / table).get("run") == record["run"]:
                _remove_staging(self.path / table)
        _remove_staging(self.path)

    def _store(self, column: str, part: Part) -> None:
        path = self._part_path("parts", column, part)
        must_last = column in self.job.inputs
        self.background.submit(partial(part.save, path, must_last), part.values.nbytes)

    def _part_path(self, folder: str, column: str, part: Part, ending: str = "") -> Path:
        name = f"{part.rows[0]}-{part.rows[-1]}-{self.task}-{uuid.uuid4().hex}{ending}"
        return self.staging / folder / column / name

    def _load(self, name: str, step: Step) -> Part:
        self._require_whole(name, step)
        return Part.load(self.staging / name)

    def _require_whole(self, name: str, step: Step) -> None:
        """Its checksum was checked with the seal. This costs nothing, and covers the time since."""
        path = self.staging / name
        if not path.is_file() or files.open_reader(path).size != step.files[name].size:
            raise DataError(
                f"{path} is not as it was written, so the commit has stopped. Check the disk, "
                "and go on with output.resume=true."
            )

    @abstractmethod
    def _apply(self, step: Step) -> None:
        """Change the set, and force the change to disk."""

    @abstractmethod
    def _files_to_change(self) -> Iterable[Path]: ...


def _remove_staging(table: Path) -> None:
    # The record goes first, so that what is left of a folder being deleted is never applied.
    durable.remove(table / STAGING / "job.json")
    files.remove_tree(table / STAGING)

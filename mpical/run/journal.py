"""What a run has finished, kept inside its gain store so that another can go on from there."""

import json
import uuid
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from mpical.arrays import Array
from mpical.errors import ConfigError
from mpical.gains.format import JOURNAL
from mpical.gains.write import GainStore
from mpical.ms.writer import Writer
from mpical.parallel import Spread
from mpical.solve.sample import DataSample
from mpical.solve.stats import SolverStats
from mpical.storage import durable, files, seal
from mpical.storage.zarr_groups import read_json, write_json

OR_START_AGAIN = "or start again with output.resume=false and output.overwrite=true."


JOURNAL_KEYS = {"stats": "tallies", "has_converged": "has_settled"}


@dataclass
class TaskRecord:
    """What came of a task, or of a part of one."""

    number: int
    counts: Array = field(default_factory=lambda: np.zeros(4, np.int64))
    """Visibilities that were usable, flagged, empty and invalid."""
    stats: list[SolverStats] = field(default_factory=list)
    has_converged: bool = True
    changes_flags: bool = False
    lost: Counter[str] = field(default_factory=Counter)
    """Visibilities that came unflagged and should not stay so, by cause."""
    sample: DataSample = field(default_factory=DataSample)

    def add(self, part: "TaskRecord") -> None:
        self.counts = self.counts + part.counts
        self.stats = [
            a + b for a, b in zip_longest(self.stats, part.stats, fillvalue=SolverStats())
        ]
        self.has_converged &= part.has_converged
        self.changes_flags |= part.changes_flags
        self.lost += part.lost
        self.sample += part.sample

    def without_sample(self) -> "TaskRecord":
        """Records are kept to the end of a run, but only the sum of their samples is."""
        return replace(self, sample=DataSample())

    def as_json(self) -> dict[str, Any]:
        fields = msgspec.to_builtins(self.without_sample(), enc_hook=lambda value: value.tolist())
        fields["sample"] = self.sample.as_json()
        return {JOURNAL_KEYS.get(name, name): value for name, value in fields.items()}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "TaskRecord":
        saved = saved | {"sample": DataSample.from_json(saved.get("sample", {}))}
        record = cls(**{name: saved[JOURNAL_KEYS.get(name, name)] for name in cls.__annotations__})
        stats = list(map(SolverStats.from_json, saved["tallies"]))
        return replace(
            record, counts=np.array(record.counts), stats=stats, lost=Counter(record.lost)
        )


class DoneTask(NamedTuple):
    record: TaskRecord
    written: seal.Receipts
    """Its files in the gain store, with its own entry in the journal."""
    staged: seal.Receipts
    """Its files in the Measurement Set's staging folder."""
    split: seal.Receipts = {}  # noqa: RUF012
    """Its other files, which are those of output.split_path. The journal does not keep these."""


class Journal:
    """Its `notes` hold the run's id and inputs, and as it ends: backup, committed, finished_by."""

    def __init__(self, store: GainStore, notes: dict[str, Any]) -> None:
        self.store, self.notes = store, notes

    @classmethod
    def new(cls, store: GainStore) -> "Journal":
        return cls(store, {"run": uuid.uuid4().hex})

    @classmethod
    def find(cls, store: GainStore) -> "Journal | None":
        journal = cls(store, {})
        path = journal.home / JOURNAL / "run.json"
        return cls(store, read_json(path)) if path.exists() else None

    @property
    def run(self) -> str:
        return self.notes["run"]

    @property
    def home(self) -> Path:
        """The store takes its own name before the run is over, and the journal with it."""
        return self.store.partial if (self.store.partial / ".zattrs").exists() else self.store.path

    def note(self, **notes: Any) -> None:
        self.notes |= notes
        write_json(self.home / JOURNAL / "run.json", self.notes)

    def mark_done(
        self, record: TaskRecord, writer: Writer | None, receipts: seal.Receipts
    ) -> DoneTask:
        """Call once all that a task writes has been written. None of it need be on disk yet."""
        root = self.store.partial
        written = seal.below(root, receipts)
        staged = seal.below(writer.staging, receipts) if writer else {}
        entry = {"run": self.run, "record": record.as_json(), "written": written, "staged": staged}
        receipt = seal.put(root / JOURNAL / "done" / str(record.number), json.dumps(entry).encode())
        known = (f"{root}/", f"{writer.staging if writer else root}/")
        others = {name: receipts[name] for name in receipts if not name.startswith(known)}
        return DoneTask(
            record.without_sample(), written | seal.below(root, receipt), staged, others
        )

    def records(self, spread: Spread) -> list[TaskRecord]:
        """Return every task's record, for a run that has been sealed."""
        entries = spread(read_json, self._entries())
        return [TaskRecord.from_json(entry["record"]) for entry in entries]

    def intact_tasks(self, writer: Writer | None, spread: Spread) -> list[DoneTask]:
        """Return the tasks that are done, and whose files are all as they were written."""
        tasks = list(filter(None, spread(self._read_entry, self._entries())))
        hosts = [next((receipt.host for receipt in task.staged.values()), "") for task in tasks]
        verdicts = spread(partial(_is_intact, self.store.partial, writer), tasks, hosts)
        return [task for task, is_intact in zip(tasks, verdicts, strict=True) if is_intact]

    def save_seal(self) -> None:
        """Keep the store's receipts, for whoever is to publish it."""
        write_json(self.home / JOURNAL / "seal.json", self.store.receipts())

    def find_damage(self, spread: Spread) -> list[Path]:
        """Check a store that waits to be published against its seal."""
        path = self.store.partial / JOURNAL / "seal.json"
        if not path.exists() or self.home != self.store.partial:
            return []
        damaged = seal.find_damage(self.home, seal.from_json(read_json(path)), spread)
        return [self.home / name for name in damaged]

    def refuse(self, reason: str, remedy: str) -> ConfigError:
        return ConfigError(f"Cannot resume {self.store.path}: {reason}. {remedy}, {OR_START_AGAIN}")

    def remove(self) -> None:
        durable.remove(self.home / JOURNAL / "run.json")
        files.remove_tree(self.home / JOURNAL)

    def _entries(self) -> list[Path]:
        folder = self.home / JOURNAL / "done"
        return [folder / name for name in files.listing(folder) if name.isdecimal()]

    def _read_entry(self, path: Path) -> DoneTask | None:
        try:
            entry = json.loads(path.read_bytes())
        except ValueError:  # A kill or a power cut has left it short.
            return None
        if entry.get("run") != self.run:
            return None
        written = seal.from_json(entry["written"])
        written |= seal.below(self.store.partial, seal.receipt_for(path))
        record = TaskRecord.from_json(entry["record"])
        return DoneTask(record, written, seal.from_json(entry["staged"]))


def _is_intact(store: Path, writer: Writer | None, task: DoneTask) -> bool:
    if not all(seal.is_intact(store / name, receipt) for name, receipt in task.written.items()):
        return False
    return not writer or all(writer.is_intact(*staged) for staged in task.staged.items())

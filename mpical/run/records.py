"""What ranks tell rank 0 of each task, and what the journal keeps of it."""

from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import msgspec
import numpy as np

from mpical.arrays import Array
from mpical.solve.stats import SolverStats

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

    def add(self, part: "TaskRecord") -> None:
        self.counts = self.counts + part.counts
        self.stats = [
            a + b for a, b in zip_longest(self.stats, part.stats, fillvalue=SolverStats())
        ]
        self.has_converged &= part.has_converged
        self.changes_flags |= part.changes_flags
        self.lost += part.lost

    def as_json(self) -> dict[str, Any]:
        fields = msgspec.to_builtins(self, enc_hook=lambda value: value.tolist())
        return {JOURNAL_KEYS.get(name, name): value for name, value in fields.items()}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "TaskRecord":
        record = cls(**{name: saved[JOURNAL_KEYS.get(name, name)] for name in cls.__annotations__})
        stats = [
            SolverStats(**one | {"reasons": np.array(one["reasons"])}) for one in saved["tallies"]
        ]
        return replace(
            record, counts=np.array(record.counts), stats=stats, lost=Counter(record.lost)
        )
